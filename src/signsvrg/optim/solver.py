"""SignSVRG as a solver: it sets its own step from the snapshots, and stops at the minimum.

This file has the rule. `convergence.py` tells when to stop, and `svrg/solving.py` supplies the passes.
"""

import math
from collections.abc import Iterator, Sequence
from copy import deepcopy
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT
from typing_extensions import override

from signsvrg.devices import upload
from signsvrg.kernels.noise import NoiseKey
from signsvrg.kernels.selection import BackendName
from signsvrg.kernels.table import GRADIENT, KEEP, LR, Table
from signsvrg.optim.base import Group, SignOptimizer
from signsvrg.optim.convergence import Convergence, Point, SolverResult
from signsvrg.optim.eigenbasis import rotate
from signsvrg.optim.layers import SIDES, Covariances, Layer, join_biases
from signsvrg.optim.snapshot import Observer, Snapshot, SolverHooks
from signsvrg.optim.stepping import Ranks

_MOMENTUM = 0.85
_FIRST_STEP, _WARM_STEP = 0.01, 0.3
_STEP_CHANGE, _SLOPE_LEFT = 8.0, 0.2
_STRETCH, _STRETCH_DECAY, _LEAST_STRAIGHT = 0.25, 0.9, 1e-3
_REMEMBERED_ROUNDS, _LEAST_CURVATURE = 5, 1e-3
_EARLY_RENEWALS, _RENEW_EVERY = 4, 3  # rounds
_UPHILL = 0.01  # of the loss. A round that rises by more is taken back.
_NO_NOISE = NoiseKey(0, 0)
_FIGURES = "signsvrg_convergence"


class SignSVRGSolver(SignOptimizer, SolverHooks):
    """Finds a minimum of a mean over batches, as L-BFGS does, and needs no learning rate. See also `minimize`.

    Return it from `configure_optimizers` under `SVRGCallback`, where the fit ends once it has converged, or give it to
    a `VarianceReducer`. Both then read the loader once, and serve those same batches in every round.

    A round is a snapshot, and then N steps: one on each batch, or whole epochs until they are at least 8. Each weight
    W has its bias as one more column. With v the variance-reduced gradient, step t of a round is:

        m ← 0.85·m + 0.15·v,    u = 0.15·v + 0.85·m,    s = (1 − t/N)·sign(Q_Lᵀ u Q_R)
        W ← W − γ · Q_L (S ⊙ s) Q_Rᵀ

    At a snapshot, with Δ the last round's move and μ the exact gradient:

        γ ← γ · 8^clip(⟨μ, Δ⟩ / ⟨last μ, Δ⟩ − 0.2, −1, 1)
        log S ← 0.9·log S + 0.25·(e − mean e),    e = log((Σ s / Σ (1 − t/N))² + 0.001)
        Q_L, Q_R ← eigenvectors of the row and column covariances of the batches' gradients

    So γ grows if much of the slope along Δ is left, and a direction whose signs kept to one way gets longer steps. The
    first step also goes to the least point of the quadratic that the last five moves and changes of μ describe. A
    round that ends clearly uphill, or meets a NaN, is taken back. The SignSVRG paper's proofs do not cover this method.

    Args:
        model_or_params: a model, or its parameters, in float32 or float64. Any penalty belongs in the loss.
        tol: it has converged once the exact gradient's norm is at most this, and the weights have settled. The default
            is 1e-7, or as near to that as rounding allows. With 0 it runs on.
        max_passes: stop before a round that would take it past this many passes over the data.
        backend: the kernels that take the sign. "auto" picks the fastest for the device.

    Attributes:
        finished: whether it has stopped. The model then has the best weights, and further steps do nothing.
        step_size: the current round's γ.
    """

    signs_are_the_step, spans_all_parameters, estimator = False, True, "snapshot"
    _saved_attributes = (*SignOptimizer._saved_attributes, "step_size", "_rounds", "_length", "_taken", "_retaking")
    needs_whole_correction = True
    _link: Ranks | None = None
    _covariances: Covariances | None = None  # of the pass that is under way, if it renews the bases
    _served = False

    def __init__(
        self,
        model_or_params: nn.Module | ParamsT,
        *,
        tol: float | None = None,
        max_passes: float | None = None,
        backend: BackendName = "auto",
    ) -> None:
        self._convergence = Convergence(tol, max_passes)
        self.step_size, self._rounds, self._length, self._taken, self._retaking = _FIRST_STEP, 0, 1, 0, False
        self._layers: list[Layer] = []
        given: Any = model_or_params.named_parameters() if isinstance(model_or_params, nn.Module) else model_or_params
        super().__init__(given, {"lr": _FIRST_STEP, "weight_decay": 0.0}, 0, backend)

    # The rule.

    @override
    def _take_step(self) -> None:
        served, self._served = self._served, False
        if not served:
            raise RuntimeError(
                "SignSVRGSolver needs a variance-reduced gradient for each step. Call signsvrg.minimize, pass "
                "Trainer(callbacks=[SVRGCallback()]), or give it to a VarianceReducer and call its backward(batch)."
            )
        if self.finished:
            return
        share, self._taken = max(1 - self._taken / self._length, 0), self._taken + 1
        with torch.no_grad(), torch.autocast(self._layers[0].weight.device.type, enabled=False):
            rotated = []
            for layer, state in self._states():
                v = layer.join(lambda parameter: parameter.grad)
                u = v.lerp(state["momentum"].lerp_(v, 1 - _MOMENTUM), _MOMENTUM)
                u = u.mul_(state["live"]) if "live" in state else u
                rotated.append(rotate(u, state["left_basis"], state["right_basis"]))
            for (layer, state), downhill in zip(self._states(), self._against_signs(rotated, share), strict=True):
                state["signs"].add_(downhill)
                step = layer.unpadded(rotate(downhill * state["lengths"], state["left_back"], state["right_back"]))
                layer.add_(step.mul_(state["live"]) if "live" in state else step, self.step_size)
                if "jump" in state:
                    layer.add_(state.pop("jump"), 1)
        self._steps += 1

    def _against_signs(self, values: list[Tensor], length: float) -> Sequence[Tensor]:
        """−length·sign(values), as one step of the fused kernel from zero. The sign of a NaN is 0."""
        table = self._table.begin(self._table.weights)
        table.put(GRADIENT, values)
        table.scalars[:, LR], table.scalars[:, KEEP] = length, 0
        self._chosen.step(table, _NO_NOISE, 1.0, True)
        return table.weights

    @override
    @torch.no_grad()
    def judge(self, snapshot: Snapshot, loss: float, passes: float, round_steps: int, round_passes: float) -> bool:
        """Ends one round and begins the next."""
        convergence, norm = self._convergence, snapshot.gradient_norms["grad_norm_l2"]
        gradients = [layer.join(snapshot.gradient.get) for layer in self._layers]
        weights = [layer.join(Tensor.detach) for layer in self._layers]
        spread = self._covariances.total(self._link) if self._covariances else convergence.spread
        point, retaken, self._retaking = Point(passes, loss, norm, spread), self._retaking, False
        if retaken and not convergence.is_last(point):  # the loss is no longer the function that it was
            convergence.forget()
        if convergence.last is None:
            # Near a minimum the batches' gradients cancel, and a full step would throw a warm start away.
            if not self._rounds and norm:
                self.step_size = min(_FIRST_STEP, _WARM_STEP * norm / max(spread, norm))
            self._keep(weights, gradients, convergence.begin(point, self._precision))
        elif not retaken and not self._end_round(point, weights, gradients):
            self._retaking = not convergence.stop_if_spent(passes, round_passes + 1)
            self._put_back("last" if self._retaking else "best")
            return not self._retaking
        if convergence.stop_if_spent(passes, round_passes):
            self._put_back("best")
        else:
            self._begin_round(gradients, round_steps)
        return True

    def _end_round(self, point: Point, weights: list[Tensor], gradients: list[Tensor]) -> bool:
        """Learns from the round, and returns whether it stands."""
        convergence, states = self._convergence, [state for _, state in self._states()]
        moves = [now - state["last"] for now, state in zip(weights, states, strict=True)]
        changes = [now - state["gradient"] for now, state in zip(gradients, states, strict=True)]
        old, momenta = ([state[name] for state in states] for name in ("gradient", "momentum"))
        pairs = (old, moves), (gradients, moves), (moves, moves), (changes, changes), (weights, weights)
        products = [self._product(*pair) for pair in (*pairs, (momenta, momenta))]
        before, after, *squares, momentum = self._agreed(torch.cat(products)).flatten().tolist()
        move, change, size = map(math.sqrt, squares)
        convergence.note_curvature(move, change, size)

        assert convergence.last is not None
        is_finite = math.isfinite(point.loss + point.gradient_norm + move + momentum)  # a NaN stays in the momentum
        if not (is_finite and point.loss <= convergence.last.loss + _UPHILL * abs(convergence.last.loss)):
            self.step_size /= _STEP_CHANGE
            convergence.reject(point, is_finite)
            for state in states:
                state["moves"], state["changes"] = state["moves"][:0], state["changes"][:0]
            return False

        left = after / before if before < 0 else -1 if move else math.inf  # steps may be too short to count
        self.step_size *= _STEP_CHANGE ** min(max(left - _SLOPE_LEFT, -1), 1)
        full_way = sum(max(1 - step / self._length, 0) for step in range(max(self._taken, 1)))
        straight = [(state["signs"] / full_way).square_().add_(_LEAST_STRAIGHT).log_() for state in states]
        mean = float(self._agreed(sum(each.sum().cpu() for each in straight))) / sum(map(Tensor.numel, straight))
        for state, own, *pair in zip(states, straight, moves, changes, strict=True):
            state["stretch"].mul_(_STRETCH_DECAY).add_(own - mean, alpha=_STRETCH)
            for name, newest in zip(("moves", "changes"), pair, strict=True):
                state[name] = torch.cat([state[name], newest])[-_REMEMBERED_ROUNDS:]
        self._keep(weights, gradients, convergence.accept(point, move, size))
        return True

    def _begin_round(self, gradients: list[Tensor], steps: int) -> None:
        if self._covariances:
            self._covariances.renew_bases()
        self._share(*(f"{side}_{name}" for side in SIDES for name in ("basis", "values") if self._covariances))
        self._share("stretch")
        jump = self._jump(gradients)
        for (_, state), gradient in zip(self._states(), gradients, strict=True):
            state["lengths"] = state["stretch"].exp()
            state |= {f"{side}_back": state[f"{side}_basis"].mT.contiguous() for side in SIDES}  # quicker than a view
            state["momentum"].zero_()
            state["signs"].zero_()
            # The rotation would spread a step to weights that the loss does not depend on.
            state["live"] = (gradient != 0).to(gradient.dtype)
            if state["live"].all():
                del state["live"]
            state.pop("jump", None)
            if jump is not None:
                state["jump"] = torch.tensordot(upload(jump.to(gradient.dtype), gradient.device), state["moves"], 1)[
                    None
                ]
        self._rounds, self._length, self._taken, self._covariances = self._rounds + 1, steps, 0, None
        for group in self.param_groups:  # for loggers
            group["lr"] = self.step_size

    def _jump(self, gradients: list[Tensor]) -> Tensor | None:
        """The multiples of the last moves that minimize the quadratic along them. Its Hessian is ⟨move, change⟩."""
        moves, changes = ([state[name] for _, state in self._states()] for name in ("moves", "changes"))
        if not len(moves[0]):
            return None
        products = self._agreed(torch.cat([self._product(moves, changes), self._product(moves, gradients)], dim=1))
        hessian, slopes = products[:, :-1], products[:, -1]
        units = (
            hessian.diagonal().rsqrt().nan_to_num(0, 0)
        )  # which leaves out a move along which the loss is not convex
        hessian = (hessian + hessian.T) / 2 * units * units[:, None]
        if not hessian.isfinite().all():
            return None
        values, vectors = torch.linalg.eigh(hessian)
        inverses = torch.where(values > _LEAST_CURVATURE * values.max(), 1 / values, 0)
        return -units * (vectors @ (inverses * (vectors.T @ (units * slopes))))

    # Its tensors.

    def _states(self) -> Iterator[tuple[Layer, dict[str, Tensor]]]:
        return ((layer, self.state[layer.weight]) for layer in self._layers)

    @property
    def _precision(self) -> float:
        return max(torch.finfo(layer.weight.dtype).eps for layer in self._layers)

    @staticmethod
    def _product(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
        """Each is a stack of matrices for every layer. Returns all their inner products as vectors, on the host."""
        products = [a.flatten(1) @ b.flatten(1).T for a, b in zip(first, second, strict=True)]
        return torch.stack([each.to(products[0].device) for each in products]).cpu().double().sum(dim=0)

    def _agreed(self, figures: Any) -> Tensor:
        """The first rank's, since unlike devices round sums apart, and all ranks have to decide alike."""
        return self._link.gather_objects(figures)[0] if self._link else figures

    def _share(self, *names: str) -> None:
        if self._link:
            self._link.broadcast_([state[name] for _, state in self._states() for name in names])

    def _keep(self, weights: list[Tensor], gradients: list[Tensor], is_best: bool) -> None:
        for (_, state), own, gradient in zip(self._states(), weights, gradients, strict=True):
            state["last"], state["gradient"], state["best"] = own, gradient, own if is_best else state["best"]

    @torch.no_grad()
    def _put_back(self, which: str) -> None:
        for layer, state in self._states():
            layer.copy_(state[which])

    def _find_layers(self) -> None:
        self._layers = join_biases(self._stepped_parameters().parameters)
        if not self._layers:
            raise ValueError("SignSVRGSolver has no trainable parameter. Set requires_grad on those that it is to fit.")
        if self._convergence.last is None or not all(layer.fits(state) for layer, state in self._states()):
            self.start_anew()
            self.state.clear()
            self.state.update({layer.weight: layer.new_state() for layer in self._layers})
        self._table = Table([torch.zeros_like(state["signs"]) for _, state in self._states()])

    # What variance reduction tells it, and asks of it.

    @override
    def join(self, names: dict[Tensor, str], link: Ranks | None) -> None:
        super().join(names, link)
        if any("initial_lr" in group for group in self.param_groups):
            raise ValueError("SignSVRGSolver sets its own step. Remove the learning-rate scheduler.")
        self._link = link
        self._find_layers()

    @override
    def start_anew(self) -> None:
        self._convergence.forget()
        self._rounds, self._retaking = 0, False

    @override
    def begin_pass(self) -> Observer | None:
        self._find_layers()
        if self._link:
            self._link.broadcast_(self._stepped_parameters().parameters)
        renews = self._rounds < _EARLY_RENEWALS or self._rounds % _RENEW_EVERY == 0
        self._covariances = Covariances(list(self._states())) if renews else None
        return self._covariances.observe if self._covariances else None

    @override
    def wants_snapshot(self, latest: Snapshot) -> bool:
        return not self.finished and (self._taken >= self._length or self._convergence.last is None)

    @override
    def use_snapshot(self, snapshot: Snapshot | None, alpha: float = 1.0) -> None:
        self._served = snapshot is not None

    @override
    def needs_snapshots(self) -> bool:
        return True

    @override
    def figures(self) -> dict[str, float]:
        last = self._convergence.last
        return {"step_size": self.step_size} | ({"snapshot_loss": last.loss} if last else {})

    @property
    @override
    def finished(self) -> bool:
        return self._convergence.verdict is not None

    @property
    @override
    def result(self) -> SolverResult:
        """How it has ended, or until then what it has reached."""
        return self._convergence.result()

    @override
    def put_back_best(self) -> None:
        if self._convergence.last is not None:
            self._put_back("best")

    # Groups and state.

    @override
    def _check_group(self, group: Group) -> None:
        if group["lr"] != _FIRST_STEP or group["weight_decay"] or group.get("maximize"):
            raise ValueError(
                "SignSVRGSolver sets its own step, and minimizes the loss as it is. Take lr, weight_decay and maximize "
                "out of the parameter groups, and add any penalty to the loss."
            )

    @override
    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {_FIGURES: self._convergence.state_dict()}

    @override
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._convergence.load_state_dict(state_dict[_FIGURES])
        numbers = chain.from_iterable(group["params"] for group in state_dict["param_groups"])
        for number, parameter in zip(numbers, chain.from_iterable(g["params"] for g in self.param_groups), strict=True):
            stored = deepcopy(state_dict["state"].get(number, {}))  # PyTorch has rounded the covariances to float32
            self.state[parameter] = {name: value.to(parameter.device) for name, value in stored.items()}
        self._find_layers()

    @override
    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_convergence": self._convergence, "_layers": self._layers}
