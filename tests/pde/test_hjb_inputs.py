"""HJB with inputs, and with groups."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stochepi as se
from stochepi.model.model import equations_of
from stochepi.model.problem import objective_of
from stochepi.pde.reduction import reduce_problem

PUSHES = np.random.default_rng(1).uniform(-1, 1, 40)
PUSHED = se.Problem(
    se.Model(
        {"x": 1},
        controls={"u": (-6, 6)},
        inputs={"push": {"times": np.arange(40) / 4, "values": PUSHES}},
        drift={"x": "u + push"},
        noise={"W": {"x": 0.3}},
        signed=["x"],
    ),
    cost="x**2 + u**2",
    horizon=10,
    domain={"x": (-4, 4)},
    reflect=["x.low", "x.high"],
)


def riccati(y, push):
    """Backwards in time, for the value y[0] x² + y[1] x + y[2]."""
    return [1 - y[0] ** 2, (2 * push - y[1]) * y[0], push * y[1] - y[1] ** 2 / 4 + 0.3**2 * y[0]]


def test_many_short_stretches_give_the_value_of_the_riccati_equations():
    y = np.zeros(3)
    for push in PUSHES[::-1]:
        y = solve_ivp(lambda _, y, push=push: riccati(y, push), (0, 0.25), y, rtol=1e-10, atol=1e-12).y[:, -1]
    best = se.solve(PUSHED)
    assert abs(best.cost - y.sum()) <= best.error < 1e-3 * best.cost


def test_a_horizon_past_an_input_is_refused():
    with pytest.raises(se.ModelError, match="input 'push': it ends at t = 10"):
        se.solve(PUSHED.replace(horizon=11))


def test_an_input_that_brings_people_on_a_single_day_breaks_a_total():
    def states(values):
        imports = {"times": [0, 1000, 1001, 3650], "values": values}
        flows = ["S -> I: S*I/100", "I -> S: I/2", "-> I: imports"]
        problem = se.Problem(se.Model({"S": 99, "I": 1}, flows=flows, inputs={"imports": imports}), "I", horizon=3650)
        return reduce_problem(equations_of(problem.model), objective_of(problem)).states

    assert states([0, 0, 0, 0]) == ("I",) and states([0, 5, 0, 0]) == ("S", "I")


def test_two_groups_equal_the_model_written_out():
    grouped = se.Model(
        groups={"age": ["young", "old"]},
        states={"S[age]": "N[age] - I[age]", "I[age]": [3, 2]},
        parameters={"N[age]": [12, 8], "C[age, age]": [[0.4, 0.1], [0.2, 0.3]]},
        controls={"u[age]": (0, 0.8)},
        flows=["S[a] -> I[a]: (1 - u[a])*S[a]*sum(C[a, b]*I[b]/N[b] for b)", "I[a] -> S[a]: I[a]/4"],
        noise="demographic",
    )
    flows = ["S -> I: (1 - u)*S*(0.4*I/12 + 0.1*J/8)", "T -> J: (1 - v)*T*(0.2*I/12 + 0.3*J/8)"]
    flows += ["I -> S: I/4", "J -> T: J/4"]
    controls = {"u": (0, 0.8), "v": (0, 0.8)}
    by_hand = se.Model({"S": 9, "T": 6, "I": 3, "J": 2}, controls=controls, flows=flows, noise="demographic")
    ours = se.solve(se.Problem(grouped, cost="sum(I) + 10*sum(u[a]**2 for a)", discount=0.1))
    theirs = se.solve(se.Problem(by_hand, cost="I + J + 10*(u**2 + v**2)", discount=0.1))
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-9)


def test_the_entries_of_two_names_can_be_too_many_for_a_grid():
    flows = ["S[a] -> I[a]: S[a]*sum(I)/1e4", "I[a] -> S[a]: I[a]/2"]
    model = se.Model({"S[a]": 99, "I[a]": 1}, groups={"a": 100}, flows=flows, noise="demographic")
    with pytest.raises(se.ModelError, match=r"up to three states, and this cost depends on 200: S\[0\]"):
        se.solve(se.Problem(model, cost="sum(I)", horizon=10), method="hjb")
