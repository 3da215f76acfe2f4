"""What every codec computes, and the bytes that it writes.

For each tile, a small matrix of values g with a residual e, all in float32:

    u = PACE·e + g/unit
    r, c = the sums of |u| along rows and along columns, each rounded to a byte on a logarithmic scale
    t = gain·⟨|u|, r cᵀ⟩ / ‖r cᵀ‖²
    q = t·(r cᵀ) ⊙ sign(u)
    e ← e + g/unit − q

With gain 1, t is the least-squares scale, so that ‖u − q‖ ≤ ‖u‖ for any gain from 0 to 2. A single row is
exact to a byte already, and takes no gain. If u is not finite, t is NaN.

With two bits, r cᵀ is first multiplied by HIGH wherever |uᵢⱼ| > SPLIT·(row i's sum)·cⱼ/Σc. Those are Lloyd and Max's
four levels for a Gaussian. They leave out so little that it can be sent at a slow PACE. Sent at once, it would delay
the gradient at a low gain, and swell it at a high one.

A tile's message has two float32, t and whether the tile was used; then r and c; then the signs, each row starting a
byte, with column j at bit j % 8 and set for u < 0; then with two bits, likewise, which are high. It is padded to whole
float32.

Encoding sums in each backend's own order. Decoding is the same on all, bit for bit: it adds (t·rᵢ)·(±cⱼ)·level
message by message, without fused multiply-add.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from signsvrg.devices import upload

MOST_SIDE = 256
HEADER = 8
# Columns of `Tiles.table`, which the kernels unpack in this order.
# A residual's rows lie end to end; the values' rows lie STRIDE apart.
VALUES, STRIDE, ROWS, COLUMNS, RESIDUAL, MESSAGE = range(6)
# A factor's byte is a float32 cut to three bits of mantissa and five of exponent, relative to the largest factor.
FACTOR_SHIFT, FACTOR_BIAS = 20, 768
SMALLEST_SCALE, LARGEST_SCALE = 2.0**-100, 2.0**120  # below, nothing is sent; above, q could overflow
SKIP, DECODE, COMMIT = range(3)
SPLIT, HIGH = 1.23, 3.375
PACE = {1: 1.0, 2: 1 / 16}  # by bits
NO_RESIDUAL = -1  # in the table, for a tile that another rank encodes. It is never committed.


def message_bytes(rows: Any, columns: Any, bits: int = 1) -> Any:
    return (HEADER + rows + columns + bits * rows * ((columns + 7) // 8) + 3) // 4 * 4


@dataclass
class Tiles:
    table: Tensor  # int64, on the values' device
    rows: list[list[int]]  # the same on the host
    bits: int = 1

    @classmethod
    def of(cls, rows: list[list[int]], device: torch.device, bits: int = 1) -> "Tiles":
        table = torch.tensor(rows, dtype=torch.int64, device="cpu").view(-1, MESSAGE + 1)
        return cls(upload(table, device), rows, bits)


class Feedback(NamedTuple):
    """Makes `decode` update the residuals first, from the values that it is about to overwrite."""

    residuals: Tensor
    sent: Tensor  # the message that `encode` made of these values and residuals
    actions: Tensor  # for each tile, as int32: SKIP it, DECODE it only, or COMMIT its residual too


class Codec(Protocol):
    """Tensors are flat and contiguous. `unit` is a float32 scalar on the device."""

    name: str

    def encode(
        self, tiles: Tiles, values: Tensor, residuals: Tensor, unit: Tensor, gain: float, message: Tensor
    ) -> None:
        """Writes only `message`: whether the step counts is not known yet."""

    def decode(
        self, tiles: Tiles, messages: Tensor, unit: Tensor, values: Tensor, feedback: Feedback | None = None
    ) -> None:
        """Sets the values to `unit` times the mean of the q in the rows of `messages`."""
