"""Shifts and mirror images: at random for training, and in fixed views for test-time augmentation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from signsvrg.bench import UsageError
from signsvrg.devices import upload


@dataclass(frozen=True)
class Augmentation:
    shift: int  # the largest, in pixels
    fill: str  # what the pixels that a shift uncovers show
    flip: str

    @classmethod
    def of(cls, config: Any, side: int) -> "Augmentation":
        """`data.augment` decides whatever the other keys leave unset."""
        usual_shift, usual_flip = (max(side // 8, 1), "random") if config.augment else (0, "none")
        shift = usual_shift if config.get("shift") is None else config.shift
        if shift >= side:
            raise UsageError(f"data.shift={shift} would move images of {side} pixels out of sight. Use a smaller one.")
        return cls(shift, config.get("shift_fill") or "black", config.get("flip") or usual_flip)

    def __call__(self, pixels: Tensor, turns: Tensor | None) -> Tensor:
        """Alternating flips mirror the images whose entry in `turns` is odd, and are random without it."""
        # The numbers are drawn on the host, so that a seed gives the same images on any device.
        count, device = len(pixels), pixels.device
        if self.shift:
            top, left = upload(torch.randint(2 * self.shift + 1, (2, count)), device)
            padded = pad(pixels, [self.shift] * 4, mode="reflect" if self.fill == "reflect" else "constant")
            crops = padded.unfold(2, pixels.shape[2], 1).unfold(3, pixels.shape[3], 1)
            pixels = crops[torch.arange(count, device=device), :, top, left]
        if self.flip == "none":
            return pixels
        odd = turns % 2 if self.flip == "alternating" and turns is not None else torch.randint(2, (count,))
        mirrored = upload(odd.nonzero()[:, 0], device)
        return pixels.index_copy(0, mirrored, pixels.index_select(0, mirrored).flip(3))


def weighted_views(images: Tensor, mirror: bool) -> Iterator[tuple[float, Tensor]]:
    """The images as they are and moved a pixel either way along the diagonal (Jordan, arXiv:2404.00498, 3.5)."""
    padded = pad(images, [1] * 4, mode="reflect")
    for weight, view in (0.5, images), (0.25, padded[..., :-2, :-2]), (0.25, padded[..., 2:, 2:]):
        yield from [(weight / 2, view), (weight / 2, view.flip(3))] if mirror else [(weight, view)]
