"""Tells whether ranks hold the same bits, for eight bytes a tensor."""

from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from signsvrg.exchange.comm.link import Link
from signsvrg.transfer import upload

_CHUNK = 2**18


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
