"""The search for the free values with the least loss: descents from many starts, until enough of them agree."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.stats

from stochepi.errors import SolveError
from stochepi.fitting import losses
from stochepi.fitting.descent import End, descend
from stochepi.fitting.misfit import Misfit
from stochepi.fitting.uncertainty import Uncertainty
from stochepi.numerics.arrays import Array

_POINTS_PER_START = 16  # a point costs one run and a descent a hundred, so starts are picked from many
_MOST_ROUNDS = 8  # of `starts` descents each, while they disagree
_ENOUGH = 3  # of the descents that agree must have started afresh
# A time is tried at so many places across its range, and so many gaps between reports to each side of the best.
_PLACES, _NUDGES = 8, (-2, -1, -0.5, 0.5, 1, 2)
_MOST_MOVES = 10  # rounds of that; each is made only after a gain, and three are rarely needed
_GAIN = 0.01  # of a residual's variance: a smaller fall of the cost is no better optimum
_AS_GOOD = 3.84  # variances, within which two costs cannot be told apart at 95 %
_SAME = 1e-3  # values within this share of each other are one optimum, whatever rough descents left of their costs
# The dispersions and the other values are estimated in turns, until the variances change by under this share.
_MOST_TURNS, _SETTLED = 20, 1e-3


@dataclass(frozen=True)
class Found:
    """The best values, and what the other descents say of them."""

    best: End
    uncertainty: Uncertainty
    agree: tuple[bool, ...]  # whether each descent ended at the best
    rival: Array | None  # other values that fit about as well


def search(misfit: Misfit, starts: int, seed: int) -> Found:
    """Descends until `starts` descents have ended at the best values. One start is the model's own values alone."""
    fresh: list[End] = []  # from starts that know nothing of each other
    moved: list[End] = []  # from the best so far, with a time moved
    best = None
    for more in _rounds(misfit, starts, seed):
        fresh += more
        if not fresh:
            continue
        if best is None or _gains(misfit, _least(misfit, fresh), best):
            best = _settled(misfit, _least(misfit, fresh))
            if starts > 1:
                best, ends = _with_times_moved(misfit, best)
                moved += ends
        found = _judged(misfit, best, fresh + moved)
        best = found.best
        # Where the data do not move some value, descents may agree only because they lie on one plateau.
        is_clear = found.rival is None and not found.uncertainty.unidentified.any()
        if is_clear and sum(found.agree[: len(fresh)]) >= min(starts, _ENOUGH) and sum(found.agree) >= starts:
            break
    if best is None:
        misfit.predict(misfit.free.declared)  # raises the model's own reason, if it has one
        raise SolveError("observe: the model's value is not finite at any start. Guard it with max().")
    if not best.converged:
        raise SolveError("fit: the best start did not converge. Narrow the bounds, or free fewer values.")
    return found


def _rounds(misfit: Misfit, starts: int, seed: int) -> Iterator[list[End]]:
    """The ends of `starts` descents at a time: from the model's own values, and from the best of many points.

    Every other descent first follows the logarithms of the data, which lead out of places where the loss is flat.
    """
    free = misfit.free
    own = End(free.declared, misfit.mean(free.declared), converged=False)
    ends = [descend(misfit, own.x, misfit.residuals)] if misfit.cost(own.mean) < np.inf else []
    if starts == 1:
        yield ends
        return
    halton, points = scipy.stats.qmc.Halton(len(own.x), rng=seed), [own]
    for _ in range(_MOST_ROUNDS):
        points += [End(x, misfit.mean(x), False) for x in free.points(halton.random(_POINTS_PER_START * starts))]
        points = [point for point in points if misfit.cost(point.mean) < np.inf]
        while points and len(ends) < starts:
            guided = len(ends) % 2 == 1
            costs = [misfit.cost(point.mean, misfit.log_ratios if guided else None) for point in points]
            x = points.pop(int(np.argmin(costs))).x
            ends.append(_guided(misfit, x) if guided else descend(misfit, x, misfit.residuals))
        yield ends
        ends = []


def _guided(misfit: Misfit, x: Array) -> End:
    return descend(misfit, descend(misfit, x, misfit.log_ratios).x, misfit.residuals)


def _least(misfit: Misfit, ends: list[End]) -> End:
    """The first of the best, so that the model's own values decide between equal optima."""
    least = min(ends, key=lambda end: misfit.cost(end.mean))
    return next(end for end in ends if not _gains(misfit, least, end))


def _gains(misfit: Misfit, new: End, old: End) -> bool:
    return misfit.cost(new.mean) < misfit.cost(old.mean) - _GAIN * misfit.scatter(new.mean)


def _settled(misfit: Misfit, end: End) -> End:
    """The optimum near an end, with the negative binomial's dispersions estimated too."""
    end = descend(misfit, end.x, misfit.residuals, fine=True)
    for _ in range(_MOST_TURNS if misfit.loss == "negative_binomial" else 0):
        before = losses.variance(misfit.y, misfit.k)
        misfit.update_dispersion(end.x, end.mean)
        end = descend(misfit, end.x, misfit.residuals, fine=True)
        if np.allclose(before, losses.variance(misfit.y, misfit.k), rtol=_SETTLED):
            break
    return end


def _with_times_moved(misfit: Misfit, best: End) -> tuple[End, list[End]]:
    """The best optimum when each free time in turn starts again across its range, and the ends of those descents."""
    free, ends = misfit.free, []
    for _ in range(_MOST_MOVES):
        before = best
        for j in free.times:
            places = free.ranges[j, 0] + free.widths[j] * (np.arange(_PLACES) + 0.5) / _PLACES
            ends += [_guided(misfit, free.with_value(best.x, j, place)) for place in places]
            if _gains(misfit, least := _least(misfit, ends), best):
                best = _settled(misfit, least)
        if misfit.cost(before.mean) <= _limit(misfit, best):
            break
    return _with_times_nudged(misfit, best), ends


def _with_times_nudged(misfit: Misfit, best: End) -> End:
    """The loss bends or jumps wherever a switch passes a report, so a better optimum may lie just beyond one."""
    free, gap = misfit.free, misfit.seen.span / len(misfit.seen.times)
    for _ in range(_MOST_MOVES):
        before = best
        for j in free.times:
            points = [free.with_value(best.x, j, best.x[j] + nudge * gap) for nudge in _NUDGES]
            if _gains(misfit, least := _least(misfit, [descend(misfit, x, misfit.residuals) for x in points]), best):
                best = _settled(misfit, least)
        if best is before:
            break
    return best


def _limit(misfit: Misfit, best: End) -> float:
    """The highest cost that cannot be told from that of the best."""
    return misfit.cost(best.mean) + _AS_GOOD * misfit.scatter(best.mean)


def _judged(misfit: Misfit, best: End, ends: list[End]) -> Found:
    """Sorts the ends that fit as well as the best into those that agree with it and those that do not."""
    uncertainty, limit = misfit.uncertainty(best.x, best.mean), _limit(misfit, best)
    rival = None
    for end in sorted(ends, key=lambda end: misfit.cost(end.mean)):
        if misfit.cost(end.mean) <= limit and uncertainty.outside(end.x).any():
            # A rough descent may have stopped on its way along a valley.
            other = descend(misfit, end.x, misfit.residuals, fine=True)
            if _gains(misfit, other, best):
                return _judged(misfit, _settled(misfit, other), ends)
            if uncertainty.outside(other.x).any():
                rival = other.x
                break

    def agrees(end: End) -> bool:
        as_good = misfit.cost(end.mean) <= limit and not uncertainty.outside(end.x).any()
        return as_good or np.allclose(end.x, best.x, rtol=_SAME, atol=0)

    return Found(best, uncertainty, tuple(map(agrees, ends)), rival)
