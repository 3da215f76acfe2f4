"""Trains on three hosts under torchrun's elastic restarts. One is killed, and later one with an empty disk joins.

The hosts are network namespaces with a folder each, so it needs root.
It takes train.py's overrides, such as: optimizer=adamw exchange=twobit sync_every=8 checkpoint_every_n_steps=50
"""

import argparse
import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import cluster

TRAIN = Path(__file__).resolve().parents[2] / "train.py"
ALWAYS = ("logger=csv", "trainer.accelerator=cpu", "run_dir=run", "local_checkpoints=true", "island_size=node")


class Node:
    """One host's torchrun."""

    def __init__(
        self, stack: ExitStack, host: cluster.Host, folder: Path, launcher: list[str], overrides: list[str]
    ) -> None:
        folder.mkdir(exist_ok=True)
        self.run, self.log = folder / "run", folder / "log"
        torchrun = [sys.executable, "-m", "torch.distributed.run", f"--local-addr={host.address}", *launcher]
        settings = {
            "GLOO_SOCKET_IFNAME": cluster.INTERFACE,
            "TORCH_DISABLE_SHARE_RDZV_TCP_STORE": "1",
            "OMP_NUM_THREADS": "1",
        }
        log = stack.enter_context(self.log.open("a"))
        command = host.command(*torchrun, TRAIN, *ALWAYS, *overrides)
        self.process = subprocess.Popen(command, cwd=folder, env=os.environ | settings, stdout=log, stderr=log)
        stack.callback(self.kill)

    def kill(self) -> None:
        """Its workers too, which torchrun starts in sessions of their own."""
        if self.process.poll() is None:
            lists = Path(f"/proc/{self.process.pid}/task").glob("*/children")
            for pid in [self.process.pid, *(int(pid) for each in lists for pid in each.read_text().split())]:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        self.process.wait()

    def rows(self) -> list[dict[str, str]]:
        with suppress(FileNotFoundError), (self.run / "metrics.csv").open() as file:
            return [row for row in csv.DictReader(file) if row["ranks"]]
        return []

    def step(self, ranks: int | None = None) -> int:
        return max((int(row["step"]) for row in self.rows() if ranks in (None, int(row["ranks"]))), default=0)

    def wait_until(self, condition: Callable[[], object]) -> None:
        while not condition():
            if self.process.poll() is not None:
                sys.exit(f"The run has ended early:\n{self.log.read_text()[-3000:]}")
            time.sleep(0.1)

    def result(self) -> dict[str, Any]:
        if self.process.wait():
            sys.exit(f"The run has failed:\n{self.log.read_text()[-3000:]}")
        return json.loads((self.run / "result.json").read_text())


def elastic(root: Path, options: argparse.Namespace, overrides: list[str]) -> dict[str, Any]:
    with cluster.hosts(3) as hosts, ExitStack() as stack:

        def start(name: str, number: int) -> Node:
            launcher = [
                "--nnodes=2:3",
                f"--nproc-per-node={options.ranks_per_host}",
                "--max-restarts=9",
                f"--rdzv-id={name}",
            ]
            launcher += ["--rdzv-backend=c10d", f"--rdzv-endpoint={hosts[0].address}:29400"]
            launcher += [f"--rdzv-conf=is_host={int(number == 0)},last_call_timeout=5"]
            return Node(stack, hosts[number], root / f"{name}{number}", launcher, overrides)

        began = time.time()
        calm = [node.result() for node in [start("calm", number) for number in range(3)]][0]  # noqa: RUF015
        found, began = {"unbroken seconds": time.time() - began, "unbroken loss": calm["val_loss"]}, time.time()
        first, second, third = (start("broken", number) for number in range(3))
        first.wait_until(lambda: first.step() >= 0.3 * calm["steps"])
        third.kill()
        lost_at, killed = first.step(), time.time()
        first.wait_until(lambda: first.step(2 * options.ranks_per_host) > lost_at)
        found["seconds until two hosts are past that step"] = time.time() - killed
        shutil.rmtree(third.run)
        first.wait_until(lambda: first.step() >= 0.4 * calm["steps"])
        third = start("broken", 2)
        result = [node.result() for node in (first, second, third)][0]  # noqa: RUF015
        changes = [line for line in first.log.read_text().splitlines() if line.startswith("From step")]
        return found | {
            "seconds": time.time() - began,
            "loss": result["val_loss"],
            "killed after": lost_at,
            "log": changes,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--ranks-per-host", type=int, default=1)
    options, overrides = parser.parse_known_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the namespaces are removed
    with tempfile.TemporaryDirectory() as root:
        found = elastic(Path(root), options, overrides)
    print(json.dumps(found))


if __name__ == "__main__":
    main()
