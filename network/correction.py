"""The last small move, which puts a trained policy just inside its limits.

At an optimum the cost's gradient lies along those of the binding constraints. So any short move that changes their
excesses costs only what their prices say, and Newton's method can choose it on one set of paths.
"""

import numpy as np

from stochepi.network.learner import Learner
from stochepi.network.time_grid import Pace
from stochepi.network.training_paths import Candidate
from stochepi.numerics.arrays import Array

_GRADIENT_PATHS, _PATHS = 2048, 16384
_PROBE = 0.05  # the move by which each slope is first measured, as about that of an output
_LONGEST_MOVE, _NEWTON_STEPS = 0.5, 5
_CLOSE = 0.15  # of the first miss


def corrected(learner: Learner, pace: Pace, true: Array, wanted: Array, is_aimed: Array) -> Candidate:
    """The policy whose `true` excesses come to those `wanted` where they are aimed at, and elsewhere stay below."""
    paths, limits, origin = learner.paths, learner.limits, learner.candidate
    ways, blocks = learner.ways_to_relieve(pace, _GRADIENT_PATHS), paths.fresh(_PATHS)

    def moved(lengths: Array) -> Candidate:
        parts = [[length * matrix for matrix in way] for length, way in zip(lengths, ways, strict=True)]
        return learner.axes.moved(origin, [np.sum(matrices, axis=0) for matrices in zip(*parts, strict=True)])

    def miss(lengths: Array) -> Array:
        candidate = moved(lengths)
        excess = limits.excess(paths.ends(candidate, pace, blocks).hard.mean(axis=1), paths.constants(candidate))
        return np.asarray((excess - aims) / units)

    lengths, units, aims = np.zeros(len(ways)), learner.prices.units, np.zeros(len(ways))
    own = miss(lengths) * units
    aims = limits.counterpart(wanted, own, true, paths.constants(origin))
    misses = (own - aims) / units
    close, slopes = _CLOSE * abs(misses), np.zeros((len(ways), len(ways)))
    for _ in range(_NEWTON_STEPS):
        is_aimed = is_aimed | (misses > 0)
        if (abs(misses) <= close)[is_aimed].all():
            break
        for k in np.flatnonzero(is_aimed & ~slopes.any(axis=0)):
            slopes[:, k] = (miss(lengths + _PROBE * np.eye(len(ways))[k]) - misses) / _PROBE
        step = np.zeros(len(ways))
        step[is_aimed] = -np.linalg.lstsq(slopes[np.ix_(is_aimed, is_aimed)], misses[is_aimed], rcond=None)[0]
        step = np.clip(lengths + step, -_LONGEST_MOVE, _LONGEST_MOVE) - lengths
        reached = miss(lengths + step)
        if not (step.any() and np.isfinite(reached).all()):
            break
        slopes += np.outer(reached - misses - slopes @ step, step) / (step @ step)  # Broyden's update
        lengths, misses = lengths + step, reached
    return moved(lengths)
