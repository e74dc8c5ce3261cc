"""What to keep of a scenario's paths: all of them, their statistics, or paired means."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from stochepi.montecarlo import histogram
from stochepi.montecarlo.histogram import COUNT, Tally
from stochepi.montecarlo.workers import Parts
from stochepi.numerics.arrays import Array

PILOT_PATHS = 1024


class Source(Protocol):
    """Anything that gives paths by number, as `Study` does."""

    @property
    def times(self) -> Array: ...
    @property
    def reported(self) -> list[str]: ...
    @property
    def finals(self) -> list[str]: ...
    @property
    def whole(self) -> list[str]: ...
    def fingerprint(self) -> list[Any]: ...
    def run(self, first: int, count: int, tally: Tally | None = None) -> tuple[Array, Array]: ...


def series_of(source: Source, first: int, count: int) -> Array:
    """One row per variable and time, then one per final; one column per path."""
    records, ends = source.run(first, count)
    return np.concatenate([records.reshape(-1, count), ends])


@dataclass(frozen=True)
class KeepPaths:
    """Gives "values", over (series, path)."""

    source: Source
    paths: int

    def work(self, first: int, count: int) -> Parts:
        return {"values": series_of(self.source, first, count)}

    def merge(self, total: Parts, part: Parts, first: int) -> bool:
        rows, count = part["values"].shape
        if not total:
            total["values"] = np.zeros((rows, self.paths))
        total["values"][:, first : first + count] = part["values"]
        return False

    def finish(self, total: Parts) -> Parts:
        return total


@dataclass(frozen=True)
class Summarise:
    """Gives "values" over (series, statistic), with each series' "count" and "error" of quantiles."""

    source: Source
    bins: tuple[Array, Array]
    targets: Mapping[str, float] = field(default_factory=dict)

    def work(self, first: int, count: int) -> Parts:
        tally = histogram.empty_tally(*self.bins)
        ends = self.source.run(first, count, tally)[1]
        for series, values in enumerate(ends, len(tally.moments) - len(ends)):
            histogram.add_series(tally, series, values[np.isfinite(values)])
        return {"moments": tally.moments, "counts": tally.counts}

    def merge(self, total: Parts, part: Parts, first: int) -> bool:
        if total:
            histogram.merge_moments(total["moments"], part["moments"])
            total["counts"] += part["counts"]
        else:
            total.update({name: array.copy() for name, array in part.items()})
        if not self.targets:
            return False
        finals = self.source.finals
        sem = histogram.describe(total["moments"], self.bins[0][:, 0])[2, -len(finals) :]
        return all(sem[finals.index(name)] <= target for name, target in self.targets.items())

    def finish(self, total: Parts) -> Parts:
        source, moments = self.source, total["moments"]
        whole = [name in source.whole for name in source.reported] * len(source.times) + [False] * len(source.finals)
        values, errors = histogram.quantiles(Tally(*self.bins, moments, total["counts"], np.zeros(0)), np.array(whole))
        return {
            "values": np.concatenate([histogram.describe(moments, self.bins[0][:, 0]), values]).T,
            "count": moments[:, COUNT],
            "error": errors.max(axis=0),
        }


def pilot_bins(source: Source) -> tuple[Array, Array]:
    """The bins that the first paths suggest."""
    return histogram.choose_bins(series_of(source, 0, PILOT_PATHS))


@dataclass(frozen=True)
class SummariseFew(KeepPaths):
    """As `Summarise`, with exact quantiles, for no more paths than a pilot would take."""

    def finish(self, total: Parts) -> Parts:
        x = total["values"]
        count = (~np.isnan(x)).sum(axis=1)
        levels = list(histogram.QUANTILES.values())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # an outcome that no path reached has no statistics
            std = np.nanstd(x, axis=1, ddof=1)
            moments = [np.nanmean(x, axis=1), std, std / np.sqrt(count), np.nanmin(x, axis=1), np.nanmax(x, axis=1)]
            quantiles = np.quantile(x, levels, axis=1)
            for row in np.flatnonzero(count < x.shape[1]):
                quantiles[:, row] = np.nanquantile(x[row], levels)
        return {"values": np.concatenate([moments, quantiles]).T, "count": count, "error": np.zeros(len(x))}


@dataclass(frozen=True)
class PairedMeans:
    """Several sources on the same paths. Gives "mean" and "sem" over (kind, source, series).

    Kind 0 is a source's own value, and kind 1 its difference from the first source. NaN is no value.
    """

    sources: Sequence[Source]
    target: float | None = None  # for the first final: of the differences, if there are several sources

    def work(self, first: int, count: int) -> Parts:
        own = np.array([series_of(source, first, count) for source in self.sources])
        values = np.array([own, own - own[0]])
        n = (~np.isnan(values)).sum(axis=-1)
        mean = np.nansum(values, axis=-1) / np.maximum(n, 1)
        return {"count": n, "mean": mean, "squares": np.nansum((values - mean[..., None]) ** 2, axis=-1)}

    def merge(self, total: Parts, part: Parts, first: int) -> bool:
        if total:
            n, gap = total["count"] + part["count"], part["mean"] - total["mean"]
            share = part["count"] / np.maximum(n, 1)
            squares = total["squares"] + part["squares"] + gap**2 * total["count"] * share
            part = {"count": n, "mean": total["mean"] + gap * share, "squares": squares}
        total.update(part)
        sem = self.finish(total)["sem"][int(len(self.sources) > 1), :, -len(self.sources[0].finals)]
        return self.target is not None and bool((sem <= self.target).all())

    def finish(self, total: Parts) -> Parts:
        n = total["count"].astype(float)
        return {"count": n, "mean": total["mean"], "sem": np.sqrt(total["squares"] / np.maximum(n * (n - 1), 1))}
