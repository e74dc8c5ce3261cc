"""Products of small matrices in single precision, for networks.

Each element is summed in one fixed order with fused multiplications. So it has the same bits on every machine and
beside any other rows, which a BLAS library does not promise.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from stochepi.native.instructions import Definition
from stochepi.native.jit import inline, inner

# With AVX2 a tile is eight registers, enough to keep both multipliers busy. The wide one needs fewer loads.
TILE = 8  # the rows and the columns of a square tile; matrices are padded to whole ones
_WIDE_ROWS, _WIDE_COLUMNS = 4, 16
FLOAT = 4  # bytes
_WORD, _HALF_WORD = ir.IntType(64), ir.IntType(32)


class Matrix(NamedTuple):
    """Floats at an address, so many elements apart from row to row and from column to column."""

    address: int
    row_step: int
    column_step: int


def _element(builder: ir.IRBuilder, matrix: ir.Value, row: ir.Value, column: ir.Value, kind: ir.Type) -> ir.Value:
    """A pointer to a float or a vector in a matrix."""
    address, row_step, column_step = cgutils.unpack_tuple(builder, matrix)
    offset = builder.add(builder.mul(row, row_step), builder.mul(column, column_step))
    at = builder.gep(builder.inttoptr(address, ir.FloatType().as_pointer()), [offset])
    return builder.bitcast(at, kind.as_pointer())


def _tile_product(rows: int, columns: int) -> Callable[[Matrix, Matrix, Matrix, Matrix, int], None]:
    """The instruction (out, start, a, b, n), which sets a tile of `out` to `start` plus a @ b over `n` terms."""
    vector = ir.VectorType(ir.FloatType(), columns)

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        fma_type = ir.FunctionType(vector, [vector] * 3)
        fma = cgutils.get_or_insert_function(builder.module, fma_type, f"llvm.fma.v{columns}f32")
        out, start, a, b, count = args
        first = [builder.load(_element(builder, start, _WORD(k), _WORD(0), vector), align=FLOAT) for k in range(rows)]
        totals = [cgutils.alloca_once_value(builder, values) for values in first]
        with cgutils.for_range(builder, count) as loop:
            of_b = builder.load(_element(builder, b, loop.index, _WORD(0), vector), align=FLOAT)
            for k, total in enumerate(totals):
                number = builder.load(_element(builder, a, _WORD(k), loop.index, ir.FloatType()))
                alone = builder.insert_element(vector(ir.Undefined), number, _HALF_WORD(0))
                of_a = builder.shuffle_vector(alone, alone, ir.VectorType(_HALF_WORD, columns)(None))
                builder.store(builder.call(fma, [of_a, of_b, builder.load(total)]), total)
        for k, total in enumerate(totals):
            builder.store(builder.load(total), _element(builder, out, _WORD(k), _WORD(0), vector), align=FLOAT)
        return context.get_dummy_value()

    def define(
        _: Context, out: types.Type, start: types.Type, a: types.Type, b: types.Type, n: types.Type
    ) -> Definition:
        return types.void(out, start, a, b, types.int64), emit

    instruction: Callable[[Matrix, Matrix, Matrix, Matrix, int], None] = intrinsic(define)
    return instruction


def _define_transposition(_: Context, out: types.Type, source: types.Type) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        vector, order = ir.VectorType(ir.FloatType(), TILE), ir.VectorType(_HALF_WORD, TILE)
        rows = [builder.load(_element(builder, args[1], _WORD(k), _WORD(0), vector), align=FLOAT) for k in range(TILE)]
        for size in (1, 2, 4):  # in each square of twice this size, the two corners off the diagonal change places
            upper = order([j + (TILE - size) * bool(j & size) for j in range(TILE)])
            lower = order([j + (TILE if j & size else size) for j in range(TILE)])
            rows = [
                builder.shuffle_vector(rows[k & ~size], rows[k | size], lower if k & size else upper)
                for k in range(TILE)
            ]
        for k, row in enumerate(rows):
            builder.store(row, _element(builder, args[0], _WORD(k), _WORD(0), vector), align=FLOAT)
        return context.get_dummy_value()

    return types.void(out, source), emit


_wide_product, _square_product = _tile_product(_WIDE_ROWS, _WIDE_COLUMNS), _tile_product(TILE, TILE)
_transpose_tile: Callable[[Matrix, Matrix], None] = intrinsic(_define_transposition)


@inline
def _from(matrix: Matrix, row: int, column: int) -> Matrix:
    address = matrix.address + FLOAT * (row * matrix.row_step + column * matrix.column_step)
    return Matrix(address, matrix.row_step, matrix.column_step)


@inner
def multiply(out: Matrix, start: Matrix, a: Matrix, b: Matrix, rows: int, terms: int, columns: int) -> None:
    """out = start + a @ b, in whole tiles. Only `a` may have a column step other than 1, and `start` may be `out`."""
    wide = columns // _WIDE_COLUMNS * _WIDE_COLUMNS
    for j in range(0, wide, _WIDE_COLUMNS):
        for i in range(0, rows, _WIDE_ROWS):
            _wide_product(_from(out, i, j), _from(start, i, j), _from(a, i, 0), _from(b, 0, j), terms)
    for j in range(wide, columns, TILE):
        for i in range(0, rows, TILE):
            _square_product(_from(out, i, j), _from(start, i, j), _from(a, i, 0), _from(b, 0, j), terms)


@inner
def transpose(out: Matrix, source: Matrix, rows: int, columns: int) -> None:
    """Of a `source` with so many rows and columns, in whole tiles. Both have a column step of 1."""
    for i in range(0, rows, TILE):
        for j in range(0, columns, TILE):
            _transpose_tile(_from(out, j, i), _from(source, i, j))


def padded(size: int) -> int:
    """The next whole number of tiles, in rows or columns."""
    return -(-size // TILE) * TILE
