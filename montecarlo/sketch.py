"""The moments of very many series, and their counts in a fixed small number of bins each.

Bins are even in the signed square root of a value. So they are fine near zero, where counts of people crowd, and
even over a narrow range. Their width is the least power of two at which they span the values so far; as that range
grows, neighbours are joined. No pilot is needed, and counts do not depend on the order of the values. Those that equal
the least or the most are counted apart too, so that a quantile at zero or on a bound is exact.

A series' bins are a ring: bin `b` is at `b` modulo their number, which is a power of two.
"""

import math
from typing import NamedTuple

import numpy as np

from stochepi.montecarlo.histogram import QUANTILES, Terms, extremes_of, sums_of
from stochepi.native.instructions import Pointer, floor, pointer, prefetch, reinterpret, select, sqrt
from stochepi.native.jit import inline, inner, kernel
from stochepi.native.source import LANES
from stochepi.numerics.arrays import Array

# The columns of `Sketch.moments`. DEVIATION is the root of the sum of squares about the mean, which cannot overflow.
# FRACTIONS is above zero once a value was not a whole number.
COLUMNS = 8
SIZE, MEAN, DEVIATION, LEAST, MOST, AT_LEAST, AT_MOST, FRACTIONS = range(COLUMNS)

_MANTISSA, _BIAS = 52, 1023  # of a float
_FINEST = 44  # bins are no narrower than 2**-44 of the roots in them, which rounding would blur
_SMALLEST = -600  # log2 of a width that is under the root of any float but zero
_ROUNDING = 2e-15  # of a value, in its root and in the square of a bin's end
_COUNTERS_PER_LINE = 32  # of the cache


class Sketch(NamedTuple):
    """Each field has one row per series."""

    moments: Array
    counts: Array


def empty_sketch(series: int, bins: int, paths: int) -> Sketch:
    """That of no values, for up to `paths` in each series."""
    return Sketch(np.zeros((series, COLUMNS)), np.zeros((series, bins), np.uint16 if paths < 2**16 else np.uint32))


@inline
def _root(x: float) -> float:
    root = sqrt(abs(x))
    return select(x < 0, -root, root)


@inline
def _exponent(x: float) -> int:
    """The floor of log2 of a magnitude."""
    return int(reinterpret(abs(x)) >> _MANTISSA) - _BIAS


@inline
def _power(exponent: int) -> float:
    return float(reinterpret((exponent + _BIAS) << _MANTISSA))


@inline
def _bin(x: float, width: int) -> int:
    """The bin of a value, among those of width 2**`width`."""
    return int(floor(_root(x) * _power(-width)))


@inner
def _width(least: float, most: float, bins: int) -> int:
    """log2 of the width of so many bins that span a range. It never falls as the range grows."""
    low, high = _root(least), _root(most)
    width = max(_exponent((high - low) / bins), _exponent(max(-low, high)) - _FINEST, _SMALLEST)
    while _bin(most, width) - _bin(least, width) >= bins:
        width += 1
    return width


@inner
def _add_bins(counts: Pointer, width: int, more: Pointer, least: float, most: float, bins: int) -> None:
    """Adds the counts of a range's own bins to those of a `width` that is no less."""
    own = _width(least, most, bins)
    if own == width:
        for k in range(bins):
            counts[k] += more[k]
        return
    joined = min(width - own, 63)
    for b in range(_bin(least, own), _bin(most, own) + 1):
        counts[(b >> joined) & (bins - 1)] += more[b & (bins - 1)]


@inner
def _join(moments: Pointer, counts: Pointer, more: Pointer, spare: Pointer, bins: int) -> int:
    """Takes `more` moments into those of a series, and widens its bins to span both. Returns their width."""
    if moments[SIZE] == 0:
        for k in range(COLUMNS):
            moments[k] = more[k]
        return _width(more[LEAST], more[MOST], bins)
    least, most = min(moments[LEAST], more[LEAST]), max(moments[MOST], more[MOST])
    width = _width(least, most, bins)
    if width > _width(moments[LEAST], moments[MOST], bins):
        for k in range(bins):
            spare[k], counts[k] = counts[k], 0
        _add_bins(counts, width, spare, moments[LEAST], moments[MOST], bins)
    size, gap = moments[SIZE] + more[SIZE], more[MEAN] - moments[MEAN]
    between = gap * sqrt(moments[SIZE] * more[SIZE] / size)
    moments[DEVIATION] = math.hypot(math.hypot(moments[DEVIATION], more[DEVIATION]), between)
    moments[MEAN] += gap * (more[SIZE] / size)
    moments[AT_LEAST] = moments[AT_LEAST] * (moments[LEAST] == least) + more[AT_LEAST] * (more[LEAST] == least)
    moments[AT_MOST] = moments[AT_MOST] * (moments[MOST] == most) + more[AT_MOST] * (more[MOST] == most)
    moments[SIZE], moments[LEAST], moments[MOST] = size, least, most
    moments[FRACTIONS] += more[FRACTIONS]
    return width


@inner
def _measure(moments: Pointer, x: Pointer, n: int) -> None:
    """Sets the moments to those of up to LANES values."""
    least, most = extremes_of(x, n)
    scale = _power(-min(max(_exponent(max(-least, most)), 1 - _BIAS), _BIAS - 1))
    first, second, _ = sums_of(x, n, Terms(x[0], scale, least, most))
    at_least, at_most, fractions = 0, 0, 0
    for i in range(n):
        at_least += x[i] == least
        at_most += x[i] == most
        fractions += floor(x[i]) != x[i]
    moments[SIZE], moments[MEAN] = n, x[0] + first / n / scale
    moments[DEVIATION] = sqrt(max(second - first * first / n, 0.0)) / scale
    moments[LEAST], moments[MOST], moments[AT_LEAST], moments[AT_MOST] = least, most, at_least, at_most
    moments[FRACTIONS] = fractions


@kernel
def _add_rows(sketch: Sketch, first: int, values: Array, own: Array, slots: Array, spare: Array) -> None:
    bins, paths, slot = sketch.counts.shape[1], values.shape[1], pointer(slots, 0)
    for row in range(len(values)):
        moments, counts = pointer(sketch.moments, (first + row) * COLUMNS), pointer(sketch.counts, (first + row) * bins)
        for at in range(0, bins, _COUNTERS_PER_LINE):
            prefetch(counts, at)
        for start in range(0, paths, LANES):
            x, n = pointer(values, row * paths + start), min(LANES, paths - start)
            _measure(pointer(own, 0), x, n)
            width = _join(moments, counts, pointer(own, 0), pointer(spare, 0), bins)
            # Bins are counted from the first, in short integers, so that the loop vectorises.
            lowest, per_root = _bin(own[LEAST], width), _power(-width)
            for i in range(n):
                slot[i] = np.int32(floor(_root(x[i]) * per_root) - lowest)
            for i in range(n):
                counts[(lowest + slot[i]) & (bins - 1)] += 1


def add_rows(sketch: Sketch, first: int, values: Array) -> None:
    """Adds finite values, over (series, path), to the series from `first` on."""
    scratch = np.zeros(COLUMNS), np.zeros(LANES, np.int32), np.zeros_like(sketch.counts[0])
    _add_rows(sketch, first, np.ascontiguousarray(values), *scratch)


@kernel
def _merge(total: Sketch, more: Sketch, spare: Array) -> None:
    bins = total.counts.shape[1]
    for series in range(len(total.moments)):
        own, counts = pointer(more.moments, series * COLUMNS), pointer(total.counts, series * bins)
        if own[SIZE]:
            width = _join(pointer(total.moments, series * COLUMNS), counts, own, pointer(spare, 0), bins)
            _add_bins(counts, width, pointer(more.counts, series * bins), own[LEAST], own[MOST], bins)


def merge_sketches(total: Sketch, more: Sketch) -> None:
    """Adds `more` to `total`."""
    _merge(total, more, np.zeros_like(total.counts[0]))


def moments_of(moments: Array) -> Array:
    """Mean, standard deviation, standard error, least and most, over (statistic, series)."""
    n, least, most = moments[:, SIZE], moments[:, LEAST], moments[:, MOST]
    with np.errstate(all="ignore"):
        std = moments[:, DEVIATION] / np.sqrt(n - 1)
        return np.where(n > 0, [np.clip(moments[:, MEAN], least, most), std, std / np.sqrt(n), least, most], np.nan)


@inner
def _within(moments: Pointer, b: int, width: int, way: float) -> tuple[float, float]:
    """The value that is some share of the `way` through a bin, and the most by which that may be wrong."""
    start, stop = b * _power(width), (b + 1) * _power(width)
    low, high = start * abs(start), stop * abs(stop)
    low, high = max(low - _ROUNDING * abs(low), moments[LEAST]), min(high + _ROUNDING * abs(high), moments[MOST])
    if moments[FRACTIONS]:
        value = low + (high - low) * way
    else:
        low, high = -floor(-low), floor(high)
        high -= _bin(high, width) > b
        value = min(low + floor((high - low + 1) * way), high)
    return value, max(value - low, high - value)


@kernel
def _order_statistics(sketch: Sketch, levels: Array, values: Array, errors: Array) -> None:
    """Those below and above each level, over (series, level, side). Each search goes on from the one before."""
    bins = sketch.counts.shape[1]
    for series in range(len(sketch.moments)):
        moments, counts = pointer(sketch.moments, series * COLUMNS), pointer(sketch.counts, series * bins)
        n, least, most = moments[SIZE], moments[LEAST], moments[MOST]
        width = _width(least, most, bins)
        b, passed = _bin(least, width), 0
        for level in range(len(levels) if n else 0):
            for side in range(2):
                rank = -floor(-levels[level] * (n - 1)) if side else floor(levels[level] * (n - 1))
                if rank < moments[AT_LEAST] or rank >= n - moments[AT_MOST]:
                    value, error = least if rank < moments[AT_LEAST] else most, 0.0
                else:
                    while passed > rank:  # with very few values, two levels share their ranks
                        b -= 1
                        passed -= int(counts[b & (bins - 1)])
                    while passed + counts[b & (bins - 1)] <= rank:
                        passed += int(counts[b & (bins - 1)])
                        b += 1
                    start = max(passed, moments[AT_LEAST])
                    stop = min(passed + counts[b & (bins - 1)], n - moments[AT_MOST])
                    value, error = _within(moments, b, width, (rank - start + 0.5) / (stop - start))
                values[series, level, side], errors[series, level, side] = value, error


def quantiles_of(sketch: Sketch) -> tuple[Array, Array]:
    """QUANTILES as numpy defines them, and a bound on the error of each, both over (quantile, series)."""
    levels = np.array(list(QUANTILES.values()))
    sides, errors = np.full((2, len(sketch.moments), len(levels), 2), np.nan)
    _order_statistics(sketch, levels, sides, errors)
    share = np.outer(sketch.moments[:, SIZE] - 1, levels) % 1
    value, error = (x[..., 0] + (x[..., 1] - x[..., 0]) * share for x in (sides, errors))
    error += _ROUNDING * abs(sides).max(axis=2) * (sides[..., 0] < sides[..., 1])
    return value.T, error.T
