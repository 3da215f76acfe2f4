"""The parameters that an optimizer steps, with what can be kept about them from one step to the next."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from signsvrg.kernels.layout import forms, is_dense
from signsvrg.kernels.table import Table

Group = dict[str, Any]


def is_trainable(parameter: Tensor) -> bool:
    # A bare tensor may be given its gradient by hand. A frozen Parameter may still hold an old one.
    return parameter.requires_grad or not (parameter.grad is None or isinstance(parameter, torch.nn.Parameter))


def trainable(groups: Sequence[Group]) -> dict[Tensor, int]:
    """With the number of each one's group."""
    return {p: number for number, group in enumerate(groups) for p in group["params"] if is_trainable(p)}


def outline(groups: Sequence[Group]) -> list[Any]:
    """A roster serves for as long as this stays the same."""
    members = [[p for p in group["params"] if p.requires_grad or is_trainable(p)] for group in groups]
    parameters = list(chain.from_iterable(members))
    return [list(map(len, members)), list(map(id, parameters)), *forms(parameters)]


class Roster:
    def __init__(self, groups: Sequence[Group]) -> None:
        members = trainable(groups)
        self.outline, self.parameters = outline(groups), list(members)
        self._group_of = np.array(list(members.values()), dtype=np.intp)
        self.coordinates = np.bincount(self._group_of, [p.numel() for p in members], len(groups)).tolist()
        self._gapped = [row for row, parameter in enumerate(members) if not is_dense(parameter)]
        self._table: Table | None = None

    def setting(self, groups: Sequence[Group], name: str) -> np.ndarray:
        """Its value for each parameter."""
        return np.array([float(group.get(name, 0)) for group in groups])[self._group_of]

    @contextmanager
    def table(self) -> Iterator[Table]:
        """For one step. A dense copy stands in for weights that have gaps in memory, and is written back."""
        weights = list(self.parameters)
        for row in self._gapped:
            weights[row] = weights[row].clone()
        table = Table(weights) if self._table is None else self._table.begin(weights)
        self._table = None if self._gapped else table
        try:
            yield table
        finally:
            table.end()
            for row in self._gapped:
                self.parameters[row].copy_(weights[row])
