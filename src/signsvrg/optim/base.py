"""What the sign optimizers share: the table of operands that a kernel reads, the noise's seed, and their state.

A subclass fills in the table in `_update`. Those that work on v derive from `ReducedSignOptimizer`.
"""

import hashlib
import json
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT
from typing_extensions import override

from signsvrg.kernels.noise import noise_key
from signsvrg.kernels.selection import select_backend
from signsvrg.kernels.step import Backend, PendingTally, Tally
from signsvrg.kernels.table import BETA, GRADIENT, KEEP, LR, MOMENTUM, Table, forms, is_dense, is_plain
from signsvrg.migrate import stamped, upgrade
from signsvrg.optim.inspection import optimizer_names, parameters_of
from signsvrg.optim.snapshot import Snapshot, SnapshotHooks
from signsvrg.optim.stepping import Ranks, Step
from signsvrg.validation import require_count, require_number

Group = dict[str, Any]
_OWN = "signsvrg"
_RANGES: dict[str, Any] = {"momentum": {"below": 1}, "peak_decay": {"below": 1}, "bound": {"strict": True}}

Loss = TypeVar("Loss")


class SignOptimizer(Optimizer, SnapshotHooks):
    finds_non_finite, scales_signs = True, False
    signs_are_the_step = True  # so that ranks can exchange them
    _published = ""
    _q = 1.0
    _commits: tuple[bool, ...] = (True,)  # with False, it also measures steps without taking them
    _stepped: "SteppedParameters | None" = None
    _ranks_differ = False  # in the backends that they can run
    _names: Mapping[Tensor, str] = {}
    _saved_attributes: tuple[str, ...] = ("_seed", "_steps")
    _make_key = staticmethod(noise_key)

    def __init__(self, params: ParamsT, defaults: Group, seed: int | None, backend: str) -> None:
        if seed is not None:
            require_count("seed", seed, least=0)
        self._seed = torch.initial_seed() if seed is None else seed
        self._seed_agreed = seed is not None
        self._steps = 0
        self._backend_name = backend
        super().__init__(params, defaults)
        self._publish()
        if backend != "auto" or not any(parameter.is_meta for parameter in parameters_of(self)):
            self._backend()

    @property
    def backend(self) -> str:
        """The name of the backend that takes the steps."""
        return self._backend().name

    @override
    def join(self, names: dict[Tensor, str], link: Ranks | None) -> None:
        self._names, self._stepped, self._ranks_differ = names, None, False
        own = self.backend  # the stepper may be another by now, with jobs of its own to try
        if link is None:
            return
        self._adopt()
        seeds, backends = zip(*link.gather_objects((self._seed, own)), strict=True)
        self._seed, self._seed_agreed = seeds[0], True
        self._publish()
        # Each backend sums the distance in its own order, and replicas would drift apart.
        self._ranks_differ = len(set(backends)) > 1
        if self._ranks_differ:
            warnings.warn(
                f"The ranks have different backends ({', '.join(backends)}), so all use the slow reference. "
                "Run signsvrg-check on the same nodes to see what they lack.",
                stacklevel=2,
            )

    @override
    def add_param_group(self, param_group: Group) -> None:
        self._check_group({**self.defaults, **param_group})
        super().add_param_group(param_group)
        try:
            for parameter in param_group["params"]:
                _require_steppable(parameter, self)
        except ValueError:
            self.param_groups.pop()
            raise
        # torch.distributed.checkpoint loads only into state that exists, and takes a step of its own if none does.
        for parameter in param_group["params"]:
            ready = parameter.requires_grad and not (parameter.is_meta or torch.nn.parameter.is_lazy(parameter))
            names = self._buffer_names(param_group) if ready else ()
            self.state[parameter] = {name: torch.zeros_like(parameter, requires_grad=False) for name in names}

    def _buffer_names(self, group: Group) -> tuple[str, ...]:
        return ("momentum",) if "momentum" in self.defaults and group["momentum"] else ()

    def _check_group(self, group: Group) -> None:
        for name in ("lr", "weight_decay", *_RANGES.keys() & self.defaults.keys()):
            value = float(group[name]) if name == "lr" and isinstance(group[name], Tensor) else group[name]
            require_number(name, value, **_RANGES.get(name, {}))

    @override
    def step(self, closure: Callable[[], Loss] | None = None) -> Loss | None:  # type: ignore[override]
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        # Not as a decorator, which would load the compiler, and Triton with it, on import.
        (torch.compiler.disable(self._take_step) if torch.compiler.is_compiling() else self._take_step)()
        return loss

    def _take_step(self) -> None:
        stepped, stepper, groups = self._stepped_parameters(), self.stepper, self.param_groups
        gradients = stepper.gradients_of(stepped.parameters)
        if not (active := stepper.may_move(gradients)).any():
            return
        self._begin_step()
        with torch.no_grad(), stepped.table() as table:
            self._put_gradients(table, stepped, gradients)
            lr = table.scalars[:, LR] = stepped.setting(groups, "lr") * active
            table.scalars[:, KEEP] = 1 - lr * stepped.setting(groups, "weight_decay")
            key = self._make_key(self._seed, self._steps, stepper.noise_stream)
            self._update(
                Step(self._steps, self._seed, key, self._chosen, stepped.parameters, table, active, self._name_of)
            )
        self._steps += 1
        self._publish()

    def _begin_step(self) -> None:
        self._adopt()
        if not self._seed_agreed:
            self._seed, self._seed_agreed = _shared_seed(self._seed, self._stepped_parameters().parameters), True

    def _put_gradients(self, table: Table, stepped: "SteppedParameters", gradients: list[Tensor | None]) -> None:
        if any(group.get("maximize") for group in self.param_groups):
            rows = np.flatnonzero(self._setting("maximize")).tolist()
            if ascending := {row: gradient for row in rows if (gradient := gradients[row]) is not None}:
                for row, negated in zip(ascending, torch._foreach_neg(list(ascending.values())), strict=True):
                    gradients[row] = negated
        try:
            table.put(GRADIENT, gradients)
        except RuntimeError:
            self._require_dense(stepped.parameters, gradients)
            raise

    def _require_dense(self, parameters: Sequence[Tensor], gradients: Sequence[Tensor | None]) -> None:
        for parameter, gradient in zip(parameters, gradients, strict=True):
            if gradient is not None and gradient.layout != torch.strided:
                raise RuntimeError(
                    f"{self._name_of(parameter)} has a sparse gradient, and a sign step is dense. "
                    "Build the embedding with sparse=False."
                )

    def _update(self, step: Step) -> None:
        self.stepper.wait_for(step, self.stepper.take_signs(step, q=1.0)(True))

    def _stepped_parameters(self) -> "SteppedParameters":
        if self._stepped is None or self._stepped.outline != outline(self.param_groups):
            self._chosen, self._stepped = self._backend(), SteppedParameters(self.param_groups)
        return self._stepped

    def _setting(self, name: str) -> np.ndarray:
        """Within a step, its value for each row of the table."""
        assert self._stepped is not None
        return self._stepped.setting(self.param_groups, name)

    def _backend(self) -> Backend:
        placement = set()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.dtype in (torch.float32, torch.float64) and is_plain(parameter):
                    placement.add((parameter.device, parameter.dtype))
                else:
                    _require_steppable(parameter, self)
        jobs = frozenset(self.stepper.jobs(self._q, self._commits, self.scales_signs))
        return select_backend("reference" if self._ranks_differ else self._backend_name, frozenset(placement), jobs)

    def _put_buffers(self, step: Step, column: int, name: str, wanted: np.ndarray) -> Sequence[Any]:
        """Makes the ones that are missing."""
        states = [self.state[p] if want else None for p, want in zip(step.parameters, wanted.tolist(), strict=True)]
        for state, weights in zip(states, step.table.weights, strict=True):
            if state is not None and name not in state:
                state[name] = torch.zeros_like(weights)
        stored = [None if state is None else state[name] for state in states]
        if (used := step.table.put(column, stored)) is not stored:
            for state, buffer in zip(states, used, strict=True):
                if state is not None:
                    state[name] = buffer
        return used

    def _add_momentum(self, step: Step) -> None:
        beta = step.table.scalars[:, BETA] = self._setting("momentum")
        if beta.any():
            self._put_buffers(step, MOMENTUM, "momentum", step.active & (beta != 0))

    def _name_of(self, parameter: Tensor) -> str:
        return self._names.get(parameter) or optimizer_names(self)[parameter]

    def _own_state(self) -> dict[str, Any]:
        own = {name.lstrip("_"): getattr(self, name) for name in self._saved_attributes}
        return stamped("optimizer", own)

    def _publish(self) -> None:
        """ZeRO and torch.distributed.checkpoint keep only `state` and `param_groups`, so the rest goes there too."""
        self._published = self.param_groups[0][_OWN] = json.dumps(self._own_state())

    def _adopt(self) -> None:
        """ZeRO loads by writing into `param_groups`."""
        if (text := self.param_groups[0].get(_OWN, self._published)) != self._published:
            self._restore(self._checked(json.loads(text)))

    def _restore(self, own: dict[str, Any]) -> None:
        for name in self._saved_attributes:
            setattr(self, name, own[name.lstrip("_")])
        self._seed_agreed = True
        self._publish()

    def _checked(self, own: dict[str, Any]) -> dict[str, Any]:
        own = upgrade("optimizer", own)
        if any(name.lstrip("_") not in own for name in self._saved_attributes):
            raise ValueError(f"This state is another optimizer's. Load one that {type(self).__name__} saved.")
        return own

    @override
    def state_dict(self) -> dict[str, Any]:
        self._adopt()
        self._publish()
        return {**super().state_dict(), _OWN: self._own_state()}

    @override
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        own = self._checked(state_dict.get(_OWN) or json.loads(state_dict["param_groups"][0].get(_OWN, "{}")))
        state = state_dict["state"]
        if (ranks := own.get("ranks")) and (state := self.stepper.own_state(own)) is None:
            state = state_dict["state"]
            warnings.warn(
                f"The checkpoint holds momentum or other state for each of {len(ranks)} ranks, which cannot "
                "carry over to this run's. Every rank starts from their mean; all other state is kept.",
                stacklevel=2,
            )
        super().load_state_dict({**state_dict, "state": state})
        self._restore(own)

    @override
    def __getstate__(self) -> dict[str, Any]:
        kept = (*self._saved_attributes, "_seed_agreed", "_backend_name", "_published")
        return {**super().__getstate__(), **{name: getattr(self, name) for name in kept}}


def _shared_seed(own: int, parameters: list[Tensor]) -> int:
    """Replicas have to draw the same noise, but may have been seeded apart, and a step must start no collective.

    So in a distributed job the seed comes from what replicas have in common: their weights and first gradient.
    """
    if not (dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1):
        return own
    tensors = (tensor for p in parameters[:16] for tensor in (p, p.grad) if tensor is not None and is_plain(tensor))
    values = [tensor.detach().flatten()[:64].tolist() for tensor in tensors]
    return int.from_bytes(hashlib.blake2b(repr(values).encode(), digest_size=7).digest())


def _require_steppable(parameter: Tensor, optimizer: Optimizer) -> None:
    if not is_plain(parameter) and is_trainable(parameter):
        raise ValueError(
            f"Sign optimizers need dense weights in ordinary memory, and {type(optimizer).__name__} got a "
            f"{type(parameter).__name__} with layout {parameter.layout}. Sharding by FSDP and tensor parallelism are "
            "not supported: use DDP, if need be with ZeRO."
        )
    if parameter.dtype not in (torch.float32, torch.float64) and is_trainable(parameter):
        if parameter.is_complex():
            raise ValueError("A complex number has no sign. Keep such weights as real pairs, with torch.view_as_real.")
        raise ValueError(
            f"Sign optimizers need float32 or float64 weights, not {parameter.dtype}: in half precision a small "
            "step rounds to nothing. Keep the weights in float32, and use autocast (precision='bf16-mixed')."
        )


class ReducedSignOptimizer(SignOptimizer):
    estimator = "snapshot"
    _logged: tuple[str, ...] = ("violation_rate",)
    _snapshot: Snapshot | None = None
    _served = False
    violation_rate = 0.0

    @override
    def use_snapshot(self, snapshot: Snapshot | None, alpha: float = 1.0) -> None:
        self._snapshot, self._coefficient, self._served = snapshot, alpha, True

    @override
    def needs_snapshots(self) -> bool:
        return True

    @override
    def figures(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in self._logged}

    def _claim_snapshot(self) -> Snapshot:
        snapshot, self._snapshot = self._snapshot, None
        if snapshot is None and self._served:
            raise RuntimeError(
                f"{type(self).__name__} has used up the last v from its SVRGCallback or VarianceReducer. Each step "
                "needs a backward of its own through them: look for a second step() or a plain loss.backward()."
            )
        if snapshot is None:
            raise RuntimeError(
                f"{type(self).__name__} needs variance-reduced gradients. In Lightning, pass "
                "Trainer(callbacks=[SVRGCallback()]). In plain PyTorch, give this optimizer to a VarianceReducer, "
                "and call its backward(batch) in place of loss.backward()."
            )
        return snapshot

    def _take_note(self, step: Step, pending: PendingTally) -> Tally | None:
        if (tally := self.stepper.wait_for(step, pending)) is not None:
            self.violation_rate = tally.violations / max(int(step.table.counts @ step.active), 1)
        return tally


def is_trainable(parameter: Tensor) -> bool:
    # A bare tensor may be given its gradient by hand. A frozen Parameter may still hold an old one.
    return parameter.requires_grad or not (parameter.grad is None or isinstance(parameter, torch.nn.Parameter))


def trainable(groups: Sequence[Group]) -> dict[Tensor, int]:
    """With the number of each one's group."""
    return {p: number for number, group in enumerate(groups) for p in group["params"] if is_trainable(p)}


def outline(groups: Sequence[Group]) -> list[Any]:
    """The list of stepped parameters stays valid for as long as this stays the same."""
    members = [[p for p in group["params"] if p.requires_grad or is_trainable(p)] for group in groups]
    parameters = list(chain.from_iterable(members))
    return [list(map(len, members)), list(map(id, parameters)), *forms(parameters)]


class SteppedParameters:
    """The parameters that an optimizer steps, with what can be kept about them from one step to the next."""

    def __init__(self, groups: Sequence[Group]) -> None:
        members = trainable(groups)
        self.outline, self.parameters = outline(groups), list(members)
        self._group_of = np.array(list(members.values()), dtype=np.intp)
        self.coordinates = np.bincount(self._group_of, [p.numel() for p in members], len(groups)).tolist()
        self._gapped = [row for row, parameter in enumerate(members) if not is_dense(parameter)]
        self._table: Table | None = None

    def setting(self, groups: Sequence[Group], name: str) -> np.ndarray:
        """Its value for each parameter."""
        return np.array([float(group.get(name, 0)) for group in groups])[self._group_of]

    @contextmanager
    def table(self) -> Iterator[Table]:
        """For one step. A dense copy stands in for weights that have gaps in memory, and is written back."""
        weights = list(self.parameters)
        for row in self._gapped:
            weights[row] = weights[row].clone()
        table = Table(weights) if self._table is None else self._table.begin(weights)
        self._table = None if self._gapped else table
        try:
            yield table
        finally:
            table.end()
            for row in self._gapped:
                self.parameters[row].copy_(weights[row])
