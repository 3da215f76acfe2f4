"""How the one- and two-bit averagers cut parameters into tiles, and keep each tile's residual.

A tile is a small matrix that is compressed by itself. One member of each island sends it, and on more than two islands
one island owns it: that island averages the tile, and compresses the mean again.
"""

import heapq
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import accumulate, product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from signsvrg.codecs.base import in_memory_order
from signsvrg.comm.link import Transport
from signsvrg.devices import upload
from signsvrg.kernels.codec import MOST_SIDE, NO_RESIDUAL, Tiles, message_bytes
from signsvrg.kernels.table import flat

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
        lengths = [tiling.layouts[index].numel() for index in indices]
        starts = dict(zip(indices, accumulate(lengths, initial=0), strict=False))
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
        parameters = torch.tensor([tile.parameter for tile in tiles], dtype=torch.int64, device="cpu")
        self.parameter_of_tile = upload(parameters, device)
        first = sum((tile.member, tile.owner) < (member, own) for tile in tiles)
        self.owned_among_tiles = slice(first, first + len(owned))


def _window(tensor: Tensor, start: int, stride: int, rows: int, columns: int) -> Tensor:
    return flat(tensor)[start:].as_strided((rows, columns), (stride, 1))


def _span(tiles: Sequence[Tile], field: str) -> slice:
    first = getattr(tiles[0], field) if tiles else 0
    return slice(first, first + sum(tile.rows * tile.columns for tile in tiles))


class Residuals:
    """Tile by tile: `own` for what this rank sends of its island's gradient, and `share` for the means that it owns.

    The optimizer has yet to get the mean over the islands of `own`, and every `share` in full.
    """

    def __init__(self, tiling: Tiling, transport: Transport, member: int, home: torch.device) -> None:
        self._tiling, self._transport, self._member, self._home = tiling, transport, member, home
        self.own = self.share = torch.zeros(0, dtype=torch.float32, device=home)
        self.grow()

    def grow(self) -> None:
        """Follows the tiling, after it has been extended."""
        transport = self._transport
        sent = [[tile for tile in tiles if tile.member == self._member] for tiles in self._tiling.tiles]
        owned = [[tile for tile in tiles if transport.sliced and tile.owner == transport.own] for tiles in sent]
        self._spans = [(_span(a, "residual"), _span(b, "share")) for a, b in zip(sent, owned, strict=True)]
        self._sent = [[*tile[:5], tile.residual] for tiles in sent for tile in tiles]
        self._owned = [[*tile[:5], tile.share] for tiles in owned for tile in tiles]
        self.own, self.share = (
            torch.nn.functional.pad(old, (0, sum(tile[3] * tile[4] for tile in tiles) - len(old)))
            for old, tiles in ((self.own, self._sent), (self.share, self._owned))
        )

    def of(self, parameter: int) -> list[Tensor]:
        """Views of all that belongs to it."""
        own, share = self._spans[parameter]
        return [self.own[own], self.share[share]]

    @contextmanager
    def on_device(self) -> Iterator[None]:
        """Under `offload` they are in host memory, except while the codec needs them."""
        self._move(self._transport.link.device)
        yield
        self._move(self._home)

    def _move(self, device: torch.device) -> None:
        self.own, self.share = self.own.to(device), self.share.to(device)

    def state_dict(self) -> dict[str, Any]:
        """Describes itself, so that it loads under any other tiling."""
        layouts = [[list(like.shape), list(like.stride())] for like in self._tiling.layouts]
        own, share = self.own.to("cpu", copy=True), self.share.to("cpu", copy=True)
        return {"own": own, "own_tiles": self._sent, "share": share, "share_tiles": self._owned, "layouts": layouts}

    def load(self, state: Mapping[str, Any], islands: int) -> None:
        """Takes this rank's own state, from a run on as many ranks."""
        shapes, strides = zip(*state["layouts"], strict=True)
        require_same_shapes(list(shapes) == [list(like.shape) for like in self._tiling.layouts])
        alike = list(strides) == [list(like.stride()) for like in self._tiling.layouts]
        if not (alike and state["share_tiles"] == self._owned):
            self._fill(_with_share(state, islands))
            return
        if state["own_tiles"] == self._sent:
            self.own.copy_(state["own"])
        else:
            self._fill(_whole_tensors(state))
        self.share.copy_(state["share"])

    def add_mean(self, states: Sequence[Mapping[str, Any]], islands: int, places: Sequence[Sequence[int]]) -> None:
        """Takes over all that other ranks had left out. `places` has our index of each of a state's parameters."""
        totals = self._blank()
        for state, indices in zip(states, places, strict=True):
            for index, residual in zip(indices, _with_share(state, islands), strict=True):
                totals[index].add_(residual, alpha=1 / islands)
        self._fill(totals)

    def _blank(self) -> list[Tensor]:
        return [torch.zeros_like(like, device="cpu") for like in self._tiling.layouts]

    def _fill(self, residuals: Sequence[Tensor]) -> None:
        laid_out = [blank.copy_(residual) for blank, residual in zip(self._blank(), residuals, strict=True)]
        own = torch.empty_like(self.own, device="cpu")
        for parameter, *place, at in self._sent:
            window = _window(laid_out[parameter], *place)
            own[at:][: window.numel()].view(window.shape).copy_(window)
        self.own.copy_(own)
        self.share.zero_()


def require_same_shapes(fits: bool) -> None:
    if not fits:
        raise ValueError(
            "The stored residuals do not fit this model's trainable parameters. Load them into the model that "
            "they were saved from, with the same parameters frozen."
        )


def _scattered(tensors: list[Tensor], values: Tensor, tiles: Sequence[Sequence[int]], weight: int) -> list[Tensor]:
    for parameter, *place, at in tiles:
        window = _window(tensors[parameter], *place)
        window.add_(values[at:][: window.numel()].view(window.shape), alpha=weight)
    return tensors


def _with_share(state: Mapping[str, Any], islands: int) -> list[Tensor]:
    """A rank's residuals with its share folded in. Their sum over the ranks is `islands` times all that is left."""
    return _scattered(_whole_tensors(state), state["share"].cpu(), state["share_tiles"], islands)


def _whole_tensors(state: Mapping[str, Any]) -> list[Tensor]:
    blank = [torch.empty_strided(*layout, dtype=torch.float32).zero_() for layout in state["layouts"]]
    return _scattered(blank, state["own"].cpu(), state["own_tiles"], 1)
