"""Weeks, months and dates, in one column or in several."""

import datetime

import numpy as np
import pandas as pd
import pytest

import stochepi as se


def days(series):
    return series.time.values.astype("datetime64[D]").astype(str).tolist()


def table(header, labels):
    return "\n".join([f"{header};cases", *(f"{label};{k}" for k, label in enumerate(labels, 1))])


@pytest.mark.parametrize(
    ("name", "first", "values"),
    [
        ("week_yyyyww.csv", "2020-12-14", [10, 20, 30, 40, 50]),
        ("year_and_week.csv", "2024-12-16", [10, 20, 30, 40]),
        ("year_week_no_w.csv", "2020-02-17", [1, 2, 3, 4, 5]),
        ("french_weeks.csv", "2020-12-21", [1, 2, 3]),
    ],
)
def test_published_spellings_of_weeks(tables, name, first, values):
    series = se.read_series(tables / name)
    assert days(series) == list(pd.date_range(first, periods=len(values), freq="7D").astype(str))
    assert [column.values.tolist() for column in series.values()] == [values]
    assert series.time.attrs["period"] == "W-SUN"


@pytest.mark.parametrize(
    ("header", "spelling"),
    [
        *[("when", s) for s in ("{y}-W{w:02}", "{y}W{w}", "{y} KW {w}", "KW{w:02}/{y}", "{w}. KW {y}", "{y}-S{w:02}")],
        *[("when", s) for s in ("Week {w}, {y}", "Week {w} of {y}", "semana {w} de {y}", "SE {w}/{y}", "{y}v{w:02}")],
        *[
            ("when", s)
            for s in ("{y}年第{w}週", "{y}년 {w}주", "{y}年第{w}周", "{w} неделя {y}", "{y}-{w:02}", "{y}_{w}")
        ],
        *[(name, "{y}{w:02}") for name in ("yearweek", "epiweek", "Semaine", "onset_week", "date")],
        *[("week", s) for s in ("{y}.{w:02}", "{w:02}/{y}", "{y}/{w}", "{y}{w:02}.0")],
        *[(names, "{y};{w}") for names in ("year;week", "Meldejahr;Meldewoche", "ISO_YEAR;ISO_WEEK", "año;semana")],
        ("Jahr;KW", "{y};KW {w:02}"),
        ("연도;주차", "{y}년;{w}주"),
        ("Week number;Year", "{w};{y}"),
    ],
)
def test_weeks_cross_new_year_in_any_spelling(read, header, spelling):
    series = read(table(header, [spelling.format(y=y, w=w) for y, w in ((2021, 51), (2021, 52), (2022, 1), (2022, 2))]))
    assert days(series) == ["2021-12-20", "2021-12-27", "2022-01-03", "2022-01-10"]
    assert list(series) == ["cases"] and series.cases.values.tolist() == [1, 2, 3, 4]
    assert series.time.attrs["period"] == "W-SUN" and series.attrs["weeks"] == "iso"


def test_the_system_is_asked_for_where_it_moves_a_date_by_six_days(read):
    text = table("year;week", ["2015;5", "2015;6"])
    with pytest.raises(se.DataError, match=r"line 2: week 5 of 2015 .*2015-01-26.*2015-02-01.*weeks="):
        read(text)
    assert days(read(text, weeks="iso")) == ["2015-01-26", "2015-02-02"]
    cdc = read(text, weeks="cdc")
    assert days(cdc) == ["2015-02-01", "2015-02-08"] and cdc.time.attrs["period"] == "W-SAT"


@pytest.mark.parametrize(
    ("header", "labels", "last"),
    [
        ("year;week", ["2014;53", "2015;1"], "2015-01-04"),  # only the CDC's 2014 has 53 weeks
        ("week", [201501, 201553], "2015-12-28"),  # and only ISO's 2015
        ("MMWR year;MMWR week", ["2026;1", "2026;2"], "2026-01-11"),
        ("Jahr;Kalenderwoche", ["2026;1", "2026;2"], "2026-01-05"),
        ("week", ["2026-W01", "2026-W02"], "2026-01-05"),
    ],
)
def test_a_week_53_or_a_name_settles_the_system(read, header, labels, last):
    assert days(read(table(header, labels)))[-1] == last


def test_rows_that_are_left_out_may_settle_the_system(read):
    text = table("state;year;week", ["A;2014;53", "A;2015;1", "B;2015;1"])
    assert days(read(text, where={"state": "B"})) == ["2015-01-04"]


def test_a_system_that_is_taken_for_having_no_gap_gets_a_warning(read):
    with pytest.warns(se.StochepiWarning, match="ISO is taken.*weeks="):
        assert days(read(table("year;week", ["2025;52", "2026;1"]))) == ["2025-12-22", "2025-12-29"]


@pytest.mark.parametrize(
    ("header", "labels", "keywords", "words"),
    [
        ("year;week", ["2021;52", "2021;53"], {}, "line 3: 2021 has no week 53"),
        ("year;week", ["2014;52", "2014;53"], {"weeks": "iso"}, "line 3: 2014 has no week 53 by ISO"),
        ("year;week", ["2021;0", "2021;1", "2021;2"], {}, "line 2: '2021 0' is not a date"),
        ("week", [202150, 202151, 202152, 202160, 202201], {}, "line 5: '202160' is not a date"),
        ("month", ["2020-11", "2020-12", "2020-13"], {}, "line 4: '2020-13' is not a date"),
        ("date", [20200227, 20200228, 20200229, 20200230], {}, "line 5: '20200230' is not a date"),
        ("date", [200301, 200302], {}, "weeks=.*yearfirst="),
        ("week", [51, 52, 1, 2], {}, "line 4: .*start again"),
        ("season", ["2018-19", "2019-20"], {"time": "season"}, "seasons"),
        ("season;week", ["2019/20;52", "2019/20;1", "2019/20;2"], {}, "line 3: .*start again"),
        ("week", ["2020-W01"], {"weeks": "mmwr"}, "weeks: unknown choice"),
    ],
)
def test_a_time_that_is_wrong_or_unclear_is_named(read, header, labels, keywords, words):
    with pytest.raises(se.DataError, match=words):
        read(table(header, labels), **keywords)


@pytest.mark.parametrize(
    ("header", "labels", "period"),
    [
        ("year;month", ["2020;12", "2021;1"], "M"),
        ("Monat;Jahr", ["Dezember;2020", "Januar;2021"], "M"),
        ("month", [202012, 202101], "M"),
        ("date", ["2020-12", "2021-01"], "M"),
        ("when", ["12/2020", "01/2021"], "M"),
        ("when", ["2020M12", "2021M01"], "M"),
        ("年月", ["2020年12月", "2021年1月"], "M"),
        ("day;month;year", ["1;12;2020", "1;1;2021"], None),
        ("年;月;日", ["2020;12;1", "2021;1;1"], None),
        ("日付", ["令和2年12月1日", "2021年1月1日(金)"], None),
        ("일자", ["2020년 12월 1일", "2021. 1. 1."], None),
    ],
)
def test_months_and_days_in_parts_and_in_other_scripts(read, header, labels, period):
    series = read(table(header, labels))
    assert days(series) == ["2020-12-01", "2021-01-01"] and series.time.attrs.get("period") == period
    assert list(series) == ["cases"]


def test_quarters_cover_three_months(read):
    for text in (table("when", ["2020-Q4", "2021Q1"]), table("year;quarter", ["2020;4", "2021;Q1"])):
        assert days(read(text)) == ["2020-10-01", "2021-01-01"] and read(text).time.attrs["period"] == "Q-DEC"


def test_a_named_column_of_weeks_takes_its_year_only_if_it_needs_it(read):
    two_years = table("YEAR;WEEK", ["2024;52", "2025;1"])
    assert days(read(two_years, time="WEEK")) == days(read(two_years, time=["WEEK", "YEAR"]))
    assert days(read(two_years, time="WEEK")) == ["2024-12-23", "2024-12-30"]
    assert read(table("YEAR;WEEK", ["2024;3", "2024;4"]), time="WEEK").time.values.tolist() == [3, 4]
    assert days(read(table("a;b", ["2024;3", "2024;4"]), time=["a", "b"], weeks="iso"))[0] == "2024-01-15"


def test_a_frame_with_numbers_for_weeks_is_read_as_its_file_is():
    for frame in ({"year": [2020, 2021], "week": [53, 1]}, {"week": [202053, 202101]}):
        assert days(se.read_series(pd.DataFrame(frame | {"n": [1, 2]}))) == ["2020-12-28", "2021-01-04"]


def test_dates_that_begin_weeks_cover_them_if_the_file_or_its_user_says_so(read):
    mondays = ["2021-03-01", "2021-03-08"]
    assert "period" not in read(table("date", mondays)).time.attrs
    assert read(table("date", mondays), weeks="iso").time.attrs["period"] == "W-SUN"
    assert read(table("week_start", ["2021-03-07", "2021-03-14"])).time.attrs["period"] == "W-SAT"
    assert read(table("date;week", ["2021-03-01;2021-S09", "2021-03-08;2021-S10"])).time.attrs["period"] == "W-SUN"
    daily = read(table("date;week", ["2021-03-01;2021-S09", "2021-03-02;2021-S09"]))
    assert days(daily) == ["2021-03-01", "2021-03-02"] and "period" not in daily.time.attrs


def test_a_short_year_that_may_be_first_is_asked_about(tables):
    with pytest.raises(se.DataError, match=r"01 March 2020 or 20 March 2001.*yearfirst="):
        se.read_series(tables / "dates_yy_mm_dd.csv")
    series = se.read_series(tables / "dates_yy_mm_dd.csv", yearfirst=True)
    assert days(series) == ["2020-03-01", "2020-03-02", "2020-03-03", "2020-03-04"]


def test_the_place_of_a_short_year_is_told_from_the_whole_column(read):
    summer = [datetime.date(2021, 6, 20) + datetime.timedelta(k) for k in range(30)]
    first, last = (table("date", [f"{day:{form}}" for day in summer]) for form in ("%y/%m/%d", "%d/%m/%y"))
    with pytest.raises(se.DataError, match="yearfirst="):
        read(first)
    expected = list(map(str, summer))
    assert days(read(first, yearfirst=True)) == days(read(first, dayfirst=False)) == days(read(last)) == expected
    assert days(read(table("date", ["98-12-31", "99-01-01"]))) == ["1998-12-31", "1999-01-01"]
    with pytest.raises(se.DataError, match=r"line 4: '31\.02\.20' is no date"):  # though 2031-02-20 is one
        read(table("date", ["27.02.20", "28.02.20", "31.02.20"]))
    with pytest.warns(se.StochepiWarning, match="yearfirst=True"):
        read(table("date", ["20.01.01", "20.02.01", "20.03.01"]))


def test_hours_are_kept_only_where_a_day_has_several(read):
    series = read(table("date", ["2020-03-01 06:00", "2020-03-01T18:30:15+01:00", "1 Mar 2020, 7:05 PM"]))
    seconds = (series.time.values - np.datetime64("2020-03-01")).astype(int)
    assert seconds.tolist() == [6 * 3600, 18 * 3600 + 1815, 19 * 3600 + 300]
