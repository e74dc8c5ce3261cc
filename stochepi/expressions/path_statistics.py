"""Functions of a whole path, such as `peak(I)`.

An engine computes each along the path, and the expression around it then reads it as a plain variable.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

from stochepi.expressions.tree import Expr, apply, maximum, minimum, replace_nodes, walk, where
from stochepi.expressions.variables import TIME, internal


@dataclass(frozen=True)
class PathStatistic:
    """One number per path, made from the values that `operand` takes on it. `variable` stands for that number."""

    variable: Expr
    operand: Expr

    def of(self, operand: Expr) -> Self:
        """The same statistic of another expression."""
        return dataclasses.replace(self, operand=operand)

    def at_end(self) -> Expr:
        """Its value when a path that was followed step by step ends."""
        return self.variable


class Final(PathStatistic):
    """The value at the end."""

    def at_end(self) -> Expr:
        return self.operand


class Integral(PathStatistic):
    """The integral over time so far."""


class Incidence(Integral):
    """The integral over the interval that a report covers."""


class Extreme(PathStatistic, ABC):
    """A statistic that `variable` holds so far, and that is updated wherever the path is seen."""

    initial: ClassVar[float]

    @abstractmethod
    def updated(self) -> Expr:
        """Its value once the present state is taken in."""


class Peak(Extreme):
    """The largest value."""

    initial = -math.inf

    def updated(self) -> Expr:
        return maximum(self.variable, self.operand)

    def at_end(self) -> Expr:
        return self.updated()


class FirstTime(Extreme):
    """The first time at which a condition holds; NaN if it never does."""

    initial = math.inf

    def updated(self) -> Expr:
        return minimum(self.variable, where(self.operand, TIME, math.inf))

    def at_end(self) -> Expr:
        time = self.updated()
        return where(apply("<", time, math.inf), time, math.nan)


class LastFinite(Extreme):
    """The last value that was not infinite. Users cannot write it."""

    initial = math.inf

    def updated(self) -> Expr:
        return where(apply("==", self.operand, math.inf), self.variable, self.operand)

    def at_end(self) -> Expr:
        return self.updated()


LAST_FINITE = "last finite"
PATH_STATISTICS: Mapping[str, type[PathStatistic]] = {
    "integral": Integral,
    "final": Final,
    "peak": Peak,
    "first_time": FirstTime,
    "incidence": Incidence,
    LAST_FINITE: LastFinite,
}


def statistic_variable(k: int) -> Expr:
    """The variable that `split_statistics` gives to the k-th statistic."""
    return internal(f"statistic{k}")


def split_statistics(trees: Iterable[Expr]) -> tuple[list[PathStatistic], list[Expr]]:
    """The distinct path statistics in some trees, and the trees with a variable in place of each."""
    roots = list(trees)
    found: dict[Expr, PathStatistic] = {}
    for node in walk(*roots):
        if node.op in PATH_STATISTICS:
            found[node] = PATH_STATISTICS[node.op](statistic_variable(len(found)), node.args[0])
    variables = {node: statistic.variable for node, statistic in found.items()}
    return list(found.values()), [replace_nodes(root, variables) for root in roots]
