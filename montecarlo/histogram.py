"""Streaming moments and counts in the bins of `bins.py`, and the statistics that follow from them.

Counts merge exactly, in any order. A quantile lies in a known bin, which bounds its error.
"""

from typing import NamedTuple

import numpy as np

from stochepi.montecarlo.bins import PAGE, Bins, bin_of, ends_of, pages_of
from stochepi.native.instructions import Pointer, floor, fma, on_stack, pointer, prefetch, reinterpret, select
from stochepi.native.jit import inline, inner, kernel, part
from stochepi.native.source import LANES
from stochepi.numerics.arrays import Array

QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
STATISTICS = ("mean", "std", "sem", "min", "max", *QUANTILES)
# The columns of `Histograms.moments`. FRACTIONS is above zero once a value was not a whole number.
SIZE, SUM, SQUARES, FRACTIONS, LEAST, MOST = range(6)

_COLUMNS = 16  # of partial sums: enough to keep the widest vectors busy. The last bits of a mean follow from it
_COPIES = 16  # of the counter for zero: it is often crowded, and one counter makes a queue
_STRAY = PAGE - 1  # a spare counter on the page for zero, which shows if a block had strays
_COUNTERS_PER_LINE, _MOST_FETCHED = 32, 2**15  # of the cache; a batch touches only a few lines of a larger window
_MAGNITUDE = 2**63 - 1  # the bits of a float without its sign
_KEY_BITS = 32  # a key is a series' number, shifted by so many bits, plus the number of a bin
_ROUNDING = 4  # units in the last place, for interpolating between two values here and in numpy


class Histograms(NamedTuple):
    """The running sums and counts of many series."""

    bins: Bins
    moments: Array  # one row per series
    counts: Array  # of the values in windows
    strays: Array  # one row for each other value: its series, and itself
    stray_count: Array  # one number, which goes on counting when `strays` is full
    scratch: Array


class Terms(NamedTuple):
    """What a series' values are measured from and in, and their extremes so far."""

    centre: float
    scale: float
    least: float
    most: float


class Tally(NamedTuple):
    """How many strays lie in each bin that has any."""

    keys: Array  # rising
    counts: Array


def empty_histograms(bins: Bins, paths: int, room: int) -> Histograms:
    """Histograms of no values, for up to `paths` in each series, and with `room` for so many strays."""
    moments = np.zeros((len(bins.centre), MOST + 1))
    moments[:, LEAST], moments[:, MOST] = np.inf, -np.inf
    counts = np.zeros(bins.counters, np.uint16 if paths < 2**16 else np.uint32)  # short ones spare the cache
    return Histograms(bins, moments, counts, np.empty((room, 2)), np.zeros(1, np.int64), np.zeros(LANES, np.uint32))


def no_histograms() -> Histograms:
    """Histograms of no series, for a kernel that keeps its records."""
    real, whole = np.zeros(0), np.zeros(0, np.int64)
    bins = Bins(real, real, whole, whole, whole, whole, whole)
    return Histograms(bins, np.zeros((0, 0)), np.zeros(0, np.uint16), np.zeros((0, 2)), whole, np.zeros(0, np.uint32))


def sums_are_finite(histograms: Histograms) -> bool:
    """Whether every value so far, and the sum of their squares, was finite."""
    moments = histograms.moments
    return not (np.isnan(moments).any() or np.isinf(moments[:, :LEAST]).any())


@inline
def _ranked(bits: int) -> int:
    """The bits of a float as an integer in the floats' own order, or the reverse."""
    return bits ^ ((bits >> 63) & _MAGNITUDE)


@inline
def _strided_sums(x: Pointer, start: int, n: int, stride: int, terms: Terms) -> tuple[float, float, int]:
    """Over `n` values, `stride` apart: the sums of the terms and of their squares, and how many are new extremes."""
    first, second, beyond = 0.0, 0.0, 0
    for i in range(n):
        value = x[start + i * stride]
        term = fma(value, terms.scale, -terms.centre * terms.scale)
        first += term
        second = fma(term, term, second)
        beyond += (value < terms.least) | (value > terms.most)
    return first, second, beyond


@inner
def sums_of(x: Pointer, n: int, terms: Terms) -> tuple[float, float, int]:
    """The same over `n` values in a row.

    A whole block is summed as a table, by columns. Those run side by side in vectors of any width, so every processor
    adds in the order written here, and gets the same bits.
    """
    if n < LANES:
        return _strided_sums(x, 0, n, 1, terms)
    firsts, seconds, beyond = on_stack(_COLUMNS), on_stack(_COLUMNS), 0
    for j in range(_COLUMNS):
        firsts[j], seconds[j], more = _strided_sums(x, j, LANES // _COLUMNS, _COLUMNS, terms)
        beyond += more
    first, second = 0.0, 0.0
    for j in range(_COLUMNS):
        first += firsts[j]
        second += seconds[j]
    return first, second, beyond


@inline
def extremes_of(x: Pointer, n: int) -> tuple[float, float]:
    """The least and the most of `n` values."""
    least, most = _MAGNITUDE, -_MAGNITUDE
    for i in range(n):
        rank = _ranked(reinterpret(x[i]))  # the minimum of integers vectorises, where that of floats does not
        least, most = min(least, rank), max(most, rank)
    return reinterpret(_ranked(least)), reinterpret(_ranked(most))


@inline
def _add_stray(strays: Array, count: Array, series: int, value: float) -> None:
    if count[0] < len(strays):
        strays[count[0], 0], strays[count[0], 1] = series, value
    count[0] += 1


@inline
def _place(bits: int, base: int, shift: int) -> np.uint64:
    """How many bins into its window a magnitude lies. One under the window wraps round to far beyond it."""
    return np.uint64(bits - base) >> np.uint64(shift)


@part
def _count_positive(histograms: Histograms, series: int, x: Pointer, n: int) -> None:
    """Counts values that are all above zero, as most are."""
    bins, strays, stray_count = histograms.bins, histograms.strays, histograms.stray_count
    counts = pointer(histograms.counts, bins.start[series] + PAGE + bins.negatives[series])
    base, shift, size = bins.base[series], bins.shift[series], np.uint64(bins.positives[series])
    for i in range(n):
        place = _place(reinterpret(x[i]), base, shift)
        if place < size:
            counts[int(place)] += 1
        else:
            _add_stray(strays, stray_count, series, x[i])


@part
def _count_any(histograms: Histograms, series: int, x: Pointer, n: int, all_equal: bool) -> None:
    """Counts values of any sign. It does not branch on them, since zeros come at random."""
    bins, strays, stray_count = histograms.bins, histograms.strays, histograms.stray_count
    counts, slots = pointer(histograms.counts, bins.start[series]), pointer(histograms.scratch, 0)
    base, shift = bins.base[series], bins.shift[series]
    positives, negatives = bins.positives[series], bins.negatives[series]
    for i in range(1 if all_equal else n):
        bits = reinterpret(x[i])
        place = _place(bits & _MAGNITUDE, base, shift)
        inside = place < np.uint64(select(bits < 0, negatives, positives))
        slot = select(inside, PAGE + negatives + (np.int64(place) ^ (bits >> 63)), _STRAY)
        slots[i] = select(x[i] == 0, i & (_COPIES - 1), slot)
    if all_equal:
        counts[slots[0]] += n
    else:
        for i in range(n):
            counts[slots[i]] += 1
    left, counts[_STRAY] = counts[_STRAY], 0
    i = 0
    while left:
        if all_equal or slots[i] == _STRAY:
            _add_stray(strays, stray_count, series, x[i])
            left -= 1
        i += 1


@inline
def fetch_counters(histograms: Histograms, series: int) -> None:
    """Starts to load a series' counters into the cache, which is far quicker in order than as values ask for them."""
    bins = histograms.bins
    counts = pointer(histograms.counts, bins.start[series] + PAGE)
    for at in range(0, min(bins.negatives[series] + bins.positives[series], _MOST_FETCHED), _COUNTERS_PER_LINE):
        prefetch(counts, at)


@inner
def add_values(histograms: Histograms, series: int, x: Pointer, n: int) -> None:
    """Adds up to LANES values to one series."""
    bins = histograms.bins
    moments = pointer(histograms.moments, series * histograms.moments.shape[1])
    least, most = moments[LEAST], moments[MOST]
    first, second, beyond = sums_of(x, n, Terms(bins.centre[series], bins.scale[series], least, most))
    if beyond:
        low, high = extremes_of(x, n)
        moments[LEAST], moments[MOST] = least, most = min(least, low), max(most, high)
    moments[SIZE] += n
    moments[SUM] += first
    moments[SQUARES] += second
    if moments[FRACTIONS] == 0:
        fractions = 0
        for i in range(1 if least == most else n):
            fractions += floor(x[i]) != x[i]
        moments[FRACTIONS] = fractions
    if 0 < least < most:
        _count_positive(histograms, series, x, n)
    else:
        _count_any(histograms, series, x, n, least == most)


@kernel
def add_series(histograms: Histograms, series: int, values: Array) -> None:
    """Adds any number of values to one series."""
    for start in range(0, len(values), LANES):
        add_values(histograms, series, pointer(values, start), min(LANES, len(values) - start))


def tally_strays(histograms: Histograms) -> Tally:
    """Counts the strays by bin. They must all have had room."""
    rows, values = histograms.strays[: histograms.stray_count[0]].T
    series = rows.astype(np.int64)
    return Tally(*np.unique((series << _KEY_BITS) + bin_of(histograms.bins, series, values), return_counts=True))


def merge_tallies(one: Tally, other: Tally) -> Tally:
    """The strays of both."""
    keys, counts = _in_order(one, other)[0]
    firsts = np.flatnonzero(np.diff(keys, prepend=keys[:1] - 1))
    return Tally(keys[firsts], np.add.reduceat(counts, firsts))


def _in_order(one: Tally, other: Tally) -> tuple[Tally, Array]:
    """The entries of both by key, and the place of each in the two laid end to end."""
    keys, counts = map(np.concatenate, zip(one, other, strict=True))
    order = np.argsort(keys, kind="stable")  # which is quick on runs that are in order already
    return Tally(keys[order], counts[order]), order


@kernel
def merge_counts(total: Array, more: Array) -> None:
    """Adds the counts `more` to `total`. numpy is slow to add short integers to long ones."""
    for i in range(len(total)):
        total[i] += more[i]


def merge_moments(total: Array, more: Array) -> None:
    """Adds the moments `more` to `total`."""
    total[..., :LEAST] += more[..., :LEAST]
    total[..., LEAST] = np.minimum(total[..., LEAST], more[..., LEAST])
    total[..., MOST] = np.maximum(total[..., MOST], more[..., MOST])


def describe(bins: Bins, moments: Array) -> Array:
    """Mean, standard deviation, standard error, least and most, over (statistic, series)."""
    n, first, second, _, least, most = moments.T
    with np.errstate(all="ignore"):
        std = np.sqrt(np.maximum(second - first**2 / n, 0) / (n - 1)) / bins.scale
        std = np.where((least == most) & (n > 1), 0, std)
        mean = np.clip(bins.centre + first / n / bins.scale, least, most)
        return np.where(n > 0, [mean, std, std / np.sqrt(n), least, most], np.nan)


def quantiles(bins: Bins, moments: Array, counts: Array, strays: Tally) -> tuple[Array, Array]:
    """QUANTILES as numpy defines them, and a bound on the error of each, both over (quantile, series)."""
    values, errors = np.full((2, len(QUANTILES), len(moments)), np.nan)
    series = np.flatnonzero(moments[:, SIZE])
    n, fractions, least, most = moments[series][:, [SIZE, FRACTIONS, LEAST, MOST]].T
    rank = np.outer(list(QUANTILES.values()), n - 1)
    # Each quantile lies between two order statistics. Ranks run on from one series to the next.
    ranks = (np.cumsum(n) - n + [np.floor(rank), np.ceil(rank)]).astype(np.int64)
    keys, way = _find(bins, counts, strays, ranks)
    low, high = (np.clip(end, least, most) for end in ends_of(bins, series, keys - (series << _KEY_BITS)))
    low, high = np.where(fractions, [low, high], [np.ceil(low), np.floor(high)])
    value = low + (high - low) * way
    value = np.where(fractions, value, np.round(value))
    error, share = np.maximum(value - low, high - value), rank % 1
    values[:, series] = value[0] + (value[1] - value[0]) * share
    rounding = _ROUNDING * np.spacing(abs(value).max(axis=0)) * (low[0] < high[1])
    errors[:, series] = error[0] + (error[1] - error[0]) * share + rounding
    return values, errors


def _find(bins: Bins, counts: Array, strays: Tally, ranks: Array) -> tuple[Array, Array]:
    """The key of the bin that holds each rank, and the rank's share of the way through that bin's values."""
    pages, (series, numbers) = counts.reshape(-1, PAGE), pages_of(bins)
    by_page = Tally((series << _KEY_BITS) + numbers, np.einsum("ij->i", pages).astype(np.int64))
    entries, origins = _in_order(by_page, strays)
    passed = np.cumsum(entries.counts)
    entry = np.searchsorted(passed, ranks, side="right")
    keys, size, origin = entries.keys[entry], entries.counts[entry], origins[entry]
    within = ranks - (passed[entry] - size)
    # An entry is one bin, unless it is a page in a window.
    paged = (origin < len(pages)) & (keys % 2**_KEY_BITS != 0)
    page = pages[origin[paged]]
    passed = np.cumsum(page, axis=1, dtype=page.dtype)
    at = np.arange(len(page)), np.argmax(passed > within[paged].astype(page.dtype)[:, None], axis=1)
    keys[paged] += at[1]
    within[paged] -= passed[at] - page[at]
    size[paged] = page[at]
    return keys, (within + 0.5) / size
