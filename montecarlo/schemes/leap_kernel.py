"""The kernel of Euler-multinomial steps. It knows no model.

In each step, generated code writes the chance of every draw, the kernel draws the counts in turn from the people whom
earlier draws have left, and generated code moves them.

Paths in which nothing can happen, as after an outbreak has died out, are gathered into blocks that draw nothing.
"""

from typing import NamedTuple

import numpy as np

from stochepi.montecarlo.batch import BURST, Batch, Paths
from stochepi.montecarlo.binomial import POISSON_TRIALS
from stochepi.montecarlo.path_kernel import begin_step, gather_marked, pass_operation
from stochepi.montecarlo.schemes.leap_counts import WORDS_PER_CALL, couple, fill_counts, fill_words
from stochepi.montecarlo.schemes.looped_draws import begin_draws
from stochepi.montecarlo.timeline import COUNT, INDEX, KIND, STEPS
from stochepi.native.instructions import Pointer, address_of, call, floor, pointer, select
from stochepi.native.jit import inner, kernel, part
from stochepi.native.source import GROUP, LANES, STRIDE
from stochepi.numerics.arrays import Array

# The columns of `Leaps.draws`: the flow whose random number it takes, the rows of its chance and of its count, and the
# range of its entries in `Leaps.sources`.
_FLOW, _CHANCE_ROW, _COUNT_ROW, _FIRST_SOURCE, _END_SOURCE = range(5)
# The columns of `Leaps.sources`: the row of the people who are left, how many one jump takes, and whether a later draw
# reads that row.
_LEFT_ROW, _TAKEN, _READ_LATER = range(3)


class Leaps(NamedTuple):
    """What the kernel needs to know of a model, and space to work in."""

    chances: int  # address; writes each draw's chance, and the rows of the people who are left
    draws: Array
    sources: Array
    calls: int  # of Philox in each step
    still_row: int  # marks the paths that can make no jump
    lively: Array  # one number: the columns from it on were still when paths were last gathered
    words: Array  # over (row, column): a row per flow for each of two half steps, and one for their combination
    trials: Array
    space: Array
    record: Array  # for a step that makes its own draws, as in `looped_draws.py`; `draws` is then empty


@part
def _trials(leaps: Leaps, w: Array, draw: Array, n: int) -> Pointer:
    """How many jumps the people who are left would allow."""
    first, end = draw[_FIRST_SOURCE], draw[_END_SOURCE]
    if end == first + 1 and leaps.sources[first, _TAKEN] == 1:
        return pointer(w, leaps.sources[first, _LEFT_ROW] * STRIDE)
    trials = pointer(leaps.trials, 0)
    for i in range(n):
        trials[i] = POISSON_TRIALS
    for k in range(first, end):
        left, taken = pointer(w, leaps.sources[k, _LEFT_ROW] * STRIDE), leaps.sources[k, _TAKEN]
        for i in range(n):
            allowed = floor(left[i] / taken)
            trials[i] = select(allowed < trials[i], allowed, trials[i])
    return trials


@inner
def _draw_counts(leaps: Leaps, w: Array, seed: np.uint64, numbers: Pointer, n: int, step: int, coupled: bool) -> None:
    per_step, halves = WORDS_PER_CALL * leaps.calls, 2 if coupled else 1
    for k in range(halves * leaps.calls):
        fill_words(pointer(leaps.words, WORDS_PER_CALL * k * STRIDE), seed, numbers, n, step * halves * leaps.calls + k)
    for draw in leaps.draws:
        counts, chances = pointer(w, draw[_COUNT_ROW] * STRIDE), pointer(w, draw[_CHANCE_ROW] * STRIDE)
        trials, words = _trials(leaps, w, draw, n), pointer(leaps.words, draw[_FLOW] * STRIDE)
        if coupled:
            combined = pointer(leaps.words, 2 * per_step * STRIDE)
            couple(combined, words, pointer(leaps.words, (per_step + draw[_FLOW]) * STRIDE), trials, chances, n)
            words = combined
        index = step * per_step + draw[_FLOW]
        fill_counts(counts, trials, chances, words, pointer(leaps.space, 0), n, seed, numbers, index)
        for k in range(draw[_FIRST_SOURCE], draw[_END_SOURCE]):
            left, taken = pointer(w, leaps.sources[k, _LEFT_ROW] * STRIDE), leaps.sources[k, _TAKEN]
            for i in range(n if leaps.sources[k, _READ_LATER] else 0):
                left[i] -= taken * counts[i]


@inner
def _mark_still(leaps: Leaps, w: Array, n: int) -> bool:
    """Marks the paths that have no chance of a jump, or no one to make it, and gives them none. Says if that is all."""
    still = pointer(w, leaps.still_row * STRIDE)
    for i in range(n):
        still[i] = 1.0
    for draw in leaps.draws:
        chances, counts = pointer(w, draw[_CHANCE_ROW] * STRIDE), pointer(w, draw[_COUNT_ROW] * STRIDE)
        has_source = draw[_FIRST_SOURCE] < draw[_END_SOURCE]
        left = pointer(w, leaps.sources[draw[_FIRST_SOURCE], _LEFT_ROW] * STRIDE) if has_source else chances
        for i in range(n):
            still[i] *= select((chances[i] == 0) | (left[i] == 0), 1.0, 0.0)
            counts[i] = 0.0
    lively = 0
    for i in range(n):
        lively += still[i] == 0
    return lively == 0


@part
def _gather(leaps: Leaps, paths: Paths, exit_row: int) -> None:
    """Puts finished paths last, and before them those that were still in the last step."""
    if exit_row:
        paths.running[0] = gather_marked(paths, exit_row, paths.running[0])
    for block in range((paths.running[0] + LANES - 1) // LANES):
        _mark_still(leaps, paths.blocks[block], min(LANES, paths.running[0] - block * LANES))
    leaps.lively[0] = gather_marked(paths, leaps.still_row, paths.running[0])


@part
def _take_leaps(leaps: Leaps, batch: Batch, operation: Array) -> None:
    shared, scratch, paths, _ = batch
    burst_start, p = int(operation[INDEX]), address_of(scratch.p)
    stop = burst_start + int(operation[COUNT])
    while burst_start < stop:
        if burst_start % BURST == 0:
            _gather(leaps, paths, shared.exit_row)
        burst_stop = min((burst_start // BURST + 1) * BURST, stop)
        for block in range((paths.running[0] + LANES - 1) // LANES):
            w, numbers = paths.blocks[block], pointer(paths.numbers, block * LANES)
            n = min(LANES, paths.running[0] - block * LANES)
            groups = (n + GROUP - 1) // GROUP
            for k in range(burst_start, burst_stop):
                begin_step(shared, paths, scratch.p, operation, k, block, n)
                call(leaps.chances, address_of(w), 0, p, groups)
                if block * LANES < leaps.lively[0] or not _mark_still(leaps, w, groups * GROUP):
                    _draw_counts(leaps, w, shared.seed, numbers, groups * GROUP, k, shared.coupled)
                begin_draws(leaps.record, shared.seed, numbers, k, shared.coupled)
                call(shared.step, address_of(w), address_of(leaps.record), p, groups)
        burst_start = burst_stop


@kernel
def run_leaps(leaps: Leaps, batch: Batch, operations: Array) -> None:
    """Carries the batch through some operations of its timeline."""
    for operation in operations:
        if int(operation[KIND]) == STEPS:
            _take_leaps(leaps, batch, operation)
        else:
            pass_operation(batch, operation)
