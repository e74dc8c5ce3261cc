"""From a model's keywords to its `Equations`. A line with indices gives one equation for each of their labels."""

import dataclasses
import functools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from stochepi import checks, limits
from stochepi.errors import ModelError
from stochepi.expressions.lags import lags_in
from stochepi.expressions.parser import Parser
from stochepi.expressions.scope import Assignment, Scope, Written
from stochepi.expressions.subscripts import Binding, Indices, change_along, located, merged, split_key
from stochepi.expressions.templates import Formula, Matrix
from stochepi.expressions.tree import ZERO, Expr, evaluate_all, names_in, walk
from stochepi.frozen import FrozenDict
from stochepi.io.garbage import collector_paused
from stochepi.model.definitions import Definitions
from stochepi.model.model_keywords import EventKeywords, ModelKeywords, names_in_keys
from stochepi.system.equations import Bounds, Equations, Event, Flow, Places, State, Trigger
from stochepi.system.next_generation import reproduction_tree


@collector_paused()
def parse_equations(keywords: ModelKeywords, declared: Scope, text: str) -> tuple[Equations, dict[str, float]]:
    """The equations of the model that prints as `text`, and the value of each parameter's entry that has a name."""
    definitions, noise = Definitions(keywords, declared), keywords["noise"]
    states, constants = names_in_keys(keywords["states"]), definitions.constants
    demographic, processes = (True, {}) if isinstance(noise, str) else (False, noise)
    if demographic and not keywords["flows"]:
        raise ModelError(f'noise="{noise}" gives noise to flows, and this model has none. Add flows.')

    flows: list[Flow] = []
    for flow in keywords["flows"]:
        flows += _flows(definitions.scope, flow, states)
        if len(flows) > limits.FLOWS:
            raise ModelError(f"flows: there are over {limits.FLOWS:,}. Use fewer groups, or a sparser matrix.")
    drift = _Table(definitions.scope, keywords["drift"], "drift").at({})
    if waiting := frozenset(definitions.entries_of(definitions.waiting)):
        for place, tree in [*((flow.place, flow.rate) for flow in flows), *(("drift", x) for x in drift.values())]:
            definitions.scope.forbid(tree, waiting, place, "a control with a rule, or an event, to act on it")
    scope = definitions.finished(functools.partial(reproduction_tree, flows, drift, frozenset(definitions.states)))

    signed = {entry for key in keywords["signed"] for entry in scope.entries(key, "signed", states, "state")}
    starts = _values(definitions.initial, constants, "initial value of")
    parameters = _parameter_values(scope, definitions.parameters, constants)
    events = [event for k, own in enumerate(keywords["events"], 1) for event in _events(scope, own, f"event {k}")]
    equations = Equations(
        text=text,
        scope=scope,
        constants=FrozenDict(constants),
        states=FrozenDict({name: State(x, starts[name], name in signed) for name, x in definitions.initial.items()}),
        controls=FrozenDict(_bounds(scope, keywords["controls"], frozenset(definitions.controls))),
        flows=tuple(flows),
        drift=drift,
        noise=FrozenDict(pair for name, table in processes.items() for pair in _processes(scope, name, table)),
        demographic=demographic,
        whole_people=noise == "demographic",
        observables=FrozenDict({name: scope.meanings[name] for name in definitions.observables}),
        events=tuple(event for event in events if isinstance(event, Event)),
        history=_history(scope, keywords["history"]),
        triggers=tuple(event for event in events if isinstance(event, Trigger)),
        tables=FrozenDict(definitions.tables),
    )
    if scope.clock.origin:  # the state of a model that starts later has the events up to then in it
        to_come = tuple(event for event in equations.events if not equations.value(event.at) <= 0)
        equations = dataclasses.replace(equations, events=to_come)
    _check_values(equations)
    refuse_radius(equations, ((f"bounds of {name!r}", end) for name, own in equations.controls.items() for end in own))
    refuse_radius(equations, (("noise", tree) for own in equations.noise.values() for tree in own.values()))
    return equations, parameters


def with_constants(
    equations: Equations, changes: Mapping[str, float], parameters: Iterable[str], text: str
) -> tuple[Equations, dict[str, float]]:
    """What `parse_equations` would give if only some constants were others, without parsing anything again."""
    constants = FrozenDict({**equations.constants, **changes})
    starts = _values({name: state.initial for name, state in equations.states.items()}, constants, "initial value of")
    states = FrozenDict({name: State(own.initial, starts[name], own.signed) for name, own in equations.states.items()})
    values = _parameter_values(equations.scope, parameters, constants)
    equations = dataclasses.replace(equations, text=text, constants=constants, states=states)
    _check_values(equations)
    return equations, values


def check_delays(equations: Equations, places: Places) -> None:
    """Refuses a delay that is negative or infinite."""
    listed = list(places)
    for node in lags_in(tree for _, tree in listed):
        delay = equations.value(node.args[1])
        if not 0 <= delay < math.inf:
            place = next(place for place, tree in listed if node in lags_in([tree]))
            raise ModelError(f"{place}: the delay is {delay:g}. A delay is zero or more.")


def refuse_radius(equations: Equations, places: Places) -> None:
    """Refuses a reproduction number with no formula where engines need derivatives."""
    for place, tree in places if equations.has_radius else ():
        if any(node.op == "radius" for node in walk(tree)):
            raise ModelError(
                f"{place}: the reproduction number of several kinds of cases is an eigenvalue, and cannot be used "
                'here. Use it in observables, in outcomes, or in the "when" of an event.'
            )


def parse_ranges(scope: Scope, table: Mapping[str, Sequence[Written]], kind: str) -> dict[str, tuple[Expr, Expr]]:
    """The two ends that a table of ranges gives to each entry."""
    result: dict[str, tuple[Expr, Expr]] = {}
    for keys in names_in_keys(table).values():
        for key in keys:
            place = f"{kind} {key!r}"
            low, high = (Assignment.of(scope, scope.subscripted(key, place), end, place).trees() for end in table[key])
            result |= {entry: (low[entry], high[entry]) for entry in low}
    return result


class _Table:
    """Values for states, such as the drift. `outer` are the indices that its event or Wiener process binds."""

    def __init__(self, scope: Scope, table: Mapping[str, Written], place: str, outer: Indices | None = None) -> None:
        self.lines = []
        for keys in names_in_keys(table).values():
            for key in keys:
                own = f"{place} of {key!r}"
                self.lines.append(Assignment.of(scope, scope.subscripted(key, own), table[key], own, outer))

    def at(self, outer: Binding) -> Mapping[str, Expr]:
        """The tree of each entry."""
        return FrozenDict(pair for line in self.lines for pair in line.trees(outer).items())


def _flows(scope: Scope, text: str, states: Collection[str]) -> Iterator[Flow]:
    """The flows that "2 A[a] + B -> C[a + 1]: rate" stands for, wherever its states exist and its rate is not 0."""
    place = f'flow "{checks.shorten(text)}"'
    parser = Parser(scope.tokens(text, place), scope, ())
    route = parser.route(states)
    if not parser.tokens.skip(":"):
        raise ModelError(f'{place}: write it as "S -> I: rate", "-> S: rate" or "I ->: rate".')
    if all(sum(count for count, other in route if other == state) == 0 for _, state in route):
        raise ModelError(f"{place}: it changes no state. Name a source or a different target.")
    indices = merged((state.indices for _, state in route), place)
    rate = parser.run().bound_by(indices)
    for binding in rate.nonzero(indices):
        if (change := change_along(route, binding)) and ((tree := rate.at(binding)) is not ZERO or not indices):
            yield Flow(located(place, binding), tree, FrozenDict(change))


def _processes(scope: Scope, name: str, table: Mapping[str, Written]) -> Iterator[tuple[str, Mapping[str, Expr]]]:
    """One Wiener process, or with a name such as "W[a]" an independent one for each label."""
    place = f"noise {name!r}"
    own = [index.name for index in split_key(name, place)[1]] if scope.groups else []
    in_keys = merged((scope.subscripted(key, place).indices for key in table), place)
    for k, index in enumerate(own):
        if index not in in_keys and list(in_keys.values()).count(index) == 1:  # "W[age]" over "S[a]"
            own[k] = next(name for name, group in in_keys.items() if group == index)
        elif index not in in_keys and index not in scope.groups:
            raise ModelError(f'{place}: no state in it has that index. Write it as {{"W[a]": {{"S[a]": ...}}}}.')
    indices = {index: in_keys.get(index, index) for index in own}
    for key in table:
        _refuse_other_names(indices, scope.subscripted(key, place).indices, f"{place} of {key!r}")
    coefficients = _Table(scope, table, place, indices)
    for binding in scope.bindings(indices, place):
        yield located(name, binding), coefficients.at(binding)


def _refuse_other_names(outer: Indices, inner: Indices, place: str) -> None:
    """Refuses "I[b]" beside "S[a]" under "W[a]", which would quietly give every process to every state."""
    for index, group in outer.items():
        if index not in inner and group in inner.values() and not any(outer.get(name) == group for name in inner):
            raise ModelError(f"{place}: use the index {index!r} here too.")


def _events(scope: Scope, event: EventKeywords, place: str) -> Iterator[Event | Trigger]:
    """One event, or one for each label of the indices in its time or its condition."""
    if "at" in event:
        cause = scope.moment(event["at"], f"time of {place}")
    else:
        cause = scope.formula(event["when"], f"condition of {place}")
    indices = open_indices(cause)
    assignments = _Table(scope, event["set"], place, indices)
    for binding in scope.bindings(indices, place):
        if "at" in event:
            at = scope.fixed(cause.at(binding), f"time of {place}") - scope.clock.offset
            yield Event(located(place, binding), at, assignments.at(binding))
        else:
            yield Trigger(located(place, binding), cause.at(binding), assignments.at(binding))


def open_indices(formula: Formula) -> Indices:
    """The indices of a line that holds for each of their labels."""
    indices = {name: group for name, group in formula.indices.items() if group}
    formula.bound_by(indices)
    return indices


def _bounds(scope: Scope, table: Mapping[str, Sequence[Written]], controls: frozenset[str]) -> dict[str, Bounds]:
    bounds = {name: Bounds(*ends) for name, ends in parse_ranges(scope, table, "bounds of").items()}
    if not names_in(end for ends in bounds.values() for end in ends).isdisjoint(controls):
        for name, ends in bounds.items():
            for end in ends:
                scope.forbid(end, controls, f"bounds of {name!r}", "states, parameters and t, or a constraint")
    return bounds


def _history(scope: Scope, table: Mapping[str, Written]) -> Mapping[str, Expr]:
    history = _Table(scope, table, "history").at({})
    for name, tree in history.items():
        scope.forbid(tree, scope.varying, f"history of {name!r}", "parameters and t")
    return history


def _values(trees: Mapping[str, Expr], constants: Mapping[str, float], kind: str) -> dict[str, float]:
    values = dict(zip(trees, map(float, evaluate_all(trees.values(), constants)), strict=True))
    for name, value in values.items():
        if not math.isfinite(value):
            checks.number(value, f"{kind} {name!r}")
    return values


def _parameter_values(scope: Scope, entries: Iterable[str], constants: Mapping[str, float]) -> dict[str, float]:
    for name, matrix in scope.matrices.items():
        _check_matrix(scope, name, matrix, constants)
    return _values({entry: scope.meanings[entry] for entry in entries}, constants, "parameter")


def _check_matrix(scope: Scope, name: str, matrix: Matrix, constants: Mapping[str, float]) -> None:
    formulas = {positions: cell for positions, cell in matrix.items() if isinstance(cell, Expr)}
    values = {**matrix, **dict(zip(formulas, evaluate_all(formulas.values(), constants), strict=True))}
    for positions, value in values.items():
        if not math.isfinite(value):
            checks.number(value, f"parameter {scope.families[name].entry(positions)!r}")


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
