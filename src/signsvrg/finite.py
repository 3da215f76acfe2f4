"""Stops training at a NaN or infinite gradient."""

from collections.abc import Callable, Mapping, Sequence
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
