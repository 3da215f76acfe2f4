"""The CPU codec. A tile is one thread's from start to end, so the thread count changes no bit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, prange

from signsvrg.kernels.numba_intrinsics import INTERNAL, pointer
from signsvrg.kernels.onebit import interface
from signsvrg.kernels.onebit.interface import FACTOR_BIAS, FACTOR_SHIFT, HEADER, MOST_SIDE
from signsvrg.kernels.onebit.numba_octets import load, magnitude, negatives, repeat, store, total, with_signs

Pointer = Any
ENCODING, DECODING = range(2)
FLOAT, WORD, BYTE = np.float32(0), np.int32(0), np.uint8(0)

_loop: Callable[..., Any] = njit(**INTERNAL)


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


@_loop
def _encode(task: tuple, tile: Any, scratch: int) -> None:
    _, _, values, residuals, unit, gain, sent, _, _, _, _ = task
    rows, columns, message = tile[interface.ROWS], tile[interface.COLUMNS], sent + tile[interface.MESSAGE]
    octets, zero, inverse = (columns + 7) // 8, repeat(0), repeat(1 / unit)
    r, c = pointer(scratch, FLOAT), pointer(scratch + 4 * MOST_SIDE, FLOAT)
    weighted, sizes = pointer(scratch + 8 * MOST_SIDE, FLOAT), pointer(scratch + 12 * MOST_SIDE, FLOAT)
    for k in range(octets):
        store(c, 8 * k, 8, zero)
        store(weighted, 8 * k, 8, zero)
    for i in range(rows):
        g = pointer(values + 4 * (tile[interface.VALUES] + i * tile[interface.STRIDE]), FLOAT)
        e = pointer(residuals + 4 * (tile[interface.RESIDUAL] + i * columns), FLOAT)
        signs, row_sum = pointer(message + HEADER + rows + columns + i * octets, BYTE), zero
        for k in range(octets):
            u = load(e, 8 * k, columns - 8 * k) + load(g, 8 * k, columns - 8 * k) * inverse
            signs[k], size = negatives(u), magnitude(u)
            row_sum = row_sum + size
            store(sizes, 8 * (i * octets + k), 8, size)
            store(c, 8 * k, 8, load(c, 8 * k, 8) + size)
        r[i] = total(row_sum)

    squares = _round_factors(scratch, rows, pointer(message + HEADER, BYTE))
    squares *= _round_factors(scratch + 4 * MOST_SIDE, columns, pointer(message + HEADER + rows, BYTE))
    for i in range(rows):
        factor = repeat(r[i])
        for k in range(octets):
            store(weighted, 8 * k, 8, load(weighted, 8 * k, 8) + factor * load(sizes, 8 * (i * octets + k), 8))
    overlap = 0.0
    for j in range(columns):
        overlap += np.float64(weighted[j]) * c[j]
    t = (gain if rows > 1 else 1.0) * overlap / max(squares, 2.0**-200)
    header = pointer(message, FLOAT)
    header[0] = (t if t >= interface.SMALLEST_SCALE else 0) if t < interface.LARGEST_SCALE else np.nan
    header[1] = 1


@_loop
def _row_of(message: int, i: int, rows: int, columns: int, factors: int) -> tuple[Any, Pointer, Pointer]:
    """t·rᵢ, c, and the row's signs."""
    scale = pointer(message, FLOAT)[0] * pointer(factors, FLOAT)[i]
    signs = pointer(message + HEADER + rows + columns + i * ((columns + 7) // 8), BYTE)
    return scale, pointer(factors + 4 * rows, FLOAT), signs


@_loop
def _decode(task: tuple, tile: Any, scratch: int, commit: bool) -> None:
    _, _, values, residuals, unit, _, sent, messages, message_stride, count, _ = task
    rows, columns, at = tile[interface.ROWS], tile[interface.COLUMNS], tile[interface.MESSAGE]
    octets, inverse, share = (columns + 7) // 8, repeat(1 / unit), repeat(unit / count)
    sums, factors, size = pointer(scratch, FLOAT), scratch + 4 * MOST_SIDE, 8 * MOST_SIDE
    for source in range(count + commit):
        message = sent if source == count else messages + source * message_stride
        _read_factors(pointer(message + at + HEADER, BYTE), rows + columns, factors + source * size)
        for j in range(rows + columns, rows + 8 * octets):  # leftovers could be denormal, and slow
            pointer(factors + source * size, FLOAT)[j] = 0
    for k in range(octets):
        store(sums, 8 * k, 8, repeat(0))

    for i in range(rows):
        g = pointer(values + 4 * (tile[interface.VALUES] + i * tile[interface.STRIDE]), FLOAT)
        if commit:
            e = pointer(residuals + 4 * (tile[interface.RESIDUAL] + i * columns), FLOAT)
            scale, c, signs = _row_of(sent + at, i, rows, columns, factors + count * size)
            for k in range(octets):
                u = load(e, 8 * k, columns - 8 * k) + load(g, 8 * k, columns - 8 * k) * inverse
                store(e, 8 * k, columns - 8 * k, u - with_signs(repeat(scale) * load(c, 8 * k, 8), signs[k]))
        for source in range(count):
            scale, c, signs = _row_of(
                messages + source * message_stride + at, i, rows, columns, factors + source * size
            )
            for k in range(octets):
                added = load(sums, 8 * k, 8) + with_signs(repeat(scale) * load(c, 8 * k, 8), signs[k])
                if source < count - 1:
                    store(sums, 8 * k, 8, added)
                else:
                    store(g, 8 * k, columns - 8 * k, added * share)
                    store(sums, 8 * k, 8, repeat(0))


@_loop
def _work(task: tuple, scratch: int, first: int, step: int) -> None:
    job, table, actions = task[0], task[1], task[-1]
    for index in range(first, len(table), step):
        action = pointer(actions, WORD)[index] if actions else interface.DECODE
        if job == ENCODING:
            _encode(task, table[index], scratch)
        elif action != interface.SKIP:
            _decode(task, table[index], scratch, action == interface.COMMIT)


def scratch_floats(messages: int) -> int:
    return MOST_SIDE * max(3 + MOST_SIDE, 3 + 2 * messages)


def run_serial(task: tuple, scratch: Any) -> None:
    _work(task, np.int64(scratch.ctypes.data), np.int64(0), np.int64(1))


def run_parallel(task: tuple, scratch: Any) -> None:
    for thread in prange(len(scratch)):
        _work(task, np.int64(scratch[thread].ctypes.data), np.int64(thread), len(scratch))
