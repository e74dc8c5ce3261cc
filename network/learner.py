"""One policy in training, and a round of gradient steps on it."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochepi.errors import SolveError
from stochepi.network.bands import Bands
from stochepi.network.descent_axes import DescentAxes, descent_axes
from stochepi.network.network_adjoint import Gradient
from stochepi.network.prices import Limits, Prices
from stochepi.network.soap import Soap
from stochepi.network.starting_policies import Start, cost_size, ready_to_learn
from stochepi.network.time_basis import time_basis
from stochepi.network.time_grid import Pace
from stochepi.network.training_paths import Candidate, Ends, Slopes, TrainingPaths, Visit
from stochepi.network.trial_paths import TRIAL_PATHS, NotFiniteError, pace_for, trial_visit, visited
from stochepi.numerics.arrays import Array

_WARM_UP = 10  # steps, while the optimiser learns the gradient's sizes
_JITTER = 1.3  # the number of steps varies by this factor either way, so that a policy cannot lean on one grid of times
# A gradient is cut to so many times the usual size. Rare large ones carry what dying out is worth, so only freaks are.
_CLIPPED = 20.0
_TAIL = 0.4  # at a softness of 1; see the stand-in's
_BLUR = 0.05  # of a state's spread, at a softness of 1
_FOLLOWING = 0.2  # the share of the way by which means and widths move to those of each batch
_MOST_LOST = 0.2  # the share of a round's batches that may be not finite
_NEARNESS_PATHS, _NEAR = 4096, 0.1  # in units of a constraint
_MOST_SHRINKING = 3e-3  # of the cost's size, for a cost that tends to zero
_DEAREST_MARGINS = 0.03  # of the cost's size
_OVERREACH_PRICE = 0.02  # of the cost's size, for controls that are drawn all the way back all the time


class Round(NamedTuple):
    """How to train for a while."""

    steps: int
    paths: int  # for each step
    rate: float  # about how far a step may move an output at first; it falls to zero
    fineness: float  # the time steps, as a multiple of the usual number
    softness: float  # of thresholds; see `band_width`


class DivergedError(SolveError):
    """Too many gradients were not finite."""

    def __init__(self) -> None:
        super().__init__(
            "Training diverged: the cost or its gradient was not finite on many paths, even at a far lower rate. "
            "Narrow the bounds of the controls, and guard divisions, roots and logarithms with max()."
        )


class Snapshot(NamedTuple):
    """What a round that goes wrong is undone to."""

    candidate: Candidate
    pace: Pace
    visit: Visit
    prices: Prices
    slopes: Array  # of the bands
    caution: float


class Learner:
    """A policy, with the pace, the prices and the optimiser that go with it."""

    def __init__(
        self, paths: TrainingPaths, limits: Limits, start: Start, pace: Pace, rng: np.random.Generator
    ) -> None:
        self.paths, self.limits, self._gains, self._rng = paths, limits, start.gains, rng
        self.candidate, self.pace, self.visit = ready_to_learn(paths, start, pace)
        self._axes = self._axes_for(self.visit)
        self.candidate = self._axes.with_hidden_units(self.candidate, rng)
        self._optimisers: list[Soap] = []
        self.has_seen_slope = False
        ends = paths.ends(self.candidate, self.pace, paths.fresh(TRIAL_PATHS))
        if not np.isfinite(ends.cost.std() + ends.hard.sum()):
            raise NotFiniteError
        self.size, self._means = cost_size(ends.cost), ends.hard.mean(axis=1)
        self._first_size = self.size
        self._bands = Bands(paths.stand_in, paths.widths)
        self._bands.follow(ends.gaps, 1.0, 1.0)
        units = limits.units(ends, paths.constants(self.candidate))
        self.prices = Prices(self._first_prices(units), units)

    def train(self, how: Round) -> None:
        """Runs a round, and then looks at where the paths go."""
        paths, limits = self.paths, self.limits
        self._axes, self._optimisers = self._axes_for(self.visit), []
        ends = paths.ends(self.candidate, self.pace.finer(how.fineness), paths.fresh(TRIAL_PATHS))
        self.prices.rescale(self._bands.follow(ends.gaps, how.softness, 1.0))
        paths.tail, paths.blur = _TAIL * how.softness**1.5, self._blur() * how.softness
        usual, lost = 0.0, 0
        for step in range(how.steps):
            pace = self.pace.finer(how.fineness * _JITTER ** self._rng.uniform(-1, 1))
            ends, gradient = self._gradient(pace, how.paths, 1.0, self.prices.now)
            length = _length(gradient)
            if not np.isfinite(length + ends.cost.sum() + ends.hard.sum()):
                if (lost := lost + 1) > _MOST_LOST * how.steps:
                    raise DivergedError
                continue
            usual = usual or length
            self.has_seen_slope |= length > 0
            cut = min(length, _CLIPPED * usual)
            usual += (cut - usual) * 0.05
            self._optimisers = self._optimisers or [Soap(matrix.shape) for matrix in gradient]
            left = 1 - step / how.steps
            rate = how.rate * min(left, (step + 1) / _WARM_UP)
            ups = [
                soap.direction(g * (cut / length if length else 0))
                for soap, g in zip(self._optimisers, gradient, strict=True)
            ]
            self.candidate = self._axes.moved(self.candidate, [-rate * up / np.sqrt(max(len(up), 1)) for up in ups])

            self._means += (ends.hard.mean(axis=1) - self._means) * _FOLLOWING
            self.prices.take_in(limits.excess(ends.hard.mean(axis=1), paths.constants(self.candidate)), rate)
            self.prices.rescale(self._bands.follow(ends.gaps, how.softness, _FOLLOWING))
        try:
            self.visit = trial_visit(paths, self.candidate, self.pace.finer(how.fineness), self._gains * how.rate)
        except NotFiniteError:
            raise DivergedError from None
        ends = paths.ends(self.candidate, self.pace.finer(how.fineness), paths.fresh(TRIAL_PATHS))
        self.size = max(cost_size(ends.cost), self._first_size * _MOST_SHRINKING)
        self.pace = pace_for(paths.stand_in, self.visit)

    def allowance(self, tol: float) -> float:
        """A loss that is too small to train for: `tol` of the cost, and what the margins of the limits cost anyway."""
        return tol * self.size + min(float(self.prices.shadow @ self.prices.margins), _DEAREST_MARGINS * self.size)

    def snapshot(self) -> Snapshot:
        """Its state, for `restore`."""
        return Snapshot(
            self.candidate,
            self.pace,
            self.visit,
            copy.deepcopy(self.prices),
            self._bands.slopes.copy(),
            self.paths.caution,
        )

    def restore(self, snapshot: Snapshot) -> None:
        """Goes back."""
        self.candidate, self.pace, self.visit = snapshot[:3]
        self.prices, self._bands.slopes = copy.deepcopy(snapshot.prices), snapshot.slopes.copy()
        self.paths.caution = snapshot.caution

    def priced(self, candidate: Candidate, pace: Pace, blocks: Sequence[int]) -> Array:
        """Each path's cost under some policy, with its share in the constraints at the present prices."""
        ends, prices = self.paths.ends(candidate, pace, blocks), self.prices.now
        of_means, of_decisions = self.limits.slopes(self._means, self.paths.constants(self.candidate))
        decided = of_decisions @ (candidate.decisions * self.paths.spans)
        return np.asarray(ends.cost + prices @ (of_means @ ends.hard + decided[:, None]))

    def aim(self, margins: Array, own: Array, true: Array) -> None:
        """Has training keep these `margins` on the true process, given one policy's excesses here and there."""
        prices, constants = self.prices, self.paths.constants(self.candidate)
        prices.margins, nudge = margins, 1e-3 * prices.units
        prices.aims = self.limits.counterpart(-margins, own, true, constants)
        prices.steepness = (self.limits.counterpart(nudge - margins, own, true, constants) - prices.aims) / nudge

    def excess(self, pace: Pace, count: int) -> Array:
        """That of each constraint on so many fresh paths of the stand-in."""
        ends = self.paths.ends(self.candidate, pace, self.paths.fresh(count))
        return self.limits.excess(ends.hard.mean(axis=1), self.paths.constants(self.candidate))

    def is_near_limits(self, pace: Pace, tol: float) -> bool:
        """Whether a last small move can put each constraint right, if anything can."""
        if not self.limits.constraints:
            return True
        miss = self.excess(pace, _NEARNESS_PATHS) - self.prices.aims
        is_cheap = (miss < 0) & (-miss * self.prices.now < self.allowance(tol))
        is_near = is_cheap | (abs(miss) < _NEAR * self.prices.units)
        return bool((is_near | self.prices.exhausted).all())

    def is_out_of_reach(self, pace: Pace) -> bool:
        """Whether a constraint is far from holding, at a price beside which the cost counts for nothing."""
        exhausted = self.prices.exhausted
        return bool(exhausted.any() and (self.excess(pace, _NEARNESS_PATHS) > self.prices.units)[exhausted].any())

    def ways_to_relieve(self, pace: Pace, paths: int) -> list[list[Array]]:
        """For each constraint, a step of the usual length that lowers its excess at little cost."""
        ways = []
        for unit in np.diag(self.size / self.prices.units):
            gradient = self._gradient(pace, paths, 0.0, unit)[1]
            way = [soap.scaled(g) / np.sqrt(max(len(g), 1)) for soap, g in zip(self._optimisers, gradient, strict=True)]
            length = _length(way)
            ways.append([-matrix / length if 0 < length < np.inf else np.zeros_like(matrix) for matrix in way])
        return ways

    @property
    def axes(self) -> DescentAxes:
        """Those of the last round."""
        return self._axes

    def _gradient(self, pace: Pace, count: int, of_cost: float, prices: Array) -> tuple[Ends, list[Array]]:
        """On so many fresh paths, that of `of_cost` times the cost plus `prices` times the excesses."""
        paths = self.paths
        of_means, of_decisions = self.limits.slopes(self._means, paths.constants(self.candidate))
        overreach = of_cost * _OVERREACH_PRICE / pace.end
        row_prices = np.concatenate([[of_cost / self.size, overreach], prices @ of_means / self.size])
        ends, blocks = paths.slopes(self.candidate, pace, paths.fresh(count), row_prices)
        network = Gradient(
            *(np.mean(arrays, axis=0) for arrays in zip(*(block.network for block in blocks), strict=True))
        )
        decisions = (
            np.mean([block.decisions for block in blocks], axis=0) + prices @ of_decisions * paths.spans / self.size
        )
        with np.errstate(all="ignore"):
            return ends, self._axes.matrices(Slopes(network, decisions))

    def _first_prices(self, units: Array) -> Array:
        """Those at which each constraint pulls about as hard as the cost does."""
        if not len(units):
            return units
        of_cost = _length(self._gradient(self.pace, TRIAL_PATHS, 1.0, 0 * units)[1])
        by_size = self.size / units
        pulls = np.array([_length(self._gradient(self.pace, TRIAL_PATHS, 0.0, unit)[1]) for unit in np.diag(by_size)])
        with np.errstate(all="ignore"):
            return np.asarray(by_size * np.clip(np.nan_to_num(of_cost / pulls, nan=1.0), 1e-5, 10))

    def _blur(self) -> Array:
        """Without noise, paths are a few exact curves, and a policy could rely on differences as small as a step's."""
        equations, states = self.paths.stand_in.system.equations, self.paths.stand_in.states
        if equations.has_noise:
            return np.zeros(len(states))
        room = np.where(
            [name in equations.signed for name in states], np.inf, self.paths.states_of(self.visit)[0].min(axis=0)
        )
        return np.asarray(_BLUR * np.minimum(self.candidate.network.features.scales[: len(states)], room))

    def _axes_for(self, visit: Visit) -> DescentAxes:
        stand_in, candidate = self.paths.stand_in, self.candidate
        states, weights = visited(stand_in, visit)
        basis = time_basis(stand_in, candidate.knots, self.pace, self.paths.constants(candidate))
        return descent_axes(candidate.network.features.of(states), weights, basis, self._gains)


def _length(matrices: Sequence[Array]) -> float:
    with np.errstate(all="ignore"):
        return float(np.sqrt(sum((matrix**2).sum() for matrix in matrices)))
