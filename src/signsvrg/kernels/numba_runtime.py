"""Compiles and caches CPU kernels, and lends them PyTorch's threads."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

import numba
import torch
from filelock import FileLock


@cache
def _thread_pool_owner() -> int:
    """Starts Numba's threads. A forked child inherits the answer, and so knows that they are not its own."""
    threads = torch.get_num_threads()
    numba.get_num_threads()
    torch.set_num_threads(threads)  # Numba resizes the OpenMP pool that it shares with PyTorch
    return os.getpid()


def claim_threads() -> int:
    """How many threads the next parallel kernel runs on. With 1, call the serial one."""
    threads = min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if threads == 1 or _thread_pool_owner() != os.getpid():
        return 1
    numba.set_num_threads(threads)
    return threads


class Kernel:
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
