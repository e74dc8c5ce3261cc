"""How fast a system moves, which sets first steps and spans of time."""

import numpy as np

from stochepi.expressions.tree import PHASE, TIME, Expr, evaluate
from stochepi.numerics.arrays import Array
from stochepi.system.system import System


def fastest_rate(system: System) -> float:
    """The largest rate of relative change, by drift or by noise, near the initial state."""
    equations, states = system.equations, system.model.states
    x = np.array(list(states.values()))
    size = np.where(x != 0, abs(x), abs(x).max() or 1.0)
    points = x[:, None] + 1e-6 * np.column_stack([np.zeros(len(x)), np.diag(size)])
    values = system.constants | dict(zip(states, points, strict=True)) | {TIME.name: 0.0, PHASE.name: 0.0}
    values |= dict.fromkeys(system.inputs, 0.0)

    def at_points(trees: list[Expr]) -> Array:
        return np.nan_to_num(
            [evaluate(system.close(tree), values) + 0 * points[0] for tree in trees], posinf=0, neginf=0
        )

    drift = at_points(list(equations.velocity.values()))
    variance = at_points([equations.covariance(k, k, [f.rate for f in equations.flows]) for k in states])
    jacobian = (drift[:, 1:] - drift[:, :1]) / (1e-6 * size)
    return float(max(*abs(np.linalg.eigvals(jacobian)), *(abs(drift[:, 0]) / size), *(variance[:, 0] / size**2)))
