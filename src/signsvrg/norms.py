"""ℓq norms that neither overflow nor underflow for large q, and the search for NaN and infinite gradients."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

# ℓq norms that neither overflow nor underflow for large q.

GRADIENT_NORMS = {1: "grad_norm_l1", 2: "grad_norm_l2", math.inf: "grad_norm_linf"}


def conjugate(q: float) -> float:
    """The p with 1/p + 1/q = 1."""
    if q == 1:
        return math.inf
    return 1.0 if q == math.inf else q / (q - 1)


def summing_dtype(tensor: Tensor) -> torch.dtype:
    """The tensor's own, or float32 where that has too few digits or too small a range for a long sum."""
    return torch.promote_types(tensor.dtype, torch.float32)


def tensor_norm(tensor: Tensor, q: float) -> Tensor:
    if tensor.numel() == 0:
        return tensor.new_zeros(())
    size = tensor.abs()
    size = size.to(summing_dtype(size))
    if q == 1:
        return size.sum()
    peak = size.max()
    if q == math.inf:
        return peak
    return peak * size.div_(peak.where(peak > 0, 1)).pow_(q).sum().pow(1 / q)


def joint_norm(norms: Iterable[float], q: float) -> float:
    """The norm of a vector, from the norms of its parts."""
    if q == 1:
        return math.fsum(norms)
    parts = np.fromiter(norms, dtype=np.float64)
    peak = float(parts.max(initial=0.0))
    if q == math.inf or not 0 < peak < math.inf:
        return peak
    return peak * math.fsum((parts / peak) ** q) ** (1 / q)


def sizes(tensors: Sequence[Tensor]) -> Tensor:
    """Each one's ℓ1 norm. On an accelerator that is one op for all; the CPU's form of it is slow and inexact."""
    device = tensors[0].device
    one_by_one = device.type == "cpu" or any(tensor.itemsize < 4 for tensor in tensors)
    norms = [tensor_norm(t, 1) for t in tensors] if one_by_one else torch._foreach_norm(list(tensors), 1)
    return torch.stack([norm.to(device) for norm in norms])


def total_norms(tensors: Collection[Tensor], orders: Sequence[float]) -> list[float]:
    """Of all the tensors as one vector. It waits for the device once."""
    norms = [tensor_norm(tensor, q) for q in orders for tensor in tensors]
    values = torch.stack([norm.to(norms[0].device) for norm in norms]).tolist() if norms else []
    return [joint_norm(values[i * len(tensors) : (i + 1) * len(tensors)], q) for i, q in enumerate(orders)]


def total_norm(tensors: Iterable[Tensor], q: float) -> float:
    return total_norms(list(tensors), [q])[0]


def gradient_norms(gradients: Collection[Tensor]) -> dict[str, float]:
    return dict(zip(GRADIENT_NORMS.values(), total_norms(gradients, list(GRADIENT_NORMS)), strict=True))


# Stops training at a NaN or infinite gradient.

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


class FiniteWatch:
    """Looks for NaN and infinite gradients in each step, and waits for the device only when it is asked for them."""

    def __init__(self) -> None:
        self._seen: list[tuple[int, Sequence[Tensor], Tensor]] = []

    def look(self, parameters: Sequence[Tensor], step: int, name_of: Callable[[Tensor], str]) -> Tensor | None:
        """Returns, on the device, whether any gradient has failed. On the CPU, where asking is free, it raises."""
        gradients = {parameter: parameter.grad for parameter in parameters if parameter.grad is not None}
        if parameters[0].is_cpu:
            if (failed := first_non_finite(gradients)) is not None:
                raise non_finite_error(name_of(failed), step)
            return None
        finite = sizes(list(gradients.values())).isfinite()
        self._seen.append((step, list(gradients), finite))
        return ~finite.all()

    def require_finite(self, name_of: Callable[[Tensor], str]) -> None:
        """Raises for the first gradient that has failed since the last call."""
        seen, self._seen = self._seen, []
        if not seen or torch.cat([finite.to(seen[0][2].device) for *_, finite in seen]).all():
            return
        step, parameters, finite = next(each for each in seen if not each[2].all())
        raise non_finite_error(name_of(parameters[int(finite.int().argmin())]), step)
