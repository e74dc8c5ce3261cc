"""The step from which a cost and some outcomes are extrapolated to a step of zero.

What extrapolation leaves is too small for a pilot to see. So the step is shortened until what it removes is modest.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from stochepi.errors import warn
from stochepi.montecarlo.between_steps import LOOK_EVERY
from stochepi.montecarlo.chunks import run_jobs
from stochepi.montecarlo.experiment import Experiment
from stochepi.montecarlo.extrapolation import extrapolated
from stochepi.montecarlo.jobs import own_mean, paired_difference
from stochepi.montecarlo.joint_means import JointMeans
from stochepi.montecarlo.many_series import pilot_chunk, pilot_size
from stochepi.montecarlo.program import FinalKey
from stochepi.montecarlo.step_bias import PILOT_CHUNK, PILOT_SEED
from stochepi.montecarlo.step_size import pilot_of, rounded_step
from stochepi.numerics.arrays import Array

_PATHS = 8192  # among which a dozen pairs disagree on a condition, where its bias begins to matter
_TRUSTED = 10  # times the aim: so much of a bias may be removed, since less than a tenth of that stays
_CLOSE_ENOUGH = 1.3  # a pilot knows a bias no better
_MOST_AT_ONCE, _MOST_SHRINKING = 8, 64  # of the step: on one pilot's word, and in all, which bounds the time of a run
_WARNED_EXCESS = 3

Aim = Callable[[Array, Array], Array]  # the bias to allow, from a quantity's size and its spread between paths


def step_for_extrapolation(
    experiment: Experiment, job: JointMeans, longest: float, finals: Sequence[FinalKey], aim: Aim, workers: int | None
) -> tuple[float, float]:
    """A step of at most `longest` for some finals, and how many times the aim it may leave of their bias."""
    pilot, dt, least = pilot_of(experiment), longest, longest / _MOST_SHRINKING
    rows = [list(pilot.programs[0].finals).index(key) for key in finals]
    while (excess := _removed(pilot, job, dt, rows, aim, workers) / _TRUSTED) > _CLOSE_ENOUGH:
        if excess <= _MOST_AT_ONCE or dt / _MOST_AT_ONCE <= least:
            chosen = rounded_step(max(dt / excess, least), experiment.end)
            return chosen, excess * chosen / dt
        dt = rounded_step(dt / _MOST_AT_ONCE, experiment.end)
    return dt, 1.0


def warn_if_too_long(dt: float, excess: float) -> None:
    """Warns of a step that had to stay far longer than its aim asks."""
    if excess > _WARNED_EXCESS:
        warn(
            f"dt = {dt:.3g} may leave {excess:.0f} times the bias aimed for, in the cost or a constraint. "
            "Give a much smaller dt, or take fewer paths, whose error would cover it."
        )


def _removed(pilot: Experiment, job: JointMeans, dt: float, rows: list[int], aim: Aim, workers: int | None) -> float:
    """What halving the step is seen to change in some finals, as a multiple of the aim, at its worst."""
    equations = pilot.systems[0].equations
    paths, worst = pilot_size(equations, _PATHS), np.zeros(len(rows))
    pairs = extrapolated(pilot, dt, PILOT_SEED, parts=LOOK_EVERY)
    jobs = [dataclasses.replace(job, sources=[pair.fine, pair.coarse], target_sem=None) for pair in pairs]
    for answer in run_jobs(jobs, paths, pilot_chunk(equations, PILOT_CHUNK), workers):
        own, gap = own_mean(answer, 0), paired_difference(answer, 1)
        allowed = aim(abs(own.mean[rows]), own.sem[rows] * math.sqrt(paths))
        worst = np.maximum(worst, (abs(gap.mean[rows]) - gap.sem[rows]) / np.where(allowed > 0, allowed, np.inf))
    return float(worst.max())
