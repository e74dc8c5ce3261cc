"""What a rule comes to at many values of its decisions. The code is generated once, and only its constants change."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from stochepi import limits as size_limits
from stochepi.deterministic.assessment import Assessor
from stochepi.errors import ModelError, SolveError
from stochepi.expressions.path_statistics import split_statistics
from stochepi.expressions.tree import Expr, apply, minimum, values_of, where
from stochepi.frozen import FrozenDict
from stochepi.io.interrupts import check_cancelled
from stochepi.montecarlo.experiment import Experiment, plan_experiment
from stochepi.montecarlo.program import FinalKey, Program, build_program
from stochepi.montecarlo.sampling import Sampler
from stochepi.montecarlo.schemes.interface import Scheme
from stochepi.montecarlo.simulator import Simulator
from stochepi.montecarlo.stopped_statistics import until_exit
from stochepi.montecarlo.stopping import Payoff, payoff_not_finite
from stochepi.montecarlo.watched_limits import Verdict, WatchedLimits
from stochepi.montecarlo.workers import in_order
from stochepi.native.source import GROUP
from stochepi.numerics.arrays import Array
from stochepi.system.objective import Constraint
from stochepi.system.system import System
from stochepi.tuning.trials import Trial
from stochepi.verbs.risk_gaps import gap_of
from stochepi.verbs.sampled_problems import Cases

_PATIENT_STEPS = size_limits.OPEN_ENDED_STEPS // 32  # if a few paths outlast these, some of many outlast the limit
_WORK_FOR_WORKERS = 3e7  # nominal nanoseconds: less is done before workers would have begun


@dataclass(frozen=True)
class OpenRule:
    """A system under a rule, some of whose constants are still to be decided, and the limits that it has to keep.

    A trial has an excess for each of the `constraints`. An equality that holds once is two limits, one from each side.
    """

    system: System
    decisions: Sequence[str]
    limits: WatchedLimits
    allowed_miss: Array  # by which each constraint of `limits.once` may miss, if it is an equality

    @property
    def constraints(self) -> list[Constraint]:
        """Those that hold once, those that hold at every moment, and the other sides of the former's equalities."""
        once = self.limits.once
        return [*once, *self.limits.always.values(), *(constraint for constraint in once if constraint.equality)]

    @functools.cached_property
    def outcomes(self) -> dict[str, Expr]:
        """Those of `limits`. But a limit that holds at every moment gives the room that it leaves, in place of 0."""
        outcomes = dict(self.limits.outcomes)
        for name, constraint in self.limits.always.items():
            if not constraint.equality:
                outcomes[name] = where(outcomes[name], outcomes[name], minimum(apply("peak", constraint.excess), 0))
        return outcomes

    @functools.cached_property
    def gaps(self) -> dict[str, Expr]:
        """That of each averaged outcome that is a condition, and has one."""
        found = {name: gap_of(self.outcomes[name]) for name in self.limits.averaged}
        return {name: gap for name, gap in found.items() if gap is not None}

    def program(self, scheme: Scheme, sampler: Sampler) -> Program:
        """One that serves all values of the decisions."""
        objective = self.limits.objective
        outcomes = self.outcomes | {_gap_name(name): gap for name, gap in self.gaps.items()}
        if objective.exits:
            outcomes = {name: until_exit(tree, self.system.equations.controls) for name, tree in outcomes.items()}
        return build_program(self.system, scheme, outcomes, objective, sampler.ranges)

    def values(self, point: Array) -> dict[str, float]:
        """By name."""
        return dict(zip(self.decisions, point.tolist(), strict=True))

    def decided(self, program: Program, point: Array) -> Program:
        """The same code with these values."""
        constants = FrozenDict({**program.system.constants, **self.values(point)})
        system = dataclasses.replace(program.system, constants=constants)
        return dataclasses.replace(program, process=dataclasses.replace(program.process, system=system))

    def trial(self, point: Array, finals: Array, weights: Array | None) -> Trial:
        """From the outcomes, the cost and the duration, over paths that were drawn or cases of these `weights`."""
        limits, count, paths = self.limits, len(self.limits.averaged), finals.shape[1]
        for name, values in zip([*self.outcomes, Payoff.COST], finals, strict=False):
            if not np.isfinite(values).all():
                raise ModelError(limits.refusals[name]) if isinstance(name, str) else payoff_not_finite()
        means, covariance = np.average(finals, axis=1, weights=weights), np.zeros((count, count))
        if weights is None and count:
            covariance = np.atleast_2d(np.cov(finals[:count])) / paths
        excess, sem = finals[count:-2].max(axis=1), np.zeros(len(limits.always))
        if limits.once:
            constants = {**self.system.constants, **self.values(point)}
            verdict = limits.verdict(constants, means[:count], covariance, paths if weights is None else 0)
            excess, sem = self._with_once(verdict, excess)
        sign = limits.objective.sign
        costs = sign * finals[-2] if weights is None else np.zeros(0)
        return Trial(point, sign * float(means[-2]), excess, sem, costs, duration=float(means[-1]))

    def _with_once(self, verdict: Verdict, worst: Array) -> tuple[Array, Array]:
        is_equality = np.array([constraint.equality for constraint in self.limits.once])
        allowed = np.maximum(verdict.rounding / 2, np.where(is_equality, self.allowed_miss, 0))
        excess = np.concatenate([verdict.excess - allowed, worst, (-verdict.excess - allowed)[is_equality]])
        # From the bound, since a risk that no path has met has no standard error, and is not for that reason known.
        sem = np.maximum(verdict.sem, (verdict.upper - verdict.excess) / 2)
        return excess, np.pad(np.nan_to_num(sem), (0, len(excess) - len(sem)))


class ByIntegration:
    """A `Costing` without noise, in each of a few cases."""

    def __init__(self, rule: OpenRule, cases: Cases) -> None:
        self.rule, self.cases = rule, cases
        self.statistics, self.outcomes = split_statistics(rule.outcomes.values())
        objective = dataclasses.replace(rule.limits.objective, constraints=())
        self.assessor = Assessor(rule.system, objective, self.statistics)

    def __call__(self, points: Array) -> list[Trial]:
        return [self._trial(point) for point in points]

    def _trial(self, point: Array) -> Trial:
        try:
            finals = [self._finals(point, case) for case in range(len(self.cases.weights))]
            return self.rule.trial(point, np.array(finals).T, self.cases.weights)
        except (ModelError, SolveError) as error:
            return Trial.failed(point, len(self.rule.constraints), error)

    def _finals(self, point: Array, case: int) -> list[float]:
        check_cancelled()
        changes = self.rule.values(point) | {name: values[case] for name, values in self.cases.values.items()}
        assessment = self.assessor.assess(forgetful=True, drawn=changes)
        path, names = assessment.trajectory, [statistic.variable.name for statistic in self.statistics]
        known = {**path.constants, **dict(zip(names, path.statistics(self.assessor.statistics), strict=True))}
        return [*values_of(self.outcomes, known), assessment.cost, path.end]


@dataclass(frozen=True)
class ByPaths:
    """A `Costing` on common random numbers. Each trial is one task, so that any workers give the same bits."""

    rule: OpenRule
    program: Program
    sampler: Sampler
    dt: float | None
    paths: int
    seed: int
    work: float  # of one path, in nominal nanoseconds
    workers: int | None
    weights: Array | None = None  # if the paths are all the cases of a sample, and have no noise
    shifts: Mapping[str, float] = field(default_factory=FrozenDict)  # of the gaps of some conditions

    def __call__(self, points: Array) -> list[Trial]:
        workers = self.workers if len(points) * self.paths * self.work > _WORK_FOR_WORKERS else 1
        tasks = (functools.partial(self._trial, point) for point in points)
        with in_order(tasks, len(points), workers) as trials:
            return list(trials)

    def gaps_at(self, point: Array) -> dict[str, Array]:
        """Those of each path, as they are before any shift."""
        finals = self._finals(point)
        return {name: finals[_gap_name(name)] for name in self.rule.gaps}

    def _trial(self, point: Array) -> Trial:
        try:
            finals = self._finals(point)
            for name, shift in self.shifts.items():
                finals[name] = np.asarray(finals[_gap_name(name)] + shift > 0, float) if shift else finals[name]
            rows = [*(finals[name] for name in self.rule.outcomes), finals[Payoff.COST], finals[Payoff.DURATION]]
            return self.rule.trial(point, np.array(rows), self.weights)
        except (ModelError, SolveError) as error:
            return Trial.failed(point, len(self.rule.constraints), error)

    def _finals(self, point: Array) -> dict[FinalKey, Array]:
        check_cancelled()
        program = self.rule.decided(self.program, point)
        *scouts, simulator = self._shared_simulators or self._simulators(program)
        for scout in scouts:
            dataclasses.replace(scout, program=program).run(0, min(GROUP, self.paths))
        _, finals = dataclasses.replace(simulator, program=program).run(0, self.paths)
        return dict(zip(simulator.finals, finals, strict=True))

    @functools.cached_property
    def _shared_simulators(self) -> list[Simulator] | None:
        """None if a decision moves a breakpoint."""
        is_fixed = self.program.system.schedule().names.isdisjoint(self.rule.decisions)
        return self._simulators(self.program) if is_fixed else None

    def _simulators(self, program: Program) -> list[Simulator]:
        """That of the trial, after one that shows on a few paths if they never leave, where only that ends them."""
        experiments: list[Experiment] = [plan_experiment([program], self.rule.limits.objective.span, self.sampler)]
        if experiments[0].end is None:
            patience = _PATIENT_STEPS * self.dt if self.dt else math.inf
            experiments.insert(0, dataclasses.replace(experiments[0], reach=min(experiments[0].reach, patience)))
        return [experiment.simulators(self.dt, np.zeros(0), self.seed)[0] for experiment in experiments]


def _gap_name(outcome: str) -> str:
    return f"{outcome}.gap"
