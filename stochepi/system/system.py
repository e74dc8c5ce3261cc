"""`System`: equations with a source for each control. It is what every engine is handed.

To close an expression is to write out its controls and delays, so that it reads only states, constants, time
and inputs. Inputs are what arithmetic cannot give, and an engine fills them in: past states (`lags`), values from
a policy's table (`lookups`), and controls that are left to an optimiser.

A system never changes. An engine that evaluates more than the model's own expressions gets a new system from
`including`, so that the inputs, breakpoints and diagnoses cover those too.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.intervals import Interval
from stochepi.expressions.lags import delayed
from stochepi.expressions.tree import (
    ZERO,
    Expr,
    Point,
    apply,
    clip,
    evaluate_all,
    fold,
    names_in,
    rebuild,
    substitute,
    var,
    walk,
    where,
)
from stochepi.expressions.variables import TIME, at_time, internal
from stochepi.frozen import FrozenDict
from stochepi.numerics.arrays import Array, Numbers
from stochepi.system.equations import Equations, Places
from stochepi.system.network_policy import formulas_in, trained_of, with_operands_first
from stochepi.system.policy import Policy, coordinates_of
from stochepi.system.schedule import Schedule, find_schedule, phased, phased_node


@dataclass(frozen=True)
class Lag:
    """An input that holds the value which a state, or a free control, had `delay` ago."""

    name: str
    delay: Expr
    variable: Expr


@dataclass(frozen=True)
class Lookup:
    """One reading of the policy's table or network, `delay` ago: at `coordinates`, into one input per control."""

    delay: Expr
    coordinates: tuple[Expr, ...]
    outputs: tuple[Expr, ...]


@dataclass(frozen=True)
class System:
    """Equations under a policy. Make one with `closed_loop` or `open_loop`."""

    equations: Equations
    constants: Mapping[str, float]  # the model's, then the numbers in `rules`
    rules: Mapping[str, Expr]  # the controls that follow a formula
    table: Policy | None  # gives the other controls; without it they are free
    lags: tuple[Lag, ...] = ()
    lookups: tuple[Lookup, ...] = ()
    closed: Mapping[Expr, Expr] = field(default_factory=FrozenDict)  # each included expression, and its closed form
    places: tuple[tuple[str, Expr], ...] = ()  # closed expressions that may be blamed for a NaN
    # Constants that may later be given other values in these ranges. Generated code must be right for them all.
    undecided: Mapping[str, Interval] = field(default_factory=FrozenDict)

    @property
    def free_controls(self) -> list[str]:
        """The controls that an optimiser supplies."""
        return [] if self.table else [name for name in self.equations.controls if name not in self.rules]

    @property
    def inputs(self) -> list[str]:
        """The names that an engine fills in before each evaluation."""
        return self.free_controls + _input_names(self.lags, self.lookups)

    @functools.cached_property
    def varying(self) -> frozenset[str]:
        """The names that differ between paths and moments."""
        return frozenset([*self.equations.states, *self.inputs])

    @property
    def reported(self) -> dict[str, Expr]:
        """The states, controls and observables, closed."""
        return {name: self.close(tree) for name, tree in self.equations.variables.items()}

    @property
    def knots(self) -> Array:
        """The times of the policy's table."""
        return self.table.times if self.table else np.zeros(0)

    def including(self, *trees: Expr, place: str = "") -> System:
        """The system that also evaluates `trees`. With a `place`, a failure can be blamed on them."""
        return self.including_places((place, tree) for tree in trees)

    def including_places(self, places: Places) -> System:
        """As `including`, with a place for each expression."""
        closer, located = _Closer(self), list(self.places)
        for place, tree in places:
            closed = closer.close(tree)
            if place:
                located.append((place, closed))
        return dataclasses.replace(
            self,
            lags=tuple(closer.lags.values()),
            lookups=tuple(closer.lookups.values()),
            closed=FrozenDict(closer.closed),
            places=tuple(located),
        )

    def close(self, tree: Expr) -> Expr:
        """`tree` in terms of states, inputs, constants and time. Its delays must be among those included."""
        if tree in self.closed:
            return self.closed[tree]
        closer = self._closer
        closed = closer.close(tree)
        if len(closer.lags) > len(self.lags) or len(closer.lookups) > len(self.lookups):
            del vars(self)["_closer"]
            raise ValueError("The expression needs an input that the system lacks. Use including() first.")
        return closed

    @functools.cached_property
    def _closer(self) -> _Closer:
        """It remembers the terms that expressions share, such as a total over thousands of towns."""
        return _Closer(self)

    def __getstate__(self) -> dict[str, object]:
        state = {name: value for name, value in vars(self).items() if name != "_closer"}
        return with_operands_first(state, self.closed.values()) if trained_of(self.table) else state

    def schedule(self) -> Schedule:
        """The breakpoints of all that is included."""
        delays = {lag.delay for lag in self.lags}
        delays |= {lookup.delay for lookup in self.lookups if lookup.delay is not ZERO}
        return find_schedule(self.equations, self.closed.values(), self.varying, delays)

    def initial_state(self, constants: Point) -> dict[str, Numbers]:
        """The initial state with these constants, refused if a compartment would be negative."""
        states = self.equations.states
        values = dict(zip(states, evaluate_all((state.initial for state in states.values()), constants), strict=True))
        for (name, value), state in zip(values.items(), states.values(), strict=True):
            allowed = (abs(value) < np.inf) & ((value >= 0) | state.signed)
            if allowed is not True and not np.all(allowed):  # numpy is slow on the plain number of a single path
                raise ModelError(f"initial value of {name!r}: became {np.min(value):g}. Narrow what it is drawn from.")
        return values

    def blame(self, values: Point, t: float, also: Places = ()) -> ModelError:
        """The error for a path that stopped being finite, from its last finite `values`.

        `also` are further closed expressions that may be at fault.
        """
        point = {**values, **at_time(t)}
        state = ", ".join(f"{name} = {values[name]:.6g}" for name in self.equations.states)
        state = checks.shorten(state, checks.LIST_WIDTH)
        places, when = [*self.places, *also], self.equations.clock.shown(t)
        unknown = dict.fromkeys(names_in(tree for _, tree in places) - point.keys(), np.nan)
        found = evaluate_all((tree for _, tree in places), {**point, **unknown})
        for (place, tree), value in zip(places, found, strict=True):
            if not np.isfinite(value) and tree.names.isdisjoint(unknown):
                return ModelError(
                    f"{place}: became {'NaN' if np.isnan(value) else 'infinite'} at {when}, with "
                    f"{state}. Guard divisions, roots and logarithms with max()."
                )
        return ModelError(
            f"The state grew without bound near {when}, with {state}. "
            "Check the signs of the rates, or use a smaller dt."
        )


def closed_loop(equations: Equations, rules: Mapping[str, Expr] | None = None, table: Policy | None = None) -> System:
    """The system whose controls follow `table` or `rules`, within their bounds. Any others are zero."""
    constants = dict(equations.constants)

    def lift(node: Expr, args: list[Expr]) -> Expr:
        """Turns a rule's numbers into constants, so that another threshold compiles nothing."""
        if node.op == "num":
            variable = internal(f"policy{len(constants)}")
            constants[variable.name] = node.value
            return variable
        if node.op in ("**", "lag"):  # powers and delays decide what code is generated
            return rebuild(node, [args[0], node.args[1]])
        return rebuild(node, args)

    tabled = set(table.controls if table else ())
    all_rules = {name: ZERO for name in equations.controls if name not in tabled}
    shared: dict[Expr, Expr] = {}  # in a large model, the rules of all the groups may read one total
    for name, rule in (rules or {}).items():
        all_rules[name] = fold(rule, lift, shared if equations.is_large and rule.args else None)
    return _with_own_expressions(System(equations, FrozenDict(constants), FrozenDict(all_rules), table))


def open_loop(equations: Equations) -> System:
    """The system whose controls, present and past, are inputs for an optimiser to fill."""
    return _with_own_expressions(System(equations, equations.constants, FrozenDict(), None))


def _with_own_expressions(system: System) -> System:
    controls = [(f"policy for {name!r}", var(name)) for name in system.equations.controls]
    return system.including_places([*controls, *system.equations.places()])


def _input_names(lags: Iterable[Lag], lookups: Iterable[Lookup]) -> list[str]:
    names = [lag.variable.name for lag in lags]
    for lookup in lookups:
        names += [output.name for output in lookup.outputs]
    return names


class _Closer:
    """Closes expressions, and collects the inputs that they need in copies of a system's own."""

    def __init__(self, system: System) -> None:
        self.equations, self.table, self.rules = system.equations, system.table, system.rules
        self.free, self.varying = set(system.free_controls), set(system.varying)
        self.order = {name: k for k, name in enumerate(self.equations.controls)}
        self.columns = {name: k for k, name in enumerate(self.table.controls if self.table else ())}
        self.closed = dict(system.closed)
        self.replaced: dict[Expr, Expr] = {}  # each node that was met, with its controls and delays written out
        self.lags = {(lag.name, lag.delay): lag for lag in system.lags}
        self.lookups = {lookup.delay: lookup for lookup in system.lookups}
        self.formulas: dict[Expr, dict[str, Expr]] = {}  # of a network's controls, by delay

    def close(self, tree: Expr) -> Expr:
        if tree not in self.closed:
            new = list(walk(tree, skip=self.replaced))
            for name in sorted((node.name for node in new if node.name in self.order), key=self.order.__getitem__):
                self.replaced[var(name)] = self._control(name, ZERO)
            for node in new:
                if node.op == "lag":
                    self.replaced[node] = phased(self._past(node.args[0].name, node.args[1]), self.varying)
                elif node not in self.replaced:
                    rebuilt = rebuild(node, [self.replaced[arg] for arg in node.args])
                    self.replaced[node] = phased_node(rebuilt, self.varying)
            self.closed[tree] = self.replaced[tree]
        return self.closed[tree]

    def _close_earlier(self, tree: Expr, delay: Expr) -> Expr:
        return self.close(tree if delay is ZERO else delayed(tree, delay, self.equations.scope.varying))

    def _control(self, name: str, delay: Expr) -> Expr:
        """A control as it was `delay` ago."""
        if name in self.free:
            return self._signal(name, delay)
        low, high = (self._close_earlier(end, delay) for end in self.equations.controls[name])
        if self.table and name in self.columns:
            wanted = self._from_table(self.table, name, delay)
        else:
            wanted = self._close_earlier(self.rules[name], delay)
        return clip(wanted, low, high)

    def _from_table(self, table: Policy, name: str, delay: Expr) -> Expr:
        """A table's output is the control itself, and a network's outputs go through its formulas."""
        outputs = self._lookup(table, delay).outputs
        if not (trained := trained_of(table)):
            return outputs[self.columns[name]]
        if delay not in self.formulas:
            self.formulas[delay] = formulas_in(trained, self.equations, outputs)
        return self._close_earlier(self.formulas[delay][name], delay)

    def _lookup(self, table: Policy, delay: Expr) -> Lookup:
        if delay not in self.lookups:
            coordinates = tuple(self._signal(name, delay) for name in coordinates_of(table))
            outputs = tuple(internal(f"table{len(self.lookups)}.{k}") for k in range(len(table.controls)))
            self.lookups[delay] = Lookup(delay, coordinates, outputs)
            self.varying.update(output.name for output in outputs)
        return self.lookups[delay]

    def _signal(self, name: str, delay: Expr) -> Expr:
        """The variable that holds a state or a free control, now or `delay` ago."""
        return var(name) if delay is ZERO else self._lag(name, delay)

    def _lag(self, name: str, delay: Expr) -> Expr:
        if (name, delay) not in self.lags:
            self.lags[name, delay] = Lag(name, delay, internal(f"lag{len(self.lags)}"))
            self.varying.add(self.lags[name, delay].variable.name)
        return self.lags[name, delay].variable

    def _past(self, name: str, delay: Expr) -> Expr:
        """What `lag(name, delay)` means: the history before time 0, and the path's own past after it."""
        state = self.equations.states.get(name)
        own_past = self._lag(name, delay) if state else self._control(name, delay)
        history = self.equations.history.get(name, state.initial if state else ZERO)
        return where(apply("<", TIME, delay), substitute(history, {TIME.name: TIME - delay}), own_past)
