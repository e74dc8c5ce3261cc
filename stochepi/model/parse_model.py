"""From a model's keywords to its `Equations`."""

import graphlib
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import TypedDict

from stochepi import checks, limits
from stochepi.errors import ModelError
from stochepi.expressions.lags import lags_in
from stochepi.expressions.parser import Scope, Source, mentioned
from stochepi.expressions.tree import Expr, evaluate, var
from stochepi.frozen import FrozenDict
from stochepi.system.equations import Bounds, Equations, Event, Flow, Places, State, start_variable

_RESERVED = ("t", "time", "path", "statistic")
_SPECIES = re.compile(r"\s*([1-9][0-9]{0,5})?\s*\*?\s*([^\W\d]\w*)\s*")  # as in "2 A"


class EventKeywords(TypedDict):
    """An event as written."""

    at: Source
    set: dict[str, Source]


class ModelKeywords(TypedDict):
    """The arguments of `Model`, in the right shapes."""

    states: dict[str, Source]
    parameters: dict[str, Source]
    controls: dict[str, list[Source]]
    flows: list[str]
    drift: dict[str, Source]
    noise: dict[str, dict[str, Source]] | str
    observables: dict[str, Source]
    events: list[EventKeywords]
    history: dict[str, Source]
    signed: list[str]


def parse_equations(keywords: ModelKeywords, text: str) -> tuple[Equations, dict[str, float]]:
    """The equations of the model that prints as `text`, and the value of each of its parameters."""
    _check_names(keywords)
    states, controls, noise = keywords["states"], keywords["controls"], keywords["noise"]
    scope = _scope(keywords)

    def by_state(entries: Mapping[str, Source], place: str) -> Mapping[str, Expr]:
        trees = {}
        for name, source in entries.items():
            checks.known(name, states, place, "state")
            trees[name] = scope.parse(source, f"{place} of {name!r}")
        return FrozenDict(trees)

    demographic, processes = (True, {}) if isinstance(noise, str) else (False, noise)
    if demographic and not keywords["flows"]:
        raise ModelError(f'noise="{noise}" gives noise to flows, and this model has none. Add flows.')
    initial = _initial_values(states, scope)
    bounds = {name: _bounds(name, ends, scope, frozenset(controls)) for name, ends in controls.items()}
    flows = tuple(_flow(flow, scope, states) for flow in keywords["flows"])
    drift = by_state(keywords["drift"], "drift")
    coefficients = {process: by_state(entries, f"noise {process!r}") for process, entries in processes.items()}
    events = []
    for k, event in enumerate(keywords["events"], 1):
        at = scope.constant(event["at"], f"time of event {k}")
        events.append(Event(f"event {k}", at, by_state(event["set"], f"event {k}")))
    history = {name: _history(name, past, scope, [*states, *controls]) for name, past in keywords["history"].items()}
    signed = {checks.known(name, states, "signed", "state") for name in keywords["signed"]}

    constants = _constants(keywords, scope, initial)

    def value(tree: Expr, place: str) -> float:
        return checks.number(evaluate(tree, constants), place)

    parameters = {name: value(scope.meanings[name], f"parameter {name!r}") for name in keywords["parameters"]}
    records = {}
    for name, tree in initial.items():
        records[name] = State(tree, value(tree, f"initial value of {name!r}"), name in signed)
    equations = Equations(
        text=text,
        scope=scope,
        constants=FrozenDict(constants),
        states=FrozenDict(records),
        controls=FrozenDict(bounds),
        flows=flows,
        drift=drift,
        noise=FrozenDict(coefficients),
        demographic=demographic,
        whole_people=noise == "demographic",
        observables=FrozenDict({name: scope.meanings[name] for name in keywords["observables"]}),
        events=tuple(events),
        history=FrozenDict(history),
    )
    _check_values(equations)
    return equations, parameters


def parse_route(route: str, states: Collection[str], place: str) -> dict[str, int]:
    """What "2 A + B -> C" does to each state."""
    sides = route.replace("→", "->").split("->")
    if len(sides) != 2:
        raise ModelError(f'{place}: write it as "S -> I: rate", "-> S: rate" or "I ->: rate".')
    change: dict[str, int] = {}
    for sign, side in zip((-1, 1), sides, strict=True):
        for term in side.split("+") if side.strip() else []:
            match = _SPECIES.fullmatch(" ".join(term.split()))
            count, name = match.groups() if match else (None, term.strip())
            checks.known(name, states, place, "state")
            change[name] = change.get(name, 0) + sign * int(count or 1)
    if not any(change.values()):
        raise ModelError(f"{place}: it changes no state. Name a source or a different target.")
    return {name: amount for name, amount in change.items() if amount}


def check_delays(equations: Equations, places: Places) -> None:
    """Refuses a delay that is negative or infinite."""
    for place, tree in places:
        for node in lags_in([tree]):
            delay = equations.value(node.args[1])
            if not 0 <= delay < math.inf:
                raise ModelError(f"{place}: the delay is {delay:g}. A delay is zero or more.")


def _declared_names(keywords: ModelKeywords) -> dict[str, Collection[str]]:
    return {
        "states": keywords["states"],
        "parameters": keywords["parameters"],
        "controls": keywords["controls"],
        "observables": keywords["observables"],
    }


def _check_names(keywords: ModelKeywords) -> None:
    if not 0 < len(keywords["states"]) <= limits.STATES or len(keywords["flows"]) > limits.FLOWS:
        raise ModelError(f"states: a model has 1 to {limits.STATES} states and at most {limits.FLOWS} flows.")
    seen: dict[str, str] = {}
    for kind, names in _declared_names(keywords).items():
        for name in names:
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


def _scope(keywords: ModelKeywords) -> Scope:
    """What each name means, with derived parameters and observables written out."""
    states, controls = keywords["states"], keywords["controls"]
    parameters, observables = keywords["parameters"], keywords["observables"]
    meanings = {name: var(name) for name in [*states, *controls, *parameters, *observables]}
    so_far = Scope(meanings, frozenset([*states, *controls, *observables]))
    for name in _in_order(parameters, "parameters"):
        tree = so_far.constant(parameters[name], f"parameter {name!r}")
        meanings[name] = tree if tree.names else var(name)
    for name in _in_order(observables, "observables"):
        meanings[name] = so_far.parse(observables[name], f"observable {name!r}")
    return Scope(FrozenDict(meanings), so_far.varying)


def _in_order(definitions: Mapping[str, Source], place: str) -> list[str]:
    """The names, each after those that its definition uses."""
    graph = {name: sorted(mentioned(source) & definitions.keys()) for name, source in definitions.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(error.args[1])
        raise ModelError(f"{place}: defined in a circle ({circle}). Write one of them out.") from None


def _initial_values(states: Mapping[str, Source], scope: Scope) -> dict[str, Expr]:
    meanings = dict(scope.meanings)
    at_start = Scope(meanings, scope.varying)
    for name in _in_order(states, "initial values"):
        tree = at_start.constant(states[name], f"initial value of {name!r}")
        meanings[name] = tree if tree.names else start_variable(name)
    return {name: meanings[name] for name in states}


def _constants(keywords: ModelKeywords, scope: Scope, initial: Mapping[str, Expr]) -> dict[str, float]:
    """The parameters and initial values that are plain numbers, by the names of their variables."""
    written = {}
    for name, source in keywords["parameters"].items():
        if scope.meanings[name] is var(name):
            written[name] = source
    for name, source in keywords["states"].items():
        if initial[name] is start_variable(name):
            written[initial[name].name] = source
    return {name: scope.parse(source, name).value for name, source in written.items()}


def _flow(text: str, scope: Scope, states: Collection[str]) -> Flow:
    """A flow written as "2 A + B -> C: rate"."""
    place = f'flow "{checks.shorten(text)}"'
    route, colon, rate = text.partition(":")
    change = parse_route(route if colon else "", states, place)
    return Flow(place, scope.parse(rate, place), FrozenDict(change))


def _bounds(name: str, ends: Sequence[Source], scope: Scope, controls: frozenset[str]) -> Bounds:
    place = f"bounds of {name!r}"
    bounds = Bounds(*(scope.parse(end, place) for end in ends))
    for end in bounds:
        scope.forbid(end, controls, place, "states, parameters and t, or a constraint")
    return bounds


def _history(name: str, source: Source, scope: Scope, signals: list[str]) -> Expr:
    checks.known(name, signals, "history", "state or control")
    place = f"history of {name!r}"
    tree = scope.parse(source, place)
    scope.forbid(tree, scope.varying, place, "parameters and t")
    return tree


def _check_values(equations: Equations) -> None:
    for name, state in equations.states.items():
        if state.start < 0 and not state.signed:
            raise ModelError(
                f"initial value of {name!r}: {state.start:g} is negative. "
                f'If it is no compartment, add signed=["{name}"].'
            )
    for name, bounds in equations.controls.items():
        if not lags_in(bounds):
            low, high = map(equations.value, bounds)
            if not low <= high or low == math.inf or high == -math.inf:
                raise ModelError(f"bounds of {name!r}: ({low:g}, {high:g}) is empty. Give (low, high).")
    for event in equations.events:
        if not equations.value(event.at) >= 0:
            raise ModelError(f"{event.place}: its time is {equations.value(event.at):g}. Time starts at 0.")
    check_delays(equations, equations.places())
