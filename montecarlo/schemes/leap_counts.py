"""From the random words of a flow to its counts in a leap, for a row of paths."""

import math

import numpy as np
from numpy import int32

from stochepi.montecarlo.binomial import binomial_quantile, fill_binomials
from stochepi.montecarlo.philox import FINER_LEAP_STREAM, LEAP_STREAM, philox, unit
from stochepi.native.instructions import Pointer, floor, select
from stochepi.native.jit import part
from stochepi.native.source import STRIDE

WORDS_PER_CALL = 4  # of Philox
DRAW_NANOSECONDS = 30  # for a binomial count, by the slowest of the usual ways
_RARE = 0.7  # a mean under which one jump or none is the usual count, so that coupled runs should share that jump


@part
def fill_words(out: Pointer, seed: np.uint64, numbers: Pointer, n: int, index: int) -> None:
    """Four rows of words, from one value of the counter."""
    for i in range(n):
        a, b, c, d = philox(seed, numbers[i], index, LEAP_STREAM)
        out[i], out[STRIDE + i], out[2 * STRIDE + i], out[3 * STRIDE + i] = int32(a), int32(b), int32(c), int32(d)


@part
def couple(out: Pointer, first: Pointer, second: Pointer, trials: Pointer, chances: Pointer, n: int) -> None:
    """One uniform word from those of two half steps: through their maximum for a rare jump, and else their sum."""
    for i in range(n):
        a, b = (first[i] + 0.5) * 2.0**-32, (second[i] + 0.5) * 2.0**-32  # each is uniform on (-1/2, 1/2)
        top, both = select(a > b, a, b) + 0.5, a + b
        centred = select(trials[i] * chances[i] < _RARE, top * top - 0.5, both * (1 - abs(both) / 2))
        out[i] = int32(floor(select(centred < 0.5, centred * 2.0**32, 2.0**31 - 1)))


@part
def fill_counts(
    counts: Pointer,
    trials: Pointer,
    chances: Pointer,
    words: Pointer,
    space: Pointer,
    n: int,
    seed: np.uint64,
    numbers: Pointer,
    index: int,
) -> None:
    """The few counts that a word cannot decide take more bits, from the counter `index` of the paths' finer stream."""
    if fill_binomials(counts, trials, chances, words, space, n):
        for i in range(n):
            if math.isnan(counts[i]):
                a, b, _, _ = philox(seed, numbers[i], index, FINER_LEAP_STREAM)
                counts[i] = binomial_quantile(trials[i], chances[i], words[i], unit(a, b))
