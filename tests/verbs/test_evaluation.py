"""The costs of policies, and comparisons between them."""

import numpy as np
import pytest
from support import SIR

import stochepi as se

LOGISTIC = se.load("sir-logistic")


def test_pairing_cuts_the_error_of_a_difference():
    result = se.compare(LOGISTIC, {"2": {"Y": 2}, "2.1": {"Y": 2.1}}, paths=20_000, seed=1, dt=0.02)
    assert result.difference_sem[1] <= np.hypot(*result["sem"].values) / 3
    assert result.difference[1] == result.cost[1] - result.cost[0]
    assert result.cost[0] == se.evaluate(LOGISTIC, {"Y": 2}, paths=20_000, seed=1, dt=0.02).mean


@pytest.mark.parametrize(
    ("name", "y", "cost", "error"),
    [
        ("sir-logistic", 0, 566.4, 0),
        ("sir-logistic", 2, 320.6, 0),
        ("sir-logistic-shared", 0, 621.1, 1.7),
        ("sir-logistic-shared", 2, 322.2, 0.8),
    ],
)
def test_constant_policies_cost_what_the_reference_says(name, y, cost, error):
    result = se.evaluate(se.load(name), {"Y": y}, paths=40_000, seed=1)
    assert abs(result.mean - cost) < 3 * np.hypot(result.sem, error)


def test_a_state_that_nothing_depends_on_does_not_change_a_cost():
    without = se.Model({"S": 99, "I": 1}, SIR.parameters, flows=[SIR.flows[0], "I ->: gamma*I"], noise="demographic")
    one, two = (se.evaluate(se.Problem(m, cost="I", horizon=9), paths=2000, seed=1, dt=0.1) for m in (SIR, without))
    assert one.mean == two.mean


def test_exits_between_steps_are_corrected_for():
    model = se.Model({"x": 0.3}, noise={"W": {"x": 1}})
    result = se.evaluate(se.Problem(model, cost=1, domain={"x": (0, 1)}), paths=200_000, seed=1, dt=0.002)
    assert result.mean == pytest.approx(0.21, rel=0.01) == result.duration  # uncorrected, it is 12 % more
    assert result.exits == pytest.approx({"x.low": 0.7, "x.high": 0.3}, abs=0.005)


@pytest.mark.parametrize("method", ["milstein", "sri2"])
def test_other_schemes_meet_the_same_noise_and_the_same_exits(method):
    problem = se.Problem(se.Model({"x": 0.3}, noise={"W": {"x": 0.3}}), cost="x", domain={"x": (0, 1)})
    other, euler = (se.evaluate(problem, paths=8, seed=1, dt=0.02, method=name) for name in (method, "euler"))
    assert other.attrs["method"] == method and other.mean == pytest.approx(euler.mean)  # the noise is additive
