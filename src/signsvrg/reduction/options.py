"""When snapshots are taken, from how much data, and with what coefficient."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

from torch.optim import Optimizer

from signsvrg.optim.adaptive import AdaptiveSignSVRG
from signsvrg.validation import require_count, require_number

Coefficient = float | Callable[[int], float]
ReferenceBatches = int | Literal["all"]

# These cost 3.6 gradients a sample and, with μ in bfloat16, 1.8 bits a coordinate a step.
_ADAPTIVE_STEPS, _ADAPTIVE_BATCHES = 20, 32


@dataclass(frozen=True)
class Options:
    every_n_steps: int | None
    coefficient: Coefficient | None
    reference_batches: ReferenceBatches | None
    count_samples: Callable[[Any], int] | None

    def __post_init__(self) -> None:
        if self.every_n_steps is not None:
            require_count("every_n_steps", self.every_n_steps)
        if self.coefficient is not None and not callable(self.coefficient):
            require_number("coefficient", self.coefficient)
        if self.reference_batches not in (None, "all"):
            require_count("reference_batches (the alternative to 'all')", self.reference_batches)

    def completed_for(self, optimizer: Optimizer, batches_a_step: int = 1) -> "Options":
        """Fills in what the user left out with the optimizer's own defaults, if it has any."""
        if not isinstance(optimizer, AdaptiveSignSVRG):
            return self
        steps, batches, coefficient = self.every_n_steps, self.reference_batches, self.coefficient
        if batches != "all":
            steps = steps or _ADAPTIVE_STEPS
            batches = batches or math.ceil(steps * batches_a_step * _ADAPTIVE_BATCHES / _ADAPTIVE_STEPS)
        if coefficient is None:
            # Only α = 1 cancels what sets a rank's shard apart, which must happen before that rank takes signs.
            coefficient = 0.5 if optimizer._exchange is None else 1.0
        return replace(self, every_n_steps=steps, reference_batches=batches, coefficient=coefficient)
