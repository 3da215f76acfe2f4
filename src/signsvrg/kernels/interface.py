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

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from signsvrg.kernels.noise import NoiseKey
from signsvrg.kernels.table import Table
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
