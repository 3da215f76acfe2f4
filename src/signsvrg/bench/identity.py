"""What makes two configurations the same run."""

import hashlib
import json
from typing import Any

# These change where and how a run reports, or how fast it goes, and not what it computes.
_INCIDENTAL = (
    *(
        "run_dir",
        "runs_dir",
        "lr_scale",
        "exchanges",
        "by_exchange",
        "sweep",
        "logger",
        "timeout_seconds",
        "checkpoint_every_n_steps",
        "measure_every_n_epochs",
    ),
    *("data.download", "data.mirror", "data.workers", "data.memory_limit_gb", "data.epochs", "optimizer.backend"),
    *("trainer.enable_progress_bar", "trainer.enable_model_summary", "trainer.log_every_n_steps"),
    *("trainer.profiler", "trainer.default_root_dir", "trainer.logger"),
)


def essentials(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The settings that decide the result, by dotted key. Unset ones are left out."""
    flat: dict[str, Any] = {}
    for name, value in config.items():
        key = prefix + name
        if key not in _INCIDENTAL and value is not None:
            flat |= essentials(value, f"{key}.") if isinstance(value, dict) else {key: value}
    return flat


def run_name(config: dict[str, Any]) -> str:
    parts = [config["data"]["name"], config["model"]["name"], config["optimizer_name"]]
    if config["exchange"] != "allreduce":
        parts.append(config["exchange"])
    return "-".join([*parts, f"lr{config['optimizer'].get('lr')}", f"seed{config['seed']}"])


def folder_name(config: dict[str, Any]) -> str:
    """The same for every rank and every launch of a configuration, so that they find each other's files."""
    readable = "".join(c if c.isalnum() or c in "-_." else "_" for c in run_name(config))
    return f"{readable}-{_digest(config)}"


def variant_name(config: dict[str, Any]) -> str:
    """The same for runs that differ only in their seed, and for no others."""
    unseeded = config | {"seed": None, "data": config["data"] | {"root": None}}
    return f"{config['optimizer_name']} lr={config['optimizer'].get('lr')} {config['exchange']} {_digest(unseeded)}"


def _digest(config: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(essentials(config), sort_keys=True).encode()).hexdigest()[:8]
