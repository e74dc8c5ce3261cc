"""The choice of a step that leaves little bias, for a diffusion."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from stochepi.errors import ModelError, warn
from stochepi.montecarlo.experiment import LEAST_STEPS, Experiment, first_step
from stochepi.montecarlo.many_series import worst_excess
from stochepi.montecarlo.step_bias import StepBias, aim_for_states, pilot_bias
from stochepi.montecarlo.step_details import Need, need_of_details
from stochepi.montecarlo.stopping import Payoff
from stochepi.numerics.arrays import Array
from stochepi.system.equations import Equations
from stochepi.system.model_size import has_many_states

_PILOT_SCENARIOS, _PILOT_TIMES = 5, 11  # spread over a sweep and over the run, so a pilot's cost follows neither
# A bias over _TRUSTED_EXCESS times the aim may not yet fall in proportion to the step. Then the pilot runs again
# with a step _RETRY_FACTOR times shorter.
_TRUSTED_EXCESS, _RETRY_FACTOR, _MOST_PILOTS = 32, 4, 3
MOST_SHRINKING = 400  # how far under its first guess an automatic dt may go, which bounds the time of a run
_WARNED_EXCESS = 3  # the measured bias includes its own error, so a smaller miss may be none
# The aim for a cost: a third of its standard error adds 5 % to the total error. The floor is a share of the cost,
# and keeps very many paths from asking for endless steps.
_ERRORS_PER_BIAS, _OF_COST = 3, 2e-4

_ROUNDING = 1e-9  # keeps a step that already fits from being shortened

T = TypeVar("T")
Aim = Callable[[Array, Array], Array]  # the bias to allow, from a quantity's size and its spread between paths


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


def pilot_times(experiment: Experiment) -> Array:
    """Even times over the run. An input may set off a wave at any moment, so with knots they are the default ones."""
    return np.linspace(0, experiment.end or 0, LEAST_STEPS + 1 if experiment.knotted else _PILOT_TIMES)


def step_for_states(experiment: Experiment, details: bool, workers: int | None) -> float:
    """A dt for the means of the states over time; with `details`, for their quantiles and the outcomes too."""
    program, times = experiment.programs[0], pilot_times(experiment)
    states = np.arange(len(program.system.equations.states))
    series = len(program.reported) * np.arange(len(times))[:, None] + states
    return _choose_step(experiment, times, series, aim_for_states, details, workers)


def step_for_cost(experiment: Experiment, paths: int, target_sem: float | None, workers: int | None) -> float:
    """A dt for a cost that is estimated from `paths` paths, or to `target_sem`."""
    aim = functools.partial(aim_for_cost, paths=paths, target_sem=target_sem)
    cost = list(experiment.programs[0].finals).index(Payoff.COST)
    return _choose_step(experiment, np.zeros(0), np.array([[cost]]), aim, False, workers)


def _choose_step(
    experiment: Experiment, times: Array, series: Array, aim: Aim, details: bool, workers: int | None
) -> float:
    """The step at which the bias meets the aim in these `series`, which are over (time, quantity)."""
    pilot, end = pilot_of(experiment), experiment.end
    dt = rounded_step(first_step(experiment.systems, end), end)
    least = dt / MOST_SHRINKING
    for attempt in range(1, _MOST_PILOTS + 1):
        dt, results = _finite_pilot(pilot, dt, times, workers, details)
        excess = max(0.0, *(_excess(pilot.systems[0].equations, result, series, aim) for result in results))
        in_doubt = excess > _WARNED_EXCESS and experiment.has_pulses(dt)  # their part of the bias may not fall at all
        if (excess < _TRUSTED_EXCESS and not in_doubt) or attempt == _MOST_PILOTS or dt <= least:
            break
        dt = rounded_step(max(dt / excess, least) if in_doubt else dt / _RETRY_FACTOR, end)
    for_means = rounded_step(max(dt / max(excess, 1), least), end)
    need = Need(for_means)
    if details and dt > least:
        need = need_of_details(pilot, times, results, dt, for_means, workers)
    chosen = rounded_step(max(need.dt, least), end) if need.dt < for_means else for_means
    if (left := excess if experiment.has_pulses(chosen) else excess * chosen / dt) > _WARNED_EXCESS:
        warn(f"dt = {chosen:.3g} may leave {left:.0f} times the bias aimed for. Give a smaller dt.")
    else:
        need.warn_if_missed(chosen)
    return chosen


def _finite_pilot(
    pilot: Experiment, dt: float, times: Array, workers: int | None, details: bool
) -> tuple[float, list[StepBias]]:
    """At `dt`, or shorter: a long step can throw a signed state to a side from which it blows up, as no path would."""
    for _ in range(_MOST_PILOTS - 1 if pilot.systems[0].equations.signed else 0):
        with contextlib.suppress(ModelError):
            return dt, pilot_bias(pilot, dt, times, workers, quantiles=details)
        dt = rounded_step(dt / _RETRY_FACTOR, pilot.end)
    return dt, pilot_bias(pilot, dt, times, workers, quantiles=details)


def _excess(equations: Equations, result: StepBias, series: Array, aim: Aim) -> float:
    """How many times the aim the bias may be, at its worst."""
    bias = (abs(result.bias.mean[series]) + result.bias.sem[series]).max(axis=0)
    size = abs(result.fine.mean[series]).max(axis=0)
    spread = result.fine.sem[series].max(axis=0) * math.sqrt(result.paths)
    allowed = aim(size, spread)
    if has_many_states(equations) and len(allowed) == len(equations.states):  # and not one cost
        return worst_excess(equations, result.bias.mean[series], result.bias.sem[series], allowed, errors=1)
    return float(np.max(bias[allowed > 0] / allowed[allowed > 0], initial=0))


def rounded_step(dt: float, end: float | None) -> float:
    """The next shorter step that lands on the default times, or else has two digits."""
    if end:
        steps_between_times = math.ceil(end / (LEAST_STEPS * dt) - _ROUNDING)
        return end / (LEAST_STEPS * steps_between_times)
    unit = 10.0 ** (math.floor(math.log10(dt)) - 1)
    return float(f"{math.floor(dt / unit) * unit:.2g}")
