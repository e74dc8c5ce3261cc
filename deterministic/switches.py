"""The thresholds at which an ODE's rates jump with its state, as in the rule `u = 0.8*(I > 0.05)`.

Each becomes a switch, whose gap is positive above the threshold. Its comparisons read a mode in place of the state,
so that the integrator can keep a whole step on one side, and can try both sides at one point.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.expressions.readers import nodes_reading
from stochepi.expressions.tree import (
    COMPARISONS,
    ONE,
    ZERO,
    Expr,
    Point,
    apply,
    evaluate_all,
    floor,
    fold,
    names_in,
    rebuild,
    walk,
    where,
)
from stochepi.expressions.variables import internal
from stochepi.numerics.arrays import Array
from stochepi.system.system import System
from stochepi.system.trigger_set import floored_operand

AS_WRITTEN, BELOW, ABOVE = -1.0, 0.0, 1.0  # the values of a mode
STAIRS = ("floor", "ceil", "mod")
_INEQUALITIES = ("<", "<=", ">", ">=")
_CORNERS = ("min", "max", "abs")
# Two comparisons share a threshold if their gaps keep one ratio at so many random points, to this share of it.
_TRIAL_POINTS, _SAME_RATIO = 24, 1e-12
_TRIAL_DECADES = 12  # to each side of 1, so that some points lie near a threshold in any units
_BUCKET = 100 * _SAME_RATIO  # gaps that keep one ratio have shapes that lie closer than this


@dataclass(frozen=True)
class Switch:
    """One threshold, and the comparisons that turn at it."""

    gap: Expr
    mode: Expr
    comparisons: Mapping[Expr, bool]  # whether each holds above the threshold


class Thresholds:
    """Gaps, among which one with the same threshold as another is found without trying them all."""

    def __init__(self, gaps: Sequence[Expr], constants: Point) -> None:
        self.gaps, self.trials = gaps, _at_trial_points(gaps, constants)
        with np.errstate(all="ignore"):
            self.shapes = np.log(abs(self.trials / self.trials[:, :1])).mean(axis=1) // _BUCKET
        self.buckets: dict[float | Expr, list[int]] = {}

    def add(self, j: int) -> None:
        """Lets gap `j` be found."""
        self.buckets.setdefault(self.gaps[j], []).append(j)
        if math.isfinite(self.shapes[j]):
            self.buckets.setdefault(self.shapes[j], []).append(j)

    def match(self, j: int) -> tuple[int, float]:
        """The first gap that was added and keeps one ratio with gap `j`, and that ratio; or else `j` itself and 1."""
        if same := self.buckets.get(self.gaps[j]):
            return same[0], 1.0
        near = sorted(k for step in (-1, 0, 1) for k in self.buckets.get(self.shapes[j] + step, ()))
        return next(((k, ratio) for k in near if (ratio := _ratio(self.trials[j], self.trials[k]))), (j, 1.0))


def as_conditions(system: System, trees: Sequence[Expr], corners: bool = True) -> list[Expr]:
    """Closed trees with each floor, and each min, max and abs, of the state written as a choice. That becomes a switch.

    A step's stages may all miss the short time in which `max(I - beds, 0)` is not zero. The corners of a table's
    controls stay as they are: they are its bounds, and a plan rests on those.
    """
    varying = nodes_reading(trees, system.varying)
    kinds = (*STAIRS, *_CORNERS) if corners else STAIRS
    if not any(node.op in kinds for node in varying):
        return list(trees)
    of_table = nodes_reading(trees, {output.name for lookup in system.lookups for output in lookup.outputs})
    jumping, stairs, stepped = _jumping(varying), set(_plain_stairs(varying)), _stepped(varying)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op in _INEQUALITIES or (node.op in COMPARISONS and node not in stepped):
            return node
        if node.op not in kinds or node not in varying or node in jumping:
            return rebuild(node, args)
        if node.op in STAIRS:
            if node not in stairs:
                return rebuild(node, args)
            level = _floor_as_choice(floored_operand(node))
            return args[0] - args[1] * level if node.op == "mod" else -level if node.op == "ceil" else level
        if node in of_table:
            return rebuild(node, args)
        sides = (node.args[0], ZERO) if node.op == "abs" else node.args
        above, below = (args[0], -args[0]) if node.op == "abs" else args if node.op == "max" else args[::-1]
        return where(apply(">", *sides), above, where(apply("<=", *sides), below, math.nan))

    done: dict[Expr, Expr] = {}
    return [fold(tree, visit, done) for tree in trees]


def _floor_as_choice(x: Expr) -> Expr:
    """floor(x), as a choice between the even and the odd whole number that it may be.

    So one switch serves every whole number, and each side keeps its value until half way to the next.
    """
    nearest = floor(x + 0.5)
    is_odd = nearest - floor(nearest * 0.5) * 2
    gap = (x - nearest) * (ONE - is_odd * 2)
    even, odd = nearest - is_odd, nearest - (ONE - is_odd)
    return where(apply(">", gap, 0), even, where(apply("<", gap, 0), odd, nearest))


def find_switches(system: System, trees: Iterable[Expr]) -> list[Switch]:
    """Those of some closed trees. A comparison of what itself jumps is none, and is evaluated as written."""
    varying = nodes_reading(trees, system.varying)
    jumping = _jumping(varying)
    found = [node for node in varying if node.op in _INEQUALITIES and jumping.isdisjoint(node.args)]
    thresholds = Thresholds([node.args[0] - node.args[1] for node in found], system.constants)
    groups: dict[int, dict[Expr, bool]] = {}  # under the number of their first comparison
    for j, node in enumerate(found):
        first, ratio = thresholds.match(j)
        if first == j:
            thresholds.add(j)
        groups.setdefault(first, {})[node] = node.op.startswith(">") == (ratio > 0)
    return [
        Switch(thresholds.gaps[first], internal(f"mode{k}"), group) for k, (first, group) in enumerate(groups.items())
    ]


def joined_by(switches: Iterable[Switch]) -> frozenset[str]:
    """The names whose present values may be all that makes two thresholds one."""
    return names_in(node for switch in _joined(switches) for node in switch.comparisons)


def still_joined(switches: Iterable[Switch], constants: Point) -> bool:
    """Whether the comparisons of each switch turn at its threshold, and in the same way, with these constants too."""
    for switch in _joined(switches):
        gap, *others = _at_trial_points([switch.gap, *(n.args[0] - n.args[1] for n in switch.comparisons)], constants)
        for (node, above), other in zip(switch.comparisons.items(), others, strict=True):
            same_way = node.op.startswith(">") == above
            if np.sign(_ratio(other, gap)) != (1 if same_way else -1):
                return False
    return True


def with_modes(trees: Iterable[Expr], switches: Iterable[Switch]) -> list[Expr]:
    """The trees with their comparisons reading the modes of their switches."""
    done = {}
    for switch in switches:
        for node, above in switch.comparisons.items():
            done[node] = where(apply("<", switch.mode, 0), node, switch.mode if above else ONE - switch.mode)
    return [fold(tree, rebuild, done) for tree in trees] if done else list(trees)


def stairs_in_conditions(system: System, trees: Sequence[Expr]) -> list[Expr]:
    """The comparisons of a floor of the state, such as `mod(clock, 7) < 1`. One step could pass many of their turns."""
    varying = nodes_reading(trees, system.varying)
    stepped = _stepped(varying)
    return [node for node in varying if node.op in COMPARISONS and node in stepped]


def sawteeth(system: System, trees: Sequence[Expr]) -> list[Expr]:
    """For each floor that is a switch, a positive slope whose integral keeps a step from passing two of its stairs.

    Among large numbers a stair is too small for the rates themselves to show.
    """
    operands = map(floored_operand, _plain_stairs(nodes_reading(trees, system.varying)))
    return [_floor_as_choice(x) - x + 2 for x in dict.fromkeys(operands)]


def _stepped(varying: Collection[Expr]) -> set[Expr]:
    """Those of the `varying` nodes, listed with operands first, that hold a floor."""
    return _containing(varying, [node for node in varying if node.op in STAIRS])


def _plain_stairs(varying: Collection[Expr]) -> list[Expr]:
    """The floors, ceilings and remainders of what does not itself jump."""
    jumping = _jumping(varying) | _stepped(varying)
    return [node for node in varying if node.op in STAIRS and jumping.isdisjoint(node.args)]


def _joined(switches: Iterable[Switch]) -> list[Switch]:
    return [switch for switch in switches if len({frozenset(node.args) for node in switch.comparisons}) > 1]


def _jumping(varying: Collection[Expr]) -> set[Expr]:
    """Those of the `varying` nodes, listed with operands first, that hold an inequality."""
    return _containing(varying, [node for node in varying if node.op in _INEQUALITIES])


def _containing(nodes: Iterable[Expr], parts: Iterable[Expr]) -> set[Expr]:
    found = set(parts)
    for node in nodes if found else ():
        if not found.isdisjoint(node.args):
            found.add(node)
    return found


def _at_trial_points(gaps: Sequence[Expr], constants: Point) -> Array:
    """Over (gap, point)."""
    names = sorted(node.name for node in walk(*gaps) if node.name)
    scales = np.logspace(-_TRIAL_DECADES, _TRIAL_DECADES, _TRIAL_POINTS)
    drawn = scales * np.random.default_rng(0).uniform(1, 2, (len(names), _TRIAL_POINTS))
    point = {name: constants.get(name, values) for name, values in zip(names, drawn, strict=True)}
    trials = np.empty((len(gaps), _TRIAL_POINTS))
    for row, values in zip(trials, evaluate_all(gaps, point), strict=True):
        row[:] = values
    return trials


def _ratio(a: Array, b: Array) -> float:
    """The one ratio of two rows of numbers, or 0 if they have none."""
    with np.errstate(all="ignore"):
        ratios = a / b
        return float(ratios[0]) if np.all(abs(ratios / ratios[0] - 1) < _SAME_RATIO) else 0.0
