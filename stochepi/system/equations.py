"""A model's keywords, checked and parsed into the equations that engines work from."""

import functools
import graphlib
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from stochepi import checks, limits
from stochepi.errors import ModelError
from stochepi.expressions.parser import Scope, mentioned
from stochepi.expressions.tree import TIME, ZERO, Expr, apply, names_in, substitute, total, var, walk, where

_RESERVED = ("t", "time", "path", "statistic")
_SPECIES = re.compile(r"\s*([1-9][0-9]{0,5})?\s*\*?\s*([^\W\d]\w*)\s*")


@dataclass(frozen=True)
class Flow:
    """A transfer at a total `rate`; `change` is what one unit of it does to each state."""

    place: str
    rate: Expr
    change: Mapping[str, int]


@dataclass(frozen=True)
class Event:
    """New values for some states at a time."""

    place: str
    at: Expr
    assignments: Mapping[str, Expr]


@dataclass(frozen=True)
class Equations:
    """dx = (flows + drift) dt + noise dW, with observables and derived parameters written out.

    Numbers that can change without compiling stay names: a parameter's own, and `start_name(state)`.
    """

    scope: Scope
    initial: Mapping[str, Expr]
    bounds: Mapping[str, tuple[Expr, Expr]]
    flows: tuple[Flow, ...]
    drift: Mapping[str, Expr]
    noise: Mapping[str, Mapping[str, Expr]]
    demographic: bool
    observables: Mapping[str, Expr]
    events: tuple[Event, ...]
    history: Mapping[str, Expr]
    signed: frozenset[str]

    @functools.cached_property
    def velocity(self) -> dict[str, Expr]:
        """The whole drift of each state."""
        return self.net([flow.rate for flow in self.flows])

    @functools.cached_property
    def draining(self) -> frozenset[str]:
        """The compartments whose equations alone would not keep them from going below zero."""
        losses = [(k, flow.rate) for flow in self.flows for k, change in flow.change.items() if change < 0]
        losses += self.drift.items()
        return frozenset(k for k, tree in losses if substitute(tree, {k: 0}) is not ZERO) - self.signed

    @functools.cached_property
    def limited_rates(self) -> list[Expr]:
        """The flows' rates, cut so that an empty compartment passes on only what it receives."""
        rates = [flow.rate for flow in self.flows]
        for name in (name for name in self.initial if name in self.draining):
            changes = [flow.change.get(name, 0) for flow in self.flows]
            gain = total(r * c for r, c in zip(rates, changes, strict=True) if c > 0) + self.drift.get(name, ZERO)
            loss = total(r * -c for r, c in zip(rates, changes, strict=True) if c < 0)
            short = apply("<=", var(name), 0) * apply(">", loss, apply("max", gain, 0))
            share = where(short, apply("max", gain, 0) / loss, 1)
            rates = [r * share if c < 0 else r for r, c in zip(rates, changes, strict=True)]
        return rates

    def net(self, rates: list[Expr]) -> dict[str, Expr]:
        """The drift of each state if the flows ran at `rates`."""
        result = {name: self.drift.get(name, ZERO) for name in self.initial}
        for flow, rate in zip(self.flows, rates, strict=True):
            for name, change in flow.change.items():
                result[name] = result[name] + rate * change if change > 0 else result[name] - rate * -change
        return result

    @functools.cached_property
    def diffusion(self) -> list[dict[str, Expr]]:
        """For each Wiener process, its coefficient in each state that it moves."""
        if not self.demographic:
            return [dict(column) for column in self.noise.values()]
        return [{name: spread(f.rate) * change for name, change in f.change.items()} for f in self.flows]

    def covariance(self, a: str, b: str, rates: list[Expr]) -> Expr:
        """The covariance of two states' noise per unit time, if the flows ran at `rates`."""
        if not self.demographic:
            return total(g.get(a, ZERO) * g.get(b, ZERO) for g in self.noise.values())
        return total(
            apply("abs", rate) * (flow.change.get(a, 0) * flow.change.get(b, 0))
            for flow, rate in zip(self.flows, rates, strict=True)
        )

    def places(self) -> Iterator[tuple[str, Expr]]:
        """Every expression that is evaluated along a path, with the words that locate it."""
        yield from ((f"observable {name!r}", tree) for name, tree in self.observables.items())
        yield from ((f"bounds of {name!r}", end) for name, ends in self.bounds.items() for end in ends if end.args)
        yield from ((flow.place, flow.rate) for flow in self.flows)
        yield from ((f"drift of {name!r}", tree) for name, tree in self.drift.items())
        for process, column in self.noise.items():
            yield from ((f"noise {process!r} of {name!r}", tree) for name, tree in column.items())
        yield from ((event.place, tree) for event in self.events for tree in event.assignments.values())

    def needed(self, roots: Iterable[Expr]) -> list[str]:
        """The states that `roots` depend on, directly or through the dynamics, in declared order."""
        names = names_in([*roots, *(end for ends in self.bounds.values() for end in ends)])
        while True:
            trees = [tree for name, tree in self.velocity.items() if name in names]
            trees += [tree for column in self.diffusion for name, tree in column.items() if name in names]
            trees += [tree for e in self.events for name, tree in e.assignments.items() if name in names]
            # A flow stops when its source is empty, so its targets depend on the source.
            trees += [
                var(name)
                for flow in self.flows
                if not names.isdisjoint(flow.change)
                for name, change in flow.change.items()
                if change < 0 and name not in self.signed
            ]
            if names_in(trees) <= names:
                return [name for name in self.initial if name in names]
            names |= names_in(trees)


def spread(rate: Expr) -> Expr:
    """The coefficient of a flow's demographic noise."""
    return apply("sqrt", apply("abs", rate))


def start_name(state: str) -> str:
    """The name of a state's initial value among a model's constants."""
    return f"@start.{state}"


def lags_in(trees: Iterable[Expr]) -> list[Expr]:
    """The distinct `lag` terms."""
    return [node for node in walk(*trees) if node.op == "lag"]


def parse_equations(spec: Mapping[str, Any]) -> Equations:
    """The equations of a model whose keywords have the right shapes."""
    states, controls = spec["states"], spec["controls"]
    _check_names(spec)
    meanings = {name: var(name) for kind in ("states", "controls", "parameters", "observables") for name in spec[kind]}
    scope = Scope(meanings, frozenset([*states, *controls, *spec["observables"]]))
    for name in _in_order(spec["parameters"], "parameters"):
        if isinstance(source := spec["parameters"][name], str):
            tree = scope.constant(source, f"parameter {name!r}")
            meanings[name] = tree if tree.names else var(name)
    for name in _in_order(spec["observables"], "observables"):
        meanings[name] = scope.parse(spec["observables"][name], f"observable {name!r}")

    def by_state(entries: Mapping[str, Any], place: str) -> dict[str, Expr]:
        return {
            checks.known(name, states, place, "state"): scope.parse(source, f"{place} of {name!r}")
            for name, source in entries.items()
        }

    demographic = spec["noise"] == "demographic"
    if demographic and not spec["flows"]:
        raise ModelError('noise="demographic" gives noise to flows, and this model has none. Add flows.')
    return Equations(
        scope=scope,
        initial=_initial(states, scope),
        bounds={name: _bounds(name, ends, scope, frozenset(controls)) for name, ends in controls.items()},
        flows=tuple(parse_flow(text, scope, states) for text in spec["flows"]),
        drift=by_state(spec["drift"], "drift"),
        noise={} if demographic else {w: by_state(column, f"noise {w!r}") for w, column in spec["noise"].items()},
        demographic=demographic,
        observables={name: meanings[name] for name in spec["observables"]},
        events=tuple(
            Event(f"event {k}", scope.constant(e["at"], f"time of event {k}"), by_state(e["set"], f"event {k}"))
            for k, e in enumerate(spec["events"], 1)
        ),
        history={name: _history(name, source, scope, [*states, *controls]) for name, source in spec["history"].items()},
        signed=frozenset(checks.known(name, states, "signed", "state") for name in spec["signed"]),
    )


def parse_flow(text: str, scope: Scope, states: Mapping[str, Any]) -> Flow:
    """A flow written as "2 A + B -> C: rate"."""
    place = f'flow "{checks.shorten(text)}"'
    route, colon, rate = text.partition(":")
    change = parse_route(route if colon else "", states, place)
    return Flow(place, scope.parse(rate, place), change)


def parse_route(route: str, states: Mapping[str, Any], place: str) -> dict[str, int]:
    """What "2 A + B -> C" does to each state."""
    sides = route.replace("→", "->").split("->")
    if len(sides) != 2:
        raise ModelError(f'{place}: write it as "S -> I: rate", "-> S: rate" or "I ->: rate".')
    change: dict[str, int] = {}
    for sign, side in zip((-1, 1), sides, strict=True):
        for term in side.split("+") if side.strip() else []:
            match = _SPECIES.fullmatch(" ".join(term.split()))
            name = checks.known(match[2] if match else term.strip(), states, place, "state")
            change[name] = change.get(name, 0) + sign * int((match and match[1]) or 1)
    if not any(change.values()):
        raise ModelError(f"{place}: it changes no state. Name a source or a different target.")
    return {name: amount for name, amount in change.items() if amount}


def _check_names(spec: Mapping[str, Any]) -> None:
    if not 0 < len(spec["states"]) <= limits.STATES or len(spec["flows"]) > limits.FLOWS:
        raise ModelError(f"states: a model has 1 to {limits.STATES} states and at most {limits.FLOWS} flows.")
    seen: dict[str, str] = {}
    for kind in ("states", "parameters", "controls", "observables"):
        for name in spec[kind]:
            if not re.fullmatch(r"[^\W\d]\w*", name) or not name.isidentifier():
                raise ModelError(
                    f"{kind}: {checks.shorten(name)!r} is not a name. "
                    "Use letters, digits and _, starting with a letter."
                )
            if name in _RESERVED:
                raise ModelError(f"{kind}: {name!r} names time or a dimension of results. Rename it.")
            if name in seen:
                raise ModelError(f"{kind}: {name!r} is already in {seen[name]}. Rename one of them.")
            seen[name] = kind


def _in_order(definitions: Mapping[str, Any], place: str) -> list[str]:
    graph = {name: sorted(mentioned(source) & definitions.keys()) for name, source in definitions.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(error.args[1])
        raise ModelError(f"{place}: defined in a circle ({circle}). Write one of them out.") from None


def _initial(states: Mapping[str, Any], scope: Scope) -> dict[str, Expr]:
    meanings = dict(scope.meanings)
    at_start = Scope(meanings, scope.varying)
    for name in _in_order(states, "initial values"):
        tree = at_start.constant(states[name], f"initial value of {name!r}")
        meanings[name] = tree if tree.names else var(start_name(name))
    return {name: meanings[name] for name in states}


def _bounds(name: str, ends: tuple[Any, Any], scope: Scope, controls: frozenset[str]) -> tuple[Expr, Expr]:
    place = f"bounds of {name!r}"
    low, high = (scope.parse(end, place) for end in ends)
    for end in (low, high):
        scope.forbid(end, controls, place, "states, parameters and t, or a constraint")
    return low, high


def _history(name: str, source: Any, scope: Scope, signals: list[str]) -> Expr:
    place = f"history of {checks.known(name, signals, 'history', 'state or control')!r}"
    tree = scope.parse(source, place)
    scope.forbid(tree, scope.varying - TIME.names, place, "parameters and t")
    return tree
