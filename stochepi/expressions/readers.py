"""Which parts of some trees read some names. Asking each node for its `names` would take quadratic time."""

from collections.abc import Collection, Iterable

from stochepi.expressions.tree import Expr, walk


def nodes_reading(roots: Iterable[Expr], names: Collection[str]) -> dict[Expr, None]:
    """The nodes of the trees that read any of the names, as an ordered set with operands first."""
    found: dict[Expr, None] = {}
    for node in walk(*roots):
        if node.name in names or not found.keys().isdisjoint(node.args):
            found[node] = None
    return found
