"""A model's flows as the jumps between the nodes of a grid."""

from collections.abc import Sequence
from typing import NamedTuple

from stochepi.expressions.intervals import interval_of
from stochepi.expressions.tree import (
    COMPARISONS,
    ONE,
    ZERO,
    Expr,
    apply,
    at_least,
    fold,
    rebuild,
    substitute,
    var,
    where,
)
from stochepi.numerics.axes import Axis, WholeAxis
from stochepi.pde.bounds import ranges_on
from stochepi.pde.jumps import Change
from stochepi.system.system import System


class Jump(NamedTuple):
    """All the flows that make one change."""

    change: Change
    rate: Expr
    written_rate: Expr  # the same if no flow runs backwards, and simpler in the controls


def jumps_on(system: System, axes: Sequence[Axis]) -> list[Jump]:
    """Those that move any axis of whole people. A flow whose rate may be negative has a second one, backwards."""
    ranges, jumps = ranges_on(system, axes), dict[Change, Jump]()

    def add(change: Change, rate: Expr, written_rate: Expr) -> None:
        possible = ONE
        for axis, step in zip(axes, change, strict=True):
            if step < 0 and axis.name not in system.equations.signed:
                possible *= apply(">=", var(axis.name), -step)
        _, so_far, written_so_far = jumps.get(change, (change, ZERO, ZERO))
        jumps[change] = Jump(
            change, so_far + where(possible, rate, 0), written_so_far + where(possible, written_rate, 0)
        )

    for flow in system.equations.flows:
        change = tuple(flow.change.get(axis.name, 0) * isinstance(axis, WholeAxis) for axis in axes)
        if not any(change):
            continue
        rate = exact_at_zero(system.close(flow.rate), axes)
        if interval_of(rate, ranges).low >= 0:
            add(change, rate, rate)
        else:
            add(change, at_least(rate, ZERO), rate)
            add(tuple(-step for step in change), at_least(-rate, ZERO), ZERO)
    return list(jumps.values())


def exact_at_zero(tree: Expr, axes: Sequence[Axis]) -> Expr:
    """A tree whose conditions see an empty compartment as 0, though its node is held just above that."""
    exact = {}
    for axis in axes:
        if isinstance(axis, WholeAxis) and axis.low == 0:
            exact[axis.name] = where(apply("<", var(axis.name), 1), 0, var(axis.name))

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op in COMPARISONS:
            return substitute(node, exact)
        if node.op == "where":
            return where(substitute(node.args[0], exact), *args[1:])
        return rebuild(node, args)

    return fold(tree, visit) if exact else tree
