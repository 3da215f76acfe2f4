"""The 1-bit exchanges: every rank's packed signs in, the direction that all ranks apply out."""

import numpy as np
import torch
from torch import Tensor

from signsvrg.exchange.bitplanes import count_votes, majority
from signsvrg.exchange.header import Header
from signsvrg.exchange.link import Link
from signsvrg.kernels.interface import packed_bytes
from signsvrg.kernels.noise import NoiseKey

# Up to these sizes, sending everything to everyone takes no more bits than slicing, and one round less.
_MOST_RANKS_UNSLICED = {"mean": 4, "vote": 2}


class SignExchange:
    """With few ranks, each receives all signs. With more, each reduces one slice, and the slices are gathered."""

    def __init__(self, mode: str, link: Link) -> None:
        self.mode = mode
        self.link = link
        self.sliced = link.size > _MOST_RANKS_UNSLICED[mode]

    def blank_bits(self, coordinates: int) -> Tensor:
        """Room for the signs, padded so that every slice is whole 64-bit words."""
        unit = 8 * (self.link.size if self.sliced else 1)
        size = packed_bytes(coordinates)
        return torch.zeros(size + -size % unit, dtype=torch.uint8, device=self.link.device)

    def send(self, header: Header, bits: Tensor) -> tuple[Header, Tensor]:
        """Returns the merged header, and a row for each rank: all its signs, or those of this rank's slice."""
        front = header.pack(bits.device)
        if self.sliced:
            size = self.link.size
            rows = self.link.all_to_all(torch.cat([front.expand(size, -1), bits.view(size, -1)], dim=1))
        else:
            rows = self.link.all_gather(torch.cat([front, bits]))
        return header.merge(rows[:, : len(front)]), rows[:, len(front) :]

    def reduce(self, rows: Tensor, tie_key: NoiseKey) -> tuple[Tensor, list[int], int]:
        """Returns planes, coefficients and a divisor: the direction is (c₀ + Σ c_k·bit_k) / divisor.

        The sum is a small whole number, so it is exact, and the same however the ranks got to it.
        """
        size = self.link.size
        if self.mode == "vote":
            winners = majority(rows, self._coins(tie_key, rows))
            return self._join_slices(winners[None]), [-1, 2], 1
        if not self.sliced:
            return rows, [-size] + [2] * size, size
        digits = self._join_slices(count_votes(rows))
        return digits, [-size] + [2 << position for position in range(len(digits))], size

    def _join_slices(self, planes: Tensor) -> Tensor:
        return self.link.all_gather(planes).transpose(0, 1).flatten(1).contiguous() if self.sliced else planes

    def _coins(self, key: NoiseKey, rows: Tensor) -> Tensor:
        words = rows.shape[1] // 8
        stream = np.random.PCG64(list(key)).advance(self.link.rank * words if self.sliced else 0)
        return torch.from_numpy(stream.random_raw(words).view(np.uint8)).to(rows.device)
