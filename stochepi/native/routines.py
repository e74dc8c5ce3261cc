"""The hand-written pieces of looped code: its driver, and the operations that take many operands or an array.

A table holds where the literal numbers go in `p`, their count and their bits; where its runs start and end; the arrays
of sums and inputs; and then the runs. A value's place is as `row` takes it. A run is:

- a row that will soon be read, to load into the cache: its place in `w`, its start in `z`, or 0 for none;
- 1 if it works on rows, and else 0;
- the address of a piece;
- the piece's own table: its length, and an entry for each statement.

The entry of a routine is the place of its result, where its array starts in the run's table, the number of its
operands, and their places. Every operand is a row, or if `n` is 0 a single number. A result may take the place of an
operand, so a routine reads a column before it writes it.
"""

from collections.abc import Callable
from typing import NamedTuple

from stochepi.native.code import FLOATS_PER_LINE
from stochepi.native.instructions import (
    GROUP,
    VECTOR,
    Pointer,
    add_scaled,
    address_of,
    call,
    copy_vector,
    fma,
    on_stack,
    prefetch,
    reinterpret,
    row,
    zero_vector,
)
from stochepi.native.jit import inner, part
from stochepi.native.radius import CELLS, spectral_radius
from stochepi.native.time_tables import held, interpolated

Piece = Callable[[Pointer, Pointer, Pointer, int, Pointer], None]

RESULT, ARRAY, COUNT, OPERANDS = range(4)  # in a routine's entry
_LONG_SUM = 16  # terms: from here on, single numbers are added in four strands, which the processor runs at once


@inner
def run_pieces(w: Pointer, z: Pointer, p: Pointer, n: int, table: Pointer) -> None:
    """Puts the literal numbers in their places, and calls the piece of each run."""
    first, literals = table[0], table[1]
    for k in range(literals):
        p[first + k] = reinterpret(table[2 + k])
    at, end = table[2 + literals], table[3 + literals]
    while at < end:
        ahead, groups = table[at], n * table[at + 1]
        if ahead < 0:
            for i in range(0, groups * GROUP, FLOATS_PER_LINE):
                prefetch(w, ~ahead + i)
        elif ahead > 0:
            for i in range(0, groups * GROUP, 2 * FLOATS_PER_LINE):
                prefetch(z, ahead + i)
        call(address_of(table) + 8 * (at + 2), address_of(w), address_of(z), address_of(p), groups)
        at += 3 + table[at + 3]


@inner
def move_numbers(w: Pointer, z: Pointer, p: Pointer, n: int, table: Pointer) -> None:
    """An entry is the place to write a single number, and the place to read it."""
    for k in range(table[0] >> 1):
        row(w, p, table[2 * k + 1])[0] = row(w, p, table[2 * k + 2])[0]


@part
def _sum_of_numbers(p: Pointer, table: Pointer, k: int, places: int) -> float:
    weights, count = table[k + ARRAY] + 1, table[table[k + ARRAY]]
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


@part
def _one_sum(w: Pointer, p: Pointer, table: Pointer, k: int, places: int, column: int) -> None:
    """For a group of columns. Its totals are only read and written whole, so they stay in registers."""
    a, b, weights = zero_vector(), zero_vector(), table[k + ARRAY] + 1
    for j in range(table[weights - 1]):
        weight, terms = reinterpret(table[weights + j]), row(w, p, table[places + j])
        add_scaled(a, weight, terms, column)
        add_scaled(b, weight, terms, column + VECTOR)
        for line in range(GROUP // FLOATS_PER_LINE):  # scattered terms come from far away, so ask for the next group
            prefetch(terms, column + GROUP + line * FLOATS_PER_LINE)
    copy_vector(row(w, p, table[k + RESULT]), column, a)
    copy_vector(row(w, p, table[k + RESULT]), column + VECTOR, b)


@part
def _two_sums(w: Pointer, p: Pointer, table: Pointer, k: int, second: int, places: int, column: int) -> None:
    """For half a group. They have the same terms, as the rows of a full matrix do, and load each once."""
    a, b, of_a, of_b = zero_vector(), zero_vector(), table[k + ARRAY] + 1, table[second + ARRAY] + 1
    for j in range(table[of_a - 1]):
        terms = row(w, p, table[places + j])
        add_scaled(a, reinterpret(table[of_a + j]), terms, column)
        add_scaled(b, reinterpret(table[of_b + j]), terms, column)
    copy_vector(row(w, p, table[k + RESULT]), column, a)
    copy_vector(row(w, p, table[second + RESULT]), column, b)


@inner
def weighted_sums(w: Pointer, z: Pointer, p: Pointer, n: int, table: Pointer) -> None:
    """A sum that lists no operands has those of the one before it.

    One group of columns passes through all the sums before the next, so that their terms stay in the level-1 cache.
    """
    for group in range(max(n, 1)):
        k, places = 1, 0
        while k < table[0]:
            places = k + OPERANDS if table[k + COUNT] else places
            following = k + OPERANDS + table[k + COUNT]
            if n == 0:
                p[table[k + RESULT]] = _sum_of_numbers(p, table, k, places)
            elif following < table[0] and table[following + COUNT] == 0:
                for half in range(2):
                    _two_sums(w, p, table, k, following, places, group * GROUP + half * VECTOR)
                following += OPERANDS
            else:
                _one_sum(w, p, table, k, places, group * GROUP)
            k = following


@inner
def held_values(w: Pointer, z: Pointer, p: Pointer, n: int, table: Pointer) -> None:
    """Inputs whose values hold until the next."""
    for k in range(1, table[0], OPERANDS + 1):
        out, times = row(w, p, table[k + RESULT]), row(w, p, table[k + OPERANDS])
        for i in range(max(n * GROUP, 1)):
            out[i] = held(table, table[k + ARRAY], times[i])


@inner
def interpolated_values(w: Pointer, z: Pointer, p: Pointer, n: int, table: Pointer) -> None:
    """Inputs with straight lines between their values."""
    for k in range(1, table[0], OPERANDS + 1):
        out, times = row(w, p, table[k + RESULT]), row(w, p, table[k + OPERANDS])
        for i in range(max(n * GROUP, 1)):
            out[i] = interpolated(table, table[k + ARRAY], times[i])


@inner
def spectral_radii(w: Pointer, z: Pointer, p: Pointer, n: int, table: Pointer) -> None:
    """The array holds the number of rows, and then where each operand lies in the matrix."""
    matrix, spare, k = on_stack(CELLS), on_stack(CELLS), 1
    while k < table[0]:
        array, places, count = table[k + ARRAY] + 1, k + OPERANDS, table[k + COUNT]
        size = int(reinterpret(table[array]))
        for i in range(max(n * GROUP, 1)):
            for j in range(size * size):
                matrix[j] = 0.0
            for j in range(count):
                matrix[int(reinterpret(table[array + 1 + j]))] = row(w, p, table[places + j])[i]
            row(w, p, table[k + RESULT])[i] = spectral_radius(matrix, spare, size)
        k = places + count


class Routine(NamedTuple):
    """The kernel of an operation, and about the most that it takes for one column."""

    kernel: Piece
    nanoseconds: float  # times the number of operands, to the `power`
    power: float = 1


# To add an operation, write its kernel and list it here. Its leaves of numbers become its array, as `packed` lays it.
ROUTINES = {
    "sum": Routine(weighted_sums, 0.5),
    "held": Routine(held_values, 30),
    "interpolated": Routine(interpolated_values, 30),
    "radius": Routine(spectral_radii, 30, power=1.5),
}
