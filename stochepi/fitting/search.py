"""The search for the free values with the least loss, from several starts."""

import numpy as np
import scipy.optimize
import scipy.stats

from stochepi import checks
from stochepi.data.dates import spell
from stochepi.deterministic.integration import TOLERANCE
from stochepi.errors import DataError, SolveError, StochepiError
from stochepi.fitting import losses
from stochepi.fitting.observation import Observations
from stochepi.fitting.uncertainty import assess
from stochepi.numerics.arrays import Array

_FIRST_DISPERSION = 10.0  # moderate scatter, so that the first descent follows neither the large counts nor the small
# Slopes are differences over this share of a value, or of this share of its size where it is near zero. The
# integrator's error is then far below the change.
_DIFFERENCE, _LEAST_VALUE = 1e-4, 1e-3
# scipy's tests of convergence, set near the integrator's own error, since sums of squares are flat at the optimum.
_TOLERANCES = {"ftol": 1e-11, "xtol": 1e-10, "gtol": 1e-13}
_RUNS_PER_VALUE = 200  # twice scipy's default, for the long curved valleys of epidemic fits
_REACH = 10  # times the declared value, to which starts go where a bound is infinite
_POINTS_PER_START = 16  # a point costs one run and a descent hundreds, so starts are picked from many
_LOWEST_SHARE = 1e-4  # of a range, down to which half of those points are even in the logarithm


class Search:
    """The loss as residuals of the free values, and its descent."""

    def __init__(self, seen: Observations, keys: list[str], bounds: Array, loss: str) -> None:
        self.seen, self.keys, self.bounds, self.counts = seen, keys, bounds, loss != "least_squares"
        self.y, self.series = seen.values[seen.known], np.nonzero(seen.known)[0]
        self.k = np.full(len(self.y), _FIRST_DISPERSION if loss == "negative_binomial" else np.inf)
        self.sizes = np.ones(len(keys))
        if len(self.y) <= len(keys):
            raise DataError(f"fit: {len(self.y)} observations cannot fix {len(keys)} values. Free fewer, or add data.")
        for name, values in zip(seen.names, seen.values, strict=True):
            if self.counts and (values < 0).any():
                raise DataError(
                    f"observe {name!r}: negative on {spell(seen.times[values < 0])}, so it is no count. "
                    'Make those missing, as to_daily(falls="missing") does, or use loss="least_squares".'
                )

    def predict(self, x: Array) -> Array:
        """The model's value for every report, the missing ones too."""
        return self.seen.predict(dict(zip(self.keys, x, strict=True)))

    def mean(self, x: Array) -> Array:
        return np.asarray(self.predict(x)[self.seen.known])

    def residuals(self, x: Array) -> Array:
        try:
            mean = self.mean(x)
        except StochepiError:  # the solver steps back from values with which the model cannot run
            return np.full(len(self.y), np.inf)
        return losses.deviance_residuals(self.y, mean, self.k) if self.counts else mean - self.y

    def slopes(self, x: Array) -> Array:
        """Of the predictions in their standard deviations, by central differences."""
        columns = []
        for shift in np.diag(_DIFFERENCE * np.maximum(abs(x), _LEAST_VALUE * self.sizes)):
            above, below = np.minimum(x + shift, self.bounds[:, 1]), np.maximum(x - shift, self.bounds[:, 0])
            high, low = self.mean(above), self.mean(below)
            # A change within the integrator's own error is none.
            change = (high - low) * (abs(high - low).max() > TOLERANCE * abs(high).max())
            columns.append(change / (above - below).sum())
        weights = losses.variance(self.mean(x), self.k) ** -0.5 if self.counts else np.ones(len(self.y))
        return np.asarray(np.column_stack(columns) * weights[:, None])

    def descend(self, x: Array) -> scipy.optimize.OptimizeResult:
        """scipy's result, in units of each value's own size."""
        unit, scale = np.where(x != 0, abs(x), self.sizes), 1.0 if self.counts else abs(self.y).max() or 1.0
        result = scipy.optimize.least_squares(
            lambda z: self.residuals(z * unit) / scale,
            x / unit,
            jac="3-point",
            bounds=self.bounds.T / unit,
            x_scale="jac",
            max_nfev=_RUNS_PER_VALUE * len(x),
            **_TOLERANCES,
        )
        result.x = np.clip(result.x * unit, *self.bounds.T)
        return result

    def best(self, declared: Array, starts: int, seed: int) -> Array:
        """Descends from the model's own values and from the best of many points, half even in the logarithm."""
        first = np.clip(declared, *self.bounds.T)
        reach = _REACH * np.where(first != 0, abs(first), 1)
        low, high = np.where(np.isfinite(self.bounds), self.bounds, first[:, None] + reach[:, None] * [-1, 1]).T
        self.sizes = np.where(first != 0, abs(first), high - low)
        shares = scipy.stats.qmc.Halton(len(first), rng=checks.count(seed, "seed", least=0)).random(
            _POINTS_PER_START * starts
        )
        shares[::2] = _LOWEST_SHARE ** shares[::2]
        points = [first, *(low + shares * (high - low))] if starts > 1 else [first]
        with np.errstate(over="ignore"):
            scores = [float(np.sum(self.residuals(point) ** 2)) for point in points]
        ranked = [k for k in [0, *(1 + np.argsort(scores[1:]))] if np.isfinite(scores[k])]
        if not ranked:
            self.mean(first)
            raise SolveError("observe: the model's value is not finite at any start. Guard it with max().")
        results = []
        for k in ranked[:starts]:
            try:
                results.append(self.descend(points[k]))
            except (ValueError, np.linalg.LinAlgError):  # a slope was not finite
                continue
        if not (settled := [result for result in results if result.success]):
            raise SolveError("fit: no start converged. Narrow the bounds, free fewer values or give more starts.")
        return np.asarray(min(settled, key=lambda result: result.cost).x)

    def update_dispersion(self, x: Array) -> None:
        """Estimates each series' k, given the other values."""
        slopes, mean = self.slopes(x), self.mean(x)
        leverage = np.sum((slopes @ assess(x, self.bounds, slopes, 1.0).root) ** 2, axis=1)
        for series in np.unique(self.series):
            own = self.series == series
            self.k[own] = losses.dispersion(self.y[own], mean[own], leverage[own])
