"""What to do when no plan keeps the limits in some scenarios.

The fault may lie with the choice of rows, so plans that break the limits least are run on the whole sample. If one
of them keeps the limits there, the search goes on from it. If none does, they tell the least risk that can be had.
"""

import contextlib
from collections.abc import Callable

from stochepi.deterministic.attempts import best_attempt
from stochepi.deterministic.mesh_refinement import optimal_plan
from stochepi.deterministic.open_loop import NEARLY_FEASIBLE, Candidate, OpenLoopProblem
from stochepi.deterministic.plan_solver import PlanSolver
from stochepi.deterministic.sample_runs import Runs
from stochepi.deterministic.scenario_picker import ScenarioPicker
from stochepi.deterministic.scenario_problem import ScenarioProblem
from stochepi.errors import InfeasibleError, SolveError, StochepiError
from stochepi.io.progress import report_stage

_TRIES = 3  # at the limits themselves, each with the rows that the last has shown to be the worst
_BISECTIONS = 4  # of the risk that is allowed, between its limit and the least that was found


class LeastBreach:
    """The search for such plans, over all the times that scenarios turn out infeasible."""

    def __init__(self, picker: ScenarioPicker, make_solver: Callable[[OpenLoopProblem], PlanSolver]) -> None:
        self.picker, self.make_solver, self.tries = picker, make_solver, 0
        self.found: list[Runs] = []  # of plans that keep the constraints which are the same for all rows

    def rescue(self) -> None:
        """Leaves the picker with runs under which the limits look feasible, or raises `InfeasibleError`."""
        report_stage("looking for the plan that breaks the limits least")
        while self.tries < _TRIES:
            self.tries += 1
            is_feasible = self._search(with_constant_plans=self.tries == 1)
            if not self.found:
                self._keep_sure_constraints()
            if self._has_succeeded() or is_feasible:
                return
        self._bisect_risks()
        if not self._has_succeeded():
            raise self._error()
        self.tries += 1
        if self.tries > 2 * _TRIES:
            raise SolveError(
                f"No optimum was found, though a plan that costs {self._least.cost:.6g} keeps the constraints on the "
                "sample: too few plans do for the search to hold on to them. Loosen a constraint a little."
            )

    def _search(self, with_constant_plans: bool = False) -> bool:
        """Finds the plan that breaks the limits least in the next scenarios, and says whether it keeps them there."""
        posed = self.picker.pose_least_breach()
        problem, solver = posed.problem, self.make_solver(posed.problem)
        cells = max(2 * solver.first_cells, problem.stretches)
        nearest = best_attempt(problem, solver, [problem.assess(posed.start)], cells, keep_up=False).plan
        for plan in problem.constant_plans if with_constant_plans else ():
            self._try(posed, plan)
        if runs := self._try(posed, nearest):
            self.picker.take_note(runs)
        return bool(runs) and posed.shortfall_of(nearest.policy) <= 0

    def _try(self, posed: ScenarioProblem, plan: Candidate) -> Runs | None:
        shares = posed.by_owner(posed.problem.relative_violations(plan))
        if all(shares[constraint] < NEARLY_FEASIBLE for constraint in self.picker.asked.sure):
            with contextlib.suppress(StochepiError):
                self.found.append(self.picker.run(posed, plan.policy))
                return self.found[-1]
        return None

    def _keep_sure_constraints(self) -> None:
        """Finds a plan for those alone. If there is none, that is the error to hear of."""
        posed = self.picker.pose_without_aims()
        best = optimal_plan(posed.problem, self.make_solver(posed.problem), tell=lambda message: None)
        self.found.append(self.picker.run(posed, best.plan.policy))
        self.picker.take_note(self.found[-1])

    def _bisect_risks(self) -> None:
        """Rows that no plan can keep hold the search back from keeping others, until they are given up."""
        risks = [risk for risk in self.picker.risks if risk.limit.failed]
        asked, too_little = [risk.allowed for risk in risks], 0.0
        for _ in range(_BISECTIONS if risks else 0):
            enough = self._shortfall(self._least)
            extra = (too_little + enough) / 2
            for risk, allowed in zip(risks, asked, strict=True):
                risk.allowed = min(allowed + extra, 1.0)
            if not self._search():
                too_little = extra
            for risk, allowed in zip(risks, asked, strict=True):
                risk.allowed = allowed

    def _shortfall(self, runs: Runs) -> float:
        return max(aim.shortfall(runs) for aim in self.picker.aims)

    @property
    def _least(self) -> Runs:
        return min(self.found, key=self._shortfall)

    def _has_succeeded(self) -> bool:
        least = self._least
        if (is_met := all(aim.is_met(least) for aim in self.picker.aims)) and least is not self.picker.history[-1]:
            self.picker.take_note(least)
        return is_met

    def _error(self) -> InfeasibleError:
        least = self._least
        worst = max(self.picker.aims, key=lambda aim: aim.shortfall(least))
        text, is_alone = worst.limit.constraint.text, len(self.picker.objective.constraints) == 1
        return InfeasibleError(
            f"No plan keeps {text}{'' if is_alone else ', with the other constraints'}: {worst.describe(least)}. "
            "Loosen it, or widen the controls.",
            text,
            None,
            max(worst.excess(least), 0.0),
        )
