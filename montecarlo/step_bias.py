"""Measuring the bias that a step leaves.

Runs at dt and at dt/2 on the same random numbers differ by a known share of the bias, with little noise.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from stochepi.montecarlo.chunks import run_jobs
from stochepi.montecarlo.experiment import Experiment
from stochepi.montecarlo.jobs import Estimate, PairedMeans, own_mean, paired_difference
from stochepi.montecarlo.many_series import pilot_chunk, pilot_size, watched_states
from stochepi.montecarlo.quantile_shift import PairedQuantiles, Shifts
from stochepi.montecarlo.simulator import Simulator
from stochepi.numerics.arrays import Array

PILOT_SEED = 0x5EED  # a pilot has its own seed, so that the step does not depend on the run's
PILOT_PATHS, PILOT_CHUNK = 2048, 1024  # paired paths show a bias with few of them; two chunks keep two cores busy
NOISE = 2.5  # standard errors, within which a measured bias may be none
# The aim for a mean, as shares of its largest spread and largest size: too little to see in a fan chart.
_OF_SPREAD, _OF_MEAN = 0.01, 0.002


@dataclass(frozen=True)
class StepBias:
    """Means from coupled runs at dt/2 and at dt, and the bias at dt, each over series."""

    fine: Estimate
    coarse: Estimate
    bias: Estimate
    shifts: Shifts | None  # of the quantiles, from the one run to the other
    paths: int


def measure_bias(
    experiment: Experiment, dt: float, times: Array, seed: int, paths: int, workers: int | None, quantiles: bool = False
) -> list[StepBias]:
    """That of each scenario. With `quantiles`, the series are those of `PairedQuantiles`."""
    jobs: list[PairedMeans] = []
    halved, whole = experiment.simulators(dt, times, seed, split=2), experiment.simulators(dt, times, seed)
    for fine, coarse in zip(halved, whole, strict=True):
        pair = [fine, dataclasses.replace(coarse, coupled=True)]
        jobs.append(PairedQuantiles(pair, watched=_watched(fine)) if quantiles else PairedMeans(pair))
    richardson = 1 / (1 - 0.5 ** experiment.programs[0].scheme.weak_order)
    results = []
    for answer in run_jobs(jobs, paths, pilot_chunk(experiment.systems[0].equations, PILOT_CHUNK), workers):
        gap = paired_difference(answer, 1)
        bias = Estimate(richardson * gap.mean, richardson * gap.sem)
        shifts = Shifts(*answer["shifts"]) if quantiles else None
        results.append(StepBias(own_mean(answer, 0), own_mean(answer, 1), bias, shifts, paths))
    return results


def pilot_bias(pilot: Experiment, dt: float, times: Array, workers: int | None, quantiles: bool) -> list[StepBias]:
    """The same, on a pilot's own paths."""
    paths = pilot_size(pilot.systems[0].equations, PILOT_PATHS)
    return measure_bias(pilot, dt, times, PILOT_SEED, paths, workers, quantiles)


def _watched(source: Simulator) -> Array:
    """Whether the quantiles of each series count: those of the finals, and of some states."""
    variables = np.isin(np.arange(len(source.reported)), watched_states(source.program.system.equations))
    return np.append(np.tile(variables, len(source.times)), np.ones(len(source.finals), bool))


def aim_for_states(size: Array, spread: Array) -> Array:
    """The bias to allow in the mean of a state or an outcome."""
    return _OF_SPREAD * spread + _OF_MEAN * size
