"""The thresholds at which an ODE's rates jump with its state, as in the rule `u = 0.8*(I > 0.05)`.

Each becomes a switch, whose gap is positive above the threshold. Its comparisons read a mode in place of the state,
so that the integrator can keep a whole step on one side, and can try both sides at one point.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.expressions.tree import (
    COMPARISONS,
    ONE,
    ZERO,
    Expr,
    Point,
    apply,
    evaluate,
    fold,
    names_in,
    rebuild,
    replace_nodes,
    substitute,
    total,
    var,
    walk,
    where,
)
from stochepi.expressions.variables import TIME, internal
from stochepi.numerics.arrays import Array
from stochepi.system.system import System

AS_WRITTEN, BELOW, ABOVE = -1.0, 0.0, 1.0  # the values of a mode
_INEQUALITIES = ("<", "<=", ">", ">=")
_CORNERS = ("min", "max", "abs")
# Two comparisons share a threshold if their gaps keep one ratio at so many random points, to this share of it.
_TRIAL_POINTS, _SAME_RATIO = 24, 1e-12
_TRIAL_DECADES = 12  # to each side of 1, so that some points lie near a threshold in any units


@dataclass(frozen=True)
class Switch:
    """One threshold, and the comparisons that turn at it."""

    gap: Expr
    mode: Expr
    comparisons: Mapping[Expr, bool]  # whether each holds above the threshold


@dataclass(frozen=True)
class Motion:
    """How a gap moves. `order` is the first of its derivatives that jumps at the switch, or 0 if neither does."""

    order: int
    speed: Expr = ZERO
    acceleration: Expr = ZERO


def corners_as_conditions(system: System, tree: Expr) -> Expr:
    """A closed tree with each min, max and abs of the state written as a choice, which then becomes a switch.

    A step's stages may all miss the short time in which `max(I - beds, 0)` is not zero. The corners of a table's
    controls stay as they are: they are its bounds, and a plan rests on those.
    """
    varying = system.varying
    of_table = {output.name for lookup in system.lookups for output in lookup.outputs}

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op in COMPARISONS:
            return node
        is_corner = node.op in _CORNERS and node.names & varying and node.names.isdisjoint(of_table)
        if not is_corner or _may_jump(node.args, varying):
            return rebuild(node, args)
        sides = (node.args[0], ZERO) if node.op == "abs" else node.args
        above, below = (args[0], -args[0]) if node.op == "abs" else args if node.op == "max" else args[::-1]
        return where(apply(">", *sides), above, where(apply("<=", *sides), below, math.nan))

    return fold(tree, visit)


def find_switches(system: System, trees: Iterable[Expr]) -> list[Switch]:
    """Those of some closed trees. A comparison of what itself jumps is none, and is evaluated as written."""
    varying = system.varying
    found = [node for node in walk(*trees) if _compares(node, varying) and not _may_jump(node.args, varying)]
    gaps = [node.args[0] - node.args[1] for node in found]
    groups: dict[int, dict[Expr, bool]] = {}  # under the number of their first comparison
    trials = _at_trial_points(gaps, system.constants)
    for j, node in enumerate(found):
        first = next((k for k in groups if _ratio(trials[j], trials[k])), j)
        same_way = first == j or _ratio(trials[j], trials[first]) > 0
        groups.setdefault(first, {})[node] = node.op.startswith(">") == same_way
    return [Switch(gaps[first], internal(f"mode{k}"), group) for k, (first, group) in enumerate(groups.items())]


def joined_by(switches: Iterable[Switch]) -> frozenset[str]:
    """The names whose present values may be all that makes two thresholds one."""
    names: set[str] = set()
    for switch in switches:
        if len({frozenset(node.args) for node in switch.comparisons}) > 1:
            names |= names_in(switch.comparisons)
    return frozenset(names)


def still_joined(switches: Iterable[Switch], constants: Point) -> bool:
    """Whether the comparisons of each switch turn at its threshold, and in the same way, with these constants too."""
    for switch in switches:
        gap, *others = _at_trial_points([switch.gap, *(n.args[0] - n.args[1] for n in switch.comparisons)], constants)
        for (node, above), other in zip(switch.comparisons.items(), others, strict=True):
            same_way = node.op.startswith(">") == above
            if np.sign(_ratio(other, gap)) != (1 if same_way else -1):
                return False
    return True


def with_modes(tree: Expr, switches: Iterable[Switch]) -> Expr:
    """`tree` with its comparisons reading the modes of their switches."""
    replacements = {}
    for switch in switches:
        for node, above in switch.comparisons.items():
            replacements[node] = where(apply("<", switch.mode, 0), node, switch.mode if above else ONE - switch.mode)
    return replace_nodes(tree, replacements) if replacements else tree


def motions(system: System, switches: Sequence[Switch], velocity: Mapping[str, Expr]) -> list[Motion]:
    """That of each gap, under velocities that read the modes."""
    present = {lag.variable.name: var(lag.name) for lag in system.lags}
    delayed = [substitute(switch.gap, present) for switch in switches if not switch.gap.names.isdisjoint(present)]
    trials = _at_trial_points([*(switch.gap for switch in switches), *delayed], system.constants)
    # No path slides along a threshold that is also read after a delay: its past state would not tell the side.
    read_later = [any(_ratio(own, other) for other in trials[len(switches) :]) for own in trials[: len(switches)]]
    return [
        Motion(0) if later else _motion(switch, velocity, frozenset(system.inputs))
        for switch, later in zip(switches, read_later, strict=True)
    ]


def _compares(node: Expr, varying: frozenset[str]) -> bool:
    return node.op in _INEQUALITIES and not node.names.isdisjoint(varying)


def _may_jump(trees: Iterable[Expr], varying: frozenset[str]) -> bool:
    return any(_compares(node, varying) for node in walk(*trees))


def _motion(switch: Switch, velocity: Mapping[str, Expr], inputs: frozenset[str]) -> Motion:
    def moved_by(names: frozenset[str]) -> frozenset[str]:
        return names | names_in(tree for name, tree in velocity.items() if name in names)

    in_gap = switch.gap.names
    in_speed = moved_by(in_gap)
    # The slope of an input is not known, so nothing that reads one can be differentiated.
    if switch.mode.name in in_speed and in_gap.isdisjoint(inputs):
        return Motion(1, _rate_of_change(switch.gap, velocity))
    if switch.mode.name in moved_by(in_speed) and in_speed.isdisjoint(inputs):
        speed = _rate_of_change(switch.gap, velocity)
        return Motion(2, speed, _rate_of_change(speed, velocity))
    return Motion(0)


def _rate_of_change(tree: Expr, velocity: Mapping[str, Expr]) -> Expr:
    from stochepi.expressions.symbolic import derivative

    slopes = {**velocity, TIME.name: ONE}
    return total(derivative(tree, name) * slope for name, slope in slopes.items() if name in tree.names)


def _at_trial_points(gaps: Sequence[Expr], constants: Point) -> list[Array]:
    random = np.random.default_rng(0)
    scales = np.logspace(-_TRIAL_DECADES, _TRIAL_DECADES, _TRIAL_POINTS)
    point = {name: scales * random.uniform(1, 2, _TRIAL_POINTS) for name in sorted(names_in(gaps))}
    return [np.broadcast_to(evaluate(gap, {**point, **constants}), scales.shape) for gap in gaps]


def _ratio(a: Array, b: Array) -> float:
    """The one ratio of two rows of numbers, or 0 if they have none."""
    with np.errstate(all="ignore"):
        ratios = a / b
        return float(ratios[0]) if np.all(abs(ratios / ratios[0] - 1) < _SAME_RATIO) else 0.0
