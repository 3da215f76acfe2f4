"""EigenSign: the paper's noisy sign, taken in the eigenbasis of the gradient's covariances."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.adamw import adamw
from torch.optim.optimizer import ParamsT
from typing_extensions import override

from signsvrg.kernels.noise import stratified_key
from signsvrg.kernels.selection import BackendName
from signsvrg.kernels.table import AMPLITUDE, GRADIENT, KEEP, LR, Table, is_dense, laid_out_like
from signsvrg.norms import FiniteWatch
from signsvrg.optim.base import Group, SignOptimizer, is_trainable
from signsvrg.optim.choice import Choice, Rotate, require_rotate
from signsvrg.optim.eigenbasis import (
    Side,
    in_batches,
    mended_,
    new_sides,
    observe_,
    padded_length,
    relative_eigenvalues,
    renew_,
    rotate,
    rotate_back,
    rounding_scales,
    step_lengths,
)
from signsvrg.optim.hidden import Matrices
from signsvrg.optim.inspection import optimizer_names, parameters_of
from signsvrg.optim.snapshot import SnapshotDefaults
from signsvrg.optim.stepping import Ranks
from signsvrg.validation import require_count, require_number

# A step's root mean square, over the learning rate. Muon's is 0.2, and this one lets its learning rate carry over.
_STEP_SIZE = 0.3
_COVARIANCE_DECAY, _PEAK_DECAY = 0.8, 0.98
_OBSERVE_EVERY = 5  # steps. Those in between have nearly the same u, and would add more work than knowledge.
_EARLY_RENEWALS = 5  # the first steps each renew the bases, which know nothing yet
_ROUNDING = 100  # machine epsilons of what has gone into a rotated entry, below which it is rounding error
_COVARIANCES = ("left_covariance", "right_covariance")
_OWN_STATE = ("momentum", "peak", "left_basis", "right_basis", *_COVARIANCES, "exp_avg", "exp_avg_sq", "step")
_EPS = 1e-8
_ADAM_LIMIT = 1e18  # the square of a larger gradient could overflow in float32


class EigenSign(SignOptimizer):
    """One optimizer for a whole model: signs in an eigenbasis for its hidden matrices, and AdamW for the rest.

        >>> model = nn.Sequential(nn.Linear(8, 32), nn.GELU(), nn.Linear(32, 2))
        >>> optimizer = EigenSign(model, lr=0.01)
        >>> optimizer.rotated
        {'0.weight': (1, 32, 8)}

    A sign treats all coordinates alike, so it works best in a basis where they are uncorrelated. For a hidden
    matrix W with the gradient v, and with U uniform on [−1, 1]:

        m ← β·m + (1 − β)·v,    u = (1 − β)·v + β·m,    r = Q_Lᵀ u Q_R
        W ← (1 − γλ)·W − 0.3·γ · Q_L S_L sign(r + noise·A ⊙ U) S_R Q_Rᵀ
        A ← max(0.98·A, |r|)
        C_L ← 0.8·C_L + 0.2·u C_R⁻¹ uᵀ,    C_R ← 0.8·C_R + 0.2·uᵀ C_L⁻¹ u        in every fifth step

    After every `refresh_every` steps, Q_L and Q_R become the eigenvectors of C_L and C_R. S_L and S_R are diagonal,
    and shorten the step a little where an eigenvalue is large. The sign in that basis is
    SPlus's (Frans et al., arXiv:2506.07254), after SOAP (Vyas et al., arXiv:2409.11321), and the covariances are
    KL-Shampoo's (Lin et al., arXiv:2509.03378). The proofs of the SignSVRG paper do not cover this method.

    It needs no callback. Under `SVRGCallback` or `VarianceReducer`, v is the variance-reduced gradient.

    Args:
        params: the model, under DDP best with its wrapper, or whatever AdamW takes. It finds the model that holds the
            parameters by itself. A group may have its own "rotate", where True means all its matrices.
        lr: the learning rate γ of all parameters. Start at Muon's, or at three times AdamW's.
        momentum: β, for the hidden matrices. 0.9 was the best on our text benchmark, and 0.8 on CIFAR-10.
        noise: the noise's amplitude as a share of each coordinate's recent peak A. 0 is the plain sign, unbeaten
            on our text benchmark. 1 removes the sign's bias, which matters where the gradient's noise is skewed.
        refresh_every: the steps between two renewals of the bases. Only those steps wait for the device. More saves
            time, and loses a little in each step.
        max_side: the largest block of a basis for a matrix's shorter side. The longer side's blocks are at most a
            quarter of it, and smaller in a narrow matrix. Less saves time and memory.
        weight_decay: λ, decoupled as in AdamW.
        seed: of the noise. Defaults to `torch.initial_seed()`.
        backend: the kernels that take the sign. "auto" picks the fastest for the device.
        maximize: ascend in place of descending.
        rotate: True rotates the matrices that `hidden_matrices` finds, "all" every matrix, and False none. Or pass a
            function of a parameter's name and tensor, which is asked about every matrix, or a dict like that of
            `hidden_matrices`.
        adam_betas: AdamW's two decay rates, for the parameters that are not rotated.
        eps: AdamW's, likewise. A group may have its own.
    """

    signs_are_the_step, first_coefficient = False, 0.5
    # Only a group that has its own gets the key "eps": torch.distributed.checkpoint refuses a file that lacks a key.
    _saved_attributes, _eps = (*SignOptimizer._saved_attributes, "_eps"), _EPS
    renewal_seconds = 0.0  # spent on the bases so far. Whoever times the first steps has to know, since all renew them
    # Gives the ranks of a process group that share this host. `signsvrg/public.py` sets it, since the update rules
    # do not import the network code.
    find_island: ClassVar[Callable[[torch.device, Any], Ranks]]
    _island: Ranks | None = None  # the ranks that share out the eigendecompositions
    _wrapper: DistributedDataParallel | None = None  # whose ranks are asked for an island, unless one is given
    _of_groups: Mapping[Tensor, Rotate] = {}  # a group's own "rotate". A function must stay out of checkpoints.

    def __init__(
        self,
        params: nn.Module | ParamsT,
        lr: float = 0.01,
        *,
        momentum: float = 0.9,
        noise: float = 0.0,
        refresh_every: int = 10,
        max_side: int = 1024,
        weight_decay: float = 0.0,
        seed: int | None = None,
        backend: BackendName = "auto",
        maximize: bool = False,
        rotate: Rotate = True,
        adam_betas: tuple[float, float] = (0.9, 0.99),
        eps: float = _EPS,
    ) -> None:
        require_count("refresh_every", refresh_every)
        self._refresh_every, self._select, self._eps, self._watch = refresh_every, rotate, eps, FiniteWatch()
        self._model, self._is_built = params if isinstance(params, nn.Module) else None, False
        defaults = {"lr": lr, "momentum": momentum, "noise": noise, "max_side": max_side}
        defaults |= {"weight_decay": weight_decay, "maximize": maximize, "adam_betas": tuple(adam_betas)}  # type: ignore[dict-item]
        parameters: Any = params if self._model is None else self._model.named_parameters()
        super().__init__(parameters, defaults, seed, backend)
        self._is_built = True
        self._prepare_states(self.param_groups)
        if self._model is not None:
            self._wrapper = _ddp_wrapper(self._model)

    @property
    def rotated(self) -> dict[str, tuple[int, int, int]]:
        """The parameters whose signs are taken in an eigenbasis, each with its shape as (matrices, rows, columns)."""
        shapes = {p: self._shape_of(p) for p in parameters_of(self) if p.requires_grad}
        names, has_names = optimizer_names(self), "param_names" in self.param_groups[0]
        names |= {} if has_names else {p: name for p in names if (name := self._choice.name_of(p))}
        return {names[p]: tuple(shape) for p, shape in shapes.items() if shape}  # type: ignore[misc]

    # The update rule.

    def _step_matrices(self, parameters: Sequence[Tensor], group: Group, failed: Tensor | None) -> None:
        """Steps hidden matrices of one shape together. Where `failed`, their gradients count as zero."""
        stack = _Stack([self.state[parameter] for parameter in parameters])
        m, left, right = stack["momentum"], mended_(stack["left_basis"]), mended_(stack["right_basis"])
        _, rows, columns = m.shape
        v = torch.cat([parameter.grad.reshape(-1, rows, columns) for parameter in parameters])  # type: ignore[union-attr]
        if failed is not None:
            v.masked_fill_(failed, 0)
        if group["maximize"]:
            v.neg_()
        # Only entries with a gradient move. The rotation would spread a step to pruned weights and frozen rows, and a
        # sign would follow the fading momentum of an unused expert at full speed.
        live, used = v.sign().abs_(), _largest(v) > 0

        m.lerp_(v, 1 - group["momentum"])
        u = v.lerp_(m, group["momentum"])
        r = rotate(u, left, right)

        # In units of its largest entry, r cannot overflow the covariances, and no step crowds the others out of them.
        # What is only rounding error becomes zero: its sign would be a full step in a direction that no gradient has.
        limits = torch.finfo(r.dtype)
        unit = torch.where(used, _largest(r).clamp_(min=limits.tiny), torch.inf)
        row_scales, column_scales = rounding_scales(u.abs_(), left, right)
        rounding = (row_scales * (_ROUNDING * limits.eps)) * column_scales.mT
        relative = (relative := r / unit).mul_(relative.abs().gt_(rounding))
        amplitude = None
        if group["noise"]:
            peak = stack["peak"]
            amplitude = (peak / unit).mul_(group["noise"]).clamp_(max=limits.max).masked_fill_(relative == 0, 0)
            torch.maximum(peak.mul_(_PEAK_DECAY), r.abs_(), out=peak)
        downhill = self._against_noisy_signs(parameters, stack, relative, amplitude)

        row_values, column_values = (relative_eigenvalues(stack.diagonals(name)) for name in _COVARIANCES)
        downhill.mul_(step_lengths(row_values)).mul_(step_lengths(column_values).mT)
        step = rotate_back(downhill, left, right)[:, :rows, :columns]
        steps = [part.view(p.shape) for part, p in zip(stack.split(live.mul_(step)), parameters, strict=True)]
        if group["weight_decay"]:
            torch._foreach_mul_(list(parameters), 1 - float(group["lr"]) * group["weight_decay"])
        torch._foreach_add_(list(parameters), steps, alpha=_STEP_SIZE * float(group["lr"]))

        if (self._steps + 1) % _OBSERVE_EVERY == 0 or self._renews_after(self._steps + 1):
            weight = used.to(r.dtype) * (1 - _COVARIANCE_DECAY)
            observe_(stack["left_covariance"], relative * column_values.rsqrt().mT, weight)
            observe_(stack["right_covariance"], (relative * row_values.rsqrt()).mT, weight)
        stack.write_back("momentum", "peak", *_COVARIANCES)

    def _against_noisy_signs(
        self, parameters: Sequence[Tensor], stack: "_Stack", values: Tensor, amplitude: Tensor | None
    ) -> Tensor:
        """−sign(values + amplitude ⊙ U), as the fused kernel's step of length 1 from zero."""
        signs = torch.zeros_like(values)
        if amplitude is None:
            table = Table([signs])
            table.put(GRADIENT, [values])
        else:  # each parameter has noise of its own, whichever others are stepped with it
            table = Table(stack.split(signs), [self._numbers[parameter] << 32 for parameter in parameters])
            table.put(GRADIENT, stack.split(values))
            table.put(AMPLITUDE, stack.split(amplitude))
        table.scalars[:, LR], table.scalars[:, KEEP] = 1, 0
        self._chosen.step(table, stratified_key(self._seed, self._steps, 0), 1.0, True)
        return signs

    def _step_rest(self, parameters: Sequence[Tensor], group: Group, failed: Tensor | None) -> None:
        """PyTorch's fused AdamW, which needs dense tensors that are all laid out alike."""
        weights = [parameter if is_dense(parameter) else parameter.clone() for parameter in parameters]
        states = [self.state[parameter] for parameter in parameters]
        for state, like in zip(states, weights, strict=True):
            state.update({name: laid_out_like(state[name], like) for name in ("exp_avg", "exp_avg_sq")})
        gradients = [laid_out_like(p.grad, like) for p, like in zip(parameters, weights, strict=True)]  # type: ignore[arg-type]
        limited = list(torch._foreach_clamp_min(gradients, -_ADAM_LIMIT))
        torch._foreach_clamp_max_(limited, _ADAM_LIMIT)
        means, squares, steps = ([state[name] for state in states] for name in ("exp_avg", "exp_avg_sq", "step"))
        beta1, beta2 = group["adam_betas"]
        settings = {"lr": float(group["lr"]), "weight_decay": group["weight_decay"], "maximize": group["maximize"]}
        settings |= {"beta1": beta1, "beta2": beta2, "eps": group.get("eps", self._eps), "amsgrad": False}
        adamw(
            weights,
            limited,
            means,
            squares,
            [],
            steps,
            fused=True,
            found_inf=None if failed is None else failed.float(),
            **settings,
        )
        for parameter, stepped in zip(parameters, weights, strict=True):
            if stepped is not parameter:
                parameter.copy_(stepped)

    @override
    def _take_step(self) -> None:
        members = [parameter for parameter in self._stepped_parameters().parameters if parameter.grad is not None]
        if not members:
            return
        self._begin_step()
        self._require_dense(members, [parameter.grad for parameter in members])
        if not self._steps and self._select is not False and not self._of_groups and not self.rotated:
            warnings.warn(
                "EigenSign finds no hidden matrix to rotate, so it takes AdamW's steps. Pass rotate='all' to rotate "
                "the head and embeddings too, or rotate=False if this is what you want.",
                stacklevel=2,
            )
        self._numbers = {parameter: number for number, parameter in enumerate(parameters_of(self))}
        with torch.no_grad(), torch.autocast(members[0].device.type, enabled=False):
            failed = self._watch.look(members, self._steps, self._name_of)
            for group in self.param_groups:
                for is_rotated, batch in self._batches(group):
                    take = self._step_matrices if is_rotated else self._step_rest
                    take(batch, group, None if failed is None else failed.to(batch[0].device))
            self._steps += 1
            self._publish()
            if self._renews_after(self._steps):
                self._watch.require_finite(self._name_of)
                began = time.perf_counter()
                self._renew_bases()
                self.renewal_seconds += time.perf_counter() - began

    def _renews_after(self, steps: int) -> bool:
        return steps <= _EARLY_RENEWALS or steps % self._refresh_every == 0

    def _batches(self, group: Group) -> Iterator[tuple[bool, list[Tensor]]]:
        """The parameters that have a gradient, in lists that can be stepped together."""
        kinds: dict[tuple[Any, ...], list[Tensor]] = {}
        for parameter in group["params"]:
            if parameter.grad is not None and is_trainable(parameter):
                bases = self._state_of(parameter, group)
                shape = "momentum" in bases and (bases["momentum"].shape[1:], bases["left_basis"].shape[1:])
                kinds.setdefault((shape, parameter.dtype, parameter.device), []).append(parameter)
        for (shape, *_), parameters in kinds.items():
            yield from ((bool(shape), batch) for batch in in_batches(parameters, Tensor.numel))

    def _renew_bases(self) -> None:
        if self._wrapper is not None:
            self.share_work_with(type(self).find_island(self._wrapper.device, self._wrapper.process_group))
        states = [self.state[parameter] for parameter in self._stepped_parameters().parameters]
        renew_([side for state in states if "momentum" in state for side in _sides(state)], self._island)

    # What the training loop tells it.

    def share_work_with(self, island: Ranks) -> None:
        """Tells it the ranks that take the very same steps as this one, and have a fast link to it."""
        self._island, self._wrapper = island if island.size > 1 else None, None

    @override
    def snapshot_defaults(self) -> SnapshotDefaults:
        return SnapshotDefaults(every_n_steps=20, reference_batches=32)

    # Groups and state.

    @override
    def add_param_group(self, param_group: Group) -> None:
        require_rotate(select := param_group.get("rotate", self._select))
        members = param_group["params"]
        members = [members] if isinstance(members, Tensor) else members if isinstance(members, set) else list(members)
        if self.param_groups and isinstance(members, list):  # PyTorch wants names in all groups or in none
            members = [self._like_first_group(member, number) for number, member in enumerate(members)]
        super().add_param_group(
            {key: value for key, value in param_group.items() if key != "rotate"} | {"params": members}
        )
        if "rotate" in param_group:
            own: dict[Tensor, Rotate] = dict.fromkeys(
                self.param_groups[-1]["params"], "all" if select is True else select
            )
            self._of_groups = {**self._of_groups, **own}
        if self._is_built:
            self._prepare_states(self.param_groups[-1:])

    def _like_first_group(self, member: Any, number: int) -> Any:
        name, parameter = member if isinstance(member, tuple) else (None, member)
        if "param_names" not in self.param_groups[0]:
            return parameter
        return name or self._choice.name_of(parameter) or f"group_{len(self.param_groups)}.{number}", parameter

    @override
    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        require_number("noise", group["noise"])
        require_number("eps", group.get("eps", self._eps))
        require_count("max_side", group["max_side"])
        if len(group["adam_betas"]) != 2:
            raise ValueError(f"Invalid adam_betas: {group['adam_betas']!r}. Use two numbers, such as (0.9, 0.99).")
        for beta in group["adam_betas"]:
            require_number("adam_betas", beta, below=1)

    @override
    def _buffer_names(self, group: Group) -> tuple[str, ...]:
        return ()

    def _prepare_states(self, groups: Sequence[Group]) -> None:
        """Now and not at the first step, since torch.distributed.checkpoint loads only into state that exists."""
        for group in groups:
            for parameter in group["params"]:
                if parameter.requires_grad and not (parameter.is_meta or nn.parameter.is_lazy(parameter)):
                    self._state_of(parameter, group)

    @cached_property
    def _choice(self) -> Choice:
        return Choice(self._model)

    def _shape_of(self, parameter: Tensor) -> Matrices | None:
        """A loaded state goes on as it began, whatever would be chosen today."""
        if nn.parameter.is_lazy(parameter):
            return None
        if _fits(state := self.state.get(parameter, {}), parameter):
            return Matrices(*state["momentum"].shape) if "momentum" in state else None
        return self._choice.shape_of(parameter, self._of_groups.get(parameter, self._select), self)

    def _state_of(self, parameter: Tensor, group: Group) -> dict[str, Tensor]:
        state = self.state[parameter]
        if not _fits(state, parameter):
            for name in _OWN_STATE:
                state.pop(name, None)
            if shape := self._shape_of(parameter):
                state["momentum"], sides = (
                    parameter.new_zeros(shape),
                    new_sides(parameter, *shape, group["max_side"], bool(group["noise"])),
                )
                for name, side in zip(("left", "right"), sides, strict=True):
                    state[f"{name}_basis"], state[f"{name}_covariance"] = side
            else:
                state |= {name: torch.zeros_like(parameter, requires_grad=False) for name in ("exp_avg", "exp_avg_sq")}
                state["step"] = torch.zeros((), dtype=torch.float32, device=parameter.device)
        if group["noise"] and "momentum" in state and "peak" not in state:
            lengths = (padded_length(side.basis) for side in _sides(state))
            state["peak"] = parameter.new_zeros(len(state["momentum"]), *lengths)
        for name, value in state.items():  # the model may have moved, and a loaded step count stays on the CPU
            if name in _OWN_STATE and (
                value.device != parameter.device or (value.dtype != parameter.dtype and name != "step")
            ):
                state[name] = value.to(parameter.device, None if name == "step" else parameter.dtype)
        return state

    @override
    def state_dict(self) -> dict[str, Any]:
        self._watch.require_finite(self._name_of)  # so that a run cannot end, or be saved, with a NaN unreported
        return super().state_dict()

    @override
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        states = (state_dict["state"].get(number) for group in state_dict["param_groups"] for number in group["params"])
        if any(state and not {"left_basis", "exp_avg"} & state.keys() for state in states):
            raise ValueError("This state is another optimizer's. Load one that EigenSign saved.")
        super().load_state_dict(state_dict)
        self._watch = FiniteWatch()

    @override
    def __getstate__(self) -> dict[str, Any]:
        kept = ("_refresh_every", "_select", "_watch", "_model", "_of_groups", "_is_built")
        return super().__getstate__() | {name: getattr(self, name) for name in kept}


class _Stack:
    """The states of parameters whose matrices have one shape, joined along the first dimension."""

    def __init__(self, states: Sequence[dict[str, Tensor]]) -> None:
        self._states, self._joined = states, dict[str, Tensor]()
        self._counts = [state["momentum"].shape[0] for state in states]

    def __getitem__(self, name: str) -> Tensor:
        if len(self._states) == 1:
            return self._states[0][name]
        joined = self._joined[name] = torch.cat([state[name] for state in self._states])
        return joined

    def diagonals(self, name: str) -> Tensor:
        return torch.cat([state[name].diagonal(dim1=2, dim2=3) for state in self._states])

    def split(self, joined: Tensor) -> list[Tensor]:
        return list(joined.split_with_sizes(self._counts))

    def write_back(self, *names: str) -> None:
        if changed := [name for name in names if name in self._joined]:
            targets = [state[name] for name in changed for state in self._states]
            torch._foreach_copy_(targets, list(chain.from_iterable(self.split(self._joined[name]) for name in changed)))


def _sides(state: Mapping[str, Tensor]) -> list[Side]:
    return [Side(state[f"{name}_basis"], state[f"{name}_covariance"]) for name in ("left", "right")]


def _largest(matrices: Tensor) -> Tensor:
    """Each one's largest absolute value."""
    return torch.maximum(matrices.amax(dim=(1, 2), keepdim=True), -matrices.amin(dim=(1, 2), keepdim=True))


def _fits(state: Mapping[str, Tensor], parameter: Tensor) -> bool:
    """Whether it has our state, and has not been resized since. A wrapper may keep entries of its own there."""
    if "momentum" in state:
        return state["momentum"].numel() == parameter.numel()
    return "exp_avg" in state and state["exp_avg"].shape == parameter.shape


def _ddp_wrapper(model: nn.Module) -> DistributedDataParallel | None:
    """The one in the model, or the one that a Trainer has put around a LightningModule."""
    with suppress(AttributeError, RuntimeError):  # a LightningModule raises the latter until it has a Trainer
        model = model.trainer.model or model  # type: ignore[union-attr,assignment]
    return next((module for module in model.modules() if isinstance(module, DistributedDataParallel)), None)
