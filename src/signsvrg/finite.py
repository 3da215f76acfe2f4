"""Stops training at a NaN or infinite gradient."""

from collections.abc import Mapping
from typing import TypeVar

import torch
from torch import Tensor

Key = TypeVar("Key")


def non_finite_error(name: str, step: int, what: str = "gradient") -> FloatingPointError:
    return FloatingPointError(
        f"At step {step} the {what} is NaN or infinite in: {name}. Look for bad samples or an unstable loss, "
        "or lower the learning rate, and resume from the last checkpoint."
    )


def first_non_finite(tensors: Mapping[Key, Tensor]) -> Key | None:
    """The key of the first tensor with a NaN or infinity. Waits for the device once when there is none."""
    # A sum is the cheapest reduction that a NaN or an infinity cannot pass unnoticed.
    sums = [tensor.sum() for tensor in tensors.values()]
    if not sums or torch.stack([total.to(sums[0].device) for total in sums]).isfinite().all():
        return None
    return next((key for key, tensor in tensors.items() if not tensor.isfinite().all()), None)
