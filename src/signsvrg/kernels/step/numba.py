"""The CPU kernel.

A block is worked through in tiles that stay in the L1 cache, so memory is crossed once even where a
job takes several loops. Sums are kept per lane of the tile: that needs no fast-math, and gives the
same bits whatever the vector width or thread count.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numba import njit, prange
from torch import Tensor

from signsvrg.kernels import table
from signsvrg.kernels.noise import STRIDE, UNIT
from signsvrg.kernels.numba_runtime import (
    INTERNAL,
    TILE,
    Kernel,
    cast,
    claim_threads,
    noise_numerator,
    pointer,
    prefer_wide_vectors,
    stack_tile,
)
from signsvrg.kernels.step import APPLY, ENCODE, STEP, CompiledBackend, Launch, split_into_blocks
from signsvrg.kernels.table import FLOOR

Pointer = Any
Real = Any  # a scalar of the weights' dtype

_scalar: Callable[..., Any] = njit(forceinline=True, **INTERNAL)
_loop: Callable[..., Any] = njit(**INTERNAL)


@_scalar
def _add_noise(v: Real, amplitude: Real, floor: Real, position: Any, second: int, phase: int) -> tuple[Any, ...]:
    """Returns v + G·U, U, whether |v| > G, and whether v is finite."""
    noise = cast(noise_numerator(position, second, phase), v) * cast(UNIT, v)
    bound = floor + abs(amplitude)
    finite = abs(v) < np.inf
    return v + bound * noise, noise, finite & (abs(v) > bound), finite


@_loop
def _step(
    x: Pointer,
    v: Pointer,
    amplitude: Pointer,
    snapshot: Pointer,
    lanes: Pointer,
    n: int,
    rule: tuple,
    stream: tuple,
) -> tuple[Any, Any]:
    """The whole step in one loop, ℓ1 distance included, so that arithmetic overlaps the waits for memory."""
    prefer_wide_vectors()
    lr, keep, floor = rule
    zero, violations, finites = cast(0, lr), np.int32(0), np.int32(0)
    position, second, phase = stream
    for i in range(n):
        noisy, _, violated, finite = _add_noise(v[i], amplitude[i], floor, position, second, phase)
        position = np.uint32(position + STRIDE)
        moved = keep * x[i] - (math.copysign(lr, noisy) if finite & (noisy != zero) else zero)
        x[i] = moved
        lanes[i] += abs(moved - snapshot[i])
        violations = np.int32(violations + np.int32(violated))
        finites = np.int32(finites + np.int32(finite))
    return violations, finites


@_loop
def _encode(
    out: Pointer, v: Pointer, amplitude: Pointer, scratch: int, n: int, floor: Real, stream: tuple
) -> tuple[Any, Any]:
    prefer_wide_vectors()
    flags, octets = pointer(scratch, np.uint8(0)), pointer(scratch, np.uint64(0))
    octets[(n - 1) // 8] = 0
    zero, violations, finites = cast(0, floor), np.int32(0), np.int32(0)
    position, second, phase = stream
    for i in range(n):
        noisy, noise, violated, finite = _add_noise(v[i], amplitude[i], floor, position, second, phase)
        position = np.uint32(position + STRIDE)
        flags[i] = (noisy if finite & (noisy != zero) else noise) > zero
        violations = np.int32(violations + np.int32(violated))
        finites = np.int32(finites + np.int32(finite))
    for i in range((n + 7) // 8):
        # The product gathers the low bit of each of the eight bytes in its top byte.
        out[i] = (octets[i] * np.uint64(0x0102040810204080)) >> np.uint64(56)
    return violations, finites


@_loop
def _add_plane(sign: Pointer, packed: Pointer, scratch: int, n: int, factor: Real) -> None:
    prefer_wide_vectors()
    flags, octets = pointer(scratch, np.uint8(0)), pointer(scratch, np.uint64(0))
    for i in range((n + 7) // 8):
        octets[i] = (np.uint64(packed[i]) * np.uint64(0x0101010101010101)) & np.uint64(0x8040201008040201)
    for i in range(n):
        sign[i] += factor if flags[i] else cast(0, factor)


@_loop
def _apply(x: Pointer, sign: Pointer, snapshot: Pointer, lanes: Pointer, n: int, lr: Real, keep: Real) -> None:
    prefer_wide_vectors()
    for i in range(n):
        moved = keep * x[i] - lr * sign[i]
        x[i] = moved
        lanes[i] += abs(moved - snapshot[i])


@_loop
def _update_momentum(out: Pointer, gradient: Pointer, momentum: Pointer, n: int, beta: float, commit: bool) -> None:
    prefer_wide_vectors()
    old, new = cast(beta, gradient[0]), cast(1 - beta, gradient[0])
    for i in range(n):
        g, kept = gradient[i], momentum[i]
        mixed, finite = old * kept + new * g, abs(g) < np.inf
        out[i] = mixed if finite else g
        momentum[i] = mixed if finite & commit else kept


@_loop
def _update_peak(
    out: Pointer, v: Pointer, amplitude: Pointer, peak: Pointer, n: int, rule: tuple, commit: bool
) -> None:
    """Leaves the amplitude from before the update in `out`."""
    prefer_wide_vectors()
    decay, alpha = cast(rule[0], v[0]), cast(rule[1], v[0])
    for i in range(n):
        value, centre, kept = v[i], alpha * amplitude[i], peak[i]
        decayed, swing = decay * kept, abs(value - centre)
        out[i] = abs(centre) + kept
        peak[i] = (swing if swing > decayed else decayed) if (abs(value) < np.inf) & commit else kept


@_loop
def _add_distance(lanes: Pointer, x: Pointer, snapshot: Pointer, n: int, q: float) -> None:
    """For q other than 1."""
    prefer_wide_vectors()
    if q == 2:
        for i in range(n):
            lanes[i] += (x[i] - snapshot[i]) * (x[i] - snapshot[i])
    elif q == np.inf:
        for i in range(n):
            size = abs(x[i] - snapshot[i])
            lanes[i] = size if size > lanes[i] else lanes[i]
    else:
        peak = np.float64(lanes[0])  # the block's norm so far; scaling by the peak keeps a large q in range
        for i in range(n):
            peak = max(peak, abs(x[i] - snapshot[i]))
        if peak > 0:
            total = (lanes[0] / peak) ** q
            for i in range(n):
                total += (abs(x[i] - snapshot[i]) / peak) ** q
            lanes[0] = peak * total ** (1 / q)


@_loop
def _block_distance(lanes: Pointer, n: int, q: float) -> float:
    total = 0.0
    for i in range(n):
        total = max(total, lanes[i]) if q == np.inf else total + lanes[i]
    return math.sqrt(total) if q == 2 else total


@_loop
def _fill(out: Pointer, n: int, value: Real) -> None:
    for i in range(n):
        out[i] = value


@_loop
def _copy(out: Pointer, source: Pointer, n: int) -> None:
    for i in range(n):
        out[i] = source[i]


@_loop
def _work_block(task: tuple, operand: int, at: int, tally: Any) -> None:
    job, addresses, scalars, block_size, first, second, phase, q, commit, planes, plane_stride, zero, itemsize = task
    row, scalar = addresses[operand], scalars[operand]
    stop = min(at + block_size, row[table.COUNT])
    lr, keep = cast(scalar[table.LR], zero), cast(scalar[table.KEEP], zero)
    floor = cast(scalar[table.FLOOR], zero)
    writes = commit and (scalar[table.LR] != 0 or scalar[table.KEEP] != 1)
    zeros, trial, work = pointer(stack_tile(), zero), pointer(stack_tile(), zero), pointer(stack_tile(), zero)
    l1_lanes, lq_lanes, scratch = pointer(stack_tile(), zero), pointer(stack_tile(), zero), stack_tile()
    learned = pointer(stack_tile(), zero)
    width = min(TILE, stop - at)
    _fill(zeros, width, zero)
    _fill(l1_lanes, width, zero)
    _fill(lq_lanes, width, zero)
    tally[0], tally[1], tally[2] = 0, 0, 0

    while at < stop:
        coordinate, shift = row[table.OFFSET] + at, at * itemsize
        # A tile ends where the coordinate's high word changes, so that the noise needs 32-bit lanes only.
        n = min(TILE, stop - at, 2**32 - (coordinate & 0xFFFFFFFF))
        stream = (np.uint32(coordinate * STRIDE + first), second + (coordinate >> 32) * STRIDE, phase)
        x = pointer(row[table.WEIGHTS] + shift, zero)
        v = pointer(row[table.GRADIENT] + shift, zero) if row[table.GRADIENT] else zeros
        amplitude = pointer(row[table.AMPLITUDE] + shift, zero) if row[table.AMPLITUDE] else zeros
        snapshot = pointer(row[table.SNAPSHOT] + shift, zero) if row[table.SNAPSHOT] else zeros
        if job == STEP and row[table.GRADIENT] == row[table.WEIGHTS]:  # the loop is vectorized only if they differ
            _copy(work, v, n)
            v = work
        if not writes and job != ENCODE:
            _copy(trial, x, n)
            x = trial

        if job == APPLY:
            _fill(work, n, cast(scalar[table.COEFFICIENTS], zero))
            for plane in range(len(scalar) - table.COEFFICIENTS - 1):
                packed = pointer(planes + plane * plane_stride + coordinate // 8, np.uint8(0))
                _add_plane(work, packed, scratch, n, cast(scalar[table.COEFFICIENTS + 1 + plane], zero))
            _apply(x, work, snapshot, l1_lanes, n, lr, keep)
        else:
            if row[table.MOMENTUM]:
                momentum = pointer(row[table.MOMENTUM] + shift, zero)
                _update_momentum(work, v, momentum, n, scalar[table.BETA], commit)
                v = work
            if row[table.PEAK]:
                peak = pointer(row[table.PEAK] + shift, zero)
                _update_peak(learned, v, amplitude, peak, n, (scalar[table.PEAK_DECAY], scalar[table.ALPHA]), commit)
                amplitude = learned
            if job == STEP:
                violations, finites = _step(x, v, amplitude, snapshot, l1_lanes, n, (lr, keep, floor), stream)
            else:
                packed = pointer(planes + coordinate // 8, np.uint8(0))
                violations, finites = _encode(packed, v, amplitude, scratch, n, floor, stream)
            tally[1] += violations
            tally[2] += n - finites
        if q != 1 and row[table.SNAPSHOT]:
            _add_distance(lq_lanes, x, snapshot, n, q)
        at += n

    if row[table.SNAPSHOT]:
        tally[0] = _block_distance(l1_lanes if q == 1 else lq_lanes, width, q)


def run_serial(task: tuple, blocks: Any, tallies: Any) -> None:
    for block in range(len(blocks)):
        _work_block(task, blocks[block, 0], blocks[block, 1], tallies[block])


def run_parallel(task: tuple, blocks: Any, tallies: Any, threads: int) -> None:
    for thread in prange(threads):
        # Dealt out in turn, because a network's small tensors tend to lie together.
        for block in range(np.int64(thread), len(blocks), threads):
            _work_block(task, blocks[block, 0], blocks[block, 1], tallies[block])


# Launches the CPU kernel.

_BLOCK = 32_768


@lru_cache(maxsize=32)
def _blocks(counts: tuple[int, ...]) -> np.ndarray:
    return split_into_blocks(counts, _BLOCK)


_serial = Kernel(run_serial, parallel=False)
_parallel = Kernel(run_parallel, parallel=True)


class NumbaBackend(CompiledBackend):
    name, block = "numba", _BLOCK

    def _launch(self, launch: Launch) -> Tensor:
        counts, scalars = launch.kind.counts, launch.scalars
        if launch.rates is not None:
            scalars = np.hstack([launch.rates.numpy(), scalars[:, FLOOR:]])
        if launch.coefficients is not None:
            scalars = np.hstack([scalars, launch.coefficients.numpy()])
        blocks = _blocks(counts)
        tallies = np.empty((len(blocks), 3))
        zero = np.float32(0) if launch.kind.dtype == torch.float32 else np.float64(0)
        planes = (0, 0) if launch.planes is None else (launch.planes.data_ptr(), launch.planes.stride(0))
        task = (
            launch.job,
            launch.addresses,
            np.ascontiguousarray(scalars),
            _BLOCK,
            *launch.key,
            float(launch.q),
            launch.commit,
            *planes,
            zero,
            zero.itemsize,
        )
        if sum(counts) > _BLOCK and (threads := claim_threads()) > 1:
            _parallel(launch.kind.dtype, task, blocks, tallies, threads)
        else:
            _serial(launch.kind.dtype, task, blocks, tallies)
        return torch.from_numpy(tallies)
