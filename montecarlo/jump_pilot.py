"""The fastest way to the accuracy wanted of a jump process: exact jumps, or leaps of some length.

A census by coarse leaps counts a path's jumps. If they are few, that settles it. Otherwise coupled runs measure the
chain's own bias, and the work of the steps that would make it small is set against that of the jumps.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.errors import warn
from stochepi.expressions.tree import apply, total
from stochepi.expressions.variables import internal
from stochepi.montecarlo.chunks import run_jobs
from stochepi.montecarlo.experiment import Experiment, first_leap
from stochepi.montecarlo.jobs import PairedMeans, own_mean, series_number
from stochepi.montecarlo.program import Program, build_program
from stochepi.montecarlo.schemes import EXACT_JUMPS, LEAP
from stochepi.montecarlo.schemes.channels import forward_channels
from stochepi.montecarlo.schemes.gillespie import is_steady
from stochepi.montecarlo.schemes.interface import features_of
from stochepi.montecarlo.step_size import (
    MOST_SHRINKING,
    PILOT_PATHS,
    PILOT_SEED,
    StepBias,
    aim_for_cost,
    aim_for_states,
    measure_bias,
    rounded_step,
    spread_over,
)
from stochepi.montecarlo.stopping import RUNNING, Payoff
from stochepi.native.source import GROUP
from stochepi.numerics.arrays import Array

_JUMPS = internal("jumps").name  # the outcome of the census
_CENSUS_SCENARIOS = 256  # more than a pilot takes, since one scenario with an outbreak can hold nearly all the jumps
_CENSUS_CHUNK = 1024
# Work is counted in draws of a leap. As measured, a jump takes so many beside one for each flow, and so many more with
# a policy's table; and it takes so many times that if rates change between jumps.
_DRAWS_PER_JUMP, _DRAWS_PER_LOOKUP, _UNSTEADY = 7, 10, 12
_LITTLE_WORK = 10_000  # of a path: a run of the default size then takes little longer than the pilot would
_WORTH_OF_EXACTNESS = 2  # exact jumps are taken at up to this many times the work, since a pilot can err
_NOISE = 2.5  # standard errors, within which a measured bias may be none
_WARNED_EXCESS = 3  # the measured bias includes its own error, so a smaller miss may be none

# For states. A tenth of the first leap lengthens no stay in a compartment by over 1 %, however rare or late it is.
_LEAST_SHRINKING = 10
_OF_MEAN = 0.01  # the most bias in a mean that a rare outbreak dominates, whose spread would excuse far more
_TRUSTED_EXCESS = 64  # a larger bias may not yet fall in proportion to the step, so it is measured again
_RETRY_FACTOR, _MOST_PILOTS = 4, 3
_EVEN_TIMES, _EARLY_TIMES = 11, 24  # the early ones, a fixed ratio apart, catch a wave however long the run

# For costs.
_COST_PATHS = 4096
_MOST_HALVINGS = 6  # of the first leap, which bounds the time of a run
_STEPS_PER_PAIR = 3  # an extrapolated run takes one step of dt and two of dt/2


@dataclass(frozen=True)
class _Work:
    """What a mean path takes, in draws."""

    exact: float
    one_step_per_time: float  # by leaps of length 1

    def prefers_exact(self, dt: float, steps: int = 1) -> bool:
        """Whether exact jumps beat so many `steps` for each `dt`."""
        return self.exact <= max(_WORTH_OF_EXACTNESS * steps * self.one_step_per_time / dt, _LITTLE_WORK)


_LEAPS_ONLY = _Work(exact=math.inf, one_step_per_time=1.0)


def leap_for_states(experiment: Experiment, may_be_exact: bool, workers: int | None) -> float | None:
    """A dt for an experiment of leaps, from its states alone; None if exact jumps are better."""
    end = experiment.end
    assert end is not None
    dt = rounded_step(first_leap(experiment.systems, end), end)
    work = _census(experiment, dt, workers) if may_be_exact else _LEAPS_ONLY
    longest, least = dt / _LEAST_SHRINKING, dt / MOST_SHRINKING
    if work.prefers_exact(longest):
        return None
    pilot, program = spread_over(experiment), experiment.programs[0]
    moments = np.concatenate([np.linspace(0, end, _EVEN_TIMES), np.geomspace(dt, end, _EARLY_TIMES)])
    times = np.minimum(np.unique(np.rint(moments / dt)) * dt, end)
    series = len(program.reported) * np.arange(len(times))[:, None] + np.arange(len(program.system.equations.states))
    for attempt in range(1, _MOST_PILOTS + 1):
        results = measure_bias(pilot, dt, times, PILOT_SEED, PILOT_PATHS, workers)
        surely, possibly = (max(_excess(result, series, errors) for result in results) for errors in (-_NOISE, 1))
        if surely < _TRUSTED_EXCESS or attempt == _MOST_PILOTS:
            break
        dt /= _RETRY_FACTOR
    wanted = min(dt / max(possibly, 1), longest)
    if work.prefers_exact(max(wanted, least / _WARNED_EXCESS)):
        return None
    chosen = rounded_step(max(wanted, least), end)
    _warn_of_bias(chosen, surely * chosen / dt)
    return chosen


def _excess(result: StepBias, series: Array, errors: float) -> float:
    """How many times its aim the worst bias is, give or take some standard `errors`."""
    bias = (abs(result.bias.mean[series]) + errors * result.bias.sem[series]).max(axis=0)
    means, spread = result.fine.mean[series], result.fine.sem[series].max(axis=0) * math.sqrt(PILOT_PATHS)
    # The susceptible count for what they lose, which is the outbreak's size, and not for how many they are.
    allowed = np.minimum(aim_for_states(np.ptp(means, axis=0), spread), _OF_MEAN * abs(means).max(axis=0))
    moves = (spread > 0) | (np.ptp(means, axis=0) > 0)
    return float(np.max(bias[moves & (allowed > 0)] / allowed[moves & (allowed > 0)], initial=0))


def leap_for_cost(experiment: Experiment, paths: int, target_sem: float | None, workers: int | None) -> float | None:
    """The dt at which to extrapolate a cost from leaps of dt and dt/2; None if exact jumps are better.

    The step is halved for as long as the bias that extrapolation leaves is seen to be too large. What noise then hides
    is taken to fall at the order seen so far.
    """
    dt = rounded_step(first_leap(experiment.systems, experiment.end), experiment.end)
    work, least = _census(experiment, dt, workers), dt / 2**_MOST_HALVINGS
    pilot, cost = spread_over(experiment), list(experiment.programs[0].finals).index(Payoff.COST)

    def measured(level: int, step: float) -> Array:
        """Over (scenario, figure): the chain's bias, its standard error, and the aim."""
        rows = []
        for result in measure_bias(pilot, step, np.zeros(0), PILOT_SEED + level, _COST_PATHS, workers):
            size, spread = abs(result.fine.mean[cost]), result.fine.sem[cost] * math.sqrt(_COST_PATHS)
            rows.append([result.bias.mean[cost], result.bias.sem[cost], aim_for_cost(size, spread, paths, target_sem)])
        return np.array(rows)

    if work.prefers_exact(dt, _STEPS_PER_PAIR):
        return None
    order, seen, coarse = _expected_order(experiment.programs[0]), 0.0, measured(0, dt)
    for level in itertools.count(1):
        fine = measured(level, dt / 2)
        # With a bias of a h + b h**2 in the chain, extrapolation leaves b h**2 / 2.
        aim = np.where(fine[:, 2] > 0, fine[:, 2], np.inf)
        left = 2 / 3 * abs(coarse[:, 0] - 2 * fine[:, 0]) / aim
        error = 2 / 3 * np.hypot(coarse[:, 1], 2 * fine[:, 1]) / aim
        surely, possibly = float(max(left - _NOISE * error)), float(max(left + error))
        if surely > 1 and seen:
            order = min(max(math.log2(seen / max(left)), 0.5), 2)
        if surely <= 1 or dt / 4 < least:
            break
        seen, coarse, dt = float(max(left)), fine, dt / 2
        if work.prefers_exact(dt, _STEPS_PER_PAIR):
            return None
    wanted = dt / max(possibly, 1) ** (1 / order)
    if work.prefers_exact(max(wanted, least / _WARNED_EXCESS), _STEPS_PER_PAIR):
        return None
    chosen = rounded_step(max(wanted, least), experiment.end)
    _warn_of_bias(chosen, possibly * (chosen / dt) ** order)
    return chosen


def _expected_order(program: Program) -> float:
    """That of extrapolated leaps: two, unless an edge among many people can be crossed and crossed back in a step."""
    process, equations = program.process, program.system.equations
    assert process.objective is not None
    inner = [edge for edge in process.objective.exits if edge.high or abs(equations.value(edge.position)) >= 2]
    return 1.5 if inner else 2.0


def _warn_of_bias(dt: float, excess: float) -> None:
    if excess > _WARNED_EXCESS:
        warn(
            f"dt = {dt:.3g} may leave {excess:.0f} times the bias aimed for. "
            'Give a smaller dt, or method="gillespie" for exact jumps, if you can wait.'
        )


def _census(experiment: Experiment, dt: float, workers: int | None) -> _Work:
    """The work of a path either way, from a run of leaps that counts jumps."""
    programs: Sequence[Program] = spread_over(experiment, _CENSUS_SCENARIOS).programs
    channels = max(len(forward_channels(programs[0].process)), 1)
    if not all(EXACT_JUMPS.takes.issuperset(features_of(program.system)) for program in programs):
        return _LEAPS_ONLY
    counting = dataclasses.replace(experiment, programs=[_counting_jumps(program) for program in programs])
    simulators = counting.simulators(dt, np.zeros(0), PILOT_SEED)
    if experiment.end is None:  # if paths never leave, a few show it soonest
        for simulator in simulators:
            simulator.run(0, GROUP)
    jobs = [PairedMeans([simulator]) for simulator in simulators]
    answers = run_jobs(jobs, max(PILOT_PATHS // len(jobs), 2 * GROUP), _CENSUS_CHUNK, workers)
    exact, durations = [], []
    for program, simulator, answer in zip(programs, simulators, answers, strict=True):
        means, process = own_mean(answer, 0).mean, program.process
        per_jump = _DRAWS_PER_JUMP + channels + _DRAWS_PER_LOOKUP * len(program.system.lookups)
        jumps = means[series_number(simulator, _JUMPS)] + len(program.system.knots)
        exact.append(jumps * per_jump * (1 if is_steady(process) else _UNSTEADY))
        duration = means[series_number(simulator, Payoff.DURATION)] if process.objective else experiment.end
        durations.append(duration or 0.0)
    return _Work(exact=float(np.mean(exact)), one_step_per_time=channels * float(np.mean(durations)))


def _counting_jumps(program: Program) -> Program:
    process, equations = program.process, program.system.equations
    rates = equations.propensities([apply("abs", rate) for rate in equations.rates])
    jumps = apply("integral", total(rates[channel.number] for channel in forward_channels(process)) * RUNNING)
    return build_program(program.system, LEAP, {_JUMPS: jumps}, process.objective, process.sampled)
