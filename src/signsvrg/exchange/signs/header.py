"""The few bytes in front of a rank's signs, which spare the ranks a second collective to agree on a step.

Two float64: the violations, and the coordinates that are not finite. Then with error feedback a float32 scale for
each tensor, and last a bit for each, whether it has a gradient. It is padded to whole words.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from signsvrg.kernels.reference import unpack
from signsvrg.transfer import upload

OVERFLOW = math.inf  # as the count of coordinates that are not finite: the loss scaler skipped this step
_COUNTS = 16


class MergedHeader(NamedTuple):
    """All ranks' headers, joined on the device."""

    tally: Tensor  # a row of `Tally` fields
    moving: Tensor  # for each tensor: some rank has a gradient for it, and the step counts
    scales: Tensor  # a row for each rank


def pack_header(counts: Tensor, used: np.ndarray, scales: Tensor | None) -> Tensor:
    front = [counts.view(torch.uint8), *(() if scales is None else (scales.view(torch.uint8),))]
    flags = np.packbits(used, bitorder="little")
    padding = np.zeros(-(sum(map(len, front)) + len(flags)) % 8, dtype=np.uint8)
    return torch.cat([*front, upload(np.concatenate([flags, padding]), counts.device)])


def merge_headers(rows: Tensor, tensors: int, scaled: bool) -> MergedHeader:
    rows = rows.contiguous()
    violations, non_finite = rows.view(torch.float64)[:, :2].sum(dim=0)
    end = _COUNTS + 4 * tensors * scaled
    flags = rows[:, end:].flatten()
    used = unpack(flags, 8 * len(flags)).view(len(rows), -1)[:, :tensors].amax(dim=0) > 0
    tally = torch.stack([torch.zeros_like(violations), violations / len(rows), non_finite])[None]
    return MergedHeader(tally, used & (non_finite == 0), rows.view(torch.float32)[:, _COUNTS // 4 : end // 4])
