"""A user's choice of how and when ranks average, and the presets that name such choices."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal

from signsvrg.validation import require_count, require_flag, require_number

IslandSize = int | Literal["node"] | None
AveragerName = Literal["allreduce", "onebit", "twobit", "fp16", "powersgd", "topk"]
ExchangeName = Literal[AveragerName, "mean", "vote"]

SyncEvery = int | Literal["auto"]
Orthogonalize = bool | Callable[[str, Any], bool] | Literal["auto"]  # the function gets a name and a tensor
PresetName = Literal["svrg_auto", "svrg_slow_link", "svrg_very_slow_link"]

OUTER_STEP = ("orthogonalize", "outer_lr", "outer_momentum")
LOCAL_STEP_SETTINGS = (*OUTER_STEP, "correct_drift", "overlap_steps", "offload", "keep_rounds")

_HOSTS: dict[str, Any] = {"exchange": "twobit", "island_size": "node", "local_checkpoints": True}
PRESETS: dict[str, dict[str, Any]] = {
    "svrg_slow_link": _HOSTS,
    "svrg_very_slow_link": _HOSTS | {"sync_every": 8, "orthogonalize": "auto", "overlap_steps": 2},
    "svrg_auto": _HOSTS | {"sync_every": "auto"},
}
TIMED_STEPS = 3  # after which sync_every="auto" chooses. No message leaves before


def require_island_size(size: Any) -> None:
    if not (size is None or size == "node" or (type(size) is int and size > 0)):
        raise ValueError(f"Invalid island_size: {size!r}. Use 'node', a whole number of ranks, or None.")


@dataclass(frozen=True)
class Choices:
    """The arguments that both strategies, `LocalSteps` and `train.py` take. `SVRGStrategy` explains them."""

    exchange: str = "allreduce"
    island_size: IslandSize = None
    sync_every: Any = 1  # a number of steps, or "auto"
    correct_drift: bool = False
    outer_lr: float = 1.0
    outer_momentum: float = 0.0
    orthogonalize: Orthogonalize = False
    overlap_steps: int = 0
    offload: bool = False
    keep_rounds: bool = False
    powersgd_rank: int = 4
    topk_density: float = 1 / 32


CHOICES = tuple(field.name for field in fields(Choices))


@dataclass(frozen=True)
class Settings(Choices):
    """A user's choices with what follows from them, checked before any rank exists."""

    sync_every: int = 1
    sharded: bool = False
    local: bool = False  # ranks take local steps, and average pseudo-gradients in place of gradients
    auto: bool = False  # sync_every, overlap_steps and the outer step have yet to be chosen
    gain: float | None = None  # `OneBitState` explains these two
    backend: str = "auto"

    @classmethod
    def of(cls, arguments: Mapping[str, Any], **rest: Any) -> "Settings":
        """From a user's arguments, of which it picks the `CHOICES`. Unless told, `sync_every=1` is no local steps."""
        chosen = {name: arguments[name] for name in CHOICES if name in arguments}
        sync_every = chosen.pop("sync_every", 1)
        rest = {"local": sync_every != 1} | chosen | rest
        if sync_every == "auto":
            return cls(sync_every=TIMED_STEPS, auto=True, **rest)
        require_count("sync_every (the alternative to 'auto')", sync_every)
        return cls(sync_every=int(sync_every), **rest)

    def __post_init__(self) -> None:
        require_island_size(self.island_size)
        require_count("powersgd_rank", self.powersgd_rank)
        require_number("topk_density", self.topk_density, least=2**-9, below=1)
        if self.gain is not None:
            require_number("gain", self.gain, strict=True, below=2)
        if self.local:
            self._check_local_steps()
        elif given := [
            f.name for f in fields(self) if f.name in LOCAL_STEP_SETTINGS and vars(self)[f.name] != f.default
        ]:
            raise ValueError(
                f"With sync_every=1 there are no local steps for {' and '.join(given)} to act on. "
                "Raise sync_every, or leave that unset."
            )

    def _check_local_steps(self) -> None:
        require_number("outer_lr", self.outer_lr, strict=True)
        require_number("outer_momentum", self.outer_momentum, below=1)
        require_count("overlap_steps", self.overlap_steps, least=0)
        if self.auto and self.overlap_steps:
            raise ValueError("sync_every='auto' chooses overlap_steps too. Leave that unset, or give both as numbers.")
        if self.overlap_steps >= self.sync_every:
            raise ValueError(
                f"A message has to arrive before the next one leaves. Use overlap_steps below {self.sync_every}."
            )
        for name in ("correct_drift", "offload", "keep_rounds"):
            require_flag(name, getattr(self, name))
        if not (callable(self.orthogonalize) or self.orthogonalize == "auto"):
            require_flag("orthogonalize", self.orthogonalize)

    def __str__(self) -> str:
        """The argument by which an error message names this choice."""
        return (
            f"sync_every={'auto' if self.auto else self.sync_every!r}" if self.local else f"exchange={self.exchange!r}"
        )

    def shared_by_ranks(self) -> dict[str, Any]:
        """Those that all ranks must have alike, by the names of the arguments."""
        shared = {name: value for name, value in vars(self).items() if name not in ("local", "auto", "offload")}
        if callable(self.orthogonalize):
            shared["orthogonalize"] = getattr(self.orthogonalize, "__qualname__", "a function")
        return shared | ({"sync_every": "auto"} if self.auto else {})

    @property
    def makes_choices(self) -> bool:
        """Whether the user has left the round or the outer step to us."""
        return self.auto or self.orthogonalize == "auto"

    @property
    def is_plain_ddp(self) -> bool:
        return self.exchange == "allreduce" and not self.local
