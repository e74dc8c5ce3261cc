"""From a model and the `policy` argument of a verb to a `System`."""

import math
from collections.abc import Mapping

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.parser import Source
from stochepi.expressions.tree import Expr
from stochepi.model.model import Model, equations_of
from stochepi.model.parse_model import check_delays
from stochepi.system.equations import Bounds, Equations
from stochepi.system.policy import Policy
from stochepi.system.system import System, closed_loop

PolicyLike = Policy | Mapping[str, Source] | None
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
    rules = {name: _rule(equations, name, source) for name, source in checks.table(policy, "policy").items()}
    return closed_loop(equations, rules)


def with_decisions(model: Model, policy: PolicyLike) -> Model:
    """The model with the values that a plan chose for its parameters."""
    decisions = policy.decisions if isinstance(policy, Policy) else ()
    chosen = {name: value for name, value in decisions if name in model.parameters}
    return model.replace(**chosen) if chosen else model


def _under_table(model: Model, table: Policy) -> System:
    for axis in table.axes:
        checks.known(axis.name, model.states, "policy", "state")
    for name in table.controls:
        checks.known(name, model.controls, "policy", "control")
    return closed_loop(equations_of(model), table=table)


def _rule(equations: Equations, name: str, source: Source) -> Expr:
    checks.known(name, equations.controls, "policy", "control")
    place = f"policy for {name!r}"
    rule = equations.scope.parse(source, place)
    equations.scope.forbid(rule, frozenset(equations.controls), place, "states, parameters and t")
    check_delays(equations, [(place, rule)])
    if rule.op == "num":
        _check_within(equations, equations.controls[name], checks.number(rule.value, place), place)
    return rule


def _check_within(equations: Equations, bounds: Bounds, value: float, place: str) -> None:
    """Refuses a constant outside the bounds that are fixed. One that moves clips it as the run goes."""
    fixed = equations.constants.keys()
    low = equations.value(bounds.low) if bounds.low.names <= fixed else -math.inf
    high = equations.value(bounds.high) if bounds.high.names <= fixed else math.inf
    slack = _BOUND_SLACK * abs(value)
    if not low - slack <= value <= high + slack:
        raise ModelError(f"{place}: {value:g} is outside its bounds ({low:g}, {high:g}). Widen them or change it.")
