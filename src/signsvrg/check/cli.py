"""Run this first on a new cluster: alone, or under srun or torchrun with a process for each GPU.

It holds the kernels to the reference, runs each exchange across the ranks, times the link and the step, and says
which preset suits the link. It exits with 1 if anything fails. Paste its output into a bug report.
"""

import argparse
import math
import os
import platform
import sys
from collections import Counter
from collections.abc import Iterable
from datetime import timedelta
from importlib import metadata
from itertools import chain
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from signsvrg import devices
from signsvrg.check.exchanges import exchange_trials
from signsvrg.check.kernels import Trial, kernel_trials, step_seconds
from signsvrg.exchange.comm import speed
from signsvrg.exchange.comm.speed import Speed
from signsvrg.exchange.comm.topology import Groups, Topology, grouped, own_host
from signsvrg.exchange.drivers.rounds.auto import round_for

_PACKAGES = ("signsvrg", "torch", "lightning", "triton", "numba")
_BEARABLE = 0.25  # of a step's own time
_BITS = {"allreduce": 32, "twobit": 2.1}


def _place() -> tuple[int, int, int]:
    """This process's rank, the number of ranks, and its rank on its machine."""
    if "RANK" in os.environ and "WORLD_SIZE" in os.environ:
        return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"]), int(os.environ.get("LOCAL_RANK", 0))
    if int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:  # only srun sets it
        from lightning.fabric.plugins.environments import SLURMEnvironment

        first_node = SLURMEnvironment.resolve_root_node_address(os.environ["SLURM_STEP_NODELIST"])
        os.environ.setdefault("MASTER_ADDR", first_node)
        os.environ.setdefault("MASTER_PORT", str(15_000 + int(os.environ["SLURM_JOB_ID"]) % 10_000))
        return (
            int(os.environ["SLURM_PROCID"]),
            int(os.environ["SLURM_STEP_NUM_TASKS"]),
            int(os.environ["SLURM_LOCALID"]),
        )
    return 0, 1, 0


def _device(kind: str | None, local_rank: int) -> torch.device:
    if kind in (None, "cuda") and (problem := devices.why_gpus_are_unusable()):
        sys.exit(f"Error on {platform.node()}: {problem} To check the CPU, pass --device cpu.")
    kind = kind or ("cuda" if torch.cuda.is_available() else "cpu")
    if kind == "cpu":
        return torch.device(kind)
    module = torch.get_device_module(kind)
    if not module.is_available():
        sys.exit(f"Error: this process sees no {kind} device. Ask the scheduler for one, or pass --device cpu.")
    module.set_device(index := local_rank % module.device_count())  # SLURM may show each task only its own
    return torch.device(kind, index)


def _installed(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _describe(device: torch.device) -> str:
    software = [platform.system(), f"Python {platform.python_version()}", *map(_installed, _PACKAGES)]
    return f"{devices.describe(device)}; {', '.join(software)}"


def _of_all_ranks(value: Any) -> list[Any]:
    values: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def _say(line: str) -> None:
    if dist.get_rank() == 0:
        print(line, flush=True)


def _passes(trials: Iterable[Trial]) -> bool:
    passed = True
    for name, trial in trials:
        problem = None
        try:
            trial()
        except Exception as error:
            problem = f"{type(error).__name__}: {error}"
            if dist.get_world_size() > 1:  # the others may be waiting in a collective, and never ask
                print(f"Rank {dist.get_rank()} on {platform.node()}, {name}: {problem}", file=sys.stderr, flush=True)
        failures = [(rank, each) for rank, each in enumerate(_of_all_ranks(problem)) if each]
        _say(f"{'FAILED' if failures else 'ok':6} {name}")
        for rank, each in failures[:4]:
            _say(f"       rank {rank}: {each}")
        passed &= not failures
    return passed


def _topologies(device: torch.device, on_hosts: Groups) -> list[Topology]:
    """Without islands, and with: the hosts, or on one host its halves."""
    flat, sizes = Topology.flat(device), [len(host) for host in on_hosts]
    size = math.gcd(*sizes) if len(sizes) > 1 else (sizes[0] // 2 if sizes[0] % 2 == 0 else 1)
    return [flat, Topology.find(device, size, known=on_hosts)] if size > 1 else [flat]


class Cluster(NamedTuple):
    hosts: int
    speed: Speed  # between them
    parameters: float

    def seconds(self, exchange: str) -> float:
        """For one mean over the hosts. On more than two, a message has two stages."""
        bits = _BITS[exchange] * self.parameters * 2 * (self.hosts - 1) / self.hosts
        stages = 2 * (self.hosts - 1) if exchange == "allreduce" else min(self.hosts - 1, 2)
        return self.speed.seconds(bits, stages)


def advice(cluster: Cluster, step_seconds: float) -> str:
    """The least compression whose traffic is bearable."""
    if cluster.seconds("allreduce") <= _BEARABLE * step_seconds:
        return 'strategy="ddp"'
    if cluster.seconds("twobit") <= step_seconds / 2:  # much of it hides behind the backward pass
        return 'strategy="svrg_slow_link"'
    sync_every, overlap_steps = round_for(step_seconds, cluster.seconds("twobit"))
    return f'strategy="svrg_auto", which should choose about {sync_every=} and {overlap_steps=}'


def _report_link(topology: Topology, on_hosts: Groups, parameters: float, step_ms: float) -> None:
    def say_speed(where: str, found: speed.Speed) -> None:
        _say(f"{where}: {found.rate / 1e6:,.0f} Mbit/s, and {1e3 * found.latency:.2f} ms for the least message")

    if len(on_hosts) == 1:
        say_speed("Inside the host", speed.measure(topology.world))
        _say("One host has no slow link to spare: use plain DDP. Start this on several hosts to measure theirs.")
        return
    if topology.inner.size > 1:
        say_speed("Inside a host", speed.measure(topology.inner))
    cluster = Cluster(topology.between.size, speed.measure(topology.between), parameters)
    say_speed("Between hosts", cluster.speed)
    for name in ("allreduce", "twobit"):
        _say(f"  {name}: about {1e3 * cluster.seconds(name):,.1f} ms for {parameters:,.0f} parameters")
    _say(f"For steps of {step_ms:g} ms, use: {advice(cluster, step_ms / 1e3)}")
    _say("Give your own model's figures with --parameters and --step-ms.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", help="cuda if there is one, else cpu")
    parser.add_argument("--parameters", type=float, default=25e6, help="of the model to advise on (25e6)")
    parser.add_argument("--step-ms", type=float, default=100, help="its step on one device (100)")
    parser.add_argument("--timeout", type=float, default=300, help="seconds that a rank waits for the others (300)")
    options = parser.parse_args()
    if not all(0 < value < float("inf") for value in (options.parameters, options.step_ms, options.timeout)):
        parser.error("--parameters, --step-ms and --timeout take positive numbers")
    rank, ranks, local_rank = _place()
    device = _device(options.device, local_rank)
    try:
        ours, adamw = step_seconds(device)
        step = f"SignSVRG {1e3 * ours:.2f} ms, fused AdamW {1e3 * adamw:.2f} ms: {ours / adamw:.2f}x"
    except Exception as error:  # it is told below, beside the other ranks' results
        step = f"FAILED: {type(error).__name__}: {error}"
    meeting: dict[str, Any] = {"store": dist.HashStore()} if ranks == 1 else {}
    backend, timeout = "nccl" if device.type == "cuda" else "gloo", timedelta(seconds=options.timeout)
    dist.init_process_group(backend, rank=rank, world_size=ranks, timeout=timeout, **meeting)
    try:
        on_hosts = grouped(_of_all_ranks(own_host()))
        topologies = _topologies(device, on_hosts)
        _say(f"{ranks} ranks on {len(on_hosts)} machines, by {backend}")
        for description, count in Counter(_of_all_ranks(_describe(device))).items():
            _say(f"  {count} x {description}")
        passed = _passes(kernel_trials(topologies[0].world)) & _passes(chain(*map(exchange_trials, topologies)))
        failed_steps = [each for each in _of_all_ranks(step) if each.startswith("FAILED")]
        _say(f"Step on 4M parameters: {(failed_steps or [step])[0]}")
        if ranks == 1:
            _say("One rank has no link to measure. Start several with srun or torchrun.")
        elif passed:
            _report_link(topologies[-1], on_hosts, options.parameters, options.step_ms)
        passed &= not failed_steps
        _say("All checks passed." if passed else "Some checks FAILED. Do not train here before they pass.")
        dist.barrier()
    finally:
        dist.destroy_process_group()
    if not passed:
        sys.exit(1)
