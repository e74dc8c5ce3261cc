"""A rule with the values that were chosen for its decisions, as a `Policy`. It keeps the rule as text."""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.lags import lags_in
from stochepi.expressions.scope import Written
from stochepi.expressions.tree import ZERO, Expr, Point, clip, evaluate_all, names_in
from stochepi.expressions.variables import TIME
from stochepi.model.model import Model, equations_of
from stochepi.model.parse_rules import parse_rules, written_rules
from stochepi.numerics.arrays import float_if_scalar
from stochepi.system.labelled_arrays import ByName
from stochepi.system.policy import AT_THE_START, Policy, caller_dims, table_point, vocabulary_of, with_vocabulary


@dataclass(frozen=True, eq=False, repr=False)
class RulePolicy(Policy):
    """It has no table. Verbs read its rule in the model that they are given, with its `decisions` put in."""

    _rule: str = field(kw_only=True)  # as JSON
    _model: Model = field(kw_only=True)  # that a direct call reads it in

    def __call__(self, t: Any = AT_THE_START, **state: ArrayLike) -> dict[str, Any]:
        for delayed in lags_in(self._formulas)[:1]:
            raise ModelError(
                f"policy: it reads a past value of {delayed.args[0].name!r}, which one state does not tell. "
                "Use simulate(model, t_end, policy=policy), whose paths hold the controls."
            )
        equations = equations_of(self._model)
        moment, point = table_point(self, t, state, "policy")
        known: Point = {**equations.constants, **point, TIME.name: moment - equations.clock.origin}
        values = np.empty((*moment.shape, len(self.controls)))
        for k, value in enumerate(evaluate_all(self._formulas, known)):
            values[..., k] = value
        if np.isnan(values).any():
            raise ModelError("policy: its rule gives NaN there. Guard divisions, roots and logarithms with max().")
        if families := vocabulary_of(self).families:
            return ByName(families, self.controls, values, caller_dims(self, t, state, moment.ndim))
        return {name: float_if_scalar(values[..., k]) for k, name in enumerate(self.controls)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RulePolicy) and (self._rule, self.decisions) == (other._rule, other.decisions)

    def __repr__(self) -> str:
        rules = ", ".join(f"{key} = {value}" for key, value in json.loads(self._rule).items())
        chosen = ", ".join(f"{name} = {value:.6g}" for name, value in self.decisions)
        parts = (checks.shorten(part, checks.LIST_WIDTH) for part in (rules or "of the model's own", chosen))
        return "<Policy {}, with {}>".format(*parts)

    def __getstate__(self) -> dict[str, object]:
        """Without the trees, which a later release may hold otherwise."""
        return {name: value for name, value in vars(self).items() if name != "_formulas"}

    @functools.cached_property
    def _formulas(self) -> list[Expr]:
        """That of each control, within its bounds."""
        rules, bounds = parse_rules(self._model, json.loads(self._rule)), equations_of(self._model).controls
        return [clip(rules.get(name, ZERO), *bounds[name]) for name in self.controls]

    def _states_read(self) -> tuple[str, ...]:
        read = names_in(self._formulas)
        return tuple(name for name in self.states if name in read)


def rule_policy(model: Model, rule: Mapping[str, Any], decisions: Mapping[str, float]) -> Policy:
    """The policy that follows a rule, with these values for some entries of the model's parameters."""
    equations, text = equations_of(model), json.dumps(written_rules(model, rule), ensure_ascii=False)
    chosen = tuple((name, float(value)) for name, value in decisions.items())
    model, controls = model.replace(**dict(chosen)), tuple(equations.controls)
    parse_rules(model, rule)  # a mistake is refused now, and not at the first use
    no_table = np.zeros((len(controls), 0))
    policy = RulePolicy(controls, np.zeros(0), (), no_table, tuple(equations.states), chosen, _rule=text, _model=model)
    return with_vocabulary(policy, equations)


def rule_of(policy: object) -> dict[str, Written] | None:
    """The rule of a policy that is one, as it was written."""
    return json.loads(policy._rule) if isinstance(policy, RulePolicy) else None  # noqa: SLF001 (this module's own class)
