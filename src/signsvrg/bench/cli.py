"""`signsvrg-train` and `python train.py`."""

import atexit
import logging
import math
import os
import sys
import time
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from signsvrg.bench import UsageError, conf
from signsvrg.bench.runs import Busy, RunFolder, find_folder, resolved, secrets_in
from signsvrg.bench.schema import settle
from signsvrg.bench.secrets import without
from signsvrg.bench.sweepers import SearchSettings, as_overrides, objective_key
from signsvrg.bench.tracking import agents_run_id
from signsvrg.files import write_text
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
        if config.lr_scale != 1 and not config.sets_own_step:
            require_number("optimizer.lr", config.optimizer.lr)
            config.optimizer.lr, config.lr_scale = float(f"{config.optimizer.lr * config.lr_scale:.12g}"), 1
    except ValueError as error:
        sys.exit(f"Error: {error}")


def _objective(config: DictConfig, result: dict[str, Any] | None) -> float | None:
    """What a sweeper optimizes. A run that has diverged, and so has no result, gets the worst value."""
    key = objective_key(config)
    if result is None:
        return 0.0 if key.endswith("accuracy") else math.inf
    return result.get(key)


def train(config: DictConfig) -> float | None:
    if "SLURM_JOB_ID" not in os.environ:
        return _train(config)
    from signsvrg.bench.checkpoints import stop_requests

    with stop_requests():  # starting takes a while, and a job that is preempted meanwhile has to be requeued too
        return _train(config)


def _train(config: DictConfig) -> float | None:
    launched = time.perf_counter()
    settings = HydraConfig.get()
    _refuse_misplaced_files(config, settings.runtime.choices)
    if OmegaConf.is_missing(config, "optimizer_name"):  # its file has only the optimizer's arguments
        config.optimizer_name = settings.runtime.choices["optimizer"]
    prepare(config)
    from signsvrg.bench.run import locate, run  # slow to import, and a refusal does not need it

    secrets = secrets_in(config)
    chosen = None if config.run_dir is None else Path(str(config.run_dir)).expanduser()
    if settings.mode != RunMode.MULTIRUN:
        try:
            path, task = (chosen, None) if chosen else locate(config, Path(config.runs_dir))
            return _objective(config, run(config, path, launched=launched, task=task))
        except (UsageError, FloatingPointError) as error:
            message = without(secrets, f"Error: {error}")
            if not (isinstance(error, FloatingPointError) and agents_run_id()):
                sys.exit(message)
            print(message, file=sys.stderr)  # a W&B agent stops after a few jobs that exit with an error
            return None

    if secrets and (record := Path(settings.sweep.dir, "multirun.yaml")).exists():  # Hydra has just written it
        write_text(record, without(secrets, record.read_text(encoding="utf-8")))
    parent, located = chosen or Path(settings.sweep.dir), None
    on_slurm = "SUBMITIT_FOLDER" in os.environ and "SLURM_JOB_ID" in os.environ
    in_lockstep = "TORCHELASTIC_RUN_ID" in os.environ  # every rank goes through the sweep, job by job
    try:
        located, task = locate(config, parent)
        return _objective(config, run(config, located, not (on_slurm or in_lockstep), launched, task))
    except Exception as error:
        folder = RunFolder(located or find_folder(resolved(config), parent))
        trace = traceback.format_exception(error, chain=False, limit=0 if isinstance(error, UsageError) else None)
        print(without(secrets, f"Job {folder.path.name} failed:\n{''.join(trace)}"), end="", file=sys.stderr)
        with suppress(OSError):  # the job's own error is the one to act on
            is_anothers = isinstance(error, Busy) or (folder.path.exists() and folder.is_claimed())
            if not (is_anothers or (folder.path / "result.json").exists()):
                folder.record_first_failure(config, error)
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


def _show_ranking(sweep: Path, writes_report: bool) -> None:
    from signsvrg.bench.report.cli import ranking, write_report

    logging.getLogger("fontTools").setLevel(logging.WARNING)  # Hydra shows all that is logged
    with suppress(UsageError):  # no job has begun, and each has said why
        print(f"\n{ranking(sweep)}")
        if writes_report:
            write_report(sweep)
        print(f"The report is {sweep / 'report.html'}" if writes_report else f"For more: signsvrg-report {sweep}")


def _show_help() -> None:
    """Hydra's own way takes a second, to list groups that our template does not show."""
    with conf.configs():
        config = hydra.compose("config", return_hydra_config=True)
    settings = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    print(config.hydra.help.template.replace("$CONFIG", OmegaConf.to_yaml(settings)))


def main() -> None:
    if sys.argv[1:] in (["--help"], ["-h"]):
        _show_help()
        return
    conf.register()
    sys.argv[1:] = as_overrides(sys.argv[1:])
    try:
        hydra.main(config_path=None, config_name="config", version_base="1.3")(train)()
    except SystemExit as stop:
        if isinstance(stop.__context__, UnicodeDecodeError):  # Hydra has printed only the traceback
            sys.exit("Error: a text file is not UTF-8. Save your config files as UTF-8 without a byte-order mark.")
        raise
    finally:  # Hydra has no hook for a sweep in which a job has failed
        if SearchSettings.launched and os.environ.get("RANK", "0") == "0":
            _show_ranking(*SearchSettings.launched.pop())
