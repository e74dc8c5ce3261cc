"""Measuring the bias that a step leaves.

Runs at dt and at dt/2 on the same random numbers differ by a known share of the bias, with little noise.
"""

import dataclasses
from dataclasses import dataclass

from stochepi.montecarlo.chunks import run_jobs
from stochepi.montecarlo.experiment import Experiment
from stochepi.montecarlo.jobs import Estimate, PairedMeans, own_mean, paired_difference
from stochepi.montecarlo.quantile_shift import PairedQuantiles, Shifts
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


def measure_bias(
    experiment: Experiment, dt: float, times: Array, seed: int, paths: int, workers: int | None, quantiles: bool = False
) -> list[StepBias]:
    """That of each scenario. With `quantiles`, the series are those of `PairedQuantiles`."""
    jobs, job = [], PairedQuantiles if quantiles else PairedMeans
    halved, whole = experiment.simulators(dt, times, seed, split=2), experiment.simulators(dt, times, seed)
    for fine, coarse in zip(halved, whole, strict=True):
        jobs.append(job([fine, dataclasses.replace(coarse, coupled=True)]))
    richardson = 1 / (1 - 0.5 ** experiment.programs[0].scheme.weak_order)
    results = []
    for answer in run_jobs(jobs, paths, PILOT_CHUNK, workers):
        gap = paired_difference(answer, 1)
        bias = Estimate(richardson * gap.mean, richardson * gap.sem)
        shifts = Shifts(*answer["shifts"]) if quantiles else None
        results.append(StepBias(own_mean(answer, 0), own_mean(answer, 1), bias, shifts))
    return results


def aim_for_states(size: Array, spread: Array) -> Array:
    """The bias to allow in the mean of a state or an outcome."""
    return _OF_SPREAD * spread + _OF_MEAN * size
