"""`fit`: the parameters and initial values with which a model's ODE best explains some data."""

from collections.abc import Iterable, Mapping

import numpy as np
import scipy.stats

from stochepi import checks
from stochepi.data.cells import Table
from stochepi.data.dates import Moment, spell
from stochepi.data.series import read_series
from stochepi.errors import ModelError
from stochepi.fitting import doubts, losses
from stochepi.fitting.free_values import free_values
from stochepi.fitting.misfit import Misfit
from stochepi.fitting.observation import Observations
from stochepi.fitting.result import Fit
from stochepi.fitting.search import search
from stochepi.io.interrupts import interruptible
from stochepi.model.model import Model, constant_name, pinned
from stochepi.model.parse_policy import PolicyLike, system_of, with_decisions
from stochepi.verbs.arguments import need_model
from stochepi.verbs.attributes import attributes, describe_policy

_MOST_STARTS = 1000
_ALIASES = {"ls": "least_squares", "squares": "least_squares", "negbin": "negative_binomial"}


@interruptible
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
        data: a file, DataFrame or Dataset, as `read_series` takes them. In a row that is labelled by a week or
            month, incidence covers that period, and a stock is read at its end.
        observe: for each column (or expression of columns), what the model says it is: a stock such as "I",
            or "incidence(S -> I)" or "p*incidence(beta*S*I)" over the interval up to each report.
        free: (low, high) for each parameter or initial value to fit.
        start: the date of time 0; model time is then in days. Default: the first report, or the start of
            its interval; 0 where times are plain numbers. Earlier rows are not used.
        loss: "least_squares", "poisson" or "negative_binomial".
        end: the last date to use. A week or month that has begun by then is used.
        interval: the time that a report of incidence covers. Default: its week or month, or else the spacing of
            the reports.
        policy: the controls that were in force.
        starts: how many descents should end at the best values; up to eight times as many are made. With 1 it
            descends from the model's own values alone.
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
    starts, seed = checks.count(starts, "starts", most=_MOST_STARTS), checks.count(seed, "seed", least=0)
    fixed = with_decisions(pinned(model, ranges), policy)
    seen = Observations(system_of(fixed, policy), read_series(data), observed, start=start, end=end, interval=interval)
    bounds = {constant_name(model, name): ends for name, ends in ranges.items()}
    misfit = Misfit(seen, free_values(seen.system, bounds, seen.span), loss)
    found = search(misfit, starts, seed)
    x, mean, uncertainty = found.best.x, found.best.mean, found.uncertainty

    if misfit.counts:
        doubts.check_counts(misfit, mean)
    doubts.warn_if_starts_disagree(list(ranges), found, misfit)
    unidentified = doubts.warn_of_open_values(list(ranges), uncertainty)
    value = -losses.log_likelihood(misfit.y, mean, misfit.k) if misfit.counts else float(np.sum((mean - misfit.y) ** 2))
    ends = uncertainty.intervals(scipy.stats.t.ppf((1 + level) / 2, np.inf if loss == "poisson" else misfit.spare))
    parameters = dict(zip(ranges, x.tolist(), strict=True))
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
        dispersion={seen.names[j]: float(k) for j, k in zip(misfit.series, misfit.k, strict=True) if k < np.inf},
        model=fitted,
        data=seen.beside(misfit.predict(x)).assign_attrs(attrs),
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
