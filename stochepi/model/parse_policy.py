"""From a model and the `policy` argument of a verb to a `System`."""

import math
from collections.abc import Mapping
from typing import Any

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.scope import Assignment
from stochepi.expressions.tree import Expr, names_in
from stochepi.model.keywords import sources
from stochepi.model.model import Model, equations_of
from stochepi.model.model_keywords import name_of, names_in_keys
from stochepi.model.parse_model import check_delays, refuse_radius
from stochepi.system.equations import Bounds, Equations
from stochepi.system.policy import Policy, check_groups, on_engine_clock, states_read
from stochepi.system.system import System, closed_loop

PolicyLike = Policy | Mapping[str, Any] | None
_BOUND_SLACK = 1e-9  # relative: a constant may miss its bound by the rounding of the bound's own formula


def system_of(model: Model, policy: PolicyLike) -> System:
    """The model under a solver's table, under rules that a user wrote, or with its controls at zero."""
    if isinstance(policy, Policy):
        return _under_table(with_decisions(model, policy), policy)
    if policy is not None and not isinstance(policy, Mapping):
        raise ModelError(
            f'policy: expected a solution\'s .policy or a dict such as {{"Y": "5*(I > 10)"}}, '
            f"got a {type(policy).__name__}."
        )
    equations = equations_of(model)
    scope, rules = equations.scope, dict[str, Expr]()
    table = sources(scope, policy, "policy", names_in_keys(model.controls), "control")
    for keys in names_in_keys(table).values():
        for key in keys:
            place = f"policy for {key!r}"
            rules |= Assignment.of(scope, scope.subscripted(key, place), table[key], place).trees()
    _check_rules(equations, rules)
    return closed_loop(equations, rules)


def with_decisions(model: Model, policy: PolicyLike) -> Model:
    """The model with the values that a plan chose for its parameters."""
    decisions = policy.decisions if isinstance(policy, Policy) else ()
    chosen = {name: value for name, value in decisions if name_of(name) in model.parameters}
    return model.replace(**chosen) if chosen else model


def _under_table(model: Model, table: Policy) -> System:
    equations = equations_of(model)
    check_groups(table, equations.families)
    for name in states_read(table):
        if name not in equations.states:
            raise ModelError(
                f"policy: it reads the state {name!r}, which this model lacks. {checks.hint(name, equations.states)}"
            )
    for name in table.controls:
        if name not in equations.controls:
            checks.known(name, equations.controls, "policy", "control")
    return closed_loop(equations, table=on_engine_clock(table, equations))


def _check_rules(equations: Equations, rules: Mapping[str, Expr]) -> None:
    places = {name: f"policy for {name!r}" for name in rules}
    controls_read = names_in(rules.values()) & frozenset(equations.controls)
    for name, rule in rules.items():
        if controls_read:
            equations.scope.forbid(rule, controls_read, places[name], "states, parameters and t")
        if rule.op == "num":
            _check_within(equations, equations.controls[name], checks.number(rule.value, places[name]), places[name])
    for check in (check_delays, refuse_radius):
        check(equations, zip(places.values(), rules.values(), strict=True))


def _check_within(equations: Equations, bounds: Bounds, value: float, place: str) -> None:
    """Refuses a constant outside the bounds that are fixed. One that moves clips it as the run goes."""
    fixed = equations.constants.keys()
    low = equations.value(bounds.low) if bounds.low.names <= fixed else -math.inf
    high = equations.value(bounds.high) if bounds.high.names <= fixed else math.inf
    slack = _BOUND_SLACK * abs(value)
    if not low - slack <= value <= high + slack:
        raise ModelError(f"{place}: {value:g} is outside its bounds ({low:g}, {high:g}). Widen them or change it.")
