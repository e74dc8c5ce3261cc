"""The fastest way to the accuracy wanted of a jump process: exact jumps, or leaps of some length.

If a path has few jumps, that settles it. Otherwise coupled runs measure the chain's own bias, and the work of the steps
that would make it small is set against that of the jumps.
"""

import math

import numpy as np

from stochepi.errors import warn
from stochepi.montecarlo.cost_pilot import CostPilot
from stochepi.montecarlo.experiment import Experiment, first_leap
from stochepi.montecarlo.jump_work import Work, census
from stochepi.montecarlo.many_series import worst_excess
from stochepi.montecarlo.step_bias import NOISE, StepBias, aim_for_states, pilot_bias
from stochepi.montecarlo.step_details import Need, need_of_details
from stochepi.montecarlo.step_size import MOST_SHRINKING, aim_for_cost, pilot_of, pilot_times, rounded_step
from stochepi.numerics.arrays import Array
from stochepi.system.equations import Equations
from stochepi.system.model_size import has_many_states

_WARNED_EXCESS = 2  # the measured bias includes its own error, so a smaller miss may be none

# For states. A tenth of the first leap lengthens no stay in a compartment by over 1 %, however rare or late it is.
_LEAST_SHRINKING = 10
_OF_MEAN = 0.01  # the most bias in a mean that a rare outbreak dominates, whose spread would excuse far more
_OF_SPREAD = 0.2  # a mean counts as at least this share of its spread, or a signed one of 0 would allow no bias
_TRUSTED_EXCESS = 64  # a larger bias may not yet fall in proportion to the step, so it is measured again
_RETRY_FACTOR, _MOST_PILOTS = 4, 3
_EARLY_TIMES = 24  # beside the even ones; a fixed ratio apart, they catch a wave however long the run

# For costs.
_STEPS_PER_PAIR = 3  # an extrapolated run takes one step of dt and two of dt/2
# The step may always fall so far under the first leap, and further while a path takes under so many draws, which is
# about half a millisecond. That bounds the time of a run.
_ALLOWED_SHRINKING, _MOST_WORK = 32, 150_000


def leap_for_states(experiment: Experiment, may_be_exact: bool, details: bool, workers: int | None) -> float | None:
    """As `step_for_states`, for an experiment of leaps; None if exact jumps are better."""
    end, equations = experiment.end, experiment.systems[0].equations
    assert end is not None
    dt = rounded_step(first_leap(experiment.systems, end), end)
    work = census(experiment, dt, workers) if may_be_exact else Work(exact=math.inf, by_unit_leaps=end)
    longest, least = dt / _LEAST_SHRINKING, dt / MOST_SHRINKING
    if work.prefers_exact(longest):
        return None
    pilot, program = pilot_of(experiment), experiment.programs[0]
    moments = np.concatenate([pilot_times(experiment), np.geomspace(dt, end, _EARLY_TIMES)])
    times = np.minimum(np.unique(np.rint(moments / dt)) * dt, end)
    series = len(program.reported) * np.arange(len(times))[:, None] + np.arange(len(equations.states))
    for attempt in range(1, _MOST_PILOTS + 1):
        results = pilot_bias(pilot, dt, times, workers, quantiles=details)
        surely, possibly = (
            max(_excess(equations, result, series, errors) for result in results) for errors in (-NOISE, 1)
        )
        in_doubt = surely > _WARNED_EXCESS and experiment.has_pulses(dt)  # their part of the bias may not fall at all
        if (surely < _TRUSTED_EXCESS and not in_doubt) or attempt == _MOST_PILOTS or dt <= least:
            break
        if in_doubt and work.prefers_exact(max(dt / surely, least)):
            return None
        dt = max(dt / surely, least) if in_doubt else dt / _RETRY_FACTOR
    need = Need(max(min(dt / max(possibly, 1), longest), least))
    if details and dt > least and not work.prefers_exact(need.dt):
        need = need_of_details(pilot, times, results, dt, need.dt, workers)
    if work.prefers_exact(max(need.dt, least)):
        return None
    chosen = rounded_step(max(need.dt, least), end)
    _warn_of_bias(chosen, surely if experiment.has_pulses(chosen) else surely * chosen / dt)
    need.warn_if_missed(chosen)
    return chosen


def _excess(equations: Equations, result: StepBias, series: Array, errors: float) -> float:
    """How many times its aim the worst bias is, give or take some standard `errors`."""
    bias = (abs(result.bias.mean[series]) + errors * result.bias.sem[series]).max(axis=0)
    means, spread = result.fine.mean[series], result.fine.sem[series].max(axis=0) * math.sqrt(result.paths)
    # The susceptible count for what they lose, which is the outbreak's size, and not for how many they are.
    change, size = np.ptp(means, axis=0), np.maximum(abs(means).max(axis=0), _OF_SPREAD * spread)
    allowed = np.minimum(aim_for_states(change, spread), _OF_MEAN * size)
    if has_many_states(equations):
        return worst_excess(equations, result.bias.mean[series], result.bias.sem[series], allowed, errors)
    return float(np.max(bias[allowed > 0] / allowed[allowed > 0], initial=0))


def leap_for_cost(experiment: Experiment, paths: int, target_sem: float | None, workers: int | None) -> float | None:
    """The dt at which to extrapolate a cost from leaps of dt and dt/2; None if exact jumps are better."""
    first = rounded_step(first_leap(experiment.systems, experiment.end), experiment.end)
    work, least = _work_of_pairs(experiment, first, first, workers)
    if work.prefers_exact(first):
        return None
    pilot = CostPilot(pilot_of(experiment), lambda size, sd: aim_for_cost(size, sd, paths, target_sem), paths, workers)
    smooth = pilot.smooth_bias(first, lambda dt: dt < least or work.prefers_exact(dt))
    if smooth.dt < first:  # then first leaps may have misjudged how long paths last
        work, least = _work_of_pairs(experiment, smooth.dt, first, workers)
    biases = [(smooth.excess, smooth.order), (pilot.edge_bias(smooth.dt), 0.5)]  # each with its order
    wanted = min(smooth.dt / max(excess, 1) ** (1 / order) for excess, order in biases)
    while not work.prefers_exact(max(wanted, least)):
        chosen = rounded_step(max(wanted, least), experiment.end)
        scatter = pilot.scatter(chosen)
        if scatter <= 1 or wanted <= least:
            _warn_of_bias(chosen, max(scatter, *(excess * (chosen / smooth.dt) ** order for excess, order in biases)))
            return chosen
        wanted = chosen / max(math.sqrt(scatter), 2)
    return None


def _work_of_pairs(experiment: Experiment, dt: float, first: float, workers: int | None) -> tuple[Work, float]:
    """The work of extrapolated runs, from a census at `dt`; and the least step that they may take."""
    single = census(experiment, dt, workers)
    work = Work(single.exact, _STEPS_PER_PAIR * single.by_unit_leaps)
    return work, min(first / _ALLOWED_SHRINKING, work.by_unit_leaps / _MOST_WORK or math.inf)


def _warn_of_bias(dt: float, excess: float) -> None:
    if excess > _WARNED_EXCESS:
        warn(
            f"dt = {dt:.3g} may leave {excess:.0f} times the bias aimed for. "
            'Give a smaller dt, or method="gillespie" for exact jumps, if you can wait.'
        )
