"""The CUDA kernel: one program for each block of one tensor."""

from contextlib import nullcontext
from functools import lru_cache
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from signsvrg.devices import upload
from signsvrg.kernels import noise, step, table
from signsvrg.kernels.step import CompiledBackend, Launch, split_into_blocks
from signsvrg.kernels.table import COEFFICIENTS, FLOOR, OFFSET
from signsvrg.norms import tensor_norm

_WEIGHTS = tl.constexpr(table.WEIGHTS)
_GRADIENT = tl.constexpr(table.GRADIENT)
_AMPLITUDE = tl.constexpr(table.AMPLITUDE)
_MOMENTUM = tl.constexpr(table.MOMENTUM)
_PEAK = tl.constexpr(table.PEAK)
_SNAPSHOT = tl.constexpr(table.SNAPSHOT)
_COUNT = tl.constexpr(table.COUNT)
_OFFSET = tl.constexpr(table.OFFSET)
_LR = tl.constexpr(table.LR)
_KEEP = tl.constexpr(table.KEEP)
_FLOOR = tl.constexpr(table.FLOOR)
_BETA = tl.constexpr(table.BETA)
_PEAK_DECAY = tl.constexpr(table.PEAK_DECAY)
_ALPHA = tl.constexpr(table.ALPHA)
_COEFFICIENTS = tl.constexpr(table.COEFFICIENTS)
_ENCODE = tl.constexpr(step.ENCODE)
_APPLY = tl.constexpr(step.APPLY)
_MULTIPLIER_0, _MULTIPLIER_1 = map(tl.constexpr, noise.MULTIPLIERS)
_STRIDE = tl.constexpr(noise.STRIDE)
_UNIT = tl.constexpr(noise.UNIT)
_INFINITY = tl.constexpr(float("inf"))


@triton.jit
def _noise(coordinate: tl.tensor, key: tl.tensor) -> tl.tensor:
    first, second, phase = tl.load(key).to(tl.uint32), tl.load(key + 1).to(tl.uint32), tl.load(key + 2).to(tl.uint32)
    word = coordinate.to(tl.uint32) * _STRIDE + first
    word = (word ^ (word >> 16) ^ (second + (coordinate >> 32).to(tl.uint32) * _STRIDE)) * _MULTIPLIER_0
    word = (word ^ (word >> 15)) * _MULTIPLIER_1 + phase
    return ((word.to(tl.int32, bitcast=True) >> 8) | 1).to(tl.float32) * _UNIT


@triton.jit
def _elements(
    address: tl.tensor, start: tl.tensor, DTYPE: tl.constexpr, BLOCK: tl.constexpr, WHOLE: tl.constexpr
) -> tl.tensor:
    first = address.to(tl.pointer_type(DTYPE)) + start
    if WHOLE:
        # An address that comes from a table has no known alignment, which would rule out vector loads.
        first = tl.multiple_of(first, 16)
    return first + tl.arange(0, BLOCK)


@triton.jit
def _load(
    address: tl.tensor,
    start: tl.tensor,
    inside: tl.tensor,
    DTYPE: tl.constexpr,
    BLOCK: tl.constexpr,
    WHOLE: tl.constexpr,
) -> tl.tensor:
    values = tl.zeros([BLOCK], DTYPE)
    if address != 0:
        pointers = _elements(address, start, DTYPE, BLOCK, WHOLE)
        values = tl.load(pointers) if WHOLE else tl.load(pointers, mask=inside, other=0)
    return values


@triton.jit
def _store(
    address: tl.tensor, start: tl.tensor, inside: tl.tensor, values: tl.tensor, BLOCK: tl.constexpr, WHOLE: tl.constexpr
) -> None:
    pointers = _elements(address, start, values.dtype, BLOCK, WHOLE)
    if WHOLE:
        tl.store(pointers, values)
    else:
        tl.store(pointers, values, mask=inside)


@triton.jit
def _bits(first_byte: tl.tensor, remaining: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    """A thread loads the one aligned word that holds its four bits. A tensor's bits may start at any byte."""
    address = first_byte.to(tl.int64)
    lane = 4 * tl.arange(0, BLOCK // 4)
    position = 8 * (address & 3).to(tl.int32) + lane
    words = (address & -4).to(tl.pointer_type(tl.int32))
    four = tl.load(words + (position >> 5), mask=lane < remaining, other=0) >> (position & 31)
    return tl.reshape((four[:, None] >> tl.arange(0, 4)[None, :]) & 1, [BLOCK])


@triton.jit
def _norm(size: tl.tensor, Q: tl.constexpr) -> tl.tensor:
    if Q == 1:
        norm = tl.sum(size).to(tl.float64)
    elif Q == 2:
        norm = tl.sqrt(tl.sum(size * size).to(tl.float64))
    elif Q == _INFINITY:
        norm = tl.max(size).to(tl.float64)
    else:
        q = tl.full([], Q, tl.float64)
        peak = tl.max(size).to(tl.float64)
        ratio = tl.where(size > 0, size.to(tl.float64) / tl.where(peak > 0, peak, 1.0), 1.0)
        total = tl.sum(tl.where(size > 0, tl.exp(q * tl.log(ratio)), 0.0))
        norm = peak * tl.exp(tl.log(tl.maximum(total, 1.0)) / q)
    return norm


@triton.jit
def _work_block(
    row: tl.tensor,
    scalar: tl.tensor,
    start: tl.tensor,
    tally: tl.tensor,
    planes: tl.tensor,
    header: tl.tensor,
    JOB: tl.constexpr,
    DTYPE: tl.constexpr,
    Q: tl.constexpr,
    COMMIT: tl.constexpr,
    PLANES: tl.constexpr,
    BLOCK: tl.constexpr,
    WHOLE: tl.constexpr,
) -> None:
    lane = tl.arange(0, BLOCK)
    remaining = tl.load(row + _COUNT) - start
    inside = lane < remaining
    origin = tl.load(row + _OFFSET) + start

    if JOB == _APPLY:
        sign = tl.zeros([BLOCK], DTYPE) + tl.load(scalar + _COEFFICIENTS).to(DTYPE)
        plane_stride = tl.load(header + 3)
        for plane in tl.static_range(PLANES):
            bit = _bits(planes + plane * plane_stride + origin // 8, remaining, BLOCK)
            sign += tl.load(scalar + _COEFFICIENTS + 1 + plane).to(DTYPE) * bit.to(DTYPE)
    else:
        v = _load(tl.load(row + _GRADIENT), start, inside, DTYPE, BLOCK, WHOLE)
        finite = tl.abs(v) < _INFINITY
        momentum_address = tl.load(row + _MOMENTUM)
        if momentum_address != 0:
            beta = tl.load(scalar + _BETA)
            momentum = _load(momentum_address, start, inside, DTYPE, BLOCK, WHOLE)
            v = tl.where(finite, beta.to(DTYPE) * momentum + (1 - beta).to(DTYPE) * v, momentum)
            if COMMIT:
                _store(momentum_address, start, inside, v, BLOCK, WHOLE)
        amplitude = _load(tl.load(row + _AMPLITUDE), start, inside, DTYPE, BLOCK, WHOLE)
        peak_address = tl.load(row + _PEAK)
        if peak_address != 0:
            peak = _load(peak_address, start, inside, DTYPE, BLOCK, WHOLE)
            centre = tl.load(scalar + _ALPHA).to(DTYPE) * amplitude
            amplitude = tl.abs(centre) + peak
            if COMMIT:
                raised = tl.maximum(tl.load(scalar + _PEAK_DECAY).to(DTYPE) * peak, tl.abs(v - centre))
                _store(peak_address, start, inside, tl.where(finite, raised, peak), BLOCK, WHOLE)
        bound = tl.load(scalar + _FLOOR).to(DTYPE) + tl.abs(amplitude)
        uniform = _noise(origin + lane, header).to(DTYPE)
        noisy = tl.where(finite, v + bound * uniform, 0)
        sign = (noisy > 0).to(DTYPE) - (noisy < 0).to(DTYPE)
        tl.store(tally + 1, tl.sum((finite & (tl.abs(v) > bound)).to(tl.int32)).to(tl.float64))
        tl.store(tally + 2, (BLOCK - tl.sum(finite.to(tl.int32))).to(tl.float64))

    if JOB == _ENCODE:
        positive = inside & (tl.where(sign == 0, uniform, sign) > 0)
        packed = tl.sum(tl.reshape(positive.to(tl.int32) << (lane % 8), [BLOCK // 8, 8]), axis=1)
        byte = tl.arange(0, BLOCK // 8)
        tl.store(planes + origin // 8 + byte, packed.to(tl.uint8), mask=byte * 8 < remaining)
    else:
        lr, keep, weights_address = tl.load(scalar + _LR), tl.load(scalar + _KEEP), tl.load(row + _WEIGHTS)
        x = _load(weights_address, start, inside, DTYPE, BLOCK, WHOLE)
        x = keep.to(DTYPE) * x - lr.to(DTYPE) * sign
        if COMMIT and ((lr != 0) | (keep != 1)):
            _store(weights_address, start, inside, x, BLOCK, WHOLE)
        snapshot_address = tl.load(row + _SNAPSHOT)
        if snapshot_address != 0:
            snapshot = _load(snapshot_address, start, inside, DTYPE, BLOCK, WHOLE)
            tl.store(tally, _norm(tl.where(inside, tl.abs(x - snapshot), 0), Q))


@triton.jit
def sign_kernel(
    header: tl.tensor,
    blocks: tl.tensor,
    tallies: tl.tensor,
    planes: tl.tensor,
    JOB: tl.constexpr,
    DTYPE: tl.constexpr,
    Q: tl.constexpr,
    COMMIT: tl.constexpr,
    PLANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`header` holds the noise key, the stride between planes, and then each operand's addresses and scalars.

    Passing these in memory keeps Triton from compiling a kernel for each kind of value that they take.
    """
    block = tl.program_id(0).to(tl.int64)
    operand, start = tl.load(blocks + 2 * block), tl.load(blocks + 2 * block + 1)
    row = header + 4 + operand * (_OFFSET + 1 + _COEFFICIENTS + (PLANES + 1 if JOB == _APPLY else 0))
    scalar = (row + _OFFSET + 1).to(tl.pointer_type(tl.float64))
    tally = tallies + 3 * block

    low_bits = tl.load(row + _WEIGHTS)
    for column in tl.static_range(_GRADIENT, _SNAPSHOT + 1):
        low_bits |= tl.load(row + column)
    if (low_bits % 16 == 0) & (start + BLOCK <= tl.load(row + _COUNT)):
        _work_block(row, scalar, start, tally, planes, header, JOB, DTYPE, Q, COMMIT, PLANES, BLOCK, True)
    else:
        _work_block(row, scalar, start, tally, planes, header, JOB, DTYPE, Q, COMMIT, PLANES, BLOCK, False)


# Launches the CUDA kernel, without waiting for the device.

BLOCK = 1024  # four coordinates a thread, which keeps the registers few enough to fill half of a multiprocessor
# Fused multiply-add would round differently from the other backends.
COMPILE_OPTIONS = {"num_warps": 8, "enable_fp_fusion": False}


@lru_cache(maxsize=32)
def _blocks(counts: tuple[int, ...], device: torch.device) -> Tensor:
    return upload(split_into_blocks(counts, BLOCK), device)


def compile_options(dtype: tl.dtype) -> dict[str, Any]:
    """Left alone, some float64 jobs would take a few registers too many."""
    return COMPILE_OPTIONS | ({"maxnreg": 64} if dtype == tl.float64 else {})


def _header(launch: Launch, plane_stride: int) -> Tensor:
    """As `sign_kernel` reads it: one upload, and then what only the device knows."""
    room = np.zeros((len(launch.scalars), 0 if launch.coefficients is None else launch.coefficients.shape[1]), np.int64)
    rows = np.hstack([launch.addresses, launch.scalars.view(np.int64), room])
    header = upload(np.r_[np.array([*launch.key, plane_stride], dtype=np.int64), rows.ravel()], launch.kind.device)
    if launch.rates is not None or launch.coefficients is not None:
        scalars = header[-rows.size :].view(torch.float64).view(rows.shape)[:, OFFSET + 1 :]
        if launch.rates is not None:
            scalars[:, :FLOOR] = launch.rates
        if launch.coefficients is not None:
            scalars[:, COEFFICIENTS:] = launch.coefficients
    return header


class TritonBackend(CompiledBackend):
    name, block = "triton", BLOCK

    def _launch(self, launch: Launch) -> Tensor:
        device = launch.kind.device
        blocks = _blocks(launch.kind.counts, device)
        tallies = torch.zeros((len(blocks), 3), dtype=torch.float64, device=device)
        if len(blocks) == 0:
            return tallies
        planes = torch.empty((1, 1), dtype=torch.uint8, device=device) if launch.planes is None else launch.planes
        dtype = tl.float32 if launch.kind.dtype == torch.float32 else tl.float64
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            sign_kernel[(len(blocks),)](
                _header(launch, planes.stride(0)),
                blocks,
                tallies,
                planes,
                JOB=launch.job,
                DTYPE=dtype,
                Q=float(launch.q),
                COMMIT=launch.commit,
                PLANES=len(planes),
                BLOCK=BLOCK,
                **compile_options(dtype),
            )
        # Blocks are added up here and not with atomics, whose order differs from rank to rank.
        total = tallies.sum(dim=0, keepdim=True)
        if launch.q != 1:
            total[0, 0] = tensor_norm(tallies[:, 0], launch.q)
        return total
