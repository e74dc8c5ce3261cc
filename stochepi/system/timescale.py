"""How fast a system moves, which sets first steps and spans of time."""

from collections.abc import Iterable

import numpy as np

from stochepi.expressions.tree import ZERO, Expr, evaluate
from stochepi.expressions.variables import at_time
from stochepi.numerics.arrays import Array, Numbers
from stochepi.system.system import System

_NUDGE = 1e-6  # of a state's size, for differences: well above rounding, and far below any curvature


def fastest_rate(system: System) -> float:
    """The largest rate of relative change, by drift or by noise, near the initial state."""
    equations = system.equations
    x = np.array(list(equations.start.values()))
    size = np.where(x != 0, abs(x), abs(x).max() or 1.0)
    # Over (state, point): the start, and then the start with each state nudged in turn.
    points = x[:, None] + _NUDGE * np.column_stack([np.zeros(len(x)), np.diag(size)])
    values: dict[str, Numbers] = {**system.constants, **at_time(0.0), **dict.fromkeys(system.inputs, 0.0)}
    values.update(zip(equations.states, points, strict=True))

    def at_points(trees: Iterable[Expr]) -> Array:
        rows = [evaluate(system.close(tree), values) + 0 * points[0] for tree in trees]
        return np.nan_to_num(rows, posinf=0, neginf=0)

    drift = at_points(equations.velocity.values())
    variance = at_points(map(equations.variance, equations.states))
    jacobian = (drift[:, 1:] - drift[:, :1]) / (_NUDGE * size)
    return float(max(*abs(np.linalg.eigvals(jacobian)), *(abs(drift[:, 0]) / size), *(variance[:, 0] / size**2)))


def turnover_rate(system: System) -> float:
    """The rate at which one more person at the start sets off jumps, and those set off others.

    Unlike `fastest_rate`, it sees births and deaths that cancel, and does not grow where a compartment is nearly empty.
    """
    equations = system.equations
    x = np.array(list(equations.start.values()))
    nudges = np.where([name in equations.counted for name in equations.states], 1.0, _NUDGE * np.maximum(abs(x), 1))
    points = x[:, None] + np.column_stack([np.zeros(len(x)), np.diag(nudges)])
    values: dict[str, Numbers] = {**system.constants, **at_time(0.0), **dict.fromkeys(system.inputs, 0.0)}
    values.update(zip(equations.states, points, strict=True))
    values.update({lag.variable.name: values[lag.name] for lag in system.lags})

    def slopes(tree: Expr) -> Array:
        at_points = evaluate(system.close(tree), values) + 0 * points[0]
        return np.asarray(np.nan_to_num(abs(at_points[1:] - at_points[0]) / nudges, posinf=0))

    # Over (state that changes, state that is nudged). Its spectral radius does not depend on the states' units.
    gross = {name: slopes(equations.drift.get(name, ZERO)) for name in equations.states}
    for flow in equations.flows:
        slope = slopes(flow.rate)
        for name, change in flow.change.items():
            gross[name] += abs(change) * slope
    return float(abs(np.linalg.eigvals(np.array(list(gross.values())))).max())
