"""The settings that docs/benchmarks.md has measured, by name."""

from typing import Any

_HOSTS: dict[str, Any] = {"exchange": "twobit", "island_size": "node", "local_checkpoints": True}
PRESETS: dict[str, dict[str, Any]] = {
    "svrg_slow_link": _HOSTS,
    "svrg_very_slow_link": _HOSTS
    | {"sync_every": 8, "orthogonalize": True, "outer_lr": 1.5, "outer_momentum": 0.5, "overlap_steps": 2},
}
