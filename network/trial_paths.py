"""What trial paths say about a problem: how long it runs, how short its steps must be, and how large its states are."""

import math
from collections.abc import Mapping

import numpy as np

from stochepi.errors import SolveError
from stochepi.expressions.tree import evaluate_all
from stochepi.montecarlo.experiment import first_step
from stochepi.network.stand_in import StandIn
from stochepi.network.time_grid import Pace, even_pace
from stochepi.network.training_paths import Candidate, TrainingPaths, Visit
from stochepi.numerics.arrays import Array, Numbers
from stochepi.system.network import Features
from stochepi.system.network_policy import Seen
from stochepi.system.system import closed_loop

TRIAL_PATHS, TRIAL_TIMES = 256, 128
# Steps times the fastest rate. Euler's cost is then off by a per cent or two, and its best policy by far less.
_STEP_SHARE = 0.25
_LEAST_STEPS, MOST_STEPS = 32, 4000  # in a typical path, and in any, before later rounds shorten them
_NEGLIGIBLE = 2e-3  # with no horizon, paths are followed until this share of their weight is left
_RATE_PATHS, _POWER_ITERATIONS, _NUDGE = 16, 8, 1e-6
_SHIFTS = (0, 0, 0.5, 0.5, 1, 1)  # of each block of a trial, which go in opposite pairs
_SEEN_BLOCKS, _SEEN_POINTS = 32, 1000
_OFFSET_OF_PEOPLE = 0.2
_WIDE_RANGE = 4  # a compartment gets a root if its high values are so many times its low ones


class NotFiniteError(SolveError):
    """Trial paths, or their costs, were not finite."""

    def __init__(self) -> None:
        super().__init__(
            "No policy was found to start training from: trial paths or their costs were not finite. "
            "Narrow the bounds of the controls, and guard divisions, roots and logarithms with max()."
        )


def first_pace(stand_in: StandIn) -> Pace:
    """Even steps that suit the initial state. With no horizon there are as many as may be."""
    objective = stand_in.objective
    end = objective.horizon or (-math.log(_NEGLIGIBLE) / objective.discount if objective.discount else None)
    step = first_step([closed_loop(stand_in.system.equations)], end)
    end = _within_inputs(stand_in, end or step * MOST_STEPS)
    return even_pace(end, min(end / step, MOST_STEPS))


def _within_inputs(stand_in: StandIn, end: float) -> float:
    if stand_in.objective.horizon:
        return end
    return stand_in.system.schedule().reach(stand_in.system.constants, end)


def trial_visit(paths: TrainingPaths, candidate: Candidate, pace: Pace, spread: Array) -> Visit:
    """Where a policy takes some fresh paths. With a discount, later moments count less.

    Some paths have their outputs shifted by about `spread`, to show where training may take them next.
    """
    shifts = np.random.default_rng(0).choice([-1.0, 1.0], (len(_SHIFTS), len(spread))) * spread
    shifts[1::2] = -shifts[::2]
    visit = paths.visit(candidate, pace, shifts * np.array(_SHIFTS)[:, None], TRIAL_TIMES)
    if not abs(paths.states_of(visit)).max() < np.finfo(np.float32).max:
        raise NotFiniteError
    return visit._replace(alive=visit.alive * np.exp(-paths.stand_in.objective.discount * visit.times[:, None]))


def pace_for(stand_in: StandIn, visit: Visit) -> Pace:
    """Steps that are short against the fastest rate on some trial paths, and go on until few of those count."""
    objective, counting = stand_in.objective, visit.alive.mean(axis=1)
    density = np.maximum(_fastest_rates(stand_in, visit) / _STEP_SHARE, _LEAST_STEPS / (counting @ visit.steps))
    end = objective.horizon or 2 * float((visit.times + visit.steps)[counting > _NEGLIGIBLE][-1])
    if objective.discount and not objective.horizon:
        end = min(end, -math.log(_NEGLIGIBLE) / objective.discount)
    end = _within_inputs(stand_in, end)
    times = np.append(visit.times[visit.times < end], end)
    density = np.maximum(density, np.append(density[1:], 0))[: len(times) - 1]
    pace = Pace(times, np.append(0, np.cumsum(density * np.diff(times))))
    return pace.finer(min(MOST_STEPS / pace.steps[-1], 1))


def _fastest_rates(stand_in: StandIn, visit: Visit) -> Array:
    """At each time, the mean over paths of the spectral radius of the drift's Jacobian, by power iteration."""
    system, names = stand_in.system, stand_in.states
    point = {name: np.asarray(x)[..., :_RATE_PATHS] if np.ndim(x) else x for name, x in visit.values.items()}
    drifts = [system.close(system.equations.velocity[name]) for name in names]
    x = np.array([point[name] for name in names])
    sizes = np.maximum(abs(x).max(axis=(1, 2), keepdims=True), np.finfo(float).tiny ** 0.5)

    def drift_at(states: Array) -> Array:
        moved: Mapping[str, Numbers] = {**point, **dict(zip(names, states, strict=True))}
        return np.array([np.broadcast_to(value, x.shape[1:]) for value in evaluate_all(drifts, moved)])

    base, direction, growths = drift_at(x), np.random.default_rng(0).uniform(0.5, 1, x.shape), []
    with np.errstate(all="ignore"):
        for _ in range(_POWER_ITERATIONS):
            direction = np.nan_to_num(
                (drift_at(x + _NUDGE * sizes * direction) - base) / (_NUDGE * sizes), posinf=0, neginf=0
            )
            growths.append(np.linalg.norm(direction, axis=0))
            direction /= np.where(growths[-1] > 0, growths[-1], 1)
        radius = np.exp(np.log(growths[_POWER_ITERATIONS // 2 :]).mean(axis=0))
    # A nudge across a threshold looks like a huge rate, so each path counts for at most a few times the median.
    radius = np.minimum(radius, 4 * np.median(radius, axis=1, keepdims=True))
    weights = visit.alive[:, :_RATE_PATHS] + np.finfo(float).tiny
    return np.asarray(np.average(radius, axis=1, weights=weights))


def visited(stand_in: StandIn, visit: Visit) -> tuple[Array, Array]:
    """The states over (point, state), and each point's share of the time that counts."""
    states = np.stack([np.asarray(visit.values[name]).ravel() for name in stand_in.states], axis=-1)
    weights = (visit.alive * visit.steps[:, None]).ravel()
    return states[weights > 0], weights[weights > 0] / weights.sum()


def features_for(stand_in: StandIn, visit: Visit) -> Features:
    """Those that have mean 0 and spread 1 on some trial paths."""
    equations, (states, weights) = stand_in.system.equations, visited(stand_in, visit)
    low, high = np.quantile(states, [0.02, 0.99], axis=0)
    is_compartment = np.array([name not in equations.signed for name in stand_in.states])
    rooted = np.flatnonzero(is_compartment & (high > _WIDE_RANGE * low))
    # Under a state that noise may take to zero, a smaller offset would give the root a wild slope there.
    offsets = np.where(low > 0, np.maximum(low / 10, high / 1e5), high / 100)[rooted]
    if equations.demographic:
        offsets = np.full(len(rooted), _OFFSET_OF_PEOPLE)
    unscaled = Features(stand_in.states, rooted, offsets, np.zeros(0), np.zeros(0)).unscaled(states)
    centres = weights @ unscaled
    spreads = np.sqrt(weights @ (unscaled - centres) ** 2)
    # A state that hardly moves here may well move under another policy.
    scales = np.maximum(spreads, abs(centres) / 100)
    return Features(stand_in.states, rooted, offsets, centres, np.where(scales > 0, scales, 1))


def states_seen(paths: TrainingPaths, candidate: Candidate, pace: Pace) -> tuple[Seen, Array]:
    """Where a policy takes its paths, and their medians over (knot, state)."""
    visit = paths.visit(candidate, pace, np.zeros((_SEEN_BLOCKS, len(candidate.scales))), TRIAL_TIMES)
    states, weights = visited(paths.stand_in, visit)
    times = np.broadcast_to(visit.times[:, None], visit.alive.shape)[visit.alive > 0]
    kept = np.searchsorted(np.cumsum(weights), (np.arange(_SEEN_POINTS) + 0.5) / _SEEN_POINTS)
    seen = Seen(states.min(axis=0), states.max(axis=0), times[kept], states[kept])
    if len(candidate.knots) == 1:
        return seen, np.median(seen.states, axis=0, keepdims=True)
    moments, firsts = np.unique(times, return_index=True)
    medians = np.array([np.median(some, axis=0) for some in np.split(states, firsts[1:])])
    return seen, np.column_stack([np.interp(candidate.knots, moments, line) for line in medians.T])
