"""One larger model that follows several scenarios at once, under the same controls and decisions.

Each scenario has its own copy of the unknown constants, and of the states that those can affect. The values of the
constants stay names, so another choice of as many scenarios runs the same code.
"""

import dataclasses
import functools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence

from stochepi.errors import ModelError
from stochepi.expressions.expectations import has_expectation
from stochepi.expressions.lags import lags_in
from stochepi.expressions.tree import Expr, apply, clip, evaluate, fold, num, rebuild, var
from stochepi.frozen import FrozenDict
from stochepi.system.equations import Bounds, Equations, Event, Flow, State
from stochepi.system.objective import Objective

_GROUP = "@scenario"  # as a group of the larger model, it has the generated code loop over the copies
_SPELLED_OUT = 12  # up to so many states, code without loops compiles as fast


def uncertain_names(equations: Equations, unknown: Iterable[str]) -> frozenset[str]:
    """The unknown constants, and the states and controls that differ with them under one plan.

    A control does if its bounds do, since each path keeps it within its own.
    """
    links: list[tuple[Collection[str], Collection[str]]] = []  # what is read, and what that moves
    links += [(state.initial.names, [name]) for name, state in equations.states.items()]
    links += [(tree.names, [name]) for name, tree in [*equations.drift.items(), *equations.history.items()]]
    links += [(low.names | high.names, [name]) for name, (low, high) in equations.controls.items()]
    links += [(flow.rate.names.union(flow.change), flow.change) for flow in equations.flows]
    for event in equations.events:
        links += [(tree.names | event.at.names, [name]) for name, tree in event.assignments.items()]
    for trigger in equations.triggers:
        links += [(tree.names | trigger.condition.names, [name]) for name, tree in trigger.assignments.items()]
    found = set(unknown)
    while more := {name for read, moved in links if not found.isdisjoint(read) for name in moved} - found:
        found |= more
    return frozenset(found)


def left_to_chance(objective: Objective, uncertain: frozenset[str]) -> Objective:
    """The objective without the constraints that read the same in every scenario, as a plan's budget does."""
    kept = [c for c in objective.constraints if has_expectation(c.excess) or not uncertain.isdisjoint(c.excess.names)]
    return dataclasses.replace(objective, constraints=tuple(kept))


class Scenario:
    """Writes expressions as they read in the k-th scenario."""

    def __init__(self, equations: Equations, uncertain: frozenset[str], k: int) -> None:
        self._uncertain, self._number = uncertain, k + 1
        self._copies = {var(name): var(self.name(name)) for name in uncertain - equations.controls.keys()}
        for name, bounds in equations.controls.items():
            if name in uncertain:
                low, high = (self.tree(end) for end in bounds)
                self._copies[var(name)] = clip(var(name), *_differing(Bounds(low, high), bounds))

    def name(self, name: str) -> str:
        """That of its copy of a state or a constant."""
        return f"{name}#{self._number}" if name in self._uncertain else name

    def tree(self, tree: Expr) -> Expr:
        """Its copy of an expression."""
        return fold(tree, rebuild, self._copies)

    def trees(self, by_name: Mapping[str, Expr]) -> dict[str, Expr]:
        """Its copy of an expression for each of some states."""
        return {self.name(name): self.tree(tree) for name, tree in by_name.items()}


def _differing(own: Bounds, written: Bounds) -> Bounds:
    """A scenario's bounds, without an end that all share: the plan itself keeps within that."""
    return Bounds(
        num(-math.inf) if own.low is written.low else own.low, num(math.inf) if own.high is written.high else own.high
    )


def refuse_uncopyable(equations: Equations, uncertain: frozenset[str], costs: Iterable[Expr]) -> None:
    """Refuses the past of a control that each scenario holds within bounds of its own."""
    for node in lags_in([*(tree for _, tree in equations.places()), *costs]):
        if (name := node.args[0].name) in uncertain and name in equations.controls:
            raise ModelError(
                f"bounds of {name!r}: they differ within the sample, and then a plan cannot take lag({name}, ...). "
                f"Give {name} fixed bounds, and write min({name}, ...) where it acts."
            )


def side_by_side(
    equations: Equations, scenarios: Sequence[Scenario], values: Mapping[str, Iterable[float]]
) -> Equations:
    """The equations of all the scenarios, where `values` has each unknown constant's value in each."""
    constants = {name: value for name, value in equations.constants.items() if name not in values}
    for name, column in values.items():
        constants |= {scenario.name(name): float(value) for scenario, value in zip(scenarios, column, strict=True)}
    states, drift, history, flows = dict[str, State](), dict[str, Expr](), dict[str, Expr](), list[Flow]()
    for scenario in scenarios:
        for name, state in equations.states.items():
            initial = scenario.tree(state.initial)
            states[scenario.name(name)] = State(initial, float(evaluate(initial, constants)), state.signed)
        drift |= scenario.trees(equations.drift)
        history |= scenario.trees(equations.history)
        for flow in equations.flows:
            change = FrozenDict({scenario.name(name): amount for name, amount in flow.change.items()})
            if change != flow.change or scenario is scenarios[0]:
                flows.append(Flow(flow.place, scenario.tree(flow.rate), change))
    varying = frozenset([*states, *equations.controls])
    groups = {_GROUP: tuple(range(len(scenarios)))} if len(states) > _SPELLED_OUT else {}
    scope = dataclasses.replace(
        equations.scope,
        meanings=FrozenDict({**equations.scope.meanings, **{name: var(name) for name in states}}),
        varying=varying,
        groups=FrozenDict({**equations.scope.groups, **groups}),
    )
    return dataclasses.replace(
        equations,
        scope=scope,
        constants=FrozenDict(constants),
        states=FrozenDict(states),
        controls=FrozenDict({name: _widest(bounds, scenarios) for name, bounds in equations.controls.items()}),
        flows=tuple(flows),
        drift=FrozenDict(drift),
        noise=FrozenDict(),
        observables=FrozenDict(),
        events=tuple(copy for event in equations.events for copy in _events(event, scenarios)),
        history=FrozenDict(history),
    )


def extended(
    equations: Equations, constants: Mapping[str, float], states: Mapping[str, tuple[Expr, Expr]]
) -> Equations:
    """The equations with more constants, and with more signed states, each with its initial value and its drift."""
    known = {**equations.constants, **constants}
    added = {
        name: State(initial, float(evaluate(initial, known)), signed=True) for name, (initial, _) in states.items()
    }
    meanings = {**equations.scope.meanings, **{name: var(name) for name in states}}
    return dataclasses.replace(
        equations,
        scope=dataclasses.replace(
            equations.scope, meanings=FrozenDict(meanings), varying=equations.scope.varying.union(states)
        ),
        constants=FrozenDict(known),
        states=FrozenDict({**equations.states, **added}),
        drift=FrozenDict({**equations.drift, **{name: drift for name, (_, drift) in states.items()}}),
    )


def _widest(bounds: Bounds, scenarios: Sequence[Scenario]) -> Bounds:
    """Bounds within which the plan can do all that any scenario allows."""

    def outermost(end: Expr, inward: str, outward: str) -> Expr:
        if end.op == inward:  # in `min(most, S)` the fixed part stays a bound of its own, which solvers know as one
            return apply(inward, *(outermost(part, inward, outward) for part in end.args))
        copies = dict.fromkeys(scenario.tree(end) for scenario in scenarios)
        return functools.reduce(functools.partial(apply, outward), copies)

    return Bounds(outermost(bounds.low, "max", "min"), outermost(bounds.high, "min", "max"))


def _events(event: Event, scenarios: Sequence[Scenario]) -> list[Event]:
    """One for each time at which the scenarios have it."""
    by_time: dict[Expr, dict[str, Expr]] = {}
    for scenario in scenarios:
        by_time.setdefault(scenario.tree(event.at), {}).update(scenario.trees(event.assignments))
    return [Event(event.place, at, FrozenDict(assignments)) for at, assignments in by_time.items()]
