"""Delayed values. The parser leaves `lag` on single states and controls only."""

from collections.abc import Iterable

from stochepi.expressions.tree import Expr, replace_nodes, var, walk
from stochepi.expressions.variables import TIME


def lag(name: str, delay: Expr) -> Expr:
    """A state or control as it was `delay` ago."""
    return Expr("lag", (var(name), delay))


def lags_in(trees: Iterable[Expr]) -> list[Expr]:
    """The distinct `lag` terms. The operands of each are its variable and its delay."""
    return [node for node in walk(*trees) if node.op == "lag"]


def delayed(tree: Expr, delay: Expr, varying: frozenset[str]) -> Expr:
    """`tree` as it was `delay` ago, where `varying` are the names that change with time."""
    earlier = {TIME: TIME - delay}
    for name in tree.names & varying:
        earlier[var(name)] = lag(name, delay)
    for node in lags_in([tree]):
        variable, own_delay = node.args
        earlier[node] = lag(variable.name, own_delay + delay)
    return replace_nodes(tree, earlier)
