"""Eight float32 as one Numba value, which is one byte of signs. LLVM does not find this form by itself."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from signsvrg.kernels.codec import HIGH
from signsvrg.kernels.numba_runtime import intrinsic

_FLOATS, _WORDS = ir.VectorType(ir.FloatType(), 8), ir.VectorType(ir.IntType(32), 8)
_ZERO = ir.Constant(_FLOATS, [0.0] * 8)


class _OctetType(types.Type):
    def __init__(self) -> None:
        super().__init__("Octet")


@extending.register_model(_OctetType)
class _OctetModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_OCTET = _OctetType()


def _emitting(signature: Any, emit: Callable[..., Any]) -> Any:
    return signature, lambda context, builder, _, arguments: emit(builder, *arguments) or context.get_dummy_value()


def _repeated(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, 8), ir.Undefined), value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.Constant(_WORDS, [0] * 8))


def _each_of_the_first(builder: Any, count: Any, whole: Callable[[], Any], one: Callable[[Any], Any]) -> None:
    with builder.if_else(builder.icmp_signed(">=", count, count.type(8)), likely=True) as (full, partial):
        with full:
            whole()
        with partial, cgutils.for_range(builder, count) as loop:
            one(loop.index)


@intrinsic
def load(_: Any, pointer: Any, at: Any, count: Any) -> Any:
    """Reads at most `count` values, and fills up with zeros."""

    def emit(builder: Any, pointer: Any, at: Any, count: Any) -> Any:
        first, result = builder.gep(pointer, [at]), cgutils.alloca_once(builder, _FLOATS)
        builder.store(_ZERO, result)

        def one(lane: Any) -> None:
            value = builder.load(builder.gep(first, [lane]))
            builder.store(builder.insert_element(builder.load(result), value, lane), result)

        def whole() -> None:
            builder.store(builder.load(builder.bitcast(first, _FLOATS.as_pointer()), align=4), result)

        _each_of_the_first(builder, count, whole, one)
        return builder.load(result)

    return _emitting(_OCTET(pointer, types.int64, types.int64), emit)


@intrinsic
def store(_: Any, pointer: Any, at: Any, count: Any, octet: Any) -> Any:
    """Writes at most `count` values."""

    def emit(builder: Any, pointer: Any, at: Any, count: Any, octet: Any) -> None:
        first = builder.gep(pointer, [at])
        _each_of_the_first(
            builder,
            count,
            lambda: builder.store(octet, builder.bitcast(first, _FLOATS.as_pointer()), align=4),
            lambda lane: builder.store(builder.extract_element(octet, lane), builder.gep(first, [lane])),
        )

    return _emitting(types.none(pointer, types.int64, types.int64, octet), emit)


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    """Any address will do: a prefetch never faults."""

    def emit(builder: Any, address: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.inttoptr(address, cgutils.voidptr_t), *map(cgutils.int32_t, (0, 3, 1))])

    return _emitting(types.none(types.int64), emit)


@intrinsic
def repeat(_: Any, value: Any) -> Any:
    return _emitting(_OCTET(types.float32), _repeated)


@intrinsic
def total(_: Any, octet: Any) -> Any:
    def emit(builder: Any, octet: Any) -> Any:
        for distance in (4, 2, 1):
            partners = ir.Constant(_WORDS, [lane ^ distance for lane in range(8)])
            octet = builder.fadd(octet, builder.shuffle_vector(octet, octet, partners))
        return builder.extract_element(octet, cgutils.int32_t(0))

    return _emitting(types.float32(octet), emit)


@intrinsic
def magnitude(_: Any, octet: Any) -> Any:
    def emit(builder: Any, octet: Any) -> Any:
        words = builder.and_(builder.bitcast(octet, _WORDS), ir.Constant(_WORDS, [0x7FFFFFFF] * 8))
        return builder.bitcast(words, _FLOATS)

    return _emitting(_OCTET(octet), emit)


@intrinsic
def negatives(_: Any, octet: Any) -> Any:
    """A bit for each value that is below zero."""
    return _emitting(types.uint8(octet), lambda b, octet: b.bitcast(b.fcmp_ordered("<", octet, _ZERO), ir.IntType(8)))


def _look_up(builder: Any, bits: Any, clear: float, set_: float) -> Any:
    """One of two values in each lane, by its bit. A load from the cache is quicker than spreading the bits."""
    name = f"signsvrg.octets.{clear}.{set_}"
    if (table := builder.module.globals.get(name)) is None:
        rows = [[set_ if byte >> lane & 1 else clear for lane in range(8)] for byte in range(256)]
        table = cgutils.global_constant(builder, name, ir.Constant(ir.ArrayType(_FLOATS, 256), rows))
    return builder.load(builder.gep(table, [cgutils.int32_t(0), builder.zext(bits, cgutils.intp_t)]))


@intrinsic
def with_signs(_: Any, octet: Any, bits: Any) -> Any:
    """Negates the values whose bit is set."""

    def emit(builder: Any, octet: Any, bits: Any) -> Any:
        signs = builder.bitcast(_look_up(builder, bits, 0.0, -0.0), _WORDS)
        return builder.bitcast(builder.xor(builder.bitcast(octet, _WORDS), signs), _FLOATS)

    return _emitting(_OCTET(octet, types.uint8), emit)


@intrinsic
def levels(_: Any, bits: Any) -> Any:
    """HIGH where the bit is set, and else 1."""
    return _emitting(_OCTET(types.uint8), lambda builder, bits: _look_up(builder, bits, 1.0, HIGH))


def _define(operation: Callable, instruction: str) -> None:
    @intrinsic
    def lanewise(_: Any, left: Any, right: Any) -> Any:
        return _emitting(_OCTET(left, right), lambda builder, *pair: getattr(builder, instruction)(*pair))

    @extending.overload(operation, strict=False)
    def on_octets(left: Any, right: Any) -> Any:
        return (lambda left, right: lanewise(left, right)) if left == right == _OCTET else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
