"""Constraints on means and risks, and the prices that training puts on them: a stochastic augmented Lagrangian."""

from collections.abc import Mapping

import numpy as np

from stochepi.expressions.adjoints import adjoints
from stochepi.expressions.expectations import split_expectations
from stochepi.expressions.tree import ONE, evaluate_all, walk
from stochepi.network.stand_in import StandIn
from stochepi.network.training_paths import Ends
from stochepi.numerics.arrays import Array
from stochepi.system.constraint_kinds import expected_limits

_UNIT_OF_SIZE = 0.05  # of a mean: an excess of so much doubles its price at once
_UNIT_OF_RISK, _LEAST_RISK = 2.0, 1e-3  # the same for a probability, as a multiple of its limit
_SMOOTHING, _MEMORY = 0.8, 0.95  # the share that is kept at each step of the excess, and of its square
_PRICE_STEP = 0.06  # the most by which a price's logarithm moves in one step
_CHEAPEST, _DEAREST = 1e-4, 1e5  # against the first price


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
        self._is_risk = np.array(
            [any(node.op == "probability" for node in walk(c.excess)) for c in self.constraints], bool
        )
        self._allowed = np.array(
            [not any(node.op == "probability" for node in walk(c.large)) for c in self.constraints], bool
        )

    @property
    def has_risk(self) -> bool:
        """Whether any is on a probability."""
        return bool(self._is_risk.any())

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
        sides = abs(np.array(evaluate_all(self._sides, self._point(means, constants)), float).reshape(-1, 2))
        limit = np.where(self._allowed, sides[:, 1], sides[:, 0])
        risk = _UNIT_OF_RISK * np.maximum(np.minimum(limit, abs(1 - limit)), _LEAST_RISK)
        spread = (self.slopes(means, constants)[0] @ ends.hard).std(axis=1)
        size = _UNIT_OF_SIZE * np.where(sides.min(axis=1) > 0, sides.min(axis=1), sides.max(axis=1))
        units = np.where(self._is_risk, risk, np.maximum(size, spread / 2))
        return np.asarray(np.where(units > 0, units, 1))

    def breach(self, ends: Ends, constants: Mapping[str, float], duration: float) -> float:
        """How far some paths are from all that is asked, in units; limits that draw the controls far back count too."""
        excess = self.excess(ends.hard.mean(axis=1), constants) / self.units(ends, constants)
        return float(np.maximum(excess, 0).sum() + 10 * ends.overreach.mean() / duration)

    def _point(self, means: Array, constants: Mapping[str, float]) -> dict[str, float]:
        return {**constants, **dict(zip(self._means, means.tolist(), strict=True))}


class Prices:
    """What a unit of each excess costs. A price rises while its constraint is broken, and falls while it has room."""

    def __init__(self, first: Array, units: Array) -> None:
        self.first, self.settled, self.units = first, first.copy(), units
        # Both are added to each excess: what the stand-in gets wrong, and the room that a check on paths needs.
        self.shifts, self.margins = np.zeros(len(first)), np.zeros(len(first))
        self._recent, self._squares, self._steps = np.zeros(len(first)), np.zeros(len(first)), 0

    @property
    def now(self) -> Array:
        """The settled prices, with a part in proportion to the recent excess, which damps their swings."""
        return np.asarray(self.settled * np.clip(1 + self._recent / self.units, 0, 3))

    @property
    def exhausted(self) -> Array:
        """Whether each has risen as far as it can."""
        return np.asarray(self.settled >= _DEAREST * self.first)

    def take_in(self, excess: Array, speed: float) -> None:
        """Moves the prices by one batch's excess. `speed` falls from 1 to 0 as a round ends."""
        excess, self._steps = excess + self.shifts + self.margins, self._steps + 1
        self._recent += (1 - _SMOOTHING) * (excess - self._recent)
        self._squares += (1 - _MEMORY) * (excess**2 - self._squares)
        typical = np.sqrt(self._squares / (1 - _MEMORY**self._steps)) + 1e-3 * self.units
        moved = self.settled * np.exp(_PRICE_STEP * speed * excess / typical)
        self.settled = np.clip(moved, _CHEAPEST * self.first, _DEAREST * self.first)
