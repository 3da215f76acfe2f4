"""STORM's estimator (Cutkosky and Orabona, arXiv:1905.10018), which needs no full pass."""

from dataclasses import replace
from typing import Any

import torch
from torch.optim import Optimizer
from typing_extensions import override

from signsvrg.norms import first_non_finite
from signsvrg.optim.snapshot import Snapshot
from signsvrg.svrg.data import Draws, Pass
from signsvrg.svrg.engine import Engine
from signsvrg.svrg.extra_pass import Loss


class RecursiveEngine(Engine):
    """v = g − α·(g̃ − μ), where the snapshot is the previous step's weights and μ is that step's v.

    The first step has neither, and takes v = g. So does a step after the model's structure has changed.
    """

    _next: Snapshot | None = None  # this step's weights, and once it is known its v
    _starts = _estimates_variance = False
    _scale = 0.0  # the factor that `.grad` has on v so far in this step

    @override
    def use_optimizer(self, optimizer: Optimizer, batches_a_step: int = 1) -> None:
        super().use_optimizer(optimizer, batches_a_step)
        self._next = None
        if self._optimizer_hooks.stepper.sends_signs:
            raise ValueError(
                "Under exchange='mean' or 'vote' each rank would have a v of its own to carry on, which no checkpoint "
                "holds. Use estimator='snapshot', or an exchange that averages gradients, such as 'onebit'."
            )

    @override
    def _new_draws(self) -> Draws:
        return Draws(1)  # nothing is drawn, so the data need not end

    @override
    def _may_store(self, whole: Pass) -> bool:
        return False

    @override
    def follow_data(self) -> bool:
        return False

    @override
    def _renew_snapshot(self, epoch: int, loss: Loss, scales: tuple[float, float], requested: bool) -> bool:
        self._has_changed(epoch)  # other data is no reason to start anew: α forgets the old in a few steps
        previous, self._scale = self._latest(), 0.0
        self._starts = requested or previous is None or not self._passes.fits(previous)
        if self._starts:
            self._prepare_for_snapshot()
        self._next = Snapshot(0, self.steps, epoch, {}, [], self._passes.setting())
        self._fill(self._next, loss, scales[0] * scales[1])
        if previous is None or self._starts:
            previous = replace(self._next, gradient={})
        self._passes.fill(previous)  # one that was loaded lacks the attributes
        self.snapshot = previous
        return self._starts

    def _latest(self) -> Snapshot | None:
        """A step that was skipped, or overflowed, leaves the pair before it in place."""
        return next((each for each in (self._next, self.snapshot) if each and each.gradient), None)

    @override
    def _coefficients(self) -> tuple[float, float]:
        alpha, rho = super()._coefficients()
        if rho > 1:
            raise ValueError(f"With a coefficient of {rho:g} the recursive estimator's error grows. Use 1 or less.")
        return (0.0, 0.0) if self._starts else (alpha, rho)

    @override
    def snapshots_across_deliveries(self) -> list[Snapshot]:
        return [each for each in (self.snapshot, self._next) if each and each.attributes is not None]

    @override
    @torch.no_grad()
    def after_backward(self) -> None:
        if self._pending is None:
            return
        super().after_backward()
        self._scale += self._batch_scale
        if self._next is not None and self._scale:
            # Now, since clipping comes later and is no part of the estimate.
            parameters = [parameter for parameter in self._passes.optimized if parameter.grad is not None]
            gradients: list[Any] = [parameter.grad for parameter in parameters]
            v = dict(zip(parameters, torch._foreach_div(gradients, self._scale), strict=True)) if parameters else {}
            self._next.gradient = {} if self._loss_scale != 1 and first_non_finite(v) is not None else v

    @override
    def _stored_snapshot(self) -> Snapshot | None:
        return self._latest()

    @override
    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._next = None
