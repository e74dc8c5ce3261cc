"""The hand-written pieces of looped code: its driver, and the operations that take many operands or an array.

A table holds where the literal numbers go in `p`, their count and their bits; where its runs start and end; the arrays
of sums and inputs; and then the runs. A run is 1 if it works on rows and else 0, the address of a piece, and the
piece's own table: its length, and an entry for each statement. A value's place is as `row` takes it.

The entry of a routine is the place of its result, where its array starts in the run's table, the number of its
operands, and their places. Every operand is a row, or if `n` is 0 a single number. A result may take the place of an
operand, so a routine reads a column before it writes it.
"""

from typing import NamedTuple

from stochepi.native.instructions import (
    GROUP,
    Pointer,
    add_to_group,
    address_of,
    call,
    copy_group,
    fma,
    on_stack,
    reinterpret,
    row,
)
from stochepi.native.jit import inner
from stochepi.native.radius import CELLS, spectral_radius
from stochepi.native.tables import held, interpolated

_RESULT, _ARRAY, _COUNT, _OPERANDS = range(4)  # in a routine's entry
_LONG_SUM = 16  # terms: from here on, single numbers are added in four strands, which the processor runs at once


@inner
def run_pieces(w: Pointer, z: Pointer, p: Pointer, n: int, table: Pointer) -> None:
    """Puts the literal numbers in their places, and calls the piece of each run."""
    first, literals = table[0], table[1]
    for k in range(literals):
        p[first + k] = reinterpret(table[2 + k])
    at, end = table[2 + literals], table[3 + literals]
    while at < end:
        call(address_of(table) + 8 * (at + 1), address_of(w), address_of(z), address_of(p), n * table[at])
        at += 2 + table[at + 2]


@inner
def move_numbers(w: Pointer, z: Pointer, p: Pointer, n: int, table: Pointer) -> None:
    """An entry is the place to write a single number, and the place to read it."""
    for k in range(table[0] >> 1):
        row(w, p, table[2 * k + 1])[0] = row(w, p, table[2 * k + 2])[0]


@inner
def _sum_of_numbers(p: Pointer, table: Pointer, k: int) -> float:
    weights, places, count = table[k + _ARRAY] + 1, k + _OPERANDS, table[k + _COUNT]
    a = b = c = d = 0.0
    in_strands = count & -4 if count >= _LONG_SUM else 0
    for j in range(0, in_strands, 4):
        a = fma(reinterpret(table[weights + j]), p[table[places + j]], a)
        b = fma(reinterpret(table[weights + j + 1]), p[table[places + j + 1]], b)
        c = fma(reinterpret(table[weights + j + 2]), p[table[places + j + 2]], c)
        d = fma(reinterpret(table[weights + j + 3]), p[table[places + j + 3]], d)
    total = (a + b) + (c + d)
    for j in range(in_strands, count):
        total = fma(reinterpret(table[weights + j]), p[table[places + j]], total)
    return total


@inner
def weighted_sums(w: Pointer, z: Pointer, p: Pointer, n: int, table: Pointer) -> None:
    """One group of columns passes through all the sums before the next, so their operands stay in the level-1 cache."""
    k = 1
    while n == 0 and k < table[0]:
        p[table[k + _RESULT]] = _sum_of_numbers(p, table, k)
        k += _OPERANDS + table[k + _COUNT]
    total = on_stack(GROUP)  # it is only read and written whole, so it stays in registers
    zeros = on_stack(GROUP)
    for i in range(GROUP):
        zeros[i] = 0.0
    for group in range(n):
        k = 1
        while k < table[0]:
            weights, places, count = table[k + _ARRAY] + 1, k + _OPERANDS, table[k + _COUNT]
            copy_group(total, 0, zeros)
            for j in range(count):
                add_to_group(total, reinterpret(table[weights + j]), row(w, p, table[places + j]), group * GROUP)
            copy_group(row(w, p, table[k + _RESULT]), group * GROUP, total)
            k = places + count


@inner
def held_values(w: Pointer, z: Pointer, p: Pointer, n: int, table: Pointer) -> None:
    """Inputs whose values hold until the next."""
    for k in range(1, table[0], _OPERANDS + 1):
        out, times = row(w, p, table[k + _RESULT]), row(w, p, table[k + _OPERANDS])
        for i in range(max(n * GROUP, 1)):
            out[i] = held(table, table[k + _ARRAY], times[i])


@inner
def interpolated_values(w: Pointer, z: Pointer, p: Pointer, n: int, table: Pointer) -> None:
    """Inputs with straight lines between their values."""
    for k in range(1, table[0], _OPERANDS + 1):
        out, times = row(w, p, table[k + _RESULT]), row(w, p, table[k + _OPERANDS])
        for i in range(max(n * GROUP, 1)):
            out[i] = interpolated(table, table[k + _ARRAY], times[i])


@inner
def spectral_radii(w: Pointer, z: Pointer, p: Pointer, n: int, table: Pointer) -> None:
    """The array holds the number of rows, and then where each operand lies in the matrix."""
    matrix, spare, k = on_stack(CELLS), on_stack(CELLS), 1
    while k < table[0]:
        array, places, count = table[k + _ARRAY] + 1, k + _OPERANDS, table[k + _COUNT]
        size = int(reinterpret(table[array]))
        for i in range(max(n * GROUP, 1)):
            for j in range(size * size):
                matrix[j] = 0.0
            for j in range(count):
                matrix[int(reinterpret(table[array + 1 + j]))] = row(w, p, table[places + j])[i]
            row(w, p, table[k + _RESULT])[i] = spectral_radius(matrix, spare, size)
        k = places + count


class Routine(NamedTuple):
    """The kernel of an operation, and about the most that it takes for one column."""

    kernel: str  # its name in this module
    nanoseconds: float  # times the number of operands, to the `power`
    power: float = 1


# To add an operation, write its kernel and list it here. Its leaves of numbers become its array, as `packed` lays it.
ROUTINES = {
    "sum": Routine("weighted_sums", 0.5),
    "held": Routine("held_values", 30),
    "interpolated": Routine("interpolated_values", 30),
    "radius": Routine("spectral_radii", 30, power=1.5),
}
DRIVER, MOVE = "run_pieces", "move_numbers"
