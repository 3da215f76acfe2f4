"""Cuts parameters into the codec's tiles. Each has a member that sends it for its island, and an owner island."""

import heapq
import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, product
from typing import NamedTuple

import torch
from torch import Tensor

from signsvrg.exchange.vector import in_memory_order
from signsvrg.kernels.onebit.interface import MOST_SIDE, NO_RESIDUAL, Tiles, message_bytes

_LONGEST_EXACT_VECTOR = 1024
_TILES_AN_OWNER = 4  # with fewer, whoever has one more sends much more


class Tile(NamedTuple):
    parameter: int
    start: int  # in the parameter's memory
    stride: int
    rows: int
    columns: int
    member: int
    owner: int
    residual: int  # where it begins in its member's residuals
    share: int  # and in its owner's


def _matrices(like: Tensor) -> list[tuple[int, int, int]]:
    """Start, rows and columns. The rows are the outermost dimension in memory."""
    count, sides = like.numel(), sorted(zip(like.stride(), like.shape, strict=True))
    if like.dim() == 1 and count > _LONGEST_EXACT_VECTOR:  # as one row, it would take a byte a coordinate
        width = 8 * math.ceil(math.sqrt(count) / 8)
        return [(0, count // width, width), (count - count % width, 1, count % width)]
    sizes = [size for _, size in sides if size > 1]
    rows = sizes[-1] if len(sizes) > 1 else 1
    return [(0, rows, count // rows)]


def _cuts(length: int, side: int) -> list[tuple[int, int]]:
    """Nearly equal pieces, in whole bytes of signs."""
    size = 8 * math.ceil(length / math.ceil(length / side) / 8) if length else 1
    return [(first, min(size, length - first)) for first in range(0, length, size)]


class Tiling:
    """Depends on nothing but the parameters and the numbers of owners and members, since DDP rebuilds its buckets."""

    def __init__(self, parameters: Sequence[Tensor], owners: int, members: int = 1, bits: int = 1) -> None:
        self.bits = bits
        self.layouts: list[Tensor] = []
        self.tiles: list[list[Tile]] = []
        self.elements = [0] * members
        self.shares = [[0] * owners for _ in range(members)]
        self._loads = [(0, owner, member) for owner in range(owners) for member in range(members)]
        self.extend(parameters)

    def extend(self, parameters: Sequence[Tensor]) -> None:
        """The tiles that there are stay where they are."""
        first, owners = len(self.layouts), len(self.shares[0])
        self.layouts += map(in_memory_order, parameters)
        self.tiles += [[] for _ in parameters]
        roomy = owners == 1 or sum(like.numel() for like in self.layouts) >= _TILES_AN_OWNER * owners * MOST_SIDE**2
        # The least busy rank takes the next tile, which balances every run of parameters, and so every bucket.
        for index, start, stride, rows, columns in self._cut(first, MOST_SIDE if roomy else MOST_SIDE // 2):
            load, owner, member = self._loads[0]
            heapq.heapreplace(self._loads, (load + message_bytes(rows, columns, self.bits), owner, member))
            places = self.elements[member], self.shares[member][owner]
            self.tiles[index].append(Tile(index, start, stride, rows, columns, member, owner, *places))
            self.elements[member] += rows * columns
            self.shares[member][owner] += rows * columns

    def _cut(self, first: int, side: int) -> Iterator[tuple[int, int, int, int, int]]:
        for index in reversed(range(first, len(self.layouts))):
            for start, height, width in _matrices(self.layouts[index]):
                for (top, rows), (left, columns) in product(_cuts(height, side), _cuts(width, side)):
                    yield index, start + top * width + left, width, rows, columns


class BucketPlan:
    """Where the tiles of some parameters, whose gradients lie end to end, are in an island's message.

    The message has a part for each member, and that has a part for each owner.
    """

    def __init__(self, tiling: Tiling, indices: Sequence[int], own: int, device: torch.device, member: int = 0) -> None:
        self.indices = indices
        self.lengths = [tiling.layouts[index].numel() for index in indices]
        starts = dict(zip(indices, accumulate(self.lengths, initial=0), strict=False))
        tiles = sorted((tile for i in indices for tile in tiling.tiles[i]), key=lambda tile: (tile.member, tile.owner))
        self.widths = [0] * len(tiling.elements)  # bytes, by member
        self.sizes = [0] * len(tiling.shares[0])  # this member's bytes, by owner
        self.owned_elements, at = 0, 0
        rows, sent, owned, in_place = [], [], [], []
        for tile in tiles:
            size, is_sent = message_bytes(tile.rows, tile.columns, tiling.bits), tile.member == member
            window = [starts[tile.parameter] + tile.start, tile.stride, tile.rows, tile.columns]
            rows.append([*window, tile.residual if is_sent else NO_RESIDUAL, at])
            if is_sent:
                sent.append(rows[-1])
                if tile.owner == own:
                    owned.append([self.owned_elements, tile.columns, *window[2:], tile.share, self.sizes[own]])
                    in_place.append([*window, tile.share, self.sizes[own]])
                    self.owned_elements += tile.rows * tile.columns
                self.sizes[tile.owner] += size
            self.widths[tile.member] += size
            at += size
        self.tiles, self.sent, self.owned, self.owned_in_bucket = (
            Tiles.of(table, device, tiling.bits) for table in (rows, sent, owned, in_place)
        )
        self.part = slice(sum(self.widths[:member]), sum(self.widths[: member + 1]))
        self.parameter_of_tile = torch.tensor([tile.parameter for tile in tiles], dtype=torch.int64, device=device)
        first = sum((tile.member, tile.owner) < (member, own) for tile in tiles)
        self.owned_among_tiles = slice(first, first + len(owned))
