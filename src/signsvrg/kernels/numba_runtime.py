"""What the CPU kernels share: their compilation, their threads, and what Numba's Python subset cannot say."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

import numba
import torch
from filelock import FileLock
from numba import extending, types
from numba.core import cgutils

from signsvrg.kernels.noise import MULTIPLIERS

# Compiles and caches CPU kernels, and lends them PyTorch's threads.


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


# The few things that the CPU kernel needs and Numba's Python subset cannot say.

TILE = 512

# Untyped, because a caller leaves out the first argument, Numba's typing context.
intrinsic: Any = extending.intrinsic
INTERNAL: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@intrinsic
def pointer(_: Any, address: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return types.CPointer(like)(types.int64, like), generate


@intrinsic
def stack_tile(_: Any) -> Any:
    """The address of TILE 8-byte cells on the stack."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cell = context.get_value_type(types.int64)
        tile = cgutils.alloca_once(builder, cell, size=TILE)
        tile.align = 64
        return builder.ptrtoint(tile, cell)

    return types.int64(), generate


@intrinsic
def prefer_wide_vectors(_: Any) -> Any:
    """LLVM stops at 256-bit vectors unless the function asks for more. No effect without AVX-512."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic
def cast(_: Any, value: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.cast(builder, arguments[0], signature.args[0], signature.return_type)

    return like(value, like), generate


@intrinsic
def noise_numerator(_: Any, position: Any, second: Any, phase: Any) -> Any:
    """`noise.uniform_noise` / UNIT at a position of its Weyl sequence. Numba would widen this to 64 bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        int32 = cgutils.int32_t
        word, second, phase = (builder.trunc(argument, int32) for argument in arguments)

        def fold(word: Any, shift: int) -> Any:
            return builder.xor(word, builder.lshr(word, int32(shift)))

        word = builder.mul(builder.xor(fold(word, 16), second), int32(MULTIPLIERS[0]))
        word = builder.add(builder.mul(fold(word, 15), int32(MULTIPLIERS[1])), phase)
        return builder.or_(builder.ashr(word, int32(8)), int32(1))

    return types.int32(position, second, phase), generate
