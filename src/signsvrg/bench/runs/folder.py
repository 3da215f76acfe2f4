"""A run's files, and whether a configuration may go on with them."""

import json
import math
import secrets
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from signsvrg.bench.errors import UsageError
from signsvrg.bench.runs.identity import essentials, run_name
from signsvrg.bench.runs.provenance import Code, changes
from signsvrg.files import write_text
from signsvrg.validation import require_format

FORMAT_VERSION = 1  # of run.json, result.json and failure.json, and of the folder's layout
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
            require_format(record if isinstance(record, dict) else {}, FORMAT_VERSION, str(file))
        except ValueError as error:
            raise UsageError(str(error)) from error
        return record

    def write(self, name: str, record: dict[str, Any]) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, **record}, indent=2)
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
            codes = before.get("code", []) if before and self.checkpoint.exists() else []
            codes += [code] if not codes or changes(codes[-1], code) else []
            run = {"id": identifier, "name": run_name(config), **facts, "config": config, "code": codes}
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
                self.write("run", {"id": None, "name": run_name(config), "config": config})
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
