"""Expression trees to code that the compiler turns into vector instructions: one straight loop, or many small ones.

A generated function has the form `generated(w, z, p, n, table)`. `w` holds one row per name with one column
per path or node, `z` holds rows of normal numbers, `p` holds what all columns share, and `table` the code's own data.
The source has numbers and numbered variables only: nothing that a user wrote reaches it.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.expressions.tree import Expr, written_out
from stochepi.frozen import FrozenDict
from stochepi.native import instructions, loops
from stochepi.native.code import Code, function_of
from stochepi.native.forms import Varies, lines_of, regrouped
from stochepi.native.time_tables import packed
from stochepi.numerics.arrays import Array

LANES = 256  # columns in a block: long enough to spread the cost of a call, short enough for the level-1 cache
GROUP = instructions.GROUP  # a generated loop covers `n` groups of this many columns, so it has no scalar remainder
STRIDE = LANES + 8  # rows a power of two apart would fight for the same cache sets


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
        if not (self.looped and assignments):
            return self._straight(assignments, loop=loop)
        places = loops.Places(
            rows={name: row * self.stride for name, row in self.rows.items()},
            normals={name: row * LANES for row, name in enumerate(self.normals)},
            shared=self.shared,
            stride=self.stride,
        )
        return (loops.for_columns if loop else loops.for_one_column)(assignments, places)

    def _straight(self, assignments: Mapping[str, Expr], *, loop: bool) -> Code:
        """One line for each node."""
        varies = Varies(self.rows.keys() | set(self.normals))
        column = " + i" if loop else ""
        plain: dict[Expr, Expr] = {}
        trees = [written_out(tree, plain) for tree in assignments.values()]
        inputs: list[Array] = []

        def fetch(node: Expr, text: Mapping[Expr, str]) -> str:
            if node.name:
                return self._element(node.name, column)
            inputs.append(packed(*node.args[:2]))
            return f"{node.op}(table, table[{len(inputs) - 1}], {text[node.args[2]]})"

        lines = lines_of(regrouped(trees, varies, self.rows) if loop else trees, varies, self.shared, fetch)
        body = lines.own
        for name, result in zip(assignments, lines.results, strict=True):
            body.append(f"{self._element(name, column)} = {result}")
        if loop and body:
            source = function_of(lines.shared, f"for i in range(n * {GROUP}):", body)
        else:
            source = function_of([*lines.shared, *body])
        starts = np.cumsum([len(inputs), *map(len, inputs)], dtype=np.int64)[:-1]
        return Code(source, np.concatenate([starts, *inputs]))

    def _element(self, name: str, column: str) -> str:
        """Where a name's value is."""
        if name in self.rows:
            return f"w[{self.rows[name] * self.stride}{column}]"
        if name in self.normals:
            return f"1.0 * z[{self.normals.index(name) * LANES}{column}]"
        return f"p[{self.shared[name]}]"
