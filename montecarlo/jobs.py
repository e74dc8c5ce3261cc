"""What to keep of a scenario's paths: all of them, their statistics, or paired means.

A series is one variable at one recorded time, or one final. Series are in the order of time, then of the
variables, with the finals last.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from stochepi.montecarlo.checkpoint import NamedArrays
from stochepi.montecarlo.histogram import (
    QUANTILES,
    SIZE,
    STATISTICS,
    Bins,
    Histograms,
    add_series,
    choose_bins,
    describe,
    empty_histograms,
    merge_moments,
    quantiles,
)
from stochepi.montecarlo.program import FinalKey
from stochepi.montecarlo.stopping import Payoff
from stochepi.numerics.arrays import Array

PILOT_PATHS = 1024  # they place the bins; with no more paths than this, exact quantiles cost no more
_OWN, _DIFFERENCE = range(2)


class PathSource(Protocol):
    """Anything that gives paths by number. `Simulator` documents the members."""

    @property
    def times(self) -> Array: ...
    @property
    def reported(self) -> list[str]: ...
    @property
    def finals(self) -> list[FinalKey]: ...
    @property
    def integers(self) -> list[str]: ...
    def run(self, first: int, count: int, histograms: Histograms | None = None) -> tuple[Array, Array]: ...


class Estimate(NamedTuple):
    """Means and their standard errors, over series."""

    mean: Array
    sem: Array


def series_of(source: PathSource, first: int, count: int) -> Array:
    """Some paths, over (series, path)."""
    records, finals = source.run(first, count)
    return np.concatenate([records.reshape(-1, count), finals])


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

    def work(self, first: int, count: int) -> NamedArrays:
        return {"values": series_of(self.source, first, count)}

    def merge(self, total: NamedArrays, part: NamedArrays, first: int) -> bool:
        rows, count = part["values"].shape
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
    target_sems: Mapping[str, float] = field(default_factory=dict)

    def work(self, first: int, count: int) -> NamedArrays:
        histograms = empty_histograms(self.bins)
        _, finals = self.source.run(first, count, histograms)
        for series, values in enumerate(finals, len(histograms.moments) - len(finals)):
            add_series(histograms, series, values[np.isfinite(values)])
        return {"moments": histograms.moments, "counts": histograms.counts}

    def merge(self, total: NamedArrays, part: NamedArrays, first: int) -> bool:
        if total:
            merge_moments(total["moments"], part["moments"])
            total["counts"] += part["counts"]
        else:
            total.update({name: array.copy() for name, array in part.items()})
        if not self.target_sems:
            return False
        sem = describe(self.bins, total["moments"])[STATISTICS.index("sem")]
        return all(sem[series_number(self.source, name)] <= target for name, target in self.target_sems.items())

    def finish(self, total: NamedArrays) -> NamedArrays:
        source, moments = self.source, total["moments"]
        at_one_time = [name in source.integers for name in source.reported]
        integer = np.array(at_one_time * len(source.times) + [False] * len(source.finals))
        values, errors = quantiles(self.bins, moments, total["counts"], integer)
        return {
            "values": np.concatenate([describe(self.bins, moments), values]).T,
            "count": moments[:, SIZE],
            "error": errors.max(axis=0),
        }


@dataclass(frozen=True)
class SummariseFew(KeepPaths):
    """As `Summarise`, with exact quantiles, for no more paths than a pilot would take."""

    def finish(self, total: NamedArrays) -> NamedArrays:
        x = total["values"]
        count = (~np.isnan(x)).sum(axis=1)
        levels = list(QUANTILES.values())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # an outcome that no path reached has no statistics
            std = np.nanstd(x, axis=1, ddof=1)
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

    def work(self, first: int, count: int) -> NamedArrays:
        own = np.array([series_of(source, first, count) for source in self.sources])
        values = np.array([own, own - own[0]])
        n = (~np.isnan(values)).sum(axis=-1)
        mean = np.nansum(values, axis=-1) / np.maximum(n, 1)
        return {"count": n, "mean": mean, "squares": np.nansum((values - mean[..., None]) ** 2, axis=-1)}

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
        """The standard error of the cost; with several sources, the largest among the differences in cost."""
        kind = _DIFFERENCE if len(self.sources) > 1 else _OWN
        return float(answer["sem"][kind, :, series_number(self.sources[0], Payoff.COST)].max())


def own_mean(answer: NamedArrays, source: int) -> Estimate:
    """The means of one source of `PairedMeans`."""
    return Estimate(answer["mean"][_OWN, source], answer["sem"][_OWN, source])


def paired_difference(answer: NamedArrays, source: int) -> Estimate:
    """The mean differences between one source of `PairedMeans` and the first."""
    return Estimate(answer["mean"][_DIFFERENCE, source], answer["sem"][_DIFFERENCE, source])
