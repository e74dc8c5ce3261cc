"""The one plan that is best on average over a sample of unknown constants.

A few weighted rows of the sample make an ordinary problem. Its plan is then run under every row, and those runs
choose the next rows: twice as many until the cost settles, and others to guard the limits until those are met.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from stochepi.deterministic.confirmation import confirmable_risk, draws_needed, errors_to_bound
from stochepi.deterministic.feasibility import judge_domain
from stochepi.deterministic.least_breach import LeastBreach
from stochepi.deterministic.mesh_refinement import LEAST_SIZE, OptimalPlan, optimal_plan
from stochepi.deterministic.open_loop import OpenLoopProblem
from stochepi.deterministic.plan_limits import refuse_unplannable
from stochepi.deterministic.plan_solver import PlanSolver
from stochepi.deterministic.sample_aims import Prices
from stochepi.deterministic.sample_limits import sample_limits
from stochepi.deterministic.sample_runs import Runs
from stochepi.deterministic.scenario_picker import ScenarioPicker
from stochepi.deterministic.scenario_problem import ScenarioProblem
from stochepi.errors import InfeasibleError, SolveError, warn
from stochepi.io.progress import report_stage
from stochepi.system.draws import Draws, standard_error
from stochepi.system.equations import Equations
from stochepi.system.objective import Objective
from stochepi.system.policy import Policy
from stochepi.system.scenario_copies import refuse_uncopyable, uncertain_names

_MOST_ROUNDS, _PATIENT_ROUNDS = 16, 8  # after the second number, margins take over from new guards
# The default `tol` under a limit on a risk, where one row more or less moves the cost by about so much; and under one
# on a mean of peaks, for which scenarios converge slowly.
_RISK_TOLERANCE, _PEAK_TOLERANCE = 3e-3, 5e-3
_FITTING_SHARE = 2  # plans are fitted to so many times fewer draws than judge them
_FAR_OFF = 0.2  # of a limit's size: under a plan that misses by more, another local optimum may turn out the best
_GENTLE = 0.5  # of a miss that costs little: the margin that it gets, since new guards will mend most of it


class Rows(Protocol):
    """Those of a sample."""

    @property
    def whole(self) -> Draws | None:
        """All of them, if they are few enough."""

    def fresh(self, count: int) -> Draws:
        """So many new ones."""


@dataclass(frozen=True)
class AveragePlan:
    """A plan with its runs on the whole sample, or on draws that it was not fitted to."""

    runs: Runs
    best: OptimalPlan  # for the scenarios
    scenarios: int
    error: float
    converged: bool
    violations: dict[str, float]
    prices: dict[str, float]


@dataclass(frozen=True)
class _Round:
    """The optimum for some scenarios, and its runs on the rows that those were chosen from."""

    posed: ScenarioProblem
    best: OptimalPlan
    runs: Runs
    scenarios: int
    reservations: Sequence[str]

    @property
    def prices(self) -> Prices:
        return self.posed.by_owner(self.best.prices)

    @property
    def excesses(self) -> Prices:
        return self.posed.by_owner(self.best.plan.assessment.amounts)

    @property
    def allowed(self) -> float:
        """The error that `tol` stands for."""
        return self.best.tol * max(abs(self.runs.cost), LEAST_SIZE * self.best.problem.cost_size)


class AverageSearch:
    """The search for that plan. `tol`, `cells` and `guess` are as for `optimal_plan`."""

    def __init__(
        self,
        equations: Equations,
        objective: Objective,
        rows: Rows,
        make_solver: Callable[[OpenLoopProblem], PlanSolver],
        *,
        tol: float | None,
        cells: int | None,
        guess: Policy | None,
    ) -> None:
        self.objective, self.rows, self.make_solver = objective, rows, make_solver
        some = rows.whole or rows.fresh(draws_needed(()))
        uncertain = uncertain_names(equations, some.values)
        asked = sample_limits(equations, objective, uncertain, some)
        refuse_unplannable(equations, dataclasses.replace(objective, constraints=asked.sure))
        refuse_uncopyable(equations, uncertain, (tree for _, tree in objective.places()))
        self.fresh_draws = draws_needed(asked.risks)
        for limit in () if rows.whole else asked.risks:
            confirmable_risk(limit, self.fresh_draws)  # which refuses a tiny one before any work is done
        draws = rows.whole or rows.fresh(self.fresh_draws // _FITTING_SHARE)
        self.picker = picker = ScenarioPicker(equations, objective, uncertain, asked, draws, self.fresh_draws, guess)
        self.least_breach = LeastBreach(picker, make_solver)

        self.tol, self.cells = tol, cells
        has_chances = any(limit.failed for limit in asked.risks)
        if not (tol or picker.takes_every_row):
            self.tol = _PEAK_TOLERANCE if asked.has_mean_peaks else _RISK_TOLERANCE if has_chances else None
        self.has_guess = guess is not None
        self.rounds: list[_Round] = []
        self.doubt = math.inf  # what more scenarios could still change in the cost
        self.is_settled = False

    def run(self) -> AveragePlan:
        """The plan, once it meets every limit."""
        picker, met = self.picker, list[_Round]()
        for number in range(1, _MOST_ROUNDS + 1):
            self.rounds.append(last := self._next_round())
            picker.take_note(last.runs)
            if picker.is_growing:
                self._judge_scenarios(last)
            if not all(aim.is_met(last.runs) for aim in picker.aims):
                self._tighten(last, is_patient=number < _PATIENT_ROUNDS)
                continue
            met.append(last)
            if picker.is_growing or self._could_gain(met):
                continue
            if answer := self._confirmed(met):
                return answer
            met = []
        if met and (answer := self._confirmed(met)):
            return answer
        runs = self.rounds[-1].runs
        aim = max(picker.aims, key=lambda aim: aim.shortfall(runs))
        raise SolveError(
            f"No plan was shown to keep {aim.limit.constraint.text} in {_MOST_ROUNDS} rounds of scenarios: "
            f"{aim.describe(runs)}. Loosen it a little, or pass guess=."
        )

    def _next_round(self) -> _Round:
        picker = self.picker
        while True:
            posed, said = picker.pose(self.rounds[-1].prices if self.rounds else {}), list[str]()
            problem, guess = posed.problem, None if self._starts_afresh() else posed.start
            solver = self.make_solver(problem)
            try:
                best = optimal_plan(problem, solver, tol=self.tol, cells=self.cells, guess=guess, tell=said.append)
            except InfeasibleError:
                if not picker.aims:
                    raise
            else:
                report_stage(f"trying the plan for {len(picker.weights)} scenarios on the sample")
                return _Round(posed, best, picker.run(posed, best.plan.policy), len(picker.weights), said)
            self.least_breach.rescue()

    def _starts_afresh(self) -> bool:
        """The solver's own starts get the first turn, and the second if the first guards were far too few."""
        if self.has_guess or len(self.rounds) > 1:
            return False
        return not self.rounds or any(risk.standing(self.rounds[0].runs).miss > _FAR_OFF for risk in self.picker.risks)

    def _judge_scenarios(self, last: _Round) -> None:
        """Doubles them, unless the cost has settled or they are as many as can be taken."""
        picker, is_first = self.picker, len(self.rounds) == 1
        if picker.is_exact:
            self.doubt, self.is_settled, picker.is_growing = 0.0, True, False
            return
        # The scenarios had the right means under the plan before. What they miss under this one is the error of
        # their slope times the step that it caused, which is about what that error loses.
        # That is not so of rounded peaks, which are judged by the change from the last round alone.
        means = [] if picker.asked.has_mean_peaks else picker.means
        misses = [aim.price(last.prices) * abs(aim.misjudged(last.runs, last.excesses)) for aim in means]
        self.doubt = abs(last.runs.cost - last.best.plan.cost) + sum(misses)
        if not is_first and (picker.asked.has_mean_peaks or not picker.risks):  # new guards change the cost too
            before = self.rounds[-2]
            change = abs(self._merit(last, last.prices) - self._merit(before, last.prices))
            self.doubt = max(self.doubt, change - before.best.error)
        self.is_settled = not is_first and self.doubt <= last.allowed
        picker.is_growing = is_first or (not self.is_settled and picker.count < picker.most)
        if picker.is_growing:
            picker.count = min(2 * picker.count, picker.most)

    def _merit(self, one: _Round, prices: Prices) -> float:
        """What its plan would cost if it kept the limits on means exactly."""
        charges = [aim.price(prices) * aim.excess(one.runs) for aim in self.picker.means]
        return self.objective.sign * one.runs.cost + sum(charges)

    def _tighten(self, last: _Round, is_patient: bool) -> None:
        for mean in self.picker.means:
            if not (self.picker.is_growing or mean.is_met(last.runs)):
                mean.tighten(last.runs)
        for risk in (risk for risk in self.picker.risks if not risk.is_met(last.runs)):
            if not is_patient:
                risk.tighten(last.runs)
            elif 0 < risk.worth(last.runs, last.prices) <= last.allowed:
                risk.tighten(last.runs, _GENTLE)

    def _could_gain(self, met: Sequence[_Round]) -> bool:
        """Whether a plan that meets the limits on risks is more careful than they need. If so, the next is less so."""
        last, risks = met[-1], self.picker.risks
        if len(met) > 1 and abs(met[-2].runs.cost - last.runs.cost) <= last.allowed:
            return False
        roomy = [risk for risk in risks if risk.worth(last.runs, last.prices) > last.allowed]
        for risk in roomy:
            risk.loosen(last.runs)
        return bool(roomy) or any(risk.has_freed_a_guard(last.runs, last.prices) for risk in risks)

    def _confirmed(self, met: Sequence[_Round]) -> AveragePlan | None:
        """The best of these plans, unless fresh draws fail to confirm a limit. Then the aim is lowered."""
        picker, chosen = self.picker, min(met, key=lambda one: self.objective.sign * one.runs.cost)
        if picker.draws.is_whole:
            return self._answer(chosen, chosen.runs)
        report_stage("trying the plan on fresh draws")
        runs = picker.runner.run(chosen.runs.policy, self.rows.fresh(self.fresh_draws))
        means = [aim for aim in picker.means if not aim.is_met(runs)]
        risks = [aim for aim in picker.risks if not aim.is_confirmed(runs)]
        for mean in means:
            mean.tighten(runs)
        for risk in risks:
            risk.aim_lower(runs)
        return None if means or risks else self._answer(chosen, runs)

    def _answer(self, chosen: _Round, runs: Runs) -> AveragePlan:
        judge_domain(self.objective, runs.edge)
        picker, best, prices = self.picker, chosen.best, chosen.prices
        for message in dict.fromkeys(chosen.reservations):
            warn(message)
        if not self.is_settled:
            warn(
                f"tol={best.tol:g} was not met with {len(picker.weights)} scenarios, which is as many as are taken: "
                f"the mean cost of this plan is {runs.cost:.6g}, and another may gain about {self.doubt:.2g}. "
                "Give a larger tol, or sample fewer values."
            )
        sampling = errors_to_bound(runs.draws, sides=2) * standard_error(runs.draws.batch_means(runs.costs))
        unused_room = sum(risk.worth(chosen.runs, prices) for risk in picker.risks)
        found = {constraint: (chosen.excesses[constraint], prices[constraint]) for constraint in picker.asked.sure}
        found |= {aim.limit.constraint: (aim.excess(runs), aim.price(prices)) for aim in picker.means}
        found |= {aim.limit.constraint: (aim.excess(runs), aim.price(chosen.runs, prices)) for aim in picker.risks}
        constraints = self.objective.constraints
        return AveragePlan(
            runs,
            best,
            scenarios=chosen.scenarios,
            error=best.error + self.doubt + unused_room + sampling,
            converged=best.converged and self.is_settled,
            violations={constraint.text: max(found[constraint][0], 0.0) for constraint in constraints},
            prices={constraint.text: float(found[constraint][1]) for constraint in constraints},
        )
