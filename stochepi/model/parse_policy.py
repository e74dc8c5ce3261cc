"""From a model and the `policy` argument of a verb to a `System`."""

from collections.abc import Mapping
from typing import Any

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.model.model import Model, equations_of
from stochepi.model.model_keywords import name_of
from stochepi.model.parse_rules import parse_rules
from stochepi.model.rule_policy import RulePolicy, rule_of
from stochepi.system.policy import Policy, check_groups, on_engine_clock, states_read, vocabulary_of
from stochepi.system.system import System, closed_loop

PolicyLike = Policy | Mapping[str, Any] | None


def system_of(model: Model, policy: PolicyLike) -> System:
    """The model under a solver's table, under rules that a user wrote, or with its controls at zero."""
    if isinstance(policy, RulePolicy):
        return _under_rule(model, policy)
    if isinstance(policy, Policy):
        return _under_table(with_decisions(model, policy), policy)
    if policy is not None and not isinstance(policy, Mapping):
        raise ModelError(
            f'policy: expected a solution\'s .policy or a dict such as {{"Y": "5*(I > 10)"}}, '
            f"got a {type(policy).__name__}."
        )
    return closed_loop(equations_of(model), parse_rules(model, policy))


def with_decisions(model: Model, policy: PolicyLike) -> Model:
    """The model with the values that a plan chose for its parameters."""
    decisions = policy.decisions if isinstance(policy, Policy) else ()
    chosen = {name: value for name, value in decisions if name_of(name) in model.parameters}
    return model.replace(**chosen) if chosen else model


def _under_rule(model: Model, policy: RulePolicy) -> System:
    rule, families = rule_of(policy) or {}, equations_of(model).families
    check_groups(policy, families)
    listed = {name_of(key) for key, value in rule.items() if isinstance(value, list)}
    for own in vocabulary_of(policy).families:
        if own.name in listed and own.labels != families.get(own.name, own).labels:
            raise ModelError(
                f"policy: its rule for {own.name!r} is a list, and this model has the labels in another order. "
                "Give it the same order."
            )
    return system_of(with_decisions(model, policy), rule)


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
