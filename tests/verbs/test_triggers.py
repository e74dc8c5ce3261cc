"""`when` events in every engine."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import stochepi as se

LOCKDOWN = se.Model(
    {"S": 9990, "I": 10, "closed": 0, "closings": 0},
    {"on": 300, "off": 80},
    flows=["S -> I: 0.3*(1 - 0.8*closed)*S*I/1e4", "I ->: 0.1*I"],
    events=[
        {"when": "(I > on)*(closed == 0)", "set": {"closed": 1, "closings": "closings + 1"}},
        {"when": "I < off", "set": {"closed": 0}},
    ],
)
BALL = se.Model(
    {"x": 5, "v": 0, "bounces": 0},
    {"kept": 0.8, "ground": 0},
    drift={"x": "v", "v": "-10"},
    signed=["x", "v"],
    events=[{"when": "x < ground", "set": {"v": "-kept*v", "bounces": "bounces + 1"}}],
)
# Each fifth arrival sets a timer. With a `loop`, two more events undo each other.
ARRIVALS = se.Model(
    {"X": 0, "since": 0, "rang": 0, "weeks": 0, "flag": 0, "Y": 0},
    {"loop": 0, "delay": 2.5},
    flows=["-> X: 1", "Y ->: 0*Y"],
    noise="demographic",
    events=[
        {"when": "X >= 5", "set": {"since": "t", "Y": "Y + 0.25"}},
        {"when": "(since > 0)*(t >= since + delay)", "set": {"rang": "t"}},
        {"when": "mod(t, 7) < 1", "set": {"weeks": "weeks + 1"}},
        {"when": "loop*(rang > 0)*(flag == 0)", "set": {"flag": 1}},
        {"when": "flag == 1", "set": {"flag": 0}},
    ],
)
METHODS = [{"method": "gillespie"}, {"method": "leap", "dt": 0.25}]


def lockdown_by_scipy(times):
    """S, I and whether it is closed at each time; and the time spent closed."""
    y, t, closed, rows, days = [9990, 10], 0.0, 0, [], 0.0
    while t < times[-1]:

        def turns(_, y, level=(300, 80)[closed]):
            return y[1] - level

        def slopes(_, y, beta=0.3 * (1 - 0.8 * closed)):
            return [-beta * y[0] * y[1] / 1e4, (beta * y[0] / 1e4 - 0.1) * y[1]]

        turns.terminal, turns.direction = True, 1 - 2 * closed
        run = solve_ivp(slopes, (t, times[-1]), y, "DOP853", events=turns, rtol=1e-12, atol=1e-12, dense_output=True)
        rows += [(*run.sol(time), closed) for time in times[len(rows) :] if time <= run.t[-1]]
        days += closed * (run.t[-1] - t)
        y, t, closed = run.y[:, -1], run.t[-1], 1 - closed
    return *np.transpose(rows), days


def test_a_lockdown_with_hysteresis_agrees_with_scipy():
    result = se.simulate(LOCKDOWN, 300, outcomes={"top": "peak(I)", "days": "integral(closed)"})
    *states, closed, days = lockdown_by_scipy(result.time.values)
    np.testing.assert_allclose([result.S, result.I], states, rtol=1e-8)
    assert result.closed.values.tolist() == closed.tolist()
    assert [result.top, result.days] == pytest.approx([300, days], rel=1e-8)
    assert se.evaluate(se.Problem(LOCKDOWN, cost="closed", horizon=300)).mean == pytest.approx(days, rel=1e-8)


def test_a_condition_that_holds_at_the_start_fires_there():
    assert se.simulate(LOCKDOWN.replace(I=500), 1).closed[0] == 1


def test_a_ball_bounces_at_the_exact_times():
    landings = 1 + 2 * np.cumsum(0.8 ** np.arange(30)) - 2
    result = se.simulate(BALL, 8.9, times=np.linspace(0, 8.9, 200))
    bounces = np.searchsorted(landings, result.time)
    since = result.time - landings[bounces - 1]
    assert result.bounces.values.tolist() == bounces.tolist()
    np.testing.assert_allclose(
        result.x[bounces > 0], (10 * 0.8**bounces * since - 5 * since**2)[bounces > 0], atol=1e-9
    )


@pytest.mark.parametrize("changes", [{}, {"kept": 0.05}, {"kept": 0.95}, {"ground": -1000}])
def test_bounces_that_accumulate_are_refused(changes):
    with pytest.raises(se.ModelError, match=r"event 1.*: firing ever faster"):
        se.simulate(BALL.replace(**changes), 1000)


def test_thresholds_without_a_gap_between_them_are_refused():
    with pytest.raises(se.ModelError, match=r"event 1.* and event 2.*: firing ever faster"):
        se.simulate(LOCKDOWN.replace(off=300), 100)


def test_brief_conditions_are_not_stepped_over():
    starts = {"x > 7.3**2/2 - 5e-9": 7.2999, "abs(y - 33.3) < 1e-6": 33.299999, "mod(y, 7) < 0.001": 98}
    starts |= {"sin(y) > 1 - 5e-9": 30.5 * np.pi - 1e-4, "lag(at0, 5) > 0": 12.2999}
    names = [f"at{k}" for k in range(len(starts))]
    events = [{"when": condition, "set": {name: "t"}} for name, condition in zip(names, starts, strict=True)]
    states = dict.fromkeys(["x", "y", *names], 0)
    end = se.simulate(se.Model(states, drift={"x": "7.3 - t", "y": "1"}, signed=["x"], events=events), 100).isel(
        time=-1
    )
    assert [end[name] for name in names] == pytest.approx(list(starts.values()), abs=1e-8)


def test_a_stiff_model_fires_on_time_and_keeps_its_switch_exact():
    events = [{"when": "y > 10", "set": {"down": 1, "last": "t"}}, {"when": "y < 5", "set": {"down": 0}}]
    drift = {"x": "where(down == 1, -1, 1)", "y": "1e7*(x - y)"}
    model = se.Model(dict.fromkeys(["x", "y", "down", "last"], 0), drift=drift, signed=["x", "y"], events=events)
    result = se.simulate(model, 24)
    assert result["last"][-1] == pytest.approx(20, abs=1e-5)
    assert set(result.down.values) == {0, 1}


@pytest.mark.parametrize("method", METHODS)
def test_the_fifth_arrival_sets_a_timer(method):
    result = se.simulate(ARRIVALS, 30, paths=2000, seed=1, times=[0, 6.9, 7, 30], **method)
    end, step = result.isel(time=-1), method.get("dt", 0)
    assert stats.ttest_1samp(end.since, 5 + step / 2).pvalue > 1e-3
    np.testing.assert_allclose(end.rang - end.since, 2.5, rtol=1e-12)
    assert (result.weeks.transpose(..., "time") == [1, 1, 2, 5]).all()
    assert stats.binomtest(int(end.Y.sum()), 2000, 0.25).pvalue > 1e-3
    assert set(end.Y.values) == {0, 1}


@pytest.mark.parametrize("method", METHODS)
def test_paths_depend_on_neither_records_nor_other_paths(method):
    many = se.simulate(ARRIVALS, 30, paths=300, seed=2, times=np.linspace(0, 30, 334), **method)
    few = se.simulate(ARRIVALS, 30, paths=3, seed=2, times=[30], workers=1, **method)
    for name in ("X", "since", "rang", "Y"):
        np.testing.assert_allclose(many[name].isel(time=-1)[:3], few[name].isel(time=-1), rtol=1e-12)
        assert ((many[name] == 0) | (many[name] == many[name].isel(time=-1))).all() or name == "X"


@pytest.mark.parametrize("method", [*METHODS, {}])
def test_events_that_undo_each_other_for_ever_are_named(method):
    model = ARRIVALS.replace(loop=1)
    with pytest.raises(se.ModelError, match=r"^event 4.* and event 5.*: these events trigger each other for ever"):
        se.simulate(model if method else model.with_noise(None), 30, seed=1, **method)


def test_a_cascade_runs_through_many_towns_at_one_instant():
    model = se.Model(
        {"x": 0, "lit[a]": 0},
        drift={"x": "1"},
        groups={"a": 300},
        events=[
            {"when": "(a < 299)*lit[a + 1] > 0", "set": {"lit[a]": "t"}},
            {"when": "x > 2", "set": {"lit[299]": "t"}},
        ],
    )
    np.testing.assert_allclose(se.simulate(model, 3).lit.isel(time=-1), 2)


def test_an_equality_that_holds_for_an_instant_is_refused():
    model = se.Model({"x": 0}, drift={"x": "1"}, events=[{"when": "mod(t, 7) == 0", "set": {"x": 0}}])
    with pytest.raises(se.ModelError, match="only for an instant"):
        se.simulate(model, 10)


@pytest.mark.parametrize("method", [None, "hjb", "direct", "pontryagin", "penalty"])
def test_solve_refuses_triggers_and_says_what_works(method):
    with pytest.raises(se.ModelError, match=r"`when` events.*policy=.*compare\(\)"):
        se.solve(se.Problem(LOCKDOWN, cost="closed", horizon=10), method=method)


def test_the_elasticity_of_a_cost_follows_a_threshold():
    problem = se.Problem(LOCKDOWN, cost="closed", horizon=300)
    exact = (se.evaluate(problem.replace(on=330)).mean / se.evaluate(problem).mean - 1) / 0.1
    assert se.sensitivity(problem, ["on"], [0.1]).cost.item() == pytest.approx(exact)
