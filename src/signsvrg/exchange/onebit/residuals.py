"""What a rank's messages have left out so far, and how that is stored."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from signsvrg.exchange.comm.transport import Transport
from signsvrg.exchange.onebit.tiling import Tile, Tiling
from signsvrg.kernels.layout import flat


def _window(tensor: Tensor, start: int, stride: int, rows: int, columns: int) -> Tensor:
    return flat(tensor)[start:].as_strided((rows, columns), (stride, 1))


def _span(tiles: Sequence[Tile], field: str) -> slice:
    first = getattr(tiles[0], field) if tiles else 0
    return slice(first, first + sum(tile.rows * tile.columns for tile in tiles))


class Residuals:
    """Tile by tile: `own` for what this rank sends of its island's gradient, and `share` for the means that it owns.

    The optimizer has yet to get the mean over the islands of `own`, and every `share` in full.
    """

    def __init__(self, tiling: Tiling, transport: Transport, member: int) -> None:
        self._tiling, self._transport, self._member = tiling, transport, member
        self.own = self.share = torch.zeros(0, dtype=torch.float32, device=transport.link.device)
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

    def move(self, device: torch.device) -> None:
        self.own, self.share = self.own.to(device), self.share.to(device)

    def state_dict(self) -> dict[str, Any]:
        """Describes itself, so that it loads under any other tiling."""
        state = {"share": self.share.to("cpu", copy=True), "share_tiles": self._owned}
        if len(self._tiling.elements) > 1:  # whole tensors would be mostly zeros
            layouts = [[list(like.shape), list(like.stride())] for like in self._tiling.layouts]
            return state | {"own": self.own.to("cpu", copy=True), "own_tiles": self._sent, "layouts": layouts}
        return state | {"residuals": _scattered(self._blank(), self.own.cpu(), self._sent, 1)}

    def load(self, state: Mapping[str, Any], islands: int) -> None:
        """Takes this rank's own state, from a run on as many ranks."""
        layouts = self._require_shapes(state)
        alike = [strides for _, strides in layouts] == [list(like.stride()) for like in self._tiling.layouts]
        if not (alike and state["share_tiles"] == self._owned and state.get("own_tiles", self._sent) == self._sent):
            self._fill(_with_share(state, islands))
            return
        if "own" in state:
            self.own.copy_(state["own"])
        else:
            self._fill(state["residuals"])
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

    def _require_shapes(self, state: Mapping[str, Any]) -> list[list[list[int]]]:
        layouts = stored_layouts(state)
        require_fit([shape for shape, _ in layouts] == [list(like.shape) for like in self._tiling.layouts])
        return layouts


def require_fit(fits: bool) -> None:
    if not fits:
        raise ValueError(
            "The stored residuals do not fit this model's trainable parameters. Load them into the model that "
            "they were saved from, with the same parameters frozen."
        )


def stored_layouts(state: Mapping[str, Any]) -> list[list[list[int]]]:
    """The shape and the strides of each parameter."""
    return state.get("layouts") or [[list(each.shape), list(each.stride())] for each in state["residuals"]]


def _scattered(tensors: list[Tensor], values: Tensor, tiles: Sequence[Sequence[int]], weight: int) -> list[Tensor]:
    for parameter, *place, at in tiles:
        window = _window(tensors[parameter], *place)
        window.add_(values[at:][: window.numel()].view(window.shape), alpha=weight)
    return tensors


def _with_share(state: Mapping[str, Any], islands: int) -> list[Tensor]:
    """A rank's residuals with its share folded in. Their sum over the ranks is `islands` times all that is left."""
    if "own" in state:
        blank = [torch.empty_strided(*layout, dtype=torch.float32).zero_() for layout in state["layouts"]]
        residuals = _scattered(blank, state["own"].cpu(), state["own_tiles"], 1)
    else:
        residuals = [residual.to("cpu", copy=True) for residual in state["residuals"]]
    return _scattered(residuals, state["share"].cpu(), state["share_tiles"], islands)
