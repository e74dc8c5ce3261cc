"""The states that a network was trained on, and whether another is like them."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochepi.numerics.arrays import Array

# Fresh paths pass the extremes of training now and then, and a network is still sound so far beyond them.
_MARGIN = 0.2  # of a state's range
_LEAST_RANGE = 0.1  # of its size, for a state that hardly moved
# A combination of states is far from all that were visited if it is beyond both of these from the nearest.
_FAR = 0.25  # of each state's range, as a root mean square
_FAR_IN_GAPS = 2  # of the widest gap between a visited point and its nearest neighbour


class Seen(NamedTuple):
    """What training visited, of the states that the network reads."""

    low: Array  # the least value of each
    high: Array
    times: Array  # of some visited points
    states: Array  # over (point, state)


@dataclass(frozen=True, eq=False)
class Familiar:
    """The states that are like those which were `seen`."""

    seen: Seen

    @functools.cached_property
    def ranges(self) -> Array:
        """The unit in which each state's distances count. It is 0 for one that was always 0."""
        low, high = self.seen.low, self.seen.high
        return np.asarray(np.maximum(high - low, _LEAST_RANGE * np.maximum(abs(low), abs(high))))

    @functools.cached_property
    def box(self) -> tuple[Array, Array]:
        """The least and the greatest of each state, with a margin."""
        return self.seen.low - _MARGIN * self.ranges, self.seen.high + _MARGIN * self.ranges

    def is_beyond_box(self, states: Array) -> Array:
        """For each of some states over (..., state)."""
        return np.asarray((states < self.box[0]) | (states > self.box[1]))

    def is_far(self, states: Array) -> Array:
        """For each point of some states over (point, state)."""
        return np.asarray(self._distances(states).min(axis=1) > self._reach)

    def nearest(self, point: Array) -> Array:
        """The visited point that is nearest to another."""
        return np.asarray(self.seen.states[self._distances(point[None]).argmin()])

    @functools.cached_property
    def _reach(self) -> float:
        between = self._distances(self.seen.states)
        np.fill_diagonal(between, np.inf)
        return max(_FAR, _FAR_IN_GAPS * float(between.min(axis=1).max()))

    def _distances(self, states: Array) -> Array:
        """Over (point, visited point)."""
        units = np.where(self.ranges > 0, self.ranges, np.inf)
        a, b = (states - self.seen.low) / units, (self.seen.states - self.seen.low) / units
        squares = (a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T
        return np.asarray(np.sqrt(np.maximum(squares, 0) / max(len(units), 1)))
