"""Path statistics that stop where their path leaves the domain.

Such a path keeps its states, while the time runs on for the others, and with it the inputs, controls and delayed
values. So each statistic takes in only the steps that the path made, and then its exit. No control acts at the exit,
and no delayed value is known there: what reads those is last seen just before it.
"""

import math
from collections.abc import Collection

from stochepi.expressions.lags import lags_in
from stochepi.expressions.path_statistics import LAST_FINITE, PATH_STATISTICS
from stochepi.expressions.tree import ZERO, Expr, apply, maximum, minimum, replace_nodes, substitute, walk, where
from stochepi.expressions.variables import TIME
from stochepi.montecarlo.stopping import END, RUNNING


def never_as_infinite(outcome: Expr) -> Expr:
    """An outcome in which a first time that never comes is later than any other, and not NaN."""
    firsts = [node for node in walk(outcome) if node.op == "first_time"]
    return replace_nodes(outcome, {node: where(apply("<", node, math.inf), node, math.inf) for node in firsts})


def until_exit(outcome: Expr, controls: Collection[str]) -> Expr:
    """An outcome whose statistics stop at the exit. Its first times must be infinite if they never come."""
    statistics = [node for node in walk(outcome) if node.op in PATH_STATISTICS]
    return replace_nodes(outcome, {node: _stopped(node.op, node.args[0], controls) for node in statistics})


def _stopped(op: str, operand: Expr, controls: Collection[str]) -> Expr:
    is_known_at_exit = operand.names.isdisjoint(controls) and not lags_in([operand])
    at_exit = substitute(operand, {TIME.name: END})
    if op == "integral":
        return apply(op, where(RUNNING, operand, 0))
    if op == "final" and is_known_at_exit:
        return apply(op, where(RUNNING, operand, at_exit))
    if op == "final":
        return apply(LAST_FINITE, where(RUNNING, operand, math.inf))
    if op == "peak":
        before = apply(op, where(RUNNING, operand, -math.inf))
        return maximum(before, apply("final", where(RUNNING, -math.inf, at_exit))) if is_known_at_exit else before
    before = never_as_infinite(apply(op, where(RUNNING, operand, 0)))
    holds_at_exit = where(RUNNING, 0, at_exit) if is_known_at_exit else ZERO
    return minimum(before, apply("final", where(holds_at_exit, END, math.inf)))
