"""How fast a system moves, which sets first steps and spans of time."""

from collections.abc import Iterable

import numpy as np

from stochepi.expressions.tree import Expr, evaluate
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
