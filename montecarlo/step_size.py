"""The bias that a step leaves in a mean, and the choice of a step that keeps it small.

Runs at dt and at dt/2 on the same random numbers differ by a known share of the bias, with little noise.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from stochepi.errors import warn
from stochepi.montecarlo.chunks import run_jobs
from stochepi.montecarlo.experiment import LEAST_STEPS, Experiment, first_step
from stochepi.montecarlo.jobs import Estimate, PairedMeans, own_mean, paired_difference
from stochepi.montecarlo.stopping import Payoff
from stochepi.numerics.arrays import Array

PILOT_SEED = 0x5EED  # a pilot has its own seed, so that the step does not depend on the run's
PILOT_PATHS, PILOT_CHUNK = 2048, 1024  # paired paths show a bias with few of them; two chunks keep two cores busy
_PILOT_SCENARIOS, _PILOT_TIMES = 5, 11  # spread over a sweep and over the run, so a pilot's cost follows neither
# A bias over _TRUSTED_EXCESS times the aim may not yet fall in proportion to the step. Then the pilot runs again
# with a step _RETRY_FACTOR times shorter.
_TRUSTED_EXCESS, _RETRY_FACTOR, _MOST_PILOTS = 32, 4, 3
MOST_SHRINKING = 400  # how far under its first guess an automatic dt may go, which bounds the time of a run
_WARNED_EXCESS = 3  # the measured bias includes its own error, so a smaller miss may be none
# The aim for a state's mean, as shares of its largest spread and largest mean: too little to see in a fan chart.
_OF_SPREAD, _OF_MEAN = 0.01, 0.002
# The aim for a cost: a third of its standard error adds 5 % to the total error. The floor is a share of the cost,
# and keeps very many paths from asking for endless steps.
_ERRORS_PER_BIAS, _OF_COST = 3, 2e-4

_ROUNDING = 1e-9  # keeps a step that already fits from being shortened

T = TypeVar("T")
Aim = Callable[[Array, Array], Array]  # the bias to allow, from a quantity's size and its spread between paths


@dataclass(frozen=True)
class StepBias:
    """Means from coupled runs at dt/2 and at dt, and the bias at dt, each over series."""

    fine: Estimate
    coarse: Estimate
    bias: Estimate


def measure_bias(
    experiment: Experiment, dt: float, times: Array, seed: int, paths: int, workers: int | None
) -> list[StepBias]:
    """That of each scenario."""
    jobs = []
    halved, whole = experiment.simulators(dt, times, seed, split=2), experiment.simulators(dt, times, seed)
    for fine, coarse in zip(halved, whole, strict=True):
        jobs.append(PairedMeans([fine, dataclasses.replace(coarse, coupled=True)]))
    richardson = 1 / (1 - 0.5 ** experiment.programs[0].scheme.weak_order)
    results = []
    for answer in run_jobs(jobs, paths, PILOT_CHUNK, workers):
        gap = paired_difference(answer, 1)
        bias = Estimate(richardson * gap.mean, richardson * gap.sem)
        results.append(StepBias(own_mean(answer, 0), own_mean(answer, 1), bias))
    return results


def aim_for_states(size: Array, spread: Array) -> Array:
    """The bias to allow in the mean of a state."""
    return _OF_SPREAD * spread + _OF_MEAN * size


def aim_for_cost(size: Array, spread: Array, paths: int, target_sem: float | None) -> Array:
    """The bias to allow in a cost that is estimated from `paths` paths, or to `target_sem`."""
    sem = np.maximum(spread / math.sqrt(paths), target_sem or 0)
    return np.asarray(np.maximum(sem / _ERRORS_PER_BIAS, _OF_COST * size))


def spread_over(scenarios: Sequence[T], most: int = _PILOT_SCENARIOS) -> list[T]:
    """A few of them, from the first to the last."""
    return [scenarios[k] for k in sorted({round(k) for k in np.linspace(0, len(scenarios) - 1, most)})]


def pilot_of(experiment: Experiment) -> Experiment:
    """The experiment with a few of its scenarios."""
    return dataclasses.replace(experiment, programs=spread_over(experiment.programs))


def step_for_states(experiment: Experiment, workers: int | None) -> float:
    """A dt for the means of the states over time."""
    program, times = experiment.programs[0], np.linspace(0, experiment.end or 0, _PILOT_TIMES)
    states = np.arange(len(program.system.equations.states))
    series = len(program.reported) * np.arange(len(times))[:, None] + states
    return _choose_step(experiment, times, series, aim_for_states, workers)


def step_for_cost(experiment: Experiment, paths: int, target_sem: float | None, workers: int | None) -> float:
    """A dt for a cost that is estimated from `paths` paths, or to `target_sem`."""
    aim = functools.partial(aim_for_cost, paths=paths, target_sem=target_sem)
    cost = list(experiment.programs[0].finals).index(Payoff.COST)
    return _choose_step(experiment, np.zeros(0), np.array([[cost]]), aim, workers)


def _choose_step(experiment: Experiment, times: Array, series: Array, aim: Aim, workers: int | None) -> float:
    """The step at which the bias meets the aim in these `series`, which are over (time, quantity)."""
    pilot, end = pilot_of(experiment), experiment.end
    dt = rounded_step(first_step(experiment.systems, end), end)
    least = dt / MOST_SHRINKING
    for attempt in range(1, _MOST_PILOTS + 1):
        results = measure_bias(pilot, dt, times, PILOT_SEED, PILOT_PATHS, workers)
        excess = max(0.0, *(_excess(result, series, aim) for result in results))
        if excess < _TRUSTED_EXCESS or attempt == _MOST_PILOTS:
            break
        dt = rounded_step(dt / _RETRY_FACTOR, end)
    chosen = rounded_step(max(dt / max(excess, 1), least), end)
    if (left := excess * chosen / dt) > _WARNED_EXCESS:
        warn(f"dt = {chosen:.3g} may leave {left:.0f} times the bias aimed for. Give a smaller dt.")
    return chosen


def _excess(result: StepBias, series: Array, aim: Aim) -> float:
    """How many times the aim the bias may be, at its worst."""
    bias = (abs(result.bias.mean[series]) + result.bias.sem[series]).max(axis=0)
    size = abs(result.fine.mean[series]).max(axis=0)
    spread = result.fine.sem[series].max(axis=0) * math.sqrt(PILOT_PATHS)
    allowed = aim(size, spread)
    return float(np.max(bias[allowed > 0] / allowed[allowed > 0], initial=0))


def rounded_step(dt: float, end: float | None) -> float:
    """The next shorter step that lands on the default times, or else has two digits."""
    if end:
        steps_between_times = math.ceil(end / (LEAST_STEPS * dt) - _ROUNDING)
        return end / (LEAST_STEPS * steps_between_times)
    unit = 10.0 ** (math.floor(math.log10(dt)) - 1)
    return float(f"{math.floor(dt / unit) * unit:.2g}")
