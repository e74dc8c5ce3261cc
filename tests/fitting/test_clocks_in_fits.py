"""Fits of models with a calendar, inputs and `when` events, to data that scipy made."""

import numpy as np
import pandas as pd
import pytest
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
