"""Shortening a step that suits the states' means, where their quantiles or the outcomes need it.

A detail is one such number: a quantile of a state at a time; or an outcome's mean, one of its quantiles, or the share
of paths on which it is defined. It shortens the step only if it is seen, beyond the pilot's noise, to miss its aim.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochepi.errors import warn
from stochepi.montecarlo.experiment import Experiment
from stochepi.montecarlo.histogram import QUANTILES
from stochepi.montecarlo.program import Program
from stochepi.montecarlo.step_bias import NOISE, PILOT_PATHS, PILOT_SEED, StepBias, aim_for_states, measure_bias
from stochepi.numerics.arrays import Array

# The aim for a quantile is half its standard error on 10,000 paths; or, for paths that hardly differ, a share of it.
_OF_SPREAD, _OF_VALUE = 0.005, 0.02
# The states' step stands while a quantile, or an outcome's mean, is within so many aims. That is about as close as the
# states' means are, and so a seed's paths seldom depend on the outcomes.
_QUANTILE_SLACK, _MEAN_SLACK = 2, 1.5
# A state's quantile that is under _FAINT of its largest median gets _LEEWAY times that, and a bias under _UNSEEN of
# that median always passes. Else the last traces of every epidemic would set its step.
_FAINT, _LEEWAY, _UNSEEN = 0.01, 3, 5e-5
_OF_QUARTILES = 0.01  # of their distance: the least aim for a rough outcome, whose quantiles all move alike
_HALF_A_PERSON = 0.5  # the least aim for a count of people
_MEDIAN = list(QUANTILES).index("q50")
# A peak or a first time misses what happens between steps, so its bias may fall only as the root of the step.
_ROUGH_ORDER, _SMOOTH_ORDER = 0.5, 1.0
# A bias is scaled down to a step at most _TRUSTED_SHRINKING times shorter. Beyond that, or to see the order of a rough
# outcome, the pilot runs again with a step _RETRY_FACTOR times shorter.
_TRUSTED_SHRINKING, _RETRY_FACTOR, _MOST_RETRIES = 32, 4, 2
_WARNED_EXCESS = 3  # the order is itself an estimate, so a smaller miss may be none


class _Details(NamedTuple):
    """Each field has one element per detail."""

    gap: Array  # between the runs at dt and at dt/2, as a multiple of the aim
    noise: Array  # its standard error, likewise
    slack: Array  # how many aims it may miss by, and yet leave the step alone
    rough: Array
    place: Array


@dataclass(frozen=True)
class Need:
    """The longest step that suits all details, and the detail that sets it."""

    dt: float
    place: str = ""
    order: float = _SMOOTH_ORDER

    def warn_if_missed(self, dt: float) -> None:
        """Warns of a step that had to stay far longer."""
        if self.place and (excess := (dt / self.dt) ** self.order) > _WARNED_EXCESS:
            warn(f"dt = {dt:.3g} may leave {excess:.0f} times the bias aimed for in {self.place}. Give a smaller dt.")


def need_of_details(
    pilot: Experiment, times: Array, results: Sequence[StepBias], dt: float, longest: float, workers: int | None
) -> Need:
    """A step of at most `longest`. `results` are those of the pilot at `dt`, with quantiles."""
    details = _details(pilot, len(times), results)
    order = np.where(details.rough, _ROUGH_ORDER, _SMOOTH_ORDER)
    wanted = _steps_wanted(details, order, dt, longest)
    for retry in range(_MOST_RETRIES):
        order_matters = retry == 0 and (wanted[details.rough] < longest).any()
        if not order_matters and wanted.min() * _TRUSTED_SHRINKING >= min(dt, longest * _RETRY_FACTOR):
            break
        dt, before = dt / _RETRY_FACTOR, details
        results = measure_bias(pilot, dt, times, PILOT_SEED, PILOT_PATHS, workers, quantiles=True)
        details = _details(pilot, len(times), results)
        seen = details.gap > NOISE * details.noise
        with np.errstate(all="ignore"):
            fall = np.clip(np.log(before.gap / details.gap) / math.log(_RETRY_FACTOR), _ROUGH_ORDER, _SMOOTH_ORDER)
        order = np.where(seen & details.rough, fall, order)
        # A bias that has sunk into the noise is known only not to pass it.
        bounded = np.maximum(wanted, _step_for(details.gap + details.noise, order, dt))
        wanted = np.where(seen, _steps_wanted(details, order, dt, longest), bounded)
    worst = int(np.argmin(wanted))
    if wanted[worst] >= longest:
        return Need(longest)
    return Need(float(wanted[worst]), str(details.place[worst]), float(order[worst]))


def _steps_wanted(details: _Details, order: Array, dt: float, longest: float) -> Array:
    """For each detail that surely misses its aim with steps of `longest`, a step that meets it."""
    surely_too_long = _step_for((details.gap - NOISE * details.noise) / details.slack, order, dt) < longest
    return np.where(surely_too_long, _step_for(details.gap + details.noise, order, dt), np.inf)


def _step_for(gap: Array, order: Array, dt: float) -> Array:
    """The step at which a bias meets its aim, if it leaves this `gap` at `dt`."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.asarray(dt * (np.maximum(gap, 0) / (1 - 0.5**order)) ** (-1 / order))


def _details(pilot: Experiment, times: int, results: Sequence[StepBias]) -> _Details:
    program, groups = pilot.programs[0], list[_Details]()
    for result in results:
        groups += [*_of_states(program, times, result), *_of_outcomes(program, times, result)]
    return _Details(*map(np.concatenate, zip(*groups, strict=True)))


def _group(gap: Array, noise: Array, aim: Array, slack: float, rough: bool, place: str) -> _Details:
    """Details whose aim is zero or unknown pass."""
    with np.errstate(all="ignore"):
        ratios = [np.nan_to_num(abs(x) / aim, posinf=0).ravel() for x in (gap, noise)]
    return _Details(*ratios, *(np.full(aim.size, x) for x in (slack, rough, place)))


def _of_states(program: Program, times: int, result: StepBias) -> Iterator[_Details]:
    assert result.shifts is not None
    equations, width = program.system.equations, len(program.reported)
    people = equations.counted if equations.demographic else program.process.whole
    for k, name in enumerate(equations.states):
        value, spread, shift, sem = (field[k : times * width : width] for field in result.shifts)
        # A state that stays near some level counts for how far it moves.
        size = np.minimum(abs(value), np.ptp(value[:, _MEDIAN]))
        largest = min(abs(value[:, _MEDIAN]).max(), np.ptp(value))
        aim = np.maximum(_OF_SPREAD * spread, _OF_VALUE * size) * np.where(abs(value) < _FAINT * largest, _LEEWAY, 1)
        least = max(_HALF_A_PERSON if name in people else 0.0, _UNSEEN * largest)
        yield _group(shift, sem, np.maximum(aim, least), _QUANTILE_SLACK, False, f"the quantiles of {name!r}")


def _of_outcomes(program: Program, times: int, result: StepBias) -> Iterator[_Details]:
    assert result.shifts is not None
    rough = bool(program.process.extremes)
    for row, key in enumerate(program.finals, times * len(program.reported)):
        if not isinstance(key, str):
            continue
        value, spread, shift, sem = (field[row] for field in result.shifts)
        least = _OF_QUARTILES * (value[_MEDIAN + 1] - value[_MEDIAN - 1]) if rough else 0.0
        aim = np.maximum(np.maximum(_OF_SPREAD * spread, _OF_VALUE * abs(value)), least)
        yield _group(shift, sem, aim, _QUANTILE_SLACK, rough, f"outcome {key!r}")
        rows = [row, row + len(program.finals)]  # its mean, and the share of paths that have it
        mean, sem = result.fine.mean[rows], result.fine.sem[rows]
        aim = aim_for_states(abs(mean), sem * np.sqrt(PILOT_PATHS * np.array([mean[1], 1])))
        gap, noise = result.bias.mean[rows] / 2, result.bias.sem[rows] / 2  # that bias is twice the gap
        yield _group(gap, noise, aim, _MEAN_SLACK, rough, f"outcome {key!r}")
