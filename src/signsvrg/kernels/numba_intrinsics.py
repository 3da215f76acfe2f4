"""The few things that the CPU kernel needs and Numba's Python subset cannot say."""

from typing import Any

from numba import extending, types
from numba.core import cgutils

from signsvrg.kernels.noise import MULTIPLIERS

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
