"""Descents to the nearest least value of a sum of squared residuals."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize

from stochepi.fitting import losses
from stochepi.fitting.misfit import Misfit, Residuals
from stochepi.numerics.arrays import Array

# scipy's tests of convergence. The fine ones are near the integrator's own error, since sums of squares are flat at
# the optimum; the rough ones are enough to tell one optimum from another.
_FINE = {"ftol": 1e-11, "xtol": 1e-10, "gtol": 1e-13}
_ROUGH = {"ftol": 1e-4, "xtol": 1e-6, "gtol": 1e-13}
# The steps allowed for each value. The fine are twice scipy's default, for the long curved valleys of epidemic fits.
_FINE_STEPS, _ROUGH_STEPS = 200, 20
_LINEAR_BELOW = 1e-2  # of its size at the start, a value moves by steps and not by factors, so that it can reach zero
_TIME_STEP = 0.1  # of its range, below which a time moves by steps
_GAIN = 0.01  # of a residual's variance: a smaller fall of the cost is no better optimum
# The dispersions and the other values are estimated in turns, until the variances change by under this share.
_MOST_TURNS, _SETTLED = 20, 1e-3


@dataclass(frozen=True)
class End:
    """Where a descent stopped."""

    x: Array
    mean: Array  # the predictions there
    converged: bool


def descend(misfit: Misfit, x: Array, residuals: Residuals, *, fine: bool = False) -> End:
    """From values with which the model runs. They move by factors, so that their units and bounds do not matter."""
    bounds, start = misfit.free.bounds, End(x, misfit.mean(x), converged=False)
    if misfit.cost(start.mean, residuals) == np.inf:
        return start
    units = np.array([_unit(misfit, start, j) for j in range(len(x))])
    # scipy's first step is as long as its first point is far from 0.
    origin = np.arcsinh(x / units) - 1
    last = start

    def at(z: Array) -> End:
        nonlocal last
        values = np.clip(units * np.sinh(z + origin), *bounds.T)
        if not np.array_equal(values, last.x):
            last = End(values, misfit.mean(values), converged=False)
        return last

    def slopes(z: Array) -> Array:
        here = at(z)
        return np.asarray(misfit.slopes(here.x, here.mean, residuals, central=fine) * np.hypot(here.x, units))

    low, high = np.arcsinh(bounds.T / units) - origin
    try:
        with np.errstate(all="ignore"):  # the solver steps back from values with which the model cannot run
            result = scipy.optimize.least_squares(
                lambda z: residuals(at(z).mean),
                np.clip(1.0, low, high),
                jac=slopes,
                bounds=(low, high),
                max_nfev=(_FINE_STEPS if fine else _ROUGH_STEPS) * len(x),
                **(_FINE if fine else _ROUGH),
            )
    except (ValueError, np.linalg.LinAlgError):  # a slope was not finite
        return start
    end = at(result.x)
    return End(end.x, end.mean, converged=bool(result.success))


def _unit(misfit: Misfit, start: End, j: int) -> float:
    """The size below which value j moves by steps. A time always does, and so does a value that may change sign."""
    free = misfit.free
    if j in free.times:
        return float(free.widths[j] * _TIME_STEP)
    size = misfit.size(start.x, j, start.mean)
    low, high = free.bounds[j]
    return size if low < 0 < high else size * _LINEAR_BELOW


def guided(misfit: Misfit, x: Array, guide: Residuals | None) -> End:
    """A descent of the loss, after one of other residuals."""
    return descend(misfit, descend(misfit, x, guide).x if guide else x, misfit.residuals)


def settled(misfit: Misfit, end: End) -> End:
    """The optimum near an end, with the negative binomial's dispersions estimated too."""
    end = descend(misfit, end.x, misfit.residuals, fine=True)
    for _ in range(_MOST_TURNS if misfit.loss == "negative_binomial" else 0):
        before = losses.variance(misfit.y, misfit.k)
        misfit.update_dispersion(end.x, end.mean)
        end = descend(misfit, end.x, misfit.residuals, fine=True)
        if np.allclose(before, losses.variance(misfit.y, misfit.k), rtol=_SETTLED):
            break
    return end


def gains(misfit: Misfit, new: End, old: End) -> bool:
    """Whether one end is better than another by more than descents leave undone."""
    return misfit.cost(new.mean) < misfit.cost(old.mean) - _GAIN * misfit.scatter(new.mean)


def least(misfit: Misfit, ends: list[End]) -> End:
    """The first of the best, so that the model's own values decide between equal optima."""
    lowest = min(ends, key=lambda end: misfit.cost(end.mean))
    return next(end for end in ends if not gains(misfit, lowest, end))
