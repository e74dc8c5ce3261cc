"""Expression trees to the source of one straight loop, which the compiler turns into vector instructions.

A generated function has the form `generated(w, z, p, n, table)`. `w` holds one row per name with one column
per path or node, `z` holds rows of normal numbers, `p` holds what all columns share, and `table` the model's inputs.
The source has numbers and numbered variables only: nothing that a user wrote reaches it.
"""

import collections
import functools
import math
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass

import numpy as np

from stochepi.expressions.tree import COMPARISONS, ONE, TABLES, Expr, fold, walk, written_out
from stochepi.frozen import FrozenDict
from stochepi.native.code import HEADER, Code
from stochepi.native.tables import packed
from stochepi.numerics.arrays import Array

LANES = 256  # columns in a block: long enough to spread the cost of a call, short enough for the level-1 cache
GROUP = 32  # a generated loop covers `n` groups of this many columns, so it has no scalar remainder
STRIDE = LANES + 8  # rows a power of two apart would fight for the same cache sets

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
}
_POWERS = {
    2.0: "{0} * {0}",
    3.0: "{0} * {0} * {0}",
    4.0: "({0} * {0}) * ({0} * {0})",
    0.5: "sqrt({0})",
    -1.0: "1.0 / {0}",
}


def numbered(names: Iterable[str]) -> Mapping[str, int]:
    """Each distinct name's position."""
    return FrozenDict({name: k for k, name in enumerate(dict.fromkeys(names))})


@dataclass(frozen=True)
class Frame:
    """Where each name lives: a row of `w`, a row of `z` or an element of `p`."""

    rows: Mapping[str, int]
    shared: Mapping[str, int]
    normals: Sequence[str] = ()
    stride: int = STRIDE
    looped: bool = False  # whether the model is so large that its code should loop over what repeats

    def span(self, variables: Sequence[Expr]) -> slice:
        """The rows of some variables that were laid out one after another."""
        first = self.rows[variables[0].name]
        return slice(first, first + len(variables))

    def source(self, assignments: Mapping[str, Expr], *, loop: bool = True) -> Code:
        """A function that reads all it needs, then writes `assignments` to their rows.

        Without `loop` it serves the one column that `w` points at.
        """
        per_column = self.rows.keys() | set(self.normals)
        column = " + i" if loop else ""
        plain: dict[Expr, Expr] = {}
        assignments = {name: written_out(tree, plain) for name, tree in assignments.items()}
        if loop:
            regroup = functools.partial(_regroup, per_column=per_column)
            regrouped: dict[Expr, Expr] = {}
            assignments = {name: fold(tree, regroup, regrouped) for name, tree in assignments.items()}
        nodes = list(walk(*assignments.values()))
        uses = collections.Counter(assignments.values())
        for node in nodes:
            uses.update(node.args)

        def fusable(arg: Expr) -> bool:
            return arg.op == "*" and uses[arg] == 1 and not arg.names.isdisjoint(per_column)

        before: list[str] = []  # lines that hold for every column
        body: list[str] = []
        text: dict[Expr, str] = {}
        inputs: list[Array] = []
        for node in nodes:
            if not (node.name or node.args):
                text[node] = _number(node.value)
                continue
            if node.name:
                value = self._element(node.name, column)
            elif node.op in TABLES:
                value = f"{node.op}(table, table[{len(inputs)}], {text[node.args[2]]})"
                inputs.append(packed(*node.args[:2]))
            else:
                value = _operation(node, text, list(map(fusable, node.args)), node.args[-1].name in self.shared)
            text[node] = f"v{len(text)}"
            lines = before if node.names.isdisjoint(per_column) else body
            lines.append(f"{text[node]} = {value}")
        body += [f"{self._element(name, column)} = {text[tree]}" for name, tree in assignments.items()]
        if loop and body:
            body = [f"for i in range(n * {GROUP}):", *(f"    {line}" for line in body)]
        starts = np.cumsum([len(inputs), *map(len, inputs)], dtype=np.int64)[:-1]
        return Code("\n    ".join([HEADER, *before, *body, "return None"]) + "\n", np.concatenate([starts, *inputs]))

    def _element(self, name: str, column: str) -> str:
        """Where a name's value is. This alone turns names into places in memory."""
        if name in self.rows:
            return f"w[{self.rows[name] * self.stride}{column}]"
        if name in self.normals:
            return f"1.0 * z[{self.normals.index(name) * LANES}{column}]"
        return f"p[{self.shared[name]}]"


def _number(value: float) -> str:
    return "math.nan" if math.isnan(value) else f"({value!r})".replace("inf", "math.inf")


def _regroup(node: Expr, args: list[Expr], per_column: Set[str]) -> Expr:
    """Gathers a product's shared factors, so that they are multiplied outside the loop."""

    def varies(tree: Expr) -> bool:
        return not tree.names.isdisjoint(per_column)

    def split(tree: Expr) -> tuple[Expr, Expr]:
        """The factor that all columns share, and the rest."""
        if not varies(tree):
            return tree, ONE
        return (tree.args[0], tree.args[1]) if tree.op == "*" and not varies(tree.args[0]) else (ONE, tree)

    if not args or not varies(node):
        return node
    (shared, own), (other_shared, other) = split(args[0]), split(args[-1])
    if node.op == "*":
        return (shared * other_shared) * (own * other)
    if node.op == "/":
        return (shared / other_shared) * (own / other)
    if node.op == "neg" and shared is not ONE:
        return -shared * own
    return Expr(node.op, tuple(args))


def _operation(node: Expr, text: Mapping[Expr, str], fusable: list[bool], last_is_shared: bool) -> str:
    """Products are fused into sums here: fast-math flags would do it differently on each processor."""
    if node.op in ("+", "-") and any(fusable):
        a, b, sign = node.args[0], node.args[1], node.op.strip("+")
        if fusable[1]:
            return f"fma({sign}{text[b.args[0]]}, {text[b.args[1]]}, {text[a]})"
        return f"fma({text[a.args[0]]}, {text[a.args[1]]}, {sign}{text[b]})"
    form = _FORMS[node.op]
    if node.op in ("min", "max") and last_is_shared:  # a parameter or the time, and so no NaN
        form = _FORMS["at_most" if node.op == "min" else "at_least"]
    if node.op == "**" and node.args[1].op == "num":
        form = _POWERS.get(node.args[1].value, form)
    return form.format(*(text[arg] for arg in node.args))
