"""The base of the sign optimizers that work on v, and build their noise on the snapshot behind it."""

from typing_extensions import override

from signsvrg.kernels.interface import Operand, Tally
from signsvrg.optim.base import SignOptimizer
from signsvrg.reduction.snapshot import Snapshot


class ReducedSignOptimizer(SignOptimizer):
    _logged: tuple[str, ...] = ("violation_rate",)
    violation_rate = 0.0

    @override
    def _detach(self) -> None:
        super()._detach()
        self._snapshot: Snapshot | None = None  # set while `.grad` holds a v that was built on it
        self._coefficient = 1.0  # that v's α

    def _use_snapshot(self) -> Snapshot:
        snapshot, self._snapshot = self._snapshot, None
        if snapshot is None:
            raise RuntimeError(
                f"{type(self).__name__} needs variance-reduced gradients. In Lightning, pass "
                "Trainer(callbacks=[SVRGCallback()]). In plain PyTorch, call VarianceReducer(...).backward(batch) "
                "in place of loss.backward()."
            )
        return snapshot

    def _take_note(self, tally: Tally, operands: list[Operand]) -> None:
        if tally.non_finite:
            self._refuse(self._find_culprit(operands))
        coordinates = sum(o.weights.numel() for o in operands if o.gradient is not None or self._exchange)
        self.violation_rate = tally.violations / max(coordinates, 1)
