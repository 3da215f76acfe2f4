"""Launches the CPU kernel."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from signsvrg.kernels import numba_kernel
from signsvrg.kernels.launch import CompiledBackend, Launch, split_into_blocks
from signsvrg.kernels.numba_runtime import Kernel, claim_threads
from signsvrg.kernels.table import FLOOR

_BLOCK = 32_768


@lru_cache(maxsize=32)
def _blocks(counts: tuple[int, ...]) -> np.ndarray:
    return split_into_blocks(counts, _BLOCK)


_serial = Kernel(numba_kernel.run_serial, parallel=False)
_parallel = Kernel(numba_kernel.run_parallel, parallel=True)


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
