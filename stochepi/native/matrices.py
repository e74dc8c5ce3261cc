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
from stochepi.native.jit import inner

TILE_ROWS, TILE_COLUMNS = 4, 16  # with AVX2 a tile is eight registers, enough to keep both multipliers busy
FLOAT = 4  # bytes


class Matrix(NamedTuple):
    """Floats at an address, so many elements apart from row to row and from column to column."""

    address: int
    row_step: int
    column_step: int


def _define_tile(
    _: Context, out: types.Type, start: types.Type, a: types.Type, b: types.Type, n: types.Type
) -> Definition:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        word, half = ir.IntType(64), ir.IntType(32)
        vector = ir.VectorType(ir.FloatType(), TILE_COLUMNS)
        fma_type = ir.FunctionType(vector, [vector] * 3)
        fma = cgutils.get_or_insert_function(builder.module, fma_type, f"llvm.fma.v{TILE_COLUMNS}f32")

        def element(matrix: ir.Value, row: ir.Value, column: ir.Value, kind: ir.Type) -> ir.Value:
            address, row_step, column_step = cgutils.unpack_tuple(builder, matrix)
            offset = builder.add(builder.mul(row, row_step), builder.mul(column, column_step))
            at = builder.gep(builder.inttoptr(address, ir.FloatType().as_pointer()), [offset])
            return builder.bitcast(at, kind.as_pointer())

        out, start, a, b, count = args
        rows = [word(row) for row in range(TILE_ROWS)]
        first = [builder.load(element(start, row, word(0), vector), align=FLOAT) for row in rows]
        totals = [cgutils.alloca_once_value(builder, values) for values in first]
        with cgutils.for_range(builder, count) as loop:
            of_b = builder.load(element(b, loop.index, word(0), vector), align=FLOAT)
            for row, total in zip(rows, totals, strict=True):
                number = builder.load(element(a, row, loop.index, ir.FloatType()))
                alone = builder.insert_element(vector(ir.Undefined), number, half(0))
                of_a = builder.shuffle_vector(alone, alone, ir.VectorType(half, TILE_COLUMNS)(None))
                builder.store(builder.call(fma, [of_a, of_b, builder.load(total)]), total)
        for row, total in zip(rows, totals, strict=True):
            builder.store(builder.load(total), element(out, row, word(0), vector), align=FLOAT)
        return context.get_dummy_value()

    return types.void(out, start, a, b, types.int64), emit


# _tile(out, start, a, b, n) sets one tile of `out` to that of `start`, plus `a` times `b` over `n` terms.
_tile: Callable[[Matrix, Matrix, Matrix, Matrix, int], None] = intrinsic(_define_tile)


@inner
def multiply(out: Matrix, start: Matrix, a: Matrix, b: Matrix, rows: int, terms: int, columns: int) -> None:
    """out = start + a @ b, in whole tiles. Only `a` may have a column step other than 1, and `start` may be `out`."""
    for column in range(0, columns, TILE_COLUMNS):
        for row in range(0, rows, TILE_ROWS):
            _tile(
                Matrix(out.address + FLOAT * (row * out.row_step + column), out.row_step, 1),
                Matrix(start.address + FLOAT * (row * start.row_step + column), start.row_step, 1),
                Matrix(a.address + FLOAT * row * a.row_step, a.row_step, a.column_step),
                Matrix(b.address + FLOAT * column, b.row_step, 1),
                terms,
            )


def padded(size: int) -> int:
    """The next whole number of tiles, in columns."""
    return -(-size // TILE_COLUMNS) * TILE_COLUMNS
