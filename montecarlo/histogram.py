"""Streaming moments and quantiles that merge exactly.

A pilot sample fixes the bins of each variable at each time. Bins are even in the bits of a float, so
they are logarithmic over decades and linear over a narrow range; zero has a bin of its own. A quantile
lies in a known bin, whose width is its stated error.
"""

from typing import Any, NamedTuple

import numpy as np

from stochepi.native.instructions import pointer, reinterpret, select
from stochepi.native.jit import inner, kernel, summing
from stochepi.native.source import LANES
from stochepi.numerics.arrays import Array

BINS = 1024
SLOTS = BINS + 4  # zero or less, under the range, the range, exactly its top, over it
_SPREAD = 16  # copies of the two lowest slots: they are often crowded, and one counter makes a queue
QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
STATISTICS = ("mean", "std", "sem", "min", "max", *QUANTILES)
COUNT, SUM, SQUARES, LEAST, MOST = range(5)


class Tally(NamedTuple):
    """The bins and running sums of many series, one row each."""

    centres: Array  # what sums are taken about, and what is added to a value before binning
    keys: Array  # the bits of the lowest edge, and log2 of a bin's width in bits
    moments: Array
    counts: Array
    scratch: Array


def choose_bins(pilot: Array) -> tuple[Array, Array]:
    """`centres` and `keys` for series whose pilot values are the rows of `pilot`; NaN is no value."""
    ordered = np.sort(pilot, axis=1)
    rows, size = np.arange(len(pilot)), (~np.isnan(ordered)).sum(axis=1)
    ordered = np.nan_to_num(ordered)
    low, middle, high = (ordered[rows, (share * np.maximum(size - 1, 0)).astype(int)] for share in (0.005, 0.5, 0.995))
    offset = np.where(low < 0, np.maximum(high - low, -1e-9 * low) - low, 0.0)
    least_positive = ordered[rows, np.argmax(ordered > 0, axis=1)]
    top = np.where(high + offset > 0, high + offset, 1.0)
    bottom = np.where(low < 0, low + offset, np.clip(np.maximum(low, least_positive), top * 2.0**-32, top))
    span = np.maximum(top.view(np.int64) - bottom.view(np.int64), 1)
    shift = np.maximum(np.ceil(np.log2(span / BINS)), 0).astype(np.int64)
    base = np.maximum(top.view(np.int64) - (BINS << shift), 1)
    return np.column_stack([middle, offset]), np.column_stack([base, shift])


def empty_tally(centres: Array, keys: Array) -> Tally:
    """A tally of no values."""
    moments = np.zeros((len(centres), 5))
    moments[:, LEAST], moments[:, MOST] = np.inf, -np.inf
    return Tally(
        centres, keys, moments, np.zeros((len(centres), SLOTS + 2 * _SPREAD), np.uint32), np.zeros(LANES, np.uint32)
    )


@summing
def _sums(x: Any, n: int, centre: float) -> tuple[float, float, float, float]:
    first, second, least, most = 0.0, 0.0, 2**63 - 1, -(2**63 - 1)
    for i in range(n):
        first += x[i] - centre
        second += (x[i] - centre) * (x[i] - centre)
        # Integers in the order of the floats: their minimum vectorises, where that of floats does not.
        bits = reinterpret(x[i])
        rank = bits ^ ((bits >> 63) & (2**63 - 1))
        least, most = min(least, rank), max(most, rank)
    return (
        first,
        second,
        reinterpret(least ^ ((least >> 63) & (2**63 - 1))),
        reinterpret(most ^ ((most >> 63) & (2**63 - 1))),
    )


@inner
def add_values(tally: Tally, series: int, x: Any, n: int) -> None:
    """Adds up to LANES values to one series."""
    first, second, least, most = _sums(x, n, tally.centres[series, 0])
    moments, counts, slots = (
        pointer(tally.moments, 5 * series),
        pointer(tally.counts, series * tally.counts.shape[1]),
        pointer(tally.scratch, 0),
    )
    moments[COUNT] += n
    moments[SUM] += first
    moments[SQUARES] += second
    moments[LEAST], moments[MOST] = min(moments[LEAST], least), max(moments[MOST], most)
    offset, base, shift = tally.centres[series, 1], tally.keys[series, 0], tally.keys[series, 1]
    top, distinct = base + (BINS << shift), 1 if least == most else n
    for i in range(distinct):
        bits = max(reinterpret(x[i] + offset), 0)
        slot = ((bits - base) >> shift) + 2
        low = SLOTS + (i & (_SPREAD - 1)) + select(bits == 0, 0, _SPREAD)
        slots[i] = select(bits < base, low, select(bits > top, SLOTS - 1, slot))
    if distinct < n:
        counts[slots[0]] += n
    else:
        for i in range(n):
            counts[slots[i]] += 1


@kernel
def add_series(tally: Tally, series: int, values: Array) -> None:
    """Adds any number of values to one series."""
    for start in range(0, len(values), LANES):
        add_values(tally, series, pointer(values, start), min(LANES, len(values) - start))


def merge_moments(total: Array, part: Array) -> None:
    """Adds the moments `part` to `total`."""
    total[..., :LEAST] += part[..., :LEAST]
    total[..., LEAST] = np.minimum(total[..., LEAST], part[..., LEAST])
    total[..., MOST] = np.maximum(total[..., MOST], part[..., MOST])


def describe(moments: Array, centre: Array) -> Array:
    """Mean, standard deviation, standard error, least and most, over (statistic, series)."""
    n, first, second, least, most = moments.T
    with np.errstate(all="ignore"):
        std = np.sqrt(np.maximum(second - first**2 / n, 0) / (n - 1))
        std = np.where((least == most) & (n > 1), 0, std)
        return np.where(n > 0, [np.clip(centre + first / n, least, most), std, std / np.sqrt(n), least, most], np.nan)


def quantiles(tally: Tally, whole: Array) -> tuple[Array, Array]:
    """QUANTILES as numpy defines them, and a bound on the error of each. `whole` series hold integers."""
    counts = tally.counts[:, :SLOTS].copy()
    counts[:, :2] = tally.counts[:, SLOTS:].reshape(-1, 2, _SPREAD).sum(axis=2)
    rows, cumulative = np.arange(len(counts)), np.cumsum(counts, axis=1, dtype=np.uint32)
    n, least, most = tally.moments[:, [COUNT, LEAST, MOST]].T
    (base, shift), offset = tally.keys.T, tally.centres[:, 1]

    def edge(slot: Array) -> Array:
        inside = (base + (np.clip(slot - 2, 0, BINS) << shift)).view(float) - offset
        edges = np.select([slot == 0, slot == 1, slot == SLOTS], [least, -offset, most], inside)
        return np.asarray(np.clip(edges, least, most))

    def order_statistic(rank: Array) -> Array:
        slot = np.minimum((cumulative <= rank.astype(np.uint32)[:, None]).sum(axis=1), SLOTS - 1)
        low, high = edge(slot), edge(slot + 1)
        low = np.where(whole, np.ceil(low), low)
        high = np.where(whole, np.maximum(np.floor(high), low), high)
        count = np.maximum(counts[rows, slot], 1)
        value = low + (high - low) * (rank + 0.5 - (cumulative[rows, slot].astype(float) - count)) / count
        value = np.where(whole, np.round(value), value)
        return np.array([value, np.maximum(value - low, high - value) + 4 * np.spacing(offset) * (offset > 0)])

    results = []
    with np.errstate(invalid="ignore"):
        for share in QUANTILES.values():
            rank = np.maximum(n - 1, 0) * share
            below, above = order_statistic(np.floor(rank)), order_statistic(np.ceil(rank))
            results.append(np.where(n > 0, below + (above - below) * (rank % 1), np.nan))
    values, errors = np.moveaxis(np.array(results), 1, 0)
    return values, errors
