import numpy as np
import pytest

import stochepi as se
from stochepi.expressions.tree import evaluate_all
from stochepi.model.model import equations_of
from stochepi.model.problem import objective_of
from stochepi.system.constraint_kinds import control_limits
from stochepi.system.squashing import network_output, squashed


def controls(bounds, limits):
    """At many random outputs, where the state x is 2."""
    problem = se.Problem(se.Model(states={"x": 2}, controls=bounds), cost="x", horizon=1, constraints=limits)
    equations = equations_of(problem.model)
    trees = squashed(equations, control_limits(equations, objective_of(problem)), [1.0] * len(bounds)).controls
    outputs = np.random.default_rng(1).normal(size=(len(bounds), 2000)) * 6
    return evaluate_all(trees.values(), {"x": 2.0} | {network_output(k).name: y for k, y in enumerate(outputs)})


def test_controls_keep_their_bounds_and_come_close_to_them():
    a, b, c = controls({"a": (-1, "x"), "b": (3, np.inf), "c": (-np.inf, 0)}, [])
    assert -1 < a.min() < -0.999 and 1.999 < a.max() < 2
    assert 3 < b.min() < 3.001 and b.max() > 10 and -0.001 < c.max() < 0


@pytest.mark.parametrize(
    ("bounds", "limit", "excess"),
    [
        ((0, 1), "u + v <= 1/x", lambda u, v: u + v - 0.5),
        ((0, np.inf), "u*x + v <= 1", lambda u, v: 2 * u + v - 1),
        ((0, np.inf), "u + v >= x", lambda u, v: 2 - u - v),
        ((0, 1), "u <= v", lambda u, v: u - v),
        ((0, 1), "u + v == 1", lambda u, v: abs(u + v - 1)),
        ((-1, 1), "u**2 + v**2 <= 0.5", lambda u, v: u**2 + v**2 - 0.5),
        ((0, 1), "(1 - u)*(1 - v)*x <= 0.5", lambda u, v: 2 * (1 - u) * (1 - v) - 0.5),
    ],
)
def test_a_limit_holds_for_any_outputs_and_is_reached(bounds, limit, excess):
    u, v = controls({"u": bounds, "v": bounds}, [limit])
    assert abs(excess(u, v).max()) < 1e-7
    assert bounds[0] <= min(u.min(), v.min()) and max(u.max(), v.max()) <= bounds[1]
