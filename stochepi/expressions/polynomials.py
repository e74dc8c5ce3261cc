"""Recognising an expression as a line or a parabola in one of its names, for which engines have closed forms."""

from stochepi.expressions.tree import ONE, ZERO, Expr, apply, fold, num, where

Coefficients = list[Expr]  # of 1, x and x², as far as they go
_HIGHEST_DEGREE = 2


def polynomial(root: Expr, name: str) -> Coefficients | None:
    """The coefficients of `root` as a polynomial in `name`, or None if it is none of degree two or less."""

    def visit(node: Expr, parts: list[Coefficients | None]) -> Coefficients | None:
        if name not in node.names:
            return [node]
        if node.op == "var":
            return [ZERO, ONE]
        operands = [part for part in parts if part is not None]
        return _combined(node, operands) if len(operands) == len(parts) else None

    return fold(root, visit)


def _combined(node: Expr, operands: list[Coefficients]) -> Coefficients | None:
    """The coefficients of an operation, from those of its operands."""
    length = max(map(len, operands))
    padded = [operand + [ZERO] * (length - len(operand)) for operand in operands]
    if node.op == "sum":
        return [apply("sum", node.args[0], *terms) for terms in zip(*padded[1:], strict=True)]
    if node.op in ("+", "-", "neg"):
        return [apply(node.op, *terms) for terms in zip(*padded, strict=True)]
    if node.op == "where" and len(operands[0]) == 1:
        return [where(node.args[0], a, b) for a, b in zip(*padded[1:], strict=True)]
    if node.op == "/" and len(operands[1]) == 1:
        return [term / node.args[1] for term in operands[0]]
    if node.op == "*":
        return _product(operands[0], operands[1])
    if node.op == "**" and node.args[1] is num(2):
        return _product(operands[0], operands[0])
    return None


def _product(a: Coefficients, b: Coefficients) -> Coefficients | None:
    degree = (len(a) - 1) + (len(b) - 1)
    if degree > _HIGHEST_DEGREE:
        return None
    result = [ZERO] * (degree + 1)
    for i, x in enumerate(a):
        for j, y in enumerate(b):
            result[i + j] += x * y
    return result
