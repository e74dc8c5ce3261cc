"""How a network may depend on time: the knots of its biases, and the shapes in which training moves them."""

from collections.abc import Mapping

import numpy as np

from stochepi.expressions.tree import Expr, evaluate_all, walk
from stochepi.expressions.variables import CLOCK, PHASE, TIME
from stochepi.native.inputs import TOWARDS_PHASE
from stochepi.network.stand_in import StandIn
from stochepi.network.time_grid import Pace
from stochepi.numerics.arrays import Array
from stochepi.system.schedule import SAME_TIME, distinct

_KNOTS, _KNOTS_FOR_SIGNALS = 65, 513  # the second follows a seasonal term over many years
_MOST_JUMPS = 4000  # breakpoints beyond so many get no knots, and a policy then follows only their trend
_HATS, _MOST_STRETCHES, _MOST_SIGNALS = 16, 16, 16
_NEAR_THE_END = 2.0 ** -np.arange(1, 5)  # shares of the last cell: feedback often sharpens as time runs out


def signals_of(stand_in: StandIn) -> list[Expr]:
    """The largest terms of a problem that follow time alone, such as its inputs and seasons."""
    system, objective = stand_in.system, stand_in.objective
    moving = {*system.varying, *objective.decisions, *stand_in.sampled}
    timed, mixed, signals = set[Expr](), set[Expr](), dict[Expr, None]()
    roots = list(system.closed.values())
    for node in walk(*roots):
        if node.name in moving or not mixed.isdisjoint(node.args):
            mixed.add(node)
            signals |= dict.fromkeys(arg for arg in node.args if arg in timed)
        elif node.name in CLOCK or not timed.isdisjoint(node.args):
            timed.add(node)
    return list(signals)


def knots_for(stand_in: StandIn, pace: Pace, breaks: Array) -> Array:
    """One, if time plays no part. A breakpoint is given twice, since the best policy may jump there."""
    signals = signals_of(stand_in)
    if not (stand_in.objective.horizon or signals or len(breaks)):
        return np.zeros(1)
    knots = pace.spread(int(np.clip(pace.steps[-1] if signals else 0, _KNOTS, _KNOTS_FOR_SIGNALS)))
    knots = np.append(knots, pace.end - (pace.end - knots[-2]) * _NEAR_THE_END)
    is_decided = not stand_in.system.schedule().names.isdisjoint(stand_in.objective.decisions)
    jumps = np.zeros(0) if is_decided or len(breaks) > _MOST_JUMPS else breaks
    if len(jumps):
        after = np.searchsorted(jumps, knots - 2 * SAME_TIME * pace.end)
        knots = knots[np.append(jumps, np.inf)[after] > knots + 2 * SAME_TIME * pace.end]
    return np.sort(np.concatenate([distinct(knots, pace.end), jumps, jumps]))


def phases_at(knots: Array) -> Array:
    """A time beside each knot, on its own side of any jump."""
    before, after = np.append(knots[0], knots[:-1]), np.append(knots[1:], knots[-1])
    side = np.where((after == knots) & (before < knots), before, after)
    return np.asarray(knots + (side - knots) * TOWARDS_PHASE)


def time_basis(stand_in: StandIn, knots: Array, pace: Pace, constants: Mapping[str, float]) -> Array:
    """Over (knot, shape). The first shape is constant and the second a straight line, unless there is one knot."""
    if len(knots) == 1:
        return np.ones((1, 1))
    way = np.interp(knots, pace.times, pace.steps) / pace.steps[-1]
    left = np.clip(1 - knots / knots[-1], 0, 1)
    trends = _standardised(np.column_stack([way, np.sqrt(way), np.sqrt(left), left**0.25]))
    hats = np.maximum(1 - abs(way[:, None] * _HATS - np.arange(_HATS + 1)), 0)
    stretch = np.append(0, np.cumsum(np.diff(knots) == 0))
    stretches = stretch[:, None] == np.arange(stretch[-1] + 1 if 0 < stretch[-1] < _MOST_STRETCHES else 0)
    return np.column_stack([np.ones(len(knots)), trends, hats, stretches, _signal_shapes(stand_in, knots, constants)])


def _signal_shapes(stand_in: StandIn, knots: Array, constants: Mapping[str, float]) -> Array:
    """The main ways in which the signals vary."""
    values = evaluate_all(signals_of(stand_in), {**constants, TIME.name: knots, PHASE.name: phases_at(knots)})
    finite = [np.broadcast_to(value, knots.shape) for value in values if np.isfinite(value).all()]
    if not finite:
        return np.zeros((len(knots), 0))
    shapes, sizes, _ = np.linalg.svd(_standardised(np.column_stack(finite)), full_matrices=False)
    return np.asarray(shapes[:, sizes > 1e-3 * np.sqrt(len(knots))][:, :_MOST_SIGNALS] * np.sqrt(len(knots)))


def _standardised(columns: Array) -> Array:
    spreads = columns.std(axis=0)
    return np.asarray(
        (columns - columns.mean(axis=0)) / np.where(spreads > 1e-12 * abs(columns).max(axis=0), spreads, np.inf)
    )
