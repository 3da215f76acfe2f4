"""Launches the CUDA codec, without waiting for the device."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from signsvrg.kernels import triton_backend
from signsvrg.kernels.onebit.interface import Feedback, Tiles
from signsvrg.kernels.onebit.triton_kernel import decode_kernel, encode_kernel

BAND = 8
COMPILE_OPTIONS = triton_backend.COMPILE_OPTIONS | {
    "num_warps": 32
}  # with fewer threads, each needs too many registers


def _launch(kernel: Any, tiles: Tiles, *arguments: Any) -> None:
    device = tiles.table.device
    if tiles.rows:
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            kernel[(len(tiles.rows),)](tiles.table, *arguments, BAND, BITS=tiles.bits, **COMPILE_OPTIONS)


class TritonCodec:
    name = "triton"

    def encode(
        self, tiles: Tiles, values: Tensor, residuals: Tensor, unit: Tensor, gain: float, message: Tensor
    ) -> None:
        _launch(encode_kernel, tiles, values, residuals, unit, float(gain), message)

    def decode(
        self, tiles: Tiles, messages: Tensor, unit: Tensor, values: Tensor, feedback: Feedback | None = None
    ) -> None:
        rest = (*feedback, True) if feedback else (values, messages, tiles.table, False)
        _launch(decode_kernel, tiles, messages, messages.stride(0), len(messages), unit, values, *rest)
