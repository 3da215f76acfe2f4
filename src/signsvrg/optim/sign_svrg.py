"""SignSVRG, which is Algorithm 1 of the paper, and our adaptive form of it."""

import math
from collections.abc import Sequence
from typing import Literal, TypedDict

import torch
from torch.optim.optimizer import ParamsT
from typing_extensions import override

from signsvrg.kernels.noise import stratified_key
from signsvrg.kernels.selection import BackendName
from signsvrg.kernels.table import ALPHA, AMPLITUDE, FLOOR, KEEP, PEAK, PEAK_DECAY, SNAPSHOT
from signsvrg.norms import GRADIENT_NORMS, conjugate, joint_norm, total_norm
from signsvrg.optim.base import Group, ReducedSignOptimizer, trainable
from signsvrg.optim.snapshot import Snapshot, SnapshotDefaults
from signsvrg.optim.stepping import Step
from signsvrg.validation import require_number

# Algorithm 1 of the paper.

_ROUNDING = torch.finfo(torch.float32).eps
_REDUCTION_SLACK = 1 + 1e-4
# Variant 1's amplitude often suffices with no L at all. The floor keeps L within reach of a change.
_FLOOR, _CEILING = 1e-6, 1e12
_FALLBACK = 1e-6


class _Anchor(TypedDict):
    """The figures of the snapshot that `distance` is measured from."""

    number: int
    weights_norm: float
    gradient_norm: float
    mean_gradient: float


class Steering(TypedDict):
    start: float
    searching: bool  # L has been too large from its first step on


class SignSVRG(ReducedSignOptimizer):
    """The sign of a variance-reduced gradient, with noise that makes it unbiased (Chzhen and Schechtman, 2023).

    It needs `SVRGCallback` or `VarianceReducer`, which put the estimate v in `.grad`. With the snapshot's weights x̃,
    their full gradient μ, and U uniform on [−1, 1] in each coordinate, a step is:

        x⁺ = (1 − γλ)·x − γ·sign(v + G ⊙ U)
        Variant 1:  G   = L·‖x − x̃‖_q + ‖μ‖_p,   1/p + 1/q = 1
        Variant 2:  G_j = L·‖x − x̃‖_q + |μ_j|

    The step is taken if x⁺ is within the radius D of the snapshot. Otherwise x stays, and becomes the next snapshot.
    Norms run over all parameter groups together, so only `lr`, `weight_decay` and `maximize` can differ by group.

    Args:
        params: parameters, named parameters or groups, as for any PyTorch optimizer, in float32 or float64.
        lr: γ, the distance that each weight moves in a step. Start at 0.002.
        variant: 1 gives all coordinates one noise amplitude, and 2 gives each its own. 2 trains networks far better.
        lipschitz: L, the gradient's Lipschitz constant. "auto" steers it so that `violation_target` is met, which
            suits networks and is outside the paper's guarantees.
        q: the order of the norm in which distances are measured, from 1 to `math.inf`.
        period: sets the radius to this many full steps at the current learning rate: D = period·γ·d^(1/q), for d
            weights. Less takes more snapshots, and gives a better v.
        radius: D itself, in place of `period`.
        weight_decay: λ. Each step first multiplies the weights by 1 − γλ, as AdamW does.
        seed: of the noise. The default is `torch.initial_seed()`, and in a distributed job one that all ranks share.
        backend: the kernels that take the step. "auto" picks "triton" on CUDA, "numba" on a CPU and otherwise
            "reference", which is plain PyTorch.
        violation_target: the share of coordinates with |v_j| > G_j that an automatic L aims at. More means less noise,
            and a sign that is more biased. Where ranks exchange their signs, use 0.1 with `period=10`.
        maximize: ascend in place of descending.

    Attributes:
        lipschitz: the L of the next step. An automatic L is 0 until the weights first leave the snapshot.
        distance: ‖x − x̃‖_q.
        violation_rate: the share of coordinates with |v_j| > G_j in the last step.
        rejected_steps: how many steps were dropped for leaving the radius.
    """

    spans_all_parameters, needs_whole_correction, _commits = True, True, (True, False)
    _logged = ("lipschitz", "distance", "violation_rate", "rejected_steps")
    _saved_attributes = (
        *ReducedSignOptimizer._saved_attributes,
        *("_variant", "_q", "_period", "_radius", "_violation_target", "_automatic", "_steering", "_anchor"),
        *_logged,
    )

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        variant: Literal[1, 2] = 2,
        lipschitz: float | Literal["auto"] = "auto",
        q: float = 1,
        period: float = 20,
        radius: float | None = None,
        weight_decay: float = 0.0,
        seed: int | None = None,
        backend: BackendName = "auto",
        violation_target: float = 0.3,
        maximize: bool = False,
    ) -> None:
        if variant not in (1, 2):
            raise ValueError(f"Invalid variant: {variant!r}. Use 1 or 2.")
        if lipschitz != "auto":
            require_number("lipschitz (the alternative to 'auto')", lipschitz)
        if q not in (math.inf, "inf"):
            require_number("q (the alternative to inf)", q, least=1)
        require_number("period", period, least=1)
        if radius is not None:
            require_number("radius", radius, strict=True)
        require_number("violation_target", violation_target, strict=True, below=1)
        # Plain numbers, because a NumPy scalar would not load with weights_only=True.
        self._variant, self._q, self._period = int(variant), float(q), float(period)
        self._radius = None if radius is None else float(radius)
        self._violation_target = float(violation_target)
        self._automatic = isinstance(lipschitz, str)
        self._steering: Steering | None = None
        self._anchor: _Anchor | None = None
        self.lipschitz = 0.0 if isinstance(lipschitz, str) else float(lipschitz)
        self.distance = 0.0
        self.rejected_steps = 0
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay, "maximize": maximize}, seed, backend)
        self._limits(
            [sum({id(p): p.numel() for p in g["params"] if p.requires_grad}.values()) for g in self.param_groups]
        )

    @override
    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        for name in sorted(group.keys() & {"variant", "lipschitz", "q", "period", "radius", "violation_target"}):
            raise ValueError(f"{name} cannot differ by group, since norms run over all of them. Pass it to SignSVRG.")

    @override
    def wants_snapshot(self, latest: Snapshot) -> bool:
        return self._anchor is None or self._anchor["number"] != latest.number

    @override
    def snapshot_taken(self, snapshot: Snapshot) -> None:
        parameters, p = trainable(self.param_groups), conjugate(self._q)
        known = snapshot.gradient_norms
        self._anchor = _Anchor(
            number=snapshot.number,
            weights_norm=total_norm((snapshot.weights[parameter] for parameter in parameters), self._q),
            gradient_norm=known[GRADIENT_NORMS[p]]
            if p in GRADIENT_NORMS
            else total_norm(snapshot.gradient.values(), p),
            mean_gradient=known[GRADIENT_NORMS[1]] / max(sum(parameter.numel() for parameter in parameters), 1),
        )
        self.distance = 0.0

    def _limits(self, coordinates: Sequence[float]) -> tuple[float, float]:
        """The length of a step in which every coordinate moves, and D. `coordinates` is by group."""
        groups = zip(self.param_groups, coordinates, strict=True)
        stride = joint_norm((float(group["lr"]) * count ** (1 / self._q) for group, count in groups if count), self._q)
        if self._radius is None:
            return stride, self._period * stride
        if self._radius * (1 + 1e-12) < stride:
            raise ValueError(
                f"radius={self._radius:g} is shorter than one step, whose length is lr·d^(1/q) = {stride:g}, so "
                "every step would be rejected. Raise radius, lower lr, or use period instead."
            )
        return stride, self._radius

    @override
    def _update(self, step: Step) -> None:
        if self._anchor is None:  # v was built on a snapshot that a rejected step has ended
            self._snapshot = None
        snapshot, anchor = self._claim_snapshot(), self._anchor
        assert anchor is not None and self._stepped is not None
        stride, radius = self._limits(self._stepped.coordinates)
        if self._automatic and self._steering is None and self.distance > 0:
            self.lipschitz = first_guess(anchor["mean_gradient"], self.distance)
            self._steering = Steering(start=self.lipschitz, searching=True)
        self._bound_noise(step, snapshot, anchor)

        # A step from the snapshot itself is never rejected: the new snapshot would be the same one.
        certain = self.distance == 0 or self._reach(step, anchor, stride) <= radius
        move = self.stepper.take_signs(step, self._q)
        if (tally := self._take_note(step, move(certain))) is None:
            return
        if self._steering is not None and self.distance > 0:
            self.lipschitz, self._steering = steer(
                self.lipschitz, self._steering, self.violation_rate, self._violation_target
            )
        if not certain:
            if tally.distance > radius:
                self._anchor = None
                self.rejected_steps += 1
                return
            move(True)
        self.distance = tally.distance

    def _bound_noise(self, step: Step, snapshot: Snapshot, anchor: _Anchor) -> None:
        floor = self.lipschitz * self.distance + (anchor["gradient_norm"] if self._variant == 1 else 0.0)
        step.table.scalars[:, FLOOR] = floor
        weights, gradient = snapshot.columns(step.parameters)
        step.table.put(SNAPSHOT, weights)
        if self._variant == 2:
            step.table.put(AMPLITUDE, gradient)

    def _reach(self, step: Step, anchor: _Anchor, stride: float) -> float:
        """A bound on ‖x⁺ − x̃‖ by the triangle inequality, with weight decay and rounding allowed for."""
        shrinkage = float(abs(1 - step.table.scalars[:, KEEP]).max()) + 2 * _ROUNDING
        reach = self.distance + stride
        return (reach + shrinkage * (anchor["weights_norm"] + reach)) * _REDUCTION_SLACK


def first_guess(mean_reference_gradient: float, distance: float) -> float:
    """Makes L·distance the size of a typical gradient, so that no scale of the loss is special."""
    return mean_reference_gradient / distance or _FALLBACK


def steer(lipschitz: float, steering: Steering, violation_rate: float, target: float) -> tuple[float, Steering]:
    """Moves L so that the `target` share of the coordinates exceeds its noise amplitude."""
    start = steering["start"]
    searching = steering["searching"] and violation_rate < target / 10
    # The usual rule can lower L by at most e^−target a step, which is too slow for a bad first guess.
    lipschitz *= 0.5 if searching else math.exp(violation_rate - target)
    return min(max(lipschitz, start * _FLOOR), start * _CEILING), Steering(start=start, searching=searching)


# Our extension of SignSVRG, which needs no Lipschitz constant. The paper's proofs do not cover it.


class AdaptiveSignSVRG(ReducedSignOptimizer):
    """SignSVRG with momentum, and a noise amplitude that each coordinate learns from its own past.

    This is our extension, and the paper's proofs do not cover it. With U uniform on [−1, 1] in each coordinate:

        m ← β·m + (1 − β)·v
        x ← (1 − γλ)·x − γ·sign(m + (|αμ| + A) ⊙ U)
        A ← max(ρ·A, |m − αμ|)

    A is updated last, so the amplitude never depends on the current batch. U is stratified over the steps, so that the
    signs' rounding errors cancel.

    It needs `SVRGCallback` or `VarianceReducer`. Unless told otherwise, they give it a snapshot every 20 steps with μ
    estimated from 32 batches, and a measured α, or α = 1 where ranks exchange signs.

    Args:
        params: parameters, named parameters or groups, as for any PyTorch optimizer, in float32 or float64.
        lr: γ, the distance that each weight moves in a step. Start at 0.002.
        momentum: β, the share of the running mean m that a step keeps.
        peak_decay: ρ, the factor by which a coordinate's remembered peak A fades in a step.
        weight_decay: λ. Each step first multiplies the weights by 1 − γλ, as AdamW does.
        seed: of the noise. The default is `torch.initial_seed()`, and in a distributed job one that all ranks share.
        backend: the kernels that take the step. "auto" picks "triton" on CUDA, "numba" on a CPU and otherwise
            "reference", which is plain PyTorch.
        maximize: ascend in place of descending.

    Attributes:
        violation_rate: the share of coordinates with |m_j| above their amplitude in the last step.
    """

    _saved_attributes = (*ReducedSignOptimizer._saved_attributes, "violation_rate")
    _make_key, first_coefficient = staticmethod(stratified_key), 0.5

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        momentum: float = 0.9,
        peak_decay: float = 0.98,
        weight_decay: float = 0.0,
        seed: int | None = None,
        backend: BackendName = "auto",
        maximize: bool = False,
    ) -> None:
        defaults = {
            "lr": lr,
            "momentum": momentum,
            "peak_decay": peak_decay,
            "weight_decay": weight_decay,
            "maximize": maximize,
        }
        super().__init__(params, defaults, seed, backend)

    @override
    def snapshot_defaults(self) -> SnapshotDefaults:
        # These cost 3.6 gradients a sample and, with μ in bfloat16, 1.8 bits a coordinate a step.
        return SnapshotDefaults(every_n_steps=20, reference_batches=32)

    @override
    def _buffer_names(self, group: Group) -> tuple[str, ...]:
        return ("peak", *super()._buffer_names(group))

    @override
    def _update(self, step: Step) -> None:
        snapshot, table = self._claim_snapshot(), step.table
        self._add_momentum(step)
        self._put_buffers(step, PEAK, "peak", step.active)
        pairs = zip(snapshot.columns(step.parameters)[1], step.active.tolist(), strict=True)
        table.put(AMPLITUDE, [reference if active else None for reference, active in pairs])
        table.scalars[:, PEAK_DECAY] = self._setting("peak_decay")
        table.scalars[:, ALPHA] = (1 - 2 * self._setting("maximize")) * self._coefficient  # μ changes its sign with v
        self._take_note(step, self.stepper.take_signs(step, q=1.0)(True))
