"""`evaluate` and `compare`: what policies cost, by simulation."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.deterministic.assessment import Assessor
from stochepi.deterministic.reservations import breaches, reservations
from stochepi.errors import ModelError, SolveError, warn
from stochepi.io.files import PathLike
from stochepi.io.interrupts import interruptible
from stochepi.io.progress import progress
from stochepi.model.model import equations_of
from stochepi.model.parse_policy import PolicyLike, system_of
from stochepi.model.problem import Problem, objective_of
from stochepi.montecarlo.checkpoint import Checkpoint, NamedArrays
from stochepi.montecarlo.chunks import STOPPING_CHUNK, chunk_size, run_jobs
from stochepi.montecarlo.experiment import Experiment, plan_experiment
from stochepi.montecarlo.extrapolation import Extrapolated, extrapolated
from stochepi.montecarlo.jobs import PairedMeans, own_mean, paired_difference, series_number
from stochepi.montecarlo.jump_pilot import leap_for_cost
from stochepi.montecarlo.negative_rates import flows_to_watch
from stochepi.montecarlo.program import Incident, build_program
from stochepi.montecarlo.sampling import Sampler
from stochepi.montecarlo.schemes import EULER, EXACT_JUMPS, LEAP
from stochepi.montecarlo.schemes.interface import Scheme
from stochepi.montecarlo.share_interval import widest_interval, worth_in_paths
from stochepi.montecarlo.simulator import Simulator
from stochepi.montecarlo.stability import warn_if_unstable
from stochepi.montecarlo.step_size import step_for_cost
from stochepi.montecarlo.stopping import Payoff, payoff_not_finite
from stochepi.verbs.arguments import (
    MOST_PATHS_TO_TARGET,
    ChosenStep,
    need_problem,
    paths_of,
    positive_or_none,
    seed_of,
    step_of,
    workers_of,
)
from stochepi.verbs.attributes import attributes, describe_policy
from stochepi.verbs.few_people import warn_if_few_in
from stochepi.verbs.first_format import first_format_of_costs
from stochepi.verbs.labelling import warn_of_reversals
from stochepi.verbs.request import is_random
from stochepi.verbs.run_identity import identity_of_costs
from stochepi.verbs.scheme_choice import ODE, check_method, choose_scheme, resumes_diffusion, warn_of_resumed_diffusion
from stochepi.verbs.shares import incident_intervals, interval_name

_DEFAULT_PATHS = 100_000  # a cost whose spread is its own size is then right to 0.3 %
_LARGEST_CHUNK = 8192  # paths that exit at random take uneven times, so their chunks are kept small


@dataclass(frozen=True)
class Evaluation:
    """What a policy costs.

    Attributes:
        mean: the expected cost as written.
        sem: its standard error; 0 without noise.
        exits: the share of paths that leave by each edge, as in {"I.low": 0.61}.
        duration: the mean time until the process stops.
        violations: without noise, by how much each constraint is broken at its worst; 0 if it holds.
        attrs: the model, seed and settings, and the shares of paths that met a limit or the grid's edge.
            Where leaps gave way to exact jumps, "dt" is 0.
        exit_intervals: with noise, a 95 % interval for each share in `exits`, which holds at 0 and 1 too.
    """

    mean: float
    sem: float
    exits: Mapping[str, float]
    duration: float
    violations: Mapping[str, float]
    attrs: Mapping[str, Any] = dataclasses.field(repr=False)
    exit_intervals: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        vars(self).update({"exit_intervals": {}, **state})  # earlier releases pickled none


@interruptible
def evaluate(
    problem: Problem,
    policy: PolicyLike = None,
    *,
    paths: int | None = None,
    seed: int | None = None,
    dt: float | None = None,
    workers: int | None = None,
    target_sem: float | None = None,
    checkpoint: PathLike | None = None,
    method: str | None = None,
) -> Evaluation:
    """The cost of any policy, from `paths` paths (100,000 by default), or from the ODE if there is no noise.

    A diffusion's exits between steps are corrected for. The default `dt` aims at a bias of a third of the
    standard error. For whole people that takes exact jumps, or else leaps of `attrs["dt"]`, whose cost is
    extrapolated with that of leaps of `attrs["extrapolated_from_dt"]`.

    With `target_sem` the run stops once the cost is that precise. The rest is as in `simulate`.
    """
    problem = need_problem(problem, "evaluate")
    options = _options(
        paths=paths, seed=seed, dt=dt, workers=workers, target_sem=target_sem, checkpoint=checkpoint, method=method
    )
    (result,), _ = _evaluate(problem, [policy], options)
    return result


@interruptible
def compare(
    problem: Problem,
    policies: Mapping[str, PolicyLike],
    *,
    paths: int | None = None,
    seed: int | None = None,
    dt: float | None = None,
    workers: int | None = None,
    target_sem: float | None = None,
    checkpoint: PathLike | None = None,
    method: str | None = None,
) -> xr.Dataset:
    """Several policies on common random numbers, over the dimension `policy`.

    `cost` and `sem` are each policy's own. `difference` and `difference_sem` are paired against the
    first, and `target_sem` applies to those. The other arguments are those of `evaluate`.
    """
    named = checks.table(policies, "compare")
    if not named:
        raise ModelError('compare: give some policies, as in {"none": {"Y": 0}, "best": solution.policy}.')
    problem = need_problem(problem, "compare")
    options = _options(
        paths=paths, seed=seed, dt=dt, workers=workers, target_sem=target_sem, checkpoint=checkpoint, method=method
    )
    results, difference_sems = _evaluate(problem, list(named.values()), options)
    columns = {
        "cost": [result.mean for result in results],
        "sem": [result.sem for result in results],
        "difference": [result.mean - results[0].mean for result in results],
        "difference_sem": difference_sems,
        "duration": [result.duration for result in results],
    }
    if problem.constraints:
        columns["violation"] = [max(result.violations.values()) for result in results]
    shares = [name for incident in Incident for name in (incident.value, interval_name(incident.value))]
    attrs = {key: value for key, value in results[0].attrs.items() if key not in shares and value is not None}
    attrs["policy"] = "; ".join(result.attrs["policy"] for result in results)
    return xr.Dataset({name: ("policy", values) for name, values in columns.items()}, {"policy": list(named)}, attrs)


@dataclass(frozen=True)
class _Options:
    """The arguments that `evaluate` and `compare` share, checked."""

    paths: int
    seed: int
    workers: int | None
    target_sem: float | None
    dt: float | None
    checkpoint: PathLike | None
    method: str | None
    former: bool = False  # whether to plan the run as the versions did that wrote checkpoints of format 1


def _options(
    *,
    paths: int | None,
    seed: int | None,
    dt: float | None,
    workers: int | None,
    target_sem: float | None,
    checkpoint: PathLike | None,
    method: str | None,
) -> _Options:
    default_paths = MOST_PATHS_TO_TARGET if target_sem else _DEFAULT_PATHS
    return _Options(
        paths=paths_of(default_paths if paths is None else paths, least=2),
        seed=seed_of(seed, checkpoint),
        workers=workers_of(workers),
        target_sem=positive_or_none(target_sem, "target_sem"),
        dt=step_of(dt),
        checkpoint=checkpoint,
        method=method,
    )


def needs_paths(problem: Problem, method: str | None) -> bool:
    """Whether its cost takes random paths, and not one integration. A problem whose cost cannot be had is refused."""
    equations, objective = equations_of(problem.model), objective_of(problem)
    if not objective.can_end:
        raise SolveError(
            "The process never ends, so its cost is not finite. Add a horizon, a discount or a domain to exit."
        )
    starts_on_exit = any(equations.value(edge.overshoot) == 0 for edge in objective.exits)
    if not is_random(problem.model, check_method(method, equations)) or starts_on_exit:
        return False
    if objective.constraints:
        raise ModelError(
            "constraints: under noise they hold only by chance. "
            "Remove them, and watch them with ensemble(outcomes=...)."
        )
    return True


def _evaluate(
    problem: Problem, policies: Sequence[PolicyLike], options: _Options
) -> tuple[list[Evaluation], list[float]]:
    """What each policy costs, and the standard error of its difference from the first."""
    if not needs_paths(problem, options.method):
        return [_without_noise(problem, policy, options.seed) for policy in policies], [0.0] * len(policies)
    with progress("Simulating", None, ""):
        return _with_noise(problem, policies, options)


@dataclass(frozen=True)
class _Run:
    """One source of costs per policy, and how their paths move."""

    sources: Sequence[Simulator | Extrapolated]
    method: str
    dt: float | None
    extrapolated_from_dt: float | None = None
    by_euler: Experiment | None = None  # the scenarios under that scheme, if they were built


def _experiment(problem: Problem, policies: Sequence[PolicyLike], scheme: Scheme, options: _Options) -> Experiment:
    objective, systems = objective_of(problem), [system_of(problem.model, policy) for policy in policies]
    watched = [] if options.former else flows_to_watch(systems, scheme, {})
    programs = [build_program(system, scheme, {}, objective, watched=watched) for system in systems]
    return plan_experiment(programs, objective.span, Sampler(options.paths))


def _plan_run(problem: Problem, policies: Sequence[PolicyLike], scheme: Scheme, options: _Options) -> _Run:
    experiment, dt = _experiment(problem, policies, scheme, options), options.dt
    by_euler = experiment if scheme is EULER else None
    if not scheme.needs_dt:
        dt = None
    elif dt is None and scheme is LEAP:
        if dt := leap_for_cost(experiment, options.paths, options.target_sem, options.workers):
            return _Run(
                extrapolated(experiment, dt, options.seed), scheme.name, ChosenStep(dt / 2), extrapolated_from_dt=dt
            )
        exact = _experiment(problem, policies, EXACT_JUMPS, options)
        return _Run(exact.simulators(None, np.zeros(0), options.seed), scheme.name, ChosenStep(0))
    elif dt is None:  # all schemes of a diffusion take the same steps
        by_euler = by_euler or _experiment(problem, policies, EULER, options)
        dt = step_for_cost(by_euler, options.paths, options.target_sem, options.workers)
    else:
        warn_if_unstable(experiment, dt, options.seed)
    return _Run(experiment.simulators(dt, np.zeros(0), options.seed), scheme.name, dt, by_euler=by_euler)


def _with_noise(
    problem: Problem, policies: Sequence[PolicyLike], options: _Options
) -> tuple[list[Evaluation], list[float]]:
    equations, objective = equations_of(problem.model), objective_of(problem)
    resumed = resumes_diffusion(options.method, equations, options.checkpoint)
    scheme = EULER if resumed else choose_scheme(options.method, equations, [equations])
    run = _plan_run(problem, policies, scheme, options)
    answer = _paired_means(run, options, _checkpoint(problem, policies, scheme, options, run))
    if resumed:
        warn_of_resumed_diffusion(options.checkpoint)
    elif run.dt and equations.demographic and not scheme.counts_individuals:
        warn_if_few_in(run.by_euler or _experiment(problem, policies, EULER, options), run.dt)

    evaluations, difference_sems = [], []
    finals, cost = run.sources[0].finals, series_number(run.sources[0], Payoff.COST)
    for k, policy in enumerate(policies):
        estimate = own_mean(answer, k)
        means = dict(zip(finals, estimate.mean.tolist(), strict=True))
        sems, paths = dict(zip(finals, estimate.sem.tolist(), strict=True)), int(answer["count"].max())
        exits = {edge: min(max(means[edge], 0.0), 1.0) for edge in objective.exits}
        warn_of_reversals(means, equations.clock)
        attrs = attributes(
            problem,
            seed=options.seed,
            dt=run.dt,
            extrapolated_from_dt=run.extrapolated_from_dt,
            paths=paths,
            method=run.method,
            policy=describe_policy(policy),
            **{incident.value: means[incident] for incident in Incident},
        )
        evaluation = Evaluation(
            mean=means[Payoff.COST],
            sem=float(estimate.sem[cost]),
            exits={edge.name: share for edge, share in exits.items()},
            duration=means[Payoff.DURATION],
            violations={},
            attrs=attrs | incident_intervals(attrs, paths),
            exit_intervals={
                edge.name: widest_interval(share, worth_in_paths(share, sems[edge], paths))
                for edge, share in exits.items()
            },
        )
        evaluations.append(evaluation)
        difference_sems.append(float(paired_difference(answer, k).sem[cost]))
    return evaluations, difference_sems


def _checkpoint(
    problem: Problem, policies: Sequence[PolicyLike], scheme: Scheme, options: _Options, run: _Run
) -> Checkpoint | None:
    def former() -> Sequence[Simulator | Extrapolated]:
        return _plan_run(problem, policies, scheme, dataclasses.replace(options, former=True)).sources

    if options.checkpoint is None:
        return None
    paths, target = options.paths, options.target_sem
    identity = ["evaluate", identity_of_costs(problem, policies), run.dt, run.extrapolated_from_dt, paths, target]
    first_format = functools.partial(first_format_of_costs, run.sources, former, paths, target)
    return Checkpoint(options.checkpoint, options.seed, run.method, identity, first_format)


def _paired_means(run: _Run, options: _Options, saved: Checkpoint | None) -> NamedArrays:
    paths, target = options.paths, options.target_sem
    job = PairedMeans(run.sources, target)
    chunk = STOPPING_CHUNK if target else chunk_size(paths, _LARGEST_CHUNK)
    (answer,) = run_jobs([job], paths, chunk, options.workers, saved)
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


def _without_noise(problem: Problem, policy: PolicyLike, seed: int) -> Evaluation:
    objective = objective_of(problem)
    assessor = Assessor(system_of(problem.model, policy), objective)
    assessment = assessor.assess(forgetful=True)
    for message in [*reservations(assessor.integrator.system, assessment.trajectory), *breaches(assessment)]:
        warn(message)
    return Evaluation(
        mean=assessment.cost,
        sem=0.0,
        exits={edge.name: float(edge.name == assessment.exit) for edge in objective.exits},
        duration=assessment.trajectory.end,
        violations=assessment.broken_by,
        attrs=attributes(problem, seed=seed, method=ODE, policy=describe_policy(policy)),
    )
