"""The optimal plan over time: any solver, on finer and finer meshes, each checked by fine integration."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochepi.deterministic.attempts import Attempt, all_or_nothing, best_attempt, on_bounds, tightened
from stochepi.deterministic.diagnosis import corners_in_controls, no_optimum, refuse_unbounded, suspects, unbounded
from stochepi.deterministic.feasibility import (
    check_feasible,
    check_inside_domain,
    infeasible,
    refuse_broken_start,
)
from stochepi.deterministic.open_loop import NEARLY_FEASIBLE, ROUNDING, Candidate, OpenLoopProblem
from stochepi.deterministic.plan_solver import MeshOptimum, PlanSolver
from stochepi.deterministic.reservations import reservations
from stochepi.errors import warn
from stochepi.io.progress import report_stage
from stochepi.numerics.arrays import Array
from stochepi.system.policy import Policy

_LEAST_ERROR = 1e-7  # as a share of the cost: the optimisers stop no nearer than this
LEAST_SIZE = 1e-6  # of the constant plans' cost: what `tol` is a share of, where the optimum is about zero
_TIDYING = 0.01  # of the error: what putting controls on their bounds may cost
_SLOW_GAIN_FACTOR = 3  # the sum of all later changes, in units of the last, if each is three quarters of the one before
_FASTEST_GAIN = 16  # per doubling: the cost of controls that are linear on each cell converges at order four at best
# A first mesh on so many stretches between breakpoints is no coarse one.
_FINE_ALREADY = 100
_MOST_FAILURES = 3  # a coarse mesh can fail where a finer one would not, so this many failed meshes are borne
# A problem is infeasible if its least violation is this many times the solver's slack, and a finer mesh has kept
# more than this share of it.
_CLEARLY_BROKEN, _NO_PROGRESS = 10, 0.8
# An interior-point method leaves a trace of a price on constraints with room to spare. One with more room than this
# share of its size has none.
_BINDING = 0.01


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

    @property
    def prices(self) -> Array:
        """The shadow price of each constraint."""
        binds = self.plan.assessment.amounts > -_BINDING * self.problem.constraint_sizes
        return np.where(binds, self.optimum.prices, 0)


class _Solved(NamedTuple):
    attempt: Attempt
    cells: int
    error: float  # NaN on the first mesh
    allowed: float
    converged: bool
    is_last: bool

    @property
    def cost(self) -> float:
        return self.attempt.plan.cost


def optimal_plan(
    problem: OpenLoopProblem,
    solver: PlanSolver,
    *,
    tol: float | None = None,
    cells: int | None = None,
    guess: Policy | None = None,
    tell: Callable[[str], None] = warn,
) -> OptimalPlan:
    """Doubles the mesh from `cells` until two meshes agree within `tol` and the constraints hold between nodes.

    `tell` is given any reservations about the answer.
    """
    refuse_broken_start(problem)
    tol, cells = tol or solver.tolerance, cells or solver.first_cells
    solver.aim_at(tol)
    # Every stretch between breakpoints has a cell anyway. Counting from fewer would give the same mesh again and again.
    cells = max(cells, problem.stretches)
    report_stage("first plans")
    starts = [problem.assess(guess)] if guess else solver.starts()
    solved: list[_Solved] = []
    shortfalls: list[float] = []  # the infeasibility on the meshes that were not solved
    while not (solved and solved[-1].is_last):
        report_stage(f"{cells} cells" + (f", cost {solved[-1].cost:.6g} on fewer" if solved else ""))
        attempt = best_attempt(problem, solver, starts, cells, keep_up=bool(solved))
        if not attempt.optimum.failure:
            solved.append(_judged(problem, solver, attempt, [mesh.cost for mesh in solved], cells, tol))
            attempt = solved[-1].attempt
        else:
            shortfalls.append(problem.infeasibility(attempt.plan))
            exhausted = len(shortfalls) > _MOST_FAILURES or (bool(solved) and 2 * cells > solver.most_cells)
            if exhausted and len(solved) > 1:  # coarser meshes have left an answer with an error
                break
            _give_up_if_hopeless(problem, solver, attempt, shortfalls, exhausted)
        starts, cells = [attempt.plan], 2 * cells
    return _finished(problem, solver, solved, tol, tell)


def _judged(
    problem: OpenLoopProblem, solver: PlanSolver, attempt: Attempt, costs: list[float], cells: int, tol: float
) -> _Solved:
    """The optimum of one mesh with its error, given the `costs` on coarser ones."""
    # Two coarse meshes can agree by both missing a jump, unless the controls are smooth or ignore the mesh.
    regular = bool(problem.convex or problem.objective.intervals or not problem.controls)
    size = max(abs(attempt.plan.cost), LEAST_SIZE * problem.cost_size)
    allowed, trusted = tol * size, regular or len(costs) >= (1 if problem.stretches >= _FINE_ALREADY else 2)
    refuse_unbounded(problem, attempt.plan, allowed)
    gap = abs(attempt.plan.cost - attempt.optimum.cost)
    if gap > allowed or abs(attempt.plan.cost) < size:  # the optimiser's traces beside a bound may be the reason
        attempt = attempt._replace(plan=all_or_nothing(problem, on_bounds(problem, attempt.plan, worse_by=0)))
        gap = min(gap, abs(attempt.plan.cost - attempt.optimum.cost))
    cost, finest = attempt.plan.cost, 2 * cells > solver.most_cells and bool(costs)
    error = _mesh_error([*costs, cost], regular) + gap + attempt.optimum.gap
    could_end = (trusted and error <= allowed) or finest
    if could_end and ROUNDING < problem.infeasibility(attempt.plan) < NEARLY_FEASIBLE:
        attempt = tightened(problem, solver, attempt)
        error += abs(attempt.plan.cost - cost)
    converged = bool(error <= allowed)
    is_last = (trusted and converged and problem.infeasibility(attempt.plan) <= solver.slack) or finest
    return _Solved(attempt, cells, max(error, _LEAST_ERROR * size), allowed, converged, is_last)


def _finished(
    problem: OpenLoopProblem, solver: PlanSolver, solved: list[_Solved], tol: float, tell: Callable[[str], None]
) -> OptimalPlan:
    """The plan of the last mesh that was solved, once it has passed the checks and any warnings are given."""
    attempt, cells, error, allowed, converged, is_last = solved[-1]
    plan, converged = on_bounds(problem, attempt.plan, worse_by=_TIDYING * error), converged and is_last
    check_feasible(problem, plan, solver.slack, cells)
    check_inside_domain(problem, plan)
    if not converged:
        _refuse_spikes(problem, plan, [mesh.cost for mesh in solved])
        reached = f"tol={tol:g} was not met on {cells} cells: the cost is {plan.cost:.6g} ± {error:.2g}."
        tell(f"{reached} {suspects(problem, [plan])}".strip())
    elif not solver.takes_corners and (corners := corners_in_controls(problem, plan)):
        tell(f'Sweeps can stall on {corners}, and .error does not cover that. Use method="direct".')
    for message in reservations(problem.assessor.integrator.system, plan.trajectory):
        tell(message)
    return OptimalPlan(
        problem, attempt.optimum, plan, error=error, allowed=allowed, converged=converged, cells=cells, tol=tol
    )


def _refuse_spikes(problem: OpenLoopProblem, plan: Candidate, costs: list[float]) -> None:
    """Refuses a cost that gains as much from each finer mesh, on which a control without a bound spikes higher."""
    half = (len(costs) - 1) // 2
    marks = [costs[-1 - 2 * half], costs[-1 - half], costs[-1]]
    earlier, later = -problem.objective.sign * np.diff(marks)
    heights = abs(plan.policy.values).max(axis=1) / problem.control_sizes * np.isinf(problem.high - problem.low)
    if half > 1 and later > _NO_PROGRESS * earlier > 0 and heights.any():
        raise unbounded(problem, problem.controls[np.argmax(heights)], marks)


def _mesh_error(costs: list[float], regular: bool) -> float:
    """What finer meshes could still change, given the cost on each mesh so far.

    The last change bounds all later ones together only if each is at most half of the one before. Around
    a jump in the controls coarse meshes gain more slowly, so without a sign of halving it counts for more.
    There a mesh may also gain next to nothing by chance, so a change counts for at least a share of the one before.
    """
    changes = abs(np.diff(costs))
    if not len(changes):
        return math.nan
    halving = changes[-1] <= changes[-2] / 2 if len(changes) > 1 else regular
    least = changes[-2] / _FASTEST_GAIN if len(changes) > 1 and not regular else 0.0
    return float(max(changes[-1] * (1 if halving else _SLOW_GAIN_FACTOR), least))


def _give_up_if_hopeless(
    problem: OpenLoopProblem, solver: PlanSolver, attempt: Attempt, shortfalls: list[float], exhausted: bool
) -> None:
    stuck = len(shortfalls) > 1 and shortfalls[-1] > _NO_PROGRESS * shortfalls[-2]
    if (stuck or exhausted) and shortfalls[-1] > _CLEARLY_BROKEN * solver.slack:
        raise infeasible(problem, attempt.plan)
    if exhausted:
        raise no_optimum(problem, attempt.optimum, attempt.plan)
