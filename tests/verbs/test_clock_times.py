"""Verbs take dates, and keep to the user's clock when a model starts later."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stochepi as se

# x gains 1 a day before day 60 and the input's 2 or 5 after, and loses 10 on days 30 and 55.
GROWING = se.Model(
    states={"x": 0},
    inputs={"gain": {"times": [0, 70, 200], "values": [2, 5, 5]}},
    drift={"x": "where(t < 60, 1, gain)"},
    events=[{"at": 30, "set": {"x": "x - 10"}}, {"at": "2021-02-25", "set": {"x": "x - 10"}}],
    start="2021-01-01",
)
# The cost (v - t)**2 + (x(3) - 1.5)**2 is least for v = t - 1, whose x is t**2/2 - t + 1, and is then 1 + 3 - t.
TRACKING = se.Problem(
    se.Model(states={"x": 1}, controls={"v": (-6, 6)}, drift={"x": "v"}, signed=["x"], start="2021-01-01"),
    cost="(v - t)**2",
    terminal_cost="(x - 1.5)**2",
    horizon=3,
)
LATER = TRACKING.replace(model=TRACKING.model.from_time(2, x=1))


def grown(t):
    return np.interp(t, [0, 60, 70, 100], [0, 60, 80, 230]) - 10 * (t >= 30) - 10 * (t >= 55)


@pytest.mark.parametrize(
    "times",
    [
        ["2021-01-11", "2021-03-07T12:00"],
        pd.DatetimeIndex(["2021-01-11 00:00", "2021-03-07 12:00"]),
        [datetime.date(2021, 1, 11), 65.5],
        np.array(["2021-01-11", "2021-03-07T12"], "datetime64[ns]"),
    ],
)
def test_dates_go_in_and_come_out(times):
    run = se.simulate(GROWING, "2021-04-11", times=times)
    assert run.time.values.tolist() == [10, 65.5] and run.attrs["t_end"] == 100
    assert (run.date.values == np.array(["2021-01-11", "2021-03-07T12"], "datetime64[s]")).all()
    np.testing.assert_allclose(run.x, grown(run.time.values))


def test_a_results_own_dates_can_be_passed_back():
    run = se.simulate(later := GROWING.from_time(1 / 7), 6 / 7)
    np.testing.assert_allclose(se.simulate(later, 6 / 7, times=run.date).x, run.x, atol=1e-7)


@pytest.mark.parametrize("method", ["ode", "euler"])
def test_a_restarted_run_equals_the_whole_one(method):
    outcomes = {"reached": "first_time(x >= 100)", "area": "integral(1)"}
    run = se.simulate(GROWING.from_time(49, x=39), 100, method=method, dt=0.125, outcomes=outcomes)
    np.testing.assert_array_equal(run.time, np.linspace(49, 100, 101))
    np.testing.assert_allclose(run.x, grown(run.time.values))
    assert run.date[0] == np.datetime64("2021-02-19")
    assert run.reached == pytest.approx(78, abs=0.13) and run.area == pytest.approx(51)


@pytest.mark.parametrize(
    ("model", "arguments", "words"),
    [
        (GROWING.from_time(49), {"t_end": 30}, r"t_end: must be after t = 49 \(2021-02-19\)"),
        (GROWING.from_time(49), {"t_end": 60, "times": [0, 50]}, "must rise, from 49"),
        (GROWING, {"t_end": "2020-12-31"}, "t_end: must be after"),
        (se.Model({"x": 0}), {"t_end": "2021-01-01"}, "start"),
        (se.Model({"x": 0}), {"t_end": 5, "times": pd.date_range("2021-01-01", periods=2)}, "start"),
        (GROWING, {"t_end": 5, "outcomes": {"date": "final(x)"}}, "'date'"),
    ],
)
def test_times_that_the_clock_does_not_have_are_refused(model, arguments, words):
    with pytest.raises(se.ModelError, match=words):
        se.simulate(model, **arguments)


@pytest.mark.parametrize("method", ["direct", "pontryagin"])
def test_the_rest_of_a_plan_is_the_plan_from_where_it_has_got_to(method, tmp_path):
    whole = se.solve(TRACKING, method=method)
    rest = se.solve(LATER, method=method, guess=whole.policy)
    assert (whole.cost, rest.cost) == pytest.approx((4, 2), rel=1e-3)
    assert rest.data.time[[0, -1]].values.tolist() == rest.policy.times[[0, -1]].tolist() == [2, 3]
    assert rest.policy(t="2021-01-03T12:00")["v"] == pytest.approx(1.5, abs=0.02)
    for policy in (whole.policy, rest.policy):
        found = se.evaluate(LATER, policy)
        assert (found.mean, found.duration) == pytest.approx((2, 1), rel=1e-3)

    rest.save(tmp_path / "rest.nc")
    again = se.open_solution(tmp_path / "rest.nc")
    assert again == rest and again.policy(t="2021-01-04") == rest.policy(t=3)
    assert xr.load_dataset(tmp_path / "rest.nc").date[0] == np.datetime64("2021-01-03")


def test_feedback_from_a_later_time_is_on_the_users_clock(tmp_path):
    best = se.solve(LATER.replace(domain={"x": (-3, 6)}, reflect=["x"]), method="hjb", grid=129)
    assert best.data.time[[0, -1]].values.tolist() == [2, 3]
    assert best.value(x=1) == best.cost == pytest.approx(2, rel=0.01)
    assert best.value(t="2021-01-03T12:00", x=1.625) == pytest.approx(1.5, rel=0.01)
    run = se.simulate(LATER.model, 3, policy=best.policy)
    np.testing.assert_allclose(run.x, run.time**2 / 2 - run.time + 1, rtol=0.01)
    with pytest.raises(se.ModelError, match="solved from t = 2"):
        best.value(t=1, x=1)

    best.save(tmp_path / "best.nc")
    xr.load_dataset(tmp_path / "best.nc").assign_attrs(note="mine").to_netcdf(tmp_path / "edited.nc")
    assert se.open_solution(tmp_path / "edited.nc").data.date.equals(best.data.date)


def test_a_discount_counts_from_the_origin():
    problem = se.Problem(GROWING.from_time(49), cost=1, discount=0.1, horizon=59)
    assert se.evaluate(problem).mean == pytest.approx((1 - np.exp(-1)) / 0.1)
