"""Gives sweepers what they expect: Optuna the objective's direction, and a W&B agent its own command line."""

import ast
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, read_write
from omegaconf.errors import OmegaConfBaseException


def objective_key(config: DictConfig) -> str:
    """The key of result.json that a job returns."""
    may_lack_accuracy = config.data.get("name") == "text" or config.data.get("reader") or "_target_" in config.model
    return config.objective or ("val_loss" if may_lack_accuracy else "val_accuracy")


class SearchSettings(Callback):
    """Hydra calls it before it builds the sweeper."""

    launched: ClassVar[list[tuple[Path, bool]]] = []  # the sweep's folder, and whether it is to get a report

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        with suppress(OmegaConfBaseException):  # the folder's name depends on a key that only a job has
            self.launched[:] = [(Path(str(config.run_dir or config.hydra.sweep.dir)).expanduser(), config.write_report)]
        sweeper = config.hydra.sweeper
        if "direction" not in sweeper:
            return
        key = objective_key(config)
        wanted = "maximize" if key.endswith("accuracy") else "minimize"
        is_given = any(each.lstrip("+").startswith("hydra.sweeper.direction=") for each in config.hydra.overrides.hydra)
        if is_given and wanted not in str(sweeper.direction):
            sys.exit(f"Error: a job returns {key}, so the direction is {wanted}. Leave hydra.sweeper.direction unset.")
        with read_write(sweeper):
            sweeper.direction = wanted
            # Under torchrun every rank runs the search, and all have to draw the same trials.
            if "TORCHELASTIC_RUN_ID" in os.environ and sweeper.sampler.get("seed", 0) is None:
                sweeper.sampler.seed = 0


def as_overrides(arguments: list[str]) -> list[str]:
    """In Hydra's grammar. A W&B agent writes null as `None`, and a nested parameter as a Python dict."""
    overrides = [each for argument in arguments for each in _from_python(argument)]
    if any(re.fullmatch(r"optimizer=.*[,(].*", each) for each in overrides):
        # Hydra would look for the key in the default optimizer. One that a swept optimizer lacks still fails its job.
        overrides = [f"++{each}" if re.match(r"optimizer\.[\w.]+=", each) else each for each in overrides]
    return overrides


def _from_python(argument: str) -> Iterator[str]:
    key, _, text = argument.partition("=")
    if text == "None" or re.match(r"\{\s*['\"]", text):
        with suppress(ValueError, SyntaxError):  # Hydra will say what is wrong with it
            yield from _flattened(key, ast.literal_eval(text))
            return
    yield argument


def _flattened(key: str, value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _flattened(f"{key}.{name}", inner)
    else:
        yield f"{key}={'null' if value is None else repr(value)}"
