"""The direct method: three-point Radau collocation (order five, stable on stiff models), solved by IPOPT."""

from collections.abc import Iterator

import numpy as np

from stochepi import limits
from stochepi.deterministic.epigraph import Epigraph
from stochepi.deterministic.formulation import Formulation, Formulations
from stochepi.deterministic.ipopt import solve_programme
from stochepi.deterministic.mesh import Mesh
from stochepi.deterministic.open_loop import Candidate, OpenLoopProblem
from stochepi.deterministic.plan_solver import MOST_CELLS_PER_STRETCH, MeshOptimum, PlanSolver
from stochepi.deterministic.point_terms import PointTerms
from stochepi.deterministic.staged_programme import bytes_per_cell
from stochepi.deterministic.staged_solver import solve_in_stages
from stochepi.deterministic.starts import has_rival_optima, rival_plans, scattered_plans
from stochepi.deterministic.transcription import Transcription
from stochepi.errors import ModelError
from stochepi.io.interrupts import in_background
from stochepi.numerics.arrays import Array

_FIRST_CELLS, _MOST_CELLS = 16, 1024  # at order five few cells do, unless the controls jump
# With waves, an even cell of the first mesh spans this many e-folds of their growth, so that it follows a wave
# wherever the optimiser moves it. Such a mesh has at most so many cells, and can be refined so many times over.
_FOLDS_PER_CELL, _MOST_FIRST_CELLS, _LEAST_REFINEMENT = 2, 256, 16
# The search on one mesh of a large problem may leave this share of `tol`, within these shares of the cost.
_SEARCH_SHARE, _ACCURACIES = 0.02, (1e-8, 2e-5)
_GROWTH_INTERVALS = 200  # over which that growth is measured
_STARTS_PER_DECISION = 2  # decisions such as thresholds often have more than one local optimum


class Collocation(PlanSolver):
    """A `PlanSolver` for problems whose breakpoints stay where they are."""

    tolerance, slack = 1e-4, 1e-6  # both well above what IPOPT leaves

    def __init__(self, problem: OpenLoopProblem) -> None:
        self.problem, self.formulations = problem, Formulations(problem, Epigraph(problem))
        self.first_cells = _cells_for_waves(problem) if problem.outbreak.has_waves else _FIRST_CELLS
        self.most_cells = max(
            _MOST_CELLS, _LEAST_REFINEMENT * self.first_cells, MOST_CELLS_PER_STRETCH * problem.stretches
        )
        if problem.is_large:
            self.most_cells = min(self.most_cells, self._cells_that_fit)
            self._check_fits(max(2 * problem.stretches, len(problem.breakpoints)))
        self.transcriptions: dict[Formulation, Transcription] = {}
        self.point_terms: dict[tuple[Transcription, bool], PointTerms] = {}
        self.accuracy = _SEARCH_SHARE * self.tolerance

    def aim_at(self, tol: float) -> None:
        self.accuracy = float(np.clip(_SEARCH_SHARE * tol, *_ACCURACIES))

    def starts(self) -> list[Candidate]:
        problem = self.problem
        ranked = sorted(problem.constant_plans, key=problem.rank)
        if has_rival_optima(problem) or (problem.is_allocation and not problem.convex):
            ranked = rival_plans(problem)
        elif problem.convex:
            return ranked[:1]
        return ranked + scattered_plans(problem, _STARTS_PER_DECISION * len(problem.decisions))

    def solve(self, mesh: Mesh, guess: Candidate, margins: Array, elastic: bool = False) -> MeshOptimum:
        return self._solve(self._written(self.formulations.near(guess)[0]), mesh, guess, margins, elastic)

    def other_ways(self, mesh: Mesh, guess: Candidate, margins: Array) -> Iterator[MeshOptimum]:
        # Choices that do not bear on a problem give the same programme.
        first, *others = {way.structure: way for way in map(self._written, self.formulations.near(guess))}.values()
        for written in others:
            yield self._solve(written, mesh, guess, margins, elastic=False)
        if self.problem.is_large:
            yield solve_programme(first, mesh, guess, margins, self._refinement(mesh), elastic=False)

    def _solve(
        self, written: Transcription, mesh: Mesh, guess: Candidate, margins: Array, elastic: bool
    ) -> MeshOptimum:
        if not self.problem.is_large:
            return solve_programme(written, mesh, guess, margins, self._refinement(mesh), elastic)
        self._check_fits(mesh.cells)
        if (written, elastic) not in self.point_terms:
            self.point_terms[written, elastic] = PointTerms(written, elastic)
        terms, refinement = self.point_terms[written, elastic], self._refinement(mesh)
        return in_background(lambda: solve_in_stages(terms, mesh, guess, margins, refinement, self.accuracy))

    @property
    def _cells_that_fit(self) -> int:
        return limits.PLAN_BYTES // bytes_per_cell(len(self.problem.velocity), len(self.problem.controls))

    def _check_fits(self, cells: int) -> None:
        if cells > self._cells_that_fit:
            problem = self.problem
            raise ModelError(
                f"solve: a plan for {len(problem.velocity)} states and {len(problem.controls)} controls on {cells:,} "
                f"cells would take over {limits.PLAN_BYTES / 1e9:g} GB; each change of an input needs two cells. "
                "Give inputs by the week, shorten the horizon, merge groups, or give a smaller grid."
            )

    def _refinement(self, mesh: Mesh) -> float:
        return max(mesh.cells / self.first_cells, 1)

    def _written(self, formulation: Formulation) -> Transcription:
        if formulation not in self.transcriptions:
            self.transcriptions[formulation] = Transcription(self.formulations, formulation)
        return self.transcriptions[formulation]


def _cells_for_waves(problem: OpenLoopProblem) -> int:
    """A power of two."""
    folds = 1.0  # that the infection would grow by over the horizon, at its fastest
    for plan in problem.constant_plans:
        point = plan.trajectory.at(np.linspace(0, plan.trajectory.end, _GROWTH_INTERVALS + 1))
        cases = np.array([point[name] for name in sorted(problem.outbreak.never_empty)]).sum(axis=0)
        folds = np.max(np.diff(np.log(cases[cases > 0])) * _GROWTH_INTERVALS, initial=folds)
    return int(np.clip(2 ** np.ceil(np.log2(folds / _FOLDS_PER_CELL)), _FIRST_CELLS, _MOST_FIRST_CELLS))
