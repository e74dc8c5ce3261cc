"""`evaluate` and `compare`: what policies cost, by simulation."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.deterministic.assessment import Assessor
from stochepi.errors import ModelError, SolveError, warn
from stochepi.io.files import PathLike
from stochepi.model.problem import Problem
from stochepi.montecarlo.checkpoint import Checkpoint, stored_seed
from stochepi.montecarlo.experiment import plan_family
from stochepi.montecarlo.jobs import PairedMeans
from stochepi.montecarlo.sampling import Sampler
from stochepi.montecarlo.workers import chunk_size, run_jobs
from stochepi.system.system import PolicyLike, System
from stochepi.verbs.arguments import attributes, describe_policy, need_problem, paths_of, seed_of, workers_of

_DISCOUNTED_AWAY = 1e-5  # a discounted run ends when later costs count for less than this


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
    """

    mean: float
    sem: float
    exits: Mapping[str, float]
    duration: float
    violations: Mapping[str, float]
    attrs: Mapping[str, Any] = dataclasses.field(repr=False)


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
) -> Evaluation:
    """The cost of any policy, from `paths` paths (100,000 by default), or from the ODE if there is no noise.

    Exits between steps are corrected for. The default `dt` aims at a bias of a third of the standard
    error. With `target_sem` the run stops once the cost is that precise. The rest is as in `simulate`.
    """
    return _evaluate(need_problem(problem, "evaluate"), [policy], paths, seed, dt, workers, target_sem, checkpoint)[0][
        0
    ]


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
) -> xr.Dataset:
    """Several policies on common random numbers, over the dimension `policy`.

    `cost` and `sem` are each policy's own. `difference` and `difference_sem` are paired against the
    first, and `target_sem` applies to those. The other arguments are those of `evaluate`.
    """
    named = checks.table(policies, "compare")
    if not named:
        raise ModelError('compare: give some policies, as in {"none": {"Y": 0}, "best": solution.policy}.')
    results, gaps = _evaluate(
        need_problem(problem, "compare"), list(named.values()), paths, seed, dt, workers, target_sem, checkpoint
    )
    columns = {
        "cost": [result.mean for result in results],
        "sem": [result.sem for result in results],
        "difference": [result.mean - results[0].mean for result in results],
        "difference_sem": gaps,
        "duration": [result.duration for result in results],
    }
    if problem.constraints:
        columns["violation"] = [max(result.violations.values()) for result in results]
    attrs = {key: value for key, value in results[0].attrs.items() if not key.endswith("_share")}
    attrs["policy"] = "; ".join(result.attrs["policy"] for result in results)
    return xr.Dataset({name: ("policy", values) for name, values in columns.items()}, {"policy": list(named)}, attrs)


def _evaluate(
    problem: Problem,
    policies: Sequence[PolicyLike],
    paths: Any,
    seed: Any,
    dt: Any,
    workers: Any,
    target: Any,
    checkpoint: PathLike | None,
) -> tuple[list[Evaluation], list[float]]:
    goal, model = problem._goal, problem.model
    count = paths_of((10**7 if target else 100_000) if paths is None else paths, least=2)
    seed, workers = seed_of(stored_seed(checkpoint) if seed is None else seed), workers_of(workers)
    target = None if target is None else checks.positive(target, "target_sem")
    dt = None if dt is None else checks.positive(dt, "dt")
    if not (goal.horizon or goal.discount or goal.exits):
        raise SolveError(
            "The process never ends, so its cost is not finite. Add a horizon, a discount or a domain to exit."
        )
    if not model.has_noise or any(model._value(edge.position) == model.states[edge.state] for edge in goal.exits):
        return [_without_noise(problem, policy, seed) for policy in policies], [0.0] * len(policies)
    if goal.constraints:
        raise ModelError(
            "constraints: under noise they hold only by chance. "
            "Remove them, and watch them with ensemble(outcomes=...)."
        )

    end = goal.horizon or (-math.log(_DISCOUNTED_AWAY) / goal.discount if goal.discount else None)
    systems = [System(model, policy) for policy in policies]
    family = plan_family(systems, "euler", end, [{}] * len(systems), Sampler({}, count), goal)
    dt = dt or family.choose_step(workers, paths=count, target=target)
    studies = family.studies(dt, np.zeros(0), seed)
    identity = [[study.fingerprint() for study in studies], count, target]
    progress = None if checkpoint is None else Checkpoint(checkpoint, seed, identity)
    (result,) = run_jobs(
        [PairedMeans(studies, target)], count, 4096 if target else chunk_size(count, 8192), workers, progress
    )
    if not np.isfinite(result["mean"]).all() or result["count"].min() < result["count"].max():
        raise ModelError(
            "terminal_cost or exit_cost: not finite on some paths. "
            "Guard its divisions, roots and logarithms with max()."
        )
    if target and (reached := result["sem"][int(len(studies) > 1), :, 0].max()) > target:
        warn(f"target_sem: {count:,} paths reached {reached:.3g}, not {target:g}. Allow more paths.")
    evaluations = []
    for policy, study, means, sems in zip(policies, studies, result["mean"][0], result["sem"][0], strict=True):
        mean = dict(zip(study.finals, means.tolist(), strict=True))
        shares = {f"{name}_share": mean[f"@{name}"] for name in ("limited", "cut", "outside")}
        attrs = attributes(
            problem,
            seed=seed,
            dt=dt,
            paths=int(result["count"].max()),
            method="euler",
            policy=describe_policy(policy),
            **shares,
        )
        exits = {edge.name: mean[f"@exit.{edge.name}"] for edge in goal.exits}
        evaluations.append(Evaluation(mean["@total"], float(sems[0]), exits, mean["@duration"], {}, attrs))
    return evaluations, result["sem"][1, :, 0].tolist()


def _without_noise(problem: Problem, policy: PolicyLike, seed: int) -> Evaluation:
    fine = Assessor(problem, policy).assess()
    return Evaluation(
        mean=fine.cost,
        sem=0.0,
        exits={edge.name: float(edge.name == fine.exit) for edge in problem._goal.exits},
        duration=fine.trajectory.end,
        violations={v.constraint.text: max(v.amount, 0.0) for v in fine.violations},
        attrs=attributes(problem, seed=seed, method="ode", policy=describe_policy(policy)),
    )
