"""The learning rate over a run."""

import math
from collections.abc import Callable
from dataclasses import dataclass

DECAYS: dict[str, Callable[[float], float]] = {
    "cosine": lambda progress: (1 + math.cos(math.pi * progress)) / 2,
    "constant": lambda progress: 1.0,
}


@dataclass
class Schedule:
    decay: str
    warmup_steps: int
    final_factor: float
    total_steps: float = math.inf

    def factor(self, step: int) -> float:
        if step < self.warmup_steps:
            return step / self.warmup_steps
        progress = min((step - self.warmup_steps) / max(self.total_steps - self.warmup_steps, 1), 1)
        return self.final_factor + (1 - self.final_factor) * DECAYS[self.decay](progress)
