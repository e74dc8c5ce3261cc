"""A model closed by a policy: expressions in which no control and no `lag` is left.

What arithmetic cannot give, an engine supplies as inputs: past states (`System.lags`) and values from
a policy's table (`System.lookups`).
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.parser import AGGREGATES, delayed
from stochepi.expressions.tree import (
    COMPARISONS,
    PHASE,
    TIME,
    ZERO,
    Expr,
    apply,
    clip,
    evaluate,
    fold,
    rebuild,
    substitute,
    var,
    walk,
    where,
)
from stochepi.model.model import Model
from stochepi.numerics.arrays import Array
from stochepi.system.equations import lags_in
from stochepi.system.policy import Policy
from stochepi.system.schedule import Schedule, phased

PolicyLike = Policy | Mapping[str, float | str] | None


@dataclass(frozen=True)
class Lookup:
    """One reading of the policy's table, `delay` ago: from `coordinates` into `outputs`."""

    delay: Expr
    coordinates: tuple[str, ...]
    outputs: tuple[str, ...]


class System:
    """Closes expressions, and keeps the list of inputs that they need."""

    def __init__(self, model: Model, policy: PolicyLike) -> None:
        self.table = policy if isinstance(policy, Policy) else None
        if self.table and (chosen := {k: v for k, v in self.table.decisions if k in model.parameters}):
            model = model.replace(**chosen)
        self.model, self.equations = model, model._equations
        self.constants = dict(model._constants)
        self.sampled: tuple[str, ...] = ()  # the constants that differ between paths
        self.moving = list(model.states)  # the states that a step has to advance
        self.lags: dict[tuple[str, Expr], str] = {}
        self.lookups: dict[Expr, Lookup] = {}
        self.rules = self._table_rules(self.table) if self.table else self._written_rules(policy)
        self.closed: dict[Expr, Expr] = {}
        self.places = [(f"policy for {name!r}", self.close(var(name))) for name in model.controls]
        self.places += [(place, self.close(tree)) for place, tree in self.equations.places()]

    @property
    def inputs(self) -> list[str]:
        """The names that an engine fills in before each evaluation."""
        return [*self.lags.values(), *(name for lookup in self.lookups.values() for name in lookup.outputs)]

    @property
    def varying(self) -> frozenset[str]:
        """The names that differ between paths and moments."""
        return frozenset([*self.model.states, *self.inputs])

    @property
    def reported(self) -> dict[str, Expr]:
        """The states, controls and observables, closed."""
        model = self.model
        return {
            k: self.close(self.equations.scope.meanings[k])
            for k in [*model.states, *model.controls, *model.observables]
        }

    def close(self, tree: Expr, place: str = "") -> Expr:
        """`tree` in terms of states, inputs, constants and time. A `place` registers it for diagnosis."""
        if tree not in self.closed:
            done = {var(name): self._control(name, ZERO) for name in self.model.controls if name in tree.names}
            done |= {lag: self._past(lag.args[0].name, lag.args[1]) for lag in lags_in([tree])}
            self.closed[tree] = phased(fold(tree, rebuild, done), self.varying)
        if place:
            self.places.append((place, self.closed[tree]))
        return self.closed[tree]

    def never_negative(self, tree: Expr) -> bool:
        """Whether the signs of its parts prove that an expression, not yet closed, is zero or more."""

        def visit(node: Expr, signs: list[bool]) -> bool:
            if node.name in self.model.controls:
                return self.never_negative(self.equations.bounds[node.name][0])
            if node.name in self.model.states:
                return node.name not in self.equations.signed
            if not signs:
                return node.name not in self.sampled and self.constants.get(node.name, node.value) >= 0
            return node.op in ("exp", "abs", "sqrt", *COMPARISONS) or (
                node.op in ("+", "*", "/", "**", "min", "max") and all(signs)
            )

        return fold(tree, visit)

    def schedule(self) -> Schedule:
        """The schedule of everything closed so far."""
        delays = {delay for _, delay in self.lags} | (self.lookups.keys() - {ZERO})
        return Schedule(self.closed.values(), self.varying, (e.at for e in self.equations.events), delays)

    def jumps(self) -> list[float]:
        """The times at which the policy's table jumps."""
        times = self.table.times if self.table else np.zeros(0)
        return [float(t) for t in times[1:][np.diff(times) == 0]]

    def start(self, constants: Mapping[str, Any]) -> list[Any]:
        """The initial state, refused if a compartment would be negative."""
        values = [evaluate(tree, constants) for tree in self.equations.initial.values()]
        for name, value in zip(self.model.states, values, strict=True):
            if not np.all(np.isfinite(value) & ((value >= 0) | (name in self.equations.signed))):
                raise ModelError(f"initial value of {name!r}: became {np.min(value):g}. Narrow what it is drawn from.")
        return values

    def blame(self, values: Mapping[str, Any], t: float) -> ModelError:
        """The error for a path that stopped being finite, from its last finite `values`."""
        point = {**values, TIME.name: t, PHASE.name: t}
        state = ", ".join(f"{name} = {values[name]:.6g}" for name in self.model.states)
        for place, tree in self.places:
            if tree.names <= point.keys() and not np.isfinite(value := evaluate(tree, point)):
                return ModelError(
                    f"{place}: became {'NaN' if np.isnan(value) else 'infinite'} at t = {t:.6g}, with "
                    f"{checks.shorten(state, 300)}. Guard divisions, roots and logarithms with max()."
                )
        return ModelError(
            f"The state grew without bound near t = {t:.6g}, with {checks.shorten(state, 300)}. "
            "Check the signs of the rates, or use a smaller dt."
        )

    def _table_rules(self, table: Policy) -> dict[str, Expr]:
        for axis in table.axes:
            checks.known(axis.name, self.model.states, "policy", "state")
        for name in table.controls:
            checks.known(name, self.model.controls, "policy", "control")
        return {name: ZERO for name in self.model.controls if name not in table.controls}

    def _written_rules(self, policy: Any) -> dict[str, Expr]:
        if policy is not None and not isinstance(policy, Mapping):
            raise ModelError(
                f'policy: expected a solution\'s .policy or a dict such as {{"Y": "5*(I > 10)"}}, '
                f"got a {type(policy).__name__}."
            )
        scope, rules = self.equations.scope, dict.fromkeys(self.model.controls, ZERO)
        for name, source in checks.table(policy, "policy").items():
            place = f"policy for {checks.known(name, self.model.controls, 'policy', 'control')!r}"
            rule = scope.parse(source, place)
            scope.forbid(rule, frozenset(self.model.controls), place, "states, parameters and t")
            self.model._check_delays([(place, rule)])
            if rule.op == "num":
                self._check_constant(name, checks.number(rule.value, place), place)
            rules[name] = fold(rule, self._lift)
        return rules

    def _check_constant(self, name: str, value: float, place: str) -> None:
        low, high = (
            self.model._value(end) if end.names <= self.constants.keys() else side * np.inf
            for end, side in zip(self.equations.bounds[name], (-1, 1), strict=True)
        )
        slack = 1e-9 * abs(value)
        if not low - slack <= value <= high + slack:
            raise ModelError(f"{place}: {value:g} is outside its bounds ({low:g}, {high:g}). Widen them or change it.")

    def _lift(self, node: Expr, args: list[Expr]) -> Expr:
        """Turns a rule's numbers into constants, so that another threshold compiles nothing."""
        if node.op == "num":
            name = f"@policy{len(self.constants)}"
            self.constants[name] = node.value
            return var(name)
        return rebuild(node, [args[0], node.args[1]] if node.op in ("**", "lag") else args)

    def _control(self, name: str, delay: Expr) -> Expr:
        def then(tree: Expr) -> Expr:
            return self.close(tree if delay is ZERO else delayed(tree, delay, self.equations.scope.varying))

        low, high = map(then, self.equations.bounds[name])
        if self.table is None or name in self.rules:
            return clip(then(self.rules[name]), low, high)
        if delay not in self.lookups:
            coordinates = [a.name if delay is ZERO else self._slot(a.name, delay) for a in self.table.axes]
            outputs = [f"@table{len(self.lookups)}.{k}" for k in range(len(self.table.controls))]
            self.lookups[delay] = Lookup(delay, tuple(coordinates), tuple(outputs))
        return clip(var(self.lookups[delay].outputs[self.table.controls.index(name)]), low, high)

    def _slot(self, state: str, delay: Expr) -> str:
        return self.lags.setdefault((state, delay), f"@lag{len(self.lags)}")

    def _past(self, name: str, delay: Expr) -> Expr:
        inside = var(self._slot(name, delay)) if name in self.model.states else self._control(name, delay)
        before = self.equations.history.get(name, self.equations.initial.get(name, ZERO))
        return where(apply("<", TIME, delay), substitute(before, {TIME.name: TIME - delay}), inside)


def split_aggregates(trees: Iterable[Expr]) -> tuple[list[Expr], list[Expr]]:
    """The distinct functions of a whole path, and the trees with the k-th of them named "@whole{k}"."""
    roots = list(trees)
    found = [node for node in walk(*roots) if node.op in AGGREGATES]
    done = {node: var(f"@whole{k}") for k, node in enumerate(found)}
    return found, [fold(root, rebuild, done) for root in roots]


def values_of(trees: Iterable[Expr], constants: Mapping[str, Any]) -> Array:
    """The numbers that expressions of parameters stand for."""
    return np.array([evaluate(tree, constants) for tree in trees], dtype=float)


class OpenSystem(System):
    """A system whose controls, present and past, stay inputs for an optimiser to fill."""

    def __init__(self, model: Model) -> None:
        super().__init__(model, None)

    @property
    def inputs(self) -> list[str]:
        return [*self.model.controls, *self.lags.values()]

    def _control(self, name: str, delay: Expr) -> Expr:
        return var(name if delay is ZERO else self._slot(name, delay))
