"""The formulas as the paper prints them.

steps is T, dimension d, lipschitz L_q, period P, lr γ, distance ‖x₁ − x*‖₂, and gap f(x₁) − f*.
"""

import math
from typing import NamedTuple

from signsvrg.validation import require_number


class Prescription(NamedTuple):
    """Named as `SignSVRG`'s arguments."""

    lr: float
    radius: float


def _require_positive(q: float = 1, **values: float) -> None:
    if q != math.inf:
        require_number("q", q, least=1)
    for name, value in values.items():
        require_number(name, value, strict=True)


def signsgd_plus_lr(*, steps: int, dimension: int, distance: float) -> float:
    """Theorem 1's γ."""
    _require_positive(steps=steps, dimension=dimension, distance=distance)
    return distance / math.sqrt(dimension * steps)


def signsgd_plus_bound(*, steps: int, dimension: int, distance: float, bound: float) -> float:
    """Theorem 1: bounds E f(mean of the iterates) − f*, where `bound` is G∞."""
    _require_positive(steps=steps, dimension=dimension, bound=bound)
    return bound * distance * math.sqrt(dimension / steps)


def nonconvex_prescription(*, steps: int, dimension: int, lipschitz: float, q: float, period: float) -> Prescription:
    """Corollary 1's γ and D. The γ is also that of SignGD."""
    _require_positive(q, steps=steps, dimension=dimension, lipschitz=lipschitz, period=period)
    stride = math.sqrt(2 / (lipschitz * steps))
    return Prescription(stride / dimension ** (1 / q), period * stride)


def nonconvex_theorem_bound(
    *, steps: int, dimension: int, lipschitz: float, q: float, lr: float, decrease: float
) -> float:
    """Theorem 2's right-hand side, where `decrease` is f(x₁) − f(x_{T+1}).

    With the gap as `decrease`, it is Proposition 1's bound on SignGD's mean ‖∇f‖₁.
    """
    _require_positive(q, steps=steps, dimension=dimension, lipschitz=lipschitz, lr=lr)
    return decrease / (steps * lr) + lipschitz * lr * dimension ** (2 / q) / 2


def nonconvex_corollary_bounds(
    *, variant: int, steps: int, dimension: int, lipschitz: float, q: float, period: float, gap: float
) -> tuple[float, float]:
    """Corollary 1's two alternatives, of which at least one holds.

    For Variant 1 they bound E‖∇f‖_p and (E‖∇f‖₂)² / E‖∇f‖_p. For Variant 2 both bound E‖∇f‖₁.
    """
    if variant not in (1, 2):
        raise ValueError(f"Invalid variant: {variant!r}. Use 1 or 2.")
    _require_positive(q, steps=steps, dimension=dimension, lipschitz=lipschitz, period=period)
    rate = math.sqrt(2 * lipschitz / steps)
    return 2 * period * (1 if variant == 1 else dimension) * rate, dimension ** (1 / q) * (gap + 1) * rate


def convex_prescription(*, steps: int, dimension: int, period: float, alpha: float) -> Prescription:
    """Corollary 2's γ and D. Here D is one step or more only if P ≥ α·d^(1/q − 1/2)."""
    _require_positive(steps=steps, dimension=dimension, period=period, alpha=alpha)
    return Prescription(alpha / math.sqrt(dimension * steps), period / math.sqrt(steps))


def convex_theorem_bound(*, steps: int, dimension: int, lr: float, distance: float) -> float:
    """Theorem 3's right-hand side."""
    _require_positive(steps=steps, dimension=dimension, lr=lr)
    return distance**2 / (2 * steps * lr) + lr * dimension / 2


def convex_corollary_bound(
    *, steps: int, dimension: int, lipschitz: float, period: float, alpha: float, distance: float
) -> float:
    """Corollary 2: bounds E √(f − f*) at a random iterate of Variant 1."""
    _require_positive(steps=steps, dimension=dimension, lipschitz=lipschitz, period=period, alpha=alpha)
    return math.sqrt(2 * lipschitz / steps) * max(period, math.sqrt(dimension) * (distance**2 / alpha + alpha))


def snapshot_bound(*, steps: int, period: float) -> int:
    """Bounds k(T), the number of snapshots."""
    _require_positive(steps=steps, period=period)
    return math.ceil(steps / period)


def bit_bound(*, steps: int, dimension: int, period: int, workers: int, float_bits: int = 32) -> int:
    """Bounds the bits that reach a centre: one worker sends signs in a step, and all send floats for a snapshot."""
    _require_positive(dimension=dimension, workers=workers, float_bits=float_bits)
    return dimension * (float_bits * workers + period - 1) * snapshot_bound(steps=steps, period=period)
