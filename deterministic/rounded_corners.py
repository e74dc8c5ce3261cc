"""Rounds off the kinks and jumps that Newton's method would cycle around, each over a width that is an argument.

A rounded expression is close to the written one beyond a few widths of its corner. The widths shrink as the
mesh does, and the fine integration of a plan always uses the model as written, so what rounding leaves is in `.error`.
"""

from collections.abc import Callable, Sequence

from stochepi.expressions.tree import ONE, Expr, apply, fold, rebuild, terms_of, walk
from stochepi.expressions.variables import internal

_KINKS = {"min": -1, "max": 1, "abs": 1}  # the side on which the rounded corner lies
JUMPS = {"<": -1, "<=": -1, ">": 1, ">=": 1}
# A corner is rounded over this share of its size on the first mesh, and over less by this power of the refinement.
_FIRST_SHARE, _POWER, _LEAST_SHARE = 0.02, 3, 1e-6
_STEP_POWER = 2  # for a jump or a flow that stops: the optimiser loses a step that is much steeper than a cell
_JUMP_WIDTHS = 10  # a jump has no slope to lead the optimiser, so it is spread further


class Smoother:
    """Rounds trees. `scales` gives each width's variable its size, and the power by which it shrinks."""

    def __init__(self, changing: frozenset[str], size_of: Callable[[Expr], float]) -> None:
        """`changing` are the names that a plan can change."""
        self.changing, self.size_of = changing, size_of
        self.scales: dict[str, tuple[float, float]] = {}
        self._done: dict[Expr, Expr] = {}

    def smooth(self, tree: Expr) -> Expr:
        """`tree` with its corners rounded."""
        has_corners = any(node.op in _KINKS or node.op in JUMPS for node in walk(tree))
        return fold(tree, self._visit, self._done) if has_corners else tree

    def widths(self, refinement: float) -> list[float]:
        """Their values on a mesh that is so many times as fine as the first."""
        return [size * max(_FIRST_SHARE / refinement**power, _LEAST_SHARE) for size, power in self.scales.values()]

    def emptying(self, state: Expr) -> Expr:
        """A factor that stops a flow as its source empties. It nears 1 slowly, which leaves Newton's method a slope."""
        widths = state / self._width([state], _STEP_POWER)
        return widths / apply("sqrt", widths * widths + 1)

    def _visit(self, node: Expr, args: list[Expr]) -> Expr:
        if node.names.isdisjoint(self.changing):
            return node
        if node.op in _KINKS or node.op in JUMPS:
            gap = args[0] * 2 if node.op == "abs" else args[0] - args[1]
            width = self._width(node.args, _STEP_POWER if node.op in JUMPS else _POWER)
            if node.op in JUMPS:
                return (ONE + apply("tanh", gap * (JUMPS[node.op] / _JUMP_WIDTHS) / width)) / 2
            corner = apply("log", ONE + apply("exp", -apply("abs", gap) / width))
            return rebuild(node, args) + width * corner * _KINKS[node.op]
        if node.op == "where" and args[0] is not node.args[0]:
            return args[0] * args[1] + (ONE - args[0]) * args[2]
        return rebuild(node, args)

    def _width(self, sides: Sequence[Expr], power: float) -> Expr:
        """A new width. Its scale is the smallest term of the sides, since no larger one can be near the corner."""
        variable = internal(f"width{len(self.scales)}")
        sizes = [self.size_of(term) for side in sides for term in terms_of(side)]
        self.scales[variable.name] = min((size for size in sizes if size > 0), default=1.0), power
        return variable
