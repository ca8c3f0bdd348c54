"""Sixteen float32 values as one number, for loops that the compiler does not vectorise itself.

Lanes take +, −, × and ÷ with each other and with scalars. LLVM maps them to the widest registers
that the machine has. Loads and stores index an array as if it were flat, and check no bounds.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from daskscreen.kernels.compile import LEVEL

LANES = 16
# Without AVX-512, a loop with many sums spills out of the registers unless it takes fewer lanes.
# Arrays are laid out in LANES alone, so that unlike machines can share them.
NATIVE = LANES if LEVEL == "x86-64-v4" else LANES // 2
# An object's apertures are held in sets of this many, since T_L and seven modes fill just one.
HALF = LANES // 2

# An intrinsic is defined with a typing context as its first argument, and called without.
intrinsic: Any = extending.intrinsic


class _Lanes(types.Type):
    """The numba type of `count` float32 values in one register."""

    def __init__(self, count: int) -> None:
        super().__init__(f"lanes{count}")
        self.count = count

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.FloatType(), self.count)


_lanes = _Lanes(LANES)
_VECTOR = _lanes.vector
_FUSE = ["contract"]


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    """The LLVM representation of lanes: a vector."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def whole_lanes(count: int, lanes: int = LANES) -> int:
    return lanes * math.ceil(count / lanes)


def aligned(shape: tuple[int, ...], dtype: Any, new: Any = np.zeros) -> Any:
    """An array that starts on a cache line: a load that straddles two takes twice as long."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = new(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(order))(order))


def _repeat(builder: Any, scalar: Any, vector_type: Any) -> Any:
    first = builder.insert_element(vector_type(None), scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * vector_type.count)


def _vector(context: Any, builder: Any, value: Any, kind: Any, lanes: _Lanes) -> Any:
    if kind == lanes:
        return value
    return _repeat(builder, context.cast(builder, value, kind, types.float32), lanes.vector)


def _pointer(context: Any, builder: Any, signature: Any, args: Any, vector_type: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), vector_type.as_pointer())


def _is_flat(array: Any, dtype: Any) -> bool:
    return array.dtype == dtype and array.layout == "C"


def _sources(lanes: _Lanes) -> tuple[Any, Any, Any]:
    @intrinsic
    def splat(_: Any, value: Any) -> Any:
        """The scalar in every lane."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _vector(context, builder, args[0], value, lanes)

        return lanes(value), emit

    @intrinsic
    def load(_: Any, array: Any, start: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_pointer(context, builder, signature, args, lanes.vector), align=4)

        return (lanes(array, types.intp), emit) if _is_flat(array, types.float32) else None

    @intrinsic
    def scalar(_: Any, array: Any, at: Any) -> Any:
        """One element, in every lane."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointer = _pointer(context, builder, signature, args, ir.FloatType())
            return _repeat(builder, builder.load(pointer), lanes.vector)

        return (lanes(array, types.intp), emit) if _is_flat(array, types.float32) else None

    return splat, load, scalar


splat, load, scalar = _sources(_lanes)
splat_half, load_half, scalar_half = _sources(_Lanes(HALF))
splat_native, load_native, scalar_native = _sources(_Lanes(NATIVE))


@intrinsic
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args, value.vector), align=4)

    return (types.void(array, types.intp, value), emit) if _is_flat(array, types.float32) else None


def _add(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> None:
    pointer = _pointer(context, builder, signature, args, vector.type)
    added = builder.fadd(builder.load(pointer, align=8), vector, flags=_FUSE)
    builder.store(added, pointer, align=8)


@intrinsic
def add_scaled(_: Any, array: Any, start: Any, value: Any, factor: Any) -> Any:
    """array[start : start + lanes] += factor·value, in float64."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        wide = builder.fpext(args[2], ir.VectorType(ir.DoubleType(), value.count))
        term = builder.fmul(wide, _repeat(builder, args[3], wide.type), flags=_FUSE)
        _add(context, builder, signature, args, term)

    signature = types.void(array, types.intp, value, types.float64)
    return (signature, emit) if _is_flat(array, types.float64) else None


def _doubles(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Any:
    pointer = builder.gep(context.make_array(kind)(context, builder, array).data, [start])
    vector = ir.VectorType(ir.DoubleType(), HALF)
    return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=8)


@intrinsic
def add_difference(_: Any, array: Any, start: Any, source: Any, first: Any, second: Any) -> Any:
    """array[start:] += source[first:] − source[second:], for HALF values of float64."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pair = (_doubles(context, builder, source, args[2], at) for at in args[3:])
        _add(context, builder, signature, args, builder.fsub(*pair))

    signature = types.void(array, types.intp, source, types.intp, types.intp)
    return (signature, emit) if all(_is_flat(a, types.float64) for a in (array, source)) else None


@intrinsic
def add_doubles(_: Any, array: Any, start: Any, source: Any, first: Any, factor: Any) -> Any:
    """array[start : start + HALF] += factor·source[first : first + HALF], in float64."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        values = _doubles(context, builder, source, args[2], args[3])
        term = builder.fmul(values, _repeat(builder, args[4], values.type), flags=_FUSE)
        _add(context, builder, signature, args, term)

    signature = types.void(array, types.intp, source, types.intp, types.float64)
    return (signature, emit) if all(_is_flat(a, types.float64) for a in (array, source)) else None


@intrinsic
def add_tuple(_: Any, array: Any, start: Any, values: Any) -> Any:
    """Add a tuple of float64 values from array[start] on, as one vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), values.count)(None)
        for lane, value in enumerate(cgutils.unpack_tuple(builder, args[2])):
            vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
        _add(context, builder, signature, args, vector)

    signature = types.void(array, types.intp, values)
    return (signature, emit) if _is_flat(array, types.float64) else None


@intrinsic
def halves(_: Any, value: Any) -> Any:
    """The first HALF of the lanes, and the others."""
    pair = types.UniTuple(_Lanes(HALF), 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [_shuffle(builder, args[0], list(range(n, n + HALF))) for n in (0, HALF)]
        return context.make_tuple(builder, pair, parts)

    return pair(_lanes), emit


@intrinsic
def where_positive(_: Any, test: Any, value: Any) -> Any:
    """`value` in the lanes where `test` is above 0, and 0 in the others, even for a NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero = value.vector(None)
        return builder.select(builder.fcmp_ordered(">", args[0], zero), args[1], zero)

    return value(value, value), emit


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{LANES}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return _lanes(_lanes), emit


@intrinsic
def any_nan(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        unordered = builder.fcmp_unordered("uno", args[0], args[0])
        flags = builder.bitcast(unordered, ir.IntType(value.count))
        return builder.icmp_unsigned("!=", flags, flags.type(0))

    return types.boolean(value), emit


@intrinsic
def store_totals(_: Any, array: Any, start: Any, values: Any) -> Any:
    """Store the sum of the lanes of each of a tuple of values, padded with 0 to whole lanes."""
    count, kind = values.dtype.count, values.dtype.vector
    orders = [ir.VectorType(ir.IntType(32), count)(list(range(n, 2 * count, 2))) for n in (0, 1)]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vectors = cgutils.unpack_tuple(builder, args[2])
        for _ in range(count.bit_length() - 1):  # Two vectors become one, of neighbours' sums.
            pairs = zip(vectors[::2], [*vectors[1::2], kind(None)], strict=False)
            vectors = [
                builder.fadd(*(builder.shuffle_vector(*p, o) for o in orders)) for p in pairs
            ]
        pointer = _pointer(context, builder, signature, args, kind)
        for index, vector in enumerate(vectors):
            builder.store(vector, builder.gep(pointer, [ir.IntType(32)(index)]), align=4)

    return (types.void(array, types.intp, values), emit) if _is_flat(array, types.float32) else None


def _define(instruction: str, *operators: Any) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        lanes = left if isinstance(left, _Lanes) else right

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pair = zip(args, signature.args, strict=True)
            operands = [_vector(context, builder, *operand, lanes) for operand in pair]
            return getattr(builder, instruction)(*operands, flags=_FUSE)

        return lanes(left, right), emit

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba matches the two signatures.
        ours = isinstance(left, _Lanes) or isinstance(right, _Lanes)
        return (lambda left, right: apply(left, right)) if ours else None

    for symbol in operators:
        overload(symbol)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)
