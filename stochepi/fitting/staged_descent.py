"""A descent that takes in the reports a stretch at a time, for models with `when` events.

Triggers make cycles. Over many of them the loss has an optimum for each way to line them up with the data's, and a
line through their middle is one more. A fit that is right so far needs only a small correction for the next stretch.
"""

import math

import numpy as np

from stochepi.expressions.tree import names_in
from stochepi.fitting.descent import End, descend
from stochepi.fitting.free_values import FreeValues
from stochepi.fitting.misfit import Misfit
from stochepi.numerics.arrays import Array

_FIRST_TIMES = 6
_LEAST_GROWTH, _MOST_GROWTH = 1.08, 1.5  # of the number of times, from one stage to the next
# The model has left the data where its ratio to them is off by this many times the usual, and by this share. A stage
# ends so many times later, since a whole cycle more would let the line through its middle win.
_DEPARTURE, _LEAST_DEPARTURE, _BEYOND = 3, 0.05, 2
# A threshold has no slope until it is reached, so each stage also tries so many other values for each, one at a time.
_TRIES = 24
_NEAR = 5.0  # as many again lie within this factor of the thresholds so far
_CLEAR_GAIN = 4  # variances: a threshold that only fits the noise would stand in the way of later stages
_LEVEL = 1e-6  # costs within this share of each other come from one plateau, and a cost below it is none


def staged(misfit: Misfit, x: Array, random: np.random.Generator) -> End:
    """A descent of the loss, from the values that suit ever more of the reports."""
    count = _FIRST_TIMES
    while True:
        early = misfit.seen.early(count)
        if early.known.sum() > len(x) and early.span:
            x = _improved(Misfit(early, misfit.free, misfit.loss), x, random)
        if count >= len(misfit.seen.times):
            return descend(misfit, x, misfit.residuals)
        count = _next_count(misfit, x, count)


def _improved(stage: Misfit, x: Array, random: np.random.Generator) -> Array:
    """The best end of descents from x, and from x with another value for each threshold, or for one of the rest."""
    read = names_in(trigger.condition for trigger in stage.seen.system.equations.triggers)
    thresholds = [j for j, key in enumerate(stage.free.keys) if key in read]
    others = [j for j in range(len(x)) if j not in thresholds]
    tries = [_across_range(stage.free, x, others, random)] if others else []
    for j in thresholds:
        # Thresholds lie near one another, as those for closing and for reopening do.
        sizes = random.choice(x[thresholds], _TRIES) * _NEAR ** np.linspace(-1, 1, _TRIES)
        tries.append(_across_range(stage.free, x, [j], random) + [stage.free.with_value(x, j, size) for size in sizes])

    def cost(mean: Array) -> float:
        return stage.cost(mean, stage.log_ratios)

    best, plateau = descend(stage, x, stage.log_ratios), cost(stage.mean(x))
    for points in tries:
        if cost(best.mean) < _LEVEL:
            break
        costs = np.array([cost(stage.mean(point)) for point in points])
        costs[np.isclose(costs, plateau, rtol=_LEVEL, atol=0)] = np.inf
        end = descend(stage, points[int(np.argmin(costs))], stage.log_ratios)
        if cost(best.mean) - cost(end.mean) > _CLEAR_GAIN * cost(end.mean) / stage.spare:
            best = end
    return best.x


def _across_range(free: FreeValues, x: Array, values: list[int], random: np.random.Generator) -> list[Array]:
    """Points that differ from x in one of `values`."""
    shares = (np.arange(_TRIES)[:, None] + random.random((_TRIES, len(x)))) / _TRIES
    tried = zip(free.points(shares), random.choice(values, _TRIES), strict=True)
    return [free.with_value(x, j, point[j]) for point, j in tried]


def _next_count(misfit: Misfit, x: Array, count: int) -> int:
    """How many times the next stage takes in: up to just after the model leaves the data, if it soon does."""
    ratios, times = abs(misfit.log_ratios(misfit.mean(x))), np.nonzero(misfit.seen.known)[1]
    lately = ratios[(times >= count // 2) & (times < count)]
    usual = np.sqrt(np.mean(lately**2)) if len(lately) else np.inf
    departures = times[(times >= count) & (ratios > max(_DEPARTURE * usual, _LEAST_DEPARTURE))]
    wanted = departures.min(initial=len(misfit.seen.times)) + _BEYOND
    return math.ceil(float(np.clip(wanted, _LEAST_GROWTH * count, _MOST_GROWTH * count)))
