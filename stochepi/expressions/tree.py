"""Expression trees. Every engine works from these, and never from a user's text.

Equal trees are one object, so comparing them is free and shared terms are computed once.
"""

from __future__ import annotations

import operator
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from stochepi.numerics.arrays import Array, Numbers

T = TypeVar("T")
Operations = Mapping[str, Callable[..., Any]]  # what each `op` means in some algebra
Point = Mapping[str, Numbers]  # a value for each name
NodeKey = tuple[str, tuple["Expr", ...], str, float, bytes]

_KEPT_NAMES = 256  # a node keeps no more: each of n rates that read a total of n states would hold a copy of them all
_COUNTLESS = 2**60  # a size doubles with each term that is used twice, so it is counted no further than this


def _sum_of_products(weights: Array, *terms: Any) -> Any:
    return sum(map(operator.mul, weights.tolist(), terms))


def _spectral_radius(layout: Array, *entries: Numbers) -> Numbers:
    """`layout` holds the number of rows, and then where each entry lies in the matrix."""
    size, cells = int(layout[0]), np.stack(np.broadcast_arrays(*entries), axis=-1)
    radii = np.full(cells.shape[:-1], np.nan)
    for at in map(tuple, np.argwhere(np.isfinite(cells).all(axis=-1))):
        matrix = np.bincount(layout[1:].astype(int), cells[at], size * size).reshape(size, size)
        radii[at] = abs(np.linalg.eigvals(matrix)).max()
    return radii


def _held(times: Array, values: Array, t: Numbers) -> Numbers:
    return values[np.maximum(np.searchsorted(times, t, "right") - 1, 0)] + 0 * t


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
    "sum": _sum_of_products,
}
TABLES = ("held", "interpolated")  # their operands are the times, the values, and the time at which to read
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
    "mod": lambda a, b: a - b * np.floor(np.true_divide(a, b)),
    "sum": _sum_of_products,
    "radius": _spectral_radius,
    "held": _held,
    "interpolated": lambda times, values, t: np.interp(t, times, values),
    "where": lambda test, a, b: np.where(test != 0, a, b),
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor", "ceil")},
    **{op: lambda a, b, test=test: 1.0 * test(a, b) for op, test in COMPARISONS.items()},
}


class Expr:
    """A number (`op` "num"), a name (`op` "var") or an operation on `args`.

    The weights of a `sum` and the columns of a table are leaves too (`op` "numbers"), which hold an array as `data`.
    """

    __slots__ = ("__weakref__", "_names", "args", "data", "depth", "name", "op", "size", "value")
    op: str
    args: tuple[Expr, ...]
    name: str
    value: float
    data: bytes
    size: int
    depth: int
    _names: frozenset[str] | None

    def __new__(
        cls, op: str, args: tuple[Expr, ...] = (), name: str = "", value: float = 0.0, data: bytes = b""
    ) -> Expr:
        key = (op, args, name, value, data)
        node = _ALIVE.get(key)
        if node is None:
            node = super().__new__(cls)
            node.op, node.args, node.name, node.value, node.data = key
            node._names = None if args else frozenset([name] if name else [])
            size = depth = 0
            for arg in args:
                size += arg.size
                depth = arg.depth if arg.depth > depth else depth
            if op in ("sum", "radius"):  # it is written once, however many terms it has
                size = max(arg.size for arg in args)
            node.size, node.depth = min(size + 1, _COUNTLESS), depth + 1
            _ALIVE[key] = node
        return node

    def __reduce__(self) -> tuple[type[Expr], NodeKey]:
        return Expr, (self.op, self.args, self.name, self.value, self.data)

    @property
    def names(self) -> frozenset[str]:
        """The names in the tree. They are found when first asked for, since a large model could not hold them all."""
        if self._names is not None:
            return self._names
        known, seen, pending = [], set(self.args), list(self.args)
        while pending:
            node = pending.pop()
            if node._names is not None or node.op == "sum":  # noqa: SLF001 (this class's own)
                known.append(node.names)
            else:
                pending += [arg for arg in node.args if arg not in seen]
                seen.update(node.args)
        names = frozenset[str]().union(*known)
        if len(names) <= _KEPT_NAMES or self.op == "sum":
            self._names = names
        return names

    @property
    def numbers(self) -> Array:
        """The array of a leaf that holds one."""
        return np.frombuffer(self.data)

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


def array_leaf(values: ArrayLike) -> Expr:
    """An array, as an operand of a `sum` or a table."""
    return Expr("numbers", data=(np.asarray(values, float) + 0.0).tobytes())


ZERO, ONE = num(0), num(1)


def apply(op: str, *operands: Expr | float) -> Expr:
    """An operation, with numbers folded and neutral terms dropped."""
    args = tuple(x if isinstance(x, Expr) else num(x) for x in operands)
    a, b = args[0], args[-1]
    if op == "sum":
        return weighted_sum(a.numbers.tolist(), args[1:])
    if op in TABLES and b.op == "num":
        return num(NUMPY[op](a.numbers, args[1].numbers, b.value))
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


def weighted_sum(weights: Sequence[float], terms: Sequence[Expr]) -> Expr:
    """The sum of terms times numbers, as one node however many they are. Zeros cost nothing."""
    constant, kept_weights, kept = 0.0, [], []
    for weight, term in zip(weights, terms, strict=True):
        if weight and term.op == "num":
            constant += weight * term.value
        elif weight:
            kept_weights.append(weight)
            kept.append(term)
    if len(kept) > 1:
        return Expr("sum", (array_leaf(kept_weights), *kept)) + constant
    return kept[0] * kept_weights[0] + constant if kept else num(constant)


def written_out(tree: Expr, done: dict[Expr, Expr] | None = None) -> Expr:
    """`tree` with each `sum` as additions and products. Several trees may share one `done`."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op != "sum":
            return rebuild(node, args)
        return total(num(weight) * term for weight, term in zip(args[0].numbers.tolist(), args[1:], strict=True))

    return fold(tree, visit, done)


def has_factor(tree: Expr, factor: Expr) -> bool:
    """Whether a tree is a product or a quotient with this factor above the line."""
    above = tree.args if tree.op == "*" else tree.args[:1] if tree.op == "/" else ()
    return tree is factor or any(has_factor(arg, factor) for arg in above)


def terms_of(tree: Expr) -> list[Expr]:
    """What a tree adds and subtracts, without the signs."""
    if tree.op == "sum":
        return terms_of(written_out(tree))
    return [term for arg in tree.args for term in terms_of(arg)] if tree.op in ("+", "-", "neg") else [tree]


def root_power(node: Expr) -> float:
    """The power of a root such as `sqrt(u)` or `u**0.7`, or 0 if the node is none."""
    power = 0.5 if node.op == "sqrt" else node.args[1].value if node.op == "**" else 0.0
    return power if 0 < power < 1 else 0.0


def walk(*roots: Expr, skip: Collection[Expr] = ()) -> Iterator[Expr]:
    """Each distinct node once, operands first."""
    seen: set[Expr] = set()
    entered: list[Expr] = []
    operands = [iter(roots)]  # those that are left of each node that was entered
    while True:
        for node in operands[-1]:
            if node not in seen and node not in skip:
                seen.add(node)
                if node.args:
                    entered.append(node)
                    operands.append(iter(node.args))
                    break
                yield node
        else:
            if not entered:
                return
            operands.pop()
            yield entered.pop()


def fold(root: Expr, visit: Callable[[Expr, list[T]], T], done: dict[Expr, T] | None = None) -> T:
    """`visit(node, results of its operands)` from the leaves up; nodes in `done` are not entered."""
    results: dict[Expr, T] = {} if done is None else done
    for node in walk(root, skip=results):
        results[node] = visit(node, [results[arg] for arg in node.args])
    return results[root]


def rebuild(node: Expr, args: list[Expr]) -> Expr:
    """`node` with other operands."""
    return node if tuple(args) == node.args else apply(node.op, *args)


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
    if not root.args:
        return _leaf_value(root, values)
    return evaluate_all([root], values, operations)[0]


def evaluate_all(roots: Iterable[Expr], values: Point, operations: Operations = NUMPY) -> list[Any]:
    """The values of several trees, with the terms that they share computed once."""

    def visit(node: Expr, args: list[Numbers]) -> Any:
        return operations[node.op](*args) if args else _leaf_value(node, values)

    done: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        return [fold(root, visit, done) for root in roots]


def _leaf_value(leaf: Expr, values: Point) -> Numbers:
    return values[leaf.name] if leaf.name else leaf.numbers if leaf.data else leaf.value


def values_of(trees: Iterable[Expr], constants: Point) -> Array:
    """The numbers that expressions of parameters stand for."""
    return np.array(evaluate_all(trees, constants), dtype=float)


def names_in(roots: Iterable[Expr]) -> frozenset[str]:
    """Every name that any of the trees uses."""
    return frozenset(node.name for node in walk(*roots) if node.name)
