"""Which compartments carry an infection, as the flows alone tell it."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from stochepi.expressions.tree import COMPARISONS, Expr, fold
from stochepi.system.equations import Equations, Flow

Names = frozenset[str]


class _Effects(NamedTuple):
    """The compartments that raise an expression, and those that lower it.

    Each is a few sets, which stay apart so that a total of thousands is not copied into every rate that reads it.
    """

    raising: frozenset[Names] = frozenset()
    lowering: frozenset[Names] = frozenset()


def infected_classes(equations: Equations) -> list[Names]:
    """For each flow that some compartments drive without losing by it: those, and the ones that feed them.

    In an SEIR model that is E and I. The members of a population that breeds are such a class too.
    """
    drivers = _Drivers(frozenset(equations.counted) - equations.signed)
    driving = [drivers.of(flow) for flow in equations.flows]
    feeders = _Feeders(flow for flow, own in zip(equations.flows, driving, strict=True) if not own)
    return list(dict.fromkeys(feeders.of(members) for members in dict.fromkeys(driving) if members))


class _Drivers:
    """Finds the compartments that rates grow with, and judges the terms that they share only once."""

    def __init__(self, compartments: Names) -> None:
        self.compartments = compartments
        self.effects: dict[Expr, _Effects] = {}
        self.sets: dict[Names, Names] = {}  # equal ones as one object, which is quick to compare

    def of(self, flow: Flow) -> Names:
        """Those of a flow, other than its sources. One that only takes away has none."""
        if len(flow.sources) == len(flow.change):
            return frozenset()
        names = _union(fold(flow.rate, self._effects, self.effects).raising, without=flow.sources)
        return self.sets.setdefault(names, names)

    def _effects(self, node: Expr, operands: list[_Effects]) -> _Effects:
        """How compartments act on an expression whose factors are positive, or plain numbers."""
        if node.name in self.compartments:
            return _Effects(raising=frozenset([node.names]))
        if not operands or node.op in COMPARISONS:
            return _Effects()
        if node.op in ("-", "/", "neg"):
            operands = [*operands[:-1], _Effects(*reversed(operands[-1]))]
        elif node.op == "*" and any(arg.value < 0 for arg in node.args):
            operands = [_Effects(*reversed(own)) for own in operands]
        elif node.op == "sum":
            terms = zip(node.args[0].numbers.tolist(), operands[1:], strict=True)
            operands = [own if weight > 0 else _Effects(*reversed(own)) for weight, own in terms]
        sides = [frozenset[Names]().union(*side) for side in zip(*operands, strict=True)]
        return _Effects(*([frozenset([_union(side)]) for side in sides] if node.op == "sum" else sides))


class _Feeders:
    """Finds where people come from by some flows, in any number of steps."""

    def __init__(self, transfers: Iterable[Flow]) -> None:
        self.sources: dict[str, list[str]] = {}
        self.targets: dict[str, list[str]] = {}
        self.upstream: dict[str, Names] = {}
        for flow in transfers:
            for target in (name for name, change in flow.change.items() if change > 0):
                for source in flow.sources:
                    self.sources.setdefault(target, []).append(source)
                    self.targets.setdefault(source, []).append(target)

    def of(self, members: Names) -> Names:
        """Some compartments, and all that feed them."""
        for name in members:
            if name not in self.upstream:
                found = _reached(name, self.sources)
                # Compartments that feed one another, as those of towns do by travel, have the same feeders.
                self.upstream |= dict.fromkeys(_reached(name, self.targets, within=found), found)
        return _union({self.upstream[name] for name in members})


def _reached(start: str, links: Mapping[str, list[str]], within: Names | None = None) -> Names:
    found, pending = {start}, [start]
    while pending:
        new = {name for name in links.get(pending.pop(), ()) if name not in found and (not within or name in within)}
        found |= new
        pending += new
    return frozenset(found)


def _union(sets: Collection[Names], without: Collection[str] = ()) -> Names:
    """The largest of the sets itself, if the others add nothing to it and nothing is taken from it."""
    largest = max(sets, key=len, default=frozenset[str]())
    more = {name for names in sets if names is not largest for name in names - largest}.difference(without)
    return largest.union(more).difference(without) if more or not largest.isdisjoint(without) else largest
