"""The settings of local steps."""

from dataclasses import dataclass

from signsvrg.exchange.local.means import MEANS
from signsvrg.validation import require_count, require_number


@dataclass(frozen=True)
class LocalOptions:
    sync_every: int
    exchange: str
    correct_drift: bool
    outer_lr: float
    outer_momentum: float

    def __post_init__(self) -> None:
        require_count("sync_every", self.sync_every)
        require_number("outer_lr", self.outer_lr, strict=True)
        require_number("outer_momentum", self.outer_momentum, below=1)
        if not isinstance(self.correct_drift, bool):
            raise ValueError(f"Invalid correct_drift: {self.correct_drift!r}. Use True or False.")
        if self.exchange not in MEANS:
            raise ValueError(
                f"Local steps cannot travel by exchange={self.exchange!r}. Use {' or '.join(map(repr, MEANS))}."
            )

    @classmethod
    def unless_every_step(
        cls, sync_every: int, exchange: str, correct_drift: bool, outer_lr: float, outer_momentum: float
    ) -> "LocalOptions | None":
        """None where the ranks exchange gradients, and not moves."""
        require_count("sync_every", sync_every)
        if sync_every > 1:
            return cls(sync_every, exchange, correct_drift, outer_lr, outer_momentum)
        if (correct_drift, outer_lr, outer_momentum) != (False, 1, 0):
            raise ValueError(
                "correct_drift, outer_lr and outer_momentum act on local steps, and with sync_every=1 there are none. "
                "Raise sync_every, or leave them unset."
            )
        return None
