"""What the slopes of the predictions say of the fitted values: Wald's normal approximation.

A positive value that is well away from zero is taken to be normal in its logarithm, which follows the
skew of a rate's likelihood and keeps intervals above zero.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from stochepi.errors import SolveError
from stochepi.numerics.arrays import Array

_TANGLED = 1e-4  # a value whose effect others can mimic to within this share is not identified
_NEARLY_TANGLED = 0.02  # nor is one within this share, if its error is also larger than itself
_LOST = _TANGLED / 10  # a singular value below this is the error of the differences
_LOST_PART = 0.01  # a value with more than this part in the lost directions is lost with them
_NO_EFFECT = 1e-150  # the size of slopes that are all zero; its square is still a number
# Another value is a different answer if it is this many standard errors off, and by this share. Wald's intervals are
# rough, so that is well outside them.
_OTHER_ERRORS, _OTHER_SHARE = 4, 1e-3
_REACHED_ERRORS = 1.5  # the most by which values that fit as well then lie off, which is inside a 95 % interval
_LEAST_BATCH, _MOST_BATCHES = 1000, 200  # draws outside the bounds are rejected, until under 1 in 200 would be kept


@dataclass(frozen=True)
class Uncertainty:
    """Estimates within bounds, with a matrix whose product with its transpose is their covariance."""

    values: Array
    bounds: Array  # over (value, 2)
    root: Array
    overlap: Array  # the share of each value's effect that the others cannot mimic; 0 if it has none

    @property
    def errors(self) -> Array:
        """The standard errors."""
        return np.asarray(np.linalg.norm(self.root, axis=1))

    @property
    def unidentified(self) -> Array:
        """Which values the data leave open: in principle, or across the whole of their bounds."""
        wide = 2 * self.errors > np.diff(self.bounds)[:, 0]
        vague = (self.overlap < _NEARLY_TANGLED) & (self.errors > abs(self.values))
        return np.asarray((self.overlap < _TANGLED) | wide | vague)

    def moved(self, shifts: Array) -> Array:
        """The values after shifts on the scale on which each is normal."""
        logarithmic = (self.bounds[:, 0] >= 0) & (self.values > self.errors)
        ratio = np.where(logarithmic, shifts / np.where(logarithmic, self.values, 1), 0)
        return np.where(logarithmic, self.values * np.exp(ratio), self.values + shifts)

    def intervals(self, quantile: float) -> Array:
        """Over (value, 2), so many standard errors to each side."""
        ends = np.clip(self.moved(np.outer([-quantile, quantile], self.errors)), *self.bounds.T).T
        return np.where(self.unidentified[:, None], self.bounds, ends)

    def reaching(self, other: Array) -> "Uncertainty":
        """This one, widened towards other values that fit as well, so that the intervals hold those too."""
        wider = np.column_stack([self.root, (other - self.values) / _REACHED_ERRORS])
        return dataclasses.replace(self, root=np.linalg.qr(wider.T).R.T)

    def outside(self, other: Array) -> Array:
        """Which of some other values are clearly not these."""
        (low, high), margin = self.intervals(_OTHER_ERRORS).T, _OTHER_SHARE * abs(self.values)
        return np.asarray((other < low - margin) | (other > high + margin))

    def draw(self, size: int, random: np.random.Generator) -> Array:
        """Joint draws over (draw, value)."""
        draws = np.zeros((0, len(self.values)))
        for _ in range(_MOST_BATCHES):
            more = self.moved(random.standard_normal((max(size, _LEAST_BATCH), len(self.values))) @ self.root.T)
            draws = np.vstack([draws, more[((more >= self.bounds[:, 0]) & (more <= self.bounds[:, 1])).all(axis=1)]])
            if len(draws) >= size:
                return draws[:size]
        raise SolveError("sample: nearly all draws fall outside the bounds. Widen them, or free fewer values.")


def assess(values: Array, bounds: Array, slopes: Array, spread: float) -> Uncertainty:
    """From the slopes over (observation, value) of predictions whose errors have deviation `spread`."""
    sizes = np.linalg.norm(slopes, axis=0)
    sizes[sizes == 0] = _NO_EFFECT
    _, singular, directions = np.linalg.svd(slopes / sizes, full_matrices=False)
    # Directions that are lost in rounding would otherwise leak into the errors of all the other values.
    inverse = np.where(singular > _LOST, 1 / np.maximum(singular, _LOST), 0)
    lost = np.linalg.norm(directions[inverse == 0], axis=0) > _LOST_PART
    overlap = np.where(lost, 0, 1 / np.maximum(np.linalg.norm(directions.T * inverse, axis=1), 1))
    return Uncertainty(values, bounds, spread * directions.T * inverse / sizes[:, None], overlap)
