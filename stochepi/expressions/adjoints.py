"""Reverse-mode differentiation of trees: the slopes of a weighted sum of results, in every name at once."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from stochepi.expressions.tree import (
    COMPARISONS,
    ZERO,
    Expr,
    apply,
    array_leaf,
    floor,
    total,
    var,
    walk,
    weighted_sum,
    where,
)

_FLAT = frozenset([*COMPARISONS, "floor", "ceil", "held"])
_CHAINED_TERMS = 8  # more shares than this are added as one `sum`, which looped code runs as a row of a matrix


def adjoints(weights: Sequence[tuple[Expr, Expr]], names: Collection[str]) -> dict[str, Expr]:
    """The slope in each of `names` of the sum of result times weight, over pairs (result, weight).

    The weights are taken as constants. At a kink the slope is that of one side, and a root has none at zero.
    """
    nodes = list(walk(*(result for result, _ in weights)))
    active: set[Expr] = set()
    for node in nodes:
        if node.name in names or (node.op not in _FLAT and not active.isdisjoint(node.args)):
            active.add(node)
    # A branch that is not taken may be NaN, and zero times its slope would be too.
    in_branch = set(walk(*(branch for node in nodes if node.op == "where" for branch in node.args[1:])))

    shares: dict[Expr, list[tuple[float, Expr]]] = {node: [] for node in active}
    for result, weight in weights:
        if result in active:
            shares[result].append((1.0, weight))
    for node in reversed(nodes):
        if node in active and node.args and (adjoint := _added(shares[node])) is not ZERO:
            for operand, factor, share in _shares(node, adjoint, active):
                is_risky = node in in_branch and share is not adjoint and node.op != "where"
                shares[operand].append((factor, where(adjoint, share, 0) if is_risky else share))
    return {name: _added(shares.get(var(name), [])) for name in names}


def _added(shares: Sequence[tuple[float, Expr]]) -> Expr:
    if len(shares) > _CHAINED_TERMS:
        return weighted_sum([factor for factor, _ in shares], [share for _, share in shares])
    gains = total(share * factor for factor, share in shares if factor > 0)
    return gains - total(share * -factor for factor, share in shares if factor < 0)


def _shares(node: Expr, adjoint: Expr, active: Collection[Expr]) -> Iterator[tuple[Expr, float, Expr]]:
    """What each active operand gets of a node's adjoint, as a number times a tree."""
    if node.op in ("+", "-", "neg", "sum"):
        factors = {"+": (1.0, 1.0), "-": (1.0, -1.0), "neg": (-1.0,)}.get(node.op) or (0.0, *node.args[0].numbers)
        found: Mapping[int, tuple[float, Expr]] = {k: (float(factor), adjoint) for k, factor in enumerate(factors)}
    else:
        found = {k: (1.0, _share(node, k, adjoint)) for k, operand in enumerate(node.args) if operand in active}
    for k, (factor, share) in found.items():
        if node.args[k] in active and share is not ZERO:
            yield node.args[k], factor, share


def _share(node: Expr, k: int, adjoint: Expr) -> Expr:
    """The adjoint times the node's slope in its k-th operand."""
    a, b = node.args[0], node.args[-1]
    match node.op, k:
        case "*", _:
            return adjoint * node.args[1 - k]
        case "/", 0:
            return adjoint / b
        case "/", 1:
            return -(adjoint / b * node)
        case "**", 0:
            slope = adjoint * (b * apply("**", a, b - 1))
            return slope if b.op == "num" and b.value >= 1 else where(a, slope, where(apply("==", b, 1), adjoint, 0))
        case "**", 1:
            return where(apply(">", a, 0), adjoint * node * apply("log", a), 0)
        case "sqrt", _:
            return where(node, adjoint * 0.5 / node, 0)
        case "exp", _:
            return adjoint * node
        case "log", _:
            return adjoint / a
        case "sin", _:
            return adjoint * apply("cos", a)
        case "cos", _:
            return -(adjoint * apply("sin", a))
        case "tanh", _:
            return adjoint - adjoint * node * node
        case "abs", _:
            return where(apply("<", a, 0), -adjoint, adjoint)
        case (("min" | "at_most" | "max" | "at_least"), _):
            # A tie goes to the bound, so that nothing grows back through a compartment that is empty for good.
            first_wins = apply("<" if node.op in ("min", "at_most") else ">", a, b)
            return where(first_wins, 0, adjoint) if k else where(first_wins, adjoint, 0)
        case "where", _:
            return (ZERO, where(a, adjoint, 0), where(a, 0, adjoint))[k]
        case "mod", _:
            return -(adjoint * floor(a / b)) if k else adjoint
        case "interpolated", _:
            rises = np.diff(node.args[1].numbers) / np.diff(a.numbers)
            return adjoint * apply("held", array_leaf([-np.inf, *a.numbers]), array_leaf([0, *rises, 0]), b)
    raise ValueError(f"No adjoint is known for {node.op}.")
