"""How the gap of each switch moves, which says whether a path can slide along it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from stochepi.deterministic.switches import Switch, Thresholds
from stochepi.expressions.readers import nodes_reading
from stochepi.expressions.tree import ONE, ZERO, Expr, fold, rebuild, total, var, walk
from stochepi.expressions.variables import TIME
from stochepi.system.system import System


@dataclass(frozen=True)
class Motion:
    """How a gap moves. `order` is the first of its derivatives that jumps at the switch, or 0 if neither does."""

    order: int
    speed: Expr = ZERO
    acceleration: Expr = ZERO


def motions(
    system: System, switches: Sequence[Switch], velocity: Mapping[str, Expr], sliding: Collection[Expr]
) -> list[Motion]:
    """That of each gap, under velocities that read the modes. Only the switches with the `sliding` modes get one."""
    if not switches:
        return []
    read_later, inputs = _read_later(system, switches), frozenset(system.inputs)
    changed = changed_by(velocity, sliding)
    rates = _RatesOfChange(velocity, shared=system.equations.is_large)

    def motion(switch: Switch) -> Motion:
        # The slope of an input is not known, so nothing that reads one can be differentiated.
        if not changed.get(switch.mode) or not (in_gap := switch.gap.names).isdisjoint(inputs):
            return Motion(0)
        if not in_gap.isdisjoint(changed[switch.mode]):
            return Motion(1, rates.of(switch.gap))
        in_speed = frozenset[str]().union(*(velocity[name].names for name in in_gap if name in velocity))
        if in_speed.isdisjoint(changed[switch.mode]) or not in_speed.isdisjoint(inputs):
            return Motion(0)
        speed = rates.of(switch.gap)
        return Motion(2, speed, rates.of(speed))

    return [Motion(0) if later else motion(switch) for switch, later in zip(switches, read_later, strict=True)]


def changed_by(trees: Mapping[str, Expr], modes: Collection[Expr]) -> dict[Expr, list[str]]:
    """For each mode, the names of the trees that read it."""
    read: dict[Expr, frozenset[Expr]] = {}
    for node in nodes_reading(trees.values(), {mode.name for mode in modes}):
        parts = [read[arg] for arg in node.args if arg in read] or [frozenset([node])]
        read[node] = parts[0].union(*parts[1:]) if len(parts) > 1 else parts[0]
    changed: dict[Expr, list[str]] = {}
    for name, tree in trees.items():
        for mode in read.get(tree, ()):
            changed.setdefault(mode, []).append(name)
    return changed


def _read_later(system: System, switches: Sequence[Switch]) -> list[bool]:
    """No path slides along a threshold that is also read after a delay: its past state would not tell the side."""
    gaps = [switch.gap for switch in switches]
    present = {lag.variable: var(lag.name) for lag in system.lags}
    reading = nodes_reading(gaps, {variable.name for variable in present}) if present else {}
    if not (delayed := [fold(gap, rebuild, present) for gap in gaps if gap in reading]):
        return [False] * len(gaps)
    thresholds = Thresholds([*gaps, *delayed], system.constants)
    for j in range(len(delayed)):
        thresholds.add(len(gaps) + j)
    return [thresholds.match(j)[0] != j for j in range(len(gaps))]


class _RatesOfChange:
    """Derivatives along the path. If they are `shared`, each node has one, however many trees it is in."""

    def __init__(self, velocity: Mapping[str, Expr], shared: bool) -> None:
        self.slopes, self.shared = {**velocity, TIME.name: ONE}, shared
        self.done: dict[Expr, Expr] = {}

    def of(self, tree: Expr) -> Expr:
        from stochepi.expressions.symbolic import derivative, slope_of

        if not self.shared:
            names = {node.name for node in walk(tree)}
            return total(derivative(tree, name) * slope for name, slope in self.slopes.items() if name in names)

        def visit(node: Expr, slopes: list[Expr]) -> Expr:
            return slope_of(node, slopes) if slopes else self.slopes.get(node.name, ZERO)

        return fold(tree, visit, self.done)
