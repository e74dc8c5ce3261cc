"""`estimate_rates`: Petrakova and Shaydurov's estimate of rates, day by day.

Where the drift is linear in the unknown rates, x' = a(x) + B(x) rates. Central differences of the data
stand for x', which leaves a small linear system for each day.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.data.cells import folded
from stochepi.data.counts import column_values
from stochepi.data.dates import elapsed, extent, moment, spell
from stochepi.data.series import read_series
from stochepi.errors import DataError, ModelError, warn
from stochepi.expressions.tree import PHASE, TIME, ZERO, Expr, evaluate, names_in, polynomial, substitute
from stochepi.model.model import Model
from stochepi.numerics.arrays import Array
from stochepi.system.system import PolicyLike, System
from stochepi.verbs.arguments import attributes, need_model


def estimate_rates(
    model: Model,
    data: Any,
    *,
    rates: Iterable[str],
    states: Mapping[str, str] | None = None,
    window: int | Iterable[tuple[Any, Any]] | None = None,
    start: Any = None,
    end: Any = None,
    policy: PolicyLike = None,
) -> xr.Dataset:
    """Each of `rates` over time: by day, or averaged over windows. It warns of a negative one.

    Args:
        model: it gives the other parameters.
        data: a file, DataFrame or Dataset, as `read_series` takes them.
        rates: the unknown parameters.
        states: how counts become compartments, as expressions of columns, parameters and the states before
            them. Default: the columns named as the states. The equation of each given state is used, by
            least squares if there are more than rates.
        window: a number of reports to average over, or (first, last) pairs of dates. `time` is then a
            window's first date, `end` its last, and `days` counts the estimates in it.
        start: the first date to estimate for.
        end: the last.
        policy: the controls that were in force.
    """
    model, series = need_model(model, "estimate_rates"), read_series(data)
    names = [checks.known(name, model.parameters, "rates", "parameter") for name in checks.items(rates, "rates")]
    mapping = checks.table(states, "states") or {k: k for k in model.states if folded(k) in map(folded, series)}
    given = compartments(series, mapping, model)
    times = series["time"].values
    daily = daily_rates(model, names, times, given, policy)

    def between(first: Any, last: Any) -> Array:
        return np.flatnonzero((times >= moment(first, times, "start")) & (times <= moment(last, times, "end")))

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
    coordinates: dict[str, Any] = {"time": times[[group[0] for group in groups]]}
    for name, values in zip(names, means, strict=True):
        if (negative := values < -1e-9 * abs(means).max()).any():
            warn(
                f"{name} is negative for {spell(coordinates['time'][negative])}. "
                "Check how states are made from the counts."
            )
    if window is not None:
        coordinates["end"] = ("time", times[[group[-1] for group in groups]])
        coordinates["days"] = ("time", [solved[group].sum() for group in groups])
    variables = {name: ("time", values) for name, values in zip(names, means, strict=True)}
    return xr.Dataset(variables, coordinates, attributes(model, states=mapping))


def compartments(series: xr.Dataset, mapping: Mapping[str, Any], model: Model) -> dict[str, Array]:
    """The states that `mapping` makes of the columns."""
    series, given = series.copy(), {}
    for name, source in mapping.items():
        place = f"state {checks.known(name, model.states, 'states', 'state')!r}"
        given[name] = column_values(series, source, place, model.parameters)
        series[name] = ("time", given[name])
    return given


def daily_rates(model: Model, rates: list[str], times: Array, states: Mapping[str, Array], policy: PolicyLike) -> Array:
    """The estimates over (rate, time); NaN at both ends, and wherever the equations do not fix them."""
    system = System(model._pinned(rates), policy)
    drifts = [system.close(system.equations.velocity[name]) for name in states]
    if system.inputs or model.events:
        raise ModelError("estimate_rates cannot take delays, events or a policy's table. Use fit().")
    if needed := sorted(names_in(drifts) & model.states.keys() - states.keys()):
        raise ModelError(f"states: the equations need {', '.join(needed)} too. Say how to make them from the columns.")
    if not 0 < len(rates) <= len(states):
        raise ModelError(f"rates: {len(states)} states fix 1 to {len(states)} rates, not {len(rates)}. Give states=.")
    days = elapsed(times, times[0] if times.dtype.kind == "M" else 0)
    point = {**system.constants, **states, TIME.name: days, PHASE.name: days}
    matrix = np.array([[evaluate(_factor(drift, k, rates), point) + 0 * days for k in rates] for drift in drifts])
    rest = np.array([evaluate(substitute(drift, dict.fromkeys(rates, 0)), point) + 0 * days for drift in drifts])
    result, x = np.full((len(rates), len(days)), np.nan), np.array(list(states.values()))
    for k in range(1, len(days) - 1):
        a, b = matrix[..., k], (x[:, k + 1] - x[:, k - 1]) / (days[k + 1] - days[k - 1]) - rest[:, k]
        sizes = np.linalg.norm(a, axis=0)
        if np.isfinite(sizes).all() and np.isfinite(b).all() and sizes.all():
            solution, _, rank, _ = np.linalg.lstsq(a / sizes, b, rcond=1e-10)
            result[:, k] = solution / sizes if rank == len(rates) else np.nan
    return result


def _factor(drift: Expr, rate: str, rates: list[str]) -> Expr:
    terms = polynomial(drift, rate)
    if terms is None or len(terms) > 2 or not names_in(terms[1:]).isdisjoint(rates):
        raise ModelError(f"rates: the model is not linear in {rate!r} and the other unknowns. Use fit().")
    return [*terms, ZERO][1]
