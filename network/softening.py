"""Smooth stand-ins for thresholds. A path's cost has no slope in the place of a jump, so training could not see it.

A comparison becomes a smooth step across a band around its threshold. Paths keep sums of their gap from that
threshold, from which the band's width is set as training goes.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stochepi.expressions.intervals import Interval, interval_of
from stochepi.expressions.tree import ONE, ZERO, Expr, apply, at_least, at_most, fold, rebuild, var, walk, where
from stochepi.expressions.variables import internal
from stochepi.numerics.arrays import Array

_SIDES = {">": 1.0, ">=": 1.0, "<": -1.0, "<=": -1.0}
_LEAST_WIDTH = 1e-100
_SPREAD_IN_BAND, _SHARE_IN_BAND = 0.4, 0.2  # at a softness of 1
_ROOM = 1.5  # a band reaches this far beyond the paths that it is to hold, since its slope vanishes at its ends


class Band(NamedTuple):
    """The names that belong to one softened comparison."""

    width: str  # a constant: half the band
    sums: tuple[str, str, str]  # rows: the weighted sums of 1, of the gap, and of its square
    in_constraint: bool


@dataclass
class Softener:
    """Softens the comparisons of trees that read `varying` names, and collects their bands."""

    varying: Collection[str]
    ranges: Mapping[str, Interval]
    bands: dict[tuple[Expr, bool], Band] = field(default_factory=dict)

    def soften(self, trees: Mapping[str, Expr], *, in_constraint: bool = False) -> tuple[dict[str, Expr], "Gaps"]:
        """The smooth trees, and the gaps of their comparisons."""
        moving: set[Expr] = set()
        for node in walk(*trees.values()):
            if node.name in self.varying or not moving.isdisjoint(node.args):
                moving.add(node)
        gaps: Gaps = {}

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node not in moving:
                return node
            if node.op in _SIDES:
                band = self.bands.setdefault((node, in_constraint), _band(len(self.bands), in_constraint))
                gaps[band] = (args[0] - args[1]) * _SIDES[node.op]
                return self._step(node, gaps[band], band)
            if node.op in ("floor", "ceil"):
                return args[0] + (0.5 if node.op == "ceil" else -0.5)
            if node.op == "where" and args[0] is not node.args[0]:
                return _blend(*args)
            return rebuild(node, args)

        done: dict[Expr, Expr] = {}
        return {name: fold(tree, visit, done) for name, tree in trees.items()}, gaps

    def _step(self, comparison: Expr, gap: Expr, band: Band) -> Expr:
        position = gap / var(band.width)
        # A gap that keeps its sign may rest at zero, as that of I > 0 does. There the answer has to be the true one.
        low, high = interval_of(comparison.args[0] - comparison.args[1], self.ranges)
        if low >= 0 or high <= 0:
            position = position * 4 + (1 if "=" in comparison.op else -1)
        s = at_most(at_least(position, -ONE), ONE)
        return s * (s * s * -0.25 + 0.75) + 0.5


Gaps = dict[Band, Expr]


def _band(k: int, in_constraint: bool) -> Band:
    count, total, squares = (internal(f"gap{k}.{power}").name for power in range(3))
    return Band(internal(f"width{k}").name, (count, total, squares), in_constraint)


def _blend(test: Expr, a: Expr, b: Expr) -> Expr:
    """`where` for a soft test. Inside the band, a branch may be NaN on the side that it was not meant for."""
    share = at_most(apply("abs", test), ONE)
    a_or_b, b_or_a = where(apply("==", a - a, 0), a, b), where(apply("==", b - b, 0), b, a)
    return where(apply("==", share, 1), a, where(share, b_or_a + share * (a_or_b - b_or_a), b))


def add_gaps(stage: dict[str, Expr], gaps: Mapping[Band, Expr], weight: Expr) -> None:
    """Has a stage add some gaps to their sums."""
    for band, gap in gaps.items():
        finite = where(apply("==", gap - gap, 0), gap, ZERO)
        for row, term in zip(band.sums, (weight, weight * finite, weight * finite * finite), strict=True):
            stage[row] = stage.get(row, var(row)) + term


def band_slope(sums: Array, width: float) -> float:
    """By how much the mean of a soft step on some paths rises for each unit of its gap, from its `sums`."""
    count, _, squares = sums[:, sums[0] > 0]
    return float(0.75 * np.maximum(1 - squares / count / width**2, 0).sum() / (sums.shape[1] * width))


def band_width(band: Band, sums: Array, softness: float) -> float | None:
    """From its `sums` over (3, path); None if no path came to it.

    In a cost or a rate, it follows the spread of the gap. In a constraint it holds the nearest share
    of the paths wherever they are, so that a risk of 0 or 1 still has a slope.
    """
    count, total, squares = sums[:, sums[0] > 0]
    if not len(count):
        return None
    if band.in_constraint:
        distances = np.sqrt(squares / count)[squares > 0]
        width = _ROOM * np.quantile(distances, softness * _SHARE_IN_BAND) if len(distances) else 0
    else:
        mean = total.sum() / count.sum()
        width = softness * _SPREAD_IN_BAND * np.sqrt(max(squares.sum() / count.sum() - mean**2, 0))
    return max(float(width), _LEAST_WIDTH)
