"""Lutoshkin and Rybina's parameterisation method, for decisions that move an event, a switch or a delay.

No fixed mesh can hold a moving breakpoint. So the plan is a short list of numbers, each trial is one RK4
run that stops at the breakpoints wherever they are, and SLSQP moves the numbers.
"""

import numpy as np

from stochepi.deterministic.mesh import Mesh
from stochepi.deterministic.open_loop import Candidate, OpenLoopProblem
from stochepi.deterministic.plan_solver import MeshOptimum, PlanSolver
from stochepi.deterministic.slsqp import SmoothProgramme
from stochepi.deterministic.starts import scattered_plans
from stochepi.deterministic.trajectory import AFTER, BEFORE
from stochepi.errors import ModelError, StochepiError
from stochepi.expressions.tree import evaluate, values_of
from stochepi.numerics.arrays import Array
from stochepi.system.policy import Policy

# Steps are cheap and keep RK4's error under the mesh's. Each watched time is a row of SLSQP's dense matrices.
_STEPS_PER_CELL, _WATCHES_PER_CELL = 32, 8
_WATCHES_NEAR_WORST = 41  # more of them around the guess's worst violation, where the next one is likely to be
# SLSQP's work grows with the cube of the unknowns, so meshes stay coarse unless the controls ignore them.
_MOST_CELLS, _MOST_CELLS_WITHOUT_UNKNOWNS = 64, 256
_MOST_GROUPED_CONTROLS = 6  # each adds two runs per cell to every slope, so that many would take hours
_SCATTERED_STARTS, _STARTS_PER_DECISION = 2, 4  # a time that can move has many local optima


class Shooting(PlanSolver):
    """A `PlanSolver` for problems whose decisions move a breakpoint."""

    first_cells = 8
    tolerance, slack = 1e-5, 1e-6  # the cost is flat in an event's time, so that time needs a tight tolerance

    def __init__(self, problem: OpenLoopProblem) -> None:
        self.problem = problem
        if problem.equations.is_large and len(problem.controls) > _MOST_GROUPED_CONTROLS:
            moving = " and ".join(name for name in problem.decisions if name in problem.schedule.names)
            raise ModelError(
                f"decisions: {moving} moves an event, a switch, a delay or an input, and then a plan takes at most "
                f"{_MOST_GROUPED_CONTROLS} controls, not {len(problem.controls)}. Solve for each value in turn."
            )
        ignores_mesh = problem.objective.intervals or not problem.controls
        self.most_cells = _MOST_CELLS_WITHOUT_UNKNOWNS if ignores_mesh else _MOST_CELLS

    def starts(self) -> list[Candidate]:
        count = _SCATTERED_STARTS + _STARTS_PER_DECISION * len(self.problem.decisions)
        return [self.problem.constant_plans[0], *scattered_plans(self.problem, count)]

    def solve(self, mesh: Mesh, guess: Candidate, margins: Array, elastic: bool = False) -> MeshOptimum:
        problem, shots = self.problem, _Shots(self.problem, mesh, guess, margins)
        decisions = [value for _, value in guess.policy.decisions]
        start = np.clip(np.append(mesh.read(guess.policy), decisions) / shots.sizes, shots.low, shots.high)
        try:
            _, *excesses = shots.rows(start)
            owners = np.repeat(np.arange(len(margins)), [len(rows) for rows in excesses])
            equal = np.array([constraint.equality for constraint in problem.terms.constraints], bool)[owners]
            programme = SmoothProgramme(lambda x: np.concatenate(shots.rows(x)), shots.low, shots.high, equal)
            found = programme.least_violation(start) if elastic else programme.minimum(start)
        except StochepiError as error:
            return MeshOptimum(guess.policy, guess.cost, 0 * margins, failure=f"a trial plan failed ({error})")
        return MeshOptimum(
            policy=shots.plan(found.x),
            cost=found.value * shots.cost_size * problem.objective.sign,
            prices=np.bincount(owners, found.multipliers, len(margins)) * shots.cost_size / problem.constraint_sizes,
            failure=found.failure,
        )


class _Shots:
    """Runs on one mesh, as functions of the controls' values and then the decisions, in units of their sizes."""

    def __init__(self, problem: OpenLoopProblem, mesh: Mesh, guess: Candidate, margins: Array) -> None:
        self.problem, self.mesh, self.margins = problem, mesh, margins
        self.cost_size = problem.cost_size_near(guess)
        self.sizes = np.append(np.repeat(problem.control_sizes, mesh.size), problem.decision_sizes)
        control_bounds = np.repeat(np.column_stack([problem.low, problem.high]), mesh.size, axis=0)
        self.low, self.high = np.vstack([control_bounds, problem.decision_bounds]).T / self.sizes
        self.grid, self.watched = _subdivided(mesh, _STEPS_PER_CELL), _subdivided(mesh, _WATCHES_PER_CELL)
        for violation in guess.assessment.violations:
            if violation.time is not None:
                near = violation.time + np.linspace(-1, 1, _WATCHES_NEAR_WORST) * problem.horizon / len(self.watched)
                self.watched = np.append(self.watched, near[(near > 0) & (near < problem.horizon)])

    def plan(self, x: Array) -> Policy:
        values = np.clip(x, self.low, self.high) * self.sizes
        controls, decisions = np.split(values, [len(self.problem.controls) * self.mesh.size])
        return self.mesh.write(self.problem, controls.reshape(-1, self.mesh.size), decisions)

    def rows(self, x: Array) -> list[Array]:
        """The scaled cost, and then each constraint's scaled excesses."""
        problem, assessor, policy = self.problem, self.problem.assessor, self.plan(x)
        path = assessor.integrator.run(problem.horizon, dict(policy.decisions), table=policy, grid=self.grid)
        events = np.clip(values_of((event.at for event in problem.equations.events), path.constants), 0, path.end)
        before, after = np.append(self.watched, events), np.append(events, path.end)
        times = np.minimum(np.append(before, after), path.end)
        point = path.at(times, np.repeat([BEFORE, AFTER], [len(before), len(after)]))
        rows = [np.array([assessor.total_cost(path, point) * problem.objective.sign / self.cost_size])]
        for k, constraint in enumerate(assessor.terms.constraints):
            excess = np.broadcast_to(evaluate(assessor.terms.excesses[k], point), times.shape)
            values = excess / problem.constraint_sizes[k] + self.margins[k]
            rows.append(values if constraint.along_path else values[-1:])
        return rows


def _subdivided(mesh: Mesh, parts: int) -> Array:
    return mesh.points(np.arange(1, parts + 1) / parts).ravel()
