"""`Measurer`: what a policy costs on the true process and whether it meets its limits, for solvers to report."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stochepi.errors import InfeasibleError, ModelError
from stochepi.expressions.expectations import has_expectation
from stochepi.expressions.tree import Point
from stochepi.model.model import equations_of
from stochepi.model.parse_policy import PolicyLike, system_of
from stochepi.model.problem import Problem, objective_of
from stochepi.montecarlo.chunks import chunk_size, run_jobs
from stochepi.montecarlo.experiment import Experiment, first_leap, first_step, plan_experiment
from stochepi.montecarlo.jobs import own_mean
from stochepi.montecarlo.joint_means import covariance_of_own
from stochepi.montecarlo.ladder import Ladder, Means, Reach
from stochepi.montecarlo.path_work import work_of_jumps
from stochepi.montecarlo.program import FinalKey, Incident, Program, build_program
from stochepi.montecarlo.sampling import Sampler
from stochepi.montecarlo.schemes import EULER, EXACT_JUMPS
from stochepi.montecarlo.schemes.interface import Scheme
from stochepi.montecarlo.step_size import rounded_step
from stochepi.montecarlo.stopping import Payoff
from stochepi.montecarlo.watched_limits import Verdict, WatchedLimits
from stochepi.numerics.arrays import Array
from stochepi.system.certainty import without_chance
from stochepi.system.constraint_kinds import check_constraints
from stochepi.system.system import System
from stochepi.verbs.arguments import ChosenStep
from stochepi.verbs.case_costs import CaseCosts
from stochepi.verbs.sampled_problems import MOST_CASES, Cases, cases_of, sampled_problem, scheme_under
from stochepi.verbs.scheme_choice import ODE
from stochepi.verbs.varied import Sample

__all__ = ["Measurement", "Measurer", "sampled_problem"]

_BUDGET = 12e9  # nominal nanoseconds for one measurement. Work is counted and never timed, so that results repeat
_LARGEST_CHUNK = 8192
_ERRORS = 2  # standard errors in `error`
_ERRORS_IN_TARGET = 3  # the third is left for the bias
_INTEGRATION_ERROR = 1e-8  # of a cost without noise
_MOST_CASES_AT_A_STEP = 32  # without noise, so many are each integrated even in place of one short run
_LONGEST_STEP = 4  # first steps. The long steps only have to follow the short ones, which correct their bias
_MOST_HALVINGS = 5  # of the first step, where paths blow up
_ROUGH_REACH = Reach(base=1, top=3)  # the last two pairs then cut their steps as `between_steps` asks
# An outcome is measured to so many times the standard error of `paths` plain paths, and never beyond this share of its
# size. One whose constraint is far from binding needs only to be known to a twentieth of that distance.
_OF_PLAIN_ERROR, _OF_SIZE, _MARGINS_IN_EXCESS = 0.85, 2e-4, 12
# Exact jumps are taken at up to so many times the work of first leaps. That is about what a ladder takes for each path
# of its plain run: for a cost, and for limits or exits, which often need far shorter leaps.
_EXACT_FOR_COST, _EXACT_FOR_LIMITS = 16, 64
_PILOT_PATHS, _ROOM_FOR_PILOT = 1024, 1.15  # so few exact paths may misjudge a spread by this factor


@dataclass(frozen=True)
class Measurement:
    """A policy's cost as written, and how it stands to the constraints."""

    cost: float
    error: float  # two standard errors, and what may be left of the step's bias if that was removed
    dt: float | None  # the shortest step taken; 0 for exact jumps, and None for the ODE
    paths: int
    method: str
    outside_share: float
    limits: WatchedLimits
    verdict: Verdict
    worst: Mapping[str, float]  # by the outcomes of `limits.always`

    @property
    def excess(self) -> Array:
        """Over `expected_limits`: the estimate of the small side less the large."""
        return self.verdict.excess

    @property
    def excess_sem(self) -> Array:
        """Its standard error."""
        return self.verdict.sem

    @property
    def excess_upper(self) -> Array:
        """Its one-sided 95 % bound."""
        return self.verdict.upper

    @property
    def worst_excess(self) -> Array:
        """Over `control_limits`: by how much each is broken at the worst moment of any path; 0 if it holds."""
        return np.array(list(self.worst.values()), float)

    @property
    def meets(self) -> bool:
        """Whether each constraint is shown to hold."""
        return not (self._unconfirmed.any() or any(self.violations.values()))

    @property
    def violations(self) -> dict[str, float]:
        """By how much each constraint is estimated to be broken, under its text; 0 if it holds."""
        return self.limits.violations(self.verdict, self.worst)

    @property
    def _unconfirmed(self) -> Array:
        return np.asarray(self.verdict.upper > self.verdict.rounding)

    def infeasible(self) -> InfeasibleError:
        """The error to raise if this is the best policy found, and it does not meet the constraints."""
        for name, constraint in self.limits.always.items():
            if amount := self.worst[name]:
                message = f'No policy was found that keeps "{constraint.text}": the best breaks it by {amount:.4g}'
                advice = "at its worst moment. Loosen it, or widen the bounds of the controls."
                return InfeasibleError(f"{message} {advice}", constraint.text, None, amount)
        verdict, violations = self.verdict, self.violations
        amounts = np.maximum(verdict.upper, [violations[constraint.text] for constraint in self.limits.once])
        sizes = np.maximum(np.maximum(abs(verdict.small), abs(verdict.large)), np.finfo(float).tiny)
        k = int(np.argmax(amounts / sizes))
        constraint, amount = self.limits.once[k], float(amounts[k])
        is_floor = has_expectation(constraint.large) and not has_expectation(constraint.small)
        found, margin = (verdict.large if is_floor else verdict.small)[k], verdict.upper[k] - verdict.excess[k]
        what = "risk" if constraint.small.op == "probability" else "value"
        message = f"the {'greatest' if is_floor else 'least'} {what} found is {found:.4g}"
        if margin:
            bound = f"at least {found - margin:.4g}" if is_floor else f"at most {found + margin:.4g}"
            message += f" ({bound}, with 95 % confidence)"
        limit = (verdict.small if is_floor else verdict.large)[k]
        return InfeasibleError(
            f'No policy was found that keeps "{constraint.text}": {message}, against a limit of {limit:.4g}. '
            "Loosen it, or widen the bounds of the controls.",
            constraint.text,
            None,
            violations[constraint.text] or amount,
        )


class Measurer:
    """Measures policies for one problem. It remembers which steps it needed, for the similar policies that follow."""

    def __init__(self, problem: Problem, sample: Sample | None, workers: int | None) -> None:
        self.problem, self.sampled = sampled_problem(problem, sample)
        self.workers, self.scheme = workers, scheme_under(self.problem, self.sampled, None)
        equations, objective = equations_of(self.problem.model), objective_of(self.problem)
        if self.scheme or self.sampled:
            check_constraints(equations, objective)
        else:
            objective = without_chance(objective)
        self.limits = WatchedLimits(equations, objective)
        self._reach = self._first_reach = _ROUGH_REACH if self.limits.is_rough else Reach()
        self._first_step: float | None = None
        self._jump_work: dict[type, float] = {}  # of an exact path, by kind of policy; infinite if leaps are better

    def measure(
        self, policy: PolicyLike, *, seed: int, paths: int, dt: float | None = None, target_error: float | None = None
    ) -> Measurement:
        """With `dt`, one plain run of `paths` paths, whose random numbers follow from the seed alone; 0 is exact jumps.

        Without it the step's bias is removed, and paths are added until `error` is within `target_error` or the budget
        is spent. The constraints are then known about as well as from `paths` paths with no bias. It takes fewer than
        `paths` only where the budget does not allow so many.
        """
        system, scheme = system_of(self.problem.model, policy), self.scheme or EULER
        if not self.scheme and (cases := cases_of(self.sampled, _MOST_CASES_AT_A_STEP if dt else MOST_CASES)):
            return self._by_cases(system, cases)
        if dt == 0 and scheme.counts_individuals:
            return self._plain(self._experiment(system, EXACT_JUMPS, paths), None, seed, paths)
        if dt:
            return self._plain(self._experiment(system, scheme, paths), dt, seed, paths)
        experiment = self._experiment(system, scheme, 0, continuous=True)
        if self._first_step is None:
            first = (first_leap if scheme.counts_individuals else first_step)([system], experiment.end)
            self._first_step = rounded_step(first, experiment.end)
        if scheme.counts_individuals and type(policy) not in self._jump_work:
            self._jump_work[type(policy)] = self._work_if_exact(experiment, self._first_step)
        if math.isfinite(work := self._jump_work.get(type(policy), math.inf)):
            return self._by_exact_jumps(system, work, seed, paths, target_error)
        # A long step can throw a signed state to a side from which it blows up, as true paths would not.
        for _ in range(_MOST_HALVINGS if equations_of(self.problem.model).signed else 0):
            with contextlib.suppress(ModelError):
                return self._by_ladder(experiment, _LONGEST_STEP * self._first_step, seed, paths, target_error)
            self._first_step, self._reach = self._first_step / 2, self._first_reach
        return self._by_ladder(experiment, _LONGEST_STEP * self._first_step, seed, paths, target_error)

    def _experiment(self, system: System, scheme: Scheme, paths: int, continuous: bool = False) -> Experiment:
        objective, sampler = self.limits.objective, Sampler(paths, self.sampled)
        outcomes = self.limits.continuous_outcomes if continuous else self.limits.stopped_outcomes
        program = build_program(system, scheme, outcomes, objective, sampler.ranges)
        return plan_experiment([program], objective.span, sampler)

    def _by_cases(self, system: System, cases: Cases) -> Measurement:
        means, verdict, worst = CaseCosts(system, self.limits, Sampler(0), 0, warns=False).over(cases)
        cost, paths = means[Payoff.COST], len(cases.weights)
        return Measurement(cost, _INTEGRATION_ERROR * abs(cost), None, paths, ODE, 0.0, self.limits, verdict, worst)

    def _plain(self, experiment: Experiment, dt: float | None, seed: int, paths: int) -> Measurement:
        job = dataclasses.replace(self.limits.job, sources=experiment.simulators(dt, np.zeros(0), seed))
        (answer,) = run_jobs([job], paths, chunk_size(paths, _LARGEST_CHUNK), self.workers)
        program, estimate = experiment.programs[0], own_mean(answer, 0)
        means, covariance = estimate.mean[: job.joint], covariance_of_own(answer, 0)
        return Measurement(
            cost=_by_final(program, estimate.mean)[Payoff.COST],
            error=_ERRORS * _by_final(program, estimate.sem)[Payoff.COST],
            dt=ChosenStep(0) if dt is None else float(dt),
            paths=paths,
            method=(self.scheme or EULER).name,
            outside_share=_by_final(program, estimate.mean)[Incident.OUTSIDE],
            limits=self.limits,
            verdict=self.limits.verdict(program.system.constants, means, covariance, paths),
            worst=self._worst(program, answer["largest"][0]),
        )

    def _worst(self, program: Program, largest: Array) -> dict[str, float]:
        by_final = _by_final(program, largest)
        return {name: by_final[name] for name in self.limits.always}

    def _work_if_exact(self, leaps: Experiment, first: float) -> float:
        work = work_of_jumps(leaps, first, self.workers)
        is_rough = self.limits.averaged or self.limits.objective.exits
        allowed = work.by_leaps * (_EXACT_FOR_LIMITS if is_rough else _EXACT_FOR_COST)
        return work.exact if work.exact <= allowed else math.inf

    def _by_exact_jumps(self, system: System, work: float, seed: int, paths: int, target: float | None) -> Measurement:
        experiment, most = self._experiment(system, EXACT_JUMPS, 0), max(_BUDGET / work, _PILOT_PATHS)
        if target and paths < most:
            pilot = self._plain(experiment, None, seed + 1, _PILOT_PATHS)
            paths = max(paths, math.ceil(min(_PILOT_PATHS * (_ROOM_FOR_PILOT * pilot.error / target) ** 2, most)))
        return self._plain(experiment, None, seed, min(paths, math.ceil(most)))

    def _by_ladder(self, experiment: Experiment, dt: float, seed: int, paths: int, target: float | None) -> Measurement:
        program, limits = experiment.programs[0], self.limits
        ladder = Ladder(
            experiment,
            self.limits.job,
            dt,
            seed,
            self.workers,
            is_share=np.append(limits.is_share, False),
            budget=_BUDGET,
            reach=self._reach,
        )
        ladder.climb(paths, functools.partial(self._aims, program.system.constants, paths, target))
        self._reach, paths = ladder.reach, ladder.paths(ladder.reach.rungs[0])
        best, cautious = ladder.best(), ladder.cautious()
        verdict, doubt = (
            limits.verdict(program.system.constants, means.mean[:-1], means.covariance[:-1, :-1], paths)
            for means in (best, cautious)
        )
        return Measurement(
            cost=float(best.mean[-1]),
            error=float(_ERRORS * best.sem[-1] + abs(cautious.mean[-1] - best.mean[-1])),
            dt=ChosenStep(ladder.shortest_step),
            paths=paths,
            method=program.scheme.name,
            outside_share=_by_final(program, own_mean(ladder.finest, 0).mean)[Incident.OUTSIDE],
            limits=limits,
            verdict=verdict._replace(
                lower=np.minimum(verdict.lower, doubt.lower), upper=np.maximum(verdict.upper, doubt.upper)
            ),
            worst=self._worst(program, ladder.largest),
        )

    def _aims(self, constants: Point, paths: int, target: float | None, single: Means) -> Array:
        """The standard errors to reach in the averaged outcomes and in the cost, from the spread of single paths."""
        limits, plain = self.limits, Means(single.mean, single.covariance / paths)
        aims = np.maximum(_OF_PLAIN_ERROR * plain.sem, _OF_SIZE * abs(plain.mean))
        aims = np.maximum(aims, np.append(limits.is_share, False) / paths)
        verdict = limits.verdict(constants, plain.mean[:-1], plain.covariance[:-1, :-1], paths)
        slack = np.full(len(limits.averaged), math.inf)
        for own, excess, upper in zip(limits.read, verdict.excess.tolist(), verdict.upper.tolist(), strict=True):
            distance = abs(excess) / (_MARGINS_IN_EXCESS * (upper - excess)) if upper > excess else 0
            slack[own] = np.minimum(slack[own], max(distance, 1))
        return np.append(aims[:-1] * slack, target / _ERRORS_IN_TARGET if target else aims[-1])


def _by_final(program: Program, values: Array) -> dict[FinalKey, float]:
    return dict(zip(program.finals, values.tolist(), strict=True))
