"""The run behind `evaluate` and `compare` where paths differ: its scheme, its step, and the means that it finds."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.errors import warn
from stochepi.expressions.tree import Expr
from stochepi.io.files import PathLike
from stochepi.model.model import equations_of
from stochepi.model.parse_policy import PolicyLike, system_of
from stochepi.model.problem import Problem, objective_of
from stochepi.montecarlo.between_steps import LOOK_EVERY
from stochepi.montecarlo.checkpoint import Checkpoint, FirstFormat, NamedArrays
from stochepi.montecarlo.chunks import STOPPING_CHUNK, chunk_size, run_jobs
from stochepi.montecarlo.experiment import Experiment, first_step, plan_experiment
from stochepi.montecarlo.extrapolation import Extrapolated, extrapolated
from stochepi.montecarlo.extrapolation_step import step_for_extrapolation, warn_if_too_long
from stochepi.montecarlo.jobs import PairedMeans, own_mean, paired_difference
from stochepi.montecarlo.joint_means import covariance_of_own
from stochepi.montecarlo.jump_pilot import leap_for_cost
from stochepi.montecarlo.jump_work import census
from stochepi.montecarlo.negative_rates import flows_to_watch
from stochepi.montecarlo.program import FinalKey, build_program
from stochepi.montecarlo.sampling import Sampled, Sampler
from stochepi.montecarlo.schemes import EULER, EXACT_JUMPS, LEAP
from stochepi.montecarlo.schemes.interface import Scheme
from stochepi.montecarlo.simulator import Simulator
from stochepi.montecarlo.stability import warn_if_unstable
from stochepi.montecarlo.step_size import aim_for_cost, rounded_step, step_for_cost
from stochepi.montecarlo.stopping import Payoff, including_costs, payoff_not_finite
from stochepi.montecarlo.watched_limits import Verdict, WatchedLimits
from stochepi.numerics.arrays import Array
from stochepi.system.system import System
from stochepi.verbs.arguments import (
    MOST_PATHS_TO_TARGET,
    ChosenStep,
    paths_of,
    positive_or_none,
    seed_of,
    step_of,
    workers_of,
)
from stochepi.verbs.case_costs import CaseCosts
from stochepi.verbs.few_people import warn_if_few_in
from stochepi.verbs.first_format import first_format_of_costs
from stochepi.verbs.run_identity import identity_of_chances, identity_of_costs
from stochepi.verbs.sampled_problems import MOST_CASES, Cases, cases_of, scheme_under
from stochepi.verbs.scheme_choice import ODE, choose_scheme, resumes_diffusion, warn_of_resumed_diffusion

_DEFAULT_PATHS = 100_000  # a cost whose spread is its own size is then right to 0.3 %
_DEFAULT_INTEGRATIONS = 2048  # where each path is integrated by itself, which takes a millisecond or more
_LARGEST_CHUNK = 8192  # paths that exit at random take uneven times, so their chunks are kept small
_STEPS_PER_PAIR = 3  # an extrapolated run takes one step of dt and two of dt/2


@dataclass(frozen=True)
class CostOptions:
    """The arguments that `evaluate` and `compare` share, checked."""

    paths: int | None
    seed: int
    workers: int | None
    target_sem: float | None
    dt: float | None
    checkpoint: PathLike | None
    method: str | None


def cost_options(
    *,
    paths: int | None,
    seed: int | None,
    dt: float | None,
    workers: int | None,
    target_sem: float | None,
    checkpoint: PathLike | None,
    method: str | None,
) -> CostOptions:
    """Checks them."""
    return CostOptions(
        paths=None if paths is None else paths_of(paths, least=2),
        seed=seed_of(seed, checkpoint),
        workers=workers_of(workers),
        target_sem=positive_or_none(target_sem, "target_sem"),
        dt=step_of(dt),
        checkpoint=checkpoint,
        method=method,
    )


@dataclass(frozen=True)
class Findings:
    """What a run found of one policy."""

    means: Mapping[FinalKey, float]
    sems: Mapping[FinalKey, float]
    difference_sem: float  # of its cost from that of the first policy
    verdict: Verdict
    worst: Mapping[str, float]  # the excess of each limit that holds at every moment
    paths: int
    method: str
    dt: float | None = None
    extrapolated_from_dt: float | None = None
    is_exact: bool = False  # whether nothing was drawn


@dataclass(frozen=True)
class _Run:
    """One source of costs per policy, and how their paths move."""

    sources: Sequence[Simulator | Extrapolated | CaseCosts]
    method: str
    dt: float | None
    extrapolated_from_dt: float | None = None


@dataclass(frozen=True)
class Comparison:
    """Some policies on common random numbers and common draws. The problem's sampled entries are pinned."""

    problem: Problem
    policies: Sequence[PolicyLike]
    sampled: tuple[Sampled, ...]
    options: CostOptions
    former: bool = False  # whether to plan the run as the versions did that wrote checkpoints of format 1

    @functools.cached_property
    def limits(self) -> WatchedLimits:
        """The constraints, as outcomes of each path."""
        return WatchedLimits(equations_of(self.problem.model), objective_of(self.problem))

    def findings(self) -> list[Findings]:
        """Those of each policy."""
        options, equations = self.options, self.limits.equations
        if not self.sampled:
            resumed = resumes_diffusion(options.method, equations, options.checkpoint)
            return self._by_steps(EULER if resumed else choose_scheme(options.method, equations, [equations]), resumed)
        if scheme := scheme_under(self.problem, self.sampled, options.method):
            return self._by_steps(scheme)
        one_by_one = options.method == ODE or self._samples_a_time()
        most = max(options.paths or _DEFAULT_INTEGRATIONS, MOST_CASES) if one_by_one else MOST_CASES
        if cases := cases_of(self.sampled, most):
            return self._by_cases(cases)
        return self._by_integration() if one_by_one else self._by_steps(EULER)

    def findings_of_one_path(self) -> list[Findings]:
        """The same where all paths are alike, as when they start on an exit."""
        return self._by_cases(Cases({}, np.ones(1)))

    @functools.cached_property
    def _systems(self) -> list[System]:
        return [system_of(self.problem.model, policy) for policy in self.policies]

    @functools.cached_property
    def _sampler(self) -> Sampler:
        default = MOST_PATHS_TO_TARGET if self.options.target_sem else _DEFAULT_PATHS
        return Sampler(self.options.paths or default, self.sampled)

    def _samples_a_time(self) -> bool:
        """Whether a draw sets a breakpoint or a delay, which paths that step together must share."""
        objective, operands = self.limits.objective, self.limits.operands
        systems = (including_costs(system.including(*operands), objective) for system in self._systems)
        return any(not system.schedule().names.isdisjoint(self._sampler.constants) for system in systems)

    def _by_cases(self, cases: Cases) -> list[Findings]:
        found, limits = [], self.limits
        for system in self._systems:
            means, verdict, worst = CaseCosts(system, limits, Sampler(0), 0, warns=True).over(cases)
            sems = dict.fromkeys(means, 0.0)
            found.append(Findings(means, sems, 0.0, verdict, worst, len(cases.weights), ODE, is_exact=True))
        return found

    def _by_integration(self) -> list[Findings]:
        options = self.options
        sampler = self._sampler if options.paths or options.target_sem else Sampler(_DEFAULT_INTEGRATIONS, self.sampled)
        sources = [CaseCosts(system, self.limits, sampler, options.seed, warns=True) for system in self._systems]
        run = _Run(sources, ODE, None)
        return self._findings(run, self._paired_means(run, sampler, self._checkpoint(run, sampler, None)))

    def _by_steps(self, scheme: Scheme, resumed: bool = False) -> list[Findings]:
        run = self.plan_run(scheme)
        answer = self._paired_means(run, self._sampler, self._checkpoint(run, self._sampler, scheme))
        if resumed:
            warn_of_resumed_diffusion(self.options.checkpoint)
        elif run.dt and self.limits.equations.demographic and not scheme.counts_individuals:
            warn_if_few_in(self._pilot(EULER, {}), run.dt)
        return self._findings(run, answer)

    @functools.cached_property
    def _experiments(self) -> dict[Hashable, Experiment]:
        """Those that were built, which takes seconds for a large model."""
        return {}

    def _experiment(self, scheme: Scheme, outcomes: Mapping[str, Expr]) -> Experiment:
        objective, ranges = self.limits.objective, self._sampler.ranges
        if (key := (scheme, *outcomes.values())) not in self._experiments:
            watched = [] if self.former else flows_to_watch(self._systems, scheme, ranges)
            programs = [build_program(own, scheme, outcomes, objective, ranges, watched) for own in self._systems]
            self._experiments[key] = plan_experiment(programs, objective.span, self._sampler)
        return self._experiments[key]

    def _pilot(self, scheme: Scheme, outcomes: Mapping[str, Expr]) -> Experiment:
        return dataclasses.replace(self._experiment(scheme, outcomes), sampler=self._sampler.shuffled)

    def plan_run(self, scheme: Scheme) -> _Run:
        """The sources of paths, at the step that was given or that pilots choose."""
        options, outcomes = self.options, self.limits.stopped_outcomes
        dt, chooses = options.dt if scheme.needs_dt else None, scheme.needs_dt and options.dt is None
        if chooses and scheme is LEAP:
            return self._plan_jumps()
        if chooses and (self.limits.averaged or (self.sampled and not self.problem.model.has_noise)):
            # No plain step that could be afforded would do for a rough peak, or for paths that hardly differ.
            pilot = self._pilot(scheme, self.limits.continuous_outcomes)
            longest = rounded_step(first_step(pilot.systems, pilot.end), pilot.end)
            return self._extrapolating(scheme, *self._shortened(pilot, longest, with_cost=True))
        experiment = self._experiment(scheme, outcomes)
        if chooses:  # all schemes of a diffusion take the same steps
            dt = step_for_cost(self._pilot(EULER, outcomes), self._sampler.paths, options.target_sem, options.workers)
        elif dt:
            warn_if_unstable(experiment, dt, options.seed)
        return _Run(experiment.simulators(dt, np.zeros(0), options.seed), scheme.name, dt)

    def _plan_jumps(self) -> _Run:
        options, limits, excess = self.options, self.limits, 1.0
        bare = self._pilot(LEAP, {})
        dt = longest = leap_for_cost(bare, self._sampler.paths, options.target_sem, options.workers)
        if longest and limits.averaged:
            dt, excess = self._shortened(self._pilot(LEAP, limits.continuous_outcomes), longest, with_cost=False)
            if dt < longest and census(bare, longest, options.workers).prefers_exact(dt / _STEPS_PER_PAIR):
                dt = None
        if dt:
            return self._extrapolating(LEAP, dt, excess)
        exact = self._experiment(EXACT_JUMPS, limits.stopped_outcomes)
        return _Run(exact.simulators(None, np.zeros(0), options.seed), LEAP.name, ChosenStep(0))

    def _shortened(self, pilot: Experiment, longest: float, with_cost: bool) -> tuple[float, float]:
        """A step from which to extrapolate the averaged outcomes, and perhaps the cost; and its miss of the aim."""
        finals: list[FinalKey] = [*self.limits.averaged, *([Payoff.COST] if with_cost else [])]
        target, most = self.options.target_sem, self._sampler.paths

        def aim(size: Array, spread: Array) -> Array:
            """A target for the cost sets the number of paths, and so how well the outcomes are known."""
            needed = most if not target else (spread[-1] / target) ** 2 if with_cost else _DEFAULT_PATHS
            return aim_for_cost(size, spread, int(min(max(needed, STOPPING_CHUNK), most)), None)

        return step_for_extrapolation(pilot, self.limits.job, longest, finals, aim, self.options.workers)

    def _extrapolating(self, scheme: Scheme, dt: float, excess: float) -> _Run:
        warn_if_too_long(dt / 2, excess)
        limits, experiment = self.limits, self._experiment(scheme, self.limits.continuous_outcomes)
        sources = extrapolated(experiment, dt, self.options.seed, limits.averaged, LOOK_EVERY if limits.is_rough else 1)
        return _Run(sources, scheme.name, ChosenStep(dt / 2), extrapolated_from_dt=dt)

    def _checkpoint(self, run: _Run, sampler: Sampler, scheme: Scheme | None) -> Checkpoint | None:
        options, paths, target = self.options, sampler.paths, self.options.target_sem
        if options.checkpoint is None:
            return None
        chances = identity_of_chances(self.problem, sampler, options.seed)

        def first_format() -> FirstFormat:
            if chances or scheme is None:  # no run that had either was ever kept in that format
                return FirstFormat([], usable=False)
            former = dataclasses.replace(self, former=True)
            return first_format_of_costs(_stepping(run), lambda: _stepping(former.plan_run(scheme)), paths, target)

        costs = identity_of_costs(self.problem, self.policies)
        identity = ["evaluate", costs, run.dt, run.extrapolated_from_dt, paths, target, *chances]
        return Checkpoint(options.checkpoint, options.seed, run.method, identity, first_format)

    def _paired_means(self, run: _Run, sampler: Sampler, saved: Checkpoint | None) -> NamedArrays:
        paths, target = sampler.paths, self.options.target_sem
        stop_at = None if sampler.in_order else target  # the first values of an array need not be typical
        job = PairedMeans(run.sources, stop_at)
        if self.problem.constraints:
            job = dataclasses.replace(self.limits.job, sources=run.sources, target_sem=stop_at)
        chunk = STOPPING_CHUNK if target else chunk_size(paths, _LARGEST_CHUNK)
        (answer,) = run_jobs([job], paths, chunk, self.options.workers, saved)
        if not np.isfinite(answer["mean"]).all() or answer["count"].min() < answer["count"].max():
            raise payoff_not_finite()
        if target and math.isinf(reached := job.cost_sem(answer)):
            warn(
                f"target_sem: all {answer['count'].max():,.0f} paths agreed, which leaves room for a rarer event. "
                "Allow more paths, or leave it out if the cost cannot vary."
            )
        elif target and reached > target:
            warn(f"target_sem: {paths:,} paths reached {reached:.3g}, not {target:g}. Allow more paths.")
        return answer

    def _findings(self, run: _Run, answer: NamedArrays) -> list[Findings]:
        found, limits, finals, paths = [], self.limits, run.sources[0].finals, int(answer["count"].max())
        for k, system in enumerate(self._systems):
            own, has_limits = own_mean(answer, k), bool(self.problem.constraints)
            covariance = covariance_of_own(answer, k) if has_limits else np.zeros((0, 0))
            largest = dict(zip(finals, answer["largest"][k].tolist(), strict=True)) if has_limits else {}
            findings = Findings(
                means=dict(zip(finals, own.mean.tolist(), strict=True)),
                sems=dict(zip(finals, own.sem.tolist(), strict=True)),
                difference_sem=float(paired_difference(answer, k).sem[finals.index(Payoff.COST)]),
                verdict=limits.verdict(system.constants, own.mean[: len(limits.averaged)], covariance, paths),
                worst={name: largest[name] for name in limits.always},
                paths=paths,
                method=run.method,
                dt=run.dt,
                extrapolated_from_dt=run.extrapolated_from_dt,
            )
            found.append(findings)
        return found


def _stepping(run: _Run) -> list[Simulator | Extrapolated]:
    return [source for source in run.sources if not isinstance(source, CaseCosts)]
