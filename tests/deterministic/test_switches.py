"""Rules and conditions on the state: crossing a threshold, and sliding along it."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stochepi as se

SIR = se.Model({"S": 0.99, "I": 0.01}, {"cap": 0.05}, {"u": (0, 1)}, ["S -> I: 0.4*(1 - u)*S*I", "I ->: 0.1*I"])
RULE = {"u": "0.8*(I > 0.05)"}


def sir_until(level, start=(0.99, 0.01), beta=0.4, end=1000):
    """The time, S and I when I reaches a level, or at the end."""

    def reached(_, y):
        return y[1] - level

    reached.terminal = True
    slopes = lambda _, y: [-beta * y[0] * y[1], (beta * y[0] - 0.1) * y[1]]  # noqa: E731
    run = solve_ivp(slopes, (0, end), start, "DOP853", events=reached, rtol=1e-12, atol=1e-16)
    return run.t[-1], *run.y[:, -1]


MET, S_MET, _ = sir_until(0.05)


def test_a_rule_holds_the_path_on_its_threshold():
    result = se.simulate(SIR, 100, policy=RULE, outcomes={"met": "first_time(I > 0.05)", "top": "peak(I)"})
    sliding = result.sel(time=slice(MET, None))
    np.testing.assert_allclose(sliding.S, S_MET - 0.005 * (sliding.time - MET), rtol=1e-8)
    np.testing.assert_allclose(sliding.u, 1 - 0.25 / sliding.S, rtol=1e-8)  # its mean over the two sides
    assert [result.S[-1], result.met, result.top] == pytest.approx([0.463923, MET, 0.05], rel=1e-6)


def test_the_path_leaves_the_threshold_at_herd_immunity():
    _, *exact = sir_until(1, (0.25, 0.05), end=250 - MET - (S_MET - 0.25) / 0.005)
    result = se.simulate(SIR, 250, policy=RULE)
    assert [result.S[-1], result.I[-1], result.u[-1]] == pytest.approx([*exact, 0], rel=1e-7)


@pytest.mark.parametrize(
    ("cost", "per_day_on"), [("u", 0.8), ("u**2", 0.64), ("I > cap", 1), ("1 - (100*I <= 5)", 1), ("u > 0.5", 1)]
)
def test_a_cost_counts_the_time_on_each_side(cost, per_day_on):
    days_on = (100 - MET + 50 * np.log(1 - 0.005 * (100 - MET) / S_MET)) / 0.8
    assert se.evaluate(se.Problem(SIR, cost=cost, horizon=100), RULE).mean == pytest.approx(per_day_on * days_on, 1e-7)


def test_thresholds_that_are_one_by_chance_part_when_a_value_is_drawn():
    result = se.simulate(
        SIR, 100, paths=2, policy=RULE, sample={"cap": [0.04, 0.06]}, outcomes={"days": "integral(I > cap)"}
    )
    assert result.days.values == pytest.approx([100 - sir_until(0.04)[0], 0], rel=1e-7)


def test_sliding_follows_a_moving_threshold_through_breakpoints_and_events():
    events = [{"at": 40, "set": {"I": "2*I"}}, {"at": 20, "set": {"S": "S - 0.01"}}]
    model = se.Model(SIR.states, controls=SIR.controls, flows=SIR.flows, events=events)
    result = se.simulate(model, 80, policy={"u": "(0.8 + 0.1*(t > 30))*(I > 0.05 + t/4000)"}).sel(
        time=[20, 30.4, 80], method="nearest"
    )
    np.testing.assert_allclose(result.I, 0.05 + result.time / 4000, rtol=1e-8)
    np.testing.assert_allclose(0.4 * (1 - result.u) * result.S * result.I - 0.1 * result.I, 1 / 4000, rtol=1e-6)


def test_a_delay_in_another_condition_does_not_stop_the_sliding():
    flows = [*SIR.flows, "-> Y: lag(I, 3) > 0.02"]
    result = se.simulate(se.Model({**SIR.states, "Y": 0}, controls=SIR.controls, flows=flows), 100, policy=RULE)
    exact = [S_MET - 0.005 * (100 - MET), 97 - sir_until(0.02)[0]]
    assert [result.S[-1], result.Y[-1]] == pytest.approx(exact, rel=1e-7)


def test_two_towns_slide_at_once():
    flows = ["S -> I: 0.4*(1 - u)*S*(I + J/10)", "I ->: I/10", "T -> J: 0.3*(1 - v)*T*(J + I/10)", "J ->: J/10"]
    model = se.Model({"S": 0.99, "I": 0.01, "T": 0.99, "J": 0.005}, controls={"u": (0, 1), "v": (0, 1)}, flows=flows)
    late = se.simulate(model, 100, policy={"u": "0.9*(I > 0.05)", "v": "0.9*(J > 0.03)"}).sel(time=slice(50, None))
    np.testing.assert_allclose([np.diff(late.S) / 0.005, np.diff(late["T"]) / 0.003], -1, rtol=1e-7)
    np.testing.assert_allclose(0.3 * (1 - late.v) * late["T"] * 0.035, 0.003, rtol=1e-7)


def test_a_rule_that_acts_through_a_latent_stage_settles_on_its_threshold():
    flows = ["S -> E: 0.4*(1 - u)*S*I", "E -> I: 0.3*E", "I ->: 0.1*I"]
    model, rule = se.Model({"S": 0.99, "E": 0, "I": 0.01}, controls={"u": (0, 1)}, flows=flows), "0.9*(I > 0.03)"
    s, e, i, dt = 0.99, 0.0, 0.01, 2e-4
    for _ in range(round(100 / dt)):
        new = 0.4 * (1 - 0.9 * (i > 0.03)) * s * i
        s, e, i = s - dt * new, e + dt * (new - 0.3 * e), i + dt * (0.3 * e - 0.1 * i)
    end = se.simulate(model, 100, policy={"u": rule}).isel(time=-1)
    assert [end.E, end.I, end.u] == pytest.approx([0.01, 0.03, 1 - 0.25 / float(end.S)], rel=1e-7)
    assert pytest.approx(s, rel=1e-4) == end.S


@pytest.mark.parametrize(
    ("drift", "exact"),
    [
        ({"x": "1", "y": "(5 < x < 5.001)"}, 0.001),  # a window that no stage would see
        ({"x": "7.3 - t", "y": "x > 7.3**2/2 - 5e-5"}, 0.02),  # over the threshold and back within a step
        ({"x": "1", "y": "max(0, 0.1 - abs(x - 33.3))"}, 0.01),  # corners that no stage would see
        ({"x": "7.3 - t", "y": "-min(7.3**2/2 - 5e-3 - x, 0)"}, 0.002 / 3),
        ({"x": "1", "y": "where(x < 1, sqrt(1 - x), 0)"}, 2 / 3),  # no rate beyond the threshold
    ],
)
def test_a_brief_condition_is_not_stepped_over(drift, exact):
    model = se.Model({"x": 0, "y": 0}, drift=drift, signed=["x"])
    assert se.simulate(model, 100).y[-1] == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize(("condition", "end"), [("x*sin(2*pi*t/7) > 0.5", 7000), ("sin(clock) > 0.5", 200 * np.pi)])
def test_a_threshold_that_swings_faster_than_the_states_is_met_at_every_turn(condition, end):
    model = se.Model({"x": 1, "clock": 0, "y": 0}, drift={"clock": "1", "y": condition})
    assert se.simulate(model, end).y[-1] == pytest.approx(end / 3, rel=1e-7)


@pytest.mark.parametrize("rate", ["30", "30*(S > 0)"])
def test_doses_go_to_newcomers_once_nobody_is_left(rate):
    result = se.simulate(se.Model({"S": 1000, "V": 0}, flows=[f"S -> V: {rate}", "-> S: 2"]), 100)
    np.testing.assert_allclose(result.V, np.minimum(30 * result.time, 1000 + 2 * result.time), rtol=1e-10)


@pytest.mark.slow
def test_chattering_that_cannot_be_resolved_is_averaged_with_a_warning():
    model = se.Model({"x": 0, "y": 0}, drift={"x": "1 - 3*(x > 1 + (y > 5))", "y": "x"})
    with pytest.warns(se.StochepiWarning, match="chatters"):
        assert se.simulate(model, 4).y[-1] == pytest.approx(3.5, rel=1e-4)


def test_a_rule_that_breaks_a_constraint_is_said_to():
    problem = se.Problem(SIR, cost="u", horizon=100, constraints=["I <= cap", "integral(u) <= 70"])
    assert max(se.evaluate(problem, RULE).violations.values()) < 1e-12
    with pytest.warns(se.StochepiWarning, match=r'breaks "I <= cap" by 0.01 at t = '):
        se.evaluate(problem, {"u": "0.8*(I > 0.06)"})
    with pytest.warns(se.StochepiWarning, match=r'breaks "integral\(u\) <= 70" by 20,'):
        se.compare(problem, {"rule": RULE, "always": {"u": 0.9}})


def test_a_corner_that_is_met_very_slowly_does_not_stall():
    model = se.Model({"I": 0.05 - 1e-9, "D": 0}, drift={"I": "1e-10", "D": "max(I - 0.05, 0)"})
    assert se.simulate(model, 100).D[-1] == pytest.approx(1e-10 * 90**2 / 2, rel=1e-6, abs=0)


@pytest.mark.parametrize(("speed", "lift", "exact"), [(90, 0, 9000 * 8999 / 180), (2.5, 1, 247)])
def test_the_floor_of_a_state_is_followed_stair_by_stair_and_can_hold_a_path(speed, lift, exact):
    model = se.Model({"x": 0, "y": 0}, {"a": speed, "b": lift}, drift={"x": "a - b*floor(x)", "y": "floor(x)"})
    assert se.simulate(model, 100).y[-1] == pytest.approx(exact, rel=1e-10)
