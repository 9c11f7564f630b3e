"""numba's options, and a vector of eight doubles, or sixteen singles, for the kernels' inner loops.

LLVM maps the vector onto whatever the processor has: one AVX-512 register, two of AVX2, four of NEON.
Each lane does the same arithmetic in the same order, with the ends of rows masked rather than looped
over, so a value does not depend on where a chunk's edge falls. Nothing here checks bounds.

numba does not notice edits to this file in the caches of the kernels that use it: delete `*.nbi`.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from dswitch.numerics.caches import kernel_folder

LANES = 8


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use. The code is kept for later processes, if any folder can be written."""
    jit = partial(numba.njit, function, nogil=True, error_model="numpy", **options)
    if folder := kernel_folder():
        config: Any = numba.config
        usual, config.CACHE_DIR = config.CACHE_DIR, folder
        try:
            return jit(cache=True)
        finally:
            config.CACHE_DIR = usual
    return jit()


kernel: Any = _compiled
fused: Any = partial(_compiled, fastmath={"contract"})
intrinsic: Any = numba.extending.intrinsic
inline: Any = numba.njit(inline="always", error_model="numpy")

_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def plain(array: np.ndarray, dtype: Any = float) -> np.ndarray:
    """Contiguous and writable, since a kernel is compiled again for any other kind of array."""
    if type(array) is np.ndarray and array.dtype == dtype and array.flags.carray:  # much the quickest
        return array
    return np.require(array, dtype, ["C", "W"])


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.bits = dtype, dtype.bitwidth
        super().__init__(name=f"dswitch.Vector{self.bits}")

    @property
    def code(self) -> Any:
        return _VECTOR if self.bits == 64 else ir.VectorType(ir.FloatType(), 2 * LANES)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.code)


_vector, _singles = _Vector(types.float64), _Vector(types.float32)


def _spread(builder: Any, value: Any, lanes: int = LANES) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, value, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT, lanes), None))


def _mask(builder: Any, low: Any, high: Any) -> Any:
    lane = ir.Constant(ir.VectorType(_INT, LANES), list(range(LANES)))
    low, high = (_spread(builder, builder.trunc(end, _INT)) for end in (low, high))
    return builder.and_(builder.icmp_signed(">=", lane, low), builder.icmp_signed("<", lane, high))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: Any = _VECTOR) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), arguments)


def _holds(array: Any, dtype: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == dtype


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    kind = _singles if value == types.float32 else _vector
    return kind(kind.dtype), lambda context, builder, signature, a: _spread(builder, a[0], kind.code.count)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """A vector of a contiguous array, from a flat index."""
    kind = _singles if _holds(array, types.float32) else _vector

    def emit(context: Any, builder: Any, signature: Any, a: Any) -> Any:
        return builder.load(_address(context, builder, array, a[0], a[1], kind.code), align=4)

    return (kind(array, types.int64), emit) if _holds(array, kind.dtype) else None


@intrinsic
def peek(typing: Any, array: Any, index: Any) -> Any:
    """One value of a contiguous array, from a flat index, without the test for a negative one."""

    def emit(context: Any, builder: Any, signature: Any, a: Any) -> Any:
        return builder.load(_address(context, builder, array, a[0], a[1], context.get_data_type(array.dtype)))

    return (array.dtype(array, types.int64), emit) if _holds(array, array.dtype) else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for memory that will soon be read. The index may be past the end."""

    def emit(context: Any, builder: Any, signature: Any, a: Any) -> Any:
        address = _address(context, builder, array, a[0], a[1], ir.IntType(8))
        _llvm(builder, "prefetch.p0", ir.VoidType(), address, _INT(0), _INT(3), _INT(1))

    return types.void(array, types.int64), emit


@intrinsic
def widen(typing: Any, array: Any, index: Any) -> Any:
    """Eight singles, as doubles."""

    def emit(context: Any, builder: Any, signature: Any, a: Any) -> Any:
        address = _address(context, builder, array, a[0], a[1], ir.VectorType(ir.FloatType(), LANES))
        return builder.fpext(builder.load(address, align=4), _VECTOR)

    return (_vector(array, types.int64), emit) if _holds(array, types.float32) else None


@intrinsic
def load_lanes(typing: Any, array: Any, index: Any, low: Any, high: Any, other: Any) -> Any:
    """As `load`, for lanes `low` to `high`. The rest come from `other`, and their memory is not read."""

    def emit(context: Any, builder: Any, signature: Any, a: Any) -> Any:
        address = _address(context, builder, array, a[0], a[1])
        return _llvm(
            builder, "masked.load.v8f64.p0", _VECTOR, address, _INT(8), _mask(builder, *a[2:4]), a[4]
        )

    signature = _vector(array, types.int64, types.int64, types.int64, _vector)
    return (signature, emit) if _holds(array, types.float64) else None


@intrinsic
def load_first(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """The first `count` lanes, and zeros. A whole vector, the usual case, takes a plain load."""

    def emit(context: Any, builder: Any, signature: Any, a: Any) -> Any:
        address, found = _address(context, builder, array, a[0], a[1]), cgutils.alloca_once(builder, _VECTOR)
        with builder.if_else(builder.icmp_signed(">=", a[2], a[2].type(LANES)), likely=True) as (full, part):
            with full:
                builder.store(builder.load(address, align=8), found)
            with part:
                mask, zero = _mask(builder, a[2].type(0), a[2]), ir.Constant(_VECTOR, None)
                builder.store(
                    _llvm(builder, "masked.load.v8f64.p0", _VECTOR, address, _INT(8), mask, zero), found
                )
        return builder.load(found)

    return (_vector(array, types.int64, types.int64), emit) if _holds(array, types.float64) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, a: Any) -> Any:
        builder.store(a[2], _address(context, builder, array, a[0], a[1], value.code), align=4)

    return (types.void(array, types.int64, value), emit) if _holds(array, value.dtype) else None


@intrinsic
def store_lanes(typing: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """Store the first `count` lanes, or all if there are fewer, as doubles or as 16-bit integers."""
    short = _holds(array, types.int16)

    def emit(context: Any, builder: Any, signature: Any, a: Any) -> Any:
        data = builder.fptosi(a[3], ir.VectorType(ir.IntType(16), LANES)) if short else a[3]
        address = _address(context, builder, array, a[0], a[1], data.type)
        name = f"masked.store.v8{'i16' if short else 'f64'}.p0"
        with builder.if_else(builder.icmp_signed(">=", a[2], a[2].type(LANES)), likely=True) as (full, part):
            with full:
                builder.store(data, address, align=2)
            with part:
                _llvm(
                    builder, name, ir.VoidType(), data, address, _INT(2), _mask(builder, a[2].type(0), a[2])
                )

    signature = types.void(array, types.int64, types.int64, _vector)
    return (signature, emit) if short or _holds(array, types.float64) else None


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, fused where the processor can."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _llvm(builder, f"fmuladd.v{a.code.count}f{a.bits}", a.code, *values)

    return a(a, a, a), emit


@intrinsic
def if_greater(typing: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, v: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", v[0], v[1]), v[2], v[3])

    return a(a, a, a, a), emit


@intrinsic
def lane(typing: Any, value: Any, index: Any) -> Any:
    return value.dtype(value, types.int64), lambda context, builder, _, a: builder.extract_element(*a)


@intrinsic
def lowest_lane(typing: Any, value: Any) -> Any:
    """The index of the first least of eight doubles, without a branch; 0 if there is a NaN."""

    def emit(context: Any, builder: Any, signature: Any, a: Any) -> Any:
        least = a[0]
        for flip in (4, 2, 1):
            order = ir.Constant(ir.VectorType(_INT, LANES), [i ^ flip for i in range(LANES)])
            other = builder.shuffle_vector(least, least, order)
            least = builder.select(builder.fcmp_ordered("<", least, other), least, other)
        bits = builder.bitcast(builder.fcmp_ordered("==", a[0], least), ir.IntType(LANES))
        first = builder.cttz(builder.zext(bits, ir.IntType(64)), ir.IntType(1)(0))
        return builder.and_(first, first.type(LANES - 1))

    return types.int64(_vector), emit


@inline
def minimum(a: Any, b: Any) -> Any:
    return if_greater(a, b, b, a)


@inline
def total(v: Any) -> Any:
    return ((lane(v, 0) + lane(v, 4)) + (lane(v, 2) + lane(v, 6))) + (
        (lane(v, 1) + lane(v, 5)) + (lane(v, 3) + lane(v, 7))
    )


@intrinsic
def differences(typing: Any, array: Any, first: Any, second: Any, count: Any) -> Any:
    """A bit for each place in which two runs of up to 32 16-bit integers differ. Both must have
    room for 32."""

    def emit(context: Any, builder: Any, signature: Any, a: Any) -> Any:
        runs = (
            _address(context, builder, array, a[0], index, ir.VectorType(ir.IntType(16), 32))
            for index in a[1:3]
        )
        unequal = builder.icmp_unsigned("!=", *(builder.load(run, align=2) for run in runs))
        wanted = builder.sub(builder.shl(a[3].type(1), a[3]), a[3].type(1))
        return builder.and_(builder.zext(builder.bitcast(unequal, _INT), a[3].type), wanted)

    return (
        (types.int64(array, types.int64, types.int64, types.int64), emit)
        if _holds(array, types.int16)
        else None
    )


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, _, a: builder.cttz(a[0], ir.IntType(1)(0))


def _arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return _vector(_vector, _vector), lambda context, builder, _, v: getattr(builder, instruction)(*v)

    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _vector else None)


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
