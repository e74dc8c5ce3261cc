"""Rows that share a time: regions, their totals and codes, and lists of cases."""

import numpy as np
import pandas as pd
import pytest

import stochepi as se

DATES = pd.date_range("2021-03-01", periods=20)


def regions(names, seed=0, most=500):
    index = pd.MultiIndex.from_product([DATES, *names.values()], names=["date", *names])
    random = np.random.default_rng(seed)
    return pd.DataFrame(random.integers(0, most, (len(index), 2)), index, ["cases", "deaths"]).reset_index()


def with_total(table, **labels):
    """With rows that sum over the columns named, and have these labels there."""
    rest = [name for name in table if name not in ("cases", "deaths", *labels)]
    return pd.concat([table, table.groupby(rest)[["cases", "deaths"]].sum().reset_index().assign(**labels)])


def national(table):
    return table.groupby("date").cases.sum().tolist()


def test_the_files_own_total_is_not_added_in(tables):
    series = se.read_series(tables / "total_rows_summed.csv", repeats="sum")
    assert series.cases.values.tolist() == [15, 18] and series.attrs["totals"] == "region 'Total'"


@pytest.mark.parametrize("name", ["Österreich", "전국", "", "0"])
def test_a_total_is_found_whatever_it_is_called(read, name):
    text = "date,region,cases\n" + "".join(
        f"2020-03-{day},{label},{count}\n"
        for day, counts in ((13, (31, 20, 11)), (14, (44, 25, 19)))
        for label, count in zip((name, "Wien", "Tirol"), counts, strict=True)
    )
    assert read(text, repeats="sum").cases.values.tolist() == [31, 44]
    assert read(text, by="region").region.values.tolist() == ["Wien", "Tirol"]


def test_totals_over_each_of_two_labels_are_both_left_out(read):
    parts = regions({"dep": ["01", "2A", "75"], "sexe": [1, 2]}, most=4)
    text = with_total(with_total(parts, sexe=0), dep="FR").to_csv(index=False, sep=";")
    summed = read(text, repeats="sum")
    assert list(summed) == ["cases", "deaths"] and summed.cases.values.tolist() == national(parts)
    apart = read(text, by="dep", repeats="sum")
    assert apart.dep.values.tolist() == ["01", "2A", "75"]
    np.testing.assert_array_equal(apart.cases, parts.groupby(["date", "dep"]).cases.sum().unstack())


@pytest.mark.parametrize("subtotal", ["", "own name"])
def test_subtotals_go_and_a_state_without_parts_stays(subtotal):
    parts = regions({"county": list("abcdefg")})
    parts["state"] = parts.county.map(dict(zip("abcdefg", "XXXYYYZ", strict=True)))
    states = with_total(parts, county="").query("county == ''")
    states = states.assign(county=states.state) if subtotal else states
    nation = with_total(parts, county="", state="US").query("state == 'US'")
    table = pd.concat([parts.query("state != 'Z'"), states, nation])
    assert se.read_series(table, repeats="sum").cases.values.tolist() == national(parts)


def test_a_total_without_a_label_is_found_by_its_place():
    parts = regions({"region": list("abc")})
    table = with_total(parts, region="").drop(columns="region")
    assert se.read_series(table, repeats="sum").cases.values.tolist() == national(parts)


def test_a_total_among_rows_with_dates_as_columns(shared):
    workbook = shared / "rki_Fallzahlen_Kum_Tab.xlsx"
    summed, own = (se.read_series(workbook, sheet=2, **how) for how in ({"repeats": "sum"}, {"where": {"": "Gesamt"}}))
    assert (summed.value - own.value).sum() == -36  # the file's own total is off by that on 30 May
    assert se.read_series(workbook, sheet=2, by="").sizes["column_1"] == 16


def test_a_total_with_a_few_cases_more_is_left_out_with_a_warning():
    parts = regions({"region": list("abcde")})
    table = with_total(parts, region="Land")
    table.loc[table.region == "Land", ["cases", "deaths"]] += 3
    with pytest.warns(se.StochepiWarning, match=r"region 'Land' are taken as totals.*where="):
        assert se.read_series(table, repeats="sum").cases.values.tolist() == national(parts)


def test_a_rate_beside_counts_gets_a_warning_when_summed():
    table = with_total(regions({"region": list("abc")}), region="Land").assign(share=0.25)
    with pytest.warns(se.StochepiWarning, match="but not in 'share'"):
        se.read_series(table, repeats="sum")


@pytest.mark.parametrize("most", [2, 4, 30, 1000])
def test_no_region_is_taken_for_a_total_by_chance(most):
    for seed in range(10):
        parts = regions({"region": list("abc")}, seed, most)
        assert se.read_series(parts, repeats="sum").cases.values.tolist() == national(parts)


def test_a_name_or_one_sum_alone_does_not_make_a_total(read):
    text = "date,region,n\n2020-03-01,a,10\n2020-03-01,b,5\n2020-03-01,{},{}\n"
    for name, count in (("Total", 7), ("c", 15)):
        with pytest.warns(se.StochepiWarning, match=f"region '{name}' may be totals"):
            assert read(text.format(name, count), repeats="sum").n.item() == 15 + count
    assert read(text.format("Total", 15), repeats="sum").n.item() == 15


def test_a_total_that_where_asks_for_stays_among_the_groups():
    table = with_total(regions({"region": list("ab")}), region="Total")
    assert se.read_series(table, by="region", where={"region": ["a", "b", "total"]}).sizes["region"] == 3


@pytest.mark.parametrize("rows", ["전체,30,3\n{}", "{}Yhteensä,30,3\n"])
def test_a_row_without_a_date_that_sums_the_columns_is_left_out(read, rows):
    assert read("date,a,b\n" + rows.format("2020-03-01,10,1\n2020-03-02,20,2\n")).a.values.tolist() == [10, 20]


def test_departments_with_letters_are_labels(tables):
    series = se.read_series(tables / "region_codes_2A.csv", where={"sexe": 0}, repeats="sum")
    assert list(series) == ["hosp"] and series.hosp.values.tolist() == [7, 9]


@pytest.mark.parametrize(
    ("name", "codes"),
    [("place", ["01001", "01003"]), ("place", ["7", "7B"]), ("BundeslandID", ["1", "2"]), ("fips", ["36061", "6037"])],
)
def test_codes_are_never_added_and_keep_their_spelling(read, name, codes):
    text = f"date,{name},year,n\n" + "".join(f"2020-03-0{d},{code},2020,{d}\n" for d in (1, 2, 3) for code in codes)
    summed = read(text, repeats="sum")
    assert list(summed) == ["n"] and summed.attrs["text_columns"] == f"{name}, year"
    assert read(text, by=name)[name].values.tolist() == codes


def test_a_number_finds_its_code(read):
    assert read("date,dep,n\n2020-03-01,01,5\n2020-03-01,2A,6\n", where={"dep": 1}).n.item() == 5


def test_a_row_that_where_leaves_out_has_no_date(tables):
    series = se.read_series(tables / "blank_date_other_rows.csv", time="date", where={"indicator": "daily"})
    assert series.value.values.tolist() == [10, 12, 15]


@pytest.mark.parametrize(
    "other", ["b,,1", "b,soon,1", "b,03/25/2020,1", "b,14/03/2020,many", 'b,14/03/2020,"1,5"', "b,14/03/2020,1,2,3"]
)
def test_rows_that_where_leaves_out_cannot_refuse_a_file(read, other):
    text = "kind,date,n\n" + f"{other}\n" * 100 + "a,13/03/2020,1.5\na,14/03/2020,2\n"
    assert read(text, where={"kind": "a"}).n.values.tolist() == [1.5, 2]


def test_rows_that_where_leaves_out_may_settle_a_doubt(read):
    series = read("kind;date;n\na;01/03/2020;1.234\nb;13/03/2020;2,5\n", where={"kind": "a"})
    assert series.n.sel(time="2020-03-01") == 1234


def test_a_shifted_row_is_not_lost_to_where(read):
    with pytest.raises(se.DataError, match="line 3: it has more cells"):
        read("name,kind,date,n\nx,a,2020-03-01,1\nKorea, South,a,2020-03-02,2\n", where={"kind": "a"})


def test_a_mostly_suppressed_column_stays(tables):
    with pytest.warns(se.StochepiWarning, match=r"'deaths'.*missing=\['<5'\]"):
        series = se.read_series(tables / "mostly_suppressed.csv")
    np.testing.assert_equal(series.deaths.values, [np.nan, np.nan, np.nan, 6, 8])
    assert "missing=" in series.attrs["doubts"]
    assert se.read_series(tables / "mostly_suppressed.csv", missing=["<5"]).equals(series)


@pytest.mark.parametrize("cells", [["X", "1-4", "X", "12"], ["<10", "<10", "<10", "<10"]])
def test_other_marks_for_withheld_numbers(read, cells):
    with pytest.warns(se.StochepiWarning, match="missing="):
        series = read("t,a,b\n" + "".join(f"{k},1,{cell}\n" for k, cell in enumerate(cells)))
    np.testing.assert_equal(series.b.values, pd.to_numeric(cells, "coerce"))


def test_every_column_is_a_variable_or_is_named(read):
    series = read("date,place,note,n,empty,code\n2020-03-01,A,,1,,07\n2020-03-02,A,late,-999,,07\n", missing=["-999"])
    assert list(series) == ["n", "empty"] and series.n.count() == 1
    assert (series.attrs["time_columns"], series.attrs["text_columns"]) == ("date", "place, note, code")


def test_a_footnote_does_not_make_an_empty_column_one_of_text(read):
    text = "rate,kind,n,date\n,a,5,2020-03-01\n,b,6,2020-03-02\n\n* Provisional\n"
    assert list(read(text)) == list(read(text, where={"kind": "a"})) == ["rate", "n"]


def test_cases_are_counted_by_day(tables):
    series = se.read_series(tables / "line_list.csv", repeats="count")
    assert list(series) == ["count"] and series["count"].values.tolist() == [2, 0, 1]


def test_cases_in_any_order_with_hours_and_groups(read):
    text = "seen,sex\n2020-02-28 23:10,F\n2020-03-02 08:00,m\n2020-02-28 01:00,M\nunknown,F\n,F\n2020-02-28 09:00,F\n"
    with pytest.warns(se.StochepiWarning, match="line 5: .*2 of the 6 cases"):
        series = read(text + "Source: the ministry\n", repeats="count", by="sex")
    assert series["count"].values.tolist() == [[2, 1], [0, 0], [0, 0], [0, 1]]
    assert series.sex.values.tolist() == ["F", "m"]


@pytest.mark.parametrize(
    "text", ["onset\n2020-W52\n2021-W01\n2020-W52\n", "year,month\n2020,12\n2021,2\n2020,12\n", "day\n3\n5\n3\n"]
)
def test_cases_are_counted_by_week_month_or_plain_day(read, text):
    assert read(text, repeats="count")["count"].values.tolist() == [2, 0, 1]


def test_a_note_of_several_lines_is_no_open_quote(read):
    text = 'id,onset,note\n1,2020-03-01,"fever\nday 3, 39.5"\n2,2020-03-02,\n3,2020-03-02,\n'
    assert read(text, repeats="count")["count"].values.tolist() == [1, 2]
    with pytest.raises(se.DataError, match="line 2: a quotation mark"):
        read('id,onset,age\n1,2020-03-01,"4\n2,2020-03-02,5"\n3,2020-03-02,6\n', repeats="count")


def test_a_slip_in_the_date_of_a_case_is_named(read):
    with pytest.raises(se.DataError, match="line 3: '2020-03-32'"):
        read("onset,sex\n2020-03-01,F\n2020-03-32,F\n", repeats="count")
    with pytest.warns(se.StochepiWarning, match="between 1920-03-02 and 2020-03-01"):
        read("onset,sex\n2020-03-01,F\n1920-03-02,F\n", repeats="count")


def test_groups_are_dimensions_with_gaps_as_missing():
    parts = regions({"region": ["North", "East"], "age": ["0-19", "20+"]})
    series = se.read_series(parts[:-1], by=["region", "age"])
    assert series.cases.dims == ("time", "region", "age") and series.region.values.tolist() == ["North", "East"]
    np.testing.assert_equal(series.cases.values.ravel(), [*parts.cases[:-1], np.nan])
    with pytest.raises(se.DataError, match=r'differ in \'age\'.*by=\["region", "age"\]'):
        se.read_series(parts, by="region")
    last = se.read_series(parts, by="region", repeats="last")
    assert last.cases.equals(se.read_series(parts, by="region", where={"age": "20+"}).cases)


def test_groups_of_a_table_with_dates_as_columns(read):
    text = "place,2020-03-02,2020-03-01,2020-03-02\nA,2,1,3\nB,5,4,6\n"
    assert read(text, by="place", repeats="last").value.values.tolist() == [[1, 4], [3, 6]]
    assert read(text, repeats="sum").value.values.tolist() == [5, 16]
    with pytest.raises(se.DataError, match="line 1: the time 2020-03-02 repeats"):
        read(text, by="place")


def test_helpers_work_group_by_group_and_a_fit_asks_for_one():
    series = se.read_series(regions({"region": ["North", "East"]}).drop([2, 7]), by="region")

    def handled(data):
        totals = se.to_cumulative(se.fill_gaps(data, "linear"))
        return se.derive(se.join(se.to_daily(totals)[["cases"]], totals[["deaths"]]), both="cases + 2*deaths")

    for name in ("North", "East"):
        assert handled(series).sel(region=name, drop=True).equals(handled(series.sel(region=name, drop=True)))
    with pytest.raises(se.DataError, match="'cases', region 'North': it has no count for 2021-03-02"):
        se.to_cumulative(series)
    with pytest.raises(se.DataError, match=r"\.sel\(\{'region': 'North'\}\)"):
        se.fit(se.Model({"X": 1}, {"r": 1}, flows=["-> X: r"]), series, observe={"cases": "X"}, free={"r": (0, 9)})


def test_plain_numbers_that_come_again_at_every_time_are_codes_or_populations():
    table = regions({"unit": [1, 2, 3]})
    table.insert(2, "people", 1000 * table.unit**2)
    summed = se.read_series(table, repeats="sum")
    assert list(summed) == ["people", "cases", "deaths"] and (summed.people == 14_000).all()
    with pytest.warns(se.StochepiWarning, match="'unit': its numbers are taken as codes"):
        assert list(se.read_series(regions({"unit": [11, 53, 93]}), repeats="sum")) == ["cases", "deaths"]


def test_a_sum_that_overflows_is_refused(read):
    with pytest.raises(se.DataError, match="'n': a sum is too large"):
        read("t,n\n0,1e308\n0,1e308\n", repeats="sum")


@pytest.mark.parametrize("mark", ["<5", "x"])
def test_a_mark_that_comes_at_every_time_is_not_taken_for_a_code(mark):
    table = regions({"region": list("abc")}).assign(deaths=[mark, mark, "0"] * len(DATES))
    with pytest.warns(se.StochepiWarning, match="'deaths'.*missing="):
        assert se.read_series(table, by="region").deaths.count() == len(DATES)


def test_forecasts_that_share_their_observed_column_are_no_totals(shared):
    series = se.read_series(shared / "eurohub_italy_inc_death.csv", time="forecast_date", by=["model", "horizon"])
    assert series.model.values.tolist() == ["baseline", "ensemble"] and "totals" not in series.attrs


def test_a_category_that_is_only_called_total_stays_among_the_groups(read):
    text = "date,kind,n\n2020-03-01,total,90\n2020-03-01,died,3\n2020-03-01,recovered,20\n"
    with pytest.warns(se.StochepiWarning, match="kind 'total' may be totals"):
        assert read(text, by="kind").n.values.tolist() == [[90, 3, 20]]
    with pytest.warns(se.StochepiWarning, match="kind 'total' are taken as totals"):
        assert read(text, repeats="sum").n.item() == 23
