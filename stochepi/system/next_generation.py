"""The reproduction number, by the next-generation matrix."""

from collections.abc import Mapping, Sequence

from stochepi.errors import ModelError
from stochepi.expressions.tree import Expr
from stochepi.system.equations import Flow


def reproduction_tree(
    flows: Sequence[Flow], drift: Mapping[str, Expr], states: frozenset[str], infected: Sequence[str], place: str
) -> Expr:
    """The effective reproduction number, as an expression of the state."""
    raise ModelError(f"{place}: not yet.")
