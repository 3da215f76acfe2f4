"""Runs each exchange across the ranks: flat, in islands and sharded.

The loss is linear, so that every rank can work out all ranks' gradients. Its model has the shapes of a real one.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from signsvrg.catalog import build_exchange, checked_settings
from signsvrg.check.trials import Trial
from signsvrg.comm.fsdp import is_sharded, sharded_topology
from signsvrg.comm.replicas import differing, fingerprints
from signsvrg.comm.settings import Settings
from signsvrg.comm.topology import Topology, own_group
from signsvrg.local_steps.outer_step import orthogonalized
from signsvrg.optim.sign_sgd import EFSignSGD, SignSGD
from signsvrg.optim.snapshot import hooks_of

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
