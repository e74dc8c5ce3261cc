"""`evaluate` and `compare`: what policies cost, by simulation."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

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
from stochepi.montecarlo.program import Incident
from stochepi.montecarlo.share_interval import widest_interval, worth_in_paths
from stochepi.montecarlo.stopping import Payoff
from stochepi.system.constraint_kinds import check_constraints
from stochepi.system.policy import Policy, is_plan
from stochepi.system.scenario_copies import left_to_chance, uncertain_names
from stochepi.verbs.arguments import need_problem
from stochepi.verbs.attributes import attributes, describe_policy
from stochepi.verbs.cost_runs import Comparison, CostOptions, Findings, cost_options
from stochepi.verbs.labelling import warn_of_reversals
from stochepi.verbs.limit_reports import joined_estimates, limit_estimates, warn_of_breaches
from stochepi.verbs.request import is_random
from stochepi.verbs.sampled_problems import sampled_problem, scheme_under
from stochepi.verbs.scheme_choice import ODE, check_method
from stochepi.verbs.shares import incident_intervals, interval_name
from stochepi.verbs.varied import Sample, sample_in_words, sample_of


@dataclass(frozen=True)
class Evaluation:
    """What a policy costs.

    Attributes:
        mean: the expected cost as written.
        sem: its standard error; 0 without noise, unless values were drawn from a sample.
        exits: the share of paths that leave by each edge, as in {"I.low": 0.61}.
        duration: the mean time until the process stops.
        violations: by how much each constraint is broken at its worst; 0 if it holds. For a mean or a probability
            it is an estimate.
        attrs: the model, seed and settings, and the shares of paths that met a limit or the grid's edge.
            Where leaps gave way to exact jumps, "dt" is 0. Where paths differ, "constraint_estimates" and
            "constraint_sems" give each limited mean or probability and its standard error, as JSON.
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
    sample: Sample | None = None,
) -> Evaluation:
    """The cost of any policy, from `paths` paths (100,000 by default), or from the ODE if there is no noise.

    A diffusion's exits between steps are corrected for. The default `dt` aims at a bias of a third of the
    standard error. For whole people that takes exact jumps, or else leaps of `attrs["dt"]`, whose cost is
    extrapolated with that of leaps of `attrs["extrapolated_from_dt"]`.

    With a `sample` it is the mean over unknown parameters and initial values. Without noise that mean is exact if
    the sample has up to 1,024 different rows.

    With `target_sem` the run stops once the cost is that precise. The rest is as in `simulate`.
    """
    problem = need_problem(problem, "evaluate")
    options = cost_options(
        paths=paths, seed=seed, dt=dt, workers=workers, target_sem=target_sem, checkpoint=checkpoint, method=method
    )
    (result,), _ = _evaluate(problem, {"This policy": policy}, sample, options)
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
    sample: Sample | None = None,
) -> xr.Dataset:
    """Several policies on common random numbers, over the dimension `policy`.

    `cost` and `sem` are each policy's own. `difference` and `difference_sem` are paired against the
    first, and `target_sem` applies to those. With constraints, `violation` is the most by which a policy breaks one.
    The other arguments are those of `evaluate`.
    """
    named = checks.table(policies, "compare")
    if not named:
        raise ModelError('compare: give some policies, as in {"none": {"Y": 0}, "best": solution.policy}.')
    problem = need_problem(problem, "compare")
    options = cost_options(
        paths=paths, seed=seed, dt=dt, workers=workers, target_sem=target_sem, checkpoint=checkpoint, method=method
    )
    subjects = {f"The policy {name!r}": policy for name, policy in named.items()}
    results, difference_sems = _evaluate(problem, subjects, sample, options)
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
    attrs |= joined_estimates([result.attrs for result in results])
    attrs["policy"] = "; ".join(result.attrs["policy"] for result in results)
    return xr.Dataset({name: ("policy", values) for name, values in columns.items()}, {"policy": list(named)}, attrs)


def needs_paths(problem: Problem, method: str | None) -> bool:
    """Whether its cost takes random paths, and not one integration. A problem whose cost cannot be had is refused."""
    equations, objective = equations_of(problem.model), objective_of(problem)
    if not objective.can_end:
        raise SolveError(
            "The process never ends, so its cost is not finite. Add a horizon, a discount or a domain to exit."
        )
    starts_on_exit = any(equations.value(edge.overshoot) == 0 for edge in objective.exits)
    return is_random(problem.model, check_method(method, equations)) and not starts_on_exit


def _evaluate(
    problem: Problem, policies: Mapping[str, PolicyLike], sample: Sample | None, options: CostOptions
) -> tuple[list[Evaluation], list[float]]:
    """What each policy costs, and the standard error of its difference from the first. Warnings name it by its key."""
    pinned, sampled = sampled_problem(problem, sample)
    is_left_to_chance = needs_paths(problem, options.method) or bool(sampled)
    if not is_left_to_chance and not (problem.constraints and is_random(problem.model, options.method)):
        return [_without_noise(problem, policy, options.seed) for policy in policies.values()], [0.0] * len(policies)
    equations, objective = equations_of(pinned.model), objective_of(pinned)
    are_plans = all(isinstance(policy, Policy) and is_plan(policy) for policy in policies.values())
    if are_plans and not scheme_under(pinned, sampled, options.method):
        objective = left_to_chance(objective, uncertain_names(equations, (entry.constant for entry in sampled)))
    check_constraints(equations, objective)
    comparison = Comparison(pinned, list(policies.values()), sampled, options)
    with progress("Simulating", None, ""):
        found = comparison.findings() if is_left_to_chance else comparison.findings_of_one_path()
    evaluations, described = [], sample_in_words(sample_of(problem.model, sample, ()), sampled)
    for (subject, policy), own in zip(policies.items(), found, strict=True):
        warn_of_reversals(own.means, equations_of(problem.model).clock)
        warn_of_breaches(subject, comparison.limits, own.verdict, own.worst)
        evaluations.append(_evaluation(problem, policy, described, comparison, own))
    return evaluations, [own.difference_sem for own in found]


def _evaluation(
    problem: Problem, policy: PolicyLike, sample: Mapping[str, str], comparison: Comparison, found: Findings
) -> Evaluation:
    means, sems, paths, limits = found.means, found.sems, found.paths, comparison.limits
    exits = {edge: min(max(means[edge], 0.0), 1.0) for edge in limits.objective.exits}
    attrs = attributes(
        problem,
        seed=comparison.options.seed,
        dt=found.dt,
        extrapolated_from_dt=found.extrapolated_from_dt,
        paths=paths,
        method=found.method,
        policy=describe_policy(policy),
        sample=sample,
        **{incident.value: means[incident] for incident in Incident if incident in means},
        **limit_estimates(limits, found.verdict),
    )
    return Evaluation(
        mean=means[Payoff.COST],
        sem=sems[Payoff.COST],
        exits={edge.name: share for edge, share in exits.items()},
        duration=means[Payoff.DURATION],
        violations=limits.violations(found.verdict, found.worst),
        attrs=attrs | incident_intervals(attrs, paths),
        exit_intervals={
            edge.name: widest_interval(share, worth_in_paths(share, sems[edge], paths))
            for edge, share in exits.items()
            if not found.is_exact
        },
    )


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
