"""The direct method: three-point Radau collocation (order five, stable on stiff models), solved by IPOPT."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochepi.deterministic.mesh import Mesh
from stochepi.deterministic.open_loop import Candidate, OpenLoopProblem
from stochepi.deterministic.plan_solver import MeshOptimum
from stochepi.deterministic.radau import Points, collocation_points
from stochepi.deterministic.transcription import NO_CONSTRAINT, Sizes, Transcription
from stochepi.numerics.arrays import Array, Numbers

_FLOOR = -1e-9  # of a draining compartment's size; an interior-point method needs room around one that stays empty
_ELASTIC_WEIGHT = 1e-7  # of the cost while the violation is minimised: only enough to settle ties
_PHASE_SHIFT = 1e-9  # of the horizon: takes a point past rounding, to its own side of a switch
_STARTS_PER_DECISION = 2  # decisions such as thresholds often have more than one local optimum


class _Unknowns(NamedTuple):
    """Values for the programme's unknowns, or for their bounds."""

    states: Numbers  # over (state, point), in units of their sizes
    controls: Array  # over (control, value)
    decisions: Array
    slack: float
    misses: float
    kinks: Sequence[Array]  # in units of their sizes


class Collocation:
    """A `PlanSolver` for problems whose breakpoints stay where they are."""

    first_cells, most_cells = 16, 1024  # at order five few cells do, unless the controls jump
    tolerance, slack = 1e-4, 1e-6  # both well above what IPOPT leaves

    def __init__(self, problem: OpenLoopProblem) -> None:
        self.problem, self.transcription = problem, Transcription(problem)
        order = list(problem.equations.states)
        self.sizes = Sizes(
            states=problem.state_sizes[[order.index(name) for name in self.transcription.states]],
            controls=problem.control_sizes,
            decisions=problem.decision_sizes,
            constraints=problem.constraint_sizes,
            kinks=np.array([kink.size for kink in self.transcription.epigraph.kinks]),
        )

    def starts(self) -> list[Candidate]:
        problem = self.problem
        ranked = sorted(problem.constant_plans, key=problem.rank)
        if problem.convex:
            return ranked[:1]
        return ranked + problem.scattered_plans(_STARTS_PER_DECISION * len(problem.decisions))

    def solve(self, mesh: Mesh, guess: Candidate, margins: Array, elastic: bool = False) -> MeshOptimum:
        problem, points = self.problem, collocation_points(self.problem, mesh)
        solver, owners, equal = self.transcription.programme(mesh, points)
        start = self._start(mesh, points, guess, elastic)
        lower, upper = self._bounds(start, elastic)
        shape = (len(self.transcription.states), len(points.times))

        def flat(unknowns: _Unknowns) -> Array:
            controls = np.broadcast_to(unknowns.controls / self.sizes.controls[:, None], start.controls.shape)
            parts = [np.broadcast_to(unknowns.states, shape).T.ravel(), controls.T.ravel()]
            parts += [unknowns.decisions / self.sizes.decisions, np.array([unknowns.slack])]
            parts += [np.full(np.count_nonzero(equal & (owners != NO_CONSTRAINT)), unknowns.misses), *unknowns.kinks]
            return np.concatenate(parts)

        # Per cell, since IPOPT's tolerance is on each bound and its barrier on their sum.
        cost_size = problem.cost_size_near(guess) / len(mesh.widths)
        weight = problem.objective.sign / cost_size * (_ELASTIC_WEIGHT if elastic else 1)
        phases = points.times + points.sides * _PHASE_SHIFT * problem.horizon
        constants = list(problem.system.constants.values())
        result = solver(
            x0=flat(start),
            lbx=flat(lower),
            ubx=flat(upper),
            lbg=np.where(equal, 0, -np.inf),
            ubg=np.where(equal, 0, -np.append(margins, 0)[owners]),  # NO_CONSTRAINT picks the margin of 0
            p=np.concatenate([points.times, phases, mesh.widths, constants, *self.sizes, [weight]]),
        )

        counts = [math.prod(shape), start.controls.size, len(problem.decisions)]
        _, controls, decisions, _ = np.split(result["x"].full().ravel(), np.cumsum(counts))
        controls = controls.reshape(mesh.size, len(problem.controls)) * self.sizes.controls
        decisions = np.clip(decisions * self.sizes.decisions, *problem.decision_bounds.T)
        multipliers = np.bincount(owners - NO_CONSTRAINT, result["lam_g"].full().ravel(), len(margins) + 1)[1:]
        stats = solver.stats()
        return MeshOptimum(
            policy=mesh.write(problem, controls.T, decisions),
            cost=float(result["f"]) / weight,
            prices=multipliers * cost_size / problem.constraint_sizes,
            failure="" if stats["success"] else f"IPOPT ended with {stats['return_status']}",
        )

    def _start(self, mesh: Mesh, points: Points, guess: Candidate, elastic: bool) -> _Unknowns:
        along = guess.trajectory.at(np.minimum(points.times, guess.trajectory.end), points.sides)
        kinks = []
        for kink in self.transcription.epigraph.kinks:
            values = self.problem.values(kink.node, guess, points.times, points.sides)
            kinks.append(values[points.of_kink(kink)] / kink.size)
        return _Unknowns(
            states=np.array([along[name] for name in self.transcription.states]) / self.sizes.states[:, None],
            controls=mesh.read(guess.policy),
            decisions=np.array([value for _, value in guess.policy.decisions]),
            slack=self.problem.infeasibility(guess) if elastic else 0,
            misses=0,
            kinks=kinks,
        )

    def _bounds(self, start: _Unknowns, elastic: bool) -> tuple[_Unknowns, _Unknowns]:
        problem, give = self.problem, np.inf if elastic else 0
        floor = [[_FLOOR if name in problem.equations.draining else -np.inf] for name in self.transcription.states]
        lower = _Unknowns(
            states=np.array(floor),
            controls=problem.low[:, None],
            decisions=problem.decision_bounds[:, 0],
            slack=0,
            misses=-give,
            kinks=[z - np.inf for z in start.kinks],
        )
        upper = _Unknowns(
            states=np.inf,
            controls=problem.high[:, None],
            decisions=problem.decision_bounds[:, 1],
            slack=give,
            misses=give,
            kinks=[z + np.inf for z in start.kinks],
        )
        return lower, upper
