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
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from signsvrg.bench import UsageError
from signsvrg.bench.provenance import Code, changes, code_by_part, own_code
from signsvrg.bench.secrets import secrets_of, without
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
        "write_report",
        "logger",
        "timeout_seconds",
        "local_checkpoints",
        "offload",
        "checkpoint_every_n_steps",
        "measure_every_n_epochs",
    ),
    *("data.download", "data.mirror", "data.workers", "data.memory_limit_gb", "data.epochs", "optimizer.backend"),
    *("data.test_time_augmentation", "data.on_device"),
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
    **{key: itemgetter(key) for key in ("fixed_batches", "sets_own_step", "l2")},
    "l2_biases": itemgetter("l2"),
    "trainer.max_time": lambda flat: _ends_by_time(flat),
}


def _ends_by_time(flat: dict[str, Any]) -> bool:
    lengths = "trainer.max_epochs", "trainer.max_steps", "max_gradient_evaluations", "max_passes"
    return all(flat.get(key, -1) == -1 for key in lengths) or flat.get("trainer.enable_checkpointing") is False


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
    if not config.get("sets_own_step"):
        parts.append(f"lr{config['optimizer'].get('lr')}")
    return "-".join([*parts, f"seed{config['seed']}"])


class Origin(NamedTuple):
    """What a result belongs to, besides its configuration."""

    data_fingerprint: str  # of a sample of the data, which is all that the oldest runs have
    content: str  # of all of it
    code: Code

    def differences(self, run: dict[str, Any]) -> list[str]:
        """From the stored run's, in words. An upgrade of a library is none."""
        same_data = run["data_fingerprint"] == self.data_fingerprint and run["content"] in (None, self.content)
        then, now = own_code(run["code"][-1]) if run["code"] else {}, own_code(self.code)
        edited = [f"{name} has been edited" for name, digest in then.items() if now.get(name, digest) != digest]
        return ["the data's content has changed"] * (not same_data) + edited


def recorded_settings(run: dict[str, Any]) -> dict[str, Any]:
    """All that sets a stored run apart from others, by dotted key. `run` is what run.json holds."""
    code = code_by_part(run["config"], run["code"][-1]) if run["code"] else {}
    facts = {key: run[key] for key in ("data_fingerprint", "content", "ranks")}
    return essentials(run["config"]) | run["former_defaults"] | facts | code


def _readable_name(config: dict[str, Any]) -> str:
    return "".join(c if c.isalnum() or c in "-_." else "_" for c in run_name(config))


def variant_name(run: dict[str, Any]) -> str:
    """The same for runs that differ only in their seed, and for no others. `run` is what run.json holds."""
    config, unseeded = run["config"], recorded_settings(run) | {"seed": None, "data.root": None}
    return f"{config['optimizer_name']} lr={config['optimizer'].get('lr')} {config['exchange']} {_digest(unseeded)}"


def _digest(settings: Any) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:8]


# A run's files, and whether a configuration may go on with them.

_EPOCHS = "trainer.max_epochs"


class Busy(UsageError):
    """Another launch has the folder, and nothing may be written there."""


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
            record = upgrade(name, record if isinstance(record, dict) else {}, file)
            return without(secrets_of({}, record.get("config")), record)  # version 0.4 has written them
        except ValueError as error:
            raise UsageError(str(error)) from error

    def write(self, name: str, record: dict[str, Any]) -> None:
        text = json.dumps(stamped(name, record), indent=2)
        write_text(self.path / f"{name}.json", text + "\n")

    def has_trained(self) -> bool:
        return self.checkpoint.exists() or (self.path / "result.json").exists()

    def progress(self) -> list[int | None]:
        """It changes whenever a launch saves anything here."""
        return [
            file.stat().st_mtime_ns if file.exists() else None for file in (self.checkpoint, self.path / "result.json")
        ]

    def earlier_run(self, config: dict[str, Any]) -> dict[str, Any] | None:
        """The run that has trained here, if any. Raises unless `config` continues it."""
        run = self.read("run")
        if not self.has_trained():
            return None
        if run is None:
            raise UsageError(f"{self.path} holds a checkpoint or a result, but no run.json. Use another run_dir.")
        old, new = essentials(run["config"]), essentials(config)
        changed = {key for key in old.keys() | new.keys() if old.get(key) != new.get(key)}
        changed.discard("data.root")  # the data may move; `Origin` compares its content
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

    def require_same(self, run: dict[str, Any], origin: Origin, ranks: int) -> None:
        if found := origin.differences(run) + [f"its {run['ranks']} ranks are now {ranks}"] * (run["ranks"] != ranks):
            raise UsageError(f"Since {self.path} trained, {' and '.join(found)}. Undo that, or use a new run_dir.")

    def finished_result(self, config: dict[str, Any]) -> dict[str, Any] | None:
        result = self.read("result")
        if result and config["data"].get("test_time_augmentation") and "test_accuracy_tta" not in result:
            return None if self.checkpoint.exists() else result  # the finished checkpoint is only evaluated again
        return result if result and result["max_epochs"] == config["trainer"]["max_epochs"] else None

    @contextmanager
    def claimed(
        self, config: dict[str, Any], origin: Origin, ranks: int, identifier: str | None, seen: list[int | None]
    ) -> Iterator[dict[str, Any]]:
        """Locks the folder and writes run.json, for the rank that keeps it. `seen` was its `progress` at the launch."""
        code, facts = (
            origin.code,
            {"data_fingerprint": origin.data_fingerprint, "content": origin.content, "ranks": ranks},
        )
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.path / ".lock").acquire(timeout=5)
        except Timeout as error:
            raise Busy(f"Another process is training in {self.path}. Wait, or use another run_dir.") from error
        except OSError as error:
            raise UsageError(f"Cannot write to {self.path} ({error.strerror}). Choose another run_dir.") from error
        with lock:
            if self.progress() != seen:
                raise Busy(f"Another process has trained in {self.path} meanwhile. Launch again to go on from there.")
            before = self.read("run")
            same = before and (self.checkpoint.exists() or essentials(before["config"]) == essentials(config))
            identifier = identifier or (before["id"] if before and same else secrets.token_hex(6))
            codes = before["code"] if before and self.checkpoint.exists() else []
            codes += [code] if not codes or changes(codes[-1], code) else []
            run = {"id": identifier, "name": run_name(config), **facts, "config": config, "code": codes}
            # A run whose max_epochs was raised has had another schedule than a new one of that length would.
            run["extended"], run["former_defaults"] = False, {}
            if before and self.checkpoint.exists():
                lengths = {_epochs(essentials(each)) for each in (before["config"], config)}
                run["extended"] = before["extended"] or len(lengths) > 1
                run["former_defaults"] = before["former_defaults"]
            self.write("run", run)
            (self.path / "failure.json").unlink(missing_ok=True)
            yield run

    def is_claimed(self) -> bool:
        try:
            with FileLock(self.path / ".lock", timeout=0):
                return False
        except Timeout:
            return True
        except OSError:  # nothing trains in a folder that cannot be written to
            return False

    def record_first_failure(self, configuration: DictConfig, error: Exception) -> None:
        """For any rank, so that the report lists a job even if it never started."""
        config = resolved(configuration)
        self.path.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path / ".failure.lock"):
            if not (self.path / "run.json").exists():
                unknown = dict.fromkeys(("id", "data_fingerprint", "content", "ranks")) | {
                    "extended": False,
                    "former_defaults": {},
                }
                self.write("run", {**unknown, "name": run_name(config), "config": config, "code": []})
            if not (self.path / "failure.json").exists():
                status = "diverged" if isinstance(error, FloatingPointError) else "failed"
                texts = {
                    "error": f"{type(error).__name__}: {error}",
                    "traceback": "".join(traceback.format_exception(error)),
                }
                self.write("failure", {"status": status, **without(secrets_in(configuration), texts)})


def is_elastic(config: Any) -> bool:
    """Its hosts keep a folder each, and may leave and join."""
    return config["local_checkpoints"] or config["shard"]


def _epochs(settings: dict[str, Any]) -> float:
    epochs = settings.get(_EPOCHS, -1)
    return math.inf if epochs == -1 else epochs


def summary(result: dict[str, Any], folder: RunFolder) -> str:
    figures = [f"train loss {result['train_loss']:.4g}", f"gradient l1 norm {result['grad_norm_l1']:.4g}"]
    if not math.isclose(
        objective := result.get("objective_value", result["train_loss"]), result["train_loss"], rel_tol=1e-4
    ):
        figures.insert(1, f"objective {objective:.12g}")
    if "test_accuracy" in result:
        augmented = f" ({tta:.2%} with test-time augmentation)" if (tta := result.get("test_accuracy_tta")) else ""
        figures.insert(0, f"test accuracy {result['test_accuracy']:.2%}{augmented}")
    elif "test_loss" in result:
        figures.insert(0, f"test loss {result['test_loss']:.4g}")
    lines = [
        ", ".join(figures + ["converged"] * result.get("converged", False)).capitalize(),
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
    """As it is stored: without its secrets."""
    return without(secrets_in(config), OmegaConf.to_container(config, resolve=True))


def secrets_in(config: DictConfig) -> dict[str, str]:
    return secrets_of(OmegaConf.to_container(config), OmegaConf.to_container(config, resolve=True))


def find_folder(config: dict[str, Any], parent: Path, origin: Origin | None = None) -> Path:
    """The folder in `parent` that holds the same run, or else a new one. Without an `origin`, any data and code do.

    The digest in a folder's name only keeps new folders apart, and is the same for every rank and every launch.
    """
    wanted = essentials(config)
    new = parent / f"{_readable_name(config)}-{_digest([wanted, origin and [origin.content, own_code(origin.code)]])}"
    if new.exists():
        return new
    for path in sorted(parent.glob(f"{_readable_name(config)}-*")):
        # One that cannot be read may be the very run, so its error is not passed over.
        run = (folder := RunFolder(path)).read("run") if path.is_dir() else None
        if not run or run["extended"] or essentials(run["config"]) != wanted:
            continue
        is_outdated = run["former_defaults"] and folder.read("result")  # an unfinished run goes on as it began
        if not (is_outdated or (origin and folder.has_trained() and origin.differences(run))):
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
    *("coefficient", "estimated_variance_ratio"),
    *(f"snapshot_{norm}" for norm in NORMS),
    *LINK_AXES,
    "link_wait_share",
    "ranks",
    *("passes", "objective_value"),
)


# These become columns with the first row that has them, as do the figures that a user's callback logs.
DIAGNOSED = ("variance_ratio", "sign_agreement", *(f"true_{norm}" for norm in NORMS), "diagnosis_evaluations")


class History:
    def __init__(self, path: Path, keep_rows: int) -> None:
        """Drops the rows after the first `keep_rows`: they are from after the checkpoint, and will come again."""
        self._path = path
        header, *rows = (_read(path) if keep_rows else []) or [list(COLUMNS)]
        self._rewrite(header, rows[:keep_rows])

    def _rewrite(self, columns: list[str], rows: list[list[str]]) -> None:
        self._columns, text = columns, io.StringIO()
        padded = (row + [""] * (len(columns) - len(row)) for row in rows)
        csv.writer(text, lineterminator="\n").writerows([map(as_cell, columns), *padded])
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
    rows = csv.reader(io.StringIO(path.read_text(encoding="utf-8-sig"))) if path.exists() else ()
    return [list(map(from_cell, row)) for row in rows]


def as_cell(value: Any) -> Any:
    """A spreadsheet would run some text as a formula, unless an apostrophe comes first."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@", "'")) else value


def from_cell(text: str) -> str:
    return text[1:] if text[:1] == "'" and as_cell(text[1:]) == text else text
