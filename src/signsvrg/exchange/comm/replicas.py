"""Makes the ranks' copies of a model equal. Fingerprints of eight bytes a tensor tell what has to be sent."""

import zlib
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.comm.speed import warn_if_too_slow
from signsvrg.exchange.comm.topology import Topology
from signsvrg.transfer import upload

_CHUNK = 2**18
STATISTICS = ("running_mean", "running_var")
_SMALL = 4096  # bytes that are cheaper to send than to ask about
_AT_ONCE = 2**26  # bytes


@cache
def _multipliers() -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randint(-(2**63), 2**63 - 1, (_CHUNK,), generator=generator, device="cpu") | 1


def _words(tensor: Tensor) -> Tensor:
    dense = tensor.detach().to_dense() if tensor.layout != torch.strided else tensor.detach()
    octets = dense.contiguous().view(-1).view(torch.uint8)
    return octets.view(torch.int32) if dense.itemsize % 4 == 0 and dense.numel() else octets


def fingerprints(tensors: Sequence[Tensor], device: torch.device) -> Tensor:
    """Each is a sum of 32-bit words times random odd numbers, modulo 2⁶⁴: two collide once in 2³² at most."""
    multipliers = upload(_multipliers()[: max(tensor.numel() * tensor.itemsize for tensor in tensors)], device)
    prints = []
    for tensor in tensors:
        total = torch.full((), tensor.numel(), dtype=torch.int64, device=device)
        for chunk in _words(tensor).split(_CHUNK):
            total = total * 0x2545F4914F6CDD1D + (chunk.to(device) * multipliers[: len(chunk)]).sum()
        prints.append(total)
    return torch.stack(prints)


def differing(prints: Tensor, link: Link) -> list[bool]:
    """For each fingerprint, whether some rank has another. Every rank gets the same answer."""
    rows = link.all_gather(prints)()
    return (rows != rows[0]).any(dim=0).tolist()


def unequal(tensors: Sequence[Tensor], link: Link) -> list[Tensor]:
    """Those that are not the same on all ranks."""
    if link.size == 1 or not tensors:
        return []
    return list(compress(tensors, differing(fingerprints(tensors, link.device), link.uncounted())))


def equalize(tensors: Sequence[Tensor], link: Link) -> None:
    """Overwrites the tensors with the first rank's."""
    if sum(tensor.nbytes for tensor in tensors) > _SMALL:
        tensors = unequal(tensors, link)
    batch, size = [], 0
    for index, tensor in enumerate(tensors, 1):
        batch.append(tensor)
        if (size := size + tensor.nbytes) >= _AT_ONCE or index == len(tensors):
            link.broadcast_(batch)
            if index < len(tensors):
                link.wait_on_host()
            batch, size = [], 0


def start_equal(tensors: Sequence[Tensor], topology: Topology) -> None:
    """In place of DDP's first broadcast, and like it not counted. What differs crosses the link once a host."""
    topology = topology.uncounted()
    shapes = torch.tensor([len(tensors), *(size for tensor in tensors for size in (*tensor.shape, -tensor.itemsize))])
    if any(differing(fingerprints([shapes], topology.device), topology.world)):
        raise ValueError("The ranks' models differ in their shapes or dtypes. Build the same model on every rank.")
    if tensors := unequal(tensors, topology.world):
        topology = topology.by_host()
        equalize(tensors, topology.inner)
        largest = max(tensor.nbytes for tensor in tensors)
        warn_if_too_slow("The first broadcast of the weights", max(largest, _AT_ONCE), tensors, topology)
        equalize(tensors, topology.between)


def align_buffers(buffers: Mapping[str, Tensor], link: Link, average_statistics: bool) -> None:
    """Running statistics may become the ranks' mean. All other buffers become the first rank's."""
    averaged = STATISTICS if average_statistics else ()
    if statistics := [buffer for name, buffer in buffers.items() if name.endswith(averaged)]:
        # In float64, so that the mean of equal values is that value.
        joined = torch.cat([each.reshape(-1) for each in statistics])
        means = link.sum_vector_(joined.to(link.device, torch.float64)).div_(link.size).to(joined.device)
        parts = zip(means.split([each.numel() for each in statistics]), statistics, strict=True)
        torch._foreach_copy_(statistics, [part.view(each.shape) for part, each in parts])
    equalize([buffer for name, buffer in buffers.items() if not name.endswith(averaged)], link)


def require_same_on_all_ranks(settings: Mapping[str, Any], link: Link) -> None:
    """Every rank calls it, and all raise if two differ. Only a hash travels unless they do."""
    texts = {name: repr(value) for name, value in settings.items()}
    if len(set(link.gather_objects(zlib.crc32(repr(texts).encode())))) == 1:
        return
    first, *others = link.gather_objects(texts)
    for rank, other in enumerate(others, 1):
        if names := [name for name in first | other if first.get(name) != other.get(name)]:
            pairs = (
                f"{name} is {first.get(name)} on rank 0 and {other.get(name)} on rank {rank}" for name in names[:5]
            )
            raise ValueError(
                f"The ranks' settings differ: {'; '.join(pairs)}. They would wait for each other, or train different "
                "models. Start every host with the same settings."
            )
