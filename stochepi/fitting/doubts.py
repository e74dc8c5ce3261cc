"""What the reader of a fit must be told: reports that the model cannot give, and doubts about its values."""

import numpy as np
import scipy.stats

from stochepi.data.dates import spell
from stochepi.errors import DataError, warn
from stochepi.fitting.agreement import Found
from stochepi.fitting.losses import LEAST_MEAN
from stochepi.fitting.misfit import Misfit
from stochepi.fitting.uncertainty import Uncertainty
from stochepi.numerics.arrays import Array

_SOMEBODY = 0.5  # a count that rounds to one person or more
_NEXT_TO_NOBODY = 1e-5  # with a smaller mean, one case turns up by chance in under 1 % of fits to 1,000 reports
# Counts are too scattered for Poisson if their deviance is this many times its expectation, and beyond this chance.
_OVERDISPERSED, _BY_CHANCE = 2, 1e-4
_ON_BOUND = 1e-4  # of a standard error: the search keeps just inside a bound on which it rests
_EXACT = 1e-5  # of the largest report: a smaller misfit is that of data which were computed
# Residuals have a pattern if their correlations over so many reports are beyond this chance. It takes so many to tell.
_LAGS, _PATTERN, _LEAST_TO_TEST = 5, 0.01, 20
_WAYS_TO_A_CASE = (
    "Give the model a way to those cases (somebody infected at the start, an earlier start, an inflow, or a "
    'background as in "incidence(S -> I) + b"), or make those reports missing.'
)


def check_counts(misfit: Misfit, mean: Array) -> None:
    """Refuses counts that the model makes impossible. Warns of those that nearly are, and of excess scatter."""
    reported = misfit.y >= _SOMEBODY
    if (impossible := reported & (mean <= LEAST_MEAN)).any():
        raise DataError(
            f"{_reports(misfit, impossible)} is impossible, since the model expects nobody there even at the best "
            f"values found. {_WAYS_TO_A_CASE}"
        )
    if (unlikely := reported & (mean < _NEXT_TO_NOBODY)).any():
        warn(
            f"{_reports(misfit, unlikely)} is all but impossible, since the model expects at most "
            f"{mean[unlikely].max():.1g} there. That pulls the fit. {_WAYS_TO_A_CASE}"
        )
    deviance, spare = float(np.sum(misfit.residuals(mean)[~unlikely] ** 2)), misfit.spare
    if misfit.loss == "poisson" and deviance > max(_OVERDISPERSED * spare, scipy.stats.chi2.isf(_BY_CHANCE, spare)):
        warn(
            f"The counts scatter {deviance / spare:.1f} times as much as Poisson counts, so the intervals are too "
            'narrow. Use loss="negative_binomial".'
        )


def _reports(misfit: Misfit, chosen: Array) -> str:
    """The words that locate some reports."""
    seen, places = misfit.seen, []
    times = seen.times[np.nonzero(seen.known)[1]]
    for series in np.unique(misfit.series[chosen]):
        own = chosen & (misfit.series == series)
        when = f"{'on' if times.dtype.kind == 'M' else 'at time'} {spell(times[own])}"
        count = f"the count of {misfit.y[own][0]:g}" if own.sum() == 1 else "each count"
        places.append(f"{seen.names[series]!r}: {count} {when}")
    return "observe " + ", and ".join(places)


def warn_if_starts_disagree(names: list[str], found: Found, misfit: Misfit) -> None:
    """Warns of a second optimum that fits as well, or of a best one that too few starts confirm."""
    if found.rival is not None:
        apart = found.uncertainty.outside(found.rival)

        def listed(x: Array) -> str:
            return ", ".join(f"{names[j]} = {x[j]:.4g}" for j in np.flatnonzero(apart))

        warn(
            f"The starts disagree: {listed(found.rival)} fits about as well as {listed(found.best.x)}, and the "
            "intervals leave it out. Narrow the bounds to the values that you mean, or observe more."
        )
    elif not found.is_confirmed and not _leaves_only_noise(misfit, found.best.mean):
        warn(
            f"The starts disagree: only {max(sum(found.agree), 1)} of {len(found.agree)} reached the best fit, so "
            "there may be a better one. Narrow the bounds, give the model values nearer the truth, or raise starts=."
        )


def _leaves_only_noise(misfit: Misfit, mean: Array) -> bool:
    """Whether the residuals show no pattern that other values could explain, by Box and Pierce's test."""
    if abs(mean - misfit.y).max() <= _EXACT * misfit.largest:
        return True
    residuals = misfit.residuals(mean)
    if misfit.spare < _LEAST_TO_TEST or misfit.explains_little(mean):
        return False
    correlations = [residuals[lag:] @ residuals[:-lag] / (residuals @ residuals) for lag in range(1, _LAGS + 1)]
    return bool(len(residuals) * np.sum(np.square(correlations)) < scipy.stats.chi2.isf(_PATTERN, _LAGS))


def warn_of_open_values(names: list[str], uncertainty: Uncertainty) -> tuple[str, ...]:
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
