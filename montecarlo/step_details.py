"""Shortening a step that suits the states' means, where their quantiles or the outcomes need it.

A detail is one such number: a quantile of a state at a time; or an outcome's mean, one of its quantiles, or the share
of paths on which it is defined. It shortens the step only if it is seen, beyond the pilot's noise, to miss its aim.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochepi.errors import warn
from stochepi.montecarlo.experiment import Experiment
from stochepi.montecarlo.histogram import QUANTILES
from stochepi.montecarlo.many_series import by_chance, least_aims, watched_states
from stochepi.montecarlo.program import Program
from stochepi.montecarlo.step_bias import NOISE, StepBias, aim_for_states, pilot_bias
from stochepi.numerics.arrays import Array
from stochepi.system.model_size import has_many_states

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
_FEW_DETAILS = len(QUANTILES) + 2  # those of one outcome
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
        results = pilot_bias(pilot, dt, times, workers, quantiles=True)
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
        for kind in (_of_states, _of_outcomes):
            if own := list(kind(program, times, result)):
                groups.append(
                    _beyond_chance(_joined(own)) if has_many_states(program.system.equations) else _joined(own)
                )
    return _joined(groups)


def _joined(groups: Iterable[_Details]) -> _Details:
    return _Details(*map(np.concatenate, zip(*groups, strict=True)))


def _beyond_chance(details: _Details) -> _Details:
    """With each gap less what one of so many would show by chance, and NOISE does not allow for."""
    errors = max(by_chance(len(details.gap)) - by_chance(_FEW_DETAILS), 0)
    return details._replace(gap=np.maximum(details.gap - errors * details.noise, 0))


def _group(gap: Array, noise: Array, aim: Array, slack: float, rough: bool, place: str) -> _Details:
    """Details whose aim is zero or unknown pass."""
    with np.errstate(all="ignore"):
        gap, noise = (np.nan_to_num(abs(x) / aim, posinf=0).ravel() for x in (gap, noise))
    return _Details(gap, noise, np.full(aim.size, slack), np.full(aim.size, rough), np.full(aim.size, place, object))


def _of_states(program: Program, times: int, result: StepBias) -> Iterator[_Details]:
    assert result.shifts is not None
    equations, width = program.system.equations, len(program.reported)
    people, names = set(equations.counted if equations.demographic else program.process.whole), list(equations.states)
    aims, largest_aims = {}, np.zeros(len(names))
    for k in watched_states(equations):
        value, spread, _, _ = (field[k : times * width : width] for field in result.shifts)
        # A state that stays near some level counts for how far it moves.
        size = np.minimum(abs(value), np.ptp(value[:, _MEDIAN]))
        largest = min(abs(value[:, _MEDIAN]).max(), np.ptp(value))
        aim = np.maximum(_OF_SPREAD * spread, _OF_VALUE * size) * np.where(abs(value) < _FAINT * largest, _LEEWAY, 1)
        aims[k] = np.maximum(aim, max(_HALF_A_PERSON if names[k] in people else 0.0, _UNSEEN * largest))
        largest_aims[k] = aims[k].max()
    floors = least_aims(equations, largest_aims)
    for k, aim in aims.items():
        _, _, shift, sem = (field[k : times * width : width] for field in result.shifts)
        yield _group(shift, sem, np.maximum(aim, floors[k]), _QUANTILE_SLACK, False, f"the quantiles of {names[k]!r}")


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
        aim = aim_for_states(abs(mean), sem * np.sqrt(result.paths * np.array([mean[1], 1])))
        gap, noise = result.bias.mean[rows] / 2, result.bias.sem[rows] / 2  # that bias is twice the gap
        yield _group(gap, noise, aim, _MEAN_SLACK, rough, f"outcome {key!r}")
