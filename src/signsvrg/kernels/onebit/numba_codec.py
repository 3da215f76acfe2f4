"""Launches the CPU codec."""

import numpy as np
import torch
from torch import Tensor

from signsvrg.kernels.numba_runtime import Kernel, claim_threads
from signsvrg.kernels.onebit import numba_kernel
from signsvrg.kernels.onebit.interface import Feedback, Tiles

_LEAST_FOR_THREADS = 65_536
_serial = Kernel(numba_kernel.run_serial, parallel=False)
_parallel = Kernel(numba_kernel.run_parallel, parallel=True)


def _launch(job: int, tiles: Tiles, values: Tensor, *rest: float, messages: int = 0, actions: int = 0) -> None:
    threads = claim_threads() if len(values) > _LEAST_FOR_THREADS else 1
    scratch = np.empty((threads, numba_kernel.scratch_floats(messages)), dtype=np.float32)
    kernel, table = _parallel if threads > 1 else _serial, tiles.table.data_ptr()
    kernel(torch.float32, job, table, len(tiles.rows), actions, (values.data_ptr(), *rest, tiles.bits == 2), scratch)


class NumbaCodec:
    name = "numba"

    def encode(
        self, tiles: Tiles, values: Tensor, residuals: Tensor, unit: Tensor, gain: float, message: Tensor
    ) -> None:
        rest = (residuals.data_ptr(), float(unit), float(gain), message.data_ptr(), 0, 0, 0)
        _launch(numba_kernel.ENCODING, tiles, values, *rest)

    def decode(
        self, tiles: Tiles, messages: Tensor, unit: Tensor, values: Tensor, feedback: Feedback | None = None
    ) -> None:
        residuals, sent, actions = (tensor.data_ptr() for tensor in feedback) if feedback else (0, 0, 0)
        rest = (residuals, float(unit), 0.0, sent, messages.data_ptr(), messages.stride(0), len(messages))
        _launch(numba_kernel.DECODING, tiles, values, *rest, messages=len(messages), actions=actions)
