"""What to keep of a scenario's paths: all of them, their statistics, or paired means."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stochepi.montecarlo.bins import Bins, choose_bins, scale_for
from stochepi.montecarlo.checkpoint import NamedArrays
from stochepi.montecarlo.histogram import (
    QUANTILES,
    SIZE,
    Histograms,
    Tally,
    add_series,
    describe,
    empty_histograms,
    merge_counts,
    merge_moments,
    merge_tallies,
    quantiles,
    tally_strays,
)
from stochepi.montecarlo.path_source import PathSource, series_count, series_of
from stochepi.montecarlo.program import FinalKey
from stochepi.montecarlo.stopping import Payoff
from stochepi.montecarlo.streaming import FLOAT_BYTES, bytes_under_way, is_wide, pieces_of, ranges_of
from stochepi.montecarlo.workers import side_by_side
from stochepi.numerics.arrays import Array

PILOT_PATHS = 1024  # they place the bins; with no more paths than this, exact quantiles cost no more
_VALUES_PER_STRAY = 64  # a window leaves out at most about one value in a hundred, and mostly far fewer
_VALUES_AT_ONCE = 2**21  # of a source: paired means of more are taken in pieces, which changes no bit
_UNSEEN = 4  # an event that no path has met may yet be due on 3.7 of as many paths, at 95 % confidence
_ROUNDING = 1e-12  # costs that differ by less than this share of their size are equal
_OWN, _DIFFERENCE = range(2)


class Estimate(NamedTuple):
    """Means and their standard errors, over series."""

    mean: Array
    sem: Array


@dataclass(frozen=True)
class Target:
    """The standard error to reach in an outcome, and the `span` of its possible values, which may be infinite."""

    sem: float
    span: float

    def cautious_sem(self, sem: float, least: float, most: float, count: float) -> float:
        """The standard error if a few more paths had been extreme, since a rare event may not have been seen yet."""
        reach = most - least if most > least else self.span
        return math.hypot(sem, math.sqrt(_UNSEEN) * reach / count) if count > 1 else math.inf


def series_number(source: PathSource, final: FinalKey) -> int:
    """Where a final is among the series."""
    return len(source.times) * len(source.reported) + source.finals.index(final)


def pilot_bins(source: PathSource) -> Bins:
    """The bins that the first paths suggest."""
    return choose_bins(series_of(source, 0, PILOT_PATHS))


@dataclass(frozen=True)
class KeepPaths:
    """Gives "values", over (series, path)."""

    source: PathSource
    paths: int
    workers: int | None = 1  # threads that share a lone chunk of very many series

    def bytes_at_work(self, count: int) -> int:
        return bytes_under_way(self.source) + FLOAT_BYTES * series_count(self.source) * count

    def work(self, first: int, count: int) -> NamedArrays:
        if not is_wide(self.source):
            return {"values": series_of(self.source, first, count)}
        values = np.empty((series_count(self.source), count))

        def fill(start: int, size: int) -> Iterator[bool]:
            row = 0
            for piece in pieces_of(self.source, start, size):
                values[row : row + len(piece), start - first : start - first + size] = piece
                row += len(piece)
            yield True

        ranges = ranges_of(self.source, first, count)
        list(side_by_side([fill(*some) for some in ranges], self.workers if count == self.paths else 1))
        return {"values": values}

    def merge(self, total: NamedArrays, part: NamedArrays, first: int) -> bool:
        rows, count = part["values"].shape
        if count == self.paths:
            total.update(part)
            return False
        if not total:
            total["values"] = np.zeros((rows, self.paths))
        total["values"][:, first : first + count] = part["values"]
        return False

    def finish(self, total: NamedArrays) -> NamedArrays:
        return total


@dataclass(frozen=True)
class Summarise:
    """Gives "values" over (series, statistic), with each series' "count" and "error" of quantiles."""

    source: PathSource
    bins: Bins
    targets: Mapping[str, Target] = field(default_factory=dict)

    def bytes_at_work(self, count: int) -> int:
        return self.bins.counters * np.dtype(np.uint16).itemsize

    def work(self, first: int, count: int) -> NamedArrays:
        room = count * len(self.bins.centre) // _VALUES_PER_STRAY
        histograms = self._histograms(first, count, room)
        if (needed := int(histograms.stray_count[0])) > room:
            histograms = self._histograms(first, count, needed)
        keys, strays = tally_strays(histograms)
        return {"moments": histograms.moments, "counts": histograms.counts, "keys": keys, "strays": strays}

    def _histograms(self, first: int, count: int, room: int) -> Histograms:
        histograms = empty_histograms(self.bins, count, room)
        _, finals = self.source.run(first, count, histograms)
        for series, values in enumerate(finals, len(histograms.moments) - len(finals)):
            add_series(histograms, series, values[np.isfinite(values)])
        return histograms

    def merge(self, total: NamedArrays, part: NamedArrays, first: int) -> bool:
        if total:
            merge_moments(total["moments"], part["moments"])
            merge_counts(total["counts"], part["counts"])
            total["keys"], total["strays"] = merge_tallies(_strays(total), _strays(part))
        else:
            total.update(part, moments=part["moments"].copy(), counts=part["counts"].astype(np.uint32))
        return bool(self.targets) and all(self._has_reached(name, total["moments"]) for name in self.targets)

    def _has_reached(self, name: str, moments: Array) -> bool:
        series, target = series_number(self.source, name), self.targets[name]
        _, _, sem, least, most = describe(self.bins, moments)[:, series]
        return target.cautious_sem(sem, least, most, moments[series, SIZE]) <= target.sem

    def finish(self, total: NamedArrays) -> NamedArrays:
        moments = total["moments"]
        values, errors = quantiles(self.bins, moments, total["counts"], _strays(total))
        return {
            "values": np.concatenate([describe(self.bins, moments), values]).T,
            "count": moments[:, SIZE],
            "error": errors.max(axis=0),
        }


def _strays(arrays: NamedArrays) -> Tally:
    return Tally(arrays["keys"], arrays["strays"])


@dataclass(frozen=True)
class SummariseFew(KeepPaths):
    """As `Summarise`, with exact quantiles, for no more paths than a pilot would take."""

    def finish(self, total: NamedArrays) -> NamedArrays:
        return exact_summary(total["values"])


def exact_summary(x: Array) -> NamedArrays:
    """The answer of `Summarise`, from all the values over (series, path)."""
    count = (~np.isnan(x)).sum(axis=1)
    levels = list(QUANTILES.values())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # an outcome that no path reached has no statistics
        scale = scale_for(np.nanmax(abs(x), axis=1))
        std = np.nanstd(x * scale[:, None], axis=1, ddof=1) / scale
        moments = [np.nanmean(x, axis=1), std, std / np.sqrt(count), np.nanmin(x, axis=1), np.nanmax(x, axis=1)]
        exact = np.quantile(x, levels, axis=1)
        for row in np.flatnonzero(count < x.shape[1]):
            exact[:, row] = np.nanquantile(x[row], levels)
    return {"values": np.concatenate([moments, exact]).T, "count": count, "error": np.zeros(len(x))}


@dataclass(frozen=True)
class PairedMeans:
    """Several sources on the same paths. Read its answer with `own_mean` and `paired_difference`.

    It gives "count", "mean" and "sem" over (own value or difference, source, series). NaN is no value.
    """

    sources: Sequence[PathSource]
    target_sem: float | None = None  # for `cost_sem`

    def bytes_at_work(self, count: int) -> int:
        return sum(map(bytes_under_way, self.sources))

    def work(self, first: int, count: int) -> NamedArrays:
        return joined([paired_moments(values) for values in self.pieces(first, count)])

    def pieces(self, first: int, count: int) -> Iterator[Array]:
        """Some paths over (source, series, path), in one piece or several. The finals are all in the last."""
        source = self.sources[0]
        if len(source.times) and (is_wide(source) or series_count(source) * count > _VALUES_AT_ONCE):
            yield from map(np.array, zip(*(pieces_of(own, first, count) for own in self.sources), strict=True))
        else:
            yield np.array([series_of(source, first, count) for source in self.sources])

    def merge(self, total: NamedArrays, part: NamedArrays, first: int) -> bool:
        if total:
            n, gap = total["count"] + part["count"], part["mean"] - total["mean"]
            share = part["count"] / np.maximum(n, 1)
            squares = total["squares"] + part["squares"] + gap**2 * total["count"] * share
            part = {"count": n, "mean": total["mean"] + gap * share, "squares": squares}
        total.update(part)
        return self.target_sem is not None and self.cost_sem(self.finish(total)) <= self.target_sem

    def finish(self, total: NamedArrays) -> NamedArrays:
        n = total["count"].astype(float)
        return {"count": n, "mean": total["mean"], "sem": np.sqrt(total["squares"] / np.maximum(n * (n - 1), 1))}

    def cost_sem(self, answer: NamedArrays) -> float:
        """The standard error of the cost; with several sources, the largest among the differences in cost.

        It is infinite while all paths agree, since what would set them apart may be a rare event.
        """
        kind, cost = _DIFFERENCE if len(self.sources) > 1 else _OWN, series_number(self.sources[0], Payoff.COST)
        sem, size = float(answer["sem"][kind, :, cost].max()), abs(answer["mean"][kind, :, cost]).max()
        return math.inf if sem * math.sqrt(answer["count"].max()) <= _ROUNDING * size else sem


def paired_moments(own: Array) -> NamedArrays:
    """A chunk of `PairedMeans`, from values over (source, series, path)."""
    values = np.array([own, own - own[0]])
    missing = np.isnan(values)
    n = values.shape[-1] - np.count_nonzero(missing, axis=-1)
    values[missing] = 0
    mean = values.sum(axis=-1) / np.maximum(n, 1)
    values -= mean[..., None]  # in place, since fresh memory costs a pilot more than its arithmetic
    values[missing] = 0
    return {"count": n, "mean": mean, "squares": np.square(values, out=values).sum(axis=-1)}


def joined(moments: Sequence[NamedArrays]) -> NamedArrays:
    """The `paired_moments` of all series, from those of their pieces."""
    return {name: np.concatenate([own[name] for own in moments], axis=-1) for name in moments[0]}


def own_mean(answer: NamedArrays, source: int) -> Estimate:
    """The means of one source of `PairedMeans`."""
    return Estimate(answer["mean"][_OWN, source], answer["sem"][_OWN, source])


def paired_difference(answer: NamedArrays, source: int) -> Estimate:
    """The mean differences between one source of `PairedMeans` and the first."""
    return Estimate(answer["mean"][_DIFFERENCE, source], answer["sem"][_DIFFERENCE, source])
