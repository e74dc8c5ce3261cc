"""Petrakova and Shaydurov's sliding-window forecast with the SIRV-D scenarios, and its back-test."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.data.calendar import calendar
from stochepi.data.cells import Table, folded
from stochepi.data.counts import column_values
from stochepi.data.dates import Moment, elapsed, extent, moment, spell
from stochepi.data.series import read_series
from stochepi.errors import DataError, warn
from stochepi.fitting.rates import daily_rates
from stochepi.io.interrupts import interruptible
from stochepi.io.progress import progress
from stochepi.model.scenario import load
from stochepi.numerics.arrays import Array
from stochepi.verbs.attributes import Attribute, Recordable, attributes
from stochepi.verbs.simulation import simulate
from stochepi.verbs.solving import solve

SCENARIOS = ("optimistic", "average", "pessimistic")
_RATES = {"beta": "beta0", "gamma": "gamma", "eps": "eps_low", "delta": "delta"}
_SCORED = ("I", "D")
_WINDOWS_SHOWN = 4  # of the data before a forecast: enough to see the trend that it continues
_MOST_DAYS = 1000
_DIGITS, _ROUNDING = 14, 1e-12  # a rate of zero comes out as rounding, which is neither shown nor taken for negative


@interruptible
def forecast(
    data: Table,
    *,
    population: float,
    states: Mapping[str, str] | None = None,
    origin: Moment | None = None,
    window: int = 7,
    horizon: int = 7,
    fill: bool = False,
) -> xr.Dataset:
    """S, I, R, V and D in people over (scenario, time), from rates estimated on the days before `origin`.

    The scenarios are "optimistic", "average" and "pessimistic", each an optimal control problem of the
    catalogue, and "constant", which keeps the rates. They are stories, not confidence limits. The data
    around the forecast come with it as `observed_I` and so on, over `date`; nothing after `origin` is used.

    Args:
        data: daily counts, as `read_series` takes them.
        population: the number of people.
        states: I, R, D and optionally V as expressions of columns. Default: the columns of those names.
        origin: the last day to use. Default: the last in the data.
        window: the days to average the rates over.
        horizon: the days to forecast.
        fill: bridge missing counts by straight lines, and continue the last such line up to `origin`.
    """
    forecaster = _Forecaster(data, population, states, window=window, horizon=horizon, fill=fill)
    at = len(forecaster.times) - 1 if origin is None else forecaster.position(origin, "origin")
    result, negative = forecaster.run(at, forecaster.known_at(at))
    if negative:
        warn(
            f"The estimate of {' and '.join(negative)} is negative, and 0 is used. "
            "Check how states are made from the counts."
        )
    shown = slice(max(at - _WINDOWS_SHOWN * forecaster.window, 0), at + forecaster.horizon + 1)
    for name, values in forecaster.people(forecaster.series).items():
        result[f"observed_{name}"] = ("date", values[shown])
    return result.assign_coords(date=forecaster.times[shown])


@interruptible
def backtest(
    data: Table,
    *,
    population: float,
    states: Mapping[str, str] | None = None,
    origins: int = 8,
    end: Moment | None = None,
    window: int = 7,
    horizon: int = 7,
    fill: bool = False,
) -> xr.Dataset:
    """Scores of forecasts from `origins` past days, a horizon apart, the last of which runs up to `end`.

    `mae` (people) and `mape` (per cent) are over (forecast, state), for I and D. Beside the scenarios stand two
    baselines: "last value", and "last trend", the straight line through the last window's ends. `covered` is
    the share of days between the optimistic and the pessimistic scenario. The rest is as in `forecast`.
    """
    forecaster = _Forecaster(data, population, states, window=window, horizon=horizon, fill=fill)
    last = len(forecaster.times) - 1 if end is None else forecaster.position(end, "end")
    starts = [last - k * forecaster.horizon for k in range(checks.count(origins, "origins"), 0, -1)]
    if not (starts := [at for at in starts if at > forecaster.window]):
        needed = forecaster.window + forecaster.horizon + 2
        raise DataError(f"backtest: it needs {needed} days of data or more. Shorten the window or horizon.")
    truth, ahead = forecaster.people(forecaster.series), np.arange(1, forecaster.horizon + 1)
    predicted, actual, clipped = [], [], []
    with progress("Back-testing", len(starts), "origins") as advance:
        for at in starts:
            past = forecaster.known_at(at)
            result, negative = forecaster.run(at, past)
            if negative:
                clipped.append(at)
            rows = []
            for name in _SCORED:
                x = past[name]
                trend = np.maximum(x[-1] + ahead * (x[-1] - x[-1 - forecaster.window]) / forecaster.window, 0)
                rows.append([*result[name].values[:, 1:], x[-1] + 0 * ahead, trend])
            predicted.append(rows)
            actual.append([truth[name][at + ahead] for name in _SCORED])
            advance(1)
    if clipped:
        warn(
            f"A rate's estimate is negative, and 0 is used, for the forecasts from {spell(forecaster.times[clipped])}."
        )
    methods = [*SCENARIOS, "constant", "last value", "last trend"]
    guess = xr.DataArray(np.array(predicted), dims=("origin", "state", "forecast", "day"), coords={"forecast": methods})
    real = xr.DataArray(np.array(actual), dims=("origin", "state", "day"))
    if real.isnull().all(("origin", "day")).any():
        raise DataError("backtest: I or D is missing on all the days forecast. Choose another end.")
    miss, band, over = abs(guess - real), guess.sel(forecast=[SCENARIOS[0], SCENARIOS[2]]), ("origin", "day")
    scores = {
        "mae": miss.mean(over).T,
        "mape": (100 * miss / real.where(real > 0)).mean(over).T,
        "covered": ((band.min("forecast") <= real) & (real <= band.max("forecast"))).where(real.notnull()).mean(over),
    }
    attrs = forecaster.attributes(origins=spell(forecaster.times[starts], len(starts)))
    return xr.Dataset(scores, {"state": list(_SCORED)}, attrs)


class _Forecaster:
    """The data on a full calendar, and the scenarios to carry them forward."""

    def __init__(
        self, data: Table, population: float, states: Mapping[str, str] | None, *, window: int, horizon: int, fill: bool
    ) -> None:
        series = read_series(data)
        times = calendar(series["time"].values)
        if times is None or elapsed(times, times[0])[1] != 1:
            raise DataError(
                "forecast: it needs a report for each day, give or take gaps. Interpolate the data to days."
            )
        self.series, self.times, self.fill = series.reindex(time=times), times, fill
        self.population = checks.positive(population, "population")
        self.window, self.horizon = (checks.count(window, "window"), checks.count(horizon, "horizon", most=_MOST_DAYS))
        self.mapping = checks.table(states, "states")
        for name in self.mapping:
            checks.known(name, "IRVD", "states", "state", DataError)
        self.mapping = {k: k for k in "IRVD" if folded(k) in map(folded, series)} | self.mapping
        if absent := [name for name in "IRD" if name not in self.mapping]:
            raise DataError(
                f'states: say how to make {" and ".join(absent)}, as in states={{"I": "cases - recovered - deaths"}} '
                f"(--state I=...). The columns are: {checks.shorten(', '.join(map(str, series)), 400)}."
            )
        self.problems = {name: load(f"sirvd-{name}") for name in SCENARIOS}
        # With both controls at 0 the average scenario is the plain model, once eps has one value.
        self.plain = self.problems["average"].model.replace(eps_high="eps_low")

    def position(self, when: Moment, place: str) -> int:
        found = np.flatnonzero(self.times == moment(when, self.times, place))
        if not len(found):
            raise DataError(f"{place}: {when} is not in the data, which run {extent(self.times)}.")
        return int(found[0])

    def people(self, series: xr.Dataset) -> dict[str, Array]:
        return {k: column_values(series, self.mapping.get(k, 0), f"state {k!r}") for k in "IRVD"}

    def known_at(self, at: int) -> dict[str, Array]:
        """The states over the window, from what had been reported by day `at`."""
        if at <= self.window:
            raise DataError(f"origin: a window of {self.window} days needs {self.window + 2} days of data. Shorten it.")
        past, days = self.series.isel(time=slice(at + 1)).copy(deep=True), np.arange(at + 1)
        for column in past.values() if self.fill else ():
            known = np.flatnonzero(column.notnull().values)
            if len(known) > 1:
                x = column.values[known]
                onward = np.maximum(days - known[-1], 0) * (x[-1] - x[-2]) / (known[-1] - known[-2])
                column.values[:] = np.interp(days, known, x, left=np.nan) + onward
        past = past.isel(time=slice(-self.window - 2, None))
        states = self.people(past)
        states["S"] = self.population - sum(states.values(), np.zeros(self.window + 2))
        for name, values in states.items():
            if np.isnan(values).any():
                way = "Choose a later origin." if self.fill else "Bridge the gaps with fill=True (--fill)."
                raise DataError(f"state {name!r}: missing on {spell(past['time'].values[np.isnan(values)])}. {way}")
            if (values < 0).any():
                raise DataError(
                    f"state {name!r}: negative on {spell(past['time'].values[values < 0])}. "
                    "Check population and states."
                )
        return states

    def run(self, at: int, known: Mapping[str, Array]) -> tuple[xr.Dataset, list[str]]:
        """The forecast from what is `known` on day `at`, and the rates whose estimates were negative."""
        shares = {name: values / self.population for name, values in known.items()}
        daily = daily_rates(self.plain, list(_RATES.values()), np.arange(self.window + 2.0), shares, None)[:, 1:-1]
        if np.isnan(daily).all():
            raise DataError(
                f"forecast: nobody is ill in the window up to {spell(self.times[at : at + 1])}. Choose another origin."
            )
        means = dict(zip(_RATES, np.nanmean(daily, axis=1).round(_DIGITS).tolist(), strict=True))
        values = {_RATES[name]: max(mean, 0.0) for name, mean in means.items()}
        values |= {name: float(x[-1]) for name, x in shares.items()}
        eps = np.maximum(daily[list(_RATES).index("eps")], 0)
        days = np.arange(self.horizon + 1)
        runs = []
        for problem in self.problems.values():
            posed = problem.replace(
                **values | {"eps_low": np.nanmin(eps), "eps_high": np.nanmax(eps), "T": self.horizon}
            )
            runs.append(simulate(posed.model, self.horizon, policy=solve(posed).policy, times=days))
        runs.append(simulate(self.plain.replace(**values), self.horizon, times=days))
        variables = {}
        for name in "SIRVD":
            variables[name] = (("scenario", "time"), [run[name].values * self.population for run in runs])
        coordinates = {
            "scenario": [*SCENARIOS, "constant"],
            "time": self.times[at] + days * (self.times[1] - self.times[0]),
        }
        attrs = self.attributes(origin=spell(self.times[at : at + 1]), rates=means)
        return xr.Dataset(variables, coordinates, attrs), [name for name, mean in means.items() if mean < -_ROUNDING]

    def attributes(self, **more: Recordable) -> dict[str, Attribute]:
        settings = {"population": self.population, "window": self.window, "horizon": self.horizon, "fill": self.fill}
        return attributes(self.plain, states=self.mapping, **settings, **more)
