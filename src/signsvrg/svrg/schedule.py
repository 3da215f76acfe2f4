"""When snapshots are taken, from how much data, and with what coefficient."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, get_args

from signsvrg.comm.link import Link
from signsvrg.optim.snapshot import Snapshot, SnapshotHooks
from signsvrg.svrg.checks import MODES
from signsvrg.svrg.data import Pass
from signsvrg.svrg.stored import BUDGET
from signsvrg.validation import require_count, require_number

Coefficient = float | Callable[[int], float] | Literal["auto"]
ReferenceBatches = int | Literal["all"]
StoreGradients = Literal["auto"] | bool | int
Estimator = Literal["snapshot", "recursive"]
_RECURSIVE_COEFFICIENT = 0.9
CHECK_EVERY = 50  # steps between two checks that μ is not stale


@dataclass(frozen=True)
class Options:
    every_n_steps: int | None
    coefficient: Coefficient | None
    reference_batches: ReferenceBatches | None
    count_samples: Callable[[Any], int] | None
    on_mismatch: str
    share_frozen: bool
    estimator: Estimator
    diagnose_every: int | None
    store_gradients: StoreGradients = "auto"

    def __post_init__(self) -> None:
        if self.estimator not in get_args(Estimator):
            raise ValueError(f"Unknown estimator {self.estimator!r}. Choose one of: {', '.join(get_args(Estimator))}.")
        if self.diagnose_every is not None:
            require_count("diagnose_every", self.diagnose_every)
        if self.estimator == "recursive" and (self.every_n_steps or self.reference_batches):
            raise ValueError(
                "The recursive estimator renews its snapshot in every step, and takes no pass for μ. "
                "Leave every_n_steps and reference_batches unset."
            )
        if self.on_mismatch not in MODES:
            raise ValueError(f"Unknown on_mismatch {self.on_mismatch!r}. Choose one of: {', '.join(MODES)}.")
        if self.every_n_steps is not None:
            require_count("every_n_steps", self.every_n_steps)
        if self.coefficient not in (None, "auto") and not callable(self.coefficient):
            require_number("coefficient (the alternative to 'auto')", self.coefficient)
        if self.reference_batches not in (None, "all"):
            require_count("reference_batches (the alternative to 'all')", self.reference_batches)
        if self.store_gradients not in ("auto", True, False):
            require_count("store_gradients (in bytes, as the alternative to 'auto' or False)", self.store_gradients)

    @property
    def gradient_budget(self) -> int:
        """In bytes."""
        return BUDGET if self.store_gradients in ("auto", True) else int(self.store_gradients)

    @property
    def sampled_batches(self) -> int | None:
        """The batches that μ is estimated from, or None for a full pass."""
        return self.reference_batches if isinstance(self.reference_batches, int) else None

    def shared_by_ranks(self) -> dict[str, Any]:
        """Returns the settings that all ranks must have alike. Each may sample μ from its own number of batches."""
        coefficient = self.coefficient
        return {
            "estimator": self.estimator,
            "every_n_steps": self.every_n_steps,
            "coefficient": "a function"
            if callable(coefficient)
            else float(coefficient)
            if isinstance(coefficient, Real)
            else coefficient,
            "having a number for reference_batches": self.sampled_batches is not None,
            "diagnose_every": self.diagnose_every,
        }

    def completed_for(self, optimizer: SnapshotHooks, batches_a_step: int = 1) -> "Options":
        """Fills in what the user left out with the optimizer's own defaults, if it has any."""
        if optimizer.estimator not in (None, self.estimator):
            raise ValueError(
                f"{type(optimizer).__name__} works only with estimator={optimizer.estimator!r}. Pass that to "
                "SVRGCallback or VarianceReducer, or in train.py set variance_reduction.estimator."
            )
        if self.estimator == "recursive":
            # There α also sets how long errors last, so the least variance of one step is no guide to it.
            return replace(self, coefficient=_RECURSIVE_COEFFICIENT) if self.coefficient in (None, "auto") else self
        steps, batches, coefficient = self.every_n_steps, self.reference_batches, self.coefficient
        if batches != "all" and (defaults := optimizer.snapshot_defaults()):
            steps = steps or defaults.every_n_steps
            batches = batches or math.ceil(steps * batches_a_step * defaults.reference_batches / defaults.every_n_steps)
        if coefficient is None:  # only α = 1 cancels what sets a shard apart, as it must before its signs are taken
            coefficient = 1.0 if optimizer.needs_whole_correction or optimizer.stepper.sends_signs else "auto"
        return replace(self, every_n_steps=steps, reference_batches=batches, coefficient=coefficient)


class Schedule:
    """Tells when the count of steps, an epoch or the optimizer calls for a snapshot. All ranks get one answer."""

    def __init__(self, options: Options, whole: Pass, link: Link | None, batches_a_step: int) -> None:
        self._options = options
        # Ranks must turn the epoch together, even if their shards differ.
        batches = self.own_batches = whole.epoch or whole.batches
        counts = [batches or 0, batches is None, options.sampled_batches or 0]
        total, endless, sampled = link.uncounted().sum_numbers(counts) if link else counts
        self.epoch_length = None if endless else max(round(total / (link.size if link else 1)), 1)
        # A sampled μ has an error of its own, which unlike a batch's adds up over all the steps until the next one.
        # This factor on the measured α makes the variance of their sum least.
        self.trust_in_sample = 1.0
        if sampled := sampled / (link.size if link else 1):
            served = (options.every_n_steps or 0) * batches_a_step or self.epoch_length or sampled
            self.trust_in_sample = 1 / (1 + served / sampled * max(1 - sampled / (self.epoch_length or math.inf), 0))

    def may_last(self, optimizer: SnapshotHooks, latest: Snapshot) -> bool:
        """Whether a snapshot can stay for long after its epoch."""
        every = self._options.every_n_steps
        return every > CHECK_EVERY if every else optimizer.wants_snapshot(latest) is not None

    def is_due(self, snapshot: Snapshot, step: int, epoch: int, optimizer: SnapshotHooks) -> bool:
        every, age = self._options.every_n_steps, step - snapshot.step
        if every is not None and age >= every:
            return True
        wanted = optimizer.wants_snapshot(snapshot)
        if wanted is not None or every is not None:
            return bool(wanted)
        # Endless data has no epochs, and a sampled μ that stayed for ever would pull towards its own minimum.
        stale = self.epoch_length is None and age >= (self._options.sampled_batches or 0)
        return stale or epoch != snapshot.epoch
