"""Why a search for a plan found no optimum, in terms of what the user wrote."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from stochepi.deterministic.corners import corners_of, is_met
from stochepi.deterministic.epigraph import YIELDS_TO
from stochepi.deterministic.open_loop import NEARLY_FEASIBLE, Candidate, OpenLoopProblem
from stochepi.deterministic.plan_solver import MeshOptimum
from stochepi.deterministic.rounded_corners import JUMPS
from stochepi.errors import SolveError, StochepiError
from stochepi.expressions.path_statistics import PATH_STATISTICS
from stochepi.expressions.printing import text_of
from stochepi.expressions.tree import Expr, root_power, walk
from stochepi.system.policy import Policy

_PUSHES = (10, 100)  # factors by which a control without a bound is pushed further
_FAR_OUT = 1e3  # times a control's size
_NEAR_ZERO = 1e-6  # of its largest value: an operand this small has met the pole of its function
_MOST_NAMED = 3


def refuse_unbounded(problem: OpenLoopProblem, plan: Candidate, allowed: float) -> None:
    """Refuses a plan whose cost goes on improving, by more than `allowed`, as a control without a bound grows.

    An optimiser stops wherever the slope has become small, as that of `log(c)` does.
    """
    policy, sign = plan.policy, problem.objective.sign
    for k in np.flatnonzero(np.isinf(problem.low) | np.isinf(problem.high)):
        if k in problem.supplied or (
            problem.is_allocation and k in problem.outbreak.drained_by and problem.low[k] == 0
        ):
            continue  # an input, or the people who are left, bound it
        reach = policy.values[k] - problem.idle[k]
        free = np.where(reach > 0, np.isinf(problem.high[k]), np.isinf(problem.low[k]) & (reach < 0))
        far = free & (abs(reach) > _FAR_OUT * problem.control_sizes[k])
        for pushed in [free, far] if far.any() else [free]:
            costs = [plan.cost]
            for factor in _PUSHES:
                values = policy.values.copy()
                values[k, pushed] = problem.idle[k] + factor * reach[pushed]
                further = _if_allowed(problem, dataclasses.replace(policy, values=values))
                if not further or sign * (costs[-1] - further.cost) <= (allowed if len(costs) == 1 else 0):
                    break
                costs.append(further.cost)
            else:
                raise unbounded(problem, problem.controls[k], costs)


def unbounded(problem: OpenLoopProblem, control: str, costs: list[float]) -> SolveError:
    """The error for a problem that gains without end from a control."""
    kind = "minimum" if problem.objective.sign > 0 else "maximum"
    return SolveError(
        f'The cost "{_cost_text(problem)}" has no {kind}: it is unbounded '
        f"in the control {control!r}, and goes {', '.join(f'{cost:.6g}' for cost in costs)} as that grows. "
        f"Bound {control}, charge for it, or limit the states that it draws on."
    )


def _cost_text(problem: OpenLoopProblem) -> str:
    return text_of(problem.objective.cost + problem.objective.terminal_cost)


def _if_allowed(problem: OpenLoopProblem, policy: Policy) -> Candidate | None:
    """The plan, if it can be simulated, keeps the constraints, and takes nothing from an empty compartment."""
    try:
        plan = problem.assess(policy)
    except StochepiError:
        return None
    point = plan.trajectory.at(plan.trajectory.times[1:])
    emptied = any(np.any(point[name] <= 0) for name in problem.outbreak.draining)
    return None if emptied or problem.infeasibility(plan) > NEARLY_FEASIBLE else plan


def no_optimum(problem: OpenLoopProblem, failed: MeshOptimum, start: Candidate) -> SolveError:
    """The error for a search from `start` that failed, with the expressions that are the likely cause."""
    plans = [start]
    with contextlib.suppress(StochepiError):
        plans.append(problem.assess(failed.policy))
    refuse_unbounded(problem, plans[-1], allowed=0)
    if not (causes := suspects(problem, plans)):
        held = [
            violation.constraint.place
            for violation, share in zip(start.assessment.violations, problem.relative_violations(start), strict=True)
            if share > -NEARLY_FEASIBLE
        ]
        causes = f'The cost "{_cost_text(problem)}" reached {start.cost:.6g}'
        causes += f", held by {' and '.join(held)}. " if held else ". "
        causes += "Check that it depends on every control, and narrow their bounds."
    return SolveError(f"No optimum was found: {failed.failure}. {causes} Or pass guess=, or try another method.")


def suspects(problem: OpenLoopProblem, plans: list[Candidate]) -> str:
    """Sentences on the poles, jumps and corners that these plans meet, the worst first."""
    found = dict.fromkeys(sentence for _, sentence in sorted(_rough_places(problem, plans), key=lambda x: x[0]))
    return " ".join(list(found)[:_MOST_NAMED])


def corners_in_controls(problem: OpenLoopProblem, plan: Candidate) -> str:
    """The corners in rates and costs that hold a control and that plans meet, in words."""
    corners = corners_of(problem, [*problem.velocity.values(), *problem.terms.integrands])
    plans = [*problem.constant_plans, plan]
    met = [corner for corner in corners if corner.names & set(problem.controls) and is_met(problem, corner, plans)]
    return " and ".join(sorted(map(text_of, met)))


def _rough_places(problem: OpenLoopProblem, plans: list[Candidate]) -> Iterator[tuple[int, str]]:
    changing = problem.equations.scope.varying | set(problem.decisions)
    for place, tree in [*problem.objective.places(), *problem.equations.places()]:
        for node in walk(tree):
            if node.names.isdisjoint(changing) or any(inner.op in PATH_STATISTICS for inner in walk(node)):
                continue
            if (operand := _pole(node)) and _nears_zero(problem, problem.system.close(operand), plans):
                advice = f"Keep {text_of(operand)} above zero, or add a small number to it."
                yield 0, f"In {place}, {text_of(node)} has no finite slope where {text_of(operand)} is 0. {advice}"
            elif node.op in JUMPS and is_met(problem, problem.system.close(node), [*problem.constant_plans, *plans]):
                yield 1, f"In {place}, {text_of(node)} jumps. Write it as a constraint, or as a steep tanh()."
            elif node.op in YIELDS_TO and is_met(problem, problem.system.close(node), plans):
                yield 2, f"In {place}, {text_of(node)} has a corner. Write it as a constraint, or round it off."


def _pole(node: Expr) -> Expr | None:
    """The operand at whose zero a node has no finite slope."""
    if node.op == "log" or root_power(node) or (node.op == "**" and node.args[1].value < 0):
        return node.args[0]
    return node.args[1] if node.op == "/" else None


def _nears_zero(problem: OpenLoopProblem, tree: Expr, plans: list[Candidate]) -> bool:
    values = np.concatenate([problem.values(tree, plan, *plan.trajectory.scan(pieces=1)) for plan in plans])
    return bool(abs(values).min() <= _NEAR_ZERO * problem.size_of(tree) or values.min() < 0 < values.max())
