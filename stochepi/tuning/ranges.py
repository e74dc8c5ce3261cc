"""Where the search may look: a range for each decision, and the constraints that read decisions alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.numerics.arrays import Array

_MOST_SWEEPS = 60  # over the constraints. Ten thresholds that must rise in turn are sorted in ten
_PROBE = 1e-7  # of a range, for the slope of a constraint
_ON_EQUALITY = 1e-13  # of the ranges: a shorter step to it is rounding


@dataclass(frozen=True)
class Relation:
    """A constraint on the decisions. `excess` takes points over (point, decision)."""

    excess: Callable[[Array], Array]
    equality: bool


@dataclass(frozen=True)
class Ranges:
    """Each has a width above zero."""

    low: Array
    high: Array
    relations: Sequence[Relation] = ()

    @property
    def width(self) -> Array:
        """That of each."""
        return np.asarray(self.high - self.low)

    def at(self, shares: Array) -> Array:
        """The points so far along the ranges. A share of 0 or 1 gives the very end."""
        return np.asarray(self.low * (1 - shares) + self.high * shares)

    def allowed(self, points: Array) -> Array:
        """Points near these that keep the ranges and, if some steps can reach that, the relations.

        A point is moved onto an equality. It is mirrored in an inequality, since `open <= close` would otherwise
        put half of all points where two thresholds are one.
        """
        points = np.clip(points, self.low, self.high)
        for _ in range(_MOST_SWEEPS if self.relations else 0):
            before = points
            for relation in self.relations:
                points = np.clip(points + self._step(relation, points), self.low, self.high)
            if np.array_equal(points, before):
                break
        return points

    def _step(self, relation: Relation, points: Array) -> Array:
        excess = relation.excess(points)
        if not relation.equality and not (excess > 0).any():
            return np.zeros_like(points)
        with np.errstate(all="ignore"):
            moved = [relation.excess(points + step) for step in np.diag(_PROBE * self.width)]
            slopes = np.nan_to_num((np.array(moved) - excess).T / _PROBE, posinf=0, neginf=0)
            is_held = np.where(slopes * excess[:, None] > 0, points <= self.low, points >= self.high)
            slopes = np.where(is_held, 0, slopes)
            wanted = excess if relation.equality else 2 * np.maximum(excess, 0)
            shares = np.nan_to_num(-slopes * (wanted / (slopes**2).sum(axis=1))[:, None], posinf=0, neginf=0)
        return np.asarray(np.where(abs(shares) > _ON_EQUALITY, shares, 0) * self.width)
