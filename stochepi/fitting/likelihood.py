"""`fit`: the parameters and initial values with which a model's ODE best explains some data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.stats

from stochepi import checks
from stochepi.data.cells import Table
from stochepi.data.dates import Moment, spell
from stochepi.errors import ModelError
from stochepi.fitting import doubts, losses
from stochepi.fitting.fit_labels import beside, by_name
from stochepi.fitting.free_names import free_names
from stochepi.fitting.free_values import free_values
from stochepi.fitting.misfit import Misfit
from stochepi.fitting.observation import Observations
from stochepi.fitting.observed_names import read_observed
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
    free: Mapping[str, Any],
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
            or "incidence(S -> I)" or "p*incidence(beta*S*I)" over the interval up to each report. With
            groups, "cases[a]": "incidence(S[a] -> I[a])" observes each; the data are matched to them by label.
        free: (low, high) for each parameter or initial value to fit. A grouped name frees all its entries, whose
            bounds may differ by label, and "beta['40+']" frees one.
        start: the date of time 0; model time is then in days. Default: the model's own start; without one, the
            first report, or the start of its interval; 0 where times are plain numbers. Earlier rows are not used.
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
    texts, names = checks.table(observe, "observe"), free_names(model, free)
    if not (texts and (ranges := names.ranges)):
        raise ModelError('fit: give observe={"cases": "I"} and free={"beta": (0, 5)}, with one entry or more each.')
    starts, seed = checks.count(starts, "starts", most=_MOST_STARTS), checks.count(seed, "seed", least=0)
    fixed = with_decisions(pinned(model, ranges), policy)
    system = system_of(fixed, policy)
    series, observed = read_observed(fixed, data, texts)
    seen = Observations(system, series, observed, start=start, end=end, interval=interval)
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
        observe={item.family.name: item.text for item in observed},
        free=ranges,
        start=spell(np.array([seen.start])),
        starts=starts,
        seed=seed,
        level=level,
        policy=describe_policy(policy),
        missing={name: spell(times, len(times)) for name, times in seen.missing.items()}
        | dict.fromkeys(seen.unobserved, "all"),
    )
    lows, highs = (by_name(model, names.whole, dict(zip(ranges, side, strict=True))) for side in ends.T.tolist())
    dispersion = {seen.names[j]: float(k) for j, k in zip(misfit.series, misfit.k, strict=True) if k < np.inf}
    return Fit(
        parameters=by_name(model, names.whole, parameters),
        intervals={name: (lows[name], highs[name]) for name in lows},
        loss=value,
        unidentified=unidentified,
        dispersion=by_name(model, [item.family for item in observed], dispersion),
        model=fitted,
        data=beside(model, seen, misfit.predict(x)).assign_attrs(attrs),
        _uncertainty=uncertainty,
        _entries=tuple(ranges),
    )
