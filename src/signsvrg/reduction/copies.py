"""Copies that take memory only once something writes to them."""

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


def can_share(tensor: Tensor) -> bool:
    """Memory that NumPy or a file knows too cannot be resized, and could change or move unseen."""
    return is_plain(tensor) and tensor.untyped_storage().resizable()
