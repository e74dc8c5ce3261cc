"""A model's equations, dx = (flows + drift) dt + noise dW, as expression trees.

Each flow keeps its rate and the whole numbers by which it changes the states. So an engine may read the flows as
jumps (`propensities`), as a diffusion (`velocity`, `diffusion`) or as an ODE (`velocity`, `limited_rates`).
"""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from stochepi.expressions.clock import Clock
from stochepi.expressions.groups import Family
from stochepi.expressions.scope import Scope
from stochepi.expressions.tree import (
    ONE,
    ZERO,
    Expr,
    apply,
    evaluate,
    has_factor,
    substitute,
    total,
    var,
    walk,
    weighted_sum,
    where,
)
from stochepi.expressions.variables import TIME, internal
from stochepi.frozen import FrozenDict
from stochepi.system.shortage import Limited, limit_flows

Places = Iterable[tuple[str, Expr]]  # expressions, each with the words that locate it in a message

# Up to these sizes the code of a model without groups spells out each term, which released seeds rely on.
_SPELLED_STATES, _SPELLED_FLOWS = 200, 1000
_CHAINED_FLOWS = 8  # in a large model, more flows than this into and out of one state are added as one `sum`


@dataclass(frozen=True)
class State:
    """A compartment, or if `signed` a quantity that may go below zero."""

    initial: Expr  # of constants
    start: float  # the value of `initial`
    signed: bool


class Bounds(NamedTuple):
    """The range of a control. Its ends may follow the states and time."""

    low: Expr
    high: Expr


@dataclass(frozen=True)
class Flow:
    """A transfer at a total `rate`; `change` is what one unit of it does to each state."""

    place: str
    rate: Expr
    change: Mapping[str, int]

    @property
    def sources(self) -> dict[str, int]:
        """How many it takes from each state that it lowers."""
        return {name: -change for name, change in self.change.items() if change < 0}


@dataclass(frozen=True)
class Event:
    """New values for some states at a time."""

    place: str
    at: Expr
    assignments: Mapping[str, Expr]


@dataclass(frozen=True)
class Trigger:
    """New values for some states, each time that a condition turns true."""

    place: str
    condition: Expr
    assignments: Mapping[str, Expr]


@dataclass(frozen=True)
class Table:
    """How far an input reaches. Its numbers are in the trees that read it."""

    end: float  # on the user's clock


@dataclass(frozen=True)
class Equations:
    """A model with its observables and derived parameters written out, and with a name for each entry of a group.

    Numbers that can change without compiling stay names, whose values are `constants`: each parameter that
    is a number under its own name, and each such initial value under that of `start_variable(state)`.
    """

    text: str  # the model as written, which tells one from another
    scope: Scope  # what its names mean in further expressions
    constants: Mapping[str, float]
    states: Mapping[str, State]
    controls: Mapping[str, Bounds]
    flows: tuple[Flow, ...]
    drift: Mapping[str, Expr]
    noise: Mapping[str, Mapping[str, Expr]]  # by Wiener process, then by state
    demographic: bool  # whether the flows are noisy, in place of `noise`
    whole_people: bool  # whether that noise was asked for as jumps, and not as their diffusion
    observables: Mapping[str, Expr]
    events: tuple[Event, ...]
    history: Mapping[str, Expr]
    triggers: tuple[Trigger, ...]
    tables: Mapping[str, Table]  # by input

    @property
    def families(self) -> Mapping[str, Family]:
        """Each declared name, with its groups."""
        return self.scope.families

    @property
    def clock(self) -> Clock:
        """The user's. These equations run from 0."""
        return self.scope.clock

    @functools.cached_property
    def start(self) -> Mapping[str, float]:
        """The initial state."""
        return FrozenDict({name: state.start for name, state in self.states.items()})

    @functools.cached_property
    def variables(self) -> Mapping[str, Expr]:
        """What results show over time: the states, controls and observables."""
        names = [*self.states, *self.controls, *self.observables]
        return FrozenDict({name: self.scope.meanings[name] for name in names})

    @functools.cached_property
    def flows_of(self) -> Mapping[str, Sequence[int]]:
        """The numbers of the flows that change each state."""
        numbers: dict[str, list[int]] = {name: [] for name in self.states}
        for k, flow in enumerate(self.flows):
            for name in flow.change:
                numbers[name].append(k)
        return FrozenDict({name: tuple(own) for name, own in numbers.items()})

    @functools.cached_property
    def rates(self) -> Sequence[Expr]:
        """The rate of each flow."""
        return tuple(flow.rate for flow in self.flows)

    @functools.cached_property
    def has_radius(self) -> bool:
        """Whether an observable is the reproduction number of several kinds of cases, which only loops compute."""
        return any(node.op == "radius" for node in walk(*self.observables.values()))

    @functools.cached_property
    def is_large(self) -> bool:
        """Whether generated code should loop over what repeats, in place of spelling out each term."""
        has_groups = any(len(labels) > 1 for labels in self.scope.groups.values())
        return has_groups or self.has_radius or len(self.states) > _SPELLED_STATES or len(self.flows) > _SPELLED_FLOWS

    @functools.cached_property
    def signed(self) -> frozenset[str]:
        """The states that may go below zero."""
        return frozenset(name for name, state in self.states.items() if state.signed)

    @functools.cached_property
    def counted(self) -> tuple[str, ...]:
        """The states that flows change, in declared order. Jumps keep these whole, and leave the others real."""
        changed = set[str]().union(*(flow.change for flow in self.flows))
        return tuple(name for name in self.states if name in changed)

    @functools.cached_property
    def has_noise(self) -> bool:
        """Whether any noise is left with the present constants."""
        return any(substitute(tree, self.constants) is not ZERO for tree in self.noise_coefficients)

    def value(self, tree: Expr) -> float:
        """The value of an expression of parameters, and of states and time at the start."""
        return float(evaluate(tree, self._at_start))

    @functools.cached_property
    def _at_start(self) -> Mapping[str, float]:
        return FrozenDict({**self.constants, **self.start, TIME.name: 0.0})

    def propensities(self, rates: Sequence[Expr]) -> list[Expr]:
        """The flows' `rates` as those of jumps: zero where a source holds too few, and NaN where negative."""
        result = []
        for flow, rate in zip(self.flows, rates, strict=True):
            possible = ONE
            for name, taken in flow.sources.items():
                if name not in self.signed:
                    possible *= apply(">=", var(name), taken)
            result.append(where(possible, where(apply("<", rate, 0), math.nan, rate), 0))
        return result

    @functools.cached_property
    def velocity(self) -> Mapping[str, Expr]:
        """The whole drift of each state."""
        return FrozenDict(self.velocity_at(self.rates))

    def velocity_at(self, rates: Sequence[Expr], drift: Mapping[str, Expr] | None = None) -> dict[str, Expr]:
        """The whole drift of each state if the flows ran at `rates`, beside another explicit `drift`."""
        result = {name: (drift or self.drift).get(name, ZERO) for name in self.states}
        for name, numbers in self.flows_of.items():
            changes, own_rates = [self.flows[k].change[name] for k in numbers], [rates[k] for k in numbers]
            if len(numbers) > _CHAINED_FLOWS and self.is_large:
                result[name] += weighted_sum(changes, own_rates)
            else:
                for change, rate in zip(changes, own_rates, strict=True):
                    result[name] = moved(result[name], rate, change)
        return result

    @functools.cached_property
    def draining(self) -> frozenset[str]:
        """The compartments whose equations alone would not keep them from going below zero."""
        losses = list(self.drift.items())
        for flow in self.flows:
            losses += [(name, flow.rate) for name in flow.sources]
        unstopped = frozenset(name for name, loss in losses if not vanishes_with(loss, name))
        return unstopped - self.signed

    @property
    def limited_rates(self) -> tuple[Expr, ...]:
        """The flows' rates, cut so that an empty compartment passes on only what it receives."""
        return self._limited.rates

    @property
    def limited_velocity(self) -> dict[str, Expr]:
        """The whole drift of each state at those rates. That of a compartment which stays empty is exactly zero."""
        rates, stays_empty = self._limited
        return {name: where(stays_empty.get(name, ZERO), 0, tree) for name, tree in self.velocity_at(rates).items()}

    @functools.cached_property
    def _limited(self) -> Limited:
        draining = [name for name in self.states if name in self.draining]
        return limit_flows([flow.change for flow in self.flows], self.rates, self.drift, draining)

    @functools.cached_property
    def diffusion(self) -> tuple[Mapping[str, Expr], ...]:
        """For each Wiener process, its coefficient in each state that it moves."""
        if not self.demographic:
            return tuple(self.noise.values())
        processes = []
        for flow in self.flows:
            deviation = demographic_deviation(flow.rate)
            processes.append(FrozenDict({name: deviation * change for name, change in flow.change.items()}))
        return tuple(processes)

    @property
    def noise_coefficients(self) -> list[Expr]:
        """Every entry of `diffusion`."""
        return [tree for process in self.diffusion for tree in process.values()]

    def covariance(self, a: str, b: str, rates: Sequence[Expr]) -> Expr:
        """The covariance of two states' noise per unit time, if the flows ran at `rates`."""
        if not self.demographic:
            return total(process.get(a, ZERO) * process.get(b, ZERO) for process in self.noise.values())
        result = ZERO
        for k in self.flows_of[a]:
            result += apply("abs", rates[k]) * (self.flows[k].change[a] * self.flows[k].change.get(b, 0))
        return result

    def variance(self, name: str) -> Expr:
        """The variance of a state's noise per unit time."""
        return self.covariance(name, name, self.rates)

    def places(self) -> Places:
        """Every expression that is evaluated along a path."""
        for name, tree in self.observables.items():
            yield f"observable {name!r}", tree
        for name, bounds in self.controls.items():
            yield from ((f"bounds of {name!r}", end) for end in bounds if end.args)
        for flow in self.flows:
            yield flow.place, flow.rate
        for name, tree in self.drift.items():
            yield f"drift of {name!r}", tree
        for process, coefficients in self.noise.items():
            for name, tree in coefficients.items():
                yield f"noise {process!r} of {name!r}", tree
        for event in self.events:
            yield from ((event.place, tree) for tree in event.assignments.values())
        for trigger in self.triggers:
            yield from ((trigger.place, tree) for tree in (trigger.condition, *trigger.assignments.values()))

    def states_needed_by(self, roots: Iterable[Expr]) -> list[str]:
        """The states that `roots` depend on, directly or through the dynamics, in declared order."""
        to_advance = self._trees_to_advance()
        pending = [*roots, *(end for bounds in self.controls.values() for end in bounds)]
        seen: set[Expr] = set()
        while pending:
            found = list(walk(*pending, skip=seen))
            seen.update(found)
            pending = [tree for node in found for tree in to_advance.get(node.name, ())]
        return [name for name in self.states if var(name) in seen]

    def _trees_to_advance(self) -> dict[str, list[Expr]]:
        """What the equation of each state reads."""
        trees: dict[str, list[Expr]] = {name: [] for name in self.states}
        for by_state in (self.velocity, *self.diffusion, *(event.assignments for event in self.events)):
            for name, tree in by_state.items():
                trees[name].append(tree)
        for trigger in self.triggers:
            for name, tree in trigger.assignments.items():
                trees[name] += [tree, trigger.condition]
        for flow in self.flows:
            for name in flow.change:
                # A flow stops when its source is empty, so its targets depend on the source.
                trees[name] += [var(source) for source in flow.sources if source not in self.signed]
        return trees


def vanishes_with(tree: Expr, name: str) -> bool:
    """Whether an expression is zero whenever this name is."""
    return has_factor(tree, var(name)) or substitute(tree, {name: 0}) is ZERO


def moved(value: Expr, amount: Expr, change: int) -> Expr:
    """A state's `value` after an `amount` of a flow that makes this `change` to it."""
    return value + amount * change if change > 0 else value - amount * -change


def demographic_deviation(rate: Expr) -> Expr:
    """The coefficient of a flow's demographic noise."""
    return apply("sqrt", apply("abs", rate))


def start_variable(state: str) -> Expr:
    """What stands for a state's initial value among the constants. Its name seeds the draws of a sampled start."""
    return internal(f"start.{state}")
