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
_PROBE = 0.02  # the move by which each slope is first measured, as about that of an output
_LONGEST_MOVE, _NEWTON_STEPS = 0.5, 5
_CLOSE = 0.1  # of the wanted change


def corrected(learner: Learner, pace: Pace, changes: Array, room: Array) -> Candidate:
    """The policy whose excesses change by about `changes` where those are not NaN, and elsewhere by at most `room`."""
    paths, limits, origin = learner.paths, learner.limits, learner.candidate
    ways, blocks = learner.ways_to_relieve(pace, _GRADIENT_PATHS), paths.fresh(_PATHS)

    def moved(lengths: Array) -> Candidate:
        parts = [[length * matrix for matrix in way] for length, way in zip(lengths, ways, strict=True)]
        return learner.axes.moved(origin, [sum(matrices) for matrices in zip(*parts, strict=True)])

    def excess(lengths: Array) -> Array:
        candidate = moved(lengths)
        return limits.excess(paths.ends(candidate, pace, blocks).hard.mean(axis=1), paths.constants(candidate))

    lengths, units = np.zeros(len(ways)), learner.prices.units
    base, wanted, change = excess(lengths), changes.copy(), np.zeros(len(ways))
    slopes = np.zeros((len(ways), len(ways)))
    for _ in range(_NEWTON_STEPS):
        wanted = np.where(np.isnan(wanted) & (change > room), room / 2, wanted)
        aimed = np.flatnonzero(~np.isnan(wanted))
        misses = (wanted - change)[aimed]
        if (abs(misses) <= _CLOSE * abs(wanted[aimed])).all():
            break
        for k in aimed[~slopes[:, aimed].any(axis=0)]:
            slopes[:, k] = (excess(lengths + _PROBE * np.eye(len(ways))[k]) - base - change) / _PROBE
        step = np.zeros(len(ways))
        step[aimed] = np.linalg.lstsq(
            slopes[np.ix_(aimed, aimed)] / units[aimed, None], misses / units[aimed], rcond=1e-3
        )[0]
        step = np.clip(lengths + step, -_LONGEST_MOVE, _LONGEST_MOVE) - lengths
        reached = excess(lengths + step) - base
        if not (step.any() and np.isfinite(reached).all()):
            break
        slopes += np.outer(reached - change - slopes @ step, step) / (step @ step) * slopes.any(axis=0)  # Broyden's
        lengths, change = lengths + step, reached
        if __import__("os").environ.get("TRACE"):
            print("  newton", lengths, change, wanted, slopes)
    return moved(lengths)
