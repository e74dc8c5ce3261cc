"""`mean(...)` and `probability(...)`: functions of all the paths together. A probability is a condition's mean."""

from collections.abc import Iterable

from stochepi.expressions.tree import COMPARISONS, ONE, ZERO, Expr, replace_nodes, walk
from stochepi.expressions.variables import internal

EXPECTATIONS = ("mean", "probability")


def split_expectations(trees: Iterable[Expr]) -> tuple[dict[str, Expr], list[Expr]]:
    """The outcomes whose means some trees read, each under a name of ours; and the trees in terms of those names."""
    roots = list(trees)
    found = [node for node in walk(*roots) if node.op in EXPECTATIONS]
    variables = {node: internal(f"mean{k}") for k, node in enumerate(found)}
    outcomes = {variable.name: node.args[0] for node, variable in variables.items()}
    return outcomes, [replace_nodes(root, variables) for root in roots]


def has_expectation(tree: Expr) -> bool:
    """Whether a tree holds a mean or a probability."""
    return any(node.op in EXPECTATIONS for node in walk(tree))


def is_condition(tree: Expr) -> bool:
    """Whether the form of a tree shows that it is always 0 or 1."""
    if tree.op in ("*", "min", "max", "peak", "final"):
        return all(map(is_condition, tree.args))
    if tree.op == "where":
        return all(map(is_condition, tree.args[1:]))
    if tree.op == "-":
        return tree.args[0] is ONE and is_condition(tree.args[1])
    return tree.op in COMPARISONS or tree in (ZERO, ONE)
