"""Tunes every method of an experiment by one rule, repeats the winners, and writes the report.

1. The experiment's grid of learning rates runs on seed 0.
2. While a method's best rate on validation data is at the grid's edge, the grid grows there by its own spacing.
3. With local steps, the outer momentum moves a rung at a time for as long as that helps. If it has moved, so may the
   learning rate. A line of --methods with the word keep_outer leaves this out.
4. With --momentum, the optimizer's own momentum, or else its first beta or its period, is tuned in the same way.
5. The best settings run on the other seeds, and are printed with their figures.

With objective=objective_value, that takes the place of validation data. A method that sets its own step is not tuned.
A method is an optimizer with each exchange that the experiment sweeps, or a line of --methods. Run it again to resume.
"""

import argparse
import itertools
import math
import os
import shlex
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from hydra import compose
from omegaconf import DictConfig, OmegaConf

from signsvrg.bench.cli import prepare
from signsvrg.bench.conf import configs

LR = "optimizer.lr"
MOST_EXTENSIONS = 7
OUTER_MOMENTA, MOMENTA = (0.0, 0.3, 0.6, 0.8, 0.9), (0.0, 0.6, 0.8, 0.9, 0.95, 0.98)
SECOND_SETTINGS = {
    "optimizer.momentum": MOMENTA,
    "optimizer.betas.0": MOMENTA,
    "optimizer.period": (5, 10, 20, 40, 80, 160),
}

Point = dict[str, float]


def configure(overrides: Sequence[str]) -> DictConfig:
    config = compose("config", list(overrides))
    prepare(config)
    return config


def merit(folder: Path, method: Sequence[str], known: dict[str, float], point: Point, seed: int = 0) -> float:
    """Trains, unless that is done. Every rank gets the same figure, and so goes the same way."""
    from signsvrg.bench.report.comparison import merit_of
    from signsvrg.bench.run import locate, run

    config = configure([*method, *(f"{key}={value}" for key, value in point.items()), f"seed={seed}"])
    path, task = locate(config, folder)
    name = path.name
    if name not in known:
        try:
            if not (result := run(config, path, task=task)):
                sys.exit("The study stops with that run. Launch it again to go on.")
            known[name] = -result["objective_value"] if config.objective == "objective_value" else merit_of(result)
        except FloatingPointError:  # a result like any other
            known[name] = -math.inf
    return known[name]


def climb(score: Callable[[Point], float], point: Point, key: str, rungs: Sequence[float]) -> Point:
    for direction in (1, -1):
        start = point
        while 0 <= (at := rungs.index(point[key]) + direction) < len(rungs):
            if score(point | {key: rungs[at]}) <= score(point):
                break
            point = point | {key: rungs[at]}
        if point != start:
            break
    return point


def tune(
    score: Callable[[Point], float],
    method: Sequence[str],
    scales: Sequence[float],
    outer: bool = True,
    momentum: bool = False,
) -> Point:
    rates = [configure([*method, f"lr_scale={scale}"]).optimizer.lr for scale in scales]
    best = max(({LR: rate} for rate in rates), key=score)
    for _ in range(MOST_EXTENSIONS):
        rates = [float(f"{rates[0] / scales[-1]:.3g}"), *rates, float(f"{rates[-1] * scales[-1]:.3g}")]
    best = climb(score, best, LR, rates)
    config, ladders = configure(method), {}
    if outer and config.sync_every not in (1, "auto"):
        ladders["outer_momentum"] = OUTER_MOMENTA
    if momentum:
        key = next(key for key in SECOND_SETTINGS if OmegaConf.select(config, key) is not None)
        ladders[key] = SECOND_SETTINGS[key]
    for key, rungs in ladders.items():
        start = best | {key: OmegaConf.select(config, key)}
        best = climb(score, start, key, sorted({*rungs, start[key]}))
        if best != start:
            best = climb(score, best, LR, rates)
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiment")
    parser.add_argument("overrides", nargs="*", help="for train.py, such as data.root=...")
    parser.add_argument("--only", help="some of the experiment's optimizers, with commas between them")
    parser.add_argument("--exchanges", help="some of its exchanges, likewise")
    parser.add_argument("--methods", type=Path, help="a line of overrides each, which is where tuning starts")
    parser.add_argument("--untuned", action="store_true", help="run the methods as they are given")
    parser.add_argument("--momentum", action="store_true", help="tune the optimizer's momentum too")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_intermixed_args()
    overrides = [f"experiment={options.experiment}", *options.overrides]
    with configs(Path(__file__).parent):
        config = compose("config", overrides, return_hydra_config=True)
        grid, ranks = config.hydra.sweeper.params, config.trainer.devices
        if ranks > 1 and "TORCHELASTIC_RUN_ID" not in os.environ:
            torchrun = ["-m", "torch.distributed.run", f"--nproc-per-node={ranks}", "--master-addr=127.0.0.1"]
            os.execv(sys.executable, [sys.executable, *torchrun, *sys.argv])
        if options.methods:
            methods = [
                words
                for line in options.methods.read_text("utf-8-sig").splitlines()
                if (words := shlex.split(line, True))
            ]
        else:
            axes = {"optimizer": options.only or grid.optimizer, "exchange": options.exchanges or grid.get("exchange")}
            choices = [[f"{key}={value}" for value in values.split(",")] for key, values in axes.items() if values]
            methods = list(map(list, itertools.product(*choices)))
        scales = sorted(map(float, grid.lr_scale.split(",")))  # centred on 1
        folder = Path(config.run_dir or config.hydra.sweep.dir)
        for words in methods:
            method = [word for word in words if word != "keep_outer"]
            known: dict[str, float] = {}
            score, best = partial(merit, folder, [*overrides, *method], known), {}
            if not (options.untuned or configure([*overrides, *method]).sets_own_step):
                best = tune(score, [*overrides, *method], scales, method == words, options.momentum)
            tried = max(len(known), 1)
            figures = ", ".join(f"{abs(score(best, seed)):.6g}" for seed in range(options.seeds))
            if os.environ.get("RANK", "0") == "0":
                print(f"Best of {tried} for {' '.join(method)}: {best}. Its seeds: {figures}", flush=True)
    if os.environ.get("RANK", "0") == "0":
        from signsvrg.bench.report.cli import write_report

        print(write_report(folder))


if __name__ == "__main__":
    main()
