"""The two kinds of constraint that a feedback policy can meet when paths differ."""

from stochepi.system.equations import Equations
from stochepi.system.objective import Constraint, Objective


def control_limits(equations: Equations, objective: Objective) -> list[Constraint]:
    """Those on the controls at each moment, given the state, such as `sum(v) <= supply`."""
    return [c for c in objective.constraints if c.along_path and not c.excess.names.isdisjoint(equations.controls)]


def expected_limits(objective: Objective) -> list[Constraint]:
    """Those that hold once for all paths: on a `probability`, on a `mean`, or on decisions alone."""
    return [constraint for constraint in objective.constraints if not constraint.along_path]
