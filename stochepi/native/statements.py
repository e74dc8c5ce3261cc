"""Cutting trees into statements, of which a model with groups has many with the same shape.

A statement computes one node from values that lie in memory. Its shape is its tree with only the kind of each operand
left, so all the statements of one shape can share one compiled function.
"""

import collections
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from stochepi.expressions.tree import Expr, walk
from stochepi.native.forms import POWERS, Varies, op_of
from stochepi.native.routines import ROUTINES

ROW, SHARED, NORMAL = "row", "shared", "normal"  # the kinds of operands; a number is shared

_MOST_OPERATIONS = 48  # in a statement: enough for a rate with its chance of a leap
_MOST_SHAPES = 40  # in a function, at about 0.1 s each; rarer ones are cut into single operations
# A chain such as a + b + c + d is cut at every link, since its length may follow the size of a group.
_CHAINS = {"+": "+", "-": "+", "min": "min", "max": "max"}
_LONG_CHAIN = 3  # links


class Step(NamedTuple):
    """A node of a shape: an operand, whose `op` is its kind, an exponent, or an operation on earlier steps."""

    op: str
    args: tuple[int, ...] = ()
    value: float = 0.0


Shape = tuple[Step, ...]
COPY: Shape = (Step(ROW), Step("copy", (0,)))


@dataclass(slots=True, eq=False)
class Statement:
    """How to compute `result`. The shape of a routine's statement is the routine's name."""

    result: Expr
    shape: Shape | str
    operands: list[Expr]


def statements_of(
    roots: Collection[Expr], varies: Varies, normals: Collection[str], shared: Mapping[str, int]
) -> list[Statement]:
    """Statements that compute `roots`, each after those of its operands."""
    nodes = [node for node in walk(*roots) if node.args]
    varies.learn(nodes)
    homes = _homes(nodes, roots, varies)
    cutter = _Cutter(homes, varies, normals, shared)
    statements = [cutter.statement(node) for node in nodes if homes[node] is node]
    if len(cutter.shapes) <= _MOST_SHAPES:
        return statements
    counts = collections.Counter(statement.shape for statement in statements)
    common = dict(counts.most_common(_MOST_SHAPES))
    rare = {statement.result for statement in statements if statement.shape not in common}
    homes.update({node: node for node in nodes if homes[node] in rare})
    return [cutter.statement(node) for node in nodes if homes[node] is node]


def _homes(nodes: Sequence[Expr], roots: Collection[Expr], varies: Varies) -> dict[Expr, Expr]:
    """For each operation, the result of the statement that it is part of: that of all its users, or else itself."""
    links = _chain_links(nodes)
    homes = {root: root for root in roots}
    sizes: dict[Expr, int] = {}
    for node in reversed(nodes):
        home, is_routine = homes[node], node.op in ROUTINES
        full = sizes.get(home, 0) >= _MOST_OPERATIONS
        if full or is_routine or node in links or varies[node] != varies[home]:
            home = homes[node] = node
        sizes[home] = sizes.get(home, 0) + 1
        stands_alone = is_routine or node.op == "copy"
        for arg in node.args:
            if homes.setdefault(arg, home) is not home or stands_alone:
                homes[arg] = arg
    return homes


def _chain_links(nodes: Sequence[Expr]) -> set[Expr]:
    """Every link of the long chains, and the terms that they start from."""
    lengths: dict[Expr, int] = {}
    for node in nodes:
        if kind := _CHAINS.get(node.op):
            first = node.args[0]
            lengths[node] = lengths[first] + 1 if _CHAINS.get(first.op) == kind else 1
    links: set[Expr] = set()
    for node, length in reversed(lengths.items()):
        if length >= _LONG_CHAIN or (node in links and length > 0):
            links.update((node, node.args[0]))
    return links


class _Cutter:
    """Makes statements, whose equal shapes are one object."""

    def __init__(
        self, homes: Mapping[Expr, Expr], varies: Varies, normals: Collection[str], shared: Mapping[str, int]
    ) -> None:
        self.homes, self.varies, self.normals, self.shared = homes, varies, normals, shared
        self.shapes: dict[tuple[tuple[str, tuple[int, ...], float], ...], Shape] = {}

    def statement(self, result: Expr) -> Statement:
        if result.op in ROUTINES:
            return Statement(result, result.op, [arg for arg in result.args if arg.op != "numbers"])
        steps: list[tuple[str, tuple[int, ...], float]] = []  # plain tuples, which are far quicker to make
        operands: list[Expr] = []
        self._add(result, result, steps, operands, {})
        key = tuple(steps)
        shape = self.shapes.get(key) or self.shapes.setdefault(key, tuple(Step(*step) for step in steps))
        return Statement(result, shape, operands)

    def _add(
        self,
        node: Expr,
        result: Expr,
        steps: list[tuple[str, tuple[int, ...], float]],
        operands: list[Expr],
        seen: dict[Expr, int],
    ) -> int:
        """Adds the steps of a node, and returns the number of the last."""
        if node in seen:
            return seen[node]
        if node.args and self.homes[node] is result:
            if node.op == "**" and node.args[1].op == "num" and node.args[1].value in POWERS:
                base = self._add(node.args[0], result, steps, operands, seen)
                steps.append(("num", (), node.args[1].value))
                args: tuple[int, ...] = (base, len(steps) - 1)
            else:
                args = tuple([self._add(arg, result, steps, operands, seen) for arg in node.args])
            steps.append((op_of(node, self.shared), args, 0.0))
        else:
            operands.append(node)
            if not self.varies[node]:
                # Each use is an operand, so that two numbers which happen to be equal make no new shape.
                steps.append((SHARED, (), 0.0))
                return len(steps) - 1
            steps.append((NORMAL if node.name in self.normals else ROW, (), 0.0))
        seen[node] = len(steps) - 1
        return len(steps) - 1
