"""Races methods to a target between two hosts, which are network namespaces; see cluster.py. Needs root.

Takes train.py's overrides, such as: data=mnist data.root=... 'model.network.hidden=[1280]'
First, on an unlimited link, each method's learning rate is doubled or halved for as long as that saves steps to the
target on seed 0. Then it runs on each link for --give-up steps, and is timed from launch until the hosts first hold
a common model that stays at the target. The time includes a checkpoint every so many steps.

A method is an exchange at every step, such as fp16; a preset, as auto, slow or very_slow; or topkH, which is topk in
rounds of H steps. METHOD+overlap_steps=4 changes an argument of the strategy. METHOD:LR is not tuned, and
METHOD:LR:STEPS has a --give-up of its own.
"""

import argparse
import csv
import itertools
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import cluster

METHODS = "auto,slow+sync_every=4+overlap_steps=3,topk6+overlap_steps=2+topk_density=0.125"
UNLIMITED = "unlimited"


def launch(order: dict[str, Any], rate: str, options: argparse.Namespace, patience: float | None) -> Any:
    """Runs link_race.py on both hosts, in a folder each. Returns what the first rank reports, or None if it is late."""
    link = (None, 0) if rate == UNLIMITED else (rate, options.latency_ms)
    size = options.ranks_per_host
    with cluster.hosts(2, *link) as hosts, ExitStack() as stack:
        shared = os.environ | {"MASTER_ADDR": hosts[0].address, "MASTER_PORT": "29500", "WORLD_SIZE": str(2 * size)}
        shared |= {"GLOO_SOCKET_IFNAME": cluster.INTERFACE, "OMP_NUM_THREADS": str(max(os.cpu_count() // 2 // size, 1))}
        shared.pop("PYTHONDONTWRITEBYTECODE", None)  # or compiling PyTorch anew would double each launch
        folders = [Path(stack.enter_context(tempfile.TemporaryDirectory())) for _ in hosts]
        ranks, launched = [], time.time()
        for host, folder in zip(hosts, folders, strict=True):
            own = order | vars(options) | {"csv": None, "launched": launched, "folder": str(folder)}
            for local_rank in range(size):
                command = host.command(sys.executable, Path(__file__).with_name("link_race.py"), json.dumps(own))
                place = {"NODE_RANK": str(host.number), "LOCAL_RANK": str(local_rank)}
                ranks.append(stack.enter_context(subprocess.Popen(command, env=shared | place)))
                stack.callback(ranks[-1].kill)
        while None in (codes := [rank.poll() for rank in ranks]) and not any(codes):
            if patience and time.time() - launched > patience:
                return None
            time.sleep(0.2)
        if any(codes):
            sys.exit("A rank failed; its error is above.")
        return json.loads((folders[0] / "report.json").read_text())


def report(result: dict[str, Any], path: Path | None) -> None:
    print(json.dumps(result), flush=True)
    if path:
        with path.open("a", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([list(result)] * (file.tell() == 0) + [result.values()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rates", default="10mbit,100mbit,1gbit", help="with none, it only tunes")
    parser.add_argument("--latency-ms", type=float, default=0, help="the round trip")
    parser.add_argument("--ranks-per-host", type=int, default=1)
    parser.add_argument("--checkpoint-every", type=int, default=100, help="steps")
    parser.add_argument("--methods", default=METHODS, help="separated by commas")
    parser.add_argument("--optimizer", default="sgd")
    parser.add_argument("--target", type=float, default=0.95, help="a validation accuracy, or for text a loss")
    parser.add_argument("--give-up", type=int, default=1000, help="the steps that a run takes")
    parser.add_argument("--give-up-seconds", type=float, help="on a timed run")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0, help="to go on with a race that has been cut short")
    parser.add_argument("--csv", type=Path, help="adds the timed runs to this file, for draw_links.py")
    options, overrides = parser.parse_known_args()
    if os.geteuid() != 0:
        sys.exit("Making network namespaces needs root. Run this with sudo.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the namespaces are removed
    entries = [[*entry.split(":"), "", ""][:3] for entry in options.methods.split(",")]
    searched = [name for name, lr, _ in entries if not lr]
    tuned = launch({"search": searched, "overrides": overrides}, UNLIMITED, options, None) if searched else {}
    if tuned:
        print("Tuned: --methods", ",".join(f"{name}:{lr}" for name, lr in tuned.items()))
    late = {"reached": False, "shortfall": None, "steps": None, "seconds": options.give_up_seconds}
    late |= dict.fromkeys(
        ("seconds to the first step", "sync_every", "parameters", "mean wire bits", "mean counted bits")
    )
    # Methods take turns, since a machine's speed drifts.
    seeds, rates = range(options.first_seed, options.seeds), filter(None, options.rates.split(","))
    for seed, rate, (name, lr, most) in itertools.product(seeds, rates, entries):
        run = {"method": name, "lr": float(lr or tuned[name]), "seed": seed}
        order = {"run": run | {"most": int(most or options.give_up)}, "overrides": overrides}
        report({"link": rate, **run, **(launch(order, rate, options, options.give_up_seconds) or late)}, options.csv)


if __name__ == "__main__":
    main()
