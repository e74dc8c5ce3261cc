"""The times at which a model's equations jump or bend. Every engine stops at them."""

import contextlib
import functools
from collections.abc import Iterable, Set
from dataclasses import dataclass

import numpy as np

from stochepi import limits
from stochepi.errors import ModelError
from stochepi.expressions.polynomials import polynomial
from stochepi.expressions.tree import (
    COMPARISONS,
    TABLES,
    Expr,
    Point,
    apply,
    clip,
    evaluate,
    floor,
    fold,
    names_in,
    rebuild,
    replace_nodes,
    substitute,
    walk,
    where,
)
from stochepi.expressions.variables import CLOCK, PHASE, TIME
from stochepi.numerics.arrays import Array
from stochepi.system.coverage import Coverage, coverage_of
from stochepi.system.equations import Equations
from stochepi.system.knots import (
    BISECTIONS,
    CORNERS,
    SCAN_CELLS,
    STAIRS,
    TooManyKnots,
    knots_of,
    turning_argument,
)

SAME_TIME = 1e-11  # times closer than this share of the run are one time
_ECHOES = 2  # a delay repeats each breakpoint, one derivative smoother; after two, a step across it loses little
# What a held table reads. A record or an event that misses one of its times by rounding alone still gets the new value.
_JUST_AFTER = PHASE * (1 + 1e-14)
_JUMPING = frozenset([*COMPARISONS, *STAIRS, "mod"])
_TURNING = frozenset([*COMPARISONS, *STAIRS, *TABLES, *CORNERS])
_KEPT_KNOTS = 16  # sets of knots that are remembered, since pilots, fits and samples ask for the same ones again


def phased(tree: Expr, varying: Set[str]) -> Expr:
    """`tree` with all that jumps with time alone reading `PHASE`."""
    return fold(tree, lambda node, args: phased_node(rebuild(node, args), varying))


def phased_node(node: Expr, varying: Set[str]) -> Expr:
    """The same for a node whose operands already do."""
    if node.op not in _JUMPING or not _follows_time_alone(node, varying):
        return node
    if node.op == "mod":
        return _remainder(*node.args)
    return substitute(node, {TIME.name: _JUST_AFTER if node.op == "held" else PHASE})


def _follows_time_alone(node: Expr, varying: Set[str]) -> bool:
    names = node.names
    return not CLOCK.isdisjoint(names) and varying.isdisjoint(names)


def _remainder(a: Expr, b: Expr) -> Expr:
    """mod(a, b), which follows the time inside a step and starts again where the phase says. It stays in range."""
    rest = a - b * substitute(floor(a / b), {TIME.name: PHASE})
    return where(substitute(apply(">", b, 0), {TIME.name: PHASE}), clip(rest, 0, b), clip(rest, b, 0))


def at_the_moment(tree: Expr) -> Expr:
    """A closed tree as it is reported: at a whole number, `ceil` is that number, and not what it is just after."""
    whole = [node for node in walk(tree) if node.op == "ceil"] if PHASE.name in tree.names else []
    return replace_nodes(tree, {node: substitute(node, {PHASE.name: TIME}) for node in whole}) if whole else tree


@dataclass(frozen=True)
class Schedule:
    """The breakpoints of some expressions, for any values of the parameters."""

    moments: tuple[Expr, ...]  # breakpoints in closed form
    curves: tuple[Expr, ...]  # functions of time whose changes of sign are breakpoints
    delays: tuple[Expr, ...]
    knotted: tuple[Expr, ...]  # functions of time that turn many times: tables, `floor`, `ceil` and switches on those
    coverage: Coverage  # of the inputs that are read

    @functools.cached_property
    def names(self) -> frozenset[str]:
        """The parameters that move a breakpoint."""
        return names_in([*self.moments, *self.curves, *self.delays, *self.knotted]) - CLOCK

    def times(self, constants: Point, end: float, extra: Iterable[float] = ()) -> Array:
        """The breakpoints strictly between 0 and `end`, with the echoes that delays make of them.

        Every run asks for these, so this is also where one that passes the end of an input is refused.
        """
        found = [float(evaluate(moment, constants)) for moment in self.moments] + list(extra)
        if not (found or self.curves or self.delays or self.knotted):
            return np.zeros(0)  # the usual case, which each of a sample's thousands of runs would otherwise pay for
        self.check_covered(constants, end)
        for curve in self.curves:
            found += _roots(curve, constants, end).tolist()
        delays = {float(evaluate(delay, constants)) for delay in self.delays}
        times = _echoed(np.array([t for t in found if 0 <= t <= end]), delays, end)
        if len(times) > limits.BREAKPOINTS:
            raise ModelError(f"The model switches over {limits.BREAKPOINTS:,} times. Shorten the run.")
        if not self.knotted:
            return times
        with contextlib.suppress(TooManyKnots):
            knots = _echoed(self._knots(constants, end, limits.INPUT_BREAKPOINTS), delays, end)
            if len(knots) <= limits.INPUT_BREAKPOINTS:
                return distinct(np.concatenate([times, knots]), end)
        raise ModelError(
            f"The model's inputs, mod, floor and ceil turn over {limits.INPUT_BREAKPOINTS:,} times in this run"
            f"{', counting their echoes after delays' if delays else ''}. Shorten the run, or use coarser times."
        )

    def check_covered(self, constants: Point, end: float) -> None:
        """Refuses a run that would read an input past its end."""
        self.coverage.check(constants, end)

    def reach(self, constants: Point, end: float) -> float:
        """How far towards `end` a run that waits for an exit can go: while inputs last, and knots are not too many."""
        if (covered := self.coverage.last_time(constants)) <= 0:
            self.check_covered(constants, end)
        end = min(end, covered)
        rows = max((len(node.args[0].numbers) for node in self.knotted if node.op in TABLES), default=0)
        while True:
            try:
                self._knots(constants, end, limits.BREAKPOINTS + rows)
            except TooManyKnots:
                end /= 2
            else:
                return end

    def _knots(self, constants: Point, end: float, most: int) -> Array:
        values = tuple((name, float(constants[name])) for name in self._knotted_names)
        return _remembered_knots(self.knotted, values, end, most)

    @functools.cached_property
    def _knotted_names(self) -> list[str]:
        return sorted(names_in(self.knotted) - CLOCK)


@functools.lru_cache(_KEPT_KNOTS)
def _remembered_knots(trees: tuple[Expr, ...], values: tuple[tuple[str, float], ...], end: float, most: int) -> Array:
    return knots_of(trees, dict(values), end, most)


def _echoed(times: Array, delays: Iterable[float], end: float) -> Array:
    """The times inside the run, with the echoes of those and of 0."""
    times = np.append(0.0, times)
    for _ in range(_ECHOES if delays else 0):
        times = np.unique(np.concatenate([times, *(times + delay for delay in delays)]))
    return distinct(interior(times, end), end)


def find_schedule(
    equations: Equations, trees: Iterable[Expr], varying: frozenset[str], delays: Iterable[Expr]
) -> Schedule:
    """The times of the events, and of the switches in `trees` that follow time alone."""
    moments, curves, knotted = [event.at for event in equations.events], [], []
    for node in walk(*trees):
        if node.op not in _TURNING or not _follows_time_alone(node, varying):
            continue
        gap = turning_argument(node)
        assert gap is not None
        if _has_knots(node):
            if _has_slope(gap):  # or else it turns only where its operands do, whatever its parameters are
                knotted.append(replace_nodes(node, {_JUST_AFTER: PHASE}))
            continue
        gap = substitute(gap, {PHASE.name: TIME})
        line = polynomial(gap, TIME.name)
        if line is not None and len(line) == 2:
            moments.append(-line[0] / line[1])
        else:
            curves.append(gap)
    coverage = coverage_of(equations, [node for node in knotted if node.op in TABLES])
    return Schedule(tuple(moments), tuple(curves), tuple(delays), tuple(knotted), coverage)


def _has_knots(tree: Expr) -> bool:
    return any((node.op in STAIRS or node.op in TABLES) and node.names & CLOCK for node in walk(tree))


def _has_slope(tree: Expr) -> bool:
    """Whether a function of time changes between its jumps."""

    def visit(node: Expr, operands: list[bool]) -> bool:
        return node.name in CLOCK or (any(operands) and node.op not in STAIRS and node.op not in COMPARISONS)

    return fold(tree, visit)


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

    grid = np.linspace(0, end, SCAN_CELLS + 1)
    sides = above(grid)
    cells = np.flatnonzero(sides[1:] != sides[:-1])
    left, right = grid[cells], grid[cells + 1]
    for _ in range(BISECTIONS):
        middle = (left + right) / 2
        same = above(middle) == sides[cells]
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return right
