"""Copies that take memory only once something writes to them."""

from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from signsvrg.kernels.layout import is_plain


def lazy_copy(tensor: Tensor) -> Tensor:
    """PyTorch copies the storage at the first write to either side, `.data.mul_()` included.

    `_lazy_clone` is private. Where it is missing or cannot serve, a real copy is as right, only larger.
    """
    if can_share(tensor):
        with suppress(RuntimeError, AttributeError):
            return torch._lazy_clone(tensor.detach())
    return tensor.detach().clone()


def lazy_copies(tensors: Sequence[Tensor], plain: bool) -> list[Tensor]:
    """Of tensors that `clone` or `lazy_copy` made. If all are `plain`, none needs looking at."""
    with suppress(RuntimeError, AttributeError):
        if plain and all(map(_copies_in_order, {tensor.device for tensor in tensors})):
            return list(map(torch._lazy_clone, tensors))
    return list(map(lazy_copy, tensors))


def copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Real ones, of dense floats or integers. With one dtype, a GPU makes them all in one op."""
    return list(torch._foreach_mul(list(tensors), 1))


def can_share(tensor: Tensor) -> bool:
    """Memory that NumPy or a file knows too cannot be resized, and could change or move unseen."""
    return is_plain(tensor) and tensor.untyped_storage().resizable() and _copies_in_order(tensor.device)


def _copies_in_order(device: torch.device) -> bool:
    """PyTorch makes the late copy on the current device, and orders it only after work on the default stream."""
    if device.type in ("cpu", "meta"):
        return True
    module = torch.get_device_module(device)
    if device.type == "mps" or module.current_device() != device.index:
        return False
    return torch.accelerator.current_stream(device).stream_id == 0
