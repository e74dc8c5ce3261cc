"""A primal-dual interior-point method, for a programme that brings its own linear algebra.

It minimises f(x) where c(x) = 0 and g(x) + s = 0, with slacks s > 0 whose prices are z > 0. Newton's method follows
the path s z = μ as the barrier μ falls. Mehrotra's predictor says how fast that may be, and a filter accepts a step
that lowers either the barrier's cost or the residuals, as in IPOPT (Wächter and Biegler 2006).
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from stochepi.io.interrupts import check_cancelled
from stochepi.numerics.arrays import Array

_MOST_ITERATIONS = 250  # after which a fresh start from the last iterate is the better use of time
_LAST_RESIDUAL, _LAST_EXCESS = 1e-7, 1e-9  # by which the equations and the limits may miss at a minimum
_LAST_SLOPE = 10  # times the accuracy: what all slopes may add up to. Few unknowns could move by their whole size
_LEAST_COST = 1e-3  # of its size: what the accuracy is a share of, where the minimum is about zero
_ON_LIMIT, _FIRST_SLACK = 2e-9, 1e-3  # a start that has less room than the first is given the second
# In a step a limit gives by this much per unit that its price changes. So an equality, or a limit without room on
# either side, is only very stiff. At the minimum no price changes, and nothing gives.
_GIVE = 1e-10
_FASTEST_FALL = 0.05  # of the barrier, in one iteration
# For so many iterations after a step that was no minimum, the barrier holds at least this share of what the slopes add
# up to. Away from a minimum, a low barrier leaves the search creeping along the bounds.
_WARY_ITERATIONS, _LAG = 3, 0.03
# A predictor that reaches less far than this is a poor guide, and its correction is damped. The corrected direction is
# tried if it goes this share as far as the predictor.
_SHORT_PREDICTOR, _GOOD_CORRECTOR = 0.1, 0.9
_FROZEN = 1e100  # curvature under which nothing moves that is free to stay
_LEAST_REACH = 0.99  # the share of the way to a bound that a step may go
_PRICE_RANGE = 1e10  # a price stays within this factor of the barrier over its slack
# Where a step would be no minimum, curvature is added: at first this much, and then more or less by this factor.
_FIRST_SHIFT, _SHIFT_FACTOR, _LEAST_SHIFT, _MOST_SHIFT = 1e-4, 4, 1e-10, 1e12
_HALVINGS = 12  # of a step, before another direction is tried
_SUFFICIENT = 1e-5  # the share of a residual, or of a promised gain, that counts as progress
_WORST_RESIDUAL = 1e4  # times the first
_ROUNDING = 1e-13  # of a cost, or per equation
_RESCUES = 5  # so many times a search that finds no step goes on, with an empty filter and more curvature


class Values(NamedTuple):
    """A programme at a point: f, c and g."""

    cost: float
    defects: Array
    limits: Array


class Gradients(NamedTuple):
    """Those of f, and of f + multipliers · c + prices · g."""

    cost: Array
    lagrangian: Array


class Programme(Protocol):
    """A smooth programme whose unknowns and limits are of order one."""

    equal: Array  # per limit: whether it has no slack
    free: slice  # the unknowns that do not follow from the equations

    def values(self, x: Array) -> Values:
        """Those at a point."""

    def linearise(self, x: Array, multipliers: Array, prices: Array, stiffness: Array) -> Gradients:
        """Makes the other methods work at `x`, with the Lagrangian's Hessian plus g'ᵀ diag(stiffness) g'."""

    def factorise(self, shift: float) -> bool:
        """Prepares `solve` with so much more curvature. False if its step would be no minimum."""

    def solve(self, gradient: Array, defects: Array) -> tuple[Array, Array]:
        """The step that minimises the quadratic with this gradient and removes the defects, and its multipliers."""

    def longest_step(self, x: Array, step: Array) -> float:
        """The share of a step, up to 1, beyond which the programme may lose its meaning."""

    def limits_along(self, step: Array) -> Array:
        """g' times a step."""

    def gradient_of_limits(self, weights: Array) -> Array:
        """g'ᵀ times some weights."""


class Minimum(NamedTuple):
    """Where a search ended."""

    x: Array
    values: Values
    prices: Array
    gap: float  # what the barrier still holds of the cost
    failure: str  # why it is no minimum, if it is none


class _Direction(NamedTuple):
    x: Array
    slacks: Array
    multipliers: Array
    prices: Array


def minimise(programme: Programme, start: Array, size: float, first_gap: float, last_gap: float) -> Minimum:
    """For a cost of about `size`. The gaps are the shares of it that the barrier holds, at first and in the end."""
    with np.errstate(all="ignore"):
        search = _Search(programme, start, size, first_gap, last_gap)
        failure = search.run()
    return Minimum(search.x, search.values, search.prices, float((search.slacks * search.prices).sum()), failure)


class _Search:
    """The iterate, and what the method remembers."""

    def __init__(self, programme: Programme, x: Array, size: float, first_gap: float, last_gap: float) -> None:
        self.programme, self.x, self.values = programme, x, programme.values(x)
        self.loose = loose = ~programme.equal
        self.unit = size / max(int(loose.sum()), 1)  # the barrier that would hold all of the cost
        self.size, self.last_gap = size, last_gap
        self.barrier, self.shift = first_gap * self.unit, 0.0
        limits = self.values.limits
        self.slacks = np.where(limits < -_ON_LIMIT, -limits, np.maximum(limits, _FIRST_SLACK)) * loose
        self.prices = np.where(loose, self.barrier / self.slacks, 0)
        self.multipliers = np.zeros(len(self.values.defects))
        self.since_shifted = _WARY_ITERATIONS  # iterations since curvature last had to be added
        self.filter: list[tuple[float, float]] = []  # residuals and costs, of which a step must better one
        self.worst = _WORST_RESIDUAL * max(self._merits(self.values, self.slacks)[0], 1)

    def run(self) -> str:
        """Why no minimum was found, if none was."""
        self._start_multipliers()
        rescues = 0
        for _ in range(_MOST_ITERATIONS):
            check_cancelled()
            gradients = self._linearise()
            if not np.isfinite(gradients.lagrangian.sum() + self.values.cost + self.values.defects.sum()):
                return "a value or a slope was not finite"
            if self._has_converged(gradients):
                return ""
            if not self._factorise():
                return "it could find no step"
            if not any(self._advance(direction, gradients, halvings) for direction, halvings in self._ways(gradients)):
                if (rescues := rescues + 1) > _RESCUES:
                    return "it could find no step"
                self.filter, self.shift = [], max(self.shift * _SHIFT_FACTOR**3, _FIRST_SHIFT)
        return "it did not settle"

    def _start_multipliers(self) -> None:
        """Sets them to the costates of the start, and raises the barrier if the cost is steep there.

        An outbreak's cost is exponential in the controls, and a barrier that is weak beside that slope lets the first
        steps run into the bounds.
        """
        gradients = self._linearise()
        self.programme.factorise(_FROZEN)
        step, self.multipliers = self.programme.solve(gradients.cost, self.multipliers)
        elasticity = float(abs(step * _FROZEN * self.x)[self.programme.free].sum() / self.size)
        if elasticity > 1:
            self.barrier, self.prices = self.barrier * elasticity, self.prices * elasticity

    @property
    def _stiffness(self) -> Array:
        return np.where(self.loose, self.prices / (self.slacks + _GIVE * self.prices), 1 / _GIVE)

    @property
    def _last_barrier(self) -> float:
        return self.last_gap * self.unit * min(max(abs(self.values.cost) / self.size, _LEAST_COST), 1)

    def _linearise(self) -> Gradients:
        return self.programme.linearise(self.x, self.multipliers, self.prices, self._stiffness)

    def _mean_gap(self, slacks: Array, prices: Array) -> float:
        return float((slacks * prices).sum() / max(np.count_nonzero(self.loose), 1))

    def _has_converged(self, gradients: Gradients) -> bool:
        allowed, values = self._last_barrier * self.size / self.unit, self.values
        residuals = values.limits + self.slacks
        return bool(
            self._mean_gap(self.slacks, self.prices) <= 2 * self._last_barrier
            and abs(np.append(values.defects, residuals)).max() <= _LAST_RESIDUAL
            and np.where(self.loose, values.limits, abs(values.limits)).max(initial=0) <= _LAST_EXCESS
            and abs((self.multipliers * values.defects).sum() + (self.prices * residuals).sum()) <= allowed
            and abs(gradients.lagrangian).sum() <= _LAST_SLOPE * allowed
        )

    def _factorise(self) -> bool:
        self.shift = self.shift / _SHIFT_FACTOR if self.shift > _LEAST_SHIFT else 0.0
        self.since_shifted += 1
        while not self.programme.factorise(self.shift):
            check_cancelled()
            self.shift = self.shift * _SHIFT_FACTOR or _FIRST_SHIFT * min(self.barrier / self.unit, 1) ** 0.5
            self.since_shifted = 0
            if self.shift > _MOST_SHIFT:
                return False
        return True

    def _ways(self, gradients: Gradients) -> Iterator[tuple[_Direction, int]]:
        """Lowers the barrier, and gives directions to try, each with the times that its step may be halved."""
        predictor = self._direction(gradients, 0.0)
        primal, dual = self._reach(predictor, 1)
        now = self._mean_gap(self.slacks, self.prices)
        then = self._mean_gap(self.slacks + primal * predictor.slacks, self.prices + dual * predictor.prices)
        wanted = max(now * max(min(then / now, 1) ** 2, _FASTEST_FALL), self._last_barrier) if now else 0.0
        if self.since_shifted < _WARY_ITERATIONS:
            wanted = max(wanted, _LAG * abs(gradients.lagrangian).sum() * self.unit / self.size)
        if wanted < self.barrier:
            self.barrier, self.filter = wanted, []
        bend = predictor.slacks * predictor.prices
        if min(primal, dual) < _SHORT_PREDICTOR:
            bend *= primal * dual
        corrected = self._direction(gradients, self.barrier - bend)
        if min(self._reach(corrected, 1)) >= min(primal, dual) * _GOOD_CORRECTOR:
            yield corrected, 0
        yield self._direction(gradients, self.barrier), _HALVINGS

    def _direction(self, gradients: Gradients, products: Array | float) -> _Direction:
        """Newton's, towards these products of slacks and prices."""
        programme, stiffness = self.programme, self._stiffness
        slacks = np.where(self.loose, products / self.prices, 0)  # those wanted, if no price changed
        pull = stiffness * (self.values.limits + slacks)
        x, multipliers = programme.solve(gradients.lagrangian + programme.gradient_of_limits(pull), self.values.defects)
        prices = pull + stiffness * programme.limits_along(x)
        return _Direction(
            x, np.where(self.loose, slacks - self.slacks * (1 + prices / self.prices), 0), multipliers, prices
        )

    def _reach(self, direction: _Direction, share: float) -> tuple[float, float]:
        """The longest steps, up to 1, that take slacks and prices at most that share of the way to zero."""
        falls = (-direction.slacks / self.slacks, -direction.prices / self.prices)
        primal, dual = (share / float(fall.max(initial=share, where=self.loose)) for fall in falls)
        return primal, dual

    def _merits(self, values: Values, slacks: Array) -> tuple[float, float]:
        residual = abs(values.defects).sum() + abs(values.limits + slacks).sum()
        return float(residual), float(values.cost - self.barrier * np.log(slacks[self.loose]).sum())

    def _advance(self, direction: _Direction, gradients: Gradients, halvings: int) -> bool:
        """Takes the longest step that the filter accepts, if there is one."""
        primal, dual = self._reach(direction, max(_LEAST_REACH, 1 - self.barrier / self.unit))
        primal = min(primal, self.programme.longest_step(self.x, direction.x))
        residual, cost = self._merits(self.values, self.slacks)
        slope = (gradients.cost * direction.x).sum() - self.barrier * (direction.slacks / self.slacks)[self.loose].sum()
        noise = _ROUNDING * len(self.x)
        for length in primal / 2 ** np.arange(halvings + 1):
            x, slacks = self.x + length * direction.x, self.slacks + length * direction.slacks
            values = self.programme.values(x)
            new_residual, new_cost = self._merits(values, slacks)
            bars = [*self.filter, ((1 - _SUFFICIENT) * residual, cost - _SUFFICIENT * residual)]
            is_sound = new_residual < self.worst and np.isfinite(new_cost)
            if is_sound and all(new_residual < bar or new_cost < price + noise for bar, price in bars):
                break
        else:
            return False
        if not (slope < 0 and new_cost <= cost + _SUFFICIENT * length * slope):
            self.filter = bars
        self.x, self.slacks, self.values = x, slacks, values
        self.multipliers = self.multipliers + length * direction.multipliers
        prices, central = self.prices + dual * direction.prices, self.barrier / slacks
        self.prices = np.where(self.loose, np.clip(prices, central / _PRICE_RANGE, central * _PRICE_RANGE), prices)
        return True
