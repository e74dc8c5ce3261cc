"""The times at which a model's equations jump or bend. Every engine stops at them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from stochepi import limits
from stochepi.errors import ModelError
from stochepi.expressions.tree import (
    COMPARISONS,
    PHASE,
    TIME,
    Expr,
    evaluate,
    fold,
    polynomial,
    rebuild,
    substitute,
    walk,
)
from stochepi.numerics.arrays import Array

SAME_TIME = 1e-11  # times closer than this share of the run are one time
_SCAN = 2**16


def phased(tree: Expr, varying: frozenset[str]) -> Expr:
    """`tree` with its comparisons of time alone reading `PHASE`."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        node = rebuild(node, args)
        if node.op in COMPARISONS and node.names.isdisjoint(varying):
            return substitute(node, {TIME.name: PHASE})
        return node

    return fold(tree, visit) if TIME.name in tree.names else tree


class Schedule:
    """Finds the breakpoints of some expressions, for any values of the parameters."""

    def __init__(
        self, trees: Iterable[Expr], varying: frozenset[str], moments: Iterable[Expr], delays: Iterable[Expr]
    ) -> None:
        self.moments, self.delays = list(moments), list(delays)
        self.curves: list[Expr] = []
        clock = TIME.names | PHASE.names
        for node in walk(*trees):
            switches = node.op in COMPARISONS or node.op in ("abs", "min", "max")
            if switches and node.names & clock and node.names.isdisjoint(varying):
                gap = node.args[0] if node.op == "abs" else node.args[0] - node.args[1]
                gap = substitute(gap, {PHASE.name: TIME})
                line = polynomial(gap, TIME.name)
                if line is not None and len(line) == 2:
                    self.moments.append(-line[0] / line[1])
                else:
                    self.curves.append(gap)

    @property
    def names(self) -> frozenset[str]:
        """The parameters that move a breakpoint."""
        trees = [*self.moments, *self.delays, *self.curves]
        return frozenset(name for tree in trees for name in tree.names) - TIME.names

    def times(self, constants: Mapping[str, Any], end: float, extra: Iterable[float] = ()) -> Array:
        """The breakpoints strictly between 0 and `end`, with the echoes that delays make of them."""
        found = [float(evaluate(moment, constants)) for moment in self.moments] + list(extra)
        for curve in self.curves:
            found += _roots(curve, constants, end).tolist()
        delays = {float(evaluate(delay, constants)) for delay in self.delays}
        times = np.array([0.0, *(t for t in found if 0 <= t <= end)])
        # Each echo is one derivative smoother; after two, a step across it loses little.
        for _ in range(2):
            times = np.unique(np.concatenate([times, *(times + delay for delay in delays)]))
        times = distinct(times[(times > SAME_TIME * end) & (times < end * (1 - SAME_TIME))], end)
        if len(times) > limits.BREAKPOINTS:
            raise ModelError(f"The model switches over {limits.BREAKPOINTS:,} times. Shorten the run.")
        return times


def distinct(times: Array, end: float) -> Array:
    """Sorted times, without those that only rounding tells from the one before."""
    ordered = np.sort(times)
    return ordered[np.diff(ordered, prepend=-np.inf) > SAME_TIME * end]


def _roots(curve: Expr, constants: Mapping[str, Any], end: float) -> Array:
    def above(t: Array) -> Array:
        return np.broadcast_to(evaluate(curve, {**constants, TIME.name: t}) > 0, t.shape)

    grid = np.linspace(0, end, _SCAN + 1)
    sides = above(grid)
    cells = np.flatnonzero(sides[1:] != sides[:-1])
    left, right = grid[cells], grid[cells + 1]
    for _ in range(40):
        middle = (left + right) / 2
        same = above(middle) == sides[cells]
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return right
