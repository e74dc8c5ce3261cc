"""The Jacobian of a large model, in room and time that grow only as the model does.

One total in every rate fills the whole matrix. So each sum, and each other term that reads many states, becomes a
variable of its own, and the Jacobian is kept as a product of sparse stages. Between those variables, slopes are
differences over a nudge, as they are for a small model.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochepi.expressions.tree import NUMPY, Expr, Point, evaluate, walk
from stochepi.io.interrupts import check_cancelled
from stochepi.numerics.arrays import Array, Numbers

_MOST_READ = 8  # a term is computed once for each variable that it reads, so beyond this many it becomes one itself

Combination = tuple[Sequence[float], Sequence[Expr]]  # weights, and the trees that they multiply


class _Stage(NamedTuple):
    """Variables that each add up some earlier ones, times slopes."""

    variables: Array
    starts: Array  # of each one's links
    read: Array  # the variable at the other end of each link
    slopes: Array  # over (link, point); with one column if they are the same at all points


@dataclass(frozen=True)
class Slopes:
    """A matrix at each of some points. The first variables are the states."""

    stages: tuple[_Stage, ...]
    variables: int
    outputs: Array  # the variable that holds each row

    def times(self, changes: Array) -> Array:
        """The product with changes of the states, which are over (state, point)."""
        check_cancelled()
        values = np.zeros((self.variables, changes.shape[1]))
        values[: len(changes)] = changes
        for stage in self.stages:
            terms = values[stage.read]
            terms *= stage.slopes
            values[stage.variables] = np.add.reduceat(terms, stage.starts)
        return np.asarray(values[self.outputs])

    def at(self, points: Array) -> "Slopes":
        """At only some of the points."""
        return self._with(
            stage.slopes[:, points] if stage.slopes.shape[1] > 1 else stage.slopes for stage in self.stages
        )

    def __abs__(self) -> "Slopes":
        """The same with no effect offsetting another."""
        return self._with(abs(stage.slopes) for stage in self.stages)

    def _with(self, slopes: Iterable[Array]) -> "Slopes":
        stages = (stage._replace(slopes=own) for stage, own in zip(self.stages, slopes, strict=True))
        return dataclasses.replace(self, stages=tuple(stages))


def slopes_of(rows: Sequence[Combination], point: Point, nudges: Mapping[str, Array], *, together: bool) -> Slopes:
    """Those of some `rows` in the states that have `nudges`. Each state's values and nudges are over the points.

    A sum is nudged as far as its states would move it `together`, or else as far as any one of them would.
    """
    builder = _Builder(point, nudges, np.add if together else np.maximum)
    with np.errstate(all="ignore"):
        for node in walk(*(tree for _, trees in rows for tree in trees)):
            builder.visit(node)
        outputs = [builder.combined(*row) for row in rows]
        return Slopes(builder.stages(), len(builder.levels), np.array(outputs))


class _Builder:
    """Evaluates trees, at the points and with each variable that they read nudged in turn."""

    def __init__(self, point: Point, nudges: Mapping[str, Array], joined: np.ufunc) -> None:
        self.point, self.joined = point, joined
        self.states = {name: k for k, name in enumerate(nudges)}
        self.zero = np.zeros_like(next(iter(nudges.values())))
        self.values: dict[Expr, Numbers] = {}
        self.nudged: dict[Expr, dict[int, Array]] = {}  # each node's values, by the variable that was nudged
        self.numbers: dict[Expr, int] = {}  # of the nodes that are variables
        self.nudges, self.levels = list(nudges.values()), [0] * len(nudges)  # by variable
        # By level, and by whether the slopes are mere weights: each variable, those that it reads, and the slopes.
        self.links: dict[tuple[int, bool], list[tuple[int, list[int], Array]]] = {}

    def visit(self, node: Expr) -> None:
        if not node.args:
            self.values[node], self.nudged[node] = evaluate(node, self.point), {}
            if node.name in self.states:
                self._stands_for(node, self.states[node.name])
        elif node.op == "sum":
            weights, terms = node.args[0].numbers, node.args[1:]
            values = [self.values[term] for term in terms]
            self.values[node] = weights @ np.array(
                [x if type(x) is np.ndarray and x.ndim else x + self.zero for x in values]
            )
            self.nudged[node] = {}
            if any(self.nudged[term] for term in terms):
                self._stands_for(node, self.combined(weights.tolist(), terms, to_nudge=True))
        else:
            operation, operands = NUMPY[node.op], [(self.nudged[arg], self.values[arg]) for arg in node.args]
            self.values[node] = operation(*[value for _, value in operands])
            self.nudged[node] = {
                read: operation(*[nudged.get(read, value) for nudged, value in operands])
                for read in {read for nudged, _ in operands for read in nudged}
            }
            if len(self.nudged[node]) > _MOST_READ:
                self._stands_for(node, self._variable(node))

    def combined(self, weights: Sequence[float], trees: Sequence[Expr], to_nudge: bool = False) -> int:
        """A variable for a weighted sum."""
        varying = [k for k, tree in enumerate(trees) if self.nudged[tree]]
        read, slopes = [self._variable(trees[k]) for k in varying], np.array([weights[k] for k in varying])[:, None]
        nudge = self.joined.reduce(abs(slopes * [self.nudges[k] for k in read])) if to_nudge else self.zero
        return self._new(read, slopes, nudge, weighted=True)

    def stages(self) -> tuple[_Stage, ...]:
        stages = []
        for key in sorted(self.links):
            variables, read, slopes = zip(*self.links[key], strict=True)
            starts = np.cumsum([0, *map(len, read[:-1])])
            finite = np.nan_to_num(np.concatenate(slopes), copy=False, posinf=0, neginf=0)
            stages.append(_Stage(np.array(variables), starts, np.concatenate(read), finite))
        return tuple(stages)

    def _stands_for(self, node: Expr, variable: int) -> None:
        """Makes a node read as a variable."""
        self.numbers[node], self.nudged[node] = variable, {variable: self.values[node] + self.nudges[variable]}

    def _variable(self, node: Expr) -> int:
        if node not in self.numbers:
            read = list(self.nudged[node])
            changes = np.array(list(self.nudged[node].values())) - self.values[node]
            nudge = self.joined.reduce(np.where(np.isfinite(changes), abs(changes), 0))
            self.numbers[node] = self._new(read, changes / [self.nudges[k] for k in read], nudge, weighted=False)
        return self.numbers[node]

    def _new(self, read: list[int], slopes: Array, nudge: Array, weighted: bool) -> int:
        variable, level = len(self.levels), 1 + max((self.levels[k] for k in read), default=0)
        self.levels.append(level)
        self.nudges.append(nudge)
        if read:
            self.links.setdefault((level, weighted), []).append((variable, read, slopes))
        return variable
