"""What limits on a `mean`, a `probability` or a `peak` ask of a single path, in the terms that plans take.

On one path a mean is the value itself, and a probability is 0 or 1. So a limit on a probability says that its condition
must hold, or must not. A limit on a peak holds at every moment.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from stochepi.errors import ModelError
from stochepi.expressions.expectations import EXPECTATIONS
from stochepi.expressions.path_statistics import PATH_STATISTICS
from stochepi.expressions.tree import (
    COMPARISONS,
    ONE,
    ZERO,
    Expr,
    apply,
    evaluate,
    fold,
    maximum,
    minimum,
    num,
    rebuild,
    replace_nodes,
    walk,
    where,
)
from stochepi.expressions.variables import TIME
from stochepi.system.objective import Constraint, Objective

_EXTREMES = ("peak", "first_time")
_RISING = ("+", "min", "max", "exp", "log", "sqrt", "tanh")  # with each of their operands
_ROUNDING = 1e-12  # by which 1 - 0.95 may miss 0.05


class _Limit(NamedTuple):
    """As a `Constraint`, without its text."""

    small: Expr
    large: Expr
    equality: bool = False
    along_path: bool = False


_ALWAYS, _NEVER = _Limit(ZERO, ONE), _Limit(ONE, ZERO)


class _NoPlainFormError(Exception):
    """Says what stands in the way."""


def without_chance(objective: Objective) -> Objective:
    """The objective for one path without noise. Each constraint keeps its text and its place among the others."""
    if not any(map(needs_rewriting, objective.constraints)):
        return objective
    constraints = tuple(_rewritten(constraint, objective.constants) for constraint in objective.constraints)
    return dataclasses.replace(objective, constraints=constraints)


def needs_rewriting(constraint: Constraint) -> bool:
    """Whether it holds a mean, a probability, a peak or a first time."""
    return any(node.op in (*EXPECTATIONS, *_EXTREMES) for node in walk(constraint.small, constraint.large))


def _rewritten(constraint: Constraint, constants: Mapping[str, float]) -> Constraint:
    if not needs_rewriting(constraint):
        return constraint
    small, large = (fold(side, _without_mean) for side in (constraint.small, constraint.large))
    try:
        if any(node.op == "probability" for node in walk(small, large)):
            limit = _of_probabilities(small - large, constraint.equality, constants)
        else:
            limit = _of_comparison(small, large, constraint.equality, constants)
    except _NoPlainFormError as obstacle:
        raise ModelError(
            f"{constraint.place}: without noise it cannot be taken, since {obstacle}. Write what it asks of the one "
            'path, as in "I <= cap", "final(I) <= 1" or "integral(u) <= B".'
        ) from None
    return Constraint(constraint.text, *limit)


def _without_mean(node: Expr, args: list[Expr]) -> Expr:
    return args[0] if node.op == "mean" else rebuild(node, args)


def _of_probabilities(excess: Expr, equality: bool, constants: Mapping[str, float]) -> _Limit:
    """The limit that the conditions of some probabilities must meet, if `excess` is not to be positive."""
    chances = [node for node in walk(excess) if node.op == "probability"]

    def holds(values: Mapping[Expr, bool]) -> bool:
        rest = replace_nodes(excess, {node: num(value) for node, value in values.items()})
        if not _is_number(rest, constants):
            raise _NoPlainFormError("it sets a probability, which is then 0 or 1, against something that varies")
        amount = evaluate(rest, constants)
        return bool((abs(amount) if equality else amount) <= _ROUNDING)

    if len(chances) == 1:
        best = {chances[0]: not holds({chances[0]: False})}
    else:
        trends = {node: 0 if equality else _trend(excess, node, constants) for node in chances}
        if not all(trends.values()):
            raise _NoPlainFormError("its probabilities, each of which is then 0 or 1, can meet it in several ways")
        best = {node: trend < 0 for node, trend in trends.items()}
    if not holds(best):
        raise _NoPlainFormError("a probability is then 0 or 1, and neither meets it")
    needed = {node: value for node, value in best.items() if not holds(best | {node: not value})}
    if not holds({node: not value for node, value in best.items()} | needed):
        raise _NoPlainFormError("its probabilities, each of which is then 0 or 1, can meet it in several ways")
    return _all_of([_of_condition(node.args[0], value, constants) for node, value in needed.items()])


def _of_condition(condition: Expr, wanted: bool, constants: Mapping[str, float]) -> _Limit:
    """The limit under which a condition is true, or false, as `wanted`."""
    op, args = condition.op, condition.args
    if op == "num":
        return _ALWAYS if bool(condition.value) == wanted else _NEVER
    if op == "-" and args[0] is ONE:
        return _of_condition(args[1], not wanted, constants)
    if op in ("*", "min", "max"):
        parts = [_of_condition(arg, wanted, constants) for arg in args]
        return _all_of(parts) if wanted != (op == "max") else _any_of(parts)
    if op in ("<", "<=", ">", ">="):
        small, large = args if wanted == (op in ("<", "<=")) else args[::-1]
        return _of_comparison(small, large, False, constants)
    if op in COMPARISONS and wanted == (op == "=="):
        return _of_comparison(args[0], args[1], True, constants)
    if op == "peak" and not wanted:
        return _of_condition(args[0], False, constants)._replace(along_path=True)
    if op == "final":
        inner = _of_condition(args[0], wanted, constants)
        small, large = (side if _is_number(side, constants) else apply(op, side) for side in (inner.small, inner.large))
        return inner._replace(small=small, large=large)
    raise _NoPlainFormError("its condition comes to no limit on a value")


def _of_comparison(small: Expr, large: Expr, equality: bool, constants: Mapping[str, float]) -> _Limit:
    """`small <= large`, with no peak or first time left in it."""
    statistics = [node for node in walk(small, large) if node.op in PATH_STATISTICS]
    if not any(node.op in _EXTREMES for node in statistics):
        return _Limit(small, large, equality)
    if small.op == "max" and not equality:
        return _all_of([_of_comparison(arg, large, False, constants) for arg in small.args])
    if len(statistics) > 1:
        raise _NoPlainFormError("it joins a peak or a first time with another function of the whole path")
    (extreme,) = statistics
    trend = 0 if equality else _trend(small - large, extreme, constants)
    if extreme.op == "peak" and trend > 0:
        small, large = (replace_nodes(side, {extreme: extreme.args[0]}) for side in (small, large))
        return _Limit(small, large, along_path=True)
    if extreme.op == "first_time" and trend < 0:
        too_soon = replace_nodes(apply(">", small, large), {extreme: TIME})
        return _only_while(too_soon, _of_condition(extreme.args[0], False, constants), constants)
    raise _NoPlainFormError("a plan can keep a value under a limit, but cannot be asked to reach one at some moment")


def _only_while(window: Expr, limit: _Limit, constants: Mapping[str, float]) -> _Limit:
    """A limit that holds at every moment of a window, and outside it has room of about its own size."""
    small, large = limit.small, limit.large
    if limit.equality:
        raise _NoPlainFormError("its condition comes to no limit on a value")
    if _is_number(small, constants):
        return _Limit(small, where(window, large, small + (abs(evaluate(small, constants)) or 1.0)), along_path=True)
    room = abs(evaluate(large, constants)) if _is_number(large, constants) else 0.0
    return _Limit(where(window, small, large - (room or 1.0)), large, along_path=True)


def _all_of(limits: Sequence[_Limit]) -> _Limit:
    limits = [limit for limit in limits if limit != _ALWAYS]
    if len(limits) <= 1:
        return limits[0] if limits else _ALWAYS
    if any(limit.equality for limit in limits) or len({limit.along_path for limit in limits}) > 1:
        raise _NoPlainFormError("it joins conditions of different kinds, which need a constraint each")
    if len({limit.large for limit in limits}) == 1:
        return limits[0]._replace(small=functools.reduce(maximum, (limit.small for limit in limits)))
    worst = functools.reduce(maximum, (limit.small - limit.large for limit in limits))
    return _Limit(worst, ZERO, along_path=limits[0].along_path)


def _any_of(limits: Sequence[_Limit]) -> _Limit:
    if any(limit.equality or limit.along_path for limit in limits):
        raise _NoPlainFormError("it leaves a choice of which condition to meet")
    return _Limit(functools.reduce(minimum, (limit.small - limit.large for limit in limits)), ZERO)


def _is_number(tree: Expr, constants: Mapping[str, float]) -> bool:
    of_paths = (*PATH_STATISTICS, *EXPECTATIONS)
    return tree.names <= constants.keys() and not any(node.op in of_paths for node in walk(tree))


def _trend(tree: Expr, part: Expr, constants: Mapping[str, float]) -> int:
    """1 if the form of a tree shows that it rises with a part of it, -1 if that it falls, and else 0."""

    def sign_of(factor: Expr) -> float:
        return float(evaluate(factor, constants)) if _is_number(factor, constants) else 0.0

    def visit(node: Expr, trends: list[int | None]) -> int | None:  # None where the part is absent
        if all(trend is None for trend in trends):
            return None
        if node.op in _RISING:
            slopes = [1.0] * len(trends)
        elif node.op in ("-", "neg"):
            slopes = [1.0, -1.0][-len(trends) :]
        elif node.op == "sum":
            slopes = [0.0, *node.args[0].numbers.tolist()]
        elif node.op in ("*", "/"):
            slopes = [sign_of(node.args[1]), sign_of(node.args[0]) if node.op == "*" else 0.0]
        else:
            return 0
        effects = [slope * trend for slope, trend in zip(slopes, trends, strict=True) if trend is not None]
        return (min(effects) > 0) - (max(effects) < 0)

    known: dict[Expr, int | None] = {part: 1}
    return fold(tree, visit, known) or 0
