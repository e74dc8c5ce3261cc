"""What must hold of any optimum, for feedback policies and for plans."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import VACCINATION

import stochepi as se

LOGISTIC = se.load("sir-logistic")
few = settings(max_examples=5)


@pytest.mark.slow
@given(st.floats(0.1, 5), st.floats(1.1, 4))
def test_a_wider_control_range_never_costs_more(c, factor):
    narrow, wide = (se.solve(LOGISTIC.replace(c=top), grid=65) for top in (c, c * factor))
    assert wide.cost <= narrow.cost * (1 + 1e-4)
    narrow, wide = (se.solve(VACCINATION.replace(top=top / 20)) for top in (c, c * factor))
    assert wide.cost <= narrow.cost + wide.error + narrow.error


@few
@given(st.floats(0.2, 2), st.floats(1.1, 3))
def test_a_looser_budget_never_costs_more(budget, factor):
    tight, loose = (
        se.solve(VACCINATION.replace(constraints=[f"integral(u) <= {b}"])) for b in (budget, budget * factor)
    )
    assert loose.cost <= tight.cost + loose.error + tight.error


@given(st.floats(-6, 9))
def test_scaling_the_cost_scales_the_value_and_leaves_the_policy(power):
    k = 10**power
    base, scaled = (se.solve(LOGISTIC, grid=65), se.solve(LOGISTIC.replace(m1=0.01 * k, m2=k, w=2 * k), grid=65))
    np.testing.assert_allclose(scaled.data.value / k, base.data.value, rtol=1e-6)
    np.testing.assert_allclose(scaled.data.Y, base.data.Y, atol=1e-4)


@pytest.mark.slow
@given(st.floats(0, 5), st.floats(0.002, 0.008))
def test_no_constant_policy_beats_the_optimum(y, beta):
    problem = LOGISTIC.replace(beta=beta)
    best, constant = se.solve(problem, grid=129), se.evaluate(problem, {"Y": y}, paths=2000, seed=1, dt=0.02)
    assert best.cost <= constant.mean + 3 * constant.sem + best.error
    plan = VACCINATION.replace(beta=100 * beta)
    assert se.solve(plan).cost <= se.evaluate(plan, {"u": y / 6}).mean


def in_units(people, money, noise):
    model = se.Model(
        {"S": "0.9*N", "I": "0.05*N"},
        {"N": people, "price": money, "eps": noise},
        {"Y": (0, "0.02*N")},
        ["S -> I: 0.4*S*I/N", "I ->: 0.15*I", "S ->: Y*S/N"],
        noise={"W": {"I": "eps*I"}},
    )
    ending = {"domain": {"S": ("0.01*N", "2*N"), "I": ("0.01*N", "2*N")}} if noise else {"horizon": 50}
    return se.Problem(model, cost="price*(I/N + 100*(Y/N)**2)", **ending)


@few
@pytest.mark.parametrize(("method", "noise", "grid"), [("hjb", 0.2, 65), ("direct", 0, None), ("pontryagin", 0, None)])
@given(st.floats(1, 8), st.floats(-4, 13))
def test_units_do_not_change_the_answer(method, noise, grid, people, money):
    base, other = (
        se.solve(in_units(n, m, noise), method=method, grid=grid) for n, m in ((1, 1), (10**people, 10**money))
    )
    assert other.cost / 10**money == pytest.approx(base.cost, rel=1e-4)
