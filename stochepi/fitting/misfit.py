"""How far the model lies from the data, as residuals of the free values, and how that changes with them."""

import functools
from collections.abc import Callable

import numpy as np

from stochepi.data.dates import spell
from stochepi.deterministic.integration import TOLERANCE
from stochepi.errors import DataError, StochepiError
from stochepi.fitting import losses
from stochepi.fitting.free_values import FreeValues
from stochepi.fitting.observation import Observations
from stochepi.fitting.uncertainty import Uncertainty, assess
from stochepi.numerics.arrays import Array

Residuals = Callable[[Array], Array]  # of the predictions

_FIRST_DISPERSION = 10.0  # moderate scatter, so that the first descent follows neither the large counts nor the small
# Slopes are differences over this share of a value. Near zero the step grows until it changes some series by the
# second share, which is far above the integrator's error.
_DIFFERENCE, _CLEAR_CHANGE = 1e-4, 100 * TOLERANCE
_LEAST_GROWTH, _MOST_GROWTH = 10, 1e4  # of that step in one try
_LEAST_VALUE = 1e-20  # of a value's range: the step starts from there for a value of zero
_JUMP = 100  # a difference this many times that on the other side has crossed a jump, and is no slope
_SMALL_REPORT = 1e-3  # of a series' largest: the ratios of smaller reports are mostly noise
_TINY_TOTAL = 1e-15  # of that size: down to there, a model with far too few cases still has a slope
_CLEAR_TOTAL = 2  # times that size, by the root of the number of reports: noise alone hardly ever adds up to it
_POOR_FIT = 0.5  # of the cost of a flat line: a model that misses the wave has about all of it
_EXACT = 1e-7  # of the largest report: a misfit below this is the integrator's error
_LEAST_SPREAD = 100 * TOLERANCE  # of that report: intervals claim no more than the integrator's accuracy
_AS_GOOD = 3.84  # variances, within which two costs cannot be told apart at 95 %


class Misfit:
    """The loss as a sum of squared residuals. For the negative binomial it holds the dispersions so far."""

    def __init__(self, seen: Observations, free: FreeValues, loss: str) -> None:
        self.seen, self.free, self.loss, self.counts = seen, free, loss, loss != "least_squares"
        self.y, self.series = seen.values[seen.known], np.nonzero(seen.known)[0]
        self.k = np.full(len(self.y), _FIRST_DISPERSION if loss == "negative_binomial" else np.inf)
        self.spare = len(self.y) - len(free.keys)
        if self.spare <= 0:
            raise DataError(
                f"fit: {len(self.y)} observations cannot fix {len(free.keys)} values. Free fewer, or add data."
            )
        for name, values in zip(seen.names, seen.values, strict=True):
            if self.counts and (values < 0).any():
                raise DataError(
                    f"observe {name!r}: negative on {spell(seen.times[values < 0])}, so it is no count. "
                    'Make those missing, as to_daily(falls="missing") does, or use loss="least_squares".'
                )
        self.largest = float(abs(self.y).max()) or 1.0
        self.small = np.array([_small_report(row[~np.isnan(row)]) for row in seen.values])[self.series]
        self._firsts = np.unique(self.series, return_index=True)[1]

    @functools.cached_property
    def _totals(self) -> Array:
        return self._running(self.y)

    @functools.cached_property
    def _total_is_clear(self) -> Array:
        """Whether each running total stands out from the noise that it has gathered."""
        noise = self.small * self._running(np.ones(len(self.y))) ** 0.5
        return np.asarray(abs(self._totals) > _CLEAR_TOTAL * noise)

    def predict(self, x: Array) -> Array:
        """The model's value for every report, the missing ones too."""
        return self.seen.predict(dict(zip(self.free.keys, x, strict=True)))

    def mean(self, x: Array) -> Array:
        """The model's value for each known report; NaN if it cannot run with these values."""
        try:
            return np.asarray(self.predict(x)[self.seen.known])
        except StochepiError:
            return np.full(len(self.y), np.nan)

    def residuals(self, mean: Array) -> Array:
        """Those of the loss. For least squares they are shares of the largest report."""
        return losses.deviance_residuals(self.y, mean, self.k) if self.counts else (mean - self.y) / self.largest

    def log_ratios(self, mean: Array) -> Array:
        """Residuals that still show the way when the model is decades off, or its wave comes at the wrong time."""
        return np.asarray(np.arcsinh(mean / self.small) - np.arcsinh(self.y / self.small))

    def total_ratios(self, mean: Array) -> Array:
        """As `log_ratios`, of the running totals. They tell an early wave from a late one, however far off it is."""
        tiny = _TINY_TOTAL * self.small
        ratios = np.arcsinh(self._running(mean) / tiny) - np.arcsinh(self._totals / tiny)
        return np.asarray(ratios * self._total_is_clear)

    def cost(self, mean: Array, residuals: Residuals | None = None) -> float:
        """The sum of squared residuals; infinite if the model did not run."""
        with np.errstate(all="ignore"):
            squares = float(np.sum((residuals or self.residuals)(mean) ** 2))
        return squares if np.isfinite(squares) else np.inf

    def scatter(self, mean: Array) -> float:
        """The variance of a residual. A rise of the cost by less than a few of these may be chance."""
        return max(self.cost(mean) / self.spare, 1.0 if self.counts else _EXACT**2)

    def fits_as_well(self, mean: Array, best: Array) -> bool:
        """Whether the data cannot tell some predictions from the best."""
        return self.cost(mean) <= self.cost(best) + _AS_GOOD * self.scatter(best)

    def explains_little(self, mean: Array) -> bool:
        """Whether the predictions are hardly closer to the data than each series' average is."""
        averages = np.bincount(self.series, self.y) / np.maximum(np.bincount(self.series), 1)
        return self.cost(mean) > _POOR_FIT * self.cost(averages[self.series])

    def step(self, x: Array, j: int, mean: Array) -> tuple[float, Array]:
        """A small change of value j that clearly moves the predictions, if any does, and where it moves them."""
        low, high = self.free.bounds[j]
        size = _DIFFERENCE * min(max(abs(x[j]), _LEAST_VALUE * self.free.widths[j]), high - low)
        longest = _DIFFERENCE * self.free.widths[j]
        while True:
            step = size if x[j] + size <= high else -size
            moved = self.mean(self.free.with_value(x, j, x[j] + step))
            change = self._change(moved, mean)
            if not (change < _CLEAR_CHANGE and size < longest):
                return step, moved
            growth = _LEAST_GROWTH * _CLEAR_CHANGE / change if change else _MOST_GROWTH
            size = min(size * min(growth, _MOST_GROWTH), longest)

    def size(self, x: Array, j: int, mean: Array) -> float:
        """That of value j, or if it is too near zero to matter, the size at which it begins to."""
        return abs(self.step(x, j, mean)[0]) / _DIFFERENCE

    def slopes(self, x: Array, mean: Array, of: Residuals, *, central: bool) -> Array:
        """Over (report, value): those `of` the predictions, which are `mean` at x."""
        columns, here = [], of(mean)
        for j, (low, high) in enumerate(self.free.bounds):
            step, moved = self.step(x, j, mean)
            sides = [(step, moved)]
            if (central or j in self.free.times or not np.isfinite(moved).all()) and low <= x[j] - step <= high:
                sides.append((-step, self.mean(self.free.with_value(x, j, x[j] - step))))
            changes = np.array([self._change(there, mean) for _, there in sides])
            # A change within the integrator's own error is none.
            least = min(changes[changes > TOLERANCE], default=np.nan)
            smooth = [side for side, change in zip(sides, changes, strict=True) if change <= _JUMP * least]
            quotients = [(of(there) - here) / shift for shift, there in smooth]
            columns.append(np.mean(quotients, axis=0) if quotients else np.zeros(len(here)))
        return np.column_stack(columns)

    def uncertainty(self, x: Array, mean: Array) -> Uncertainty:
        """What the data say of the values near an optimum."""
        spread = 1.0 if self.counts else self.largest * max((self.cost(mean) / self.spare) ** 0.5, _LEAST_SPREAD)
        return assess(x, self.free.bounds, self._standard_slopes(x, mean), spread)

    def update_dispersion(self, x: Array, mean: Array) -> None:
        """Estimates each series' k, given the other values."""
        slopes = self._standard_slopes(x, mean)
        leverage = np.sum((slopes @ assess(x, self.free.bounds, slopes, 1.0).root) ** 2, axis=1)
        for series in np.unique(self.series):
            own = self.series == series
            self.k[own] = losses.dispersion(self.y[own], mean[own], leverage[own])

    def _standard_slopes(self, x: Array, mean: Array) -> Array:
        """Those of the predictions in their standard deviations."""
        weights = losses.variance(mean, self.k) ** -0.5 if self.counts else 1.0
        return self.slopes(x, mean, lambda there: there * weights, central=True)

    def _running(self, values: Array) -> Array:
        return np.concatenate([np.cumsum(part) for part in np.split(values, self._firsts[1:])])

    def _change(self, moved: Array, mean: Array) -> float:
        """The largest change of a series, as a share of its size; NaN if the model did not run."""
        sizes = np.maximum.reduceat(np.maximum(abs(mean), abs(moved)), self._firsts)
        with np.errstate(all="ignore"):
            return float(np.max(np.maximum.reduceat(abs(moved - mean), self._firsts) / np.where(sizes, sizes, 1)))


def _small_report(values: Array) -> float:
    """The size below which a series' reports say little: a share of its largest, or its noise if that is added on."""
    sizes = abs(values[values != 0])
    if not len(sizes):
        return 1.0
    return float(max(_SMALL_REPORT * sizes.max(), sizes.min(), -values.min()))
