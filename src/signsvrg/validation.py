"""Checks on what users pass in and load."""

import math
from numbers import Real
from typing import Any


def require_number(name: str, value: Any, *, least: float = 0, strict: bool = False, below: float = math.inf) -> None:
    """Accepts least ≤ value < below, or with `strict` least < value < below. NaN fails."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and (least < value if strict else least <= value) and value < below):
        lower = f"above {least}" if strict else f"of at least {least}"
        upper = "" if below == math.inf else f" and below {below}"
        raise ValueError(f"Invalid {name}: {value!r}. Use a finite number {lower}{upper}.")


def require_count(name: str, value: Any, *, least: int = 1) -> None:
    if not isinstance(value, int) or isinstance(value, bool) or value < least:
        raise ValueError(f"Invalid {name}: {value!r}. Use a whole number of at least {least}.")


def require_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise ValueError(f"Invalid {name}: {value!r}. Use True or False.")
