"""`signsvrg-train` and `python train.py`."""

import atexit
import math
import os
import sys
import time
import traceback
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from signsvrg.bench import UsageError, conf
from signsvrg.bench.checkpoints import stop_requests
from signsvrg.bench.config import settle
from signsvrg.bench.runs import RunFolder, find_folder, resolved
from signsvrg.validation import require_number


def _refuse_misplaced_files(config: DictConfig, choices: dict[str, Any]) -> None:
    """Without its header, Hydra files a config under its group's name, where nothing would read it."""
    for group, misplaced in ("experiment", "experiment" in config), ("optimizer", "optimizer_name" in config.optimizer):
        if misplaced:
            sys.exit(
                f"Error: {group}/{choices[group]}.yaml would be ignored. Make '# @package _global_' its first line, "
                "and save it as UTF-8 without a byte-order mark."
            )


def prepare(config: DictConfig) -> None:
    """Brings a composed configuration into the form that a run's folder is named after."""
    try:
        settle(config)
    except UsageError as error:
        sys.exit(f"Error: {error}")
    _fold_lr_scale(config)


def _fold_lr_scale(config: DictConfig) -> None:
    """Everything downstream sees the learning rate that is used."""
    try:
        require_number("lr_scale", config.lr_scale, strict=True)
        if config.lr_scale != 1:
            require_number("optimizer.lr", config.optimizer.lr)
            config.optimizer.lr, config.lr_scale = float(f"{config.optimizer.lr * config.lr_scale:.12g}"), 1
    except ValueError as error:
        sys.exit(f"Error: {error}")


def _objective(config: DictConfig, result: dict[str, Any] | None) -> float | None:
    """What a sweeper optimizes. A run that has diverged, and so has no result, gets the worst value."""
    key = config.objective or ("val_loss" if config.data.name == "text" else "val_accuracy")
    if result is None:
        return 0.0 if key.endswith("accuracy") else math.inf
    return result.get(key)


def train(config: DictConfig) -> float | None:
    # Starting takes a while, and a job that is preempted meanwhile has to be requeued too.
    with stop_requests() if "SLURM_JOB_ID" in os.environ else nullcontext():
        return _train(config)


def _train(config: DictConfig) -> float | None:
    launched = time.perf_counter()
    from signsvrg.bench.run import run  # slow to import, and --help does not need it

    settings = HydraConfig.get()
    _refuse_misplaced_files(config, settings.runtime.choices)
    if OmegaConf.is_missing(config, "optimizer_name"):  # its file has only the optimizer's arguments
        config.optimizer_name = settings.runtime.choices["optimizer"]
    prepare(config)
    chosen = None if config.run_dir is None else Path(str(config.run_dir)).expanduser()
    if settings.mode != RunMode.MULTIRUN:
        try:
            path = chosen or find_folder(resolved(config), Path(config.runs_dir))
            return _objective(config, run(config, path, launched=launched))
        except (UsageError, FloatingPointError) as error:
            sys.exit(f"Error: {error}")

    folder = RunFolder(find_folder(resolved(config), chosen or Path(settings.sweep.dir)))
    on_slurm = "SUBMITIT_FOLDER" in os.environ and "SLURM_JOB_ID" in os.environ
    in_lockstep = "TORCHELASTIC_RUN_ID" in os.environ  # every rank goes through the sweep, job by job
    try:
        return _objective(config, run(config, folder.path, one_process_only=not (on_slurm or in_lockstep)))
    except Exception as error:
        print(f"Job {folder.path.name} failed:", file=sys.stderr)
        traceback.print_exception(error, chain=False, limit=0 if isinstance(error, UsageError) else None)
        with suppress(OSError):  # the job's own error is the one to act on
            folder.record_first_failure(resolved(config), error)
        if isinstance(error, FloatingPointError) and not settings.sweeper._target_.endswith(".BasicSweeper"):
            return _objective(config, None)  # a search has to try such settings, and would end at an error
        if on_slurm:  # Hydra catches the error, and SLURM would show the job as completed
            atexit.register(_exit_as_failed)
        # Ranks diverge together. Another error may be this rank's alone, whose next job would meet the others' last.
        if in_lockstep and not isinstance(error, FloatingPointError):
            _exit_as_failed()
        raise


def _exit_as_failed() -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(1)


def main() -> None:
    conf.register()
    try:
        hydra.main(config_path=None, config_name="config", version_base="1.3")(train)()
    except SystemExit as stop:
        if isinstance(stop.__context__, UnicodeDecodeError):  # Hydra has printed only the traceback
            sys.exit("Error: a text file is not UTF-8. Save your config files as UTF-8 without a byte-order mark.")
        raise
