"""Our extension of SignSVRG, which needs no Lipschitz constant. The paper's proofs do not cover it."""

from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import override

from signsvrg.exchange.stepping import Step
from signsvrg.kernels.interface import Operand
from signsvrg.kernels.layout import laid_out_like
from signsvrg.kernels.noise import stratified_key
from signsvrg.optim.base import Group
from signsvrg.optim.partner import SnapshotDefaults
from signsvrg.optim.reduced import ReducedSignOptimizer


class AdaptiveSignSVRG(ReducedSignOptimizer):
    """SignSVRG with momentum, and a noise amplitude that each coordinate learns from its own past.

        m ← β·m + (1 − β)·v
        x ← (1 − γλ)·x − γ·sign(m + (|αμ| + A) ⊙ U),   U ~ Unif[−1, 1]^d
        A ← max(ρ·A, |m − αμ|)

    A is updated last, so the amplitude never depends on the current batch. U is stratified over the
    steps, so that the signs' rounding errors cancel.

    Needs `SVRGCallback` or `VarianceReducer`. Unless told otherwise, they give it a snapshot every
    20 steps with μ estimated from 32 batches, and α = 0.5, or α = 1 where signs are sent.

    Args:
        lr: γ.
        momentum: β.
        peak_decay: ρ.

    The other arguments are those of `SignSVRG`.

    Attributes:
        violation_rate: the share of coordinates with |m_j| above their amplitude in the last step.
    """

    _saved_attributes = (*ReducedSignOptimizer._saved_attributes, "violation_rate")
    _make_key = staticmethod(stratified_key)

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        momentum: float = 0.9,
        peak_decay: float = 0.98,
        weight_decay: float = 0.0,
        seed: int | None = None,
        backend: str = "auto",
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
        # Only α = 1 cancels what sets a shard apart, which must happen before its signs are taken.
        return SnapshotDefaults(20, 32, coefficient=1.0 if self.stepper.sends_signs else 0.5)

    @override
    def _buffer_names(self, group: Group) -> tuple[str, ...]:
        return ("peak", *super()._buffer_names(group))

    @override
    def _complete(self, operand: Operand, parameter: Tensor, group: Group) -> None:
        operand.peak, operand.peak_decay = self._buffer(parameter, "peak", operand.weights), group["peak_decay"]
        operand.alpha = -1.0 if group.get("maximize") else 1.0  # μ changes its sign with v
        self._add_momentum(operand, parameter, group["momentum"])

    @override
    def _update(self, step: Step) -> None:
        snapshot = self._claim_snapshot()
        for operand, parameter in zip(step.operands, step.parameters, strict=True):
            if operand.peak is not None and (reference := snapshot.gradient.get(parameter)) is not None:
                operand.amplitude = laid_out_like(reference, operand.weights)
                operand.alpha *= self._coefficient
        if move := self.stepper.settle(step, q=1.0):
            self._take_note(step, move(True).read())
