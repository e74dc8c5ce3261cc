"""The search for the free values with the least loss: descents from many starts, until enough of them agree."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.stats

from stochepi.errors import SolveError
from stochepi.fitting.agreement import ENOUGH, Found, judged
from stochepi.fitting.descent import End, descend, gains, guided, least, settled
from stochepi.fitting.misfit import Misfit, Residuals
from stochepi.fitting.staged_descent import staged
from stochepi.numerics.arrays import Array

_POINTS_PER_START = 16  # a point costs one run and a descent a hundred, so starts are picked from many
_MOST_ROUNDS = 8  # of `starts` descents each, while they disagree
_STAGED_ROUNDS = 3  # the rounds that begin with a staged descent, which costs as much as some thirty others
_LEVEL = 1e-5  # costs within this share of each other are the same
_TOO_EARLY = 1.0  # in the logarithm: a running total so far ahead of the data may be a wave that is already over
# A time is tried at so many places across its range, and so many gaps between reports from the best.
_PLACES, _NUDGES = 8, (-4, -2, -1, -0.5, 0.5, 1, 2, 4)
_MOST_MOVES = 10  # rounds of either; another is made only after a gain


def search(misfit: Misfit, starts: int, seed: int) -> Found:
    """Descends until `starts` descents have ended at the best values. One start is the model's own values alone."""
    fresh: list[End] = []  # from starts that know nothing of each other
    moved: list[End] = []  # from the best so far, with a time moved far
    nudged: list[End] = []  # or a little
    best = None
    for ends in _rounds(misfit, starts, seed):
        fresh += ends
        if not fresh:
            continue
        if best is None or gains(misfit, least(misfit, fresh), best):
            best = settled(misfit, least(misfit, fresh))
            if starts > 1:
                best, more = _with_times_moved(misfit, best)
                best, nudged = _with_times_nudged(misfit, best)
                moved += more
        found = judged(misfit, best, fresh + moved, nudged)
        best = found.best
        confirmed = sum(found.agree) >= starts and sum(found.agree[: len(fresh)]) >= min(ENOUGH, len(fresh))
        # Descents also agree on a plateau, where the data do not move some value or the model misses them.
        may_be_plateau = found.uncertainty.unidentified.any() or misfit.explains_little(best.mean)
        if confirmed and found.rival is None and not may_be_plateau:
            break
    if best is None:
        misfit.predict(misfit.free.declared)  # raises the model's own reason, if it has one
        raise SolveError("observe: the model's value is not finite at any start. Guard it with max().")
    if not best.converged:
        raise SolveError("fit: the best start did not converge. Narrow the bounds, or free fewer values.")
    return found


def _rounds(misfit: Misfit, starts: int, seed: int) -> Iterator[list[End]]:
    """The ends of `starts` descents at a time: from the model's own values, and from the best of many points.

    Two in three first follow a guide, which leads out of places where the loss itself is flat. With `when` events,
    some take in the reports by stages.
    """
    free = misfit.free
    own = End(free.declared, misfit.mean(free.declared), converged=False)
    ends = [descend(misfit, own.x, misfit.residuals)] if misfit.cost(own.mean) < np.inf else []
    if starts == 1:
        yield ends
        return
    halton, points = scipy.stats.qmc.Halton(len(own.x), rng=seed), [own]
    guides = itertools.cycle([misfit.total_ratios, misfit.log_ratios, None])
    random = np.random.default_rng(seed)
    for turn in range(_MOST_ROUNDS):
        if misfit.seen.system.equations.triggers and turn < _STAGED_ROUNDS:
            ends += [end for end in [staged(misfit, own.x, random)] if misfit.cost(end.mean) < np.inf]
        for x in free.points(halton.random(_POINTS_PER_START * starts)):
            points.append(End(x, misfit.mean(x), converged=False))
        points = [point for point in points if misfit.cost(point.mean) < np.inf]
        while points and len(ends) < starts:
            guide = next(guides)
            ends.append(guided(misfit, points.pop(_most_promising(misfit, points, guide)).x, guide))
        yield ends
        ends = []


def _most_promising(misfit: Misfit, points: list[End], guide: Residuals | None) -> int:
    """The point with the least cost. Those that seem to lie on a plateau come last."""
    costs = np.array([misfit.cost(point.mean, guide) for point in points])
    flat = _shared(costs)
    if guide == misfit.total_ratios:
        flat |= [misfit.total_ratios(point.mean).max() > _TOO_EARLY for point in points]
    return int(np.lexsort([costs, flat])[0])


def _shared(costs: Array) -> Array:
    """Whether each cost is also that of another point."""
    order = np.argsort(costs)
    level = np.isclose(costs[order][1:], costs[order][:-1], rtol=_LEVEL, atol=0)
    return np.asarray((np.append(level, False) | np.append(False, level))[np.argsort(order)])


def _with_times_moved(misfit: Misfit, best: End) -> tuple[End, list[End]]:
    """The best optimum when each free time in turn starts again across its range, and the ends of those descents."""
    free, ends = misfit.free, []
    for _ in range(_MOST_MOVES):
        before = best
        for j in free.times:
            places = free.ranges[j, 0] + free.widths[j] * (np.arange(_PLACES) + 0.5) / _PLACES
            ends += [guided(misfit, free.with_value(best.x, j, place), misfit.log_ratios) for place in places]
            if gains(misfit, least(misfit, ends), best):
                best = settled(misfit, least(misfit, ends))
        if misfit.fits_as_well(before.mean, best.mean):
            break
    return best, ends


def _with_times_nudged(misfit: Misfit, best: End) -> tuple[End, list[End]]:
    """The loss bends or jumps wherever a switch passes a report, so a better optimum may lie just beyond one."""
    free, gap = misfit.free, misfit.seen.gap
    for _ in range(_MOST_MOVES):
        before, ends = best, []
        for j in free.times:
            for nudge in _NUDGES:
                ends.append(descend(misfit, free.with_value(best.x, j, best.x[j] + nudge * gap), misfit.residuals))
            if gains(misfit, least(misfit, ends), best):
                best = settled(misfit, least(misfit, ends))
        if best is before:
            break
    return best, ends
