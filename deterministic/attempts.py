"""The best that a solver can do on one mesh: from several starts, and in other ways where it fails."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochepi.deterministic.mesh import Mesh, adapted_mesh
from stochepi.deterministic.open_loop import NEARLY_FEASIBLE, ROUNDING, Candidate, OpenLoopProblem
from stochepi.deterministic.plan_solver import MeshOptimum, PlanSolver
from stochepi.deterministic.trimming import trimmed
from stochepi.errors import StochepiError
from stochepi.expressions.tree import root_power, var, walk
from stochepi.numerics.arrays import Array

# A search that has to move a wave far can run out of iterations on its way. It goes on from where it was, on a mesh
# that suits the wave's new place, up to so many times.
_RESUMPTIONS = 3
_FAR_BEHIND = 0.05  # of the cost: more than a mesh's own error explains
# Between nodes a coarse mesh may break a limit by this share of its size. A plan that breaks it by more is put
# behind all others, by so many times the size of the cost.
_COARSE_VIOLATION, _HANDICAP = 0.1, 1e3
# A margin is the miss times this factor, since the new optimum will miss by a somewhat different amount.
_TIGHTENING_FACTOR, _TIGHTENINGS = 1.5, 3
# Of a control's size: a value this near a bound may be meant to lie on it, and so may a control that never leaves it.
_TRACE, _WHOLE_TRACE = 1e-6, 1e-3


class Attempt(NamedTuple):
    """What became of a search on a mesh."""

    mesh: Mesh
    optimum: MeshOptimum
    plan: Candidate  # the optimum; if the solver failed, the best plan that it met


def best_attempt(
    problem: OpenLoopProblem, solver: PlanSolver, starts: Sequence[Candidate], cells: int, keep_up: bool
) -> Attempt:
    """The best optimum on about so many cells; if there is none, the failure that comes nearest to feasible.

    With `keep_up` the start is a coarser mesh's optimum, and to end far behind it is a failure.
    """
    coarser = starts[0] if keep_up else None
    attempts = [_attempt(problem, solver, adapted_mesh(problem, start, cells), start) for start in starts]
    leader = min(attempts, key=lambda attempt: _worth(problem, attempt))
    for _ in range(_RESUMPTIONS):
        if not leader.optimum.failure or leader.plan.policy is not leader.optimum.policy:
            break  # it has ended, or made no progress
        leader = _attempt(problem, solver, adapted_mesh(problem, leader.plan, cells), leader.plan)
        attempts.append(leader)
    attempts = [_unless_behind(problem, attempt, coarser) for attempt in attempts]
    if optima := [attempt for attempt in attempts if not attempt.optimum.failure]:
        return min(optima, key=lambda attempt: _worth(problem, attempt))

    failed = min(attempts, key=lambda attempt: problem.rank(attempt.plan))
    if problem.infeasibility(failed.plan) < NEARLY_FEASIBLE:  # or else the constraints are the cause
        for optimum in solver.other_ways(failed.mesh, failed.plan, np.zeros(len(problem.terms.constraints))):
            attempt = _unless_behind(problem, _checked(problem, failed.mesh, optimum, failed.plan), coarser)
            if not attempt.optimum.failure:
                return attempt
    return failed


def _unless_behind(problem: OpenLoopProblem, attempt: Attempt, coarser: Candidate | None) -> Attempt:
    """The attempt, as a failure if it ended far behind a sound plan from a coarser mesh."""
    if coarser and not attempt.optimum.failure and problem.infeasibility(coarser) <= ROUNDING:
        behind = problem.objective.sign * (attempt.plan.cost - coarser.cost)
        if behind > _FAR_BEHIND * problem.cost_size_near(coarser):
            lost = dataclasses.replace(attempt.optimum, failure="a finer mesh lost the optimum of a coarser one")
            return Attempt(attempt.mesh, lost, coarser)
    return attempt


def _worth(problem: OpenLoopProblem, attempt: Attempt) -> float:
    """Orders the plans from a coarse mesh, the best first. Each is charged for the limits that it breaks."""
    plan, optimum = attempt.plan, attempt.optimum
    charge = 0.0 if optimum.failure else float(abs(optimum.prices) @ np.maximum(plan.assessment.amounts, 0))
    handicap = _HANDICAP * problem.cost_size if problem.infeasibility(plan) > _COARSE_VIOLATION else 0.0
    return problem.objective.sign * plan.cost + charge + handicap


def _attempt(problem: OpenLoopProblem, solver: PlanSolver, mesh: Mesh, start: Candidate) -> Attempt:
    """The optimum on a mesh. If constraints may be why it fails, it looks for a feasible start and tries again."""
    margins = np.zeros(len(problem.terms.constraints))
    optimum = solver.solve(mesh, start, margins)
    if optimum.failure and problem.infeasibility(start) > ROUNDING:
        nearest = solver.solve(mesh, start, margins, elastic=True)
        with contextlib.suppress(StochepiError):
            start = min(problem.assess(nearest.policy), start, key=problem.infeasibility)
        if problem.infeasibility(start) < NEARLY_FEASIBLE:
            optimum = solver.solve(mesh, start, margins)
    return _checked(problem, mesh, optimum, start)


def _checked(problem: OpenLoopProblem, mesh: Mesh, optimum: MeshOptimum, start: Candidate) -> Attempt:
    """An optimum with its fine integration. One that cannot be integrated is a failure."""
    try:
        plan = _assessed(problem, optimum)
    except StochepiError as error:
        failure = optimum.failure or f"the best plan could not be simulated ({error})"
        return Attempt(mesh, dataclasses.replace(optimum, failure=failure), start)
    return Attempt(mesh, optimum, min(start, plan, key=problem.rank) if optimum.failure else plan)


def _assessed(problem: OpenLoopProblem, optimum: MeshOptimum) -> Candidate:
    plan = problem.assess(optimum.policy, optimum.needs)
    return trimmed(problem, plan) if problem.is_allocation and not optimum.failure else plan


def tightened(problem: OpenLoopProblem, solver: PlanSolver, attempt: Attempt) -> Attempt:
    """Backs each inequality off by what fine integration found it to miss."""
    equalities = [constraint.equality for constraint in problem.terms.constraints]
    margins = np.zeros(len(equalities))
    for _ in range(_TIGHTENINGS):
        misses = np.where(equalities, 0, np.maximum(problem.relative_violations(attempt.plan), 0))
        if misses.max() <= ROUNDING:
            break
        margins += _TIGHTENING_FACTOR * misses
        again = solver.solve(attempt.mesh, attempt.plan, margins)
        if again.failure:
            break
        attempt = Attempt(attempt.mesh, again, _assessed(problem, again))
    return attempt


def on_bounds(problem: OpenLoopProblem, plan: Candidate, worse_by: float) -> Candidate:
    """The plan with the traces that an optimiser leaves beside a bound taken away, if that costs no more."""
    values, sizes = plan.policy.values, problem.control_sizes[:, None]
    for trace in (_WHOLE_TRACE, _TRACE):
        moved = values
        for bound in (problem.idle[:, None], problem.low[:, None], problem.high[:, None]):
            near = abs(values - bound) / sizes
            moved = np.where((near < _TRACE) | (near.max(axis=1, keepdims=True) < trace), bound, moved)
        if np.array_equal(moved, values):
            break
        if tidy := _changed(problem, plan, moved, worse_by):
            return tidy
    return plan


def all_or_nothing(problem: OpenLoopProblem, plan: Candidate) -> Candidate:
    """The plan with each control that is charged by a root on its nearer bound, if that costs no more.

    Around a switch an optimiser leaves values between the bounds, and a root charges far more for those than its chord.
    """
    under_roots = {node.args[0] for node in walk(*problem.terms.integrands) if root_power(node)}
    for k, (name, low, high) in enumerate(zip(problem.controls, problem.low, problem.high, strict=True)):
        if var(name) in under_roots and np.isfinite(high - low):
            values = plan.policy.values.copy()
            values[k] = np.where(values[k] < (low + high) / 2, low, high)
            plan = _changed(problem, plan, values, worse_by=0) or plan
    return plan


def _changed(problem: OpenLoopProblem, plan: Candidate, values: Array, worse_by: float) -> Candidate | None:
    """The plan with other values, if it keeps the constraints as well and is not worse by more than that."""
    try:
        changed = problem.assess(dataclasses.replace(plan.policy, values=values), plan.needs)
    except StochepiError:
        return None
    keeps = problem.infeasibility(changed) <= max(problem.infeasibility(plan), ROUNDING)
    return changed if keeps and problem.objective.sign * (changed.cost - plan.cost) <= worse_by else None
