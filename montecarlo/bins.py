"""The bins that quantiles are read from. Every float has one, and none is wider than 1/64 of the values in it.

Bins are even in the bits of a value's magnitude, so they are logarithmic over decades and linear over a narrow range.
They are numbered in the order of their values: 0 holds zero alone, and -k mirrors k.

A pilot sample gives each series a window, where most of its values will fall. Bins there are as fine as the spread
asks for, and each has a counter ready. A value outside the window is a stray, which takes longer to count.
"""

from typing import NamedTuple

import numpy as np

from stochepi.numerics.arrays import Array

PAGE = 64  # counters come in pages, so that the search for a rank can skip most of them

_WIDEST = 52 - 7  # log2 of the width in bits of an ordinary wide bin: 128 to a doubling
# A bulk of over 64 doublings gets bins twice as wide, since so many counters would push the paths out of the cache.
_VAST = 64 << 52
_BINS = 1024  # the bulk of a narrow series gets between half as many and this many
_SIGNED_BINS = 8 * _BINS  # values on both sides of zero span many doublings, however narrow they are
_TRIMMED = 0.005  # of the pilot at each end, to leave the bulk: past our quantiles, yet safe from single outliers
# A window goes past the bulk by three times as far as the pilot does, but by no more than half of the bulk.
_REACH, _MOST_MARGIN = 3, 2
_FIRST = 2**19  # the number of a window's first bin, which leaves room for all the bins under it
_LARGEST = int(np.array(np.finfo(float).max).view(np.int64))


class Bins(NamedTuple):
    """The bins of many series, with one element per series in each field."""

    centre: Array  # what sums are taken about
    scale: Array  # a power of two that multiplies their terms, so that squares neither overflow nor vanish
    base: Array  # the bits of the least magnitude in the window
    shift: Array  # log2 of the width in bits of a bin in the window
    positives: Array  # the number of bins in the window
    negatives: Array  # the same if their mirror images have counters too, and else 0
    start: Array  # of the series' counters: a page for zero, then the negatives, then the positives

    @property
    def counters(self) -> int:
        """How many all the series have."""
        return int((PAGE + self.negatives + self.positives).sum())


def choose_bins(pilot: Array) -> Bins:
    """The bins for series whose pilot values are the rows of `pilot`; what is not finite is no value."""
    ordered = np.abs(pilot)
    ordered.sort(axis=1)
    size, zeros, below_zero = (test.sum(axis=1) for test in (ordered < np.inf, ordered == 0, pilot < 0))

    def magnitude(rank: Array) -> Array:
        at = np.clip(rank, 0, np.maximum(size - 1, 0))
        return np.asarray(np.where(size > 0, ordered[np.arange(len(pilot)), at], 0.0))

    trimmed = np.minimum((_TRIMMED * size).astype(int), np.maximum(size - zeros - 1, 0) // 2)
    ranks = (zeros, zeros + trimmed, size - 1 - trimmed, size - 1)
    least, low, high, most = (magnitude(rank).view(np.int64) for rank in ranks)
    bulk, wanted = high - low, np.where((below_zero > 0) & (below_zero < size - zeros), _SIGNED_BINS, _BINS)
    shift = np.minimum(np.ceil(np.log2(np.maximum(bulk / wanted, 1))), _WIDEST + (bulk > _VAST)).astype(np.int64)
    under, over = (np.minimum(tail, bulk // (_REACH * _MOST_MARGIN)) * _REACH for tail in (low - least, most - high))
    # A bin begins at `high`, so that paths which rest on an upper bound give exactly that bound.
    before = np.minimum(((bulk + np.minimum(under, low)) >> shift) + 1, high >> shift)
    after = np.minimum(over, _LARGEST - high) >> shift
    positives = ((before + after) // PAGE + 1) * PAGE
    negatives = np.where(below_zero > 0, positives, 0)
    counters = PAGE + negatives + positives
    return Bins(
        centre=np.where(2 * below_zero > size, -1, 1) * magnitude((size - 1) // 2),
        scale=scale_for(magnitude(size - 1)),
        base=high - (before << shift),
        shift=shift,
        positives=positives,
        negatives=negatives,
        start=np.cumsum(counters) - counters,
    )


def scale_for(largest: Array) -> Array:
    """Powers of two that bring these magnitudes near 1, and change no digit."""
    return np.asarray(np.ldexp(1.0, -np.frexp(np.where(largest > 0, np.maximum(largest, 2.0**-1000), 1))[1]))


def bin_of(bins: Bins, series: Array, values: Array) -> Array:
    """The number of each value's bin."""
    shift, size = bins.shift[series], bins.positives[series]
    bits = np.abs(values).view(np.int64) - bins.base[series]
    beyond = size + ((bits - (size << shift)) >> _WIDEST)
    place = np.select([bits < 0, bits >> shift < size], [bits >> _WIDEST, bits >> shift], beyond)
    return np.asarray(np.sign(values).astype(np.int64) * (_FIRST + place))


def ends_of(bins: Bins, series: Array, number: Array) -> tuple[Array, Array]:
    """The least and the largest float in each bin."""
    base, shift, size = bins.base[series], bins.shift[series], bins.positives[series]

    def bits_at(place: Array) -> Array:
        inside = np.clip(place, 0, size)
        return np.asarray(base + (inside << shift) + ((place - inside) << _WIDEST))

    place = np.where(number == 0, 0, abs(number) - _FIRST)
    near, far = (np.clip(bits, 1, _LARGEST).view(float) for bits in (bits_at(place), bits_at(place + 1) - 1))
    near, far = near * np.sign(number), far * np.sign(number)
    return np.minimum(near, far), np.maximum(near, far)


def pages_of(bins: Bins) -> tuple[Array, Array]:
    """For each page of counters, its series and the number of its first bin. All of a page for zero is that one bin."""
    series = np.repeat(np.arange(len(bins.start)), (PAGE + bins.negatives + bins.positives) // PAGE)
    within = np.arange(len(series)) * PAGE - bins.start[series]
    place = within - PAGE - bins.negatives[series]
    return series, np.select([within == 0, place < 0], [0, place + 1 - _FIRST], place + _FIRST)
