"""Run this first on a new cluster: alone, or under srun or torchrun with a process for each GPU.

It holds the kernels to the reference, runs each exchange across the ranks, times the link and the step, and says
which preset suits the link. It exits with 1 if anything fails. Paste its output into a bug report.
"""

import argparse
import math
import os
import platform
import statistics
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from importlib import metadata
from itertools import chain
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from signsvrg import devices
from signsvrg.catalog import build_exchange, checked_settings
from signsvrg.codecs.tiles import BucketPlan, Tiling
from signsvrg.comm.fsdp import is_sharded, sharded_topology
from signsvrg.comm.link import Link
from signsvrg.comm.replicas import differing, fingerprints
from signsvrg.comm.settings import Settings
from signsvrg.comm.topology import Groups, Speed, Topology, grouped, measure, own_group, own_host
from signsvrg.kernels.codec import COMMIT, Feedback
from signsvrg.kernels.selection import FASTEST, Job, load_backend, require_agreement, select_codec
from signsvrg.kernels.step import APPLY, ENCODE, STEP
from signsvrg.local_steps.auto import round_for
from signsvrg.local_steps.outer_step import orthogonalized
from signsvrg.optim.sign_sgd import EFSignSGD, SignSGD
from signsvrg.optim.sign_svrg import SignSVRG
from signsvrg.optim.snapshot import hooks_of
from signsvrg.svrg.reducer import VarianceReducer

# Holds every kernel job to the reference, on the real device.

Trial = tuple[str, Callable[[], object]]
"""A name, and a function that raises if the trial fails."""


def _round_trip(name: str, device: torch.device, bits: int) -> torch.Tensor:
    """On a whole tile and on ragged ones. The values are whole numbers, whose sums are the same in any order."""
    shapes, codec = [(256, 256), (3, 700), (5,)], select_codec(name, device, bits)
    plan = BucketPlan(Tiling([torch.empty(shape) for shape in shapes], 1, bits=bits), range(len(shapes)), 0, device)
    values = (
        torch.randint(-9, 10, (sum(map(math.prod, shapes)),), generator=torch.Generator().manual_seed(0))
        .float()
        .to(device)
    )
    residuals, unit = torch.ones_like(values), values.new_ones(())
    message = values.new_zeros(plan.sizes[0], dtype=torch.uint8)
    codec.encode(plan.tiles, values, residuals, unit, 1.4, message)
    actions = values.new_full((len(plan.tiles.rows),), COMMIT, dtype=torch.int32)
    codec.decode(plan.tiles, message.repeat(3, 1), unit, values, Feedback(residuals, message, actions))
    return torch.cat([values, residuals])


def kernel_trials(link: Link) -> Iterator[Trial]:
    if (name := FASTEST.get(link.device.type)) is None:
        return
    jobs = [Job(STEP, q, commit) for q in (1.0, 2.0, float("inf")) for commit in (True, False)] + [Job(ENCODE)]
    planes = sorted({1, link.size, link.size.bit_length()})
    jobs += [Job(APPLY, 1.0, commit, count) for count in planes for commit in (True, False)]

    def try_all(dtype: torch.dtype, jobs: list[Job]) -> None:
        for job in jobs:
            require_agreement(load_backend(name), job, link.device, dtype)

    def try_codec(bits: int) -> None:
        ours, reference = (_round_trip(each, link.device, bits) for each in (name, "reference"))
        if not torch.allclose(ours, reference, rtol=0, atol=1e-3):
            raise RuntimeError("its messages differ from the reference's")

    yield f"{name}: {len(jobs)} sign jobs in float32", partial(try_all, torch.float32, jobs)
    yield f"{name}: 3 sign jobs in float64", partial(try_all, torch.float64, [Job(STEP), Job(ENCODE), Job(APPLY)])
    yield f"{name}: the one-bit codec", partial(try_codec, 1)
    yield f"{name}: the two-bit codec", partial(try_codec, 2)


def _seconds(action: Callable[[], object], device: torch.device) -> float:
    wait = (lambda _: None) if device.type == "cpu" else torch.accelerator.synchronize
    wait(device)
    start = time.perf_counter()
    action()
    wait(device)
    return time.perf_counter() - start


def step_seconds(device: torch.device) -> tuple[float, float]:
    """Of SignSVRG and of fused AdamW, on 4M parameters in 64 tensors. Call it before the ranks have met."""
    model = nn.ParameterList(torch.randn(256, 256, device=device) for _ in range(64))
    ours, adamw = SignSVRG(model.parameters(), 1e-4, seed=0), torch.optim.AdamW(model.parameters(), fused=True)
    batch = torch.zeros(1)
    reducer = VarianceReducer(model, ours, lambda _: sum(p.square().sum() for p in model), [batch], progress_bar=False)  # type: ignore[arg-type,return-value]
    times: tuple[list[float], list[float]] = ([], [])
    for _ in range(12):
        for optimizer, own in zip((ours, adamw), times, strict=True):
            reducer.backward(batch)
            own.append(_seconds(optimizer.step, device))
    return statistics.median(times[0]), statistics.median(times[1])


# Runs each exchange across the ranks: flat, in islands and sharded.
#
# The loss is linear, so that every rank can work out all ranks' gradients. Its model has the shapes of a real one.

# Whole and ragged tiles, a convolution, a vector that is cut into tiles, a short one, and a scalar.
SHAPES = ((512, 256), (300, 40), (24, 8, 3, 3), (1100,), (7,), (1,))
BUCKET_MB = 0.04  # so that there are several
_STEPS = 24
# How far the sum of the steps may be off, relative to its length. The residual holds a step or two at the end.
_EXACT, _ROUNDED, _FED_BACK = 1e-5, 1e-2, 0.25


def gradients(rank: int) -> list[Tensor]:
    """What the ranks share has a low rank, so that PowerSGD can follow it too."""
    shared, own = (torch.Generator().manual_seed(seed) for seed in (0, rank + 1))
    sides = ((shape[0], torch.Size(shape[1:]).numel()) for shape in SHAPES)
    directions = [torch.outer(*(torch.randn(side, generator=shared) for side in pair)) for pair in sides]
    pairs = zip(directions, SHAPES, strict=True)
    return [direction.view(shape) + 0.1 * torch.randn(shape, generator=own) for direction, shape in pairs]


def joined(tensors: Sequence[Any]) -> Tensor:
    return torch.cat([(each.full_tensor() if is_sharded(each) else each).detach().flatten() for each in tensors])


class LinearModel(nn.Module):
    def __init__(self, rank: int, device: torch.device, channels_last: bool = True) -> None:
        super().__init__()
        self._gradients = [gradient.to(device) for gradient in gradients(rank)]
        self.weights = nn.ParameterList(torch.zeros_like(gradient) for gradient in self._gradients)
        self.unused = nn.Parameter(torch.zeros(9, 9, device=device))
        if channels_last:
            self.weights[2].data = self.weights[2].data.contiguous(memory_format=torch.channels_last)

    def forward(self, scale: float) -> Tensor:
        terms = [(weight * gradient).sum() for weight, gradient in zip(self.weights, self._gradients, strict=True)]
        return torch.stack(terms).sum() * scale


@contextmanager
def _side_stream(device: torch.device) -> Iterator[None]:
    """Work that forgets to wait for a stream goes unnoticed on the default one."""
    if device.type != "cuda":
        yield
        return
    with torch.cuda.stream(torch.cuda.Stream(device)):
        yield
        torch.cuda.current_stream().synchronize()


def _shard(linear: LinearModel, topology: Topology) -> Topology:
    from torch.distributed.device_mesh import DeviceMesh
    from torch.distributed.fsdp import fully_shard

    fully_shard(linear, mesh=DeviceMesh.from_group(own_group(topology.islands, topology.device), topology.device.type))
    return sharded_topology(linear, None)


def _train(settings: Settings, topology: Topology, kind: Any) -> tuple[Tensor, Tensor]:
    """Returns the weights with a gradient, and those without."""
    linear = LinearModel(topology.world.rank, topology.device, channels_last=not settings.sharded)
    finds_unused = topology.device.type in ("cpu", "cuda")  # elsewhere DDP may not be able to
    linear.unused.requires_grad_(finds_unused)
    exchange = build_exchange(settings, _shard(linear, topology) if settings.sharded else topology)
    model: nn.Module = linear
    if link := exchange.ddp_link:
        options: dict[str, Any] = {
            "bucket_cap_mb": BUCKET_MB,
            "find_unused_parameters": finds_unused,
            "init_sync": False,
        }
        model = DistributedDataParallel(linear, process_group=link.group, gradient_as_bucket_view=True, **options)
    optimizer = kind(linear.parameters(), lr=1.0)
    exchange.attach(model, None)
    exchange.use_optimizers([optimizer])
    hooks_of(optimizer).join({}, exchange.topology.world)

    def step() -> None:
        optimizer.zero_grad()
        model(1.0).backward()
        optimizer.step()

    for _ in range(_STEPS):
        exchange.step(optimizer, step)
    exchange.finish()
    return joined(list(linear.weights)), joined([linear.unused])


def _try(settings: Settings, topology: Topology, kind: Any, expected: Tensor, tolerance: float) -> None:
    with _side_stream(topology.device):
        own, unused = _train(settings, topology.uncounted(), kind)
    if any(differing(fingerprints([own], topology.device), topology.world)):
        raise RuntimeError("the ranks ended with different weights")
    if unused.any():
        raise RuntimeError("a parameter without a gradient has moved")
    error = (own.cpu() / -_STEPS - expected).where(expected.isfinite(), 0)
    if not (gap := float(error.norm() / expected.nan_to_num().norm())) <= tolerance:
        raise RuntimeError(f"the weights are off by {gap:.2g} of their change, and {tolerance} is allowed")


def _trial(topology: Topology, expected: Tensor, tolerance: float, kind: Any = torch.optim.SGD, **given: Any) -> Trial:
    size = len(topology.islands[0])
    settings: dict[str, Any] = given | ({"island_size": size} if size > 1 else {})
    name = " ".join(f"{key.replace('sharded', 'shard')}={str(value).lower()}" for key, value in settings.items())
    name += " with error feedback" * (kind is EFSignSGD)
    return name, partial(
        _try, checked_settings(settings, settings.get("sharded", False)), topology, kind, expected, tolerance
    )


def exchange_trials(topology: Topology) -> Iterator[Trial]:
    ranks = range(topology.world.size)
    means = [torch.stack(parts).mean(dim=0) for parts in zip(*map(gradients, ranks), strict=True)]
    mean = joined(means)
    own = torch.stack([joined(gradients(rank)) for rank in ranks])
    signs = torch.stack([own[list(island)].sum(dim=0).sign() for island in topology.islands]).sum(dim=0)
    trial = partial(_trial, topology)
    yield trial(mean, _EXACT, exchange="allreduce")
    yield trial(mean, _ROUNDED, exchange="fp16")
    for name in ("onebit", "twobit", "powersgd"):
        yield trial(mean, _FED_BACK, exchange=name)
    # Where an island's sum is nearly zero, its sign depends on the order of the additions.
    signed = _EXACT if topology.inner.size == 1 else _ROUNDED
    yield trial(signs / len(topology.islands), signed, SignSGD, exchange="mean")
    yield trial(mean, 2 * _FED_BACK, EFSignSGD, exchange="mean")
    yield trial(signs.sign().where(signs != 0, torch.nan), signed, SignSGD, exchange="vote")  # a tie is a coin's
    for name, tolerance in {"allreduce": _EXACT, "onebit": _FED_BACK}.items():
        yield trial(mean, tolerance, exchange=name, sync_every=2, correct_drift=True)
    yield trial(mean, _FED_BACK, exchange="twobit", sync_every=3, overlap_steps=2, offload=True)
    even = joined([orthogonalized(each.flatten(1)) if each.dim() > 1 else each for each in means])
    yield trial(even, _ROUNDED, exchange="allreduce", sync_every=2, orthogonalize=True)
    if topology.world.size > 1 and topology.device.type in ("cpu", "cuda"):
        yield trial(mean, _FED_BACK, exchange="onebit", sharded=True)
        yield trial(mean, _FED_BACK, exchange="twobit", sharded=True, sync_every=2)


# Run this first on a new cluster: alone, or under srun or torchrun with a process for each GPU.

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
    def say_speed(where: str, found: Speed) -> None:
        _say(f"{where}: {found.rate / 1e6:,.0f} Mbit/s, and {1e3 * found.latency:.2f} ms for the least message")

    if len(on_hosts) == 1:
        say_speed("Inside the host", measure(topology.world))
        _say("One host has no slow link to spare: use plain DDP. Start this on several hosts to measure theirs.")
        return
    if topology.inner.size > 1:
        say_speed("Inside a host", measure(topology.inner))
    cluster = Cluster(topology.between.size, measure(topology.between), parameters)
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
