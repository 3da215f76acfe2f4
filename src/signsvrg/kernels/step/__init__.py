"""What every backend computes.

For each coordinate, with g the gradient and U its noise (see `noise`):

    v = g, or with momentum:  m ← β·m + (1 − β)·g,  v = m
    G = floor + |amplitude|, or with a peak A:  c = α·amplitude,  G = floor + (|c| + A),  A ← max(ρ·A, |v − c|)
    s = sign(v + G·U)
    x ← keep·x − lr·s

Backends do these operations in this order, in the weights' dtype and without fused multiply-add,
so that their results agree bit for bit. A coordinate whose gradient is NaN or infinite is counted,
keeps its momentum and peak, and gets s = 0.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from signsvrg.devices import upload
from signsvrg.kernels.noise import NoiseKey
from signsvrg.kernels.table import Kind, Table
from signsvrg.norms import joint_norm


class Tally(NamedTuple):
    distance: float  # ‖x − snapshot‖_q after the move
    violations: float  # coordinates with |v| > G
    non_finite: float  # coordinates whose gradient is NaN or infinite


@dataclass(slots=True)
class PendingTally:
    """Partial results, one row of `Tally` fields each, still on the device."""

    rows: list[Tensor]
    q: float = 1.0

    def read(self) -> Tally:
        """Waits for the device, and adds the rows up in an order that no thread count changes."""
        if not self.rows:
            return Tally(0.0, 0.0, 0.0)
        device = self.rows[0].device
        joined = self.rows[0] if len(self.rows) == 1 else torch.cat([row.to(device) for row in self.rows])
        rows = joined.cpu().double().numpy()
        return Tally(joint_norm(rows[:, 0].tolist(), self.q), float(rows[:, 1].sum()), float(rows[:, 2].sum()))


class Backend(Protocol):
    """`rates` takes the place of each row's lr and keep. It and `coefficients` are float64, on the device."""

    name: str
    block: int  # the coordinates that it works on together

    def step(self, table: Table, key: NoiseKey, q: float, commit: bool, rates: Tensor | None = None) -> PendingTally:
        """Moves the weights by their noisy signs. Without `commit`, writes nothing and only measures."""

    def encode(self, table: Table, key: NoiseKey, bits: Tensor) -> PendingTally:
        """Packs s > 0 into the uint8 vector `bits`, coordinate j at bit j % 8 of byte j // 8.

        Where s = 0 the bit is U > 0, a fair coin. Spare bits of a tensor's last byte are zero.
        """

    def apply(
        self, table: Table, planes: Tensor, coefficients: Tensor, q: float, commit: bool, rates: Tensor | None = None
    ) -> PendingTally:
        """Moves row i by s = c[i, 0] + Σ_k c[i, 1 + k]·bit_k, where bit_k comes from `planes[k]`.

        `planes` has rows of packed bits: one rank's signs each, or one binary digit of a vote count.
        """


# What the compiled backends share: a launch for each dtype and device.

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
