"""From the rules that a user wrote for some controls to their trees."""

import math
from collections.abc import Mapping
from typing import Any

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.scope import Assignment, Written
from stochepi.expressions.tree import Expr, names_in
from stochepi.model.keywords import sources
from stochepi.model.model import Model, equations_of
from stochepi.model.model_keywords import names_in_keys
from stochepi.model.parse_model import check_delays, refuse_radius
from stochepi.system.equations import Bounds, Equations

_BOUND_SLACK = 1e-9  # relative: a constant may miss its bound by the rounding of the bound's own formula


def written_rules(model: Model, policy: Mapping[str, Any] | None) -> dict[str, Written]:
    """As texts, numbers, and lists of those in the model's order of labels."""
    return sources(equations_of(model).scope, policy, "policy", names_in_keys(model.controls), "control")


def parse_rules(model: Model, policy: Mapping[str, Any] | None) -> dict[str, Expr]:
    """The tree of each entry of a control that has a rule."""
    equations, table = equations_of(model), written_rules(model, policy)
    scope, rules = equations.scope, dict[str, Expr]()
    for keys in names_in_keys(table).values():
        for key in keys:
            place = f"policy for {key!r}"
            rules |= Assignment.of(scope, scope.subscripted(key, place), table[key], place).trees()
    _check_rules(equations, rules)
    return rules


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
