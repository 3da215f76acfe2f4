"""The CUDA codec: one program for each tile, which it walks BAND rows at a time."""

from contextlib import nullcontext
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from signsvrg.kernels import codec
from signsvrg.kernels.codec import Feedback, Tiles
from signsvrg.kernels.step import triton as step

_SIDE = tl.constexpr(codec.MOST_SIDE)
_HEADER = tl.constexpr(codec.HEADER)
_SHIFT, _BIAS = tl.constexpr(codec.FACTOR_SHIFT), tl.constexpr(codec.FACTOR_BIAS)
_HALF = tl.constexpr(1 << codec.FACTOR_SHIFT - 1)
_SMALLEST, _LARGEST = tl.constexpr(codec.SMALLEST_SCALE), tl.constexpr(codec.LARGEST_SCALE)
_SPLIT, _HIGH = tl.constexpr(codec.SPLIT), tl.constexpr(codec.HIGH)
_ONE_BIT_PACE, _TWO_BIT_PACE = tl.constexpr(codec.PACE[1]), tl.constexpr(codec.PACE[2])
_NO_RESIDUAL = tl.constexpr(codec.NO_RESIDUAL)
_SKIP, _DECODE, _COMMIT = map(tl.constexpr, (codec.SKIP, codec.DECODE, codec.COMMIT))


@triton.jit
def _tile(table: tl.tensor) -> tuple:
    """Its row of the table, in the order of the columns in `Tiles`."""
    row = table + 6 * tl.program_id(0)
    rows, columns = tl.load(row + 2).to(tl.int32), tl.load(row + 3).to(tl.int32)
    return tl.load(row), tl.load(row + 1), rows, columns, tl.load(row + 4), tl.load(row + 5)


@triton.jit
def _code(sums: tl.tensor) -> tl.tensor:
    return (((sums.to(tl.uint32, bitcast=True) & 0x7FFFFFFF) + _HALF) >> _SHIFT).to(tl.int32)


@triton.jit
def _byte(code: tl.tensor, largest: tl.tensor) -> tl.tensor:
    return tl.maximum(code - tl.maximum(largest | 7, 255) + 255, 0)


@triton.jit
def _factor(byte: tl.tensor) -> tl.tensor:
    return tl.where(byte > 0, ((byte.to(tl.int32) + _BIAS) << _SHIFT).to(tl.float32, bitcast=True), 0.0)


@triton.jit
def _with_residual(
    g: tl.tensor,
    e: tl.tensor,
    stride: tl.tensor,
    i: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    unit: tl.tensor,
    PACE: tl.constexpr,
) -> tl.tensor:
    j = tl.arange(0, _SIDE)[None, :]
    inside = (i[:, None] < rows) & (j < columns)
    values = tl.load(g + i[:, None] * stride + j, mask=inside, other=0)
    return tl.load(e + i[:, None] * columns + j, mask=inside, other=0) * PACE + values * (1 / unit).to(tl.float32)


@triton.jit
def _load_bits(plane: tl.tensor, i: tl.tensor, rows: tl.tensor, octets: tl.tensor, BAND: tl.constexpr) -> tl.tensor:
    k = tl.arange(0, _SIDE // 8)[None, :]
    packed = tl.load(plane + i[:, None] * octets + k, mask=(i[:, None] < rows) & (k < octets), other=0).to(tl.int32)
    return tl.reshape((packed[:, :, None] >> tl.arange(0, 8)[None, None, :]) & 1, [BAND, _SIDE]) != 0


@triton.jit
def _store_bits(
    plane: tl.tensor, flags: tl.tensor, i: tl.tensor, rows: tl.tensor, octets: tl.tensor, BAND: tl.constexpr
) -> None:
    k = tl.arange(0, _SIDE // 8)[None, :]
    bits = tl.reshape(flags.to(tl.int32), [BAND, _SIDE // 8, 8]) << tl.arange(0, 8)[None, None, :]
    inside = (i[:, None] < rows) & (k < octets)
    tl.store(plane + i[:, None] * octets + k, tl.sum(bits, axis=2).to(tl.uint8), mask=inside)


@triton.jit
def _expand(
    message: tl.tensor, i: tl.tensor, rows: tl.tensor, columns: tl.tensor, BAND: tl.constexpr, BITS: tl.constexpr
) -> tl.tensor:
    j, octets, signs = tl.arange(0, _SIDE), (columns + 7) // 8, message + _HEADER + rows + columns
    r = _factor(tl.load(message + _HEADER + i, mask=i < rows, other=0))
    c = _factor(tl.load(message + _HEADER + rows + j, mask=j < columns, other=0))
    size = (tl.load(message.to(tl.pointer_type(tl.float32))) * r)[:, None] * c[None, :]
    if BITS == 2:
        size = tl.where(_load_bits(signs + rows * octets, i, rows, octets, BAND), size * _HIGH, size)
    return tl.where(_load_bits(signs, i, rows, octets, BAND), -size, size)


@triton.jit
def encode_kernel(
    table: tl.tensor,
    values: tl.tensor,
    residuals: tl.tensor,
    unit_address: tl.tensor,
    gain: tl.tensor,
    messages: tl.tensor,
    BAND: tl.constexpr,
    BITS: tl.constexpr,
) -> None:
    start, stride, rows, columns, residual, at = _tile(table)
    g, e, message, unit = values + start, residuals + residual, messages + at, tl.load(unit_address).to(tl.float64)
    j, octets, signs = tl.arange(0, _SIDE), (columns + 7) // 8, message + _HEADER + rows + columns
    PACE: tl.constexpr = _TWO_BIT_PACE if BITS == 2 else _ONE_BIT_PACE

    column_sums, largest, first = tl.zeros([_SIDE], tl.float32), tl.zeros([BAND], tl.int32), rows * 0
    while first < rows:
        size = tl.abs(_with_residual(g, e, stride, first + tl.arange(0, BAND), rows, columns, unit, PACE))
        column_sums += tl.sum(size, axis=0)
        largest = tl.maximum(largest, _code(tl.sum(size, axis=1)))
        first += BAND
    column_bytes = _byte(_code(column_sums), tl.max(_code(column_sums)))
    tl.store(message + _HEADER + rows + j, column_bytes.to(tl.uint8), mask=j < columns)
    c, top = _factor(column_bytes), tl.max(largest)
    c_sum = tl.sum(c.to(tl.float64))
    split = (tl.full([], _SPLIT, tl.float64) / tl.where(c_sum > 0, c_sum, 1.0)).to(tl.float32)

    # The tile comes from the cache this time.
    overlap, squares, first = tl.zeros([BAND], tl.float64), tl.zeros([BAND], tl.float64), rows * 0
    while first < rows:
        i = first + tl.arange(0, BAND)
        u = _with_residual(g, e, stride, i, rows, columns, unit, PACE)
        row_sums = tl.sum(tl.abs(u), axis=1)
        row_bytes = tl.minimum(_byte(_code(row_sums), top), 255)
        tl.store(message + _HEADER + i, row_bytes.to(tl.uint8), mask=i < rows)
        _store_bits(signs, u < 0, i, rows, octets, BAND)
        r = _factor(row_bytes).to(tl.float64)
        if BITS == 2:
            high = tl.abs(u) > (split * row_sums)[:, None] * c[None, :]
            _store_bits(signs + rows * octets, high, i, rows, octets, BAND)
            amplitude = tl.where(high, c[None, :] * _HIGH, c[None, :])
            overlap += r * tl.sum(tl.abs(u) * amplitude, axis=1).to(tl.float64)
            squares += r * r * tl.sum(amplitude * amplitude, axis=1).to(tl.float64)
        else:
            overlap += r * tl.sum(tl.abs(u) * c[None, :], axis=1).to(tl.float64)
            squares += r * r
        first += BAND

    norm = tl.sum(squares)
    if BITS == 1:
        norm *= tl.sum(c.to(tl.float64) * c.to(tl.float64))
    t = tl.where(rows > 1, gain, 1.0) * tl.sum(overlap) / tl.where(norm > 0, norm, 1.0)
    header = message.to(tl.pointer_type(tl.float32))
    tl.store(header, tl.where(t < _LARGEST, tl.where(t >= _SMALLEST, t, 0.0), float("nan")).to(tl.float32))
    tl.store(header + 1, 1.0)


@triton.jit(do_not_specialize=["message_stride", "count"])
def decode_kernel(
    table: tl.tensor,
    messages: tl.tensor,
    message_stride: tl.tensor,
    count: tl.tensor,
    unit_address: tl.tensor,
    values: tl.tensor,
    residuals: tl.tensor,
    sent: tl.tensor,
    actions: tl.tensor,
    FEEDBACK: tl.constexpr,
    BAND: tl.constexpr,
    BITS: tl.constexpr,
) -> None:
    start, stride, rows, columns, residual, at = _tile(table)
    g, unit, j = values + start, tl.load(unit_address).to(tl.float64), tl.arange(0, _SIDE)[None, :]
    action = tl.load(actions + tl.program_id(0)) if FEEDBACK else tl.full([], _DECODE, tl.int32)
    first = tl.where(action == _SKIP, rows, 0)
    while first < rows:
        i = first + tl.arange(0, BAND)
        inside = (i[:, None] < rows) & (j < columns)
        if FEEDBACK:
            if (action == _COMMIT) & (residual != _NO_RESIDUAL):
                e = residuals + residual
                left = _with_residual(g, e, stride, i, rows, columns, unit, 1.0)
                left -= _expand(sent + at, i, rows, columns, BAND, BITS)
                tl.store(e + i[:, None] * columns + j, left, mask=inside)
            tl.debug_barrier()  # another thread may be the one to overwrite a value that was just read
        total, source = tl.zeros([BAND, _SIDE], tl.float32), at * 0
        while source < count:
            total += _expand(messages + source * message_stride + at, i, rows, columns, BAND, BITS)
            source += 1
        tl.store(g + i[:, None] * stride + j, total * (unit / count).to(tl.float32), mask=inside)
        first += BAND


# Launches the CUDA codec, without waiting for the device.

BAND = 8
COMPILE_OPTIONS = step.COMPILE_OPTIONS | {"num_warps": 32}  # with fewer threads, each needs too many registers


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
