"""The draws of a large model's leap, as an operation of its looped step.

The step then finds a chance, draws the count and moves the people while all of that is in the cache, and a block needs
no row for each flow. The counts are those of `leap_kernel.py`, from the same random numbers.

The kernel passes a record in the place of the normals: the numbers named below, and then the address of each array.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32, int32, int64, uint32

from stochepi.expressions.tree import Expr, array_leaf
from stochepi.montecarlo.binomial import WORK_ROWS
from stochepi.montecarlo.schemes.leap_counts import DRAW_NANOSECONDS, WORDS_PER_CALL, couple, fill_counts, fill_words
from stochepi.native.forms import copied
from stochepi.native.instructions import Pointer, address_of, pointer_at, reinterpret, row
from stochepi.native.jit import inner, part
from stochepi.native.routines import ARRAY, OPERANDS, RESULT, ROUTINES, Routine
from stochepi.native.source import GROUP, STRIDE
from stochepi.numerics.arrays import Array, aligned_zeros

# Four flows share a call of Philox, whose words are kept for a while. This many serve as many kinds of flow in turn.
_KEPT_CALLS = 32
_ROWS_PER_CALL = 2 * WORDS_PER_CALL  # for each of two half steps
# In the record. _NUMBERS is the address of the paths' numbers; _MADE counts this step's calls, and _KEPT lists them.
_SEED, _STEP, _COUPLED, _CALLS, _MADE, _NUMBERS, _WORDS, _COUNTS, _SPACE, _KEPT = range(10)


class DrawSpace(NamedTuple):
    """The record, and the arrays that it points at."""

    record: Array
    words: Array  # over (row, column): the rows of each call that is kept, and one for a combination of half steps
    counts: Array
    space: Array


def new_draw_space(calls: int) -> DrawSpace:
    """For a step that takes so many calls of Philox."""
    words = aligned_zeros((_KEPT_CALLS * _ROWS_PER_CALL + 1, STRIDE), np.int32)
    counts, space = aligned_zeros((STRIDE,), np.float64), aligned_zeros((WORK_ROWS, STRIDE), np.float32)
    record = np.zeros(_KEPT + _KEPT_CALLS, np.int64)
    record[[_CALLS, _WORDS, _COUNTS, _SPACE]] = calls, words.ctypes.data, counts.ctypes.data, space.ctypes.data
    return DrawSpace(record, words, counts, space)


def drawn(flow: int, trials: Expr, chance: Expr) -> Expr:
    """A binomial count, by the random number of a flow. Only looped code can compute it."""
    return Expr("binomial", (array_leaf([flow]), trials if trials.op != "num" else copied(trials), chance))


@part
def begin_draws(record: Array, seed: np.uint64, numbers: Pointer, step: int, coupled: bool) -> None:
    """Readies the record for a step of the paths with these `numbers`."""
    record[_SEED], record[_STEP], record[_COUPLED] = int64(seed), step, coupled
    record[_NUMBERS], record[_MADE] = address_of(numbers), 0


@part
def _words_of(record: Pointer, flow: int, n: int) -> int:
    """Where a flow's words start, once they are made. Those of the second half step lie a call's rows further on."""
    call, slot = flow // WORDS_PER_CALL, -1
    for k in range(min(record[_MADE], _KEPT_CALLS)):
        if record[_KEPT + k] == call:
            slot = k
    if slot < 0:
        slot, halves = record[_MADE] % _KEPT_CALLS, 1 + record[_COUPLED]
        record[_KEPT + slot] = call
        record[_MADE] += 1
        for half in range(halves):
            out = pointer_at(record[_WORDS], int32, (slot * _ROWS_PER_CALL + half * WORDS_PER_CALL) * STRIDE)
            index = (record[_STEP] * halves + half) * record[_CALLS] + call
            fill_words(out, np.uint64(record[_SEED]), pointer_at(record[_NUMBERS], uint32, 0), n, index)
    return (slot * _ROWS_PER_CALL + flow % WORDS_PER_CALL) * STRIDE


@inner
def draw_binomials(w: Pointer, z: Pointer, p: Pointer, n: int, table: Pointer) -> None:
    """The routine of `drawn`."""
    record, columns = pointer_at(address_of(z), int64, 0), n * GROUP
    counts, space = pointer_at(record[_COUNTS], np.float64, 0), pointer_at(record[_SPACE], float32, 0)
    seed, numbers = np.uint64(record[_SEED]), pointer_at(record[_NUMBERS], uint32, 0)
    for k in range(1, table[0], OPERANDS + 2):
        flow = int(reinterpret(table[table[k + ARRAY] + 1]))
        trials, chances = row(w, p, table[k + OPERANDS]), row(w, p, table[k + OPERANDS + 1])
        start = _words_of(record, flow, columns)
        words = pointer_at(record[_WORDS], int32, start)
        if record[_COUPLED]:
            second = pointer_at(record[_WORDS], int32, start + WORDS_PER_CALL * STRIDE)
            first, words = words, pointer_at(record[_WORDS], int32, _KEPT_CALLS * _ROWS_PER_CALL * STRIDE)
            couple(words, first, second, trials, chances, columns)
        index = record[_STEP] * WORDS_PER_CALL * record[_CALLS] + flow
        fill_counts(counts, trials, chances, words, space, columns, seed, numbers, index)
        out = row(w, p, table[k + RESULT])  # only now, since it may be the row of the chances
        for i in range(columns):
            out[i] = counts[i]


ROUTINES["binomial"] = Routine(draw_binomials, DRAW_NANOSECONDS, power=0)
