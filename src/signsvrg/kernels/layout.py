"""Memory order: lets kernels treat any dense tensor, channels_last included, as a vector."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from signsvrg.kernels.interface import Operand


def _by_stride(tensor: Tensor) -> Tensor:
    return tensor.permute(sorted(range(tensor.dim()), key=tensor.stride, reverse=True))


def is_plain(tensor: Tensor) -> bool:
    """Whether its address holds its values. A DTensor's, a sparse tensor's or a negated view's does not."""
    if torch.nn.parameter.is_lazy(tensor):
        return True
    ordinary = type(tensor).__torch_dispatch__ is Tensor.__torch_dispatch__
    return ordinary and tensor.layout is torch.strided and not tensor.is_neg()


def flat(tensor: Tensor) -> Tensor:
    """A dense tensor as a vector that shares its memory."""
    return _by_stride(tensor).view(-1)


def laid_out_like(tensor: Tensor, weights: Tensor) -> Tensor:
    """`tensor` itself if a kernel can walk it beside the dense `weights`, otherwise a copy."""
    alike = (tensor.is_contiguous() and weights.is_contiguous()) or tensor.stride() == weights.stride()
    if alike and tensor.dtype is weights.dtype and tensor.device == weights.device and is_plain(tensor):
        return tensor
    return torch.empty_like(weights).copy_(tensor)


@contextmanager
def dense_weights(operands: Sequence[Operand]) -> Iterator[None]:
    """Stands a dense copy in for weights that have gaps in memory, and writes it back afterwards."""
    sliced = [
        (operand, operand.weights)
        for operand in operands
        if not (operand.weights.is_contiguous() or _by_stride(operand.weights).is_contiguous())
    ]
    for operand, weights in sliced:
        operand.weights = weights.clone()
    try:
        yield
    finally:
        for operand, weights in sliced:
            operand.weights = weights.copy_(operand.weights)
