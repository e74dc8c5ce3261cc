"""An objective's costs and constraints as closed expressions of the states and of integrals along the path."""

import dataclasses
import functools
from dataclasses import dataclass

from stochepi.expressions.path_statistics import Integral, split_statistics
from stochepi.expressions.tree import Expr, substitute
from stochepi.expressions.variables import internal
from stochepi.system.objective import Constraint, Objective
from stochepi.system.system import System

COST_SO_FAR = internal("cost")


@dataclass(frozen=True)
class CostTerms:
    """The terms of an objective, with the system that includes them."""

    system: System
    integrals: tuple[Integral, ...]  # the discounted cost, as COST_SO_FAR, and then those of the constraints
    terminal: Expr
    exit: Expr
    constraints: tuple[Constraint, ...]  # with their sides closed

    @property
    def integrands(self) -> list[Expr]:
        """What each integral gathers."""
        return [integral.operand for integral in self.integrals]

    @functools.cached_property
    def excesses(self) -> tuple[Expr, ...]:
        """The amount by which each constraint is broken."""
        return tuple(constraint.excess for constraint in self.constraints)


def cost_terms(system: System, objective: Objective) -> CostTerms:
    """The terms of an objective under the system's policy."""
    written = []
    for constraint in objective.constraints:
        written += [constraint.small, constraint.large]
    statistics, sides = split_statistics(written)
    system = system.including_places(objective.cost_places())
    system = system.including(*(statistic.operand for statistic in statistics), place="constraints")
    system = system.including(*sides)

    cost, terminal, leaving = (system.close(tree) * objective.discount_factor for tree in objective.costs)
    closed = [statistic.of(system.close(statistic.operand)) for statistic in statistics]
    at_end = {statistic.variable.name: statistic.at_end() for statistic in closed}
    sides = [substitute(system.close(side), at_end) for side in sides]
    constraints = []
    for constraint, small, large in zip(objective.constraints, sides[::2], sides[1::2], strict=True):
        constraints.append(dataclasses.replace(constraint, small=small, large=large))
    integrals = [Integral(COST_SO_FAR, cost), *(statistic for statistic in closed if isinstance(statistic, Integral))]
    return CostTerms(system, tuple(integrals), terminal, leaving, tuple(constraints))
