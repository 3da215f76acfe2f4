"""What makes two configurations the same run."""

import hashlib
import json
import re
from collections.abc import Callable, Container
from typing import Any

# These change where and how a run reports, or how fast it goes, and not what it computes.
_INCIDENTAL = (
    *(
        "run_dir",
        "runs_dir",
        "lr_scale",
        "default_lr",
        "objective",
        "exchanges",
        "by_exchange",
        "recipe",
        "sweep",
        "logger",
        "timeout_seconds",
        "local_checkpoints",
        "offload",
        "checkpoint_every_n_steps",
        "measure_every_n_epochs",
    ),
    *("data.download", "data.mirror", "data.workers", "data.memory_limit_gb", "data.epochs", "optimizer.backend"),
    "data.test_time_augmentation",
    *("trainer.enable_progress_bar", "trainer.enable_model_summary", "trainer.log_every_n_steps"),
    *("trainer.profiler", "trainer.default_root_dir", "trainer.logger"),
)


# Keys that came after format version 1, and when each has an effect. Otherwise it must leave a run's folder name
# alone. A new key whose default is null needs no entry.
_ADDED: dict[str, Callable[[dict[str, Any]], bool]] = {
    "powersgd_rank": lambda flat: flat["exchange"] == "powersgd",
    "decay_norms_and_biases": lambda flat: not flat["decay_norms_and_biases"],
    **dict.fromkeys(("schedule.milestones", "schedule.step_factor"), lambda flat: flat["schedule.decay"] == "step"),
    **dict.fromkeys(
        ("sync_every", "correct_drift", "outer_lr", "outer_momentum"), lambda flat: flat["sync_every"] != 1
    ),
    "orthogonalize": lambda flat: flat["orthogonalize"],
    "overlap_steps": lambda flat: flat["overlap_steps"],
    "variance_reduction.estimator": lambda flat: flat["variance_reduction.estimator"] != "snapshot",
    "variance_reduction.diagnose_every": lambda flat: flat["variance_reduction.enabled"],
    "trainer.max_time": lambda flat: _ends_by_time(flat),
    "compile": lambda flat: flat["compile"],
    "shard": lambda flat: flat["shard"],
    "topk_density": lambda flat: flat["exchange"] == "topk",
}
_OUR_NETWORK = re.compile(r"^signsvrg\.bench\..*\.")


def _ends_by_time(flat: dict[str, Any]) -> bool:
    lengths = (flat.get(key, -1) for key in ("trainer.max_epochs", "trainer.max_steps", "max_gradient_evaluations"))
    return all(length == -1 for length in lengths) or flat.get("trainer.enable_checkpointing") is False


def pauses_on_time(config: dict[str, Any]) -> bool:
    """Whether `trainer.max_time` only interrupts the run. If it has no other end, or no checkpoint, that is its end."""
    return config["trainer"].get("max_time") is not None and not _ends_by_time(_dotted(config))


def essentials(config: dict[str, Any], also: Container[str] = ()) -> dict[str, Any]:
    """The settings that decide the result, and the keys in `also`, by dotted key. Unset ones are left out."""
    flat = _dotted(config)
    if target := flat.get("model.network._target_"):  # the same network, wherever its code lives
        flat["model.network._target_"] = _OUR_NETWORK.sub("signsvrg.bench.models.", target)

    def matters(key: str) -> bool:
        key = "trainer.max_time" if key.startswith("trainer.max_time.") else key  # it may be given in parts
        return key in also or key not in _ADDED or _ADDED[key](flat)

    return {key: value for key, value in flat.items() if matters(key)}


def _dotted(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in config.items():
        key = prefix + name
        if key not in _INCIDENTAL and value is not None:
            flat |= _dotted(value, f"{key}.") if isinstance(value, dict) else {key: value}
    return flat


def run_name(config: dict[str, Any]) -> str:
    parts = [config["data"]["name"], config["model"]["name"], config["optimizer_name"]]
    if config["exchange"] != "allreduce":
        parts.append(config["exchange"])
    if config.get("sync_every", 1) != 1:
        parts.append(f"local{config['sync_every']}")
    return "-".join([*parts, f"lr{config['optimizer'].get('lr')}", f"seed{config['seed']}"])


def folder_name(config: dict[str, Any], also: Container[str] = ()) -> str:
    """The same for every rank and every launch of a configuration, so that they find each other's files."""
    readable = "".join(c if c.isalnum() or c in "-_." else "_" for c in run_name(config))
    return f"{readable}-{_digest(config, also)}"


def variant_name(run: dict[str, Any]) -> str:
    """The same for runs that differ only in their seed, and for no others. `run` is what run.json holds."""
    config, facts = run["config"], {key: run[key] for key in ("data_fingerprint", "ranks")}
    unseeded = config | facts | {"seed": None, "data": config["data"] | {"root": None}}
    return f"{config['optimizer_name']} lr={config['optimizer'].get('lr')} {config['exchange']} {_digest(unseeded)}"


def _digest(config: dict[str, Any], also: Container[str] = ()) -> str:
    return hashlib.sha256(json.dumps(essentials(config, also), sort_keys=True).encode()).hexdigest()[:8]
