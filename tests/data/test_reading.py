"""Tables as ministries publish them and as people save them."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stochepi as se
from stochepi import limits

DAYS = np.array(["2020-03-12", "2020-03-13", "2020-03-14"], "datetime64[s]")
CLEAN = "date,cases,rate\n2020-03-12,987,0.5\n2020-03-13,1234,1.25\n2020-03-14,1234567,\n"
JHU, WORKBOOK = "jhu_time_series_covid19_confirmed_global.csv", "rki_Fallzahlen_Kum_Tab.xlsx"


@pytest.mark.parametrize(
    ("name", "keywords", "rows", "column", "time", "expected"),
    [
        ("boarding_school_1978.csv", {}, 14, "convalescent", "1978-02-03", 47),
        ("eyam_1666.csv", {}, 8, "S", 0.5, 235),
        ("krasnoyarsk.csv", {}, 107, "hospitalized", "2022-03-10", 255),
        ("krasnoyarsk.csv", {}, 107, "first", "2021-11-24", np.nan),
        ("novosibirsk.csv", {}, 218, "hospitalised", "2020-07-12", 2161),
        ("dpc-covid19-ita-andamento-nazionale.csv", {}, 1781, "deceduti", "2025-01-08", 198683),
        ("italy_vaccinations_daily_national.csv", {}, 991, "d1", "2020-12-28", 1503),
        ("rki_Nowcasting_Zahlen_csv.csv", {}, 371, "Schätzer_Reproduktionszahl_R", "2021-03-05", 1.07),
        ("rki_Nowcasting_Zahlen_csv.csv", {}, 371, "Schätzer_Reproduktionszahl_R", "2020-03-02", np.nan),
        (
            "russia_regions_2020_covid_stats.csv",
            {"where": {"category": "died"}},
            217,
            "Алтайский край",
            "2020-10-19",
            280,
        ),
        (
            "spain_isciii_serie_historica_latin1.csv",
            {"where": {"ccaa codigo iso": "ri"}},
            40,
            "Casos",
            "2020-03-30",
            1810,
        ),
        (JHU, {"where": {"Country/Region": "Korea, South"}}, 1143, "value", "2020-01-31", 11),
        (JHU, {"where": {"Country/Region": "Australia"}, "repeats": "sum"}, 1143, "value", "2020-01-27", 5),
        (WORKBOOK, {"sheet": "Fälle-Todesfälle-gesamt"}, 289, "Todesfälle", "2020-12-09", 19932),
        (WORKBOOK, {"sheet": 2, "where": {"": "Bayern"}}, 219, "value", "2020-05-07", 1246),
        (WORKBOOK, {"sheet": 3, "where": {"column_2": "Saxony"}}, 223, "value", "2020-05-06", 3.653808285905349),
        ("dsmts/dsmts-003-01-mean.csv", {}, 51, "P2", 50, 35.728851),
    ],
)
def test_published_tables_are_read_as_their_text_says(shared, name, keywords, rows, column, time, expected):
    series = se.read_series(shared / name, **keywords)
    assert series.sizes == {"time": rows}
    assert series[column].sel(time=time).item() == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("name", "keywords", "words"),
    [
        (JHU, {}, r'where=\{"Country/Region": "Australia"\}|where=\{"Province/State"'),
        ("russia_regions_2020_covid_stats.csv", {}, r'2020-03-17 repeats.*where=\{"category"'),
        (WORKBOOK, {}, "sheet=.*Fälle-Todesfälle-gesamt"),
        (WORKBOOK, {"sheet": "Landkreise_7-Tage-Inzidenz"}, "no column holds dates"),
    ],
)
def test_published_tables_that_leave_a_doubt_name_the_argument(shared, name, keywords, words):
    with pytest.raises(se.DataError, match=words):
        se.read_series(shared / name, **keywords)


RESAVED = {
    "semicolons": "date;cases;rate\r\n12.03.2020;987;0,5\r\n13.03.2020;1.234;1,25\r\n14.03.2020;1.234.567;.\r\n",
    "quoted thousands": 'date,cases,rate\n3/12/20,987,.5\n3/13/20,"1,234",1.25\n3/14/20,"1,234,567",N/A',
    "tabs and spaces": (
        " date \tcases\trate\n12 Mar 2020\t987\t0,5\nMarch 13, 2020\t1\u00a0234\t1,25\n14-Mar-20\t1 234 567\t-"
    ),
    "titles and notes": "Daily report, Ministry\nExported,2021-01-05\n\n"
    + CLEAN.replace("\n2020-03-14", "\n,,\n2020-03-14")
    + "Total,1236788,\n* provisional\n",
    "units": CLEAN.replace("rate\n", "rate\nday,people,per cent\n"),
    "reversed": (
        "rate,cases,date\n,1234567,2020-03-14T17:00:00\n1.25,1234,2020-03-13T18:00:00Z\n5e-1,987.0,2020-03-12 6:00 PM\n"
    ),
    "serial numbers": "sep=;\ndate;cases;rate\n43902;987;0.5\n43903;1234;1.25\n43904;1234567;#N/A\n",
    "compact dates": CLEAN.replace("-", ""),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize("text", RESAVED.values(), ids=RESAVED)
def test_a_resaved_file_gives_the_same_series(read, text, encoding):
    series = read(text, encoding)
    assert series.equals(read(CLEAN))
    assert (series.time.values == DAYS).all() and series.cases.values.tolist() == [987, 1234, 1234567]


@pytest.mark.parametrize(("header", "encoding"), [("Заболело", "cp1251"), ("Fälle", "latin-1"), ("Décès", "cp1252")])
def test_old_code_pages_are_recognised(read, header, encoding):
    assert header in read(CLEAN.replace("cases", header), encoding)


def test_a_stray_byte_does_not_garble_a_utf8_file(tmp_path):
    (tmp_path / "t.csv").write_bytes(CLEAN.replace("cases", "Fälle").encode() + b"\xff")
    with pytest.raises(se.DataError, match="line 5: a character is not utf-8"):
        se.read_series(tmp_path / "t.csv")


def test_workbooks_frames_and_datasets_are_accepted(read, tmp_path):
    clean, book = read(CLEAN), openpyxl.Workbook()
    for row in (
        ["A title"],
        [],
        ["date", "cases", "rate"],
        [datetime.date(2020, 3, 12), 987, 0.5],
        ["13.03.2020", "1234", 1.25],
        ["2020-03-14", 1234567],
    ):
        book.active.append(row)
    book.create_sheet("Notes").append(["nothing here"])
    book.save(tmp_path / "t.xlsx")
    frame = pd.read_csv(io.StringIO(CLEAN))
    sources = [tmp_path / "t.xlsx", frame, frame[::-1], clean.to_dataframe(), clean, clean.isel(time=[2, 0, 1])]
    assert all(se.read_series(source).equals(clean) for source in sources)


def test_the_order_of_day_and_month_is_never_guessed(read):
    text = "date,n\n01/03/2020,1\n02/03/2020,2\n03/03/2020,3\n"
    with pytest.raises(se.DataError, match=r"line 2.*dayfirst"):
        read(text)
    assert str(read(text, dayfirst=True).time.values[1])[:10] == "2020-03-02"
    assert str(read(text, dayfirst=False).time.values[1])[:10] == "2020-02-03"
    assert str(read(text + "13/03/2020,4").time.values[1])[:10] == "2020-03-02"


def test_iso_weeks_cross_a_long_year(read):
    times = read("week,n\n2020-W52,1\n2020-W53,2\n2021-W01,3\n").time.values
    assert list(times.astype("datetime64[D]").astype(str)) == ["2020-12-21", "2020-12-28", "2021-01-04"]


def test_the_decimal_mark_is_never_guessed(read):
    text = "t;n\n0;1.234\n1;2.345\n"
    with pytest.raises(se.DataError, match=r"'1\.234' may be 1\.234 or 1234.*decimal="):
        read(text)
    assert (read(text, decimal=",").n[0], read(text, decimal=".").n[0]) == (1234, 1.234)
    assert read(text + "2;3.5").n[0] == 1.234


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLEAN.replace("1234,", "about 1234,"), "line 3, column 'cases': 'about 1234' is not a number.*missing="),
        (CLEAN.replace("1234,", "inf,"), "line 3, column 'cases'"),
        (CLEAN.replace("03-13", "02-30"), "line 3: '2020-02-30' is not a date"),
        (CLEAN.replace("03-14", "03-44"), "line 4"),
        (CLEAN.replace("03-13", "03-12"), "2020-03-12 repeats.*repeats="),
        (CLEAN.replace("1234,", "1,234,"), "line 3: it has more cells than the header"),
        (CLEAN.replace(",987", ',"987'), "line 2: a quotation mark"),
        ("d,n\n13/01/2020,1\n01/14/2020,2", "one way"),
        ("onset,report,n\n2020-01-01,2020-01-03,1\n2020-01-02,2020-01-05,2", "time="),
        (CLEAN.split("\n", 1)[1], "no header"),
        ("date,n\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_a_fault_is_named_with_its_line(read, text, words):
    with pytest.raises(se.DataError, match=words):
        read(text)


def test_a_file_over_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(limits, "DATA_BYTES", 20)
    with pytest.raises(se.DataError, match="limit"):
        read(CLEAN)


@settings(max_examples=200)
@given(
    st.lists(
        st.sampled_from(["date", "t", "n", "1", "2,5", "2020-01-02", "3/4/20", "-", '"', *",,;\n\n "]), max_size=25
    )
)
@pytest.mark.filterwarnings("ignore::stochepi.errors.StochepiWarning")
def test_any_text_is_read_or_refused_as_a_data_error(read, pieces):
    try:
        series = read("".join(pieces))
    except se.DataError as error:
        assert "t.csv" in str(error)
    else:
        assert series.indexes["time"].is_monotonic_increasing and len(series)


def test_a_decimal_mark_that_is_only_hinted_at_gets_a_warning(read):
    with pytest.warns(se.StochepiWarning, match=r"It is taken as 1001.*decimal=") as caught:
        assert read("t;a;b\n0;1.001;987\n1;1.002;1.230\n").a.values.tolist() == [1001, 1002]
    assert len(caught) == 1
    with pytest.raises(se.DataError, match="no other number settles it"):  # another column proves the opposite
        read("t;a;b;c\n0;1.001;987;0.5\n1;1.002;1.230;1\n")


@pytest.mark.parametrize(("cells", "first"), [(['"1,049"', '"2,500"'], 1049), (["1.234", "987"], 1.234)])
def test_the_rule_for_comma_separated_files_warns_where_it_reads_oddly(read, cells, first):
    with pytest.warns(se.StochepiWarning, match="decimal="):
        assert read(f"t,a\n0,{cells[0]}\n1,{cells[1]}\n").a[0] == first
    assert read('t,a,b\n0,"1,049",1.234\n1,987,2\n').isel(time=0).to_array().values.tolist() == [1049, 1.234]


def test_long_decimals_keep_every_bit(read):
    values = np.random.default_rng(0).random(150_000) * 10.0 ** (np.arange(150_000) % 24 - 6)
    text = "t,x\n" + "".join(f"{k},{x!r}\n" for k, x in enumerate(values.tolist()))
    np.testing.assert_array_equal(read(text).x, values)
