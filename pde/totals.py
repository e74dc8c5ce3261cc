"""Sums of states that never change, or never pass a ceiling.

What flows do to a sum is known exactly. Rates, drift, noise and events are tried at many random points, at which
each condition is made true or false at random, and inputs often take their extremes, so that not even the shortest
pulse is missed.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from stochepi.expressions.tree import COMPARISONS, NUMPY, TABLES, ZERO, Expr, Point, evaluate, fold, var, walk
from stochepi.expressions.variables import at_time
from stochepi.numerics.arrays import Array, Numbers
from stochepi.system.equations import Equations

Weights = Mapping[str, int]

_PROBES = 300
_DECADES = 6  # that probed states, and times without a horizon, spread over
_EMPTY_SHARE = 0.2  # of the probes at which any one compartment is empty
_EXTREME_SHARE = 0.25  # and of those at which an input, or a `mod`, is at each end of its range
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Total:
    """A weighted sum of states, and the `level` that it keeps or cannot pass."""

    weights: Weights
    level: float

    def room(self, point: Point) -> Numbers:
        """How far under its level the sum is at some states. A miss by rounding alone is none."""
        room: Numbers = self.level
        for name, weight in self.weights.items():
            room = room - weight * point[name]
        return np.where(np.abs(room) <= _ROUNDING * abs(self.level), 0.0, room)


def conserved_totals(equations: Equations, states: Sequence[str], horizon: float | None) -> Iterator[Total]:
    """Sums of two or more of `states` that keep their initial value on every path."""
    changes = [[flow.change.get(name, 0) for name in states] for flow in equations.flows]
    # Flows conserve some sums whatever their rates. Others need births to balance deaths, or hold by their drift.
    candidates = [dict(zip(states, vector, strict=True)) for vector in _null_space(changes, len(states))]
    candidates += [dict.fromkeys(group, 1) for group in [*_joined_by_flows(equations, states), states]]
    for candidate in candidates:
        weights = {name: weight for name, weight in candidate.items() if weight}
        total = Total(weights, sum(weight * equations.start[name] for name, weight in weights.items()))
        if len(weights) > 1 and _is_conserved(_Probes(equations, total, horizon)):
            yield total


def ceilings(equations: Equations, states: Sequence[str], horizon: float | None, jumps: bool) -> list[Total]:
    """The plain sums of some of `states` that no path takes past a level, with the least such level found."""
    members = [name for name in states if name not in equations.signed and (name in equations.counted or not jumps)]
    found = []
    for count in range(1, len(members) + 1):
        for group in itertools.combinations(members, count):
            weights = dict.fromkeys(group, 1)
            for level in _levels(equations, weights, jumps):
                if _is_ceiling(_Probes(equations, Total(weights, level), horizon), jumps):
                    found.append(Total(weights, level))
                    break
    return found


def _levels(equations: Equations, weights: Weights, jumps: bool) -> list[float]:
    """The sum's initial value, and the larger numbers in what raises it, such as N in b*I*(N - I)."""
    start = sum(math.ceil(equations.start[name]) if jumps else equations.start[name] for name in weights)
    raising = [flow.rate for flow in equations.flows if _net(flow.change, weights) > 0]
    raising += [equations.drift.get(name, ZERO) for name in weights]
    fixed = [node for node in walk(*raising) if node.op != "numbers" and node.names <= equations.constants.keys()]
    numbers = set(map(equations.value, fixed))
    return [start, *sorted(x for x in numbers if start < x < math.inf and not (jumps and x % 1))]


def _net(change: Mapping[str, int], weights: Weights) -> int:
    return sum(weights.get(name, 0) * step for name, step in change.items())


class _Probes:
    """Random points at which a total is at its level."""

    def __init__(self, equations: Equations, total: Total, horizon: float | None) -> None:
        self.equations, self.total, self.random = equations, total, np.random.default_rng(0)
        size = max(map(abs, equations.start.values())) or 1.0
        self.point: dict[str, Numbers] = dict(equations.constants)
        for name in equations.states:
            sign = self.random.choice([-1, 1], _PROBES) if name in equations.signed else self._uniform() > _EMPTY_SHARE
            self.point[name] = sign * size * 10 ** (1 - _DECADES * self._uniform() ** 2)
        if min(total.weights.values()) > 0:
            now = sum(weight * np.asarray(self.point[name]) for name, weight in total.weights.items())
            factor = total.level / np.where(now == 0, np.nan, now)
            self.point |= {name: self.point[name] * factor for name in total.weights}
        self.point |= at_time(horizon * self._uniform() if horizon else 10 ** (_DECADES * self._uniform() - 1))
        self.done: dict[Expr, Numbers] = {}
        for name, bounds in equations.controls.items():
            wanted = self.random.normal(size=_PROBES) * 10 ** (_DECADES * (self._uniform() - 0.5))
            self.point[name] = np.clip(wanted, self(bounds.low), self(bounds.high))

    def _uniform(self) -> Array:
        return self.random.random(_PROBES)

    def __call__(self, tree: Expr) -> Array:
        """An expression at each point."""

        def visit(node: Expr, operands: list[Numbers]) -> Numbers:
            if node.op in COMPARISONS:
                return self._uniform().round()
            value: Numbers = NUMPY[node.op](*operands) if operands else evaluate(node, self.point)
            if node.op in TABLES:
                return self._or_an_extreme(value, np.min(operands[1]), np.max(operands[1]))
            return self._or_an_extreme(value, 0.0, operands[1]) if node.op == "mod" else value

        with np.errstate(all="ignore"):
            return np.broadcast_to(fold(tree, visit, self.done), _PROBES)

    def _or_an_extreme(self, usual: Numbers, low: Numbers, high: Numbers) -> Array:
        chance = self._uniform()
        return np.where(chance < _EXTREME_SHARE, low, np.where(chance > 1 - _EXTREME_SHARE, high, usual))

    def weighted(self, by_state: Mapping[str, Expr]) -> list[Array]:
        """The terms that some changes to the states add to the total."""
        return [weight * self(by_state[name]) for name, weight in self.total.weights.items() if name in by_state]

    def signs(self, terms: Sequence[Array]) -> set[int]:
        """The signs, other than zero, that a sum takes. Where it is not defined it has none."""
        with np.errstate(all="ignore"):
            value, noise = np.sum(terms, axis=0), _ROUNDING * np.sum(np.abs(terms), axis=0)
        return {sign for sign in (-1, 1) if np.any(sign * value > noise)}

    def vanishes(self, rate: Expr) -> bool:
        """Whether a rate is zero at the level, beside what it is well under it."""
        under = self.point | {name: self.point[name] / 2 for name in self.total.weights}
        typical = np.nanmax(np.abs([*np.ravel(evaluate(rate, under)), 0.0]))
        return not np.any(abs(self(rate)) > _ROUNDING * typical)

    def cuts_at_zero(self) -> bool:
        """Whether drift, noise or an event takes a member below zero, where cutting it off would add to the total."""
        equations = self.equations
        for name in self.total.weights.keys() - equations.signed:
            empty = np.asarray(self.point[name]) == 0
            if np.any(self(equations.drift.get(name, ZERO))[empty] < 0):
                return True
            if any(np.any(abs(self(noise.get(name, ZERO))[empty]) > 0) for noise in equations.noise.values()):
                return True
            if any(np.any(self(event.assignments.get(name, ZERO)) < 0) for event in equations.events):
                return True
        return False

    def event_signs(self) -> set[int]:
        """The signs of what events do to the total."""
        signs: set[int] = set()
        for event in self.equations.events:
            before = self.weighted({name: -var(name) for name in event.assignments})
            signs |= self.signs([*self.weighted(event.assignments), *before])
        return signs


def _is_conserved(probes: _Probes) -> bool:
    equations, weights = probes.equations, probes.total.weights
    unbalanced = [flow for flow in equations.flows if _net(flow.change, weights)]
    # Rates that balance on average do not do so by chance, nor once a compartment that runs empty holds one back.
    if unbalanced and (equations.demographic or any(equations.draining & flow.sources.keys() for flow in unbalanced)):
        return False
    drift = [
        *probes.weighted(equations.drift),
        *(_net(flow.change, weights) * probes(flow.rate) for flow in unbalanced),
    ]
    noisy = any(probes.signs(probes.weighted(noise)) for noise in equations.noise.values())
    return not (probes.signs(drift) or noisy or probes.event_signs() or probes.cuts_at_zero())


def _is_ceiling(probes: _Probes, jumps: bool) -> bool:
    equations, weights = probes.equations, probes.total.weights
    drift = probes.weighted(equations.drift) if not all(map(probes.vanishes, equations.drift.values())) else []
    for flow in equations.flows:
        net = _net(flow.change, weights)
        if net == 0 or (probes.vanishes(flow.rate) and not (jumps and net > 1)):
            continue
        if equations.demographic and (not jumps or net > 0 or -1 in probes.signs([probes(flow.rate)])):
            return False
        if net > 0 or not equations.draining & flow.sources.keys():  # an outflow that may run dry cannot be counted on
            drift.append(net * probes(flow.rate))
    noisy = any(probes.signs(probes.weighted(noise)) for noise in equations.noise.values())
    return not (1 in probes.signs(drift) | probes.event_signs() or noisy or probes.cuts_at_zero())


def _joined_by_flows(equations: Equations, states: Sequence[str]) -> list[list[str]]:
    """The groups of states between which people move, such as hosts and vectors."""
    groups = [{name} for name in states]
    for flow in equations.flows:
        joined = [group for group in groups if group & flow.change.keys()]
        groups = [group for group in groups if group not in joined] + [set[str]().union(*joined)]
    return [[name for name in states if name in group] for group in groups]


def _null_space(matrix: Sequence[Sequence[int]], columns: int) -> Iterator[list[int]]:
    """A basis of whole numbers, by exact Gauss-Jordan elimination."""
    pivots: dict[int, list[Fraction]] = {}
    for entries in set(map(tuple, matrix)):
        row = list(map(Fraction, entries))
        for column, pivot in pivots.items():
            row = _minus(row, row[column], pivot)
        if (lead := next((k for k, x in enumerate(row) if x), None)) is not None:
            row = [x / row[lead] for x in row]
            pivots = {column: _minus(pivot, pivot[lead], row) for column, pivot in pivots.items()} | {lead: row}
    for free in sorted(set(range(columns)) - pivots.keys()):
        vector = [-pivots[k][free] if k in pivots else Fraction(k == free) for k in range(columns)]
        multiple = math.lcm(*(x.denominator for x in vector))
        yield [int(x * multiple) for x in vector]


def _minus(row: list[Fraction], factor: Fraction, other: list[Fraction]) -> list[Fraction]:
    return [x - factor * y for x, y in zip(row, other, strict=True)] if factor else row
