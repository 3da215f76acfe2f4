"""What a rank of the one-bit exchange still owes, and how that is stored."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from signsvrg.exchange.tiling import Tiling
from signsvrg.exchange.transport import Transport
from signsvrg.kernels.layout import flat


def _window(tensor: Tensor, start: int, stride: int, rows: int, columns: int) -> Tensor:
    return flat(tensor)[start:].as_strided((rows, columns), (stride, 1))


class Residuals:
    """Tile by tile: `own` for this rank's gradient, and `share` for the mean of the tiles that it owns.

    The optimizer is owed the mean over the ranks of `own`, and every `share` in full.
    """

    def __init__(self, tiling: Tiling, transport: Transport) -> None:
        self._tiling, device = tiling, transport.link.device
        self._tiles = [tile for tiles in tiling.tiles for tile in tiles]
        owned = [tile for tile in self._tiles if transport.sliced and tile.owner == transport.own]
        self._owned = [[*tile[:5], tile.share] for tile in owned]
        self.own = torch.zeros(tiling.coordinates, dtype=torch.float32, device=device)
        self.share = self.own.new_zeros(sum(tile.rows * tile.columns for tile in owned))

    def state_dict(self) -> dict[str, Any]:
        """Describes itself, so that it loads under any other tiling."""
        residuals, own = self._blank(), self.own.cpu()
        for tile in self._tiles:
            window = _window(residuals[tile.parameter], *tile[1:5])
            window.copy_(own[tile.residual :][: window.numel()].view(window.shape))
        return {"residuals": residuals, "share": self.share.to("cpu", copy=True), "share_tiles": self._owned}

    def load(self, state: Mapping[str, Any], ranks: int) -> None:
        """Takes this rank's own state, from a run on as many ranks."""
        self._require_shapes(state)
        strides = [residual.stride() for residual in state["residuals"]]
        if state["share_tiles"] == self._owned and strides == [like.stride() for like in self._tiling.layouts]:
            self._fill(state["residuals"])
            self.share.copy_(state["share"])
        else:
            self._fill(_with_share(state, ranks))

    def load_mean(self, states: Sequence[Mapping[str, Any]]) -> None:
        """Takes over all that other ranks owed."""
        totals = self._blank()
        for state in states:
            self._require_shapes(state)
            for total, residual in zip(totals, _with_share(state, len(states)), strict=True):
                total.add_(residual, alpha=1 / len(states))
        self._fill(totals)

    def _blank(self) -> list[Tensor]:
        return [torch.zeros_like(like, device="cpu") for like in self._tiling.layouts]

    def _fill(self, residuals: Sequence[Tensor]) -> None:
        laid_out = [blank.copy_(residual) for blank, residual in zip(self._blank(), residuals, strict=True)]
        own = torch.empty_like(self.own, device="cpu")
        for tile in self._tiles:
            window = _window(laid_out[tile.parameter], *tile[1:5])
            own[tile.residual :][: window.numel()].view(window.shape).copy_(window)
        self.own.copy_(own)
        self.share.zero_()

    def _require_shapes(self, state: Mapping[str, Any]) -> None:
        if [residual.shape for residual in state["residuals"]] != [like.shape for like in self._tiling.layouts]:
            raise ValueError(
                "The stored residuals do not fit this model's trainable parameters. Load them into the model that "
                "they were saved from, with the same parameters frozen."
            )


def _with_share(state: Mapping[str, Any], ranks: int) -> list[Tensor]:
    """A rank's residuals with its share folded in, such that the mean over the ranks is all that is owed."""
    residuals, share = [residual.to("cpu", copy=True) for residual in state["residuals"]], state["share"].cpu()
    for parameter, *place, at in state["share_tiles"]:
        window = _window(residuals[parameter], *place)
        window.add_(share[at:][: window.numel()].view(window.shape), alpha=ranks)
    return residuals
