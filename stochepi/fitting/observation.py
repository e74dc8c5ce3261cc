"""Data beside the model's account of them: stocks at each report, or incidence since the one before."""

import re
from collections.abc import Mapping

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.data.counts import absent_times, calendar, column_values
from stochepi.data.dates import SECONDS_PER_DAY, Moment, elapsed, extent, moment, spell
from stochepi.deterministic.integration import Integrator
from stochepi.errors import DataError, ModelError, warn
from stochepi.expressions.parser import Scope
from stochepi.expressions.path_statistics import Incidence, Integral, split_statistics
from stochepi.expressions.tree import Expr, evaluate, total
from stochepi.model.parse_model import parse_route
from stochepi.numerics.arrays import Array
from stochepi.system.equations import Equations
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
        parsed = [_parse(system.equations, text, f"observe {name!r}") for name, text in observe.items()]
        statistics, trees = split_statistics(parsed)
        system = system.including(*trees, *(statistic.operand for statistic in statistics), place="observe")
        self.trees = [system.close(tree) for tree in trees]
        self.incidences = [s.variable.name for s in statistics if isinstance(s, Incidence)]
        self.integrator = Integrator(system, [Integral(s.variable, system.close(s.operand)) for s in statistics])

        times = series["time"].values
        dated, regular = times.dtype.kind == "M", calendar(times)
        widths = _intervals(times, regular, interval) if self.incidences else np.zeros(len(times))
        if start is not None:
            self.start = moment(start, times, "start")
        else:
            self.start = times[0] - np.timedelta64(round(widths[0] * SECONDS_PER_DAY), "s") if dated else 0.0
        days = elapsed(times, self.start)
        used = (days - widths > -_ROUNDING) & (times <= (times[-1] if end is None else moment(end, times, "end")))
        if not (days[used] > 0).any():
            raise DataError(f"start, end: no report lies between them; the data run {extent(times)}.")
        self.times, self.days, self.widths = times[used], days[used], widths[used]
        self.values = np.array([column_values(series, name, "observe")[used] for name in observe])
        self.known = ~np.isnan(self.values)
        absent = absent_times(times) if dated or self.incidences else times[:0]
        absent = absent[(absent > self.times[0]) & (absent < self.times[-1])]
        self.missing = {k: np.union1d(self.times[~row], absent) for k, row in zip(observe, self.known, strict=True)}
        for name, known in zip(observe, self.known, strict=True):
            if not known.any():
                raise DataError(f"observe {name!r}: it has no value between start and end. Leave it out.")
            if len(self.missing[name]):
                warn(f"{name!r} is missing on {spell(self.missing[name])}; the fit leaves those out.")

    def predict(self, changes: Mapping[str, float]) -> Array:
        """The model's values over (series, time), with some constants changed."""
        path = self.integrator.run(float(self.days[-1]), changes, most_steps=_MOST_STEPS)
        point = path.at(self.days)
        if self.incidences:
            before = path.at(np.maximum(self.days - self.widths, 0))
            point |= {name: point[name] - before[name] for name in self.incidences}
        return np.array([evaluate(tree, point) + 0 * self.days for tree in self.trees])


def _intervals(times: Array, regular: Array | None, interval: float | None) -> Array:
    """The time that each report covers. In a regular series an absent report is lost, not added to the next."""
    if interval is not None:
        return np.full(len(times), checks.positive(interval, "interval"))
    if len(times) < 2:
        raise DataError("interval: one report does not show how long it covers. Give interval=.")
    gaps = np.diff(elapsed(times, times[0]))
    return np.append(gaps[0], gaps) if regular is None else np.full(len(times), gaps.min())


def _parse(equations: Equations, text: str, place: str) -> Expr:
    """An observed expression, in which "incidence(S -> I)" stands for the flows on that route."""
    meanings = dict(equations.scope.meanings)

    def flows(route: re.Match[str]) -> str:
        change = parse_route(route[1], equations.states, place)
        rates = [flow.rate for flow in equations.flows if flow.change == change]
        if not rates:
            raise ModelError(f"{place}: the model has no flow {route[1].strip()}. Name one, or write its rate.")
        meanings[route[1]] = total(rates)  # with its arrow, a route is no name that the model could declare
        return f"incidence(`{route[1]}`)"

    source = re.sub(r"incidence\(([^()`]*->[^()`]*)\)", flows, text) if isinstance(text, str) else text
    return Scope(meanings, equations.scope.varying).parse(source, place, ("incidence", "integral"))
