"""Tunes every method of an experiment by one rule, repeats the winners, and writes the report.

1. The experiment's grid of learning rates runs on seed 0.
2. While a method's best rate on validation data is at the grid's edge, the grid grows there by its own spacing.
3. The best rate runs on the other seeds.

A method is an optimizer, with each exchange that the experiment sweeps. Run it again to resume.
"""

import argparse
import itertools
import subprocess
import sys
from pathlib import Path

from hydra import compose, initialize_config_dir

from signsvrg.bench.report.cli import write_report
from signsvrg.bench.report.comparison import Entry, compare
from signsvrg.bench.report.records import find_runs

ROOT = Path(__file__).resolve().parents[1]
MOST_EXTENSIONS = 3


def entry_of(method: dict[str, str], folder: Path) -> Entry:
    entries = [entry for each in compare(find_runs(folder)) for entry in each.entries]
    entries = [entry for entry in entries if all(getattr(entry, key) == value for key, value in method.items())]
    if len(entries) != 1 or not entries[0].runs:
        sys.exit(f"Error: {folder} has no single best run of {method}. See what signsvrg-report {folder} lists.")
    return entries[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiment")
    parser.add_argument("overrides", nargs="*", help="for train.py, such as data.root=...")
    parser.add_argument("--only", help="some of the experiment's optimizers, with commas between them")
    parser.add_argument("--exchanges", help="some of its exchanges, likewise")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_intermixed_args()
    overrides = [f"experiment={options.experiment}", *options.overrides]
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        config = compose("config", overrides, return_hydra_config=True)
    grid, ranks = config.hydra.sweeper.params, config.trainer.devices
    axes = {"optimizer": options.only or grid.optimizer, "exchange": options.exchanges or grid.get("exchange")}
    axes = {key: values for key, values in axes.items() if values}
    spacing = max(map(float, grid.lr_scale.split(",")))  # the grids are centred on 1
    folder = Path(config.run_dir or config.hydra.sweep.dir)
    torchrun = ["-m", "torch.distributed.run", f"--nproc-per-node={ranks}", "--master-addr=127.0.0.1"]

    def sweep(*choices: str) -> None:
        # A run that diverges fails the sweep, but is a result like any other.
        launcher = [sys.executable, *(torchrun if ranks > 1 else ())]
        subprocess.run([*launcher, str(ROOT / "train.py"), "--multirun", *overrides, *choices], check=False)

    sweep(*(f"{key}={values}" for key, values in axes.items()), "seed=0")
    for values in itertools.product(*(values.split(",") for values in axes.values())):
        method = dict(zip(axes, values, strict=True))
        fixed = (*(f"{key}={value}" for key, value in method.items()), "lr_scale=1")
        for _ in range(MOST_EXTENSIONS):
            best = entry_of(method, folder)
            if best.grid[0] < best.lr < best.grid[-1]:
                break
            sweep(*fixed, "seed=0", f"optimizer.lr={best.lr * spacing ** (1 if best.lr == best.grid[-1] else -1):.3g}")
        if options.seeds > 1:
            sweep(*fixed, f"seed=range(1,{options.seeds})", f"optimizer.lr={entry_of(method, folder).lr}")
    print(write_report(folder))


if __name__ == "__main__":
    main()
