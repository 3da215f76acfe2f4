"""Steers L so that a set share of the coordinates exceeds its noise amplitude."""

import math
from typing import TypedDict

# Variant 1's amplitude often suffices with no L at all. The floor keeps L within reach of a change.
_FLOOR, _CEILING = 1e-6, 1e12
_FALLBACK = 1e-6


class Steering(TypedDict):
    start: float
    searching: bool  # L has been too large from its first step on


def first_guess(mean_reference_gradient: float, distance: float) -> float:
    """Makes L·distance the size of a typical gradient, so that no scale of the loss is special."""
    return mean_reference_gradient / distance or _FALLBACK


def steer(lipschitz: float, steering: Steering, violation_rate: float, target: float) -> tuple[float, Steering]:
    start = steering["start"]
    searching = steering["searching"] and violation_rate < target / 10
    # The usual rule can lower L by at most e^−target a step, which is too slow for a bad first guess.
    lipschitz *= 0.5 if searching else math.exp(violation_rate - target)
    return min(max(lipschitz, start * _FLOOR), start * _CEILING), Steering(start=start, searching=searching)
