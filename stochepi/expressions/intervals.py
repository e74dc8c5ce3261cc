"""Bounds on an expression from bounds on its names, by interval arithmetic. They always hold, and may be loose."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stochepi.expressions.tree import COMPARISONS, NUMPY, TABLES, Expr, fold


class Interval(NamedTuple):
    """The numbers from `low` to `high`."""

    low: float
    high: float


ANYTHING = Interval(-math.inf, math.inf)
# Over a box, these take their extremes at its corners, unless an operand changes sign inside it.
_EXTREME_AT_CORNERS = ("+", "-", "*", "neg", "min", "max", "exp", "tanh", "floor", "ceil")


def interval_of(root: Expr, ranges: Mapping[str, Interval], done: dict[Expr, Interval] | None = None) -> Interval:
    """Where an expression lies if its names lie in `ranges`. A name that is not there may be anything.

    Several expressions with the same `ranges` may share one `done`.
    """

    def visit(node: Expr, operands: list[Interval]) -> Interval:
        if node.op == "sum":
            return _of_sum(node.args[0].numbers.tolist(), operands[1:])
        if operands:
            return _combined(node.op, operands)
        if node.data:
            return Interval(float(node.numbers.min()), float(node.numbers.max()))
        return ranges.get(node.name, ANYTHING) if node.name else Interval(node.value, node.value)

    with np.errstate(all="ignore"):
        return fold(root, visit, done)


def _combined(op: str, operands: list[Interval]) -> Interval:
    first, last = operands[0], operands[-1]
    if op in _EXTREME_AT_CORNERS:
        return _over_corners(op, operands)
    if op in COMPARISONS:
        return Interval(0.0, 1.0)
    if op in TABLES:
        return operands[1]
    if op == "mod":
        return Interval(min(last.low, 0.0), max(last.high, 0.0))
    if op in ("sin", "cos"):
        return Interval(-1.0, 1.0)
    if op == "where":
        return Interval(min(operands[1].low, last.low), max(operands[1].high, last.high))
    if op == "lag":
        return ANYTHING  # a history need not keep to the range of its state
    if op in ("sqrt", "log"):
        return _over_corners(op, [Interval(max(first.low, 0.0), max(first.high, 0.0))])
    if op == "abs":
        return _magnitude(first)
    if op == "/" and (last.low >= 0 or last.high < 0):
        return _over_corners(op, operands)
    if op == "**" and last.low == last.high and last.low % 2 == 0:
        return _over_corners(op, [_magnitude(first), last])
    if op == "**" and first.low >= 0:
        return _over_corners(op, operands)
    return ANYTHING


def _of_sum(weights: list[float], terms: list[Interval]) -> Interval:
    low = high = 0.0
    for weight, term in zip(weights, terms, strict=True):
        low += weight * (term.low if weight > 0 else term.high)
        high += weight * (term.high if weight > 0 else term.low)
    return ANYTHING if math.isnan(low) or math.isnan(high) else Interval(low, high)


def _magnitude(x: Interval) -> Interval:
    return Interval(max(x.low, -x.high, 0.0), max(-x.low, x.high))


def _over_corners(op: str, operands: list[Interval]) -> Interval:
    values = [float(NUMPY[op](*map(float, corner))) for corner in itertools.product(*operands)]
    if op in ("*", "/"):  # 0*inf, 0/0 and inf/inf: the other corners hold whatever else these can come to
        values = [0.0 if math.isnan(value) else value + 0.0 for value in values]
    return ANYTHING if any(map(math.isnan, values)) else Interval(min(values), max(values))
