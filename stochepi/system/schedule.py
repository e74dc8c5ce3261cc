"""The times at which a model's equations jump or bend. Every engine stops at them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from stochepi import limits
from stochepi.errors import ModelError
from stochepi.expressions.polynomials import polynomial
from stochepi.expressions.tree import COMPARISONS, Expr, Point, evaluate, fold, names_in, rebuild, substitute, walk
from stochepi.expressions.variables import CLOCK, PHASE, TIME
from stochepi.numerics.arrays import Array

SAME_TIME = 1e-11  # times closer than this share of the run are one time
_SCAN_CELLS = 2**16  # a curve's changes of sign are sought on this many cells, so a shorter pulse is missed
_BISECTIONS = 40  # narrow one such cell to the rounding of the end time
_ECHOES = 2  # a delay repeats each breakpoint, one derivative smoother; after two, a step across it loses little


def phased(tree: Expr, varying: frozenset[str]) -> Expr:
    """`tree` with its comparisons of time alone reading `PHASE`."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        node = rebuild(node, args)
        if node.op in COMPARISONS and node.names.isdisjoint(varying):
            return substitute(node, {TIME.name: PHASE})
        return node

    return fold(tree, visit) if TIME.name in tree.names else tree


@dataclass(frozen=True)
class Schedule:
    """The breakpoints of some expressions, for any values of the parameters."""

    moments: tuple[Expr, ...]  # breakpoints in closed form
    curves: tuple[Expr, ...]  # functions of time whose changes of sign are breakpoints
    delays: tuple[Expr, ...]

    @property
    def names(self) -> frozenset[str]:
        """The parameters that move a breakpoint."""
        return names_in([*self.moments, *self.curves, *self.delays]) - TIME.names

    def times(self, constants: Point, end: float, extra: Iterable[float] = ()) -> Array:
        """The breakpoints strictly between 0 and `end`, with the echoes that delays make of them."""
        found = [float(evaluate(moment, constants)) for moment in self.moments] + list(extra)
        if not (found or self.curves or self.delays):
            return np.zeros(0)  # the usual case, which each of a sample's thousands of runs would otherwise pay for
        for curve in self.curves:
            found += _roots(curve, constants, end).tolist()
        delays = {float(evaluate(delay, constants)) for delay in self.delays}
        times = np.array([0.0, *(t for t in found if 0 <= t <= end)])
        for _ in range(_ECHOES):
            times = np.unique(np.concatenate([times, *(times + delay for delay in delays)]))
        times = distinct(interior(times, end), end)
        if len(times) > limits.BREAKPOINTS:
            raise ModelError(f"The model switches over {limits.BREAKPOINTS:,} times. Shorten the run.")
        return times


def find_schedule(
    trees: Iterable[Expr], varying: frozenset[str], events: Iterable[Expr], delays: Iterable[Expr]
) -> Schedule:
    """The times of `events`, and of the switches in `trees` that follow time alone."""
    moments, curves = list(events), []
    for node in walk(*trees):
        switches = node.op in COMPARISONS or node.op in ("abs", "min", "max")
        if switches and node.names & CLOCK and node.names.isdisjoint(varying):
            gap = node.args[0] if node.op == "abs" else node.args[0] - node.args[1]
            gap = substitute(gap, {PHASE.name: TIME})
            line = polynomial(gap, TIME.name)
            if line is not None and len(line) == 2:
                moments.append(-line[0] / line[1])
            else:
                curves.append(gap)
    return Schedule(tuple(moments), tuple(curves), tuple(delays))


def distinct(times: Array, end: float) -> Array:
    """Sorted times, without those that only rounding tells from the one before."""
    ordered = np.sort(times)
    apart = np.ones(len(ordered), bool)
    apart[1:] = ordered[1:] - ordered[:-1] > SAME_TIME * end
    return ordered[apart]


def interior(times: Array, end: float) -> Array:
    """The times that lie between 0 and `end` by more than rounding."""
    return times[(times > SAME_TIME * end) & (times < end * (1 - SAME_TIME))]


def repeated(knots: Array) -> Array:
    """The times that a policy's table gives twice, which is where it jumps."""
    return np.asarray(knots[1:][knots[1:] == knots[:-1]])


def _roots(curve: Expr, constants: Point, end: float) -> Array:
    def above(t: Array) -> Array:
        return np.broadcast_to(evaluate(curve, {**constants, TIME.name: t}) > 0, t.shape)

    grid = np.linspace(0, end, _SCAN_CELLS + 1)
    sides = above(grid)
    cells = np.flatnonzero(sides[1:] != sides[:-1])
    left, right = grid[cells], grid[cells + 1]
    for _ in range(_BISECTIONS):
        middle = (left + right) / 2
        same = above(middle) == sides[cells]
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return right
