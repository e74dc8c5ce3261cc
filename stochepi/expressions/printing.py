"""A tree as text, for messages that have to point inside an expression."""

from stochepi.expressions.tree import COMPARISONS, TABLES, Expr, fold, written_out
from stochepi.expressions.variables import label_of

_BINDING = {**dict.fromkeys(COMPARISONS, 0), "+": 1, "-": 1, "*": 2, "/": 2, "neg": 3, "**": 4}
_WHOLE = 5  # that of a number, a name or a call


def text_of(tree: Expr) -> str:
    """What a user would write for it, with numbers to six digits."""
    return fold(written_out(tree), _visit)[0]


def _visit(node: Expr, operands: list[tuple[str, int]]) -> tuple[str, int]:
    """The text of a node, and how tightly it binds."""
    if not operands:
        return (label_of(node.name), _WHOLE) if node.name else (f"{node.value:g}", _WHOLE if node.value >= 0 else 3)
    if node.op in TABLES:
        return f"input({operands[-1][0]})", _WHOLE
    if node.op not in _BINDING:
        return f"{node.op}({', '.join(text for text, _ in operands)})", _WHOLE
    binding = _BINDING[node.op]

    def bracketed(k: int, least: int) -> str:
        text, own = operands[k]
        return text if own >= least else f"({text})"

    if node.op == "neg":
        return "-" + bracketed(0, binding), binding
    sign = node.op if binding > _BINDING["+"] else f" {node.op} "
    chains = node.op in ("+", "-", "*", "/")
    return bracketed(0, binding + (not chains)) + sign + bracketed(1, binding + 1), binding
