"""What no method for plans can take, refused before any work is done."""

import dataclasses

from stochepi import limits
from stochepi.deterministic.algebra import KNOWN_OPS
from stochepi.errors import ModelError
from stochepi.expressions.path_statistics import PATH_STATISTICS
from stochepi.expressions.printing import text_of
from stochepi.expressions.tree import Expr, walk
from stochepi.expressions.variables import TIME
from stochepi.system.equations import Equations
from stochepi.system.objective import Objective

_STEPWISE = ("floor", "ceil", "mod")
_IN_WORDS = {"radius": "the reproduction number of several groups"}


def refuse_unplannable(equations: Equations, objective: Objective) -> None:
    """Refuses a problem that is too large, or whose costs, limits or dynamics have no useful slope."""
    states, controls = len(equations.states), len(equations.controls)
    if states + controls > limits.PLAN_UNKNOWNS:
        raise ModelError(
            f"solve: a plan takes at most {limits.PLAN_UNKNOWNS} states and controls together, and this model has "
            f"{states:,} and {controls:,}. Merge groups, leave out states that nothing reads, or set rules of your "
            "own side by side with compare()."
        )
    places = list(dataclasses.replace(equations, observables={}, noise={}).places())
    places += [(f"initial value of {name!r}", state.initial) for name, state in equations.states.items()]
    seen: set[Expr] = set()
    for place, tree in [*places, *objective.places()]:
        for node in walk(tree, skip=seen):
            _check(place, node, equations, objective)
            seen.add(node)


def _check(place: str, node: Expr, equations: Equations, objective: Objective) -> None:
    if node.op in _STEPWISE:
        chosen = TIME.name not in node.names and not node.names.isdisjoint(objective.decisions)
        if chosen or not node.names.isdisjoint(equations.scope.varying):
            raise ModelError(
                f"{place}: a plan cannot follow the steps of {text_of(node)}, which has no useful slope. "
                f"Use {node.op}() only on time and parameters here. Solve without it and round the plan, or set "
                "rules of your own side by side with compare()."
            )
    elif node.args and node.op not in {*KNOWN_OPS, *PATH_STATISTICS, "lag"}:
        raise ModelError(
            f"{place}: a plan cannot be found through {_IN_WORDS.get(node.op, node.op)}, which has no derivative here. "
            "Keep it as an observable, which the plan reports, and put the cost or the limit on the cases instead."
        )
