"""The choice of how an ensemble's statistics are kept, and the ways that suit very many series.

Every one gives "values" over (series, statistic), with each series' "count" and "error" of quantiles.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stochepi import limits
from stochepi.errors import ModelError
from stochepi.montecarlo.bins import scale_for
from stochepi.montecarlo.checkpoint import NamedArrays
from stochepi.montecarlo.chunks import Job
from stochepi.montecarlo.histogram import QUANTILES, STATISTICS
from stochepi.montecarlo.jobs import (
    PILOT_PATHS,
    Summarise,
    SummariseFew,
    Target,
    exact_summary,
    pilot_bins,
    series_number,
)
from stochepi.montecarlo.path_source import PathSource, series_count
from stochepi.montecarlo.sketch import (
    SIZE,
    Sketch,
    add_rows,
    empty_sketch,
    merge_sketches,
    moments_of,
    quantiles_of,
)
from stochepi.montecarlo.streaming import bytes_under_way, is_wide, pieces_of, ranges_of
from stochepi.montecarlo.workers import in_order, side_by_side
from stochepi.numerics.arrays import Array

# Of a sketch, in each series. More cost time and gain little. With fewer, the error of a quantile would pass that of
# sampling from a few thousand paths.
_MOST_BINS, _LEAST_BINS = 512, 64
_SKETCH_SHARE = 0.6  # of the limit on results: sketches take no more, unless they are down to the least bins
_CHUNKS_HELD = 2  # beside the total
_SERIES_AT_ONCE = 2**15  # whose quantiles are read from a sketch


def refuse_too_many_series(series: int, paths: int) -> None:
    """Refuses an ensemble whose sketches would not fit."""
    if paths > PILOT_PATHS and (size := series * _bytes_per_series(_LEAST_BINS)) > limits.RESULT_BYTES:
        raise ModelError(
            f"ensemble: the histograms of {series:,} series (variables x times) would take {size / 1e9:,.1f} GB, over "
            f"the limit of {limits.RESULT_BYTES / 1e9:g} GB. Record fewer times, or take at most {PILOT_PATHS:,} paths."
        )


def summaries(
    sources: Sequence[PathSource],
    pilots: Sequence[PathSource],
    paths: int,
    targets: Mapping[str, Target],
    *,
    paths_differ: bool,
    workers: int | None,
) -> Sequence[Job]:
    """A job for each source. The first paths of its pilot are typical of all."""
    if is_wide(sources[0]):
        if not paths_differ:
            return [_Repeated(source, paths) for source in sources]
        held = bytes_under_way(sources[0]) * len(ranges_of(sources[0], 0, min(paths, PILOT_PATHS)))
        if paths <= PILOT_PATHS and held <= limits.RESULT_BYTES:
            return [_Streamed(source, workers if len(sources) == 1 else 1) for source in sources]
        return [Sketched(source, _bins_for(series_count(source)), targets) for source in sources]
    if paths <= PILOT_PATHS:
        return [SummariseFew(source, paths) for source in sources]
    with in_order((functools.partial(pilot_bins, pilot) for pilot in pilots), len(pilots), workers) as all_bins:
        return [Summarise(source, bins, targets) for source, bins in zip(sources, all_bins, strict=True)]


def _bins_for(series: int) -> int:
    bins = _MOST_BINS
    while bins > _LEAST_BINS and series * _bytes_per_series(bins) > _SKETCH_SHARE * limits.RESULT_BYTES:
        bins //= 2
    return bins


def _bytes_per_series(bins: int) -> int:
    return _bytes_in_sketch(bins, limits.PATHS) + _CHUNKS_HELD * _bytes_in_sketch(bins, PILOT_PATHS)


def _bytes_in_sketch(bins: int, paths: int) -> int:
    return sum(field.nbytes for field in empty_sketch(1, bins, paths))


@dataclass(frozen=True)
class Sketched:
    """Statistics of any number of paths, from a `Sketch`."""

    source: PathSource
    bins: int
    targets: Mapping[str, Target]

    def bytes_at_work(self, count: int) -> int:
        return bytes_under_way(self.source) + series_count(self.source) * _bytes_in_sketch(self.bins, count)

    def work(self, first: int, count: int) -> NamedArrays:
        source = self.source
        sketch, records = empty_sketch(series_count(source), self.bins, count), len(source.times) * len(source.reported)
        for some in ranges_of(source, first, count):
            row = 0
            for piece in pieces_of(source, *some):
                if row < records:
                    add_rows(sketch, row, piece)
                else:
                    for series, values in enumerate(piece, row):
                        add_rows(sketch, series, values[None, np.isfinite(values)])
                row += len(piece)
        return sketch._asdict()

    def merge(self, total: NamedArrays, part: NamedArrays, first: int) -> bool:
        if not total:
            total.update(empty_sketch(len(part["moments"]), self.bins, limits.PATHS)._asdict())
        merge_sketches(Sketch(**total), Sketch(**part))
        return bool(self.targets) and all(self._has_reached(name, total["moments"]) for name in self.targets)

    def _has_reached(self, name: str, moments: Array) -> bool:
        series, target = series_number(self.source, name), self.targets[name]
        _, _, sem, least, most = moments_of(moments[[series]])[:, 0]
        return target.cautious_sem(sem, least, most, moments[series, SIZE]) <= target.sem

    def finish(self, total: NamedArrays) -> NamedArrays:
        moments, counts = total["moments"], total["counts"]
        values, errors = np.empty((len(moments), len(STATISTICS))), np.empty(len(moments))
        for start in range(0, len(moments), _SERIES_AT_ONCE):
            some = slice(start, start + _SERIES_AT_ONCE)
            quantiles, bounds = quantiles_of(Sketch(moments[some], counts[some]))
            values[some], errors[some] = np.concatenate([moments_of(moments[some]), quantiles]).T, bounds.max(axis=0)
        return {"values": values, "count": moments[:, SIZE].copy(), "error": errors}


@dataclass(frozen=True)
class _Streamed:
    """Exact statistics of one chunk. All its paths advance side by side, so that only a few times are held."""

    source: PathSource
    workers: int | None

    def bytes_at_work(self, count: int) -> int:
        return bytes_under_way(self.source) * len(ranges_of(self.source, 0, count))

    def work(self, first: int, count: int) -> NamedArrays:
        streams = [pieces_of(self.source, *some, count) for some in ranges_of(self.source, first, count)]
        return _summary_of(self.source, side_by_side(streams, self.workers))

    def merge(self, total: NamedArrays, part: NamedArrays, first: int) -> bool:
        total.update(part)
        return True

    def finish(self, total: NamedArrays) -> NamedArrays:
        return total


@dataclass(frozen=True)
class _Repeated:
    """Statistics of so many `paths` that are all the same."""

    source: PathSource
    paths: int

    def bytes_at_work(self, count: int) -> int:
        return 0

    def work(self, first: int, count: int) -> NamedArrays:
        return _summary_of(self.source, ([piece] for piece in pieces_of(self.source, first, 2)))

    def merge(self, total: NamedArrays, part: NamedArrays, first: int) -> bool:
        total.update(part, count=np.where(part["count"] > 0, self.paths, 0))
        return True

    def finish(self, total: NamedArrays) -> NamedArrays:
        return total


def _summary_of(source: PathSource, pieces: Iterator[Sequence[Array]]) -> NamedArrays:
    """From the pieces of some ranges of paths."""
    series, records, row = series_count(source), len(source.times) * len(source.reported), 0
    values, counts = np.empty((series, len(STATISTICS))), np.empty(series, np.int64)
    for parts in pieces:
        x, rows = np.concatenate(parts, axis=1), slice(row, row + len(parts[0]))
        if row < records:
            values[rows], counts[rows] = _of_finite_values(x), x.shape[1]
        elif len(x):
            summary = exact_summary(x)
            values[rows], counts[rows] = summary["values"], summary["count"]
        row = rows.stop
    return {"values": values, "count": counts, "error": np.zeros(series)}


def _of_finite_values(x: Array) -> Array:
    """The "values" of `exact_summary`, several times as fast. It overwrites `x`."""
    x.sort(axis=1)
    n, least, most = x.shape[1], x[:, 0].copy(), x[:, -1].copy()
    ranks = np.array(list(QUANTILES.values())) * (n - 1)
    below, above = x[:, np.floor(ranks).astype(int)], x[:, np.ceil(ranks).astype(int)]
    # Up to a half from below, and beyond that from above, as numpy rounds them.
    share, gap = ranks % 1, above - below
    quantiles = np.where(share < 0.5, below + gap * share, above - gap * (1 - share))
    scale = scale_for(np.maximum(-least, most))
    x *= scale[:, None]
    mean = np.clip(x.mean(axis=1), least * scale, most * scale)
    x -= mean[:, None]
    std = np.sqrt(np.square(x, out=x).sum(axis=1) / (n - 1)) / scale
    return np.column_stack([mean / scale, std, std / np.sqrt(n), least, most, quantiles])
