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

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from signsvrg.kernels.noise import NoiseKey
from signsvrg.norms import joint_norm


@dataclass(slots=True)
class Operand:
    """One parameter and what a kernel needs to move it. A missing tensor counts as zeros.

    All tensors are dense and share the weights' dtype and strides; kernels walk them in memory order.
    """

    weights: Tensor
    offset: int  # coordinate of the first element, a multiple of 8: places it in the noise and on the wire
    gradient: Tensor | None = None
    lr: float = 0.0
    keep: float = 1.0
    floor: float = 0.0
    amplitude: Tensor | None = None
    momentum: Tensor | None = None
    beta: float = 0.0
    peak: Tensor | None = None
    peak_decay: float = 0.0
    alpha: float = 1.0
    snapshot: Tensor | None = None  # without one, the tensor is left out of the distance

    @property
    def moves(self) -> bool:
        return self.lr != 0 or self.keep != 1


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
        rows = torch.cat([row.to(device) for row in self.rows]).cpu().double().numpy()
        return Tally(joint_norm(rows[:, 0], self.q), float(rows[:, 1].sum()), float(rows[:, 2].sum()))


class Backend(Protocol):
    name: str

    def step(self, operands: Sequence[Operand], key: NoiseKey, q: float, commit: bool) -> PendingTally:
        """Moves the weights by their noisy signs. Without `commit`, writes nothing and only measures."""

    def encode(self, operands: Sequence[Operand], key: NoiseKey, bits: Tensor) -> PendingTally:
        """Packs s > 0 into the uint8 vector `bits`, coordinate j at bit j % 8 of byte j // 8.

        Where s = 0 the bit is U > 0, a fair coin. Spare bits of a tensor's last byte are zero.
        """

    def apply(
        self, operands: Sequence[Operand], planes: Tensor, coefficients: Tensor, q: float, commit: bool
    ) -> PendingTally:
        """Moves operand i by s = c[i, 0] + Σ_k c[i, 1 + k]·bit_k, where bit_k comes from `planes[k]`.

        `planes` has rows of packed bits: one rank's signs each, or one binary digit of a vote count.
        `coefficients` is float64, on the CPU.
        """


def packed_bytes(coordinates: int) -> int:
    return (coordinates + 7) // 8
