"""Data beside the model's account of them: stocks at each report, or incidence over its interval."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from stochepi.data.counts import columns_in
from stochepi.data.dates import SECONDS_PER_DAY, Moment, elapsed, extent, moment, spell
from stochepi.data.periods import PERIOD, last_moment, shared_period
from stochepi.deterministic.integration import Integrator
from stochepi.errors import DataError, warn
from stochepi.expressions.path_statistics import Incidence, Integral, split_statistics
from stochepi.expressions.tree import evaluate
from stochepi.fitting.counting import parse_observed
from stochepi.fitting.reports import Reports, reports_of
from stochepi.numerics.arrays import Array
from stochepi.system.system import System

_ROUNDING = 1e-9  # in days, by which the first report's interval may start before time 0
_MOST_STEPS = 100_000  # trial values that make the model stiffer than this are passed over


class Observations:
    """`values` over (series, time), NaN where missing, and the model's prediction of them."""

    def __init__(
        self,
        system: System,
        series: xr.Dataset,
        observe: Mapping[str, str],
        *,
        start: Moment | None,
        end: Moment | None,
        interval: float | None,
    ) -> None:
        self.names = list(observe)
        parsed = [parse_observed(system.equations, text, f"observe {name!r}") for name, text in observe.items()]
        statistics, trees = split_statistics(parsed)
        system = system.including(*trees, *(statistic.operand for statistic in statistics), place="observe")
        self.system, self.trees = system, [system.close(tree) for tree in trees]
        self.incidences = [s.variable.name for s in statistics if isinstance(s, Incidence)]
        self.integrator = Integrator(system, [Integral(s.variable, system.close(s.operand)) for s in statistics])

        times = series["time"].values
        self.periods = [shared_period(columns_in(series, name), f"observe {name!r}") for name in observe]
        counted = {period for period, tree in zip(self.periods, trees, strict=True) if tree.names & {*self.incidences}}
        reports = [
            reports_of(series, name, period, counts=period in counted, interval=interval)
            for name, period in zip(observe, self.periods, strict=True)
        ]
        if start is not None:
            self.start = moment(start, times, "start", max(self.periods))
        elif times.dtype.kind == "M":
            self.start = min(_beginning(report, times, summed=bool(statistics)) for report in reports)
        else:
            self.start = 0.0
        ends = np.array([elapsed(report.ends, self.start) for report in reports])
        beginnings = ends - np.array([report.widths for report in reports])
        used = np.array([report.own for report in reports]) & (beginnings > -_ROUNDING)
        if end is not None:
            used &= times <= last_moment(end, times, "end", max(self.periods))
        if not (ends[used] > 0).any():
            raise DataError(f"start, end: no report lies between them; the data run {extent(times)}.")
        rows = used.any(axis=0)
        self.times, self.used, self.span = times[rows], used[:, rows], float(ends[used].max())
        self.values = np.where(used, [report.values for report in reports], np.nan)[:, rows]
        self.known = ~np.isnan(self.values)
        # A run is read once, at `days`. Each report then finds its end and its beginning among them.
        edges = np.clip([ends[:, rows], beginnings[:, rows]], 0, self.span)
        self.days = np.unique(edges)
        self.ends, self.beginnings = np.searchsorted(self.days, edges)

        self.missing = {}
        for name, report, wanted, known in zip(observe, reports, self.used, self.known, strict=True):
            if not known.any():
                raise DataError(f"observe {name!r}: it has no value between start and end. Leave it out.")
            first, last = self.times[wanted][[0, -1]]
            absent = report.absent[(report.absent > first) & (report.absent < last)]
            self.missing[name] = np.union1d(self.times[wanted & ~known], absent)
            if len(self.missing[name]):
                warn(f"{name!r} is missing on {spell(self.missing[name])}; the fit leaves those out.")

    @property
    def gap(self) -> float:
        """The usual time between reports."""
        return float(np.median(np.diff(self.days))) if len(self.days) > 1 else self.span

    def predict(self, changes: Mapping[str, float]) -> Array:
        """The model's values over (series, time), with some constants changed."""
        path = self.integrator.run(self.span, changes, most_steps=_MOST_STEPS).at(self.days)
        predicted = np.empty(self.values.shape)
        for k, (tree, ends, beginnings) in enumerate(zip(self.trees, self.ends, self.beginnings, strict=True)):
            point = {}
            for name in tree.names:
                value = np.asarray(path[name])
                point[name] = value[ends] if value.ndim else value
                if name in self.incidences:
                    point[name] = point[name] - value[beginnings]
            predicted[k] = evaluate(tree, point)
        return np.where(self.used, predicted, np.nan)

    def beside(self, predicted: Array) -> xr.Dataset:
        """Each series, and its prediction as `<name>_fitted`."""
        data = xr.Dataset(coords={"time": self.times})
        for suffix, table in (("", self.values), ("_fitted", predicted)):
            for name, row, period in zip(self.names, table, self.periods, strict=True):
                data[name + suffix] = ("time", row, {PERIOD: period} if period else {})
        return data


def _beginning(reports: Reports, times: Array, *, summed: bool) -> np.datetime64:
    """The date of the first report, or the start of its interval. A running total takes in the first period."""
    k = int(np.argmax(reports.own))
    if reports.widths[k]:
        return np.datetime64(reports.ends[k] - np.timedelta64(round(reports.widths[k] * SECONDS_PER_DAY), "s"))
    return np.datetime64(times[k] if summed else reports.ends[k])
