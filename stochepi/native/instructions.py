"""Single machine instructions that numba has no word for. None of them branches or calls a library.

numba builds an intrinsic from a function that takes the types of its arguments, and returns its signature and
a function that emits its code.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from stochepi.numerics.arrays import Array

GROUP = 32  # columns that are worked on together: with AVX2, half the registers hold them
VECTOR = GROUP // 2  # floats that `copy_vector` and `add_scaled` take at once

T = TypeVar("T")
Real = TypeVar("Real", float, np.float32)
Emit = Callable[[BaseContext, ir.IRBuilder, Signature, Sequence[ir.Value]], ir.Value]
Definition = tuple[Signature, Emit]


class Pointer(Protocol):
    """A bare pointer into an array: it has no length, and a negative index does not wrap around."""

    def __getitem__(self, offset: int, /) -> Any: ...
    def __setitem__(self, offset: int, value: float | np.float32 | np.int32, /) -> None: ...


def _select(_: Context, test: types.Type, a: types.Type, b: types.Type) -> Definition:
    return a(types.boolean, a, a), lambda context, builder, signature, args: builder.select(*args)


def _llvm(name: str) -> Emit:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        kind = args[0].type
        function = builder.module.declare_intrinsic(name, [kind], ir.FunctionType(kind, [kind] * len(args)))
        return builder.call(function, args)

    return emit


def _sqrt(_: Context, x: types.Float) -> Definition:
    return x(x), _llvm("llvm.sqrt")


def _floor(_: Context, x: types.Float) -> Definition:
    return x(x), _llvm("llvm.floor")


def _fma(_: Context, a: types.Float, b: types.Float, c: types.Float) -> Definition:
    return a(a, a, a), _llvm("llvm.fma")


def _reinterpret(_: Context, x: types.Number) -> Definition:
    pairs = {types.float32: types.int32, types.float64: types.int64}
    other = (pairs | {integer: real for real, integer in pairs.items()})[x]
    return other(x), lambda context, builder, _, args: builder.bitcast(args[0], context.get_value_type(other))


def _call(
    _: Context, address: types.Integer, w: types.Integer, z: types.Integer, p: types.Integer, n: types.Integer
) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        word = ir.IntType(64)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * 3 + [word, word.as_pointer()])
        record = builder.inttoptr(args[0], word.as_pointer())
        function, table = builder.inttoptr(builder.load(record), kind.as_pointer()), builder.gep(record, [word(1)])
        pointers = [builder.inttoptr(arg, cgutils.voidptr_t) for arg in args[1:4]]
        builder.call(function, [*pointers, args[4], table])
        return context.get_dummy_value()

    return types.void(*[types.int64] * 5), emit


def _address_of(_: Context, array: types.Array | types.CPointer) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        is_bare = isinstance(array, types.CPointer)
        start = args[0] if is_bare else context.make_array(array)(context, builder, args[0]).data
        return builder.ptrtoint(start, ir.IntType(64))

    return types.int64(array), emit


def _pointer(_: Context, array: types.Array, offset: types.Integer) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        return builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])

    return types.CPointer(array.dtype)(array, types.int64), emit


def _pointer_at(_: Context, address: types.Integer, kind: types.NumberClass, offset: types.Integer) -> Definition:
    result = types.CPointer(kind.dtype)

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        return builder.gep(builder.inttoptr(args[0], context.get_value_type(result)), [args[2]])

    return result(types.int64, kind, types.int64), emit


def _on_stack(_: Context, size: types.Integer) -> Definition | None:
    if not isinstance(size, types.IntegerLiteral):
        return None  # numba then asks again, with the constant's value

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        return cgutils.alloca_once(builder, ir.DoubleType(), size=size.literal_value)

    return types.CPointer(types.float64)(size), emit


def _prefetch(_: Context, start: types.CPointer, offset: types.Integer) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        element = builder.bitcast(builder.gep(args[0], [args[1]]), cgutils.voidptr_t)
        builder.call(function, [element, word(0), word(3), word(1)])  # to read, into every level of the data cache
        return context.get_dummy_value()

    return types.void(start, types.int64), emit


def _row(_: Context, w: types.CPointer, p: types.CPointer, place: types.Integer) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        in_w, in_p = builder.gep(args[0], [builder.not_(args[2])]), builder.gep(args[1], [args[2]])
        return builder.select(builder.icmp_signed("<", args[2], args[2].type(0)), in_w, in_p)

    return w(w, p, types.int64), emit


def _reads(module: ir.Module) -> ir.MDValue:
    """The name by which LLVM knows all that `read` loads."""
    domain = module.add_metadata([ir.MetaDataString(module, "columns")])
    return module.add_metadata([module.add_metadata([ir.MetaDataString(module, "reads"), domain])])


def _read(_: Context, start: types.CPointer, offset: types.Integer) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        value = builder.load(builder.gep(args[0], [args[1]]))
        value.set_metadata("alias.scope", _reads(builder.module))
        return value

    return start.dtype(start, types.int64), emit


def _write(_: Context, start: types.CPointer, offset: types.Integer, value: types.Float) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        builder.store(args[2], builder.gep(args[0], [args[1]])).set_metadata("noalias", _reads(builder.module))
        return context.get_dummy_value()

    return types.void(start, types.int64, start.dtype), emit


def _vector_at(builder: ir.IRBuilder, start: ir.Value, offset: ir.Value | None = None) -> ir.Value:
    first = start if offset is None else builder.gep(start, [offset])
    return builder.bitcast(first, ir.VectorType(ir.DoubleType(), VECTOR).as_pointer())


def _zero_vector(_: Context) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        kind = ir.VectorType(ir.DoubleType(), VECTOR)
        return builder.bitcast(cgutils.alloca_once_value(builder, kind(None)), ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(), emit


def _copy_vector(_: Context, to: types.CPointer, offset: types.Integer, source: types.CPointer) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        builder.store(builder.load(_vector_at(builder, args[2]), align=8), _vector_at(builder, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.void(to, types.int64, source), emit


def _add_scaled(
    _: Context, total: types.CPointer, weight: types.Float, terms: types.CPointer, offset: types.Integer
) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        at, word = _vector_at(builder, args[0]), ir.IntType(32)
        so_far, values = builder.load(at, align=8), builder.load(_vector_at(builder, *args[2:]), align=8)
        kind = values.type
        first = builder.insert_element(kind(ir.Undefined), args[1], word(0))
        weights = builder.shuffle_vector(first, first, ir.VectorType(word, VECTOR)(None))
        name = f"llvm.fma.v{VECTOR}f64"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * 3), name)
        builder.store(builder.call(function, [weights, values, so_far]), at, align=8)
        return context.get_dummy_value()

    return types.void(total, types.float64, terms, types.int64), emit


# select(test, a, b) is `a if test else b`, with both computed.
select: Callable[[bool | np.bool_, T, T], T] = intrinsic(_select)
# The square root, NaN below zero.
sqrt: Callable[[Real], Real] = intrinsic(_sqrt)
# The whole number at or below, as a float.
floor: Callable[[Real], Real] = intrinsic(_floor)
# fma(a, b, c) is a*b + c with one rounding, in the precision of `a`.
fma: Callable[[Real, float | np.float32, float | np.float32], Real] = intrinsic(_fma)
# The bits of a float as a signed integer of the same width, or the reverse.
reinterpret: Callable[[float | np.float32 | np.int32], Any] = intrinsic(_reinterpret)
# call(address, w, z, p, n) runs the generated code at `address`; `w`, `z` and `p` are addresses of arrays.
call: Callable[[int, int, int, int, int], None] = intrinsic(_call)
# The address of an array's first element.
address_of: Callable[[Array | Pointer], int] = intrinsic(_address_of)
# pointer(array, offset) points at an element of a contiguous array, counted as if the array were flat.
pointer: Callable[[Array, int], Pointer] = intrinsic(_pointer)
# pointer_at(address, kind, offset) is the same for the array at an address, whose elements are of a numpy type.
pointer_at: Callable[[int, type, int], Pointer] = intrinsic(_pointer_at)
# on_stack(size) is room for a constant number of floats, until the function returns.
on_stack: Callable[[int], Pointer] = intrinsic(_on_stack)
# prefetch(pointer, offset) starts to load an element into the cache. It is harmless beyond the array's end.
prefetch: Callable[[Pointer, int], None] = intrinsic(_prefetch)
# row(w, p, place) points at p[place], or for a negative place at w[~place].
row: Callable[[Pointer, Pointer, int], Pointer] = intrinsic(_row)
# read(pointer, i) and write(pointer, i, value) promise that no turn of a loop reads what another writes. The loop then
# vectorises even where it writes over an operand, for which LLVM's own test would choose a scalar loop.
read: Callable[[Pointer, int], float] = intrinsic(_read)
write: Callable[[Pointer, int, float], None] = intrinsic(_write)
# zero_vector() is room on the stack for VECTOR floats, which it sets to zero.
zero_vector: Callable[[], Pointer] = intrinsic(_zero_vector)
# copy_vector(to, offset, source) copies VECTOR floats to an offset.
copy_vector: Callable[[Pointer, int, Pointer], None] = intrinsic(_copy_vector)
# add_scaled(total, weight, terms, offset) adds `weight` times VECTOR floats from an offset, with one rounding each.
add_scaled: Callable[[Pointer, float, Pointer, int], None] = intrinsic(_add_scaled)
