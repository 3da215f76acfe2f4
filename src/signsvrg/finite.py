"""Stops training at a NaN or infinite gradient."""

from collections.abc import Mapping
from typing import TypeVar

import torch
from torch import Tensor

from signsvrg.norms import sizes

Key = TypeVar("Key")


def non_finite_error(name: str, step: int, what: str = "gradient") -> FloatingPointError:
    return FloatingPointError(
        f"At step {step} the {what} is NaN or infinite in: {name}. Look for bad samples or an unstable loss, "
        "or lower the learning rate, and resume from the last checkpoint."
    )


def first_non_finite(tensors: Mapping[Key, Tensor]) -> Key | None:
    """The key of the first tensor with a NaN or infinity. Waits for the device once when there is none."""
    if not (values := list(tensors.values())):
        return None
    # The cheapest reductions that a NaN or an infinity cannot pass unnoticed.
    if values[0].is_cpu or any(value.is_sparse for value in values):
        totals = torch.stack([value.sum().to(values[0].device) for value in values])
    else:
        totals = sizes(values)
    if totals.isfinite().all():
        return None
    return next((key for key, tensor in tensors.items() if not tensor.isfinite().all()), None)
