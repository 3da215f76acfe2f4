"""Our extension of SignSVRG, which needs no Lipschitz constant. The paper's proofs do not cover it."""

from torch.optim.optimizer import ParamsT
from typing_extensions import override

from signsvrg.kernels.noise import stratified_key
from signsvrg.kernels.selection import BackendName
from signsvrg.kernels.table import ALPHA, AMPLITUDE, PEAK, PEAK_DECAY
from signsvrg.optim.base import Group, ReducedSignOptimizer
from signsvrg.optim.snapshot_hooks import SnapshotDefaults
from signsvrg.optim.stepping import Step


class AdaptiveSignSVRG(ReducedSignOptimizer):
    """SignSVRG with momentum, and a noise amplitude that each coordinate learns from its own past.

    This is our extension, and the paper's proofs do not cover it. With U uniform on [−1, 1] in each coordinate:

        m ← β·m + (1 − β)·v
        x ← (1 − γλ)·x − γ·sign(m + (|αμ| + A) ⊙ U)
        A ← max(ρ·A, |m − αμ|)

    A is updated last, so the amplitude never depends on the current batch. U is stratified over the steps, so that the
    signs' rounding errors cancel.

    It needs `SVRGCallback` or `VarianceReducer`. Unless told otherwise, they give it a snapshot every 20 steps with μ
    estimated from 32 batches, and α = 0.5, or α = 1 where ranks exchange signs.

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
        # Only α = 1 cancels what sets a shard apart, which must happen before its signs are taken.
        return SnapshotDefaults(20, 32, coefficient=1.0 if self.stepper.sends_signs else 0.5)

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
