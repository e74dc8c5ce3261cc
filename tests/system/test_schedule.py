"""Schedules, delays and events mean the same in every engine."""

import pytest
from support import stat

import stochepi as se


@pytest.mark.parametrize(("method", "error"), [("ode", 1e-4), ("euler", 0.8), ("milstein", 0.8), ("gillespie", 1.5)])
def test_no_engine_steps_over_a_schedule(method, error):
    model = se.Model({"S": 1000}, flows=["S ->: 0.5*S*(100 <= t < 101)"])
    result = se.ensemble(model, 365, dt=0.007, paths=1000, seed=1, method=method, times=[365])
    assert stat(result.S, "mean") == pytest.approx(606.53066, abs=error)


def test_a_step_longer_than_a_pulse_stops_at_it():
    model = se.Model({"x": 0}, drift={"x": "(100.2 <= t < 101)"})
    assert se.simulate(model, 365, dt=7, method="euler").x[-1] == pytest.approx(0.8)


@pytest.mark.parametrize(("method", "error"), [("ode", 1e-8), ("euler", 2e-3)])
def test_delays_follow_the_method_of_steps(method, error):
    model = se.Model({"x": 1}, drift={"x": "-lag(x, 1)"}, signed=["x"])
    assert se.simulate(model, 3, dt=0.0007, method=method, times=[1, 2, 3]).x.values == pytest.approx(
        [0, -1 / 2, -1 / 6], abs=error
    )


@pytest.mark.parametrize("method", ["ode", "euler"])
def test_events_read_old_values_and_apply_in_order(method):
    events = [{"at": 1.05, "set": {"a": "b", "b": "a"}}, {"at": 1.05, "set": {"a": "10*a"}}]
    result = se.simulate(se.Model({"a": 1, "b": 2}, events=events), 2, dt=0.3, method=method, times=[1, 1.05, 2])
    assert (result.a.values.tolist(), result.b.values.tolist()) == ([1, 20, 20], [2, 1, 1])
