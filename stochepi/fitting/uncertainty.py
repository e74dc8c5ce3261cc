"""What the slopes of the predictions say of the fitted values: Wald's normal approximation.

A positive value that is well away from zero is taken to be normal in its logarithm, which follows the
skew of a rate's likelihood and keeps intervals above zero.
"""

from dataclasses import dataclass

import numpy as np

from stochepi.errors import SolveError
from stochepi.numerics.arrays import Array

_TANGLED = 1e-4  # a value whose effect others can mimic to within this share is not identified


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
        return np.asarray((self.overlap < _TANGLED) | wide | ((self.overlap < 0.02) & (self.errors > abs(self.values))))

    def moved(self, shifts: Array) -> Array:
        """The values after shifts on the scale on which each is normal."""
        logarithmic = (self.bounds[:, 0] >= 0) & (self.values > self.errors)
        ratio = np.where(logarithmic, shifts / np.where(logarithmic, self.values, 1), 0)
        return np.where(logarithmic, self.values * np.exp(ratio), self.values + shifts)

    def intervals(self, quantile: float) -> Array:
        """Over (value, 2), so many standard errors to each side."""
        ends = np.clip(self.moved(np.outer([-quantile, quantile], self.errors)), *self.bounds.T).T
        return np.where(self.unidentified[:, None], self.bounds, ends)

    def draw(self, size: int, random: np.random.Generator) -> Array:
        """Joint draws over (draw, value)."""
        draws = np.zeros((0, len(self.values)))
        for _ in range(200):
            more = self.moved(random.standard_normal((max(size, 1000), len(self.values))) @ self.root.T)
            draws = np.vstack([draws, more[((more >= self.bounds[:, 0]) & (more <= self.bounds[:, 1])).all(axis=1)]])
            if len(draws) >= size:
                return draws[:size]
        raise SolveError("sample: nearly all draws fall outside the bounds. Widen them, or free fewer values.")


def assess(values: Array, bounds: Array, slopes: Array, spread: float) -> Uncertainty:
    """From the slopes over (observation, value) of predictions whose errors have deviation `spread`."""
    sizes = np.linalg.norm(slopes, axis=0)
    sizes[sizes == 0] = 1e-150
    _, singular, directions = np.linalg.svd(slopes / sizes, full_matrices=False)
    # Directions that are lost in rounding would otherwise leak into the errors of all the other values.
    inverse = np.where(singular > _TANGLED / 10, 1 / np.maximum(singular, 1e-7), 0)
    lost = np.linalg.norm(directions[inverse == 0], axis=0) > 0.01
    overlap = np.where(lost, 0, 1 / np.maximum(np.linalg.norm(directions.T * inverse, axis=1), 1))
    return Uncertainty(values, bounds, spread * directions.T * inverse / sizes[:, None], overlap)
