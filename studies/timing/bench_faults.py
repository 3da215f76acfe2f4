"""Trains on three hosts under torchrun's elastic restarts. One is killed, and later one with an empty disk joins.

The hosts are network namespaces with a folder each, so it needs root.
They run elastic_script.py, and further arguments go to it: python studies/timing/bench_faults.py FOLDER_OF_TEXTS
"""

import argparse
import json
import os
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

SCRIPT = Path(__file__).resolve().with_name("elastic_script.py")


class Node:
    """One host's torchrun."""

    def __init__(
        self, stack: ExitStack, host: cluster.Host, folder: Path, launcher: list[str], arguments: list[str]
    ) -> None:
        folder.mkdir(exist_ok=True)
        self.folder, self.log = folder, folder / "log"
        torchrun = [sys.executable, "-m", "torch.distributed.run", f"--local-addr={host.address}", *launcher]
        settings = {
            "GLOO_SOCKET_IFNAME": cluster.INTERFACE,
            "TORCH_DISABLE_SHARE_RDZV_TCP_STORE": "1",
            "OMP_NUM_THREADS": "1",
        }
        log = stack.enter_context(self.log.open("a"))
        command = host.command(*torchrun, SCRIPT, *arguments)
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

    def step(self, hosts: int | None = None) -> int:
        """The latest that it has taken, among so many hosts or any."""
        progress = self.folder / "progress.txt"
        rows = [line.split() for line in progress.read_text().splitlines()] if progress.exists() else []
        return max((int(step) for step, among in rows if hosts in (None, int(among))), default=0)

    def wait_until(self, condition: Callable[[], object]) -> None:
        while not condition():
            if self.process.poll() is not None:
                sys.exit(f"The run has ended early:\n{self.log.read_text()[-3000:]}")
            time.sleep(0.1)

    def result(self) -> dict[str, Any]:
        if self.process.wait():
            sys.exit(f"The run has failed:\n{self.log.read_text()[-3000:]}")
        return json.loads((self.folder / "result.json").read_text())


def elastic(root: Path, options: argparse.Namespace, arguments: list[str]) -> dict[str, Any]:
    with cluster.hosts(3) as hosts, ExitStack() as stack:

        def start(name: str, number: int, disk: str = "") -> Node:
            launcher = [
                "--nnodes=2:3",
                f"--nproc-per-node={options.ranks_per_host}",
                "--max-restarts=9",
                f"--rdzv-id={name}",
            ]
            launcher += ["--rdzv-backend=c10d", f"--rdzv-endpoint={hosts[0].address}:29400"]
            launcher += [f"--rdzv-conf=is_host={int(number == 0)},last_call_timeout=5"]
            return Node(stack, hosts[number], root / f"{name}{number}{disk}", launcher, arguments)

        began = time.time()
        calm = [node.result() for node in [start("calm", number) for number in range(3)]][0]  # noqa: RUF015
        calm["seconds"], began = time.time() - began, time.time()
        first, second, third = (start("broken", number) for number in range(3))
        first.wait_until(lambda: first.step() >= 0.2 * calm["steps"])
        third.kill()
        lost_at, killed = first.step(), time.time()
        first.wait_until(lambda: first.step(hosts=2) > lost_at)
        loss = {"killed after step": lost_at, "seconds until two hosts are past it": time.time() - killed}
        third = start("broken", 2, disk="-empty")
        result = [node.result() for node in (first, second, third)][0]  # noqa: RUF015
        result |= {"seconds": time.time() - began, "last step on two hosts": first.step(hosts=2)}
        return {"unbroken": calm, "broken": result | loss}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--ranks-per-host", type=int, default=1)
    options, arguments = parser.parse_known_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the namespaces are removed
    with tempfile.TemporaryDirectory() as root:
        found = elastic(Path(root), options, arguments)
    print(json.dumps(found))


if __name__ == "__main__":
    main()
