"""How a sign optimizer's step reaches the weights: here alone, and in `exchange/signs/` with other ranks.

Whatever a step depends on stays on the device, and the host waits once, to learn how it went.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NoReturn, Protocol

import numpy as np
import torch
from torch import Tensor

from signsvrg.devices import upload
from signsvrg.kernels.noise import NoiseKey
from signsvrg.kernels.selection import Job
from signsvrg.kernels.step import STEP, Backend, PendingTally, Tally
from signsvrg.kernels.table import FLOOR, GRADIENT, KEEP, LR, Table
from signsvrg.norms import non_finite_error, sizes

Move = Callable[[bool], PendingTally]
"""Takes a step whose signs are fixed: for real with True, or with False only to measure it."""


class Ranks(Protocol):
    """All that an optimizer knows of other ranks. A training loop hands it a link that has this."""

    rank: int
    size: int

    def gather_objects(self, own: Any) -> list[Any]: ...

    def broadcast_(self, tensors: Sequence[Tensor], source: int = 0) -> None: ...

    def sum_(self, tensors: Sequence[Tensor]) -> None: ...


@dataclass
class Step:
    """One step's operands."""

    number: int
    seed: int
    key: NoiseKey
    backend: Backend
    parameters: list[Tensor]
    table: Table
    active: np.ndarray  # which of them take part
    name_of: Callable[[Tensor], str]

    def refuse(self, culprit: int) -> NoReturn:
        raise non_finite_error(self.name_of(self.parameters[culprit]), self.number)


class Stepper:
    """Steps alone. Under DDP all ranks then hold the same gradient, and so must draw the same noise."""

    noise_stream = 0
    sends_signs = False

    def jobs(self, q: float, commits: Sequence[bool], scaled: bool) -> set[Job]:
        """The kernel jobs that it will run."""
        return {Job(STEP, q, commit) for commit in commits}

    def gradients_of(self, parameters: Sequence[Tensor]) -> list[Tensor | None]:
        return list(map(attrgetter("grad"), parameters))

    def may_move(self, gradients: Sequence[Tensor | None]) -> np.ndarray:
        return np.frombuffer(bytes([gradient is not None for gradient in gradients]), dtype=bool)

    def take_signs(self, step: Step, q: float) -> Move:
        """Fixes the noisy signs, and returns the function that moves the weights by them."""
        return lambda commit: step.backend.step(step.table, step.key, q, commit)

    def wait_for(self, step: Step, pending: PendingTally) -> Tally | None:
        """Waits for a move. Returns None if the step was skipped."""
        if (tally := pending.read()).non_finite:
            step.refuse(find_culprit(step.table))
        return tally

    def step_with_feedback(self, step: Step, errors: Table, states: list[dict[str, Tensor]]) -> None:
        """Takes Δ = mean(|e|)·sign(e) from both the weights and the errors. May keep state in `states`."""
        scales = mean_sizes(errors)
        finite = scales.isfinite()
        rates = rates_of(step.table, upload(step.table.moves, scales.device) & finite.all(), scales)
        step.table.put(GRADIENT, errors.weights)
        step.backend.step(step.table, step.key, 1.0, True, rates)
        step.backend.step(errors, step.key, 1.0, True, without_decay(rates))
        if not finite.all():
            step.refuse(int(finite.int().argmin()))

    def own_state(self, stored: dict[str, Any]) -> Any:
        """Of the ranks' states that an exchange has saved, the one to go on with. None if they do not fit."""


def find_culprit(table: Table) -> int:
    """The first row whose gradient is not finite, or −1."""
    gradients = enumerate(table.columns[GRADIENT])
    return next((row for row, gradient in gradients if gradient is not None and not gradient.isfinite().all()), -1)


def mean_sizes(table: Table) -> Tensor:
    totals = sizes(table.weights)
    return totals / upload(np.maximum(table.counts, 1), totals.device)


def rates_of(table: Table, moving: Tensor, lr: Tensor | float | None = None) -> Tensor:
    """Each row's lr and keep, on the device: the table's own, or with another `lr`, or for a row at rest 0 and 1."""
    rates = upload(table.scalars[:, :FLOOR].copy(), moving.device)
    if lr is not None:
        rates[:, LR] = lr
    rates[:, LR].masked_fill_(~moving, 0)
    rates[:, KEEP].masked_fill_(~moving, 1)
    return rates


def without_decay(rates: Tensor) -> Tensor:
    return torch.stack([rates[:, LR], torch.ones_like(rates[:, KEEP])], dim=1)
