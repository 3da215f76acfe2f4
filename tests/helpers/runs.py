"""Benchmark runs from overrides, without the start-up time of a new interpreter."""

import csv
import sys
from pathlib import Path

import torch
from hydra import compose

from signsvrg.bench.cli import main
from signsvrg.bench.conf import configs
from signsvrg.bench.run import run

ROOT = Path(__file__).parents[2]
CONFIGS = ROOT / "src/signsvrg/bench/conf"
OPTIMIZERS = sorted(path.stem for path in (CONFIGS / "optimizer").glob("*.yaml"))
TIMES = ("seconds", "run_seconds", "link_wait_share")
QUICK = ("logger=csv", "trainer.accelerator=cpu", "trainer.enable_progress_bar=false")


def configure(*overrides):
    with configs(ROOT / "studies"):
        return compose("config", [*QUICK, *overrides])


def train(folder, *overrides):
    return run(configure(*overrides), Path(folder))


def command(*arguments):
    """train.py's own entry point. For a process of its own, since Hydra keeps global state."""
    sys.argv = [str(ROOT / "train.py"), *arguments]
    main()


def weights(folder):
    return torch.load(Path(folder) / "checkpoints/last.ckpt", weights_only=True)["state_dict"]


def rows(folder):
    """Without the columns that differ between equal runs."""
    with (Path(folder) / "metrics.csv").open() as file:
        return [row | dict.fromkeys(TIMES) for row in csv.DictReader(file)]
