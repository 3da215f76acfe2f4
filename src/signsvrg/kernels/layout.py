"""Memory order: lets kernels treat any dense tensor, channels_last included, as a vector."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

_BYTES = attrgetter("nbytes")  # it changes with the shape or the precision


def _by_stride(tensor: Tensor) -> Tensor:
    return tensor.permute(sorted(range(tensor.dim()), key=tensor.stride, reverse=True))


def is_plain(tensor: Tensor) -> bool:
    """Whether its address holds its values. A DTensor's, a sparse tensor's or a negated view's does not."""
    if torch.nn.parameter.is_lazy(tensor):
        return True
    ordinary = type(tensor).__torch_dispatch__ is Tensor.__torch_dispatch__
    return ordinary and tensor.layout is torch.strided and not tensor.is_neg()


def forms(tensors: Sequence[Tensor]) -> list[list[Any]]:
    """Tensors of equal forms are walked alike. It runs in every step, and so by columns and without a Python loop."""
    return [list(map(read, tensors)) for read in (type, _BYTES, Tensor.stride, Tensor.get_device)]


def flat(tensor: Tensor) -> Tensor:
    """A dense tensor as a vector that shares its memory."""
    return _by_stride(tensor).view(-1)


def laid_out_like(tensor: Tensor, weights: Tensor) -> Tensor:
    """`tensor` itself if a kernel can walk it beside the dense `weights`, otherwise a copy."""
    alike = (tensor.is_contiguous() and weights.is_contiguous()) or tensor.stride() == weights.stride()
    alike = alike and tensor.numel() == weights.numel()
    if alike and tensor.dtype is weights.dtype and tensor.device == weights.device and is_plain(tensor):
        return tensor
    return torch.empty_like(weights).copy_(tensor)


def is_dense(tensor: Tensor) -> bool:
    """Whether it has no gaps in memory."""
    return tensor.is_contiguous() or _by_stride(tensor).is_contiguous()
