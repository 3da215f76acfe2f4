"""A run's W&B side, and `signsvrg-sync`, which uploads offline runs."""

import argparse
import itertools
import os
import subprocess
import sys
import threading
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from signsvrg.bench.runs import AXES, LINK_AXES, RunFolder, read_history, variant_name
from signsvrg.bench.secrets import HIDDEN

# A run's W&B side: online where that works, offline otherwise, and never a prompt.

_CONNECT_SECONDS, _HURRIED_SECONDS, _UPLOAD_SECONDS = 20, 10, 300


def _settings() -> Any:
    """The client's, from its files and the environment.

    This and `is_logged_in` reach below its public names, because `wandb.login` contacts the server.
    """
    os.environ.setdefault("WANDB_SILENT", "true")
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    from wandb.sdk import wandb_setup

    return wandb_setup.singleton().settings


def is_logged_in() -> bool:
    host = _settings().base_url
    from wandb.errors import AuthenticationError
    from wandb.sdk.lib.wbauth import authenticate_session

    try:
        return authenticate_session(host=host, source="signsvrg", prompt=False, update_session=False) is not None
    except AuthenticationError as error:
        warnings.warn(f"W&B cannot use your login ({error}). Run `wandb login --relogin`.", stacklevel=1)
        return False


def choose_mode(requested: str) -> str:
    mode = _settings().mode if requested == "auto" else requested
    if mode in ("offline", "dryrun", "disabled") or is_logged_in():
        return mode
    if requested == "online":
        warnings.warn("You are not logged in to W&B. Logging offline; upload with signsvrg-sync.", stacklevel=1)
    return "offline"


def label(name: object, most: int = 128) -> str:
    """W&B takes only strings, and limits their length."""
    text = str(name)
    return text if len(text) <= most else f"{text[: most - 9]}-{zlib.crc32(text.encode()):08x}"


class Tracker:
    """A W&B run whose errors end its own logging, and never the training run. metrics.csv has every row anyway."""

    def __init__(self, start: Callable[[], Any]) -> None:
        self._run, self._has_failed = None, False
        with self._guarded():
            self._run = start()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._has_failed = True
            warnings.warn(
                f"W&B has failed ({type(error).__name__}: {error}). The run goes on without it, and metrics.csv has "
                "every row.",
                stacklevel=1,
            )

    def _use(self, action: Callable[[Any], object]) -> None:
        if not self._has_failed:
            with self._guarded():
                action(self._run)

    def log(self, row: dict[str, float]) -> None:
        self._use(lambda run: run.log(row))

    def summarize(self, result: dict[str, Any]) -> None:
        self._use(lambda run: run.summary.update(result))

    def finish(self, exit_code: int, seconds: float) -> None:
        """Waits that long at most. What is not uploaded by then stays in the run's folder."""

        def close() -> None:
            import wandb

            self._use(lambda run: run.finish(exit_code))
            if self._has_failed:  # its process may be gone, which would fail the next run and Python's exit too
                with suppress(Exception):
                    wandb.teardown()

        closing = threading.Thread(target=close, daemon=True)
        closing.start()
        closing.join(seconds)


@contextmanager
def tracked(options: DictConfig, folder: Path, identity: dict[str, Any]) -> Iterator[Tracker]:
    """Opens the W&B run that `identity` (the folder's run.json) names, and always closes it."""
    tracker = Tracker(partial(_open_run, options, folder, identity))
    try:
        yield tracker
    except BaseException:  # a preempted job has little time left, and is requeued only after this
        tracker.finish(1, _HURRIED_SECONDS)
        raise
    tracker.finish(0, _UPLOAD_SECONDS)


def agents_run_id() -> str | None:
    """Under a W&B sweep's agent, the id by which the sweep knows this job."""
    return os.environ.get("WANDB_RUN_ID") if os.environ.get("WANDB_SWEEP_ID") else None


def report_again(options: DictConfig, folder: RunFolder, identity: dict[str, Any], result: dict[str, Any]) -> None:
    """A sweep may ask for settings that have finished before, and waits for their figures under a new id."""
    with tracked(options, folder.path, identity) as tracker:
        for row in read_history(folder.history):
            tracker.log(row)
        tracker.summarize(result)


def _open_run(options: DictConfig, folder: Path, identity: dict[str, Any]) -> Any:
    mode = choose_mode(options.mode)
    _settings()
    import wandb

    def start(mode: Any) -> Any:
        config = identity["config"]
        has_secrets = HIDDEN in str(config)  # its metadata would have the command line
        return wandb.init(
            mode=mode,
            resume="allow",
            reinit="create_new",
            project=options.project,
            entity=options.entity,
            id=agents_run_id() or identity["id"],
            name=identity["name"],
            group=label(config["sweep"]),
            job_type=label(config["optimizer_name"], 64),
            dir=str(folder),
            config=config | {"variant": variant_name(identity)},
            settings=wandb.Settings(
                init_timeout=_CONNECT_SECONDS, finish_timeout=_UPLOAD_SECONDS, console="off", x_disable_meta=has_secrets
            ),
        )

    try:
        run = start(mode)
    except wandb.Error as error:
        if mode != "online":
            raise
        warnings.warn(f"W&B is out of reach ({error}). Logging offline; upload with signsvrg-sync.", stacklevel=1)
        wandb.teardown()
        run = start("offline")
    for axis in (*AXES, *LINK_AXES, "passes"):
        run.define_metric(axis)
    run.define_metric("*", step_metric="epoch")
    return run


# `signsvrg-sync`: uploads a sweep's offline W&B runs.


def _is_pending(part: Path) -> bool:
    return any(part.glob("*.wandb")) and not any(part.glob("*.wandb.synced"))


def _folders(sweep: Path) -> list[RunFolder]:
    return [RunFolder(run.parent) for run in sorted(sweep.rglob("run.json"))]


def upload_rounds(sweep: Path) -> list[list[Path]]:
    """A resumed run has a folder for each start. They go up one after the other, while runs go up together."""
    # wandb marks what it has read as synced, and would never send the rest of a run that is still training.
    idle = [folder for folder in _folders(sweep) if not folder.is_claimed()]
    runs = [sorted(filter(_is_pending, folder.path.glob("wandb/offline-run-*"))) for folder in idle]
    return [[part for part in parts if part] for parts in itertools.zip_longest(*runs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweep_dir", type=Path)
    parser.add_argument("--dry-run", action="store_true", help="list what would be uploaded")
    options = parser.parse_args()
    if not any(options.sweep_dir.rglob("run.json")):
        sys.exit(f"Error: there are no runs under {options.sweep_dir}. Name a sweep's folder, such as sweeps/mnist.")
    if not (options.dry_run or is_logged_in()):
        sys.exit("Error: you are not logged in to W&B. Run `wandb login` on a machine with internet.")
    environment = os.environ | ({} if options.dry_run else {"WANDB_MODE": "online"})
    command = [sys.executable, "-m", "wandb", "sync", "--verbose", *["--dry-run"] * options.dry_run]
    rounds = upload_rounds(options.sweep_dir)
    for parts in rounds:
        failed = subprocess.run([*command, *map(str, parts)], env=environment).returncode
        # wandb can give up and still exit with 0.
        if failed or (not options.dry_run and any(map(_is_pending, parts))):
            sys.exit("Error: W&B did not take every run. Run this again: it skips what has been uploaded.")
    print(f"{sum(map(len, rounds))} offline run folders {'to upload' if options.dry_run else 'uploaded'}.")
    if running := sum(folder.is_claimed() for folder in _folders(options.sweep_dir)):
        print(f"{running} runs are still training, and were left alone. Run this again when they have stopped.")
