"""Where a function of time jumps or bends, if it reads a table, `floor` or `ceil`.

Each node turns where its argument passes certain levels: the times of a table, the whole numbers, or zero. Nodes are
taken from the leaves up, so the knots of its operands cut the run into pieces on which that argument is smooth. On
those it is nearly always a line, and its crossings come in closed form, however short a pulse is.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from stochepi.expressions.tree import COMPARISONS, NUMPY, TABLES, Expr, Point, evaluate, fold
from stochepi.expressions.variables import CLOCK, at_time
from stochepi.numerics.arrays import Array, Numbers

STAIRS = ("held", "floor", "ceil")  # constant between their jumps
CORNERS = ("abs", "min", "max")

SCAN_CELLS = 2**16  # a curve's crossings are sought on this many cells, so a shorter pulse is missed
BISECTIONS = 40  # narrow one such cell to the rounding of the end time
_CELLS_PER_PIECE = 8  # at least, so that a short piece is scanned as well
_INTO_CELL = 1e-6  # of a cell: a piece's ends are read this far inside it, on its own side of a jump
# A crossing within rounding of a number with so few decimals is that number, as 365 is for `floor(t/365)`.
_DECIMALS, _ROUNDING = 6, 1e-15
_NO_TIMES = np.zeros(0)


class TooManyKnots(Exception):
    """There are more than the caller would take."""


class _Line(NamedTuple):
    """offset + slope·t on each piece. What is constant on all of them has no slope."""

    offset: Numbers
    slope: Numbers | None = None

    @property
    def rise(self) -> Numbers:
        return 0.0 if self.slope is None else self.slope

    def at(self, t: Array) -> Numbers:
        return self.offset if self.slope is None else self.offset + self.slope * t


def knots_of(trees: Iterable[Expr], constants: Point, end: float, most: int) -> Array:
    """The times between 0 and `end` at which some functions of time jump or bend, if there are at `most` so many."""
    done: dict[Expr, Array] = {}

    def visit(node: Expr, of_operands: list[Array]) -> Array:
        knots = _union(of_operands, most)
        if (turning := turning_argument(node)) is None or not turning.names & CLOCK:
            return knots
        edges = np.concatenate([[0.0], knots, [end]])
        crossings = _crossings(turning, _levels(node), edges, constants, most)
        return _union([knots, crossings[(crossings > 0) & (crossings < end)]], most)

    with np.errstate(all="ignore"):
        return _union([fold(tree, visit, done) for tree in trees], most)


def turning_argument(node: Expr) -> Expr | None:
    """What makes a node jump or bend by passing a level; None for a smooth node."""
    if node.op in (*TABLES, "floor", "ceil", "abs"):
        return node.args[-1]
    return node.args[0] - node.args[1] if node.op in COMPARISONS or node.op in CORNERS else None


def _levels(node: Expr) -> Array | None:
    """Those at which a node turns, in rising order. None stands for all the whole numbers."""
    if node.op not in TABLES:
        return None if node.op in STAIRS else np.zeros(1)
    times, values = node.args[0].numbers, node.args[1].numbers
    changes = np.diff(values) != 0
    if node.op == "held":
        return np.asarray(times[1:][changes])
    return np.asarray(times[np.append(changes, False) | np.append(False, changes)])


def _union(parts: list[Array], most: int) -> Array:
    """Of some rising times. The entries of a grouped input mostly have the same ones."""
    different = list({part.tobytes(): part for part in parts if len(part)}.values())
    times = np.unique(np.concatenate(different)) if len(different) > 1 else different[0] if different else _NO_TIMES
    if len(times) > most:
        raise TooManyKnots
    return times


def _crossings(tree: Expr, levels: Array | None, edges: Array, constants: Point, most: int) -> Array:
    """When a function that is smooth between `edges` passes the levels, in rising order."""
    left, right = edges[:-1], edges[1:]
    line = _as_line(tree, constants, (left + right) / 2)
    if line is None:
        times = _scanned(lambda t: evaluate(tree, {**constants, **at_time(t)}), levels, edges, most)
    elif line.slope is None:
        return _NO_TIMES
    else:
        offset, slope, _ = np.broadcast_arrays(line.offset, line.slope, left)
        pieces, passed = _passed(levels, offset + slope * left, offset + slope * right, most)
        times = (passed - offset[pieces]) / slope[pieces]
    short = np.round(times, _DECIMALS)
    return np.unique(np.where(abs(short - times) <= _ROUNDING * abs(times), short, times))


def _passed(levels: Array | None, start: Array, stop: Array, most: int) -> tuple[Array, Array]:
    """Each level that lies between a piece's values at its `start` and `stop`, with the number of that piece."""
    ends = np.minimum(start, stop), np.maximum(start, stop)
    first, last = (np.floor(x) + 1 if levels is None else np.searchsorted(levels, x, "right") for x in ends)
    counts = np.where(np.isfinite(start + stop), last - first, 0)
    if counts.sum() > most:
        raise TooManyKnots
    counts = counts.astype(int)
    pieces = np.repeat(np.arange(len(counts)), counts)
    numbers = first[pieces] + _counting_up(counts)
    return pieces, numbers if levels is None else levels[numbers]


def _counting_up(counts: Array) -> Array:
    """0, 1, ... up to each count in turn."""
    return np.asarray(np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts))


def _scanned(curve: Callable[[Array], Array], levels: Array | None, edges: Array, most: int) -> Array:
    """The crossings of a curve, by bisection in the cells at whose ends it lies on two sides of a level."""
    widths = np.diff(edges)
    counts = np.maximum(np.ceil(SCAN_CELLS * widths / edges[-1]), _CELLS_PER_PIECE).astype(int)
    start, width, count = (np.repeat(x, counts) for x in (edges[:-1], widths / counts, counts))
    place = _counting_up(counts)
    left = start + width * np.maximum(place, _INTO_CELL)
    right = start + width * np.minimum(place + 1, count - _INTO_CELL)
    at_left = curve(left)
    cells, passed = _passed(levels, at_left, curve(right), most)
    left, right, starts_above = left[cells], right[cells], at_left[cells] >= passed
    for _ in range(BISECTIONS):
        middle = (left + right) / 2
        same = (curve(middle) >= passed) == starts_above
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return np.asarray(right)


def _as_line(tree: Expr, constants: Point, middles: Array) -> _Line | None:
    """A function on the pieces with these middles, inside which none of its nodes turns. None if it is curved."""

    def visit(node: Expr, parts: list[_Line | None]) -> _Line | None:
        if not node.args:
            return _Line(0.0, 1.0) if node.name in CLOCK else _Line(evaluate(node, constants))
        if node.op in STAIRS or node.op in COMPARISONS:
            if None in parts:
                return _Line(evaluate(node, {**constants, **at_time(middles)}))
            return _Line(NUMPY[node.op](*(part.at(middles) for part in parts if part)))
        return None if None in parts else _combined(node.op, [part for part in parts if part], middles)

    return fold(tree, visit)


def _combined(op: str, lines: list[_Line], middles: Array) -> _Line | None:
    """An operation on lines, if that is a line again."""
    operation, first, last = NUMPY[op], lines[0], lines[-1]
    if all(line.slope is None for line in lines):
        return _Line(operation(*(line.offset for line in lines)))
    if op in ("+", "-", "neg"):
        return _Line(operation(*(line.offset for line in lines)), operation(*(line.rise for line in lines)))
    if op == "sum":
        terms = lines[1:]
        offset = operation(first.offset, *(term.offset for term in terms))
        return _Line(offset, operation(first.offset, *(term.rise for term in terms)))
    if op in ("*", "/") and last.slope is None:
        return _Line(operation(first.offset, last.offset), operation(first.rise, last.offset))
    if op == "*" and first.slope is None:
        return _Line(first.offset * last.offset, first.offset * last.rise)
    if op == "abs":
        return _chosen(first.at(middles) >= 0, first, _Line(-first.offset, -first.rise))
    if op in ("min", "max"):
        return _chosen((first.at(middles) > last.at(middles)) == (op == "max"), first, last)
    if op == "where":
        return _chosen(first.at(middles) != 0, lines[1], last)
    if op == "interpolated":
        return _between_rows(np.asarray(first.offset), np.asarray(lines[1].offset), last, middles)
    return None


def _chosen(test: Numbers, a: _Line, b: _Line) -> _Line:
    return _Line(np.where(test, a.offset, b.offset), np.where(test, a.rise, b.rise))


def _between_rows(times: Array, values: Array, time: _Line, middles: Array) -> _Line:
    """An interpolated table, which is level beyond its ends."""
    cell = np.searchsorted(times, time.at(middles), "right")
    slope = np.concatenate([[0.0], np.diff(values) / np.diff(times), [0.0]])[cell]
    row = np.maximum(cell - 1, 0)
    return _Line(values[row] + slope * (time.offset - times[row]), slope * time.rise)
