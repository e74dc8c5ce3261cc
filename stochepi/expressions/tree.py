"""Expression trees. Every engine works from these, and never from a user's text.

Equal trees are one object, so comparing them is free and shared terms are computed once.
"""

from __future__ import annotations

import operator
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from stochepi.numerics.arrays import Array, Numbers

T = TypeVar("T")
Operations = Mapping[str, Callable[..., Any]]  # what each `op` means in some algebra
Point = Mapping[str, Numbers]  # a value for each name
NodeKey = tuple[str, tuple["Expr", ...], str, float]

COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
# Python's own operators, which sympy and CasADi both overload.
ARITHMETIC: Operations = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "neg": operator.neg,
}
NUMPY: Operations = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.true_divide,
    "**": np.power,
    "neg": np.negative,
    "min": np.minimum,
    "max": np.maximum,
    "at_least": np.maximum,
    "at_most": np.minimum,
    "where": lambda test, a, b: np.where(test != 0, a, b),
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor")},
    **{op: lambda a, b, test=test: 1.0 * test(a, b) for op, test in COMPARISONS.items()},
}


class Expr:
    """A number (`op` "num"), a name (`op` "var") or an operation on `args`."""

    __slots__ = ("__weakref__", "args", "depth", "name", "names", "op", "size", "value")
    op: str
    args: tuple[Expr, ...]
    name: str
    value: float
    names: frozenset[str]
    size: int
    depth: int

    def __new__(cls, op: str, args: tuple[Expr, ...] = (), name: str = "", value: float = 0.0) -> Expr:
        key = (op, args, name, value)
        node = _ALIVE.get(key)
        if node is None:
            node = super().__new__(cls)
            node.op, node.args, node.name, node.value = key
            node.names, node.size, node.depth = frozenset([name] if name else []), 1, 1
            for arg in args:
                node.names |= arg.names
                node.size += arg.size
                node.depth = max(node.depth, arg.depth + 1)
            _ALIVE[key] = node
        return node

    def __reduce__(self) -> tuple[type[Expr], NodeKey]:
        return Expr, (self.op, self.args, self.name, self.value)

    def __add__(self, other: Expr | float) -> Expr:
        return apply("+", self, other)

    def __sub__(self, other: Expr | float) -> Expr:
        return apply("-", self, other)

    def __mul__(self, other: Expr | float) -> Expr:
        return apply("*", self, other)

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply("/", self, other)

    def __neg__(self) -> Expr:
        return apply("neg", self)


_ALIVE: weakref.WeakValueDictionary[NodeKey, Expr] = weakref.WeakValueDictionary()


def num(value: float) -> Expr:
    """A number."""
    return Expr("num", value=float(value) + 0.0)


def var(name: str) -> Expr:
    """A name."""
    return Expr("var", name=name)


ZERO, ONE = num(0), num(1)


def apply(op: str, *operands: Expr | float) -> Expr:
    """An operation, with numbers folded and neutral terms dropped."""
    args = tuple(x if isinstance(x, Expr) else num(x) for x in operands)
    a, b = args[0], args[-1]
    if (op in ("+", "-") and b is ZERO) or (op in ("*", "/", "**") and b is ONE):
        return a
    if (op == "+" and a is ZERO) or (op == "*" and a is ONE):
        return b
    if op in NUMPY and all(arg.op == "num" for arg in args):
        with np.errstate(all="ignore"):
            return num(NUMPY[op](*(arg.value for arg in args)))
    if (op in ("*", "/") and a is ZERO) or (op == "*" and b is ZERO):
        return ZERO
    if op == "-" and a is ZERO:
        return -b
    if op in ("min", "max") and b.op == "num" and b.value == (np.inf if op == "min" else -np.inf):
        return a
    if op == "where" and (a.op == "num" or args[1] is b):
        return b if a is ZERO else args[1]
    return Expr(op, args)


def where(test: Expr, a: Expr | float, b: Expr | float) -> Expr:
    """`a` where `test` is not zero, and `b` elsewhere."""
    return apply("where", test, a, b)


def minimum(a: Expr, b: Expr | float) -> Expr:
    """The smaller of two values."""
    return apply("min", a, b)


def maximum(a: Expr, b: Expr | float) -> Expr:
    """The larger of two values."""
    return apply("max", a, b)


def floor(x: Expr) -> Expr:
    """The whole number at or below `x`."""
    return apply("floor", x)


def clip(x: Expr, low: Expr | float, high: Expr | float) -> Expr:
    """`x` kept within bounds."""
    return minimum(maximum(x, low), high)


def at_least(x: Expr, bound: Expr) -> Expr:
    """`maximum` in one machine instruction, for generated code and a bound that is never NaN."""
    return Expr("at_least", (x, bound))


def at_most(x: Expr, bound: Expr) -> Expr:
    """`minimum` in one machine instruction, for generated code and a bound that is never NaN."""
    return Expr("at_most", (x, bound))


def total(terms: Iterable[Expr]) -> Expr:
    """The sum of terms."""
    return sum(terms, ZERO)


def terms_of(tree: Expr) -> list[Expr]:
    """What a tree adds and subtracts, without the signs."""
    return [term for arg in tree.args for term in terms_of(arg)] if tree.op in ("+", "-", "neg") else [tree]


def root_power(node: Expr) -> float:
    """The power of a root such as `sqrt(u)` or `u**0.7`, or 0 if the node is none."""
    power = 0.5 if node.op == "sqrt" else node.args[1].value if node.op == "**" else 0.0
    return power if 0 < power < 1 else 0.0


def walk(*roots: Expr, skip: Collection[Expr] = ()) -> Iterator[Expr]:
    """Each distinct node once, operands first."""
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif node not in seen and node not in skip:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))


def fold(root: Expr, visit: Callable[[Expr, list[T]], T], done: dict[Expr, T] | None = None) -> T:
    """`visit(node, results of its operands)` from the leaves up; nodes in `done` are not entered."""
    results: dict[Expr, T] = {} if done is None else done
    for node in walk(root, skip=results):
        results[node] = visit(node, [results[arg] for arg in node.args])
    return results[root]


def rebuild(node: Expr, args: list[Expr]) -> Expr:
    """`node` with other operands."""
    return apply(node.op, *args) if args else node


def replace_nodes(root: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """`root` with whole subtrees replaced."""
    return fold(root, rebuild, dict(replacements))


def substitute(root: Expr, values: Mapping[str, Expr | float]) -> Expr:
    """`root` with names replaced."""
    replacements = {}
    for name in root.names & values.keys():
        value = values[name]
        replacements[var(name)] = value if isinstance(value, Expr) else num(value)
    return replace_nodes(root, replacements) if replacements else root


def evaluate(root: Expr, values: Point, operations: Operations = NUMPY) -> Any:
    """The value of a tree, in numpy or in whatever algebra `operations` gives."""

    def visit(node: Expr, args: list[Numbers]) -> Any:
        if args:
            return operations[node.op](*args)
        return values[node.name] if node.name else node.value

    if not root.args:
        return visit(root, [])
    with np.errstate(all="ignore"):
        return fold(root, visit)


def values_of(trees: Iterable[Expr], constants: Point) -> Array:
    """The numbers that expressions of parameters stand for."""
    return np.array([evaluate(tree, constants) for tree in trees], dtype=float)


def names_in(roots: Iterable[Expr]) -> frozenset[str]:
    """Every name that any of the trees uses."""
    return frozenset[str]().union(*(root.names for root in roots))
