"""What a run keeps on disk, and how a configuration finds its folder."""

import csv
import hashlib
import io
import json
import math
import secrets
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from filelock import FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from signsvrg.bench import UsageError
from signsvrg.bench.provenance import Code, changes
from signsvrg.comm.settings import LOCAL_STEP_SETTINGS
from signsvrg.files import write_text
from signsvrg.migrate import stamped, upgrade

# What makes two configurations the same run.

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


# These have an effect only under a condition. Otherwise they do not set one run apart from another.
_CONDITIONAL: dict[str, Callable[[dict[str, Any]], bool]] = {
    "powersgd_rank": lambda flat: flat["exchange"] == "powersgd",
    "topk_density": lambda flat: flat["exchange"] == "topk",
    **dict.fromkeys(("sync_every", *LOCAL_STEP_SETTINGS), lambda flat: flat["sync_every"] != 1),
    **dict.fromkeys(("schedule.milestones", "schedule.step_factor"), lambda flat: flat["schedule.decay"] == "step"),
    "variance_reduction.diagnose_every": lambda flat: flat["variance_reduction.enabled"],
    "trainer.max_time": lambda flat: _ends_by_time(flat),
}


def _ends_by_time(flat: dict[str, Any]) -> bool:
    lengths = (flat.get(key, -1) for key in ("trainer.max_epochs", "trainer.max_steps", "max_gradient_evaluations"))
    return all(length == -1 for length in lengths) or flat.get("trainer.enable_checkpointing") is False


def pauses_on_time(config: dict[str, Any]) -> bool:
    """Whether `trainer.max_time` only interrupts the run. If it has no other end, or no checkpoint, that is its end."""
    return config["trainer"].get("max_time") is not None and not _ends_by_time(_dotted(config))


def essentials(config: dict[str, Any]) -> dict[str, Any]:
    """The settings that decide the result, by dotted key. Unset ones are left out."""
    flat = _dotted(config)

    def matters(key: str) -> bool:
        key = "trainer.max_time" if key.startswith("trainer.max_time.") else key  # it may be given in parts
        return key not in _CONDITIONAL or _CONDITIONAL[key](flat)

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
    if config["sync_every"] != 1:
        parts.append(f"local{config['sync_every']}")
    return "-".join([*parts, f"lr{config['optimizer'].get('lr')}", f"seed{config['seed']}"])


def folder_name(config: dict[str, Any]) -> str:
    """The same for every rank and every launch of a configuration, so that they find each other's files."""
    return f"{_readable_name(config)}-{_digest(config)}"


def _readable_name(config: dict[str, Any]) -> str:
    return "".join(c if c.isalnum() or c in "-_." else "_" for c in run_name(config))


def variant_name(run: dict[str, Any]) -> str:
    """The same for runs that differ only in their seed, and for no others. `run` is what run.json holds."""
    config, facts = run["config"], {key: run[key] for key in ("data_fingerprint", "ranks")}
    unseeded = config | facts | {"seed": None, "data": config["data"] | {"root": None}}
    return f"{config['optimizer_name']} lr={config['optimizer'].get('lr')} {config['exchange']} {_digest(unseeded)}"


def _digest(config: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(essentials(config), sort_keys=True).encode()).hexdigest()[:8]


# A run's files, and whether a configuration may go on with them.

_EPOCHS = "trainer.max_epochs"


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoint = path / "checkpoints" / "last.ckpt"
        self.history = path / "metrics.csv"

    def read(self, name: str) -> dict[str, Any] | None:
        """`name` is run, result or failure."""
        file = self.path / f"{name}.json"
        try:
            record = json.loads(file.read_text(encoding="utf-8-sig"))
        except FileNotFoundError:
            return None
        except (OSError, ValueError) as error:
            raise UsageError(f"Cannot read {file} ({error}). Restore it, or use another run_dir.") from error
        try:
            return upgrade(name, record if isinstance(record, dict) else {}, file)
        except ValueError as error:
            raise UsageError(str(error)) from error

    def write(self, name: str, record: dict[str, Any]) -> None:
        text = json.dumps(stamped(name, record), indent=2)
        write_text(self.path / f"{name}.json", text + "\n")

    def earlier_run(self, config: dict[str, Any]) -> dict[str, Any] | None:
        """The run that has trained here, if any. Raises unless `config` continues it."""
        run = self.read("run")
        if not (self.checkpoint.exists() or self.read("result")):
            return None
        if run is None:
            raise UsageError(f"{self.path} holds a checkpoint or a result, but no run.json. Use another run_dir.")
        old, new = essentials(run["config"]), essentials(config)
        changed = {key for key in old.keys() | new.keys() if old.get(key) != new.get(key)}
        changed.discard("data.root")  # the data may move; `require_same` compares its content
        if is_elastic(config):
            changed -= {"trainer.devices", "trainer.num_nodes", *["island_size"] * config["shard"]}
        if _epochs(new) > _epochs(old) and self.checkpoint.exists():
            changed.discard(_EPOCHS)
        if changed:
            changes = "; ".join(f"{key}: {old.get(key)} -> {new.get(key)}" for key in sorted(changed))
            ranks = changed & {"trainer.devices", "trainer.num_nodes"}
            raise UsageError(
                f"{self.path} holds a run with another configuration ({changes}). "
                + (
                    "Its shards cannot carry over to other ranks, unless local_checkpoints=true deals them anew. "
                    if ranks
                    else ""
                )
                + "Use a new run_dir, or the old settings; of those that shape the result, only "
                "trainer.max_epochs may be raised."
            )
        return run

    def require_same(self, run: dict[str, Any], facts: dict[str, Any]) -> None:
        for key, value in facts.items():
            if run[key] != value:
                raise UsageError(
                    f"{self.path} was trained with {key}={run[key]}, and now it is {value}. "
                    "Go back to the data and devices that it had, or use a new run_dir."
                )

    def finished_result(self, config: dict[str, Any]) -> dict[str, Any] | None:
        result = self.read("result")
        if result and config["data"].get("test_time_augmentation") and "test_accuracy_tta" not in result:
            return None if self.checkpoint.exists() else result  # the finished checkpoint is only evaluated again
        return result if result and result["max_epochs"] == config["trainer"]["max_epochs"] else None

    @contextmanager
    def claimed(
        self, config: dict[str, Any], facts: dict[str, Any], code: Code, identifier: str | None = None
    ) -> Iterator[dict[str, Any]]:
        """For the first rank that sees it: locks the folder, writes run.json, and records a failure."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.path / ".lock").acquire(timeout=5)
        except Timeout as error:
            raise UsageError(f"Another process is training in {self.path}. Wait, or use another run_dir.") from error
        except OSError as error:
            raise UsageError(f"Cannot write to {self.path} ({error.strerror}). Choose another run_dir.") from error
        with lock:
            before = self.read("run")
            same = before and (self.checkpoint.exists() or essentials(before["config"]) == essentials(config))
            identifier = identifier or (before["id"] if before and same else secrets.token_hex(6))
            codes = before["code"] if before and self.checkpoint.exists() else []
            codes += [code] if not codes or changes(codes[-1], code) else []
            run = {"id": identifier, "name": run_name(config), **facts, "config": config, "code": codes}
            # A run whose max_epochs was raised has had another schedule than a new one of that length would.
            run["extended"] = False
            if before and self.checkpoint.exists():
                lengths = {_epochs(essentials(each)) for each in (before["config"], config)}
                run["extended"] = before["extended"] or len(lengths) > 1
            self.write("run", run)
            (self.path / "failure.json").unlink(missing_ok=True)
            try:
                yield run
            except Exception as error:
                self.record_first_failure(config, error)
                raise

    def is_claimed(self) -> bool:
        try:
            with FileLock(self.path / ".lock", timeout=0):
                return False
        except Timeout:
            return True
        except OSError:  # nothing trains in a folder that cannot be written to
            return False

    def record_first_failure(self, config: dict[str, Any], error: Exception) -> None:
        """For any rank, so that the report lists a job even if it never started."""
        self.path.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path / ".failure.lock"):
            if not (self.path / "run.json").exists():
                unknown = {"id": None, "data_fingerprint": None, "ranks": None, "extended": False}
                self.write("run", {**unknown, "name": run_name(config), "config": config, "code": []})
            if not (self.path / "failure.json").exists():
                self._record_failure(error)

    def _record_failure(self, error: Exception) -> None:
        status = "diverged" if isinstance(error, FloatingPointError) else "failed"
        trace = "".join(traceback.format_exception(error))
        self.write("failure", {"status": status, "error": f"{type(error).__name__}: {error}", "traceback": trace})


def is_elastic(config: Any) -> bool:
    """Its hosts keep a folder each, and may leave and join."""
    return config["local_checkpoints"] or config["shard"]


def _epochs(settings: dict[str, Any]) -> float:
    epochs = settings.get(_EPOCHS, -1)
    return math.inf if epochs == -1 else epochs


def summary(result: dict[str, Any], folder: RunFolder) -> str:
    accuracy = result.get("test_accuracy")
    test = f"loss {result['test_loss']:.4g}" if accuracy is None else f"accuracy {accuracy:.2%}"
    if augmented := result.get("test_accuracy_tta"):
        test += f" ({augmented:.2%} with test-time augmentation)"
    lines = [
        f"Test {test}, train loss {result['train_loss']:.4g}, gradient l1 norm {result['grad_norm_l1']:.4g}",
        f"{result['steps']:,} steps, {result['snapshots']:,} snapshots, {result['gradient_evaluations']:,} gradient "
        f"evaluations, {result['seconds']:.1f} s of training (backend: {result['backend']})",
    ]
    if evaluations := result.get("diagnosis_evaluations"):
        lines.append(f"The diagnoses took another {evaluations:,} evaluations and {result['diagnosis_seconds']:.1f} s")
    if result["bits_sent"]:
        rate = result["bits_sent"] / result["parameters"] / result["steps"]
        lines.append(f"{result['bits_sent']:,} bits sent by the busiest rank: {rate:.2f} a parameter a step")
    if result.get("link_bits_sent"):
        rate = result["link_bits_sent"] / result["parameters"] / result["steps"]
        lines.append(
            f"An island put {rate:.2f} bits a parameter a step on the link, and waited for it "
            f"{result['link_wait_share']:.0%} of the time. The whole run took {result['run_seconds']:.1f} s"
        )
    files = [folder.path / "result.json", folder.history, folder.checkpoint, folder.path / "wandb"]
    names = ", ".join(str(file.relative_to(folder.path)) for file in files if file.exists())
    return "\n".join([*lines, f"Files in {folder.path.resolve()}: {names}"])


# How a configuration finds its folder.


def resolved(config: DictConfig) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))


def find_folder(config: dict[str, Any], parent: Path) -> Path:
    """The folder in `parent` whose stored configuration is the same run, or else a new one.

    The digest in a folder's name only keeps new folders apart, so it may change from one release to the next.
    """
    new, wanted = parent / folder_name(config), essentials(config)
    if new.exists():
        return new
    for path in sorted(parent.glob(f"{_readable_name(config)}-*")):
        # One that cannot be read may be the very run, so its error is not passed over.
        run = RunFolder(path).read("run") if path.is_dir() else None
        if run and not run["extended"] and essentials(run["config"]) == wanted:
            return path
    return new


# metrics.csv: the rows that a run logs.

AXES = ("epoch", "step", "gradient_evaluations", "bits_sent", "seconds")
LINK_AXES = ("link_bits_sent", "run_seconds")
NORMS = ("grad_norm_l1", "grad_norm_l2", "grad_norm_linf")
COLUMNS = (
    *AXES,
    *("lr", "batch_loss", "batch_accuracy", "train_loss", "train_accuracy", "val_loss", "val_accuracy"),
    *NORMS,
    *("snapshots", "rejected_steps", "distance", "lipschitz", "violation_rate"),
    *(f"snapshot_{norm}" for norm in NORMS),
    *LINK_AXES,
    "link_wait_share",
    "ranks",
)


# These become columns with the first row that has them, as do the figures that a user's callback logs.
DIAGNOSED = ("variance_ratio", "sign_agreement", *(f"true_{norm}" for norm in NORMS), "diagnosis_evaluations")
# The figures of result.json that may choose among settings. Test figures must not.
CRITERIA = ("val_accuracy", "val_loss", "train_accuracy", "train_loss", *NORMS)


class History:
    def __init__(self, path: Path, keep_rows: int) -> None:
        """Drops the rows after the first `keep_rows`: they are from after the checkpoint, and will come again."""
        self._path = path
        header, *rows = (_read(path) if keep_rows else []) or [list(COLUMNS)]
        self._rewrite(header, rows[:keep_rows])

    def _rewrite(self, columns: list[str], rows: list[list[str]]) -> None:
        self._columns, text = columns, io.StringIO()
        padded = (row + [""] * (len(columns) - len(row)) for row in rows)
        csv.writer(text, lineterminator="\n").writerows([columns, *padded])
        write_text(self._path, text.getvalue())

    def append(self, row: dict[str, float]) -> None:
        if new := [name for name in row if name not in (*self._columns, *COLUMNS)]:
            self._rewrite(self._columns + new, _read(self._path)[1:])
        with self._path.open("a", encoding="utf-8", newline="") as file:
            csv.DictWriter(file, self._columns, extrasaction="ignore", lineterminator="\n").writerow(row)


def read_history(path: Path) -> list[dict[str, float]]:
    """Each row's figures, without its empty cells."""
    header, *rows = _read(path) or [[]]
    return [{name: float(cell) for name, cell in zip(header, row, strict=False) if cell} for row in rows]


def _read(path: Path) -> list[list[str]]:
    return list(csv.reader(io.StringIO(path.read_text(encoding="utf-8-sig")))) if path.exists() else []
