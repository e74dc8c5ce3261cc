"""Where the nodes of an axis go: closely where the value bends most, which is mostly at small numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from stochepi.expressions.tree import names_in
from stochepi.expressions.variables import TIME
from stochepi.numerics.arrays import Array
from stochepi.numerics.axes import Axis, WholeAxis
from stochepi.pde.reduction import ReducedProblem, highest

# An axis is even below its knee and logarithmic above. The knee is under the start by this factor, so that the
# first cases are resolved; by a larger one where the domain itself keeps away from zero.
_START_OVER_KNEE, _START_OVER_KNEE_OFF_ZERO = 4, 1000
# An infection that can be pushed down and come back needs its trough resolved too, or the grid would let it die out.
# If the domain keeps away from zero, the knee of such an infection is at the domain's edge.
_START_OVER_KNEE_IF_IT_RETURNS = 400
_HIGH_OVER_EMPTY_START = 25  # a compartment that starts empty is taken to matter from this far under its top
_LEAST_KNEE = 1e-12  # of the top, below which nodes would differ by little more than rounding
_KNEES_FOR_LOGARITHM = 10  # a narrower axis gains nothing from being stretched

# An axis of whole people gives a share of its nodes to the decades from one person up, where extinction is decided.
# The share is largest for a compartment that starts with under _FEW of its range, as the infected do.
_FEW = 0.1
_SHARE_IF_FEW, _SHARE_IF_EXIT, _SHARE_OTHERWISE = 0.7, 0.35, 0.1
_SHARE_UNDER_HIGH_EXIT = 0.3  # a policy may keep just under such an exit, and one person then matters there too
_FIGURE_KNEE = 2.5  # people: figures are logarithmic above this, and have no tick between 0 and 1
_QUADRATURE_POINTS = 400  # from each end of a stretch, for the integral of the density of nodes

Box = Mapping[str, tuple[float, float]]
Density = Callable[[Array], Array]


@dataclass(frozen=True)
class Span:
    """The range of one state, and what decides the nodes in it."""

    name: str
    low: float
    high: float
    start: float
    signed: bool
    whole: bool  # whether it counts people in a jump process
    exits: tuple[bool, bool]
    reaches_high: bool  # whether a path could get to `high` and go on
    can_return: bool  # whether it is an infection that may grow again after it has fallen

    def axis(self, size: int) -> Axis:
        """An axis of `size` nodes, or of fewer if those are all the whole numbers."""
        return _whole_axis(self, size) if self.whole else _real_axis(self, size)


def spans_of(problem: ReducedProblem, box: Box) -> list[Span]:
    """One for each state of a box."""
    equations, spans = problem.equations, []
    for name, (low, high) in box.items():
        state, whole = equations.states[name], problem.is_whole(name)
        # An exit that a conserved total keeps out of the box is no edge of the grid.
        exits = [edge for edge in problem.objective.exits if edge.state == name]
        sides = {edge.high for edge in exits if not edge.high or equations.value(edge.position) <= high}
        span = Span(
            name=name,
            low=low,
            high=high,
            start=state.start,
            signed=state.signed,
            whole=whole,
            exits=(False in sides, True in sides),
            reaches_high=whole and high < highest(problem.ceilings, name),
            can_return=not whole and _can_return(problem, name),
        )
        spans.append(span)
    return spans


def _can_return(problem: ReducedProblem, name: str) -> bool:
    """Whether an infection's growth follows a control, the time, or another state that can rise."""
    equations = problem.equations
    if name not in problem.infected:
        return False
    read = names_in(equations.velocity[member] for member in problem.infected if member in equations.states)
    others = read.intersection(problem.states) - problem.infected
    rising = {
        other for flow in equations.flows for other, step in flow.change.items() if step > 0
    } | equations.drift.keys()
    return bool(read & {*equations.controls, TIME.name} or others & rising or equations.events)


def _real_axis(span: Span, size: int) -> Axis:
    low, high = span.low, span.high
    if span.signed:
        return Axis(span.name, low, high, size)
    if low > 0:
        knee = max(low, high * _LEAST_KNEE if span.can_return else span.start / _START_OVER_KNEE_OFF_ZERO)
    else:
        factor = _START_OVER_KNEE_IF_IT_RETURNS if span.can_return else _START_OVER_KNEE
        knee = max((span.start or high / _HIGH_OVER_EMPTY_START) / factor, high * _LEAST_KNEE)
    return Axis(span.name, low, high, size, low - knee if high - low > _KNEES_FOR_LOGARITHM * knee else None)


def _whole_axis(span: Span, size: int) -> WholeAxis:
    low, high, start = int(span.low), int(span.high), round(span.start)
    if high - low < size:
        counts = np.arange(low, high + 1)
    else:
        density = _density(span)
        # The start is made a node, by giving the stretch on each side of it a whole number of cells.
        points, index = _indices(density, low, high, size - 1)
        below = round(float(np.interp(start, points, index)))
        if 0 < below < size - 1:
            counts = np.union1d(_spread(density, low, start, below), _spread(density, start, high, size - 1 - below))
        else:
            counts = _spread(density, low, high, size - 1)
    origin = low - max(low, _FIGURE_KNEE) if _starts_with_few(span) else None
    return WholeAxis(span.name, float(low), float(high), len(counts), origin, tuple(counts.tolist()))


def _starts_with_few(span: Span) -> bool:
    return not span.signed and span.start - span.low <= _FEW * (span.high - span.low)


def _density(span: Span) -> Density:
    """Nodes per person, up to a factor."""
    width = span.high - span.low
    share = _SHARE_IF_FEW if _starts_with_few(span) else _SHARE_IF_EXIT if span.exits[0] else _SHARE_OTHERWISE
    high_share = _SHARE_UNDER_HIGH_EXIT if span.exits[1] and span.reaches_high else 0.0
    knee = max((span.start - span.low) / _START_OVER_KNEE, width / _HIGH_OVER_EMPTY_START)

    def logarithmic(distance: Array, knee: float) -> Array:
        return np.asarray(1 / (distance + knee) / np.log1p(width / knee))

    def density(x: Array) -> Array:
        bulk = 1 / width if span.signed else logarithmic(x - span.low, knee)
        return share * logarithmic(x - span.low, 1) + (1 - share) * bulk + high_share * logarithmic(span.high - x, 1)

    return density


def _indices(density: Density, low: int, high: int, cells: int) -> tuple[Array, Array]:
    """Some states, and their fractional indices if nodes follow `density` but are never under 1 apart."""
    steps = np.geomspace(1, high - low + 1, _QUADRATURE_POINTS) - 1
    points = np.unique(np.clip([low + steps, high - steps], low, high))
    widths, wanted = np.diff(points), density((points[1:] + points[:-1]) / 2)
    # Each pass makes unit cells of those that would be narrower, and shares the other nodes out again.
    unit = np.zeros(len(widths), bool)
    while not unit.all():
        scaled = wanted * (cells - widths[unit].sum()) / (wanted * widths)[~unit].sum()
        if not (scaled[~unit] > 1).any():
            break
        unit |= scaled > 1
    return points, np.concatenate([[0], np.cumsum(np.where(unit, 1, scaled) * widths)])


def _spread(density: Density, low: int, high: int, cells: int) -> Array:
    points, index = _indices(density, low, high, min(cells, high - low))
    counts = np.floor(np.interp(np.arange(1, cells), index, points) + 0.5)
    return np.unique([low, *counts, high]).astype(np.int64)
