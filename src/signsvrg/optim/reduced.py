"""The base of the sign optimizers that work on v, and build their noise on the snapshot behind it."""

from typing_extensions import override

from signsvrg.exchange.stepping import Step
from signsvrg.kernels.interface import Tally
from signsvrg.optim.base import SignOptimizer
from signsvrg.optim.snapshot import Snapshot


class ReducedSignOptimizer(SignOptimizer):
    _logged: tuple[str, ...] = ("violation_rate",)
    _snapshot: Snapshot | None = None
    violation_rate = 0.0

    @override
    def use_snapshot(self, snapshot: Snapshot | None, alpha: float = 1.0) -> None:
        self._snapshot, self._coefficient = snapshot, alpha

    @override
    def figures(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in self._logged}

    def _claim_snapshot(self) -> Snapshot:
        snapshot, self._snapshot = self._snapshot, None
        if snapshot is None:
            raise RuntimeError(
                f"{type(self).__name__} needs variance-reduced gradients. In Lightning, pass "
                "Trainer(callbacks=[SVRGCallback()]). In plain PyTorch, call VarianceReducer(...).backward(batch) "
                "in place of loss.backward()."
            )
        return snapshot

    def _take_note(self, step: Step, tally: Tally) -> None:
        if tally.non_finite:
            step.refuse(step.find_culprit())
        coordinates = sum(o.weights.numel() for o in step.operands if self.stepper.may_move(o.gradient))
        self.violation_rate = tally.violations / max(coordinates, 1)
