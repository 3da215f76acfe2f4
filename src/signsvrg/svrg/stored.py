"""Keeps each batch's gradient from the full pass, so that a step on the same batch needs no extra pass for g̃."""

from collections.abc import Hashable

import torch
from torch import Tensor

from signsvrg.svrg.extra_pass import Terms

BUDGET = 2**30  # bytes
_LEAST_SHARE = 0.25  # of the batches. Where fewer fit, the memory would buy too little.


class StoredGradients:
    """Those of one snapshot, up to `budget` bytes. With a budget of 0 it is off."""

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self.clear()

    def __len__(self) -> int:
        return len(self._stored)

    def clear(self) -> None:
        self._stored: dict[Hashable, tuple[list[Tensor], list[Tensor], float]] = {}
        self.bytes = 0

    def close(self) -> None:
        self.budget = 0
        self.clear()

    def put(self, key: Hashable | None, terms: Terms, scale: float, batches: int) -> None:
        """`terms` is the gradient of `scale` times the loss of one of the pass's `batches`."""
        size = sum(gradient.nbytes for _, gradient in terms)
        if size * batches * _LEAST_SHARE > self.budget:
            self.close()
        elif key is not None and terms and key not in self._stored and self.bytes + size <= self.budget:
            # Copies, since a compiled backward pass may write its next gradients to the same memory.
            parameters, gradients = map(list, zip(*terms, strict=True))
            self._stored[key] = parameters, list(torch._foreach_mul(gradients, 1)), scale
            self.bytes += size

    def get(self, key: Hashable | None, scale: float) -> Terms | None:
        """A copy, as the gradient of `scale` times the loss."""
        if key not in self._stored:
            return None
        parameters, gradients, then = self._stored[key]
        return list(zip(parameters, torch._foreach_mul(gradients, scale / then), strict=True))
