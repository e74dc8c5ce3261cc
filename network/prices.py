"""Constraints on means and risks, and the prices that training puts on them: a stochastic augmented Lagrangian."""

from collections.abc import Mapping

import numpy as np

from stochepi.expressions.adjoints import adjoints
from stochepi.expressions.expectations import has_expectation, split_expectations
from stochepi.expressions.tree import ONE, Expr, evaluate_all, walk
from stochepi.network.stand_in import StandIn
from stochepi.network.training_paths import Ends
from stochepi.numerics.arrays import Array
from stochepi.system.constraint_kinds import expected_limits

_UNIT_OF_SIZE = 0.05  # of a mean: an excess of so much doubles its price at once
_UNIT_OF_RISK = 1.25  # the same for a probability, as a multiple of its limit
_LEAST_RISK, _LARGEST_FACTOR = 1e-4, 10  # a risk that is further below its limit is too rare to be compared
_SMOOTHING, _MEMORY = 0.8, 0.95  # the share that is kept at each step of the excess, and of its square
_PRICE_STEP = 0.6  # about the most by which a price's logarithm moves in one step, over the rate of training
_CHEAPEST, _DEAREST = 1e-5, 1e5  # against the first price


class Limits:
    """The `expected_limits` of a stand-in, as functions of the means of its outcomes."""

    def __init__(self, stand_in: StandIn) -> None:
        self.constraints = expected_limits(stand_in.objective)
        self._means, self._decisions = list(stand_in.means), list(stand_in.objective.decisions)
        self._excesses = stand_in.excesses
        self._sides = split_expectations(side for c in self.constraints for side in (c.small, c.large))[1]
        self._slopes = [
            adjoints([(excess, ONE)], dict.fromkeys([*self._means, *self._decisions])) for excess in self._excesses
        ]
        self._ceilings = np.array([_is_bare_risk(c.small, c.large) for c in self.constraints], bool)
        self._floors = np.array([_is_bare_risk(c.large, c.small) for c in self.constraints], bool)
        self.is_risk = np.array([any(n.op == "probability" for n in walk(c.excess)) for c in self.constraints], bool)

    def excess(self, means: Array, constants: Mapping[str, float]) -> Array:
        """By how much each is broken."""
        return np.array(evaluate_all(self._excesses, self._point(means, constants)), float)

    def slopes(self, means: Array, constants: Mapping[str, float]) -> tuple[Array, Array]:
        """Those of the excesses, over (constraint, outcome) and over (constraint, decision)."""
        point = self._point(means, constants)
        rows = np.array([evaluate_all(slopes.values(), point) for slopes in self._slopes], float)
        rows = np.nan_to_num(
            rows.reshape(len(self._slopes), len(self._means) + len(self._decisions)), posinf=0, neginf=0
        )
        return rows[:, : len(self._means)], rows[:, len(self._means) :]

    def units(self, ends: Ends, constants: Mapping[str, float]) -> Array:
        """An excess of each that is clearly too much."""
        means = ends.hard.mean(axis=1)
        sides, allowed = abs(self._both_sides(means, constants)), self._allowed_risks(constants)
        risk = _UNIT_OF_RISK * np.minimum(allowed, 1 - allowed)
        spread = (self.slopes(means, constants)[0] @ ends.hard).std(axis=1)
        size = _UNIT_OF_SIZE * np.where(sides.min(axis=1) > 0, sides.min(axis=1), sides.max(axis=1))
        units = np.where(np.isnan(allowed), np.maximum(size, spread / 2), risk)
        return np.asarray(np.where(units > 0, units, 1))

    def counterpart(self, wanted: Array, own: Array, true: Array, constants: Mapping[str, float]) -> Array:
        """The stand-in's excesses at which the true ones are as `wanted`, given both kinds for one policy.

        The two are taken to differ by a constant; or for a risk, by a factor in its odds, since it cannot pass zero.
        """
        allowed = self._allowed_risks(constants)
        risks = np.clip(allowed + np.array([wanted, own, true]), allowed / _LARGEST_FACTOR, 1 - _LEAST_RISK)
        odds = np.prod((risks / (1 - risks)) ** np.array([[1], [1], [-1]]), axis=0)
        return np.asarray(np.where(np.isnan(allowed), wanted + own - true, odds / (1 + odds) - allowed))

    def breach(self, ends: Ends, constants: Mapping[str, float], duration: float) -> float:
        """How far some paths are from all that is asked, in units; limits that draw the controls far back count too."""
        excess = self.excess(ends.hard.mean(axis=1), constants) / self.units(ends, constants)
        return float(np.maximum(excess, 0).sum() + 10 * ends.overreach.mean() / duration)

    def _both_sides(self, means: Array, constants: Mapping[str, float]) -> Array:
        return np.array(evaluate_all(self._sides, self._point(means, constants)), float).reshape(-1, 2)

    def _allowed_risks(self, constants: Mapping[str, float]) -> Array:
        """The chance of failure that each allows; NaN for one that is no plain limit on a probability."""
        small, large = self._both_sides(np.zeros(len(self._means)), constants).T
        allowed = np.select([self._ceilings, self._floors], [large, 1 - small], np.nan)
        return np.asarray(np.clip(allowed, _LEAST_RISK, 1 - _LEAST_RISK))

    def _point(self, means: Array, constants: Mapping[str, float]) -> dict[str, float]:
        return {**constants, **dict(zip(self._means, means.tolist(), strict=True))}


def _is_bare_risk(side: Expr, other: Expr) -> bool:
    return side.op == "probability" and not has_expectation(other)


class Prices:
    """What a unit of each excess costs. A price rises while its constraint is broken, and falls while it has room."""

    def __init__(self, first: Array, units: Array) -> None:
        self.first, self.settled, self.units = first, first.copy(), units
        # The stand-in's excesses that training aims at. They allow for what it gets wrong, and for the `margins` that a
        # check on paths needs; and they move by their `steepness` times any change in the true ones.
        self.aims, self.margins, self.steepness = np.zeros(len(first)), np.zeros(len(first)), np.ones(len(first))
        self._recent, self._squares, self._steps = np.zeros(len(first)), np.zeros(len(first)), 0

    @property
    def now(self) -> Array:
        """The settled prices, with a part in proportion to the recent excess, which damps their swings."""
        return np.asarray(self._above_floor * np.clip(1 + self._recent / self.units, 0, 3))

    @property
    def shadow(self) -> Array:
        """By how much the cost falls for each unit that a constraint is loosened on the true process."""
        return np.asarray(self._above_floor * self.steepness)

    @property
    def _above_floor(self) -> Array:
        """A price that has fallen as far as it can is none at all."""
        return np.asarray(np.where(self.settled > 2 * _CHEAPEST * self.first, self.settled, 0))

    @property
    def exhausted(self) -> Array:
        """Whether each has risen as far as it can."""
        return np.asarray(self.settled >= _DEAREST * self.first)

    def rescale(self, factors: Array) -> None:
        """Keeps the pull of each risk as it was, after its slope has fallen by some factor.

        A risk is flat far from its threshold. At a fixed price, a policy that strayed would be pulled back ever less.
        """
        self.first, self.settled = self.first * factors, self.settled * factors

    def take_in(self, excess: Array, rate: float) -> None:
        """Moves the prices by one batch's excess."""
        excess, self._steps = excess - self.aims, self._steps + 1
        self._recent += (1 - _SMOOTHING) * (excess - self._recent)
        self._squares += (1 - _MEMORY) * (excess**2 - self._squares)
        typical = np.sqrt(self._squares / (1 - _MEMORY**self._steps)) + 1e-3 * self.units
        moved = self.settled * np.exp(_PRICE_STEP * rate * excess / typical)
        self.settled = np.clip(moved, _CHEAPEST * self.first, _DEAREST * self.first)
