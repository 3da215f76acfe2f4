"""Run this first on a new cluster: alone, or under srun or torchrun with a process for each GPU.

It holds the kernels to the reference, runs each exchange across the ranks, times the link and the step, and says
which exchange suits the link. It exits with 1 if anything fails. Paste its output into a bug report.
"""

import argparse
import os
import platform
import sys
from collections import Counter
from collections.abc import Iterable
from datetime import timedelta
from importlib import metadata
from typing import Any

import torch
import torch.distributed as dist

from signsvrg.check import timing
from signsvrg.check.exchanges import exchange_trials
from signsvrg.check.kernels import Trial, kernel_trials
from signsvrg.exchange.comm.link import Link

_PACKAGES = ("signsvrg", "torch", "lightning", "triton", "numba")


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
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else f"{device.type}, {platform.machine()}"
    software = [platform.system(), f"Python {platform.python_version()}", *map(_installed, _PACKAGES)]
    return f"{hardware}; {', '.join(software)}"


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


def _report_link(link: Link, parameters: float, step_ms: float) -> None:
    costs = timing.link_costs(link)
    rate = 64 * (link.size - 1) / link.size / costs["allreduce"].each
    _say(f"Link: {rate / 1e6:,.0f} Mbit/s a rank, and {1e3 * costs['allreduce'].fixed:.2f} ms for the least all-reduce")
    for name, cost in costs.items():
        _say(f"  {name}: about {1e3 * cost.of(parameters):,.1f} ms for {parameters:,.0f} parameters")
    _say(f"For steps of {step_ms:g} ms, use: {timing.advice(costs, parameters, step_ms / 1e3)}")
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
        ours, adamw = timing.step_seconds(device)
        step = f"SignSVRG {1e3 * ours:.2f} ms, fused AdamW {1e3 * adamw:.2f} ms: {ours / adamw:.2f}x"
    except Exception as error:  # it is told below, beside the other ranks' results
        step = f"FAILED: {type(error).__name__}: {error}"
    meeting: dict[str, Any] = {"store": dist.HashStore()} if ranks == 1 else {}
    backend, timeout = "nccl" if device.type == "cuda" else "gloo", timedelta(seconds=options.timeout)
    dist.init_process_group(backend, rank=rank, world_size=ranks, timeout=timeout, **meeting)
    try:
        link = Link(device)
        _say(f"{ranks} ranks on {len(set(_of_all_ranks(platform.node())))} machines, by {backend}")
        for description, count in Counter(_of_all_ranks(_describe(device))).items():
            _say(f"  {count} x {description}")
        passed = _passes(kernel_trials(link)) & _passes(exchange_trials(link))
        failed_steps = [each for each in _of_all_ranks(step) if each.startswith("FAILED")]
        _say(f"Step on 4M parameters: {(failed_steps or [step])[0]}")
        if ranks == 1:
            _say("One rank has no link to measure. Start several with srun or torchrun.")
        elif passed:
            _report_link(link, options.parameters, options.step_ms)
        passed &= not failed_steps
        _say("All checks passed." if passed else "Some checks FAILED. Do not train here before they pass.")
        dist.barrier()
    finally:
        dist.destroy_process_group()
    if not passed:
        sys.exit(1)
