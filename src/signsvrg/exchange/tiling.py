"""Cuts parameters into the codec's tiles, and gives each tile an owner."""

import heapq
import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, product
from typing import NamedTuple

import torch
from torch import Tensor

from signsvrg.kernels.onebit.interface import MOST_SIDE, RESIDUAL, Tiles, message_bytes

_LONGEST_EXACT_VECTOR = 1024
_TILES_AN_OWNER = 4  # with fewer, whoever has one more sends much more


class Tile(NamedTuple):
    parameter: int
    start: int  # in the parameter's memory
    stride: int
    rows: int
    columns: int
    owner: int
    residual: int  # where it begins in a rank's residuals
    share: int  # and in its owner's


def in_memory_order(parameter: Tensor) -> Tensor:
    """Uninitialized, and laid out as DDP lays the parameter's gradient out in a bucket."""
    like = torch.empty_like(parameter, dtype=torch.float32, device="meta")
    return like if like.stride() == parameter.stride() else like.contiguous()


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
    """Depends on nothing but the parameters and the number of owners, since DDP rebuilds its buckets."""

    def __init__(self, parameters: Sequence[Tensor], owners: int) -> None:
        self.layouts = [in_memory_order(parameter) for parameter in parameters]
        self.coordinates = sum(parameter.numel() for parameter in parameters)
        roomy = owners == 1 or self.coordinates >= _TILES_AN_OWNER * owners * MOST_SIDE**2
        self.tiles: list[list[Tile]] = [[] for _ in parameters]
        self.shares = [0] * owners  # coordinates
        # The least busy owner takes the next tile, which balances every run of parameters, and so every bucket.
        loads, residual = [(0, owner) for owner in range(owners)], 0
        for index, start, stride, rows, columns in self._cut(MOST_SIDE if roomy else MOST_SIDE // 2):
            load, owner = loads[0]
            heapq.heapreplace(loads, (load + message_bytes(rows, columns), owner))
            self.tiles[index].append(Tile(index, start, stride, rows, columns, owner, residual, self.shares[owner]))
            residual += rows * columns
            self.shares[owner] += rows * columns

    def _cut(self, side: int) -> Iterator[tuple[int, int, int, int, int]]:
        for index, like in reversed(list(enumerate(self.layouts))):
            for start, height, width in _matrices(like):
                for (top, rows), (left, columns) in product(_cuts(height, side), _cuts(width, side)):
                    yield index, start + top * width + left, width, rows, columns


class BucketPlan:
    """Where the tiles of some parameters, whose gradients lie end to end, are in a message."""

    def __init__(self, tiling: Tiling, indices: Sequence[int], own: int, device: torch.device) -> None:
        self.indices = indices
        starts = dict(zip(indices, accumulate((tiling.layouts[i].numel() for i in indices), initial=0), strict=False))
        tiles = sorted((tile for index in indices for tile in tiling.tiles[index]), key=lambda tile: tile.owner)
        self.sizes, self.owned_coordinates = [0] * len(tiling.shares), 0
        rows, owned_rows, in_place, at = [], [], [], 0
        for tile in tiles:
            shape, size = (tile.rows, tile.columns), message_bytes(tile.rows, tile.columns)
            rows.append([starts[tile.parameter] + tile.start, tile.stride, *shape, tile.residual, at])
            if tile.owner == own:
                owned_rows.append([self.owned_coordinates, tile.columns, *shape, tile.share, self.sizes[own]])
                in_place.append([*rows[-1][:RESIDUAL], *owned_rows[-1][RESIDUAL:]])
                self.owned_coordinates += tile.rows * tile.columns
            self.sizes[tile.owner] += size
            at += size
        self.tiles, self.owned = Tiles.of(rows, device), Tiles.of(owned_rows, device)
        self.owned_in_bucket = Tiles.of(in_place, device)
        self.parameter_of_tile = torch.tensor([tile.parameter for tile in tiles], dtype=torch.int64, device=device)
        first = sum(tile.owner < own for tile in tiles)
        self.owned_among_tiles = slice(first, first + len(owned_rows))
