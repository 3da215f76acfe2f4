"""Launches the CUDA kernel, without waiting for the device."""

from contextlib import nullcontext
from functools import lru_cache
from typing import Any

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from signsvrg.kernels.launch import CompiledBackend, Launch, split_into_blocks
from signsvrg.kernels.table import COEFFICIENTS, FLOOR, OFFSET
from signsvrg.kernels.triton_kernel import sign_kernel
from signsvrg.norms import tensor_norm
from signsvrg.transfer import upload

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
