"""Inputs, `mod`, `floor` and `ceil` of time make breakpoints, at which every engine stops."""

import numpy as np
import pytest
from support import stat

import stochepi as se
from stochepi.model.parse_policy import system_of

DOSES = {"times": [0, 1, 2, 3, 4, 5], "values": [3, 3, 0, 8, 8, 1]}
LINE = {"times": [0, 2, 4, 10], "values": [0, 4, 4, 1], "between": "linear"}
# One shape of model serves all the runs, so that each engine compiles once.
ARRIVALS = se.Model(
    {"N": 0},
    {"tau": 0, "pulse": 0, "saw": 0},
    inputs={"supply": DOSES},
    flows=["-> N: lag(supply, tau) + pulse*(mod(t, 7) < 0.001) + saw*mod(t, 7)"],
    observables={"now": "supply"},
)
FOR_EVER = {"times": [0], "values": [0], "until": np.inf}


def breakpoints(text, end, **keywords):
    model = se.Model({"x": 0}, {"week": 7}, drift={"x": text}, inputs={"doses": DOSES, "line": LINE}, **keywords)
    system = system_of(model, None)
    return system.schedule().times(system.constants, end)


@pytest.mark.parametrize(
    ("text", "end", "expected"),
    [
        ("doses", 6, [2, 3, 5]),
        ("lag(doses, 0.5)", 6.5, [2.5, 3.5, 5.5]),
        ("line", 10, [2, 4]),
        ("min(line, 3)", 10, [1.5, 2, 4, 6]),
        ("line > doses", 6, [1.5, 2, 3, 4, 5]),
        ("mod(t, week) < 5", 15, [5, 7, 12, 14]),
        ("floor(t/365)", 1000, [365, 730]),
        ("ceil((10 - t)/4)", 11, [2, 6, 10]),
        ("sin(mod(t, 365))", 800, [365, 730]),
        ("abs(mod(t, -4) + 1)", 8, [3, 4, 7]),
        ("mod(mod(t, 10), 4) < 1", 12, [1, 4, 5, 8, 9, 10, 11]),
        ("floor(t**2)", 2, np.sqrt([1, 2, 3])),
        ("doses*t**2 > 6.75", 6, [1.5, 2, 3, 5]),
        ("floor(week)*x + mod(x, 2)", 10, []),
    ],
)
def test_breakpoints_are_where_an_expression_turns(text, end, expected):
    assert breakpoints(text, end) == pytest.approx(expected, abs=1e-9)


def test_breakpoints_follow_the_clock():
    assert breakpoints("doses + floor(t/2)", 3.5, initial_time=2.5).tolist() == [0.5, 1.5, 2.5]


def test_no_pulse_is_too_short_for_a_long_run():
    weeks = 7.0 * np.arange(5200)
    expected = np.sort(np.concatenate([weeks[1:], weeks + 1e-5]))
    assert breakpoints("mod(t, 7) < 1e-5", 36_400) == pytest.approx(expected, abs=1e-10, rel=0)


def test_too_many_knots_are_refused_at_once():
    with pytest.raises(se.ModelError, match="turn over 200,000 times"):
        breakpoints("floor(1e12*t)", 10)


@pytest.mark.parametrize(("method", "dt"), [("ode", None), ("euler", 0.7), ("leap", 0.7), ("gillespie", None)])
def test_every_engine_takes_in_all_of_an_input_and_of_each_pulse(method, dt):
    model = ARRIVALS.with_noise("demographic" if method in ("leap", "gillespie") else None)

    def arrived(end, **values):
        result = se.ensemble(model.replace(**values), end, paths=4000, dt=dt, seed=1, method=method, times=[end])
        return pytest.approx(stat(result.N, "mean")[0], rel=1e-8, abs=4 * stat(result.N, "sem")[0])

    assert arrived(6) == 23
    assert arrived(6, tau=1.25) == 3 * 3.25 + 8 * 1.75
    assert arrived(700, supply=FOR_EVER, pulse=100) == 10
    with pytest.raises(se.ModelError, match=r"input 'supply': it ends at t = 6, .* \"until\""):
        arrived(6.01)


@pytest.mark.parametrize(("method", "dt", "expected"), [("ode", None, 53.5), ("euler", 1, 45 + 3 * 0.001 * 0.999)])
def test_mod_follows_the_time_inside_a_step_and_keeps_its_side_at_a_jump(method, dt, expected):
    result = se.simulate(ARRIVALS.replace(supply=0, saw=1), 17, method=method, dt=dt)
    assert result.N[-1] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("method", ["ode", "euler"])
def test_a_record_at_a_knot_shows_the_new_value(method):
    result = se.simulate(ARRIVALS, 6, method=method, dt=0.7, times=[np.nextafter(2, 0), 3, 6])
    assert result.now.values.tolist() == [0, 8, 1]


def test_an_input_that_nothing_reads_may_end():
    assert not len(breakpoints("1", 100))


@pytest.mark.parametrize("noise", [None, "demographic"])
def test_a_run_with_no_horizon_needs_an_input_only_until_it_exits(noise):
    def duration(supply):
        problem = se.Problem(
            ARRIVALS.with_noise(noise).replace(supply=supply), cost=1, domain={"N": (0, 200)}, reflect=["N.low"]
        )
        return se.evaluate(problem, None, paths=500, seed=1, dt=0.01 if noise else None).mean

    assert duration({"times": [0, 1], "values": [0, 400]}) == pytest.approx(1.5, abs=0.02)
    with pytest.raises(se.ModelError, match="input 'supply': it ends at t = 2,"):
        duration({"times": [0, 1], "values": [0, 4]})


def test_the_automatic_step_sees_a_wave_that_an_input_sets_off_late():
    contact = {"times": [0, 31, 100], "values": [0, 3, 3]}
    flows, start = ["S -> I: contact*S*I/1e6"], {"S": 990_000, "I": 10_000}
    model = se.Model(start, flows=flows, inputs={"contact": contact}, noise="diffusion")
    result = se.ensemble(model, 100, paths=100, seed=1)
    logistic = 1e6 / (1 + 99 * np.exp(-3 * np.maximum(result.time.values - 31, 0)))
    assert stat(result.I, "mean") == pytest.approx(logistic, abs=1e4)
