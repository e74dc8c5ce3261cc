"""Streaming moments and quantiles that merge exactly.

A pilot sample fixes the bins of each variable at each time. Bins are even in the bits of a float, so
they are logarithmic over decades and linear over a narrow range; zero has a bin of its own. A quantile
lies in a known bin, whose width is its stated error.
"""

from typing import NamedTuple

import numpy as np

from stochepi.native.instructions import Pointer, pointer, reinterpret, select
from stochepi.native.jit import inline, inner, kernel, summing
from stochepi.native.source import LANES
from stochepi.numerics.arrays import Array

BINS = 1024  # 4 kB of counts per series, so the one in use stays in the level-1 cache
SLOTS = BINS + 4  # zero or less, under the range, the range, exactly its top, over it
_COPIES = 16  # of the two lowest slots: they are often crowded, and one counter makes a queue
QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
STATISTICS = ("mean", "std", "sem", "min", "max", *QUANTILES)
SIZE, SUM, SQUARES, LEAST, MOST = range(5)  # the columns of `Histograms.moments`

_COVERED = (0.005, 0.995)  # the pilot's quantiles that the bins span: past ours, yet safe from single outliers
_LEAST_OF_TOP = 2.0**-32  # the range spans at most 32 doublings, which leaves each of them 32 bins
_LEAST_WIDTH = 1e-9  # relative, of a negative range, so that a constant still becomes positive when it is offset
_MAGNITUDE = 2**63 - 1  # the bits of a float without its sign


class Bins(NamedTuple):
    """The bins of many series, with one element per series in each field."""

    centre: Array  # what sums are taken about
    offset: Array  # what is added to a value to make it positive before binning
    base: Array  # the bits of the lowest edge
    shift: Array  # log2 of a bin's width in bits


class Histograms(NamedTuple):
    """The running sums and counts of many series, one row each."""

    bins: Bins
    moments: Array
    counts: Array
    scratch: Array


def choose_bins(pilot: Array) -> Bins:
    """The bins for series whose pilot values are the rows of `pilot`; NaN is no value."""
    ordered = np.sort(pilot, axis=1)
    rows, size = np.arange(len(pilot)), (~np.isnan(ordered)).sum(axis=1)
    ordered = np.nan_to_num(ordered)

    def quantile(share: float) -> Array:
        return np.asarray(ordered[rows, (share * np.maximum(size - 1, 0)).astype(int)])

    low, high = map(quantile, _COVERED)
    offset = np.where(low < 0, np.maximum(high - low, -_LEAST_WIDTH * low) - low, 0.0)
    least_positive = ordered[rows, np.argmax(ordered > 0, axis=1)]
    top = np.where(high + offset > 0, high + offset, 1.0)
    bottom = np.where(low < 0, low + offset, np.clip(np.maximum(low, least_positive), top * _LEAST_OF_TOP, top))
    span = np.maximum(top.view(np.int64) - bottom.view(np.int64), 1)
    shift = np.maximum(np.ceil(np.log2(span / BINS)), 0).astype(np.int64)
    base = np.maximum(top.view(np.int64) - (BINS << shift), 1)
    return Bins(centre=quantile(0.5), offset=offset, base=base, shift=shift)


def empty_histograms(bins: Bins) -> Histograms:
    """Histograms of no values."""
    series = len(bins.centre)
    moments = np.zeros((series, MOST + 1))
    moments[:, LEAST], moments[:, MOST] = np.inf, -np.inf
    return Histograms(bins, moments, np.zeros((series, SLOTS + 2 * _COPIES), np.uint32), np.zeros(LANES, np.uint32))


def no_histograms() -> Histograms:
    """Histograms of no series, for a kernel that keeps its records."""
    return empty_histograms(Bins(np.zeros(0), np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64)))


def sums_are_finite(histograms: Histograms) -> bool:
    """Whether every value so far, and the sum of their squares, was finite."""
    moments = histograms.moments
    return not (np.isnan(moments).any() or np.isinf(moments[:, :LEAST]).any())


@inline
def _ranked(bits: int) -> int:
    """The bits of a float as an integer in the floats' own order, or the reverse."""
    return bits ^ ((bits >> 63) & _MAGNITUDE)


@summing
def _sums(x: Pointer, n: int, centre: float) -> tuple[float, float, float, float]:
    first, second, least, most = 0.0, 0.0, _MAGNITUDE, -_MAGNITUDE
    for i in range(n):
        first += x[i] - centre
        second += (x[i] - centre) * (x[i] - centre)
        rank = _ranked(reinterpret(x[i]))  # the minimum of integers vectorises, where that of floats does not
        least, most = min(least, rank), max(most, rank)
    return first, second, reinterpret(_ranked(least)), reinterpret(_ranked(most))


@inner
def add_values(histograms: Histograms, series: int, x: Pointer, n: int) -> None:
    """Adds up to LANES values to one series."""
    bins = histograms.bins
    first, second, least, most = _sums(x, n, bins.centre[series])
    moments = pointer(histograms.moments, series * histograms.moments.shape[1])
    counts = pointer(histograms.counts, series * histograms.counts.shape[1])
    slots = pointer(histograms.scratch, 0)
    moments[SIZE] += n
    moments[SUM] += first
    moments[SQUARES] += second
    moments[LEAST], moments[MOST] = min(moments[LEAST], least), max(moments[MOST], most)
    offset, base, shift = bins.offset[series], bins.base[series], bins.shift[series]
    top, distinct = base + (BINS << shift), 1 if least == most else n
    for i in range(distinct):
        bits = max(reinterpret(x[i] + offset), 0)
        slot = ((bits - base) >> shift) + 2
        low = SLOTS + (i & (_COPIES - 1)) + select(bits == 0, 0, _COPIES)
        slots[i] = select(bits < base, low, select(bits > top, SLOTS - 1, slot))
    if distinct < n:
        counts[slots[0]] += n
    else:
        for i in range(n):
            counts[slots[i]] += 1


@kernel
def add_series(histograms: Histograms, series: int, values: Array) -> None:
    """Adds any number of values to one series."""
    for start in range(0, len(values), LANES):
        add_values(histograms, series, pointer(values, start), min(LANES, len(values) - start))


def merge_moments(total: Array, part: Array) -> None:
    """Adds the moments `part` to `total`."""
    total[..., :LEAST] += part[..., :LEAST]
    total[..., LEAST] = np.minimum(total[..., LEAST], part[..., LEAST])
    total[..., MOST] = np.maximum(total[..., MOST], part[..., MOST])


def describe(bins: Bins, moments: Array) -> Array:
    """Mean, standard deviation, standard error, least and most, over (statistic, series)."""
    n, first, second, least, most = moments.T
    with np.errstate(all="ignore"):
        std = np.sqrt(np.maximum(second - first**2 / n, 0) / (n - 1))
        std = np.where((least == most) & (n > 1), 0, std)
        mean = np.clip(bins.centre + first / n, least, most)
        return np.where(n > 0, [mean, std, std / np.sqrt(n), least, most], np.nan)


def quantiles(bins: Bins, moments: Array, all_counts: Array, integer: Array) -> tuple[Array, Array]:
    """QUANTILES as numpy defines them, and a bound on the error of each. `integer` marks series of whole numbers."""
    counts = all_counts[:, :SLOTS].copy()
    counts[:, :2] = all_counts[:, SLOTS:].reshape(-1, 2, _COPIES).sum(axis=2)
    rows, cumulative = np.arange(len(counts)), np.cumsum(counts, axis=1, dtype=np.uint32)
    n, least, most = moments[:, [SIZE, LEAST, MOST]].T
    base, shift, offset = bins.base, bins.shift, bins.offset
    rounding = 4 * np.spacing(offset) * (offset > 0)  # of adding the offset and taking it off again

    def edge(slot: Array) -> Array:
        """Where a slot of each series begins."""
        inside = (base + (np.clip(slot - 2, 0, BINS) << shift)).view(float) - offset
        edges = np.select([slot == 0, slot == 1, slot == SLOTS], [least, -offset, most], inside)
        return np.asarray(np.clip(edges, least, most))

    def order_statistic(rank: Array) -> Array:
        """Each series' value of that rank, with the values taken as even within a bin; and its error."""
        slot = np.minimum((cumulative <= rank.astype(np.uint32)[:, None]).sum(axis=1), SLOTS - 1)
        low, high = edge(slot), edge(slot + 1)
        low = np.where(integer, np.ceil(low), low)
        high = np.where(integer, np.maximum(np.floor(high), low), high)
        count = np.maximum(counts[rows, slot], 1)
        value = low + (high - low) * (rank + 0.5 - (cumulative[rows, slot].astype(float) - count)) / count
        value = np.where(integer, np.round(value), value)
        return np.array([value, np.maximum(value - low, high - value) + rounding])

    results = []
    with np.errstate(invalid="ignore"):
        for share in QUANTILES.values():
            rank = np.maximum(n - 1, 0) * share
            below, above = order_statistic(np.floor(rank)), order_statistic(np.ceil(rank))
            results.append(np.where(n > 0, below + (above - below) * (rank % 1), np.nan))
    values, errors = np.moveaxis(np.array(results), 1, 0)
    return values, errors
