"""Launches the CUDA kernel, without waiting for the device."""

from contextlib import nullcontext
from functools import lru_cache

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from signsvrg.kernels.table import COUNT, Launch, TableBackend, split_into_blocks
from signsvrg.kernels.triton_kernel import sign_kernel
from signsvrg.norms import tensor_norm

BLOCK = 2048
# Fused multiply-add would round differently from the other backends.
COMPILE_OPTIONS = {"num_warps": 8, "enable_fp_fusion": False}


def _upload(values: np.ndarray, device: torch.device) -> Tensor:
    tensor = torch.from_numpy(values)
    return tensor if device.type == "cpu" else tensor.pin_memory().to(device, non_blocking=True)


@lru_cache(maxsize=32)
def _blocks(counts: tuple[int, ...], device: torch.device) -> Tensor:
    return _upload(split_into_blocks(counts, BLOCK), device)


class TritonBackend(TableBackend):
    name = "triton"

    def _launch(self, launch: Launch) -> Tensor:
        device = launch.device
        blocks = _blocks(tuple(launch.addresses[:, COUNT].tolist()), device)
        tallies = torch.zeros((len(blocks), 3), dtype=torch.float64, device=device)
        if len(blocks) == 0:
            return tallies
        planes = torch.empty((1, 1), dtype=torch.uint8, device=device) if launch.planes is None else launch.planes
        rows = np.concatenate([launch.addresses, launch.scalars.view(np.int64)], axis=1)
        header = np.concatenate([np.array([*launch.key, planes.stride(0)], dtype=np.int64), rows.ravel()])
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            sign_kernel[(len(blocks),)](
                _upload(header, device),
                blocks,
                tallies,
                planes,
                JOB=launch.job,
                DTYPE=tl.float32 if launch.dtype == torch.float32 else tl.float64,
                Q=float(launch.q),
                COMMIT=launch.commit,
                PLANES=len(planes),
                BLOCK=BLOCK,
                **COMPILE_OPTIONS,
            )
        # Blocks are added up here and not with atomics, whose order differs from rank to rank.
        total = tallies.sum(dim=0, keepdim=True)
        if launch.q != 1:
            total[0, 0] = tensor_norm(tallies[:, 0], launch.q)
        return total
