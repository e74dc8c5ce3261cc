"""`fit`: the parameters and initial values with which a model's ODE best explains some data."""

from collections.abc import Iterable, Mapping

import numpy as np
import scipy.optimize
import scipy.stats

from stochepi import checks
from stochepi.data.cells import Table
from stochepi.data.dates import Moment, spell
from stochepi.data.series import read_series
from stochepi.errors import ModelError, warn
from stochepi.fitting import losses
from stochepi.fitting.observation import Observations
from stochepi.fitting.result import Fit
from stochepi.fitting.search import Search
from stochepi.fitting.uncertainty import Uncertainty, assess
from stochepi.model.model import Model, constant_name, numbers_of, pinned
from stochepi.model.parse_policy import PolicyLike, system_of, with_decisions
from stochepi.numerics.arrays import Array
from stochepi.verbs.arguments import need_model
from stochepi.verbs.attributes import attributes, describe_policy

# The dispersions and the other values are estimated in turns, until the variances change by under this share.
_MOST_TURNS, _SETTLED = 20, 1e-3
# Counts are too scattered for Poisson if their deviance is this many times its expectation, and beyond this chance.
_OVERDISPERSED, _BY_CHANCE = 2, 1e-4
_ON_BOUND = 1e-4  # of a standard error: the search keeps just inside a bound on which it rests
_MOST_STARTS = 1000
_ALIASES = {"ls": "least_squares", "squares": "least_squares", "negbin": "negative_binomial"}


def fit(
    model: Model,
    data: Table,
    *,
    observe: Mapping[str, str],
    free: Mapping[str, Iterable[float]],
    start: Moment | None = None,
    loss: str = "least_squares",
    end: Moment | None = None,
    interval: float | None = None,
    policy: PolicyLike = None,
    starts: int = 4,
    level: float = 0.95,
    seed: int = 0,
) -> Fit:
    """Fits the model without its noise; the fitted model keeps it.

    Args:
        model: its own values are the first start.
        data: a file, DataFrame or Dataset, as `read_series` takes them.
        observe: for each column (or expression of columns), what the model says it is: a stock such as "I",
            or "incidence(S -> I)" or "p*incidence(beta*S*I)" over the interval up to each report.
        free: (low, high) for each parameter or initial value to fit.
        start: the date of time 0; model time is then in days. Default: the first report, or the start of
            its interval; 0 where times are plain numbers. Earlier rows are not used.
        loss: "least_squares", "poisson" or "negative_binomial".
        end: the last date to use.
        interval: the time that a report of incidence covers. Default: the spacing of the reports.
        policy: the controls that were in force.
        starts: how many starting points to descend from.
        level: that of the confidence intervals.
        seed: places the starting points.
    """
    model, loss = need_model(model, "fit"), str(loss).lower().replace("-", "_").replace(" ", "_")
    loss = checks.known(_ALIASES.get(loss, loss), losses.LOSSES, "loss", "loss")
    if not 0 < checks.number(level, "level") < 1:
        raise ModelError(f"level: {level} is not between 0 and 1. Give 0.95 for 95 %.")
    observed, ranges = checks.table(observe, "observe"), _ranges(model, free)
    if not (observed and ranges):
        raise ModelError('fit: give observe={"cases": "I"} and free={"beta": (0, 5)}, with one entry or more each.')
    declared, fixed = numbers_of(model), with_decisions(pinned(model, ranges), policy)
    seen = Observations(system_of(fixed, policy), read_series(data), observed, start=start, end=end, interval=interval)
    search = Search(seen, [constant_name(model, name) for name in ranges], np.array(list(ranges.values())), loss)
    x = search.best(
        np.array([declared[name] for name in ranges]), checks.count(starts, "starts", most=_MOST_STARTS), seed
    )
    if loss == "negative_binomial":
        x = _with_dispersions(search, x)

    predicted = search.predict(x)
    mean, spare = predicted[seen.known], len(search.y) - len(x)
    if loss == "least_squares":
        value = float(np.sum((mean - search.y) ** 2))
    else:
        value = -losses.log_likelihood(search.y, mean, search.k)
    uncertainty = assess(x, search.bounds, search.slopes(x), (value / spare) ** 0.5 if loss == "least_squares" else 1.0)
    ends = uncertainty.intervals(scipy.stats.t.ppf((1 + level) / 2, np.inf if loss == "poisson" else spare))
    parameters = dict(zip(ranges, x.tolist(), strict=True))
    unidentified = _reservations(list(ranges), uncertainty)
    if loss == "poisson":
        _warn_if_overdispersed(float(np.sum(search.residuals(x) ** 2)), spare)
    fitted = fixed.replace(**parameters)
    attrs = attributes(
        fitted,
        loss=loss,
        observe=observed,
        free=ranges,
        start=spell(np.array([seen.start])),
        starts=starts,
        seed=seed,
        level=level,
        policy=describe_policy(policy),
        missing={name: spell(times, len(times)) for name, times in seen.missing.items() if len(times)},
    )
    return Fit(
        parameters=parameters,
        intervals={name: (low, high) for name, (low, high) in zip(ranges, ends.tolist(), strict=True)},
        loss=value,
        unidentified=unidentified,
        dispersion={seen.names[j]: float(k) for j, k in zip(search.series, search.k, strict=True) if k < np.inf},
        model=fitted,
        data=seen.beside(predicted).assign_attrs(attrs),
        _uncertainty=uncertainty,
    )


def _ranges(model: Model, free: Mapping[str, Iterable[float]]) -> dict[str, tuple[float, float]]:
    ranges = {}
    for name, ends in checks.table(free, "free").items():
        place = f"free {checks.known(name, [*model.parameters, *model.states], 'free', 'parameter or state')!r}"
        low, high = (checks.number(end, place, infinite=True) for end in checks.pair(ends, place))
        if not low < high:
            raise ModelError(f"{place}: ({low:g}, {high:g}) is empty. Give (low, high).")
        ranges[name] = (low, high)
    return ranges


def _with_dispersions(search: Search, x: Array) -> Array:
    """The best values once the negative binomial's dispersions are estimated too."""
    for _ in range(_MOST_TURNS):
        before = losses.variance(search.y, search.k)
        search.update_dispersion(x)
        x = search.descend(x).x
        if np.allclose(before, losses.variance(search.y, search.k), rtol=_SETTLED):
            break
    return x


def _warn_if_overdispersed(deviance: float, spare: int) -> None:
    if deviance > max(_OVERDISPERSED * spare, scipy.stats.chi2.isf(_BY_CHANCE, spare)):
        warn(
            f"The counts scatter {deviance / spare:.1f} times as much as Poisson counts, so the intervals are too "
            'narrow. Use loss="negative_binomial".'
        )


def _reservations(names: list[str], uncertainty: Uncertainty) -> tuple[str, ...]:
    """Warns of what the data leave open, and returns its names."""
    unidentified = tuple(name for name, open_ in zip(names, uncertainty.unidentified, strict=True) if open_)
    if len(unidentified) > 1:
        warn(f"The data cannot tell {' and '.join(unidentified)} apart. Fix one of them, or observe more.")
    elif unidentified:
        warn(f"The data say next to nothing about {unidentified[0]}. Fix it, or observe more.")
    for name, x, error, ends in zip(names, uncertainty.values, uncertainty.errors, uncertainty.bounds, strict=True):
        for end in ends[abs(ends - x) < _ON_BOUND * error] if name not in unidentified else ():
            warn(f"{name} ended on its bound {end:g}, so its interval is rough. Widen the bound unless it is meant.")
    return unidentified
