"""Tunes every optimizer of an experiment by one rule, repeats the winners, and writes the report.

1. The experiment's grid of learning rates runs on seed 0.
2. While an optimizer's best rate on validation data is at the grid's edge, the grid grows there by a factor of 3.
3. The best rate runs on the other seeds.

Run it again to resume.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from hydra import compose, initialize_config_dir

from signsvrg.bench.report.cli import write_report
from signsvrg.bench.report.comparison import Entry, compare
from signsvrg.bench.report.records import find_runs

ROOT = Path(__file__).resolve().parents[1]
MOST_EXTENSIONS = 3


def entry_of(optimizer: str, folder: Path) -> Entry:
    entries = [entry for each in compare(find_runs(folder)) for entry in each.entries if entry.optimizer == optimizer]
    if len(entries) != 1 or not entries[0].runs:
        sys.exit(f"Error: {folder} has no single best run of {optimizer}. See what signsvrg-report {folder} lists.")
    return entries[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiment")
    parser.add_argument("overrides", nargs="*", help="for train.py, such as data.root=...")
    parser.add_argument("--only", help="some of the experiment's optimizers, with commas between them")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_intermixed_args()
    overrides = [f"experiment={options.experiment}", *options.overrides]
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        config = compose("config", overrides, return_hydra_config=True)
    optimizers, ranks = options.only or config.hydra.sweeper.params.optimizer, config.trainer.devices
    folder = Path(config.run_dir or config.hydra.sweep.dir)
    torchrun = ["-m", "torch.distributed.run", f"--nproc-per-node={ranks}", "--master-addr=127.0.0.1"]

    def sweep(*axes: str) -> None:
        # A run that diverges fails the sweep, but is a result like any other.
        launcher = [sys.executable, *(torchrun if ranks > 1 else ())]
        subprocess.run([*launcher, str(ROOT / "train.py"), "--multirun", *overrides, *axes], check=False)

    sweep(f"optimizer={optimizers}", "seed=0")
    for optimizer in optimizers.split(","):
        fixed = (f"optimizer={optimizer}", "lr_scale=1")
        for _ in range(MOST_EXTENSIONS):
            best = entry_of(optimizer, folder)
            if best.grid[0] < best.lr < best.grid[-1]:
                break
            sweep(*fixed, "seed=0", f"optimizer.lr={best.lr * (3 if best.lr == best.grid[-1] else 1 / 3):.3g}")
        if options.seeds > 1:
            sweep(*fixed, f"seed=range(1,{options.seeds})", f"optimizer.lr={entry_of(optimizer, folder).lr}")
    print(write_report(folder))


if __name__ == "__main__":
    main()
