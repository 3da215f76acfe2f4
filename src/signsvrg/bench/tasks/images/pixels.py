"""From an image of any mode and depth to bytes."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from PIL import Image

_GREY = (128, 128, 128, 255)  # behind what is transparent, since the ink may be black or white


class Range(NamedTuple):
    """The values that become 0 and 255. It is one for a whole data set, so that a dark image stays darker."""

    low: float
    high: float

    @classmethod
    def of(cls, arrays: Iterable[np.ndarray]) -> "Range":
        ends = [(array.min(), array.max(), array.dtype.kind == "f") for array in arrays if array.size]
        lows, highs, floats = zip(*ends, strict=True)
        low, high = float(min(lows)), float(max(highs))
        if low < 0:
            return cls(low, max(high, 0))
        if any(floats) and high <= 1:
            return cls(0, 1)
        return cls(0, max(2 ** math.ceil(math.log2(high + 1)) - 1, 255))  # such as 12 bits that are stored in 16

    def to_bytes(self, array: np.ndarray) -> np.ndarray:
        if array.dtype.kind != "f" and self.low == 0:
            return (array // (int(self.high + 1) // 256 or 1)).astype(np.uint8)
        return np.rint((array.astype(np.float64) - self.low) * 255 / (self.high - self.low)).astype(np.uint8)


def is_deep(image: Image.Image) -> bool:
    """Whether `convert` would clip its values."""
    return image.mode.startswith(("I", "F"))


def opaque(image: Image.Image, mode: str) -> Image.Image:
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, _GREY), image.convert("RGBA"))
    return image.convert(mode)
