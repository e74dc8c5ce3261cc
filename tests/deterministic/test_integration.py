"""The ODE integrator."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.stats import poisson

import stochepi as se

SATURATED = se.load("sir-saturated").model


@given(st.floats(0.1, 1), st.floats(0.05, 0.9))
def test_zero_noise_gives_the_ode(beta, start):
    model = SATURATED.replace(eps=0, beta=beta, S=start)
    exact, stepped = se.simulate(model, 10), se.simulate(model, 10, dt=1e-4, method="euler")
    assert exact.attrs["method"] == "ode"
    np.testing.assert_allclose(stepped.to_dataarray(), exact.to_dataarray(), atol=1e-4)


def test_the_ode_is_right_to_eight_digits():
    result = se.simulate(se.Model({"S": 0.99, "I": 0.01}, flows=["S -> I: S*I"]), 20, paths=2)
    assert result.I.dims == ("path", "time")
    np.testing.assert_allclose(result.I[1], 1 / (1 + 99 * np.exp(-result.time)), rtol=1e-8)


def last(model, end, **keywords):
    return {name: float(x[-1]) for name, x in se.simulate(model, end, **keywords).data_vars.items()}


def in_logarithms(phases, gamma, seed):
    """S and I of an SIR model whose beta is constant on each of some (length, beta), from scipy."""
    y = [1 - seed, np.log(seed)]
    for length, beta in phases:

        def slopes(_, y, beta=beta):
            return [-beta * y[0] * np.exp(y[1]), beta * y[0] - gamma]

        y = solve_ivp(slopes, (0, length), y, "DOP853", rtol=1e-12, atol=1e-13, max_step=1).y[:, -1]
    return {"S": y[0], "I": np.exp(y[1])}


def shut_down(until, beta=0.6, people=1.0):
    flows = ["S -> I: where(10 <= t < until, 0.05, beta)*S*I/N", "I ->: 0.25*I"]
    return se.Model({"S": "0.999*N", "I": "0.001*N"}, {"until": until, "beta": beta, "N": people}, flows=flows)


def test_the_wave_after_a_long_trough_comes():
    assert last(shut_down(310), 520) == pytest.approx({"S": 0.25567, "I": 0.14217}, abs=1e-5)


@pytest.mark.parametrize(("until", "end", "people"), [(1200, 1970, 1), (1200, 1100, 6e7), (3000, 4920, 1e3)])
def test_a_trough_of_any_depth_keeps_its_digits(until, end, people):
    exact = in_logarithms([(10, 0.6), (min(until, end) - 10, 0.05), (max(end - until, 1e-12), 0.6)], 0.25, 0.001)
    found = last(shut_down(until, people=people), end)
    assert found == pytest.approx({name: people * x for name, x in exact.items()}, rel=1e-6, abs=0)


def test_a_wave_from_below_the_smallest_number_is_said_to_be_lost():
    with pytest.warns(se.StochepiWarning, match=r"I fell below 1e-280 at t = 31\d\d.*missing"):
        se.simulate(shut_down(4000), 9000)
    assert last(shut_down(4000), 4500)["I"] == 0


def test_a_trickle_of_imports_seeds_a_wave_on_time():
    model = se.Model({"S": 1, "I": 0}, flows=["-> I: 1e-40", "-> I: 0.3*S*I"])
    assert last(model, 300)["I"] == pytest.approx(1e-40 / 0.3 * np.expm1(90), rel=1e-7)


@pytest.mark.parametrize(
    ("seeding", "exact"),
    [
        ({"events": [{"at": 5, "set": {"I": 1e-40}}]}, 1e-40 * np.exp(90)),
        ({"drift": {"I": "1e-40*max(x - 5, 0)"}}, 1e-40 * np.exp(90)),
        ({"drift": {"I": "1e-40*t"}}, 1e-40 * np.exp(95)),
    ],
)
def test_a_tiny_seed_in_an_empty_compartment_is_followed_however_it_arrives(seeding, exact):
    model = se.Model({"x": 0, "I": 0}, flows=["-> x: 1", "-> I: I"], **seeding)
    assert last(model, 95)["I"] == pytest.approx(exact, rel=1e-7)


def test_a_long_chain_fills_as_poisson_says():
    model = se.Model({f"E{k}": int(k == 0) for k in range(9)}, flows=[f"E{k} -> E{k + 1}: E{k}" for k in range(8)])
    assert list(last(model, 30).values())[:8] == pytest.approx(poisson.pmf(range(8), 30), rel=1e-7, abs=0)


def test_a_rate_that_is_mostly_rounding_does_not_stall():
    model = se.Model({"S": 1 - 1e-12, "I": 1e-12, "X": 0}, flows=["S -> I: 0.3*S*I", "I ->: 0.2*I", "-> X: 1 - S - I"])
    assert last(model, 100)["X"] == pytest.approx(2e-12 * (10 * np.expm1(10) - 100), rel=1e-5)


ROBERTSON = se.Model({"A": 1, "B": 0, "C": 0}, flows=["A -> B: 0.04*A", "B -> C: 3e7*B*B", "B -> A: 1e4*B*C"])


@pytest.mark.parametrize(
    ("end", "published"), [(40, [0.7158271, 9.185535e-6, 0.2841637]), (1e11, [2.0833401e-8, 8.333361e-14, 1])]
)
def test_robertsons_stiff_system(end, published):
    assert list(last(ROBERTSON, end).values()) == pytest.approx(published, rel=2e-7, abs=0)


def test_a_stiff_model_keeps_its_events_delays_and_troughs():
    flows = ["S -> E: where(t < 30, 0.01, 0.9)*S*lag(I, 2)", "E -> I: 1e9*E", "I ->: 0.5*I"]
    events = [{"at": 20, "set": {"I": "1e-20*I", "E": "1e-20*E"}}]
    stiff = last(se.Model({"S": 0.99, "E": 0, "I": 0.01}, flows=flows, events=events), 100)
    flows, events = [flows[0].replace("E", "I"), flows[2]], [{"at": 20, "set": {"I": "1e-20*I"}}]
    assert stiff["I"] == pytest.approx(
        last(se.Model({"S": 0.99, "I": 0.01}, flows=flows, events=events), 100)["I"], 1e-6
    )


@pytest.mark.parametrize("order", ["ABC", "BAC", "CBA"])
@pytest.mark.parametrize("back", [0, 2])
def test_empty_compartments_pass_on_what_they_receive_in_any_order(order, back):
    flows = ["-> A: 0.5", "A -> B: 5", "B -> C: 4", f"B -> A: {back}"][: 3 + bool(back)]
    model = se.Model({name: 10 * (name != "C") for name in order}, flows=flows)
    assert last(model, 100) == pytest.approx({"A": 0, "B": 0, "C": 70}, abs=1e-8)


@pytest.mark.parametrize("order", ["ABCD", "BACD"])
def test_a_loop_of_empty_compartments_passes_on_what_it_receives(order):
    flows = ["-> A: 1", "A -> B: 50", "A -> D: 10", "B -> A: 60", "B -> C: 10"]
    reaches_c = (5 / 6 * 1 / 7) / (1 - 5 / 6 * 6 / 7)  # the chance of one who arrives in A
    exact = {"A": 0, "B": 0, "C": 100 * reaches_c, "D": 100 * (1 - reaches_c)}
    assert last(se.Model(dict.fromkeys(order, 0), flows=flows), 100) == pytest.approx(exact, abs=1e-8)


def test_a_loop_that_nobody_leaves_fills_before_its_slowest_flow():
    model = se.Model({"A": 0, "B": 0, "C": 0}, flows=["-> A: t > 1", "A -> B: 5", "B -> C: 3", "C -> A: 4"])
    assert last(model, 11) == pytest.approx({"A": 0, "B": 10, "C": 0}, abs=1e-8)


@pytest.mark.parametrize(("a", "b"), [(0.3, 0.1), (0.1, 0.3)])
def test_a_flow_with_two_empty_sources_runs_at_the_pace_of_the_scarcer(a, b):
    model = se.Model({"A": 0, "B": 0, "C": 0}, {"a": a, "b": b}, flows=["-> A: a", "-> B: b", "A + B -> C: 1"])
    assert last(model, 20) == pytest.approx({"A": 20 * a - 2, "B": 20 * b - 2, "C": 2}, abs=1e-8)


def test_an_outcome_with_a_weekly_pattern_is_followed_where_the_states_are_still():
    outcomes = {"top": "peak(x*sin(2*pi*t/7))", "first": "first_time(x*sin(2*pi*t/7) < -0.5)"}
    result = se.simulate(se.Model({"x": 1}, flows=["x ->: 1e-12*x"]), 560, outcomes=outcomes)
    assert [result.top, result["first"]] == pytest.approx([1, 7 * 7 / 12], rel=1e-7)


@pytest.mark.parametrize(("cuts", "time"), [("0.6*(t > 20) - 0.7*(t > 30)", 30), ("t/47", 47), ("0.6 - 0.7", 0)])
def test_a_flow_that_runs_backwards_is_named_with_the_time(cuts, time):
    model = se.Model({"S": 0.99, "I": 0.01}, flows=[f"S -> I: 0.3*(1 - {cuts})*S*I", "I ->: 0.1*I"])
    for verb in (lambda: se.simulate(model, 100), lambda: se.evaluate(se.Problem(model, cost="I", horizon=100))):
        with pytest.warns(se.StochepiWarning, match=rf'flow "S -> I.*negative at t = {time},'):
            verb()


def test_logistic_growth_and_cuts_that_add_to_one_are_no_reversal():
    model = se.Model({"S": 2, "I": 1}, {"a": 0.9, "b": 0.1}, flows=["-> S: S*(1 - S)", "S -> I: (1 - a - b)*S*I"])
    assert last(model, 30) == pytest.approx({"S": 1, "I": 1})
