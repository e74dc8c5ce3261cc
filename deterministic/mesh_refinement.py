"""The optimal plan over time: any solver, on finer and finer meshes, each checked by fine integration."""

import contextlib
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochepi.deterministic.feasibility import (
    ROUNDING,
    check_feasible,
    check_inside_domain,
    infeasible,
    refuse_broken_start,
)
from stochepi.deterministic.mesh import Mesh, adapted_mesh
from stochepi.deterministic.open_loop import NEARLY_FEASIBLE, Candidate, OpenLoopProblem
from stochepi.deterministic.plan_solver import MeshOptimum, PlanSolver
from stochepi.errors import SolveError, StochepiError, warn
from stochepi.io.progress import report_stage
from stochepi.system.policy import Policy

_LEAST_ERROR = 1e-7  # as a share of the cost: the optimisers stop no nearer than this
_LEAST_SIZE = 1e-6  # of the constant plans' cost: what `tol` is a share of, where the optimum is about zero
_SLOW_GAIN_FACTOR = 3  # the sum of all later changes, in units of the last, if each is three quarters of the one before
_MOST_FAILURES = 3  # a coarse mesh can fail where a finer one would not, so this many failed meshes are borne
# A problem is infeasible if its least violation is this many times the solver's slack, and a finer mesh has kept
# more than this share of it.
_CLEARLY_BROKEN, _NO_PROGRESS = 10, 0.8
# Between nodes a coarse mesh may break a limit by this share of its size. A plan that breaks it by more is put
# behind all others, by so many times the size of the cost.
_COARSE_VIOLATION, _HANDICAP = 0.1, 1e3
# A margin is the miss times this factor, since the new optimum will miss by a somewhat different amount.
_TIGHTENING_FACTOR, _TIGHTENINGS = 1.5, 3


@dataclass(frozen=True)
class OptimalPlan:
    """An optimum: the solver's answer, the fine check of it, and the error that the two leave."""

    problem: OpenLoopProblem
    optimum: MeshOptimum
    plan: Candidate
    error: float
    allowed: float  # the error that `tol` stands for
    converged: bool
    cells: int
    tol: float


class _Attempt(NamedTuple):
    mesh: Mesh
    optimum: MeshOptimum
    plan: Candidate  # the optimum; if the solver failed, the plan that comes nearest to feasible


def optimal_plan(
    problem: OpenLoopProblem,
    solver: PlanSolver,
    *,
    tol: float | None = None,
    cells: int | None = None,
    guess: Policy | None = None,
) -> OptimalPlan:
    """Doubles the mesh from `cells` until two meshes agree within `tol` and the constraints hold between nodes."""
    refuse_broken_start(problem)
    tol, cells = tol or solver.tolerance, cells or solver.first_cells
    report_stage("first plans")
    starts = [problem.assess(guess)] if guess else solver.starts()
    costs: list[float] = []  # on the earlier meshes that were solved
    shortfalls: list[float] = []  # the infeasibility on those that were not
    # Two coarse meshes can agree by both missing a jump, unless the controls are smooth or ignore the mesh.
    regular = bool(problem.convex or problem.objective.intervals or not problem.controls)
    while True:
        report_stage(f"{cells} cells" + (f", cost {costs[-1]:.6g} on fewer" if costs else ""))
        attempts = [_attempt(problem, solver, adapted_mesh(problem, start, cells), start) for start in starts]
        attempt = min(attempts, key=lambda attempt: _merit(problem, attempt))
        if attempt.optimum.failure:
            shortfalls.append(problem.infeasibility(attempt.plan))
            _give_up_if_hopeless(problem, solver, attempt, shortfalls)
        else:
            cost, last = attempt.plan.cost, 2 * cells > solver.most_cells and bool(costs)
            size = max(abs(cost), _LEAST_SIZE * problem.cost_size)
            allowed, trusted = tol * size, regular or len(costs) >= 2
            error = _mesh_error([*costs, cost], regular) + abs(cost - attempt.optimum.cost) + attempt.optimum.gap
            could_end = (trusted and error <= allowed) or last
            if could_end and ROUNDING < problem.infeasibility(attempt.plan) < NEARLY_FEASIBLE:
                attempt = _tightened(problem, solver, attempt)
                error += abs(attempt.plan.cost - cost)
            converged = bool(error <= allowed)
            if (trusted and converged and problem.infeasibility(attempt.plan) <= solver.slack) or last:
                break
            costs.append(attempt.plan.cost)
        starts, cells = [attempt.plan], 2 * cells

    check_feasible(problem, attempt.plan, solver.slack, cells)
    check_inside_domain(problem, attempt.plan)
    error = max(error, _LEAST_ERROR * size)
    if not converged:
        warn(f"tol={tol:g} was not met on {cells} cells: the cost is {attempt.plan.cost:.6g} ± {error:.2g}.")
    return OptimalPlan(
        problem, attempt.optimum, attempt.plan, error=error, allowed=allowed, converged=converged, cells=cells, tol=tol
    )


def _mesh_error(costs: list[float], regular: bool) -> float:
    """What finer meshes could still change, given the cost on each mesh so far.

    The last change bounds all later ones together only if each is at most half of the one before. Around
    a jump in the controls coarse meshes gain more slowly, so without a sign of halving it counts for more.
    """
    changes = abs(np.diff(costs))
    if not len(changes):
        return math.nan
    halving = changes[-1] <= changes[-2] / 2 if len(changes) > 1 else regular
    return float(changes[-1]) * (1 if halving else _SLOW_GAIN_FACTOR)


def _merit(problem: OpenLoopProblem, attempt: _Attempt) -> tuple[bool, float]:
    """Orders attempts: optima by their cost, and then failures by their infeasibility."""
    infeasibility = problem.infeasibility(attempt.plan)
    if attempt.optimum.failure:
        return True, infeasibility
    handicap = _HANDICAP * problem.cost_size if infeasibility > _COARSE_VIOLATION else 0.0
    return False, problem.objective.sign * attempt.plan.cost + handicap


def _attempt(problem: OpenLoopProblem, solver: PlanSolver, mesh: Mesh, start: Candidate) -> _Attempt:
    """The optimum on a mesh. If constraints may be why it fails, it looks for a feasible start and tries again."""
    margins = np.zeros(len(problem.terms.constraints))
    optimum = solver.solve(mesh, start, margins)
    if optimum.failure and len(margins):
        nearest = solver.solve(mesh, start, margins, elastic=True)
        with contextlib.suppress(StochepiError):
            start = min(problem.assess(nearest.policy), start, key=problem.infeasibility)
        if problem.infeasibility(start) < NEARLY_FEASIBLE:
            optimum = solver.solve(mesh, start, margins)
    return _Attempt(mesh, optimum, start if optimum.failure else problem.assess(optimum.policy))


def _give_up_if_hopeless(
    problem: OpenLoopProblem, solver: PlanSolver, attempt: _Attempt, shortfalls: list[float]
) -> None:
    exhausted = len(shortfalls) > _MOST_FAILURES
    stuck = len(shortfalls) > 1 and shortfalls[-1] > _NO_PROGRESS * shortfalls[-2]
    if (stuck or exhausted) and shortfalls[-1] > _CLEARLY_BROKEN * solver.slack:
        raise infeasible(problem, attempt.plan)
    if exhausted:
        raise SolveError(
            f"No optimum was found: {attempt.optimum.failure}. Check that the cost is bounded below and its "
            "terms are smooth, bound the controls, or try another method."
        )


def _tightened(problem: OpenLoopProblem, solver: PlanSolver, attempt: _Attempt) -> _Attempt:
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
        attempt = _Attempt(attempt.mesh, again, problem.assess(again.policy))
    return attempt
