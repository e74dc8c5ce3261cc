"""Which compartments carry an infection, as the flows alone tell it."""

from stochepi.expressions.tree import COMPARISONS, Expr, fold
from stochepi.system.equations import Equations, Flow

_Effects = tuple[frozenset[str], frozenset[str]]  # the names that raise an expression, and those that lower it


def infected_classes(equations: Equations) -> list[frozenset[str]]:
    """For each flow that some compartments drive without losing by it: those, and the ones that feed them.

    In an SEIR model that is E and I. The members of a population that breeds are such a class too.
    """
    drivers = [_drivers(flow, equations) for flow in equations.flows]
    transfers = [flow for flow, driving in zip(equations.flows, drivers, strict=True) if not driving]
    classes = []
    for members in filter(None, drivers):
        while True:
            feeding = [flow for flow in transfers if any(flow.change.get(name, 0) > 0 for name in members)]
            wider = members.union(*(flow.sources for flow in feeding))
            if wider == members:
                break
            members = wider
        classes.append(members)
    return list(dict.fromkeys(classes))


def _drivers(flow: Flow, equations: Equations) -> frozenset[str]:
    """The compartments that a flow's rate grows with, other than its sources. One that only takes away has none."""
    if len(flow.sources) == len(flow.change):
        return frozenset()
    raising, _ = fold(flow.rate, _effects)
    return raising.intersection(equations.counted).difference(flow.sources, equations.signed)


def _effects(node: Expr, operands: list[_Effects]) -> _Effects:
    """How names act on an expression whose factors are positive."""
    if not operands:
        return node.names, frozenset()
    if node.op in COMPARISONS:
        return frozenset(), frozenset()
    if node.op in ("-", "/", "neg"):
        operands = [*operands[:-1], (operands[-1][1], operands[-1][0])]
    raising, lowering = zip(*operands, strict=True)
    return frozenset[str]().union(*raising), frozenset[str]().union(*lowering)
