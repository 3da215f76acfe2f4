"""The public interface on which users write variance-reduced methods of their own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TypeVar

import torch
from torch import Tensor
from torch.optim import Optimizer
from typing_extensions import override

from signsvrg.optim.snapshot_hooks import GradientAt, Snapshot, SnapshotHooks

Loss = TypeVar("Loss")


@dataclass(frozen=True)
class ReducedStep:
    """What the v = g − α·(g̃ − μ) in `.grad` was built from. The mappings go by parameter; only read their tensors.

    Attributes:
        snapshot: x̃, the weights at which g̃ was taken. Under the recursive estimator, the previous step's.
        reference: μ, which is the same on all ranks. Under the recursive estimator, the previous step's v. A parameter
            without one is missing, as all are in that estimator's first step.
        coefficient: the α of this step. It is 0 in the recursive estimator's first.
        gradient_at: a function from a mapping of parameters to weights, to this step's gradient at those weights. The
            other parameters keep their values. It has the step's batches, dropout masks and buffers, is averaged over
            the ranks, and leaves the model as it was. Every rank must call it, and each call costs one more gradient.
            Unlike `.grad`, its result is never clipped.
    """

    snapshot: Mapping[Tensor, Tensor]
    reference: Mapping[Tensor, Tensor]
    coefficient: float
    gradient_at: Callable[[Mapping[Tensor, Tensor]], dict[Tensor, Tensor]]


class ReducedOptimizer(Optimizer, SnapshotHooks):
    """The base class of an optimizer that needs more of variance reduction than the v in `.grad`.

    Write `update`, and train with `SVRGCallback` or `VarianceReducer`. This is SVRG with a pull towards the snapshot:

        class Anchored(ReducedOptimizer):
            def __init__(self, params, lr):
                super().__init__(params, {"lr": lr})

            def update(self, step):
                for group in self.param_groups:
                    for p in group["params"]:
                        if p.grad is not None:
                            p -= group["lr"] * (p.grad + 0.1 * (p - step.snapshot[p]))

    Attributes:
        estimator: set it to "snapshot" or "recursive" in your class to have the other one refused.
    """

    repeats_batches = True
    _given: tuple[Snapshot, float] | None = None
    _gradient_at: GradientAt | None = None

    def update(self, step: ReducedStep) -> None:
        """Changes the weights. It runs under `torch.no_grad()`, with v in `.grad`."""
        raise NotImplementedError(f"{type(self).__name__} has to define update(step).")

    @override
    def coefficients(self, alpha: float) -> tuple[float, float]:
        """Override it to choose the α and ρ of v = g − α·g̃ + ρ·μ for the coming step.

        It is given the callback's or the reducer's `coefficient`, and returns that for both.
        """
        return alpha, alpha

    @override
    def step(self, closure: Callable[[], Loss] | None = None) -> Loss | None:  # type: ignore[override]
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        given, self._given = self._given, None
        if given is None or self._gradient_at is None:
            raise RuntimeError(
                f"{type(self).__name__} needs a variance-reduced gradient for each step. In Lightning, pass "
                "Trainer(callbacks=[SVRGCallback()]). In plain PyTorch, give this optimizer to a VarianceReducer, "
                "and call its backward(batch) in place of loss.backward()."
            )
        snapshot, alpha = given
        views = MappingProxyType(snapshot.weights), MappingProxyType(snapshot.gradient)
        with torch.no_grad():
            self.update(ReducedStep(*views, alpha, self._gradient_at))
        return loss

    @override
    def use_snapshot(self, snapshot: Snapshot | None, alpha: float = 1.0) -> None:
        self._given = None if snapshot is None else (snapshot, alpha)

    @override
    def use_batches(self, gradient_at: GradientAt) -> None:
        self._gradient_at = gradient_at

    @override
    def needs_snapshots(self) -> bool:
        return True
