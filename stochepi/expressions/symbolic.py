"""Derivatives and LaTeX through sympy. Trees are converted node by node; no text reaches sympy's parser."""

import functools

import numpy as np
import sympy

from stochepi.expressions.tree import (
    ARITHMETIC,
    ONE,
    TABLES,
    ZERO,
    Expr,
    Operations,
    apply,
    array_leaf,
    floor,
    fold,
    num,
    substitute,
    var,
    where,
    written_out,
)
from stochepi.expressions.variables import label_of

_SMOOTH: Operations = {
    **ARITHMETIC,
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
}
_RELATIONS = {"<": "<", "<=": r"\le", ">": ">", ">=": r"\ge", "==": "=", "!=": r"\ne"}
_STEPWISE = ("floor", "ceil", "held")
_SYMPY_OPERATORS = {"Add": "+", "Mul": "*", "Pow": "**"}


def latex(tree: Expr) -> str:
    """A tree, typeset."""
    return str(sympy.latex(fold(written_out(tree), _to_sympy)))


def derivative(root: Expr, name: str) -> Expr:
    """The derivative of a tree; at a kink, that of one side."""

    def visit(node: Expr, slopes: list[Expr]) -> Expr:
        return ONE if node.name == name else slope_of(node, slopes)

    return fold(root, visit)


def slope_of(node: Expr, slopes: list[Expr]) -> Expr:
    """The derivative of an operation, from those of its operands."""
    if all(slope is ZERO for slope in slopes) or node.op in _RELATIONS or node.op in _STEPWISE:
        return ZERO
    first = node.args[0]
    if node.op == "where":
        return where(first, *slopes[1:])
    if node.op == "abs":
        return where(apply("<", first, 0), -slopes[0], slopes[0])
    if node.op in ("min", "max", "at_least", "at_most"):
        return where(apply("==", node, first), *slopes)
    if node.op == "sum":
        return apply("sum", first, *slopes[1:])
    if node.op == "mod":
        return slopes[0] - floor(first / node.args[1]) * slopes[1]
    if node.op == "interpolated":
        times, rises = first.numbers, np.diff(node.args[1].numbers) / np.diff(first.numbers)
        return apply("held", array_leaf([-np.inf, *times]), array_leaf([0, *rises, 0]), node.args[2]) * slopes[2]
    return _chain_rule(node, slopes)


def _chain_rule(node: Expr, slopes: list[Expr]) -> Expr:
    operands = {f"a{k}": arg for k, arg in enumerate(node.args)}
    result = ZERO
    for partial, slope in zip(_partials(node.op, len(slopes)), slopes, strict=True):
        if slope is not ZERO:
            result += substitute(partial, operands) * slope
    return result


@functools.cache
def _partials(op: str, arity: int) -> list[Expr]:
    """The derivatives of an operation in each of its operands, which are named a0, a1 and so on."""
    operands = [sympy.Symbol(f"a{k}") for k in range(arity)]
    operation = _SMOOTH[op](*operands)
    return [_from_sympy(sympy.powsimp(sympy.diff(operation, x))) for x in operands]


def _to_sympy(node: Expr, args: list[sympy.Expr]) -> sympy.Expr:
    if node.op == "num":
        return sympy.Integer(int(node.value)) if node.value.is_integer() else sympy.Float(node.value)
    if not args:
        return sympy.Symbol(label_of(node.name or node.op))
    if node.op in TABLES:
        return sympy.Function("input")(args[-1])
    if node.op in _RELATIONS:
        return sympy.Symbol(f"[{{{sympy.latex(args[0])} {_RELATIONS[node.op]} {sympy.latex(args[1])}}}]")
    return _SMOOTH.get(node.op, sympy.Function(node.op))(*args)


def _from_sympy(term: sympy.Expr) -> Expr:
    if term.is_Number:
        return num(float(term))
    if term.is_Symbol:
        return var(term.name)
    kind = type(term).__name__
    op = _SYMPY_OPERATORS.get(kind, kind)
    args = [_from_sympy(arg) for arg in term.args]
    return apply(op, *args) if len(args) == 1 else functools.reduce(lambda a, b: apply(op, a, b), args)
