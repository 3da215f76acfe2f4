"""ℓq norms that neither overflow nor underflow for large q."""

import math
from collections.abc import Collection, Iterable

import numpy as np
from torch import Tensor


def conjugate(q: float) -> float:
    """The p with 1/p + 1/q = 1."""
    if q == 1:
        return math.inf
    return 1.0 if q == math.inf else q / (q - 1)


def tensor_norm(tensor: Tensor, q: float) -> Tensor:
    if tensor.numel() == 0:
        return tensor.new_zeros(())
    size = tensor.abs()
    if q == 1:
        return size.sum()
    peak = size.max()
    if q == math.inf:
        return peak
    return peak * size.div_(peak.where(peak > 0, 1)).pow_(q).sum().pow(1 / q)


def joint_norm(norms: Iterable[float], q: float) -> float:
    """The norm of a vector, from the norms of its parts."""
    parts = np.fromiter(norms, dtype=np.float64)
    if q == 1:
        return math.fsum(parts)
    peak = float(parts.max(initial=0.0))
    if q == math.inf or not 0 < peak < math.inf:
        return peak
    return peak * math.fsum((parts / peak) ** q) ** (1 / q)


def total_norm(tensors: Iterable[Tensor], q: float) -> float:
    return joint_norm((float(tensor_norm(tensor, q)) for tensor in tensors), q)


def gradient_norms(gradients: Collection[Tensor]) -> dict[str, float]:
    orders = {"l1": 1, "l2": 2, "linf": math.inf}
    return {f"grad_norm_{name}": total_norm(gradients, q) for name, q in orders.items()}
