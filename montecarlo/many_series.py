"""What a pilot does otherwise for a model with many states.

It takes fewer paths, since each costs more and shows more. Then the worst of its thousands of series would be the one
with the most noise, or some town that the epidemic has barely reached. So each series is allowed the noise that one of
so many would show by chance, and none is held to a far finer aim than the others of its kind.
"""

import math

import numpy as np

from stochepi.numerics.arrays import Array
from stochepi.system.equations import Equations
from stochepi.system.model_size import has_many_states

_PATHS, _CHUNK = 256, 128  # the outer quantiles then have a dozen paths near them; two chunks keep two cores busy
_WATCHED = 100  # states, whose quantiles stand for those of all
_OF_FAMILY, _OF_COMPARTMENTS = 0.01, 1e-4  # the least aim, as a share of the largest among these


def pilot_size(equations: Equations, paths: int) -> int:
    """The paths of a pilot that would take so many of a small model."""
    return min(paths, _PATHS) if has_many_states(equations) else paths


def pilot_chunk(equations: Equations, chunk: int) -> int:
    """Likewise its chunks."""
    return min(chunk, _CHUNK) if has_many_states(equations) else chunk


def watched_states(equations: Equations) -> Array:
    """The numbers of those whose quantiles count: some at random, and the first of each name."""
    count = len(equations.states)
    if not has_many_states(equations):
        return np.arange(count)
    firsts = [entries[0] for entries in _families(equations)][:_WATCHED]
    return np.union1d(firsts, np.random.default_rng(0).choice(count, _WATCHED, replace=False))


def by_chance(series: int) -> float:
    """About how many standard errors the furthest of so many estimates lies from the truth, as it seldom passes."""
    return math.sqrt(2 * math.log(max(series, 1)))


def least_aims(equations: Equations, aims: Array) -> Array:
    """A floor under each state's aim, from the `aims` of all."""
    floors, counted = np.zeros(len(aims)), set(equations.counted)
    if has_many_states(equations):
        compartments = np.array([name in counted for name in equations.states])
        floors[compartments] = _OF_COMPARTMENTS * aims[compartments].max(initial=0)
        for entries in _families(equations):
            floors[entries] = np.maximum(floors[entries], _OF_FAMILY * aims[entries].max())
    return floors


def worst_excess(equations: Equations, bias: Array, sem: Array, aims: Array, errors: float) -> float:
    """How many times its aim the worst bias of many states is, give or take some standard `errors`.

    `bias` and `sem` are over (time, state), and `aims` over the states.
    """
    aims = np.maximum(aims, least_aims(equations, aims))
    if not (aimed := aims > 0).any():
        return 0.0
    bias, sem = abs(bias[:, aimed]) / aims[aimed], sem[:, aimed] / aims[aimed]
    # Where many states share one bias, the largest estimate is too large by about so much.
    seen = max(float((bias - (by_chance(bias.size) - 1) * sem).max()), 0.0)
    return max(seen + errors * float(np.median(sem.max(axis=0))), 0.0)


def _families(equations: Equations) -> list[list[int]]:
    """The numbers of the states of each name."""
    numbers = {name: k for k, name in enumerate(equations.states)}
    families = [
        family.entries for family in equations.families.values() if family.entry((0,) * len(family.shape)) in numbers
    ]
    return [[numbers[name] for name in entries] for entries in families]
