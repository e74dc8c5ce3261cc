"""What the user should know of where the best values lie in their ranges."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochepi.numerics.arrays import Array
from stochepi.tuning.trials import Ledger, Trial, gap_sem, moved

_ACROSS = np.array([0.01, 0.1, 0.3, 0.5, 0.8])  # shares of a range at which a decision must have no effect
_PLATEAU = 0.1  # of a range: a narrower one at its end is no more than a step of the cost
_AT_THE_END = 1e-3  # of the end's value or of the range, whichever is less
_BEYOND = np.array([1e-5, 1e-3, 0.1])  # shares of a range by which it is overstepped


class Doubt(enum.Enum):
    """A reason not to take a decision's value at its face."""

    NO_EFFECT = enum.auto()
    PLATEAU = enum.auto()  # it lies on an end, and a wide stretch beside that is the same
    OPEN_BEYOND = enum.auto()  # it lies on an end, which only the range sets


class Finding(NamedTuple):
    """A doubt about one decision."""

    decision: int
    doubt: Doubt


def plainest_best(ledger: Ledger, start: Array, resolution: float) -> Trial:
    """The best trial, or one as good whose decisions lie on their ends, or at `start` where they have no effect.

    A threshold that no path of the search reaches might be reached by others. At its end that is least likely.
    """
    best = first = ledger.best
    for k in range(len(start)):
        if _has_no_effect(ledger, best, k):
            values = [start[k]]
        else:
            values = sorted([ledger.ranges.low[k], ledger.ranges.high[k]], key=lambda end: abs(end - best.point[k]))
        for trial in ledger.probed(moved(best.point, k, values)):
            is_as_cheap = trial.cost <= first.cost + min(resolution, gap_sem(trial, first))
            if ledger.violation(trial) <= ledger.violation(first) and (is_as_cheap or ledger.are_alike(trial, first)):
                best = trial
                break
    return best


def findings(ledger: Ledger, best: Trial, may_reach: Callable[[int, float], bool]) -> list[Finding]:
    """`may_reach` says whether a decision has a meaning at some value beyond its range."""
    found = []
    for k, (value, low, high) in enumerate(zip(best.point, ledger.ranges.low, ledger.ranges.high, strict=True)):
        end, outwards = (low, low - high) if value - low < high - value else (high, high - low)
        if _has_no_effect(ledger, best, k):
            found.append(Finding(k, Doubt.NO_EFFECT))
        elif abs(value - end) <= _AT_THE_END * min(high - low, abs(end)):
            (inside,) = ledger.probed(moved(best.point, k, [end - _PLATEAU * outwards]))
            further = [x for x in (end + _BEYOND * outwards).tolist() if may_reach(k, x)]
            if ledger.are_alike(inside, best) and not ledger.violation(inside):
                found.append(Finding(k, Doubt.PLATEAU))
            elif _goes_on(ledger, moved(best.point, k, [end, *further])):
                found.append(Finding(k, Doubt.OPEN_BEYOND))
    return found


def _goes_on(ledger: Ledger, points: Array) -> bool:
    """Whether any later point differs from the first. That it is worse would not show that the others cannot follow."""
    at_end, *beyond = ledger.probed(points)
    return any(not (trial.failure or ledger.are_alike(trial, at_end)) for trial in beyond)


def _has_no_effect(ledger: Ledger, best: Trial, k: int) -> bool:
    """One that only a constraint reads still has an effect, if some of its values break that."""
    for share in [0, 1, *_ACROSS]:
        (trial,) = ledger.probed(moved(best.point, k, [ledger.ranges.at(np.array(share))[k]]))
        if not ledger.are_alike(trial, best) or ledger.violation(trial) > ledger.violation(best):
            return False
    return True
