"""`estimate_rates`: Petrakova and Shaydurov's estimate of rates, day by day.

Where the drift is linear in the unknown rates, x' = a(x) + B(x) rates. Central differences of the data
stand for x', which leaves a small linear system for each day.
"""

from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from stochepi import checks, limits
from stochepi.data.by_label import read_grouped
from stochepi.data.cells import Table, folded
from stochepi.data.dates import Moment, elapsed, extent, moment, spell
from stochepi.data.periods import last_moment, period_ends, period_of
from stochepi.data.series import read_series
from stochepi.errors import DataError, ModelError, warn
from stochepi.expressions.polynomials import polynomial
from stochepi.expressions.tokens import mentioned
from stochepi.expressions.tree import ZERO, Expr, evaluate, names_in, substitute
from stochepi.expressions.variables import at_time
from stochepi.fitting.compartments import compartments
from stochepi.fitting.fit_labels import over_time, times_of
from stochepi.fitting.time_zero import like_data, on_calendar, stated_zero
from stochepi.io.interrupts import interruptible
from stochepi.model.model import Model, equations_of, pinned
from stochepi.model.parse_policy import PolicyLike, system_of
from stochepi.numerics.arrays import Array
from stochepi.verbs.arguments import need_model
from stochepi.verbs.attributes import attributes

_ROUNDING = 1e-9  # of the largest estimate, by which a rate of zero may come out negative
_LEAST_SINGULAR_VALUE = 1e-10  # relative: below it, a day's equations do not tell the rates apart


@interruptible
def estimate_rates(
    model: Model,
    data: Table,
    *,
    rates: Iterable[str],
    states: Mapping[str, str] | None = None,
    window: int | Iterable[tuple[Moment, Moment]] | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    policy: PolicyLike = None,
) -> xr.Dataset:
    """Each of `rates` over time: by day, or averaged over windows. It warns of a negative one.

    Args:
        model: it gives the other parameters.
        data: a file, DataFrame or Dataset, as `read_series` takes them.
        rates: the unknown parameters. A grouped name stands for all its entries.
        states: how counts become compartments, as expressions of columns, parameters and the states before
            them. Default: the columns named as the states. The equation of each given state is used, by
            least squares if there are more than rates.
        window: a number of reports to average over, or (first, last) pairs of dates. `time` is then a
            window's first date, `end` its last, and `days` counts the estimates in it.
        start: the first date to estimate for.
        end: the last.
        policy: the controls that were in force.
    """
    model, mapping = need_model(model, "estimate_rates"), checks.table(states, "states")
    scope, names = equations_of(model).scope, []
    for key in checks.items(rates, "rates"):
        names += scope.entries(str(key), "rates", model.parameters, "parameter")
    measured = [*model.states, *(word for source in mapping.values() for word in mentioned(source))]
    series = on_calendar(scope.clock, read_grouped(data, model.groups, measured) if model.groups else read_series(data))
    mapping = mapping or {k: k for k in model.states if folded(k) in map(folded, series)}
    given = compartments(series, mapping, model)
    times = series["time"].values
    daily = daily_rates(model, names, period_ends(times, period_of(series)), given, policy)

    def between(first: Moment, last: Moment) -> Array:
        first, last = like_data(scope.clock, first, times, "start"), like_data(scope.clock, last, times, "end")
        begun = times >= moment(first, times, "start", period_of(series))
        return np.flatnonzero(begun & (times <= last_moment(last, times, "end", period_of(series))))

    if len(times) < 3:
        raise DataError("estimate_rates: central differences need three reports or more.")
    span = between(times[1] if start is None else start, times[-2] if end is None else end)
    if isinstance(window, Iterable):
        groups = [between(*checks.pair(pair, "window")) for pair in window]
    else:
        size = 1 if window is None else checks.count(window, "window")
        groups = [span[k : k + size] for k in range(0, len(span), size)]
    if not groups or not all(map(len, groups)):
        raise DataError(f"start, end or window: it holds no report; the data run {extent(times)}.")
    used, solved = np.unique(np.concatenate(groups)), ~np.isnan(daily[0])
    lost = (
        f"no estimate on {spell(times[used[~solved[used]]])}: "
        "a count on or beside those days is missing, or too many are zero"
    )
    if not solved[used].any():
        raise DataError(f"estimate_rates: {lost}. Use fill_gaps(), give more states, or ask for fewer rates.")
    if not solved[used].all():
        warn(f"estimate_rates: {lost}. They are left out.")
    groups = [group for group in groups if solved[group].any()]
    means = np.array([np.nanmean(daily[:, group], axis=1) for group in groups]).T
    firsts = times[[group[0] for group in groups]]
    coordinates = times_of(model, firsts)
    for name, values in zip(names, means, strict=True):
        if (negative := values < -_ROUNDING * abs(means).max()).any():
            warn(f"{name} is negative for {spell(firsts[negative])}. Check how states are made from the counts.")
    if window is not None:
        coordinates["end"] = xr.Variable("time", times[[group[-1] for group in groups]])
        coordinates["days"] = xr.Variable("time", np.array([solved[group].sum() for group in groups]))
    variables = over_time(model, dict(zip(names, means, strict=True)))
    return xr.Dataset(variables, coordinates, attributes(model, states=mapping))


def daily_rates(model: Model, rates: list[str], times: Array, states: Mapping[str, Array], policy: PolicyLike) -> Array:
    """The estimates over (rate, time); NaN at both ends, and wherever the equations do not fix them."""
    system = system_of(pinned(model, rates), policy)
    drifts = [system.close(system.equations.velocity[name]) for name in states]
    if system.inputs or model.events:
        raise ModelError("estimate_rates cannot take delays, events or a policy's table. Use fit().")
    if needed := sorted(names_in(drifts) & system.equations.states.keys() - states.keys()):
        listed = checks.shorten(", ".join(needed), checks.LIST_WIDTH)
        raise ModelError(f"states: the equations need {listed} too. Say how to make them from the columns.")
    if not 0 < len(rates) <= len(states):
        raise ModelError(f"rates: {len(states)} states fix 1 to {len(states)} rates, not {len(rates)}. Give states=.")
    if 8 * len(drifts) * len(rates) * len(times) > limits.RESULT_BYTES:
        raise ModelError(f"rates: {len(rates):,} are too many to estimate together. Ask for fewer at a time.")
    clock = system.equations.clock
    zero = stated_zero(clock, None, times, "")
    days = elapsed(times, times[0]) if zero is None else elapsed(times, zero) - clock.origin
    point = {**system.constants, **states, **at_time(days)}
    matrix, rest = np.zeros((len(drifts), len(rates), len(days))), np.empty((len(drifts), len(days)))
    for i, drift in enumerate(drifts):
        for j, rate in enumerate(rates):
            if rate in drift.names:
                matrix[i, j] = evaluate(_factor(drift, rate, rates), point)
        rest[i] = evaluate(substitute(drift, dict.fromkeys(rates, 0)), point)
    result, x = np.full((len(rates), len(days)), np.nan), np.array(list(states.values()))
    for k in range(1, len(days) - 1):
        a, b = matrix[..., k], (x[:, k + 1] - x[:, k - 1]) / (days[k + 1] - days[k - 1]) - rest[:, k]
        sizes = np.linalg.norm(a, axis=0)
        if np.isfinite(sizes).all() and np.isfinite(b).all() and sizes.all():
            solution, _, rank, _ = np.linalg.lstsq(a / sizes, b, rcond=_LEAST_SINGULAR_VALUE)
            result[:, k] = solution / sizes if rank == len(rates) else np.nan
    return result


def _factor(drift: Expr, rate: str, rates: list[str]) -> Expr:
    terms = polynomial(drift, rate)
    if terms is None or len(terms) > 2 or not names_in(terms[1:]).isdisjoint(rates):
        raise ModelError(f"rates: the model is not linear in {rate!r} and the other unknowns. Use fit().")
    return [*terms, ZERO][1]
