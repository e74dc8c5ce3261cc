"""What a problem's variables do over time under a policy: their means, and a band that holds most paths.

Paths obey the problem's edges, and one that has left by an exit counts no longer.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from stochepi.deterministic.integration import Integrator
from stochepi.expressions.tree import apply
from stochepi.expressions.variables import internal
from stochepi.io.interrupts import check_cancelled
from stochepi.model.model import Model, equations_of
from stochepi.model.parse_policy import PolicyLike, system_of
from stochepi.model.problem import Problem, objective_of
from stochepi.montecarlo.experiment import Experiment, plan_experiment
from stochepi.montecarlo.jump_pilot import leap_for_cost
from stochepi.montecarlo.program import Program, build_program
from stochepi.montecarlo.sampling import Sampler
from stochepi.montecarlo.schemes import EXACT_JUMPS, LEAP
from stochepi.montecarlo.schemes.interface import Scheme
from stochepi.montecarlo.step_size import rounded_step, step_for_cost
from stochepi.montecarlo.stopping import RUNNING, Payoff
from stochepi.numerics.arrays import Array
from stochepi.system.objective import Objective
from stochepi.system.schedule import at_the_moment
from stochepi.system.system import System
from stochepi.system.timescale import fastest_rate
from stochepi.verbs.gathering import Variables, gather, reported_families, time_coordinates
from stochepi.verbs.sampled_problems import sampled_problem
from stochepi.verbs.scheme_choice import choose_scheme
from stochepi.verbs.varied import Sample

BAND = {"low": 0.05, "high": 0.95}  # the quantiles that `I.low` and `I.high` hold
RUNNING_SHARE = "paths.running"  # with exits: the share of paths that have not left
_TIMES = 101
_PATHS, _ODE_PATHS = 1000, 200  # a band's edges are then right to a tenth of the spread, or a sixth
_LEAST_PATHS, _MOST_NUMBERS = 64, 20_000_000  # a large model takes fewer paths, so that their records fit in memory
_DISCOUNT_TIMES = 5  # with no horizon, the bands last this many times 1/discount, which holds 99 % of the weight
_ENDED = 0.95  # with exits, they end when this share of paths has left
_TIME_SCALE, _LONGEST_WAIT = 100, 1000  # as in assessing a policy: for an ODE with only its exits to end it


class _Paths(NamedTuple):
    """On the engine's clock."""

    times: Array
    values: Array  # over (time, variable, path)
    running: Array  # over (time, path)


def bands_under(
    problem: Problem, policy: PolicyLike, sample: Sample | None, seed: int, workers: int | None, dt: float | None = None
) -> xr.Dataset:
    """The mean of each state, control and observable over time, with `.low` and `.high` after its name for the band.

    `dt` is a step that is known to do, or 0 for exact jumps.
    """
    problem, sampled = sampled_problem(problem, sample)
    system, objective = system_of(problem.model, policy), objective_of(problem)
    equations = system.equations
    count = min(max(_MOST_NUMBERS // (_TIMES * len(equations.variables)), _LEAST_PATHS), _PATHS)
    sampler = Sampler(0, sampled)  # of no paths, so that it draws from every array at random
    varies_noise = any(not tree.names.isdisjoint(sampler.constants) for tree in equations.noise_coefficients)
    if equations.has_noise or varies_noise:
        paths = _noisy_paths(system, objective, sampler, count, seed, workers, dt)
    else:
        paths = _ode_paths(system, objective, sampler, min(count, _ODE_PATHS) if sampled else 1, seed)
    return _dataset(problem.model, paths, has_exits=bool(objective.exits))


def _longest(objective: Objective) -> float | None:
    return objective.horizon or (_DISCOUNT_TIMES / objective.discount if objective.discount else None)


def _times_until(durations: Array) -> Array:
    return np.unique(np.linspace(0, np.quantile(durations, _ENDED, method="lower"), _TIMES))


def _noisy_paths(
    system: System, objective: Objective, sampler: Sampler, count: int, seed: int, workers: int | None, dt: float | None
) -> _Paths:
    def costing(scheme: Scheme, end: float | None) -> Experiment:
        return plan_experiment([build_program(system, scheme, {}, objective, sampler.ranges)], end, sampler)

    scheme, end = choose_scheme(None, system.equations, [system.equations]), _longest(objective)
    if dt is None and scheme is LEAP:  # a cost is extrapolated from that step and half of it, and paths cannot be
        dt = (leap_for_cost(costing(scheme, objective.span), count, None, workers) or 0) / 4
    elif dt is None:
        dt = step_for_cost(costing(scheme, objective.span), count, None, workers)
    if not dt:
        scheme, dt = EXACT_JUMPS, None
    durations = np.array([end])
    if objective.exits:
        (simulator,) = costing(scheme, end).simulators(dt, np.zeros(0), seed)
        durations = simulator.run(0, count)[1][simulator.finals.index(Payoff.DURATION)]
    times = _times_until(durations)
    end = float(times[-1]) or end or 1.0  # paths may start on an exit
    experiment = plan_experiment([_recording_all(system, scheme, objective, sampler)], end, sampler)
    (simulator,) = experiment.simulators(dt and rounded_step(dt, end), times, seed)
    records, _ = simulator.run(0, count)
    return _Paths(times, records[:, :-1], records[:, -1] != 0)


def _recording_all(system: System, scheme: Scheme, objective: Objective, sampler: Sampler) -> Program:
    """It records each variable, and then whether the path is running. As outcomes, no state is dropped."""
    trees = [*system.equations.variables.values(), RUNNING]
    outcomes = {internal(f"recorded{k}").name: apply("final", tree) for k, tree in enumerate(trees)}
    program = build_program(system, scheme, outcomes, objective, sampler.ranges)
    rows = {name: program.finals[name] for name in outcomes}
    return dataclasses.replace(program.recording([]) if scheme.needs_dt else program, reported=rows)


def _ode_paths(system: System, objective: Objective, sampler: Sampler, count: int, seed: int) -> _Paths:
    integrator = Integrator(system.including(*system.equations.variables.values()), (), objective.edges)
    trees = [at_the_moment(tree) for tree in integrator.system.reported.values()]
    span = end = _longest(objective)
    if span is None or end is None:
        span = _TIME_SCALE / (fastest_rate(system) or 1.0)
        end = integrator.schedule.reach(system.constants, _LONGEST_WAIT * span)
    draws = list(_each_draw(sampler.draw(seed, 0, count), count))
    durations = np.full(count, end)
    if objective.exits:
        durations = np.array([integrator.run(end, drawn, span=min(span, end)).end for drawn in draws])
    times = _times_until(durations)
    values = np.empty((len(times), len(trees), count))
    for i, drawn in enumerate(draws):
        check_cancelled()
        trajectory = integrator.run(end, drawn, span=min(span, end))
        for k, series in enumerate(trajectory.means(trees, trajectory.at(np.minimum(times, trajectory.end)))):
            values[:, k, i] = series
    return _Paths(times, values, times[:, None] <= durations)


def _each_draw(drawn: Mapping[str, Array], count: int) -> Iterable[dict[str, float]]:
    return ({name: values[i] for name, values in drawn.items()} for i in range(count))


def _dataset(model: Model, paths: _Paths, has_exits: bool) -> xr.Dataset:
    equations, running = equations_of(model), paths.running.copy()
    running[0] = True
    kept = np.flatnonzero(running.any(axis=1))
    statistics = np.empty((1 + len(BAND), len(kept), len(equations.variables)))
    for row, k in enumerate(kept):
        values = paths.values[k][:, running[k]]
        statistics[0, row], statistics[1:, row] = values.mean(axis=1), np.quantile(values, [*BAND.values()], axis=1)
    families, entries = reported_families(equations), list(equations.variables)
    variables: Variables = gather(model, families, entries, statistics[0], ["time"])
    for side, values in zip(BAND, statistics[1:], strict=True):
        ends = gather(model, families, entries, values, ["time"])
        variables |= {f"{family.name}.{side}": ends[family.name] for family in families}
    if has_exits:
        variables[RUNNING_SHARE] = xr.Variable("time", running[kept].mean(axis=1))
    return xr.Dataset(variables, time_coordinates(model, paths.times[kept] + equations.clock.origin))
