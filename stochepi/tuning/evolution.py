"""Differential evolution: each member steps towards a good one, and by the difference between two others.

Its steps shrink as its members gather, so it needs no scale and no slope, and it only ever asks which of two trials is
the better. The worst members are dropped as it goes.
"""

from collections.abc import Sequence

import numpy as np

from stochepi.io.interrupts import check_cancelled
from stochepi.numerics.arrays import Array
from stochepi.tuning.local_model import guesses
from stochepi.tuning.trials import Ledger, Trial, gap_sem

_GOOD_SHARE = 0.3  # of the members are those that others step towards
_STEP_SHARES = (0.4, 1.0)  # of the differences
_FAR_SHARE = 0.15  # of the steps take a difference from any earlier trial, so that gathered members can still travel
_LEAST_CROSSING = 0.3  # the chance that a decision takes its step is drawn between this and 1
_LEAST_SPREAD = 1e-12  # of a range


def evolve(
    ledger: Ledger, members: Sequence[Trial], generations: int, resolution: float, rng: np.random.Generator
) -> bool:
    """Says whether the better half of the members came within `resolution` of the best cost, or within its noise."""
    members, first = list(members), len(members)
    last = min(first, max(first // 3, len(ledger.ranges.low) + 4))
    for generation in range(generations):
        check_cancelled()
        members = sorted(members, key=ledger.rank)[: round(first + (last - first) * generation / generations)]
        if generation and _have_gathered(ledger, members, resolution):
            return True
        points = np.array([member.point for member in members])
        spread = np.maximum(np.ptp(points, axis=0), _LEAST_SPREAD * ledger.ranges.width)
        trials = ledger.tried([*_offspring(ledger, points, rng), *guesses(ledger, spread)])
        for k, child in enumerate(trials[: len(members)]):
            if ledger.rank(child) <= ledger.rank(members[k]):
                members[k] = child
        members += [guess for guess in dict.fromkeys(trials[len(members) :]) if guess not in members]
    return False


def _have_gathered(ledger: Ledger, ranked: Sequence[Trial], resolution: float) -> bool:
    best, others = ranked[0], ranked[1 : len(ranked) // 2 + 1]
    if least := ledger.violation(best):
        if any(ledger.violation(other) > least * (1 + ledger.standard.tolerance) for other in others):
            return False
    elif any(map(ledger.violation, others)):
        return False
    return all(abs(other.cost - best.cost) <= max(resolution, gap_sem(other, best) / 2) for other in others)


def _offspring(ledger: Ledger, ranked: Array, rng: np.random.Generator) -> Array:
    count, size = ranked.shape
    good = ranked[rng.integers(max(round(_GOOD_SHARE * count), 1), size=count)]
    one = rng.integers(count, size=count)
    other = ranked[(one + rng.integers(1, max(count, 2), size=count)) % count]
    earlier = ledger.trials
    for k in np.flatnonzero(rng.random(count) < _FAR_SHARE):
        other[k] = earlier[rng.integers(len(earlier))].point
    steps = rng.uniform(*_STEP_SHARES, (count, 1)) * (good - ranked + ranked[one] - other)
    crosses = rng.random((count, size)) < rng.uniform(_LEAST_CROSSING, 1, (count, 1))
    crosses[np.arange(count), rng.integers(size, size=count)] = True
    # One that would leave its range goes half way to the end, or all members would soon lie on it.
    low, high, stepped = ledger.ranges.low, ledger.ranges.high, ranked + np.where(crosses, steps, 0)
    return np.where(stepped < low, (ranked + low) / 2, np.where(stepped > high, (ranked + high) / 2, stepped))
