"""Fits to rows that are labelled by a week or a month."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from outbreaks import NEW_CASES, model, sir

import stochepi as se

MONDAY, BETA = "2021-01-04", {"beta": (0, 1)}
MODEL = model(beta=0.5)
_, ILL, TOTAL = sir(7 * np.arange(13), [0.2])
WEEKS = pd.DataFrame(
    {"week": [f"2021-W{k:02}" for k in range(1, 13)], "cases": np.diff(TOTAL), "ill": ILL[1:], "total": TOTAL[1:]}
)
FIRSTS = pd.date_range("2020-01-01", periods=9, freq="MS")
MONTHLY = np.diff(sir((FIRSTS - FIRSTS[0]).days, [0.2])[2])


def fitted(data, observe=NEW_CASES, start=MONDAY, **settings):
    result = se.fit(MODEL, data, observe=observe, free=BETA, start=start, **settings)
    assert result.parameters["beta"] == pytest.approx(0.2, rel=1e-6)
    return result


def test_counts_by_iso_week_cover_their_week(tmp_path):
    WEEKS.to_csv(tmp_path / "weeks.csv", index=False)
    result = fitted(tmp_path / "weeks.csv")
    np.testing.assert_array_equal(result.data.time, pd.date_range(MONDAY, periods=12, freq="7D"))
    assert fitted(WEEKS, start=None).attrs["start"] == fitted(WEEKS, start="2021-W01").attrs["start"] == MONDAY


@pytest.mark.parametrize("spelling", ["%Y-%m", "%b %Y"])
def test_counts_by_month_cover_months_of_unequal_length(spelling):
    table = pd.DataFrame({"month": FIRSTS[:-1].strftime(spelling), "cases": MONTHLY})
    assert fitted(table, start=None).attrs["start"] == "2020-01-01"
    with pytest.warns(se.StochepiWarning, match="missing on 2020-02-01, 2020-05-01;"):
        fitted(table.drop([1, 4]), start="2020-01-01")


@pytest.mark.parametrize(
    "handled",
    [
        lambda series: series,
        lambda series: series.isel(time=slice(3, 9)),
        lambda series: series.sel(time=slice("2021-02-01", None))[["cases"]],
        lambda series: series.cases,
        lambda series: series.where(series.cases > 10, drop=True),
        lambda series: se.derive(series[["ill", "cases"]].rename(cases="n"), cases="n + 0*ill"),
        lambda series: se.join(series[["cases"]], series[["ill"]]),
        lambda series: se.fill_gaps(series, "linear"),
        lambda series: se.to_daily(se.to_cumulative(series)).isel(time=slice(1, None)),
        lambda series: se.read_series(series, missing=["x"]),
    ],
)
def test_a_dataset_remembers_its_period(handled):
    fitted(handled(se.read_series(WEEKS)))


def test_a_saved_dataset_remembers_its_period(tmp_path):
    se.read_series(WEEKS).to_netcdf(tmp_path / "weeks.nc")
    fitted(xr.load_dataset(tmp_path / "weeks.nc"))


def test_times_that_were_moved_to_the_ends_of_their_weeks_are_not_moved_again():
    with xr.set_options(keep_attrs=True):
        series = se.read_series(WEEKS)
        fitted(series.assign_coords(time=series.time + np.timedelta64(6, "D")), start="2021-01-03")


@pytest.mark.parametrize("kind", ["D", "W", "W-SAT", "2W", "M", "Q"])
def test_pandas_periods_cover_their_period(kind):
    periods = pd.period_range("2020-01-01", periods=5, freq=kind)
    edges = periods.start_time
    table = pd.DataFrame({"cases": np.diff(sir((edges - edges[0]).days, [0.2])[2])}, periods[:-1])
    for data in (table, table.cases, table.reset_index(names="when"), table.rename_axis("time").to_xarray()):
        np.testing.assert_array_equal(fitted(data, start=edges[0]).data.time, edges[:-1])
    assert len(fitted(table, start=periods[0], end=periods[2]).data.time) == 3


def test_a_column_of_periods_that_groups_daily_dates_is_not_the_time():
    days = pd.date_range("2021-01-05", periods=30)
    fitted(pd.DataFrame({"date": days, "week": days.to_period("W"), "cases": np.diff(sir(range(31), [0.2])[2])}))


def test_weeks_as_columns_cover_their_week():
    fitted(pd.DataFrame([["Town", *WEEKS.cases]], columns=["place", *WEEKS.week]), {"value": "incidence(S -> I)"})


def test_stocks_and_running_totals_are_read_at_the_end_of_their_week():
    fitted(WEEKS, {"ill": "I"})
    fitted(WEEKS, {"ill": "I"} | NEW_CASES, start=None)
    fitted(WEEKS, {"total": "integral(S -> I)"}, start=None)


def test_stocks_alone_start_at_their_first_report():
    assert fitted(WEEKS.assign(ill=ILL[:-1]), {"ill": "I"}, start=None).attrs["start"] == "2021-01-11"


def test_an_interval_reaches_back_from_the_end_of_the_week():
    assert len(fitted(WEEKS.assign(cases=WEEKS.cases.rolling(2).sum()), interval=14).data.time) == 11


def test_absent_weeks_do_not_lengthen_the_others():
    with pytest.warns(se.StochepiWarning, match="missing on 2021-01-11, 2021-01-25"):
        fitted(WEEKS[::2])


def test_an_end_takes_in_the_week_or_month_that_it_names():
    assert len(fitted(WEEKS, end="2021-W08").data.time) == len(fitted(WEEKS, end="2021-02-28").data.time) == 8
    days = pd.DataFrame({"date": pd.date_range("2021-01-04", periods=70), "ill": sir(range(70), [0.2])[1]})
    assert fitted(days, {"ill": "I"}, end="2021-02").data.time[-1] == np.datetime64("2021-02-28")


def test_weekly_counts_and_daily_stocks_keep_their_own_times_when_joined():
    days = pd.DataFrame({"date": pd.date_range(MONDAY, periods=60), "beds": sir(range(60), [0.2])[1]})
    both = se.derive(se.join(WEEKS[["week", "cases"]], days), twice="2*cases")
    result = fitted(both, {"twice": "2*incidence(S -> I)", "beds": "I"}, start=None)
    assert result.loss < 1e-6 and result.data.twice.count() == 12
    weekly = se.plot.fit(result).lines[1]
    assert weekly.get_ydata() == pytest.approx(2 * WEEKS.cases.values, rel=1e-6)
    with pytest.raises(se.DataError, match="mixes 'cases' by week, 'beds' by date"):
        fitted(both, {"cases + beds": "I"})


def test_a_total_with_an_absent_month_gives_no_count_for_the_next():
    totals = pd.DataFrame({"month": ["2020-01", "2020-02", "2020-04", "2020-05"], "n": [1, 3, 8, 9]})
    with pytest.warns(se.StochepiWarning, match="2020-03-01, 2020-04-01"):
        np.testing.assert_equal(se.to_daily(totals).n.values, [np.nan, 2, np.nan, np.nan, 1])


def test_weeks_among_dates_get_a_warning():
    with pytest.warns(se.StochepiWarning, match="'2021-W01' and '2021-01-11' name periods of different kinds"):
        se.read_series(pd.DataFrame({"date": ["2021-W01", "2021-01-11"], "n": [1, 2]}))


def test_rates_by_month_are_taken_between_the_ends_of_the_months():
    table = pd.DataFrame({"month": FIRSTS[:-1].strftime("%Y-%m"), "D": 5 * (FIRSTS[1:] - FIRSTS[0]).days})
    deaths = se.Model({"D": 0}, {"r": 1}, flows=["-> D: r"])
    assert se.estimate_rates(deaths, table, rates=["r"]).r.values == pytest.approx(5)


def test_weeks_in_arguments_are_numbered_as_the_datas_are():
    table = pd.DataFrame({"year": 2021, "week": range(1, 13), "cases": WEEKS.cases})
    result = fitted(se.read_series(table, weeks="cdc"), start="2021-W01", end="2021-W08")
    assert result.attrs["start"] == "2021-01-03" and len(result.data.time) == 8


def test_weeks_that_were_written_as_dates_get_their_period_back():
    fitted(se.read_series(se.read_series(WEEKS).to_dataframe(), weeks="iso"))
