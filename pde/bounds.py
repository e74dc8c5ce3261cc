"""What must be true of a value, whatever the policy, from the signs and sizes of its costs."""

import math
from collections.abc import Sequence

from stochepi.expressions.intervals import Interval, interval_of
from stochepi.expressions.variables import CLOCK
from stochepi.numerics.axes import Axis
from stochepi.system.objective import Objective
from stochepi.system.system import System


def ranges_on(system: System, axes: Sequence[Axis]) -> dict[str, Interval]:
    """Where the constants, the time, the states and the controls lie on a grid."""
    ranges = {name: Interval(value, value) for name, value in system.constants.items()}
    ranges |= dict.fromkeys(CLOCK, Interval(0.0, math.inf))
    ranges |= {axis.name: Interval(axis.low, axis.high) for axis in axes}
    for name, bounds in system.equations.controls.items():
        low, high = interval_of(bounds.low, ranges), interval_of(bounds.high, ranges)
        ranges[name] = Interval(min(low.low, high.low), high.high)
    return ranges


def possible_values(system: System, objective: Objective, axes: Sequence[Axis]) -> Interval:
    """Bounds on the minimised value: the running cost for as long as it can last, and one payment at the end."""
    ranges = ranges_on(system, axes)
    running, terminal, leaving = (interval_of(cost * objective.sign, ranges) for cost in objective.costs)
    longest = min(objective.horizon or math.inf, 1 / objective.discount if objective.discount else math.inf)
    low = min(terminal.low, leaving.low, 0.0) + (running.low * longest if running.low < 0 else 0.0)
    high = max(terminal.high, leaving.high, 0.0) + (running.high * longest if running.high > 0 else 0.0)
    return Interval(low, high)
