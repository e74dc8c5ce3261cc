"""The paths and steps on which a rule is searched. Work is counted and never timed, so that results repeat."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.expressions.tree import evaluate
from stochepi.montecarlo.experiment import first_leap, first_step, plan_experiment
from stochepi.montecarlo.jump_work import census
from stochepi.montecarlo.path_work import DRAW_WORK, step_work
from stochepi.montecarlo.program import Program
from stochepi.montecarlo.sampling import Sampled, Sampler
from stochepi.montecarlo.schemes import EULER, EXACT_JUMPS
from stochepi.montecarlo.schemes.interface import Scheme
from stochepi.montecarlo.step_size import rounded_step
from stochepi.tuning.global_search import Search
from stochepi.tuning.trials import Costing, Trial
from stochepi.verbs.rule_costing import ByIntegration, ByPaths, OpenRule
from stochepi.verbs.sampled_problems import MOST_CASES, cases_of

_FIRST_PATHS, _FEWEST_FIRST_PATHS, _GROWTH = 256, 64, 4  # fewer than the first would misjudge rare outbreaks
_FEWEST_LAST_PATHS, _MOST_LAST_PATHS = 256, 2**15
# Nominal nanoseconds: for one of the first stage's thousand or so trials, and for all those of the last stage.
_FIRST_TRIAL_WORK, _LAST_STAGE_WORK = 1e6, 1.5e9
# How many times shorter than the first step the later ones are: the most at which so many paths can be afforded. A
# step's bias moves the best values in proportion, and so their cost only by its square.
_SHRINKINGS, _WANTED_PATHS = (16, 8, 4, 2), 4096
_EVENTS_AT_A_LIMIT, _MOST_PATHS_FOR_RISK = 20, 2**18  # so many paths must meet a risk that is just allowed
# Without noise, so many cases of a sample are each integrated: from the start, and in the last stage. More are each
# given a path of steps.
_CASES_AT_FIRST, _CASES_AT_LAST = 3, 32


@dataclass
class Stages:
    """Makes the costings of a search. `scheme` is None if there is no noise."""

    rule: OpenRule
    scheme: Scheme | None
    sampled: Sequence[Sampled]
    effort: float  # as a multiple of the usual work
    seed: int
    workers: int | None

    def first(self) -> Costing:
        """That on which all the ranges are searched."""
        if exact := self._by_integration(_CASES_AT_FIRST):
            return exact
        program = self.rule.program(self.scheme or EULER, self._sampler)
        dt = self._first_step(program)
        work = self._work(program, dt, self.rule.limits.objective.span or 0)
        paths = _whole_paths(_FIRST_TRIAL_WORK / work, _FEWEST_FIRST_PATHS, _FIRST_PATHS)
        return self._by_paths(program, dt, paths, work)

    def later(self, first: Costing, search: Search) -> Iterator[Costing]:
        """Each is made once the search has taken in the one before."""
        if not isinstance(first, ByPaths):
            return
        if exact := self._by_integration(_CASES_AT_LAST):
            yield exact
            return
        affordable = self.effort * _LAST_STAGE_WORK / search.narrowing_trials
        costing = self._finer(first, search.ledger.best, affordable)
        if costing.weights is not None:
            yield costing
            return
        most = max(_whole_paths(affordable / costing.work, _FEWEST_LAST_PATHS, _MOST_LAST_PATHS), self.paths_for_risk)
        paths = first.paths
        while True:
            paths = most if 2 * _GROWTH * paths > most else _GROWTH * paths
            yield dataclasses.replace(costing, paths=paths)
            if paths == most or search.is_decided:
                return

    @property
    def paths_for_risk(self) -> int:
        """Those that it takes to see the least probability that a constraint allows."""
        constants, wanted = self.rule.system.constants, 0.0
        for constraint in self.rule.limits.once:
            for chance, limit in ((constraint.small, constraint.large), (constraint.large, constraint.small)):
                if chance.op == "probability" and not limit.args:
                    share = float(evaluate(limit, constants))
                    wanted = max(wanted, _EVENTS_AT_A_LIMIT / min(share, 1 - share) if 0 < share < 1 else 0)
        return math.ceil(min(wanted, _MOST_PATHS_FOR_RISK))

    @property
    def _sampler(self) -> Sampler:
        return Sampler(0, tuple(self.sampled))

    def _by_integration(self, most: int) -> ByIntegration | None:
        cases = None if self.scheme else cases_of(self.sampled, most)
        return ByIntegration(self.rule, cases) if cases else None

    def _by_paths(self, program: Program, dt: float | None, paths: int, work: float) -> ByPaths:
        costing = ByPaths(self.rule, program, self._sampler, dt, paths, self.seed, work, self.workers)
        if self.scheme or not (cases := cases_of(self.sampled, MOST_CASES)):
            return costing
        in_order = tuple(dataclasses.replace(entry, source=cases.values[entry.constant]) for entry in self.sampled)
        count = len(cases.weights)
        return dataclasses.replace(costing, sampler=Sampler(count, in_order), paths=count, weights=cases.weights)

    def _finer(self, first: ByPaths, best: Trial, affordable: float) -> ByPaths:
        """With shorter steps, or with exact jumps where those are no dearer."""
        program = self.rule.decided(first.program, best.point)
        longest = min(self._first_step(program), first.dt or math.inf)
        paths = _WANTED_PATHS if first.weights is None else first.paths
        for shrinking in _SHRINKINGS:
            dt = longest / shrinking
            if paths * (work := self._work(program, dt, best.duration)) <= affordable:
                break
        if program.scheme.counts_individuals:
            leaps = plan_experiment([program], self.rule.limits.objective.span, self._sampler)
            if (jumps := census(leaps, longest, self.workers)).prefers_exact(dt):
                exact = self.rule.program(EXACT_JUMPS, self._sampler)
                return self._by_paths(exact, None, first.paths, DRAW_WORK * max(jumps.exact, 1))
        return self._by_paths(first.program, dt, first.paths, work)

    def _first_step(self, program: Program) -> float:
        span, first = self.rule.limits.objective.span, first_leap if program.scheme.counts_individuals else first_step
        return rounded_step(first([program.system], span), span)

    def _work(self, program: Program, dt: float, duration: float) -> float:
        return max(duration / dt, 1) * max(step_work(program), 1)


def _whole_paths(wanted: float, least: int, most: int) -> int:
    """A multiple of `least`."""
    return least * int(np.clip(wanted, least, most) // least)
