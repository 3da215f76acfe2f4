"""`signsvrg-sync`: uploads a sweep's offline W&B runs."""

import argparse
import itertools
import os
import subprocess
import sys
from pathlib import Path

from signsvrg.bench.runs.folder import RunFolder
from signsvrg.bench.tracking.session import is_logged_in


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
