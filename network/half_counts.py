"""Thresholds on whole people, for a stand-in whose states are real: `I > 0` and `I >= 1` both become `I > 0.5`."""

from collections.abc import Collection, Mapping

from stochepi.expressions.tree import COMPARISONS, Expr, apply, floor, fold, rebuild

_KEEP_WHOLE = ("+", "-", "neg", "min", "max", "peak", "final")
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


def with_half_counts(trees: Mapping[str, Expr], counted: Collection[str], fixed: Collection[str]) -> dict[str, Expr]:
    """Moves each threshold of `fixed` names, against a sum of `counted` ones, to halfway between two whole numbers."""
    counts: set[Expr] = set()

    def visit(node: Expr, args: list[Expr]) -> Expr:
        is_plain_sum = node.op == "sum" and (abs(args[0].numbers) == 1).all() and counts.issuperset(node.args[1:])
        if node.name in counted or is_plain_sum or (node.op in _KEEP_WHOLE and counts.issuperset(node.args)):
            counts.add(node)
        elif node.op in COMPARISONS:
            for op, (count, level) in ((node.op, args), (_MIRRORED[node.op], args[::-1])):
                if count in counts and all(name in fixed for name in level.names):
                    return _halfway(op, count, level)
        return rebuild(node, args)

    done: dict[Expr, Expr] = {}
    return {name: fold(tree, visit, done) for name, tree in trees.items()} if counted else dict(trees)


def _halfway(op: str, count: Expr, level: Expr) -> Expr:
    if op in ("==", "!="):
        return apply("<" if op == "==" else ">", apply("abs", count - level), 0.5)
    return apply(op, count, floor(level) + 0.5 if op in (">", "<=") else apply("ceil", level) - 0.5)
