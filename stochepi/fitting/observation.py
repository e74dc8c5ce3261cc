"""Data beside the model's account of them: stocks at each report, or incidence over its interval.

A series is one entry of an observed name: a plain column, or a grouped one at one of its labels.
"""

import copy
import itertools
from collections.abc import Mapping

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.data.dates import Moment, elapsed, extent, spell
from stochepi.data.periods import last_moment
from stochepi.deterministic.integration import Integrator
from stochepi.deterministic.thinning import Wanted
from stochepi.errors import DataError, warn
from stochepi.expressions.path_statistics import Incidence, Integral, split_statistics
from stochepi.expressions.tree import evaluate_all, names_in
from stochepi.fitting.observed_names import Observed
from stochepi.fitting.reports import Reports, reports_of
from stochepi.fitting.time_zero import DataTime, days_before, like_data, stated_zero
from stochepi.numerics.arrays import Array
from stochepi.system.schedule import at_the_moment
from stochepi.system.system import System

_ROUNDING = 1e-9  # in days, by which the first report's interval may start before the run does
_MOST_STEPS = 100_000  # trial values that make the model stiffer than this are passed over


class Observations:
    """`values` over (series, time), NaN where missing, and the model's prediction of them."""

    def __init__(
        self,
        system: System,
        series: xr.Dataset,
        observed: list[Observed],
        *,
        start: Moment | None,
        end: Moment | None,
        interval: float | None,
    ) -> None:
        self.observed, self.names = observed, [entry for item in observed for entry in item.family.entries]
        sizes = [len(item.trees) for item in observed]
        self.parts = list(itertools.starmap(slice, itertools.pairwise(np.cumsum([0, *sizes]))))  # each name's series
        statistics, trees = split_statistics(tree for item in observed for tree in item.trees)
        system = system.including(*trees, *(statistic.operand for statistic in statistics), place="observe")
        self.system, self.trees = system, [at_the_moment(system.close(tree)) for tree in trees]
        self.reads = [names_in(self.trees[part]) for part in self.parts]
        self.incidences = {s.variable.name for s in statistics if isinstance(s, Incidence)}
        self.integrator = Integrator(system, [Integral(s.variable, system.close(s.operand)) for s in statistics])

        times, clock, period = series["time"].values, system.equations.clock, max(item.period for item in observed)
        counted = {item.period for item, reads in zip(observed, self.reads, strict=True) if reads & self.incidences}
        reports = [
            reports_of(series, item.values, item.period, counts=item.period in counted, interval=interval)
            for item in observed
        ]
        zero = stated_zero(clock, start, times, period)
        if zero is None:
            first = min(_beginning(report, times, summed=bool(statistics)) for report in reports)
            zero = days_before(first, clock.origin)
        self.start: DataTime = zero if clock.start is None else np.datetime64(clock.start, "s")
        # These two are on the engine's clock, which shows 0 at the model's initial time.
        ends = np.array([elapsed(report.ends, zero) for report in reports]) - clock.origin
        beginnings = ends - np.array([report.widths for report in reports])
        wanted = np.array([report.own for report in reports])
        if end is not None:
            wanted &= times <= last_moment(like_data(clock, end, times, "end"), times, "end", period)
        used = wanted & (beginnings > -_ROUNDING)
        if not (ends[used] > 0).any():
            begins = f", and the model begins at {clock.shown(0)}" if clock.start or clock.origin else ""
            raise DataError(f"start, end: no report lies between them; the data run {extent(times)}{begins}.")
        if clock.origin or (clock.start and start is None):
            has_value = np.array([~np.isnan(item.values).all(axis=0) for item in observed])
            if (early := (wanted & has_value & (ends < -_ROUNDING)).any(axis=0)).any():
                warn(
                    f"The model begins at {clock.shown(0)}, so the fit leaves out the reports of "
                    f"{spell(times[early])}. Begin it earlier, or cut them from the data."
                )
        rows = used.any(axis=0)
        self.times, self.span = times[rows], float(ends[used].max())
        self.used = np.repeat(used[:, rows], sizes, axis=0)
        self.values = np.where(self.used, np.concatenate([report.values[:, rows] for report in reports]), np.nan)
        self.known = ~np.isnan(self.values)
        # A run is read once, at `days`. Each report then finds its end and its beginning among them.
        edges = np.clip([ends[:, rows], beginnings[:, rows]], 0, self.span)
        self.days = np.unique(edges)
        self.ends, self.beginnings = np.searchsorted(self.days, edges)

        self.missing: dict[str, Array] = {}  # the times that each series lacks, if it has any value
        self.unobserved: list[str] = []  # the series that have none
        for item, part, report in zip(observed, self.parts, reports, strict=True):
            self._note_missing(item.family.name, part, report.absent)

    def _note_missing(self, name: str, part: slice, absent: Array) -> None:
        """Records and warns of what one observed name lacks. The data have no row for the `absent` times."""
        if not self.known[part].any():
            raise DataError(f"observe {name!r}: it has no value between start and end. Leave it out.")
        wanted = self.used[part][0]
        first, last = self.times[wanted][[0, -1]]
        absent = absent[(absent > first) & (absent < last)]
        unobserved, gaps = [], dict[str, list[str]]()
        for entry, known in zip(self.names[part], self.known[part], strict=True):
            if not known.any():
                unobserved.append(entry)
            elif len(times := np.union1d(self.times[wanted & ~known], absent)):
                self.missing[entry] = times
                gaps.setdefault(spell(times), []).append(entry)
        self.unobserved += unobserved
        if unobserved:
            warn(f"The data have no value for {_listed(unobserved, ', ')}; the fit leaves those unobserved.")
        if gaps:
            whole = len(gaps) == 1 and len(self.names[part]) == sum(map(len, gaps.values()))
            lacks = [
                f"{repr(name) if whole else _listed(who, ', ')} is missing on {when}" for when, who in gaps.items()
            ]
            warn(f"{_listed(lacks, '; ')}; the fit leaves those out.")

    @property
    def gap(self) -> float:
        """The usual time between reports."""
        return float(np.median(np.diff(self.days))) if len(self.days) > 1 else self.span

    def early(self, count: int) -> "Observations":
        """Those at the first `count` times, for which a shorter run will do."""
        early = copy.copy(self)
        early.times, early.ends, early.beginnings = self.times[:count], self.ends[:, :count], self.beginnings[:, :count]
        early.values, early.used, early.known = self.values[:, :count], self.used[:, :count], self.known[:, :count]
        early.days = self.days[: early.ends.max() + 1]
        early.span = float(early.days[-1])
        return early

    def predict(self, changes: Mapping[str, float]) -> Array:
        """The model's values over (series, time), with some constants changed."""
        path = self.integrator.run(self.span, changes, most_steps=_MOST_STEPS, wanted=Wanted(self.days)).at(self.days)
        predicted = np.empty(self.values.shape)
        for part, reads, ends, beginnings in zip(self.parts, self.reads, self.ends, self.beginnings, strict=True):
            point = {}
            for name in reads:
                value = np.asarray(path[name])
                point[name] = value[ends] if value.ndim else value
                if name in self.incidences:
                    point[name] = point[name] - value[beginnings]
            for row, values in zip(predicted[part], evaluate_all(self.trees[part], point), strict=True):
                row[:] = values
        return np.where(self.used, predicted, np.nan)


def _listed(words: list[str], separator: str) -> str:
    return checks.shorten(separator.join(words), checks.LIST_WIDTH)


def _beginning(reports: Reports, times: Array, *, summed: bool) -> np.datetime64:
    """The date of the first report, or the start of its interval. A running total takes in the first period."""
    k = int(np.argmax(reports.own))
    if reports.widths[k]:
        return days_before(reports.ends[k], reports.widths[k])
    return np.datetime64(times[k] if summed else reports.ends[k])
