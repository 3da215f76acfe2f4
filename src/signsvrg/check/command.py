"""Run this first on a new machine: alone, or under srun or torchrun with a process for each GPU.

It holds the kernels to the reference, runs each exchange across the ranks, times the link and the step, and says
which preset suits the link. With --full it qualifies one device for training, within eight minutes, and writes a report
to attach to a bug. It exits with 1 if anything fails.
"""

import argparse
import math
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterable
from datetime import timedelta
from functools import partial
from importlib import import_module, metadata
from itertools import chain
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from signsvrg import devices
from signsvrg.check.exchanges import exchange_trials
from signsvrg.check.kernels import kernel_trials
from signsvrg.check.link import report_link
from signsvrg.check.speed import sign_step
from signsvrg.check.trials import Trial, verdict
from signsvrg.comm.topology import Groups, Topology, grouped, own_host

_PACKAGES = ("signsvrg", "torch", "lightning", "triton", "numba")
# The parts of --full after the plain check: the module and function with their trials, and their limits in seconds.
PARTS = {
    "gradients": ("training", "gradient_trials", 40),
    "compile": ("training", "compile_trials", 130),
    "optimizers": ("training", "optimizer_trials", 60),
    "speed": ("speed", "step_trials", 70),
    "probe": ("speed", "probe_trials", 110),
}
_PLAIN_SECONDS = 60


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
    kind = kind or ("cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu")
    if kind == "cpu" or (kind == "mps" and torch.backends.mps.is_available()):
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
        status, said = verdict(trial)
        problem = said if status == "FAILED" else None
        if problem and dist.get_world_size() > 1:  # the others may be waiting in a collective, and never ask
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


def _check_ranks(options: argparse.Namespace, device: torch.device, rank: int, ranks: int) -> bool:
    step = verdict(partial(sign_step, [(256, 256)] * 64, device))  # before the ranks have met
    backend, timeout = "nccl" if device.type == "cuda" else "gloo", timedelta(seconds=options.timeout)
    with tempfile.TemporaryDirectory() as folder:
        meeting: dict[str, Any] = {"store": dist.FileStore(str(Path(folder, "store")), 1)} if ranks == 1 else {}
        dist.init_process_group(backend, rank=rank, world_size=ranks, timeout=timeout, **meeting)
        try:
            on_hosts = grouped(_of_all_ranks(own_host()))
            _say(f"{ranks} ranks on {len(on_hosts)} machines, by {backend}")
            for description, count in Counter(_of_all_ranks(_describe(device))).items():
                _say(f"  {count} x {description}")
            # A Mac's GPU takes part in no collective.
            topologies = [] if device.type == "mps" else _topologies(device, on_hosts)
            passed = _passes(chain(kernel_trials(device, ranks), *map(exchange_trials, topologies)))
            failed_steps = [f"FAILED: {said}" for status, said in _of_all_ranks(step) if status == "FAILED"]
            _say(f"Step on 4M parameters: {(failed_steps or [step[1]])[0]}")
            if ranks == 1:
                _say("One rank has no link to measure. Start several with srun or torchrun.")
            elif passed:
                report_link(topologies[-1], on_hosts, options.parameters, options.step_ms, _say)
            passed &= not failed_steps
            if not options.part:
                _say(_conclusion(passed))
            dist.barrier()
        finally:
            dist.destroy_process_group()
    return passed


def _conclusion(passed: bool) -> str:
    return "All checks passed." if passed else "Some checks FAILED. Do not train here before they pass."


def check_part(name: str, device: torch.device, small: bool) -> bool:
    module, function, _ = PARTS[name]
    passed = True
    for title, trial in getattr(import_module(f"signsvrg.check.{module}"), function)(device, small):
        status, said = verdict(trial)
        print(f"{status:6} {title}{': ' * bool(said)}{said}", flush=True)
        passed &= status != "FAILED"
    return passed


def _check_in_full(options: argparse.Namespace) -> bool:
    """Each part has a process of its own, since a fault on a GPU spoils all that its process does afterwards."""
    given = [f"--device={options.device}"] * bool(options.device) + ["--small"] * options.small
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONIOENCODING": "utf-8"}
    passed = True
    with options.report.open("w", encoding="utf-8") as report:

        def say(text: str) -> None:
            for file in sys.stdout, report:
                print(text, file=file, flush=True)

        for name, limit in {"kernels": _PLAIN_SECONDS, **{name: part[-1] for name, part in PARTS.items()}}.items():
            command, start = [sys.executable, "-m", "signsvrg.check", f"--part={name}", *given], time.monotonic()
            done: Any
            try:
                done = subprocess.run(command, capture_output=True, env=environment, timeout=limit * options.patience)
                problem = f"it ended with the status {done.returncode}" if done.returncode else None
            except subprocess.TimeoutExpired as late:
                done, problem = late, f"it took over {late.timeout:g} s. On a slow machine, raise --patience"
            output, errors = ((each or b"").decode(errors="replace") for each in (done.stdout, done.stderr))
            say(f"== {name}, {time.monotonic() - start:.0f} s\n{output}")
            if problem:
                say(f"FAILED {name}: {problem}.\n{errors[-3000:]}")
            passed &= not problem
        say(_conclusion(passed))
    print(f"The report is {options.report.resolve()}")
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", help="cuda, mps or cpu (default: the one that training would pick)")
    parser.add_argument("--parameters", type=float, default=25e6, help="of the model to advise on (25e6)")
    parser.add_argument("--step-ms", type=float, default=100, help="its step on one device (100)")
    parser.add_argument("--timeout", type=float, default=300, help="seconds that a rank waits for the others (300)")
    parser.add_argument("--full", action="store_true", help="also check training, and time it at real sizes")
    parser.add_argument("--small", action="store_true", help="with --full: time small sizes, as it does on a CPU")
    parser.add_argument("--report", type=Path, default=Path("signsvrg-check.txt"), help="of --full (%(default)s)")
    parser.add_argument("--patience", type=float, default=1, help="with --full: multiplies each part's time limit")
    parser.add_argument("--part", choices=["kernels", *PARTS], help="run just this part of --full")
    options = parser.parse_args()
    if not all(
        0 < each < math.inf for each in (options.parameters, options.step_ms, options.timeout, options.patience)
    ):
        parser.error("--parameters, --step-ms, --timeout and --patience take positive numbers")
    rank, ranks, local_rank = _place()
    if ranks > 1 and (options.full or options.part):
        parser.error("--full checks one device. Start it without srun or torchrun")
    if options.full:
        passed = _check_in_full(options)
    elif options.part in PARTS:
        device = _device(options.device, local_rank)
        passed = check_part(options.part, device, options.small or device.type == "cpu")
    else:
        passed = _check_ranks(options, _device(options.device, local_rank), rank, ranks)
    if not passed:
        sys.exit(1)
