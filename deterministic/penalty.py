"""The penalty method on top of the forward-backward sweep. Without constraints it is one descent by that sweep.

The penalty's weight is doubled, and its multipliers shifted, until the constraints hold or more weight stops helping.
"""

import numpy as np

from stochepi.deterministic.forward_backward import ForwardBackward, Penalty
from stochepi.deterministic.mesh import Mesh, mesh_on
from stochepi.deterministic.open_loop import Candidate, OpenLoopProblem
from stochepi.deterministic.plan_solver import MOST_CELLS_PER_STRETCH, MeshOptimum, PlanSolver
from stochepi.deterministic.pontryagin import Penalised, sweep_functions
from stochepi.deterministic.starts import has_rival_optima, rival_plans
from stochepi.numerics.arrays import Array
from stochepi.system.schedule import distinct

_FIRST_WEIGHT = 10.0  # cost and constraints are of order one, and a heavier start would make the sweeps stiff at once
_MOST_ROUNDS = 24  # doubling in each, the weight then passes _HEAVY with rounds to spare
_HELD = 5e-5  # a change of the multipliers, per unit of weight, that leaves the constraints within half the slack
_GOOD_PROGRESS = (
    0.25  # the usual test of an augmented Lagrangian: a round that keeps more of its miss doubles the weight
)
# Above this weight, the method gives up if so many rounds have kept more than this share of the miss.
_HEAVY, _STALLED_ROUNDS, _NO_PROGRESS = 1e5, 3, 0.9
_TOLERANCE, _PENALISED_TOLERANCE = 1e-4, 1e-3  # a violation within the slack shows in the cost
_DESCENT_SHARE = 1e-2  # of the tolerance, to which each descent goes, so that the mesh's error is what remains
_MOST_CELLS = 256  # the fine integrator's steps are added to these
_SAME_NODE = 1e-9  # of the horizon: a node this near a breakpoint gives way to it


class PenaltyMethod(PlanSolver):
    """A `PlanSolver` that also gives costates. It starts each mesh from the multipliers of the last that held."""

    first_cells = 32
    slack = 1e-4  # penalties close the last of a violation slowly
    takes_corners = False

    def __init__(self, problem: OpenLoopProblem) -> None:
        self.problem, self.penalised = problem, _penalised(problem)
        self.tolerance = _PENALISED_TOLERANCE if self.penalised else _TOLERANCE
        self.most_cells = max(_MOST_CELLS, MOST_CELLS_PER_STRETCH * problem.stretches)
        self.functions = sweep_functions(problem, self.penalised)
        self.equal = np.array([limit.equality for limit in self.penalised], bool)[:, None]
        # RK4 is explicit, so it also takes the steps that the fine integrator found necessary.
        self.steps = max((plan.trajectory.times for plan in problem.constant_plans), key=len)
        self.times, self.multipliers, self.weight = np.zeros(1), np.zeros((len(self.penalised), 1)), _FIRST_WEIGHT

    def starts(self) -> list[Candidate]:
        ranked = sorted(self.problem.constant_plans, key=self.problem.rank)
        if has_rival_optima(self.problem) and not self.penalised:
            return rival_plans(self.problem)
        return ranked[:1] if self.problem.convex or self.penalised else ranked

    def solve(self, mesh: Mesh, guess: Candidate, margins: Array, elastic: bool = False) -> MeshOptimum:
        problem, mesh = self.problem, self._with_fine_steps(mesh)
        sweep = ForwardBackward(problem, self.functions, self.penalised, mesh, guess.policy)
        shift = np.append(margins, np.zeros(len(problem.moving_bounds)))[:, None]
        multipliers = np.zeros((len(self.penalised), len(sweep.times)))
        for row, earlier in zip(multipliers, self.multipliers, strict=True):
            row[:] = np.interp(sweep.times, self.times, earlier)
        misses, weight = [np.inf], self.weight
        for _ in range(_MOST_ROUNDS):
            descent = sweep.descend(Penalty(weight, multipliers + weight * shift), self.tolerance * _DESCENT_SHARE)
            excess = descent.excess + shift
            pushed = multipliers + weight * excess
            updated = np.where(self.equal, pushed, np.maximum(pushed, 0))
            misses.append(float(abs(updated - multipliers).max(initial=0)) / weight)
            multipliers = updated
            stalled = len(misses) > _STALLED_ROUNDS + 1 and misses[-1] > _NO_PROGRESS * misses[-1 - _STALLED_ROUNDS]
            if misses[-1] <= _HELD or (weight > _HEAVY and stalled):
                break
            if misses[-1] > _GOOD_PROGRESS * misses[-2]:
                weight *= 2

        failure = ""
        if not elastic:
            if np.where(self.equal, abs(excess), excess).max(initial=0) > self.tolerance:
                failure = "the penalties could not enforce the constraints"
            else:
                self.times, self.multipliers, self.weight = sweep.times, multipliers, weight
        scale = problem.cost_size * problem.objective.sign
        return MeshOptimum(
            policy=sweep.plan(),
            cost=descent.cost,
            prices=(multipliers @ sweep.shares)[: len(margins)] * problem.cost_size / problem.constraint_sizes,
            failure=failure,
            gap=descent.gap * problem.cost_size,
            costates={name: (mesh.nodes, descent.costates[k] * scale) for k, name in enumerate(problem.velocity)},
        )

    def _with_fine_steps(self, mesh: Mesh) -> Mesh:
        breakpoints, horizon = self.problem.breakpoints, self.problem.horizon
        nodes = distinct(np.append(mesh.nodes, self.steps), horizon)
        following = np.clip(np.searchsorted(breakpoints, nodes), 1, len(breakpoints) - 1)
        nodes = nodes[
            np.minimum(nodes - breakpoints[following - 1], breakpoints[following] - nodes) > _SAME_NODE * horizon
        ]
        return mesh_on(self.problem, np.union1d(nodes, breakpoints))


def _penalised(problem: OpenLoopProblem) -> list[Penalised]:
    limits = []
    for constraint, size in zip(problem.terms.constraints, problem.constraint_sizes, strict=True):
        limits.append(Penalised(constraint.excess / float(size), constraint.equality, constraint.along_path))
    for control, excess in problem.moving_bounds:
        limits.append(Penalised(excess / float(problem.control_sizes[control]), equality=False, along_path=True))
    return limits
