"""Fits of models with a calendar, inputs and `when` events, to data that scipy made."""

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import xarray as xr

import stochepi as se

DAYS = np.arange(1, 61)
DATES = pd.Timestamp("2021-01-01") + pd.to_timedelta(DAYS, "D")
# Growth at the rate r, which halves at time tau.
GROWTH = {"states": {"X": 1}, "parameters": {"r": 0.05, "tau": 10}, "flows": ["-> X: r*X*(1 - 0.5*(t >= tau))"]}
GROWN = np.exp(0.1 * np.minimum(DAYS, 40) + 0.05 * np.maximum(DAYS - 40, 0))
DATED = se.Model(**GROWTH, start="2021-01-01")


def fit_growth(model, data, **options):
    return se.fit(model, data, observe={"x": "X"}, **{"free": {"r": (0, 1), "tau": (0, np.inf)}} | options)


@pytest.mark.parametrize(("times", "end"), [(DATES, 50), (DAYS, "2021-02-20")])
def test_a_models_start_places_the_data(times, end):
    data = pd.DataFrame({"time": times, "x": GROWN})[20:]
    result = fit_growth(
        DATED.replace(tau=35),
        data,
        free={"r": (0, 1), "tau": ("2021-01-15", pd.Timestamp("2021-03-01"))},
        end=end,
        starts=1,
    )
    assert result.parameters == pytest.approx({"r": 0.1, "tau": 40}, rel=1e-6)
    assert result.attrs["start"] == "2021-01-01" and (result.data.date.values == DATES[20:50]).all()


def test_times_that_count_from_another_date_are_placed_by_their_dates():
    data = xr.Dataset({"x": ("time", GROWN)}, {"time": DAYS - 1, "date": ("time", DATES)})
    assert fit_growth(DATED.replace(tau=35), data, starts=1).parameters == pytest.approx({"r": 0.1, "tau": 40})


def test_another_start_contradicts_the_models():
    with pytest.raises(se.DataError, match="start: 2021-01-05 contradicts the model, whose time 0 is 2021-01-01"):
        fit_growth(DATED, pd.DataFrame({"time": DATES, "x": GROWN}), start="2021-01-05")


def test_a_model_that_begins_later_leaves_out_earlier_reports():
    with pytest.warns(se.StochepiWarning, match=r"begins at t = 30 \(2021-01-31\).*reports of 2021-01-02"):
        result = fit_growth(DATED.from_time(30, X=GROWN[29]), pd.DataFrame({"time": DATES, "x": GROWN}))
    assert result.parameters == pytest.approx({"r": 0.1, "tau": 40}, rel=1e-6)
    assert se.simulate(result.model, 60, times=DAYS[29:]).X.values == pytest.approx(result.data.x_fitted.values)


def test_without_a_calendar_the_first_date_is_the_initial_time():
    result = fit_growth(
        se.Model(**GROWTH).from_time(30, X=GROWN[29]),
        pd.DataFrame({"time": DATES, "x": GROWN})[29:],
    )
    assert result.parameters == pytest.approx({"r": 0.1, "tau": 40}, rel=1e-6) and result.attrs["start"] == "2021-01-01"


def test_an_input_and_a_weekly_rhythm_are_fitted():
    supply = pd.Series(np.random.default_rng(1).uniform(1, 9, 60), DATES - pd.Timedelta(days=1))
    flows = ["-> V: share*supply*(1 - dip*(mod(t, 7) >= 5))"]
    model = se.Model({"V": 0}, {"share": 1, "dip": 0}, flows=flows, inputs={"supply": supply}, start="2021-01-01")
    data = pd.DataFrame({"date": DATES, "doses": 0.8 * supply.values * (1 - 0.3 * ((DAYS - 1) % 7 >= 5))})
    asked = {"observe": {"doses": "incidence(-> V)"}, "free": {"share": (0, 2), "dip": (0, 1)}}
    assert se.fit(model, data, **asked).parameters == pytest.approx({"share": 0.8, "dip": 0.3}, rel=1e-6)
    with pytest.raises(se.ModelError, match="supply"):
        se.fit(model.replace(supply=supply[:30]), data, **asked)


def under_lockdowns(days, beta, cut, on, off):
    """The ill, when a lockdown begins above one level and ends below another."""
    t, x, closed, ill = 0.0, [9990.0, 10.0], False, []
    while t < days[-1]:

        def slopes(_, x, rate=beta * (1 - cut * closed)):
            return [-rate * x[0] * x[1] / 1e4, rate * x[0] * x[1] / 1e4 - 0.2 * x[1]]

        def level(_, x, threshold=off if closed else on):
            return x[1] - threshold

        level.terminal, level.direction = True, -1 if closed else 1
        run = scipy.integrate.solve_ivp(slopes, (t, days[-1]), x, events=level, dense_output=True, rtol=1e-11)
        ill += [run.sol(day)[1] for day in days[(days > t) & (days <= run.t[-1])]]
        t, x, closed = run.t[-1], run.y[:, -1], not closed
    return np.array(ill)


LOCKDOWN = se.Model(
    {"S": 9990, "I": 10, "closed": 0},
    {"beta": 0.5, "cut": 0.8, "on": 400, "off": 100},
    flows=["S -> I: beta*(1 - cut*closed)*S*I/1e4", "I ->: 0.2*I"],
    events=[{"when": "I > on", "set": {"closed": 1}}, {"when": "I < off", "set": {"closed": 0}}],
)


@pytest.mark.slow
def test_thresholds_and_a_rate_under_triggers_are_found():
    data = pd.DataFrame({"day": DAYS, "ill": under_lockdowns(DAYS, 0.5, 0.9, 560, 320)})
    free = {"on": (0, 1e4), "off": (0, 1e4), "cut": (0, 1)}
    result = se.fit(LOCKDOWN.replace(on=5000, off=50, cut=0.3), data, observe={"ill": "I"}, free=free, starts=2)
    assert result.parameters == pytest.approx({"on": 560, "off": 320, "cut": 0.9}, rel=1e-5)
