"""Derivatives and LaTeX through sympy. Trees are converted node by node; no text reaches sympy's parser."""

import functools
from typing import Any

import sympy

from stochepi.expressions.tree import ARITHMETIC, ZERO, Expr, apply, fold, num, substitute, total, var, where
from stochepi.system.equations import Equations

_SMOOTH = {
    **ARITHMETIC,
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
}
_RELATIONS = {"<": "<", "<=": r"\le", ">": ">", ">=": r"\ge", "==": "=", "!=": r"\ne"}


def _to_sympy(node: Expr, args: list[Any]) -> Any:
    if node.op == "num":
        return sympy.Integer(int(node.value)) if node.value.is_integer() else sympy.Float(node.value)
    if node.op == "var":
        return sympy.Symbol(node.name.lstrip("@"))
    if node.op in _RELATIONS:
        return sympy.Symbol(f"[{{{sympy.latex(args[0])} {_RELATIONS[node.op]} {sympy.latex(args[1])}}}]")
    return _SMOOTH.get(node.op, sympy.Function(node.op))(*args)


def latex(equations: Equations) -> str:
    """The model's stochastic differential equations."""
    rows = []
    for name, velocity in equations.velocity.items():
        terms = [rf"\left({sympy.latex(fold(velocity, _to_sympy))}\right) dt"] + [
            rf"\left({sympy.latex(fold(column[name], _to_sympy))}\right) dW_{{{k}}}"
            for k, column in enumerate(equations.diffusion, 1)
            if name in column
        ]
        rows.append(f"d{sympy.latex(sympy.Symbol(name))} &= {' + '.join(terms)}")
    return "$$\\begin{aligned}" + r" \\ ".join(rows) + "\\end{aligned}$$"


def derivative(root: Expr, name: str) -> Expr:
    """The derivative of a tree; at a kink, that of one side."""

    def visit(node: Expr, slopes: list[Expr]) -> Expr:
        if name not in node.names or node.op in _RELATIONS:
            return ZERO
        if node.op == "var":
            return num(1)
        a = node.args[0]
        if node.op == "where":
            return where(a, *slopes[1:])
        if node.op == "abs":
            return where(apply("<", a, 0), -slopes[0], slopes[0])
        if node.op in ("min", "max"):
            return where(apply("==", node, a), *slopes)
        operands = {f"a{k}": arg for k, arg in enumerate(node.args)}
        partials = _partials(node.op, len(slopes))
        return total(
            substitute(partial, operands) * slope
            for partial, slope in zip(partials, slopes, strict=True)
            if slope is not ZERO
        )

    return fold(root, visit)


@functools.cache
def _partials(op: str, arity: int) -> list[Expr]:
    operands = [sympy.Symbol(f"a{k}") for k in range(arity)]
    return [_from_sympy(sympy.powsimp(sympy.diff(_SMOOTH[op](*operands), x))) for x in operands]


def _from_sympy(term: Any) -> Expr:
    if term.is_Number:
        return num(float(term))
    if term.is_Symbol:
        return var(term.name)
    op = {"Add": "+", "Mul": "*", "Pow": "**"}.get(type(term).__name__, type(term).__name__)
    args = [_from_sympy(arg) for arg in term.args]
    return apply(op, *args) if len(args) == 1 else functools.reduce(lambda a, b: apply(op, a, b), args)
