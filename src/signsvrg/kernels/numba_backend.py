"""Compiles, caches and launches the CPU kernel."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from filelock import FileLock
from torch import Tensor

from signsvrg.kernels import numba_kernel
from signsvrg.kernels.table import COUNT, Launch, TableBackend, split_into_blocks

_BLOCK = 32_768


@lru_cache(maxsize=32)
def _blocks(counts: tuple[int, ...]) -> np.ndarray:
    return split_into_blocks(counts, _BLOCK)


@cache
def _thread_pool_owner() -> int:
    """Starts Numba's threads. A forked child inherits the answer, and so knows that they are not its own."""
    threads = torch.get_num_threads()
    numba.get_num_threads()
    torch.set_num_threads(threads)  # Numba resizes the OpenMP pool that it shares with PyTorch
    return os.getpid()


class _Kernel:
    def __init__(self, function: Callable[..., None], parallel: bool) -> None:
        self._cache_lock: Callable[[], AbstractContextManager[Any]]
        try:
            self._dispatcher = numba.njit(function, parallel=parallel, cache=True)
            # Numba's cache index is not safe against two processes that compile at once.
            self._cache_lock = lambda: FileLock(Path(str(self._dispatcher.stats.cache_path)) / "compile.lock")
        except RuntimeError:  # no folder to cache in is writable
            self._dispatcher = numba.njit(function, parallel=parallel)
            self._cache_lock = nullcontext
        self._compiled: set[torch.dtype] = set()

    def __call__(self, dtype: torch.dtype, *arguments: Any) -> None:
        if dtype not in self._compiled:
            with self._cache_lock():
                self._dispatcher.compile(tuple(map(numba.typeof, arguments)))
            self._compiled.add(dtype)
        self._dispatcher(*arguments)


_serial = _Kernel(numba_kernel.run_serial, parallel=False)
_parallel = _Kernel(numba_kernel.run_parallel, parallel=True)


class NumbaBackend(TableBackend):
    name = "numba"

    def _launch(self, launch: Launch) -> Tensor:
        counts = launch.addresses[:, COUNT].tolist()
        blocks = _blocks(tuple(counts))
        tallies = np.empty((len(blocks), 3))
        zero = np.float32(0) if launch.dtype == torch.float32 else np.float64(0)
        planes = (0, 0) if launch.planes is None else (launch.planes.data_ptr(), launch.planes.stride(0))
        task = (
            launch.job,
            launch.addresses,
            launch.scalars,
            _BLOCK,
            *launch.key,
            float(launch.q),
            launch.commit,
            *planes,
            zero,
            zero.itemsize,
        )
        threads = min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
        if threads > 1 and sum(counts) > _BLOCK and _thread_pool_owner() == os.getpid():
            numba.set_num_threads(threads)
            _parallel(launch.dtype, task, blocks, tallies, threads)
        else:
            _serial(launch.dtype, task, blocks, tallies)
        return torch.from_numpy(tallies)
