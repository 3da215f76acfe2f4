"""What the compiled backends share: a launch for each dtype and device."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from signsvrg.kernels.interface import PendingTally
from signsvrg.kernels.noise import NoiseKey
from signsvrg.kernels.table import Kind, Table
from signsvrg.transfer import upload

STEP, ENCODE, APPLY = range(3)


@dataclass(slots=True)
class Launch:
    job: int
    kind: Kind
    addresses: np.ndarray
    scalars: np.ndarray
    key: NoiseKey
    q: float
    commit: bool
    planes: Tensor | None  # packed bits: written by ENCODE, read by APPLY
    rates: Tensor | None
    coefficients: Tensor | None


def split_into_blocks(counts: Sequence[int], size: int) -> np.ndarray:
    """One row (operand, first element) for each block of `size` elements."""
    blocks = -(-np.asarray(counts, dtype=np.int64) // size)
    operand = np.repeat(np.arange(len(counts), dtype=np.int64), blocks)
    position = np.arange(len(operand), dtype=np.int64) - (np.cumsum(blocks) - blocks)[operand]
    return np.stack([operand, position * size], axis=1)


class CompiledBackend(ABC):
    name: str
    block: int

    @abstractmethod
    def _launch(self, launch: Launch) -> Tensor:
        """Runs the kernel, and returns rows of `Tally` fields."""

    def step(self, table: Table, key: NoiseKey, q: float, commit: bool, rates: Tensor | None = None) -> PendingTally:
        return self._run(STEP, table, key, q, commit, None, rates, None)

    def encode(self, table: Table, key: NoiseKey, bits: Tensor) -> PendingTally:
        return self._run(ENCODE, table, key, 1.0, True, bits[None], None, None)

    def apply(
        self, table: Table, planes: Tensor, coefficients: Tensor, q: float, commit: bool, rates: Tensor | None = None
    ) -> PendingTally:
        return self._run(APPLY, table, NoiseKey(0, 0), q, commit, planes, rates, coefficients)

    def _run(
        self,
        job: int,
        table: Table,
        key: NoiseKey,
        q: float,
        commit: bool,
        planes: Tensor | None,
        rates: Tensor | None,
        coefficients: Tensor | None,
    ) -> PendingTally:
        tallies = []
        for kind in table.kinds:
            own = (table.addresses[kind.rows], table.scalars[kind.rows])
            settled = (_rows_of(kind, rates), _rows_of(kind, coefficients))
            tallies.append(self._launch(Launch(job, kind, *own, key, q, commit, planes, *settled)))
        if commit and job != ENCODE:
            # Autograd and weight caches cannot see writes through raw addresses.
            torch.autograd.graph.increment_version(table.weights)
        return PendingTally(tallies, q)


def _rows_of(kind: Kind, values: Tensor | None) -> Tensor | None:
    if values is None or isinstance(kind.rows, slice):
        return values
    return values[upload(kind.rows, values.device)].to(kind.device)
