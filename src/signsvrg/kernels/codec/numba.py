"""The CPU codec. A tile is one thread's from start to end, so the thread count changes no bit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numba import njit, prange
from torch import Tensor

from signsvrg.kernels import codec
from signsvrg.kernels.codec import FACTOR_BIAS, FACTOR_SHIFT, HEADER, MOST_SIDE, Feedback, Tiles
from signsvrg.kernels.codec.octets import levels, load, magnitude, negatives, prefetch, repeat, store, total, with_signs
from signsvrg.kernels.numba_runtime import INTERNAL, Kernel, claim_threads, pointer

Pointer = Any
ENCODING, DECODING = range(2)
AHEAD = 4  # rows. They lie too far apart for the processor to foresee the next.
ONE_BIT_PACE, TWO_BIT_PACE = codec.PACE[1], codec.PACE[2]
FLOAT, WORD, BYTE = np.float32(0), np.int32(0), np.uint8(0)

_loop: Callable[..., Any] = njit(**INTERNAL)
_inline: Callable[..., Any] = njit(forceinline=True, **INTERNAL)


@_loop
def _read_factors(codes: Pointer, count: int, out: int) -> None:
    words = pointer(out, WORD)
    for i in range(count):
        words[i] = (codes[i] + FACTOR_BIAS) << FACTOR_SHIFT if codes[i] else 0


@_loop
def _round_factors(sums: int, count: int, codes: Pointer) -> float:
    """Rounds in place, writes the bytes, and returns the sum of the squares."""
    words, factors, top, squares = pointer(sums, WORD), pointer(sums, FLOAT), 255, 0.0
    for i in range(count):
        words[i] = ((words[i] & 0x7FFFFFFF) + (1 << FACTOR_SHIFT - 1)) >> FACTOR_SHIFT
        top = max(top, words[i] | 7)
    for i in range(count):
        codes[i] = max(words[i] - top + 255, 0)
    _read_factors(codes, count, sums)
    for i in range(count):
        squares += np.float64(factors[i]) ** 2
    return squares


@_inline
def _measure(
    g: Pointer, e: Pointer, weights: tuple, k: int, count: int, signs: Pointer, sizes: Pointer, c: Pointer
) -> Any:
    """Octet k of a row. With a constant `count`, the care for a row's end is compiled away."""
    u = load(e, 8 * k, count) * weights[0] + load(g, 8 * k, count) * weights[1]
    signs[k], size = negatives(u), magnitude(u)
    store(sizes, 8 * k, 8, size)
    store(c, 8 * k, 8, load(c, 8 * k, 8) + size)
    return size


@_loop
def _choose_levels(highs: int, rows: int, columns: int, scratch: int, sums: Pointer) -> tuple[float, float]:
    """Writes the second bits. Returns the overlap of the sizes with the amplitudes, and the amplitudes' square."""
    r, c, octets = pointer(scratch, FLOAT), pointer(scratch + 4 * MOST_SIDE, FLOAT), (columns + 7) >> 3
    c_sum = overlap = squares = 0.0
    for j in range(columns):
        c_sum += c[j]
    split = np.float32(codec.SPLIT / max(c_sum, 2.0**-100))
    for i in range(rows):
        row, high = pointer(scratch + 12 * MOST_SIDE + 32 * i * octets, FLOAT), pointer(highs + i * octets, BYTE)
        bound, row_overlap, row_squares = repeat(split * sums[i]), repeat(0), repeat(0)
        for k in range(octets):
            size, factors = load(row, 8 * k, 8), load(c, 8 * k, 8)
            high[k] = above = negatives(bound * factors - size)
            amplitude = factors * levels(above)
            row_overlap, row_squares = row_overlap + size * amplitude, row_squares + amplitude * amplitude
        overlap += np.float64(r[i]) * total(row_overlap)
        squares += np.float64(r[i]) ** 2 * total(row_squares)
    return overlap, squares


@_loop
def _encode(task: tuple, tile: tuple, scratch: int) -> None:
    values, residuals, unit, gain, sent, _, _, _, two_bits = task
    start, stride, rows, columns, residual, at = tile
    message, whole, octets, zero = sent + at, columns >> 3, (columns + 7) >> 3, repeat(0)
    weights = repeat(TWO_BIT_PACE if two_bits else ONE_BIT_PACE), repeat(1 / unit)
    r, c = pointer(scratch, FLOAT), pointer(scratch + 4 * MOST_SIDE, FLOAT)
    weighted = pointer(scratch + 8 * MOST_SIDE, FLOAT)
    for k in range(octets):
        store(c, 8 * k, 8, zero)
        store(weighted, 8 * k, 8, zero)
    for i in range(rows):
        g_at, e_at = values + 4 * (start + i * stride), residuals + 4 * (residual + i * columns)
        g, e, row = (
            pointer(g_at, FLOAT),
            pointer(e_at, FLOAT),
            pointer(scratch + 12 * MOST_SIDE + 32 * i * octets, FLOAT),
        )
        signs, row_sum = pointer(message + HEADER + rows + columns + i * octets, BYTE), zero
        for k in range(whole):
            prefetch(g_at + 4 * AHEAD * stride + 32 * k)
            prefetch(e_at + 4 * AHEAD * columns + 32 * k)
            row_sum = row_sum + _measure(g, e, weights, k, 8, signs, row, c)
        if whole < octets:
            row_sum = row_sum + _measure(g, e, weights, whole, columns & 7, signs, row, c)
        r[i] = total(row_sum)

    for i in range(rows * two_bits):
        weighted[i] = r[i]  # before it is rounded
    squares = _round_factors(scratch, rows, pointer(message + HEADER, BYTE))
    squares *= _round_factors(scratch + 4 * MOST_SIDE, columns, pointer(message + HEADER + rows, BYTE))
    if two_bits:
        highs = message + HEADER + rows + columns + rows * octets
        overlap, squares = _choose_levels(highs, rows, columns, scratch, weighted)
    else:
        for i in range(rows):
            factor, row = repeat(r[i]), pointer(scratch + 12 * MOST_SIDE + 32 * i * octets, FLOAT)
            for k in range(octets):
                store(weighted, 8 * k, 8, load(weighted, 8 * k, 8) + factor * load(row, 8 * k, 8))
        overlap = 0.0
        for j in range(columns):
            overlap += np.float64(weighted[j]) * c[j]
    t = (gain if rows > 1 else 1.0) * overlap / max(squares, 2.0**-200)
    header = pointer(message, FLOAT)
    header[0] = (t if t >= codec.SMALLEST_SCALE else 0) if t < codec.LARGEST_SCALE else np.nan
    header[1] = 1


@_inline
def _row_of(message: int, i: int, rows: int, columns: int, factors: int, two_bits: bool) -> tuple:
    """t·rᵢ, c, the row's signs, and how far behind them its second bits are, if it has any."""
    scale = repeat(pointer(message, FLOAT)[0] * pointer(factors, FLOAT)[i])
    signs = pointer(message + HEADER + rows + columns + i * ((columns + 7) >> 3), BYTE)
    return scale, pointer(factors + 4 * rows, FLOAT), signs, two_bits * rows * ((columns + 7) >> 3)


@_inline
def _q(row: tuple, k: int) -> Any:
    scale, c, signs, behind = row
    q = with_signs(scale * load(c, 8 * k, 8), signs[k])
    return q * levels(signs[behind + k]) if behind else q


@_inline
def _settle(g: Pointer, e: Pointer, units: tuple, k: int, count: int, own: tuple, mean: Any, commit: bool) -> None:
    if commit:
        store(e, 8 * k, count, load(e, 8 * k, count) + load(g, 8 * k, count) * units[0] - _q(own, k))
    store(g, 8 * k, count, mean * units[1])


@_loop
def _decode(task: tuple, tile: tuple, scratch: int, commit: bool) -> None:
    values, residuals, unit, _, sent, messages, message_stride, count, two_bits = task
    start, stride, rows, columns, residual, at = tile
    whole, octets, units = columns >> 3, (columns + 7) >> 3, (repeat(1 / unit), repeat(unit / count))
    sums, factors, size = pointer(scratch, FLOAT), scratch + 4 * MOST_SIDE, 8 * MOST_SIDE
    for source in range(count + commit):
        message = sent if source == count else messages + source * message_stride
        _read_factors(pointer(message + at + HEADER, BYTE), rows + columns, factors + source * size)
        for j in range(rows + columns, rows + 8 * octets):  # leftovers could be denormal, and slow
            pointer(factors + source * size, FLOAT)[j] = 0
    for k in range(octets):
        store(sums, 8 * k, 8, repeat(0))

    for i in range(rows):
        # All messages but the last are added up in the cache. The last joins the one pass over memory.
        for source in range(count - 1):
            row = _row_of(messages + source * message_stride + at, i, rows, columns, factors + source * size, two_bits)
            for k in range(octets):
                store(sums, 8 * k, 8, load(sums, 8 * k, 8) + _q(row, k) if source else _q(row, k))
        final = messages + (count - 1) * message_stride + at
        last = _row_of(final, i, rows, columns, factors + (count - 1) * size, two_bits)
        own = _row_of(sent + at, i, rows, columns, factors + count * size, two_bits) if commit else last
        g_at, e_at = values + 4 * (start + i * stride), residuals + 4 * (residual + i * columns)
        g, e = pointer(g_at, FLOAT), pointer(e_at, FLOAT)
        for k in range(whole):
            prefetch(g_at + 4 * AHEAD * stride + 32 * k)
            prefetch(e_at + 4 * AHEAD * columns + 32 * k)
            _settle(g, e, units, k, 8, own, load(sums, 8 * k, 8) + _q(last, k), commit)
        if whole < octets:
            _settle(g, e, units, whole, columns & 7, own, load(sums, 8 * whole, 8) + _q(last, whole), commit)


@_loop
def _work(launch: tuple, scratch: int, thread: int, threads: int) -> None:
    """A thread takes one run of tiles. Taken in turn, neighbours would fetch each other's cache lines."""
    job, table, tiles, actions, task = launch
    last_start = pointer(table + 48 * (tiles - 1), np.int64(0))[codec.MESSAGE] if tiles else 0
    for index in range(tiles):
        row = pointer(table + 48 * index, np.int64(0))
        if row[codec.MESSAGE] * threads // (last_start + 1) != thread:
            continue
        tile = (row[0], row[1], row[2], row[3], row[4], row[5])
        action = pointer(actions, WORD)[index] if actions else codec.DECODE
        if job == ENCODING:
            _encode(task, tile, scratch)
        elif action != codec.SKIP:
            _decode(task, tile, scratch, action == codec.COMMIT and tile[4] != codec.NO_RESIDUAL)


def scratch_floats(messages: int) -> int:
    return MOST_SIDE * max(3 + MOST_SIDE, 3 + 2 * messages)


def run_serial(job: int, table: int, tiles: int, actions: int, task: tuple, scratch: Any) -> None:
    _work((job, table, tiles, actions, task), np.int64(scratch.ctypes.data), np.int64(0), np.int64(1))


def run_parallel(job: int, table: int, tiles: int, actions: int, task: tuple, scratch: Any) -> None:
    for thread in prange(len(scratch)):
        _work((job, table, tiles, actions, task), np.int64(scratch[thread].ctypes.data), np.int64(thread), len(scratch))


# Launches the CPU codec.

_LEAST_FOR_THREADS = 65_536
_serial = Kernel(run_serial, parallel=False)
_parallel = Kernel(run_parallel, parallel=True)


def _launch(job: int, tiles: Tiles, values: Tensor, *rest: float, messages: int = 0, actions: int = 0) -> None:
    threads = claim_threads() if len(values) > _LEAST_FOR_THREADS else 1
    scratch = np.empty((threads, scratch_floats(messages)), dtype=np.float32)
    kernel, table = _parallel if threads > 1 else _serial, tiles.table.data_ptr()
    kernel(torch.float32, job, table, len(tiles.rows), actions, (values.data_ptr(), *rest, tiles.bits == 2), scratch)


class NumbaCodec:
    name = "numba"

    def encode(
        self, tiles: Tiles, values: Tensor, residuals: Tensor, unit: Tensor, gain: float, message: Tensor
    ) -> None:
        rest = (residuals.data_ptr(), float(unit), float(gain), message.data_ptr(), 0, 0, 0)
        _launch(ENCODING, tiles, values, *rest)

    def decode(
        self, tiles: Tiles, messages: Tensor, unit: Tensor, values: Tensor, feedback: Feedback | None = None
    ) -> None:
        residuals, sent, actions = (tensor.data_ptr() for tensor in feedback) if feedback else (0, 0, 0)
        rest = (residuals, float(unit), 0.0, sent, messages.data_ptr(), messages.stride(0), len(messages))
        _launch(DECODING, tiles, values, *rest, messages=len(messages), actions=actions)
