"""What each operation means in generated source, whether that is one straight loop or many small ones."""

import collections
import math
from collections.abc import Callable, Collection, Container, Iterable, Mapping, Sequence
from typing import NamedTuple

from stochepi.expressions.tree import COMPARISONS, ONE, Expr, walk

_FORMS = {
    **{op: f"{{0}} {op} {{1}}" for op in "+-*/"},
    **{op: f"select({{0}} {op} {{1}}, 1.0, 0.0)" for op in COMPARISONS},
    **{name: f"math.{name}({{0}})" for name in ("exp", "log", "sin", "cos", "tanh")},
    "**": "math.pow({0}, {1})",
    "neg": "-{0}",
    "abs": "abs({0})",
    "sqrt": "sqrt({0})",
    "floor": "floor({0})",
    "ceil": "0.0 - floor(-{0})",
    "mod": "{0} - {1} * floor({0} / {1})",
    "where": "select({0} != 0.0, {1}, {2})",
    "min": "select(({1} < {0}) | ({1} != {1}), {1}, {0})",
    "max": "select(({1} > {0}) | ({1} != {1}), {1}, {0})",
    # One instruction each, for bounds of our own making: only a NaN in the first operand survives.
    "at_most": "select({0} > {1}, {1}, {0})",
    "at_least": "select({0} < {1}, {1}, {0})",
    "copy": "{0}",
}
POWERS = {
    2.0: "{0} * {0}",
    3.0: "{0} * {0} * {0}",
    4.0: "({0} * {0}) * ({0} * {0})",
    0.5: "sqrt({0})",
    -1.0: "1.0 / {0}",
}


class Varies(dict[Expr, bool]):
    """Whether each node differs between columns. It remembers, so ask a long chain from its leaves up."""

    def __init__(self, per_column: Container[str]) -> None:
        self.per_column = per_column

    def __missing__(self, node: Expr) -> bool:
        own = node.name in self.per_column or node.op == "copy"
        varies = self[node] = own or any(map(self.__getitem__, node.args))
        return varies

    def learn(self, nodes: Iterable[Expr]) -> None:
        """Asks some nodes in turn, so that none that stands on them has far to look."""
        for node in nodes:
            self.__getitem__(node)


class Lines(NamedTuple):
    """Source that computes some trees."""

    shared: list[str]  # the lines that hold for every column
    own: list[str]  # and those for one column
    results: list[str]  # the variable or number that each tree has become


def lines_of(
    trees: Sequence[Expr], varies: Varies, shared: Container[str], fetch: Callable[[Expr, Mapping[Expr, str]], str]
) -> Lines:
    """One line for each node. `fetch` gives the source of names and tables, from the variables so far."""
    nodes = [node for node in walk(*trees) if node.op != "numbers"]  # arrays are data, and leave no trace in source
    uses = collections.Counter(trees)
    for node in nodes:
        uses.update(node.args)
    before: list[str] = []
    body: list[str] = []
    text: dict[Expr, str] = {}
    for node in nodes:
        if not (node.name or node.args):
            text[node] = _number(node.value)
            continue
        if node.op in _FORMS:
            fusable = [arg.op == "*" and uses[arg] == 1 and varies[arg] for arg in node.args]
            value = _operation(node, text, fusable, shared)
        else:
            value = fetch(node, text)
        text[node] = f"v{len(text)}"
        (body if varies[node] else before).append(f"{text[node]} = {value}")
    return Lines(before, body, [text[tree] for tree in trees])


def op_of(node: Expr, shared: Container[str]) -> str:
    """A node's operation, or a quicker one where its bound is a parameter or the time, and so no NaN."""
    if node.op in ("min", "max") and node.args[1].name in shared:
        return "at_most" if node.op == "min" else "at_least"
    return node.op


def copied(tree: Expr, number: int = 0) -> Expr:
    """A node that puts a value into a row of its own. Copies with different numbers are different nodes."""
    return Expr("copy", (tree,), value=number)


def regrouped(trees: Collection[Expr], varies: Varies, rows: Container[str]) -> list[Expr]:
    """The trees with each product's shared factors gathered, so that those are multiplied outside the loop.

    An operation that has no form here is left to a kernel, which gets all its operands as rows.
    """

    def as_row(arg: Expr) -> Expr:
        is_row = arg.name in rows if arg.name else varies[arg]
        return arg if is_row or arg.op == "numbers" else copied(arg)

    new: dict[Expr, Expr] = {}
    for node in walk(*trees):
        result = node
        if varies[node] and node.args:
            args = tuple([new[arg] for arg in node.args])
            result = _regroup(node, args if node.op in _FORMS else tuple(map(as_row, args)), varies)
        new[node] = result
        if result is not node:
            varies.learn([result])
    return [new[tree] for tree in trees]


def _regroup(node: Expr, args: tuple[Expr, ...], varies: Varies) -> Expr:
    if node.op in ("*", "/", "neg"):
        (shared, own), (other_shared, other) = _factors(args[0], varies), _factors(args[-1], varies)
        in_order = other_shared is ONE and ONE in (shared, own)  # as most are, which spares making them again
        if node.op == "*" and not in_order:
            return (shared * other_shared) * (own * other)
        if node.op == "/":
            return (shared / other_shared) * (own / other)
        if node.op == "neg" and shared is not ONE:
            return -shared * own
    return node if args == node.args else Expr(node.op, args)


def _factors(tree: Expr, varies: Varies) -> tuple[Expr, Expr]:
    """The factor that all columns share, and the rest."""
    if not varies[tree]:
        return tree, ONE
    return (tree.args[0], tree.args[1]) if tree.op == "*" and not varies[tree.args[0]] else (ONE, tree)


def _number(value: float) -> str:
    return "math.nan" if math.isnan(value) else f"({value!r})".replace("inf", "math.inf")


def _operation(node: Expr, text: Mapping[Expr, str], fusable: list[bool], shared: Container[str]) -> str:
    """Products are fused into sums here: fast-math flags would do it differently on each processor."""
    if node.op in ("+", "-") and any(fusable):
        a, b, sign = node.args[0], node.args[1], node.op.strip("+")
        if fusable[1]:
            return f"fma({sign}{text[b.args[0]]}, {text[b.args[1]]}, {text[a]})"
        return f"fma({text[a.args[0]]}, {text[a.args[1]]}, {sign}{text[b]})"
    form = _FORMS[op_of(node, shared)]
    if node.op == "**" and node.args[1].op == "num":
        form = POWERS.get(node.args[1].value, form)
    return form.format(*(text[arg] for arg in node.args))
