"""The two kinds of constraint that a feedback policy can meet when paths differ, and the refusal of any other."""

import re

from stochepi.errors import ModelError
from stochepi.expressions.expectations import has_expectation
from stochepi.expressions.lags import lags_in
from stochepi.expressions.path_statistics import split_statistics
from stochepi.expressions.printing import text_of
from stochepi.system.equations import Equations
from stochepi.system.objective import Constraint, Objective

_ONE_TERM = re.compile(r"[^-+]+")  # needs no brackets to be subtracted


def control_limits(equations: Equations, objective: Objective) -> list[Constraint]:
    """Those on the controls at each moment, given the state, such as `sum(v) <= supply`."""
    return [c for c in objective.constraints if c.along_path and not c.excess.names.isdisjoint(equations.controls)]


def expected_limits(objective: Objective) -> list[Constraint]:
    """Those that hold once for all paths: on a `probability`, on a `mean`, or on decisions alone."""
    return [constraint for constraint in objective.constraints if not constraint.along_path]


def check_constraints(equations: Equations, objective: Objective) -> None:
    """Refuses the constraints that have no meaning when paths differ, by noise or by a sample."""
    on_controls = set(control_limits(equations, objective))
    for constraint in objective.constraints:
        if constraint in on_controls:
            _refuse_delayed_controls(equations, constraint)
        elif has_expectation(constraint.excess):
            if constraint.equality:
                raise ModelError(
                    f"{constraint.place}: a mean or a probability is estimated from paths, so no equality can be "
                    "confirmed. Use <= or >=, or give a range, as in 0.9 <= mean(...) <= 1.1."
                )
        elif constraint.along_path or split_statistics([constraint.excess])[0]:
            by_chance, on_average = _both_forms(equations, constraint)
            width = " Put the miss that you allow in place of 0.01." if constraint.equality else ""
            raise ModelError(
                f"{constraint.place}: paths differ, so it may hold on some and not on others. Limit the chance that "
                f'it fails, as in "{by_chance}", or its average, as in "{on_average}".{width}'
            )


def _refuse_delayed_controls(equations: Equations, constraint: Constraint) -> None:
    for node in lags_in([constraint.excess]):
        if (name := node.args[0].name) in equations.controls:
            raise ModelError(
                f"{constraint.place}: it reads an earlier value of the control {name!r}, and where paths differ a "
                "limit on controls may read only their present values and the states. Keep what it needs in a state, "
                f'or limit its chance, as in "{_both_forms(equations, constraint)[0]}".'
            )


def _both_forms(equations: Equations, constraint: Constraint) -> tuple[str, str]:
    """The constraint as a limit on a probability and as one on a mean, in its author's words where they are known."""
    small, large = constraint.written_sides or (text_of(constraint.small), text_of(constraint.large))
    moving = equations.scope.moving
    small_varies, large_varies = (not side.names.isdisjoint(moving) for side in (constraint.small, constraint.large))
    gap = small if large == "0" else f"{small} - {large if _ONE_TERM.fullmatch(large) else f'({large})'}"
    if constraint.equality:
        outcome, sign, limit = f"abs({gap})", "<", "0.01"
    elif not large_varies:
        outcome, sign, limit = small, "<", large
    elif not small_varies and not constraint.along_path:
        outcome, sign, limit = large, ">", small
    else:
        outcome, sign, limit = gap, "<", "0"
    outcome = f"peak({outcome})" if constraint.along_path else outcome
    return f"probability({outcome} {'>' if sign == '<' else '<'} {limit}) <= 0.05", f"mean({outcome}) {sign}= {limit}"
