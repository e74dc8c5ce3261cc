"""`ScenarioPicker`: runs plans on the rows of a sample, and poses the problem of the few rows that those call for."""

import contextlib
from collections.abc import Sequence

import numpy as np

from stochepi import limits
from stochepi.deterministic.sample_aims import MeanAim, Prices, RiskAim
from stochepi.deterministic.sample_limits import SampleLimits
from stochepi.deterministic.sample_runs import Runner, Runs
from stochepi.deterministic.scenario_choice import scenario_weights
from stochepi.deterministic.scenario_problem import ScenarioProblem, Scenarios
from stochepi.errors import ModelError, StochepiError
from stochepi.io.progress import report_stage
from stochepi.system.draws import Draws
from stochepi.system.equations import Equations
from stochepi.system.objective import Objective
from stochepi.system.policy import Policy

_FIRST_SCENARIOS, _MOST_SCENARIOS = 4, 64
_ALL_AT_ONCE = 12  # rows: so few take less time together than in rounds
_MOST_STATES = 200  # in the weighted scenarios together: the work grows with the cube of this
_MOST_GUARDS = 18  # for each limit on a risk: a plateau of cases is held down by about so many rows


class ScenarioPicker:
    """For one problem and the `draws` that its plans are fitted to. `fresh_draws` is how many will judge them."""

    def __init__(
        self,
        equations: Equations,
        objective: Objective,
        uncertain: frozenset[str],
        asked: SampleLimits,
        draws: Draws,
        fresh_draws: int,
        guess: Policy | None,
    ) -> None:
        self.equations, self.objective, self.uncertain = equations, objective, uncertain
        self.asked, self.draws = asked, draws
        self.most = self._most_scenarios()
        self.takes_every_row = len(draws) <= min(_ALL_AT_ONCE, self.most)
        self.count = len(draws) if self.takes_every_row else min(_FIRST_SCENARIOS, self.most)
        self.weights: dict[int, float] = {}  # of the scenarios, by row
        self.is_growing = True  # once it is not, the weighted scenarios stay as they are

        starts = [guess] if guess else _constant_plans(equations, objective)
        self.runner = Runner(equations, objective, starts[0], asked.outcomes, uncertain)
        first = self._first_runs(starts)
        self.means = [MeanAim(limit, equations.constants) for limit in asked.means]
        self.risks = [RiskAim.of(limit, first, fresh_draws) for limit in asked.risks]
        self.history: list[Runs] = []
        self.take_note(first)

    @property
    def aims(self) -> list[MeanAim | RiskAim]:
        """Those for all the limits that differ between rows."""
        return [*self.means, *self.risks]

    @property
    def is_exact(self) -> bool:
        """Whether the scenarios are the rows themselves, with nothing rounded off."""
        return self.takes_every_row or (len(self.weights) == len(self.draws) and not self.asked.has_mean_peaks)

    def run(self, posed: ScenarioProblem, policy: Policy) -> Runs:
        """A plan for some scenarios, under every row."""
        return self.runner.run(posed.as_asked(policy), self.draws)

    def take_note(self, runs: Runs) -> None:
        """Makes these the runs that the next scenarios are chosen by."""
        self.history.append(runs)
        for risk in self.risks:
            risk.take_note(runs)

    def pose(self, prices: Prices) -> ScenarioProblem:
        """The next problem to solve, given the shadow prices in the last."""
        runs = self.history[-1]
        if self.is_growing:
            self._reweigh()
        scenarios = self._scenarios(prices)
        if scenarios.sharpness and self.is_growing:  # rounded peaks are too low or too high, by what this plan shows
            trial = self._posed(scenarios)
            excesses = trial.by_owner(trial.problem.assess(trial.start).assessment.amounts)
            for aim in self.means:
                aim.bias += aim.misjudged(runs, excesses)
            scenarios = scenarios._replace(means=[aim.held(runs) for aim in self.means])
        return self._posed(scenarios)

    def pose_least_breach(self) -> ScenarioProblem:
        """The problem of breaking the limits on means and risks as little as possible."""
        runs = self.history[-1]
        self._reweigh()
        known = [*(aim.shortfall(runs) for aim in self.means), *(aim.standing(runs).miss for aim in self.risks)]
        return self._posed(self._scenarios({}), shortfall=max([*known, 0.0]))

    def pose_without_aims(self) -> ScenarioProblem:
        """The problem with only the constraints that are the same for all rows."""
        return self._posed(Scenarios(self.weights, self.asked.sure, means=[], guards=[], sharpness=0))

    def _reweigh(self) -> None:
        outcomes = [tree for limit in self.asked.means for tree in limit.outcomes.values()]
        self.weights = scenario_weights(self.history, outcomes, self.count)

    def _scenarios(self, prices: Prices) -> Scenarios:
        runs, guards = self.history[-1], []
        for aim in self.risks:
            room = int(np.clip(self.most // len(self.risks), 1, _MOST_GUARDS))
            guards += aim.guards(runs, prices, None if self.takes_every_row else room)
        # Peaks are rounded off once a plan has shown their size, and ever less so.
        rounds_peaks = self.asked.has_mean_peaks and len(self.history) > 1 and not self.takes_every_row
        means = [aim.held(runs) for aim in self.means]
        return Scenarios(self.weights, self.asked.sure, means, guards, sharpness=self.count if rounds_peaks else 0)

    def _posed(self, scenarios: Scenarios, shortfall: float | None = None) -> ScenarioProblem:
        return ScenarioProblem(self.equations, self.objective, self.uncertain, scenarios, self.history[-1], shortfall)

    def _most_scenarios(self) -> int:
        copied = len(self.uncertain.intersection(self.equations.states))
        shared = len(self.equations.states) - copied + len(self.equations.controls)
        # Each mean that is kept exactly may take one more, and guards may take as many again.
        fitting = (limits.PLAN_UNKNOWNS - shared) // max(copied, 1)
        room = (fitting - len(self.asked.means)) // (2 if self.asked.risks else 1)
        if len(self.draws) <= min(fitting, _ALL_AT_ONCE):
            return _ALL_AT_ONCE
        if room < _FIRST_SCENARIOS:
            raise ModelError(
                f"sample: a plan needs several copies of the {copied} states that it affects, and takes at most "
                f"{limits.PLAN_UNKNOWNS} states and controls together. Merge groups, or solve for typical values "
                "and judge that plan by evaluate(problem, plan.policy, sample=...)."
            )
        # Twice the first number is the least that can show whether the cost has settled.
        return min(max(_MOST_STATES // max(copied, 1), 2 * _FIRST_SCENARIOS), _MOST_SCENARIOS, room)

    def _first_runs(self, starts: Sequence[Policy]) -> Runs:
        """Those of the first plan that can be simulated under every row."""
        report_stage("first runs of the sample")
        for start in starts[:-1]:
            with contextlib.suppress(StochepiError):
                return self.runner.run(start, self.draws)
        return self.runner.run(starts[-1], self.draws)


def _constant_plans(equations: Equations, objective: Objective) -> list[Policy]:
    """Those by which to tell the rows apart at first: half way between the bounds, idle, and at the top."""
    bounds = [[equations.value(end) for end in ends] for ends in equations.controls.values()]
    low, high = np.reshape(bounds, (-1, 2)).T
    idle = np.clip(0.0, low, high)
    low, high = np.where(np.isfinite(low), low, idle), np.where(np.isfinite(high), high, idle)
    decisions = [(name, float(np.clip(equations.constants[name], *ends))) for name, ends in objective.decisions.items()]
    return [
        Policy(tuple(equations.controls), np.zeros(1), (), values[:, None], tuple(equations.states), tuple(decisions))
        for values in ((low + high) / 2, idle, high)
    ]
