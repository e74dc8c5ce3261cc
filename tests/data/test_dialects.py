"""Random tables in random dialects, and the column-wise kernels against plain readings of each cell."""

import csv
import datetime
import gzip
import io
import re
import warnings

import numpy as np
from hypothesis import event, given, settings
from hypothesis import strategies as st

import stochepi as se
from stochepi.data import delimited
from stochepi.data.cells import as_cell
from stochepi.data.numbers import MARKS, readings
from stochepi.io.text import Text

EXAMPLES = 200 if settings().derandomize else 5000

LANGUAGES = {
    ("date", "year", "month", "day", "week", "region", "cases", "rate, %", "North", "South", "East"): ["cp1252"],
    ("Datum", "Jahr", "Monat", "Tag", "week", "Land", "Fälle", "Höhe", "Süd", "Nord; Ost", "West"): ["latin-1"],
    ("дата", "год", "месяц", "день", "week", "регион", "заболело", "доля", "Север", "Юг", "Восток"): ["cp1251"],
    ("날짜", "연도", "월", "일", "주차", "지역", "확진자", "사망률", "서울", "부산", '"대구"'): ["cp949"],
    ("日付", "年", "月", "日", "週", "地域", "陽性者数", "死亡率", "東京", "大阪", "京都"): ["cp932", "euc_jp"],
}
DAYS = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%y.%m.%d", "%Y%m%d", "%d %b %Y", "%Y/%m/%d 17:00"]
WEEKS = ["{}{:02}", "{}-{:02}", "{}-S{:02}", "{}\0{}"]  # a zero byte parts the columns


def cdc_week(sunday):
    """By its definition: the week belongs to the year of its Wednesday."""
    wednesday = sunday + datetime.timedelta(3)
    return wednesday.year, (wednesday.timetuple().tm_yday - 1) // 7 + 1


@st.composite
def times(draw, words):
    """Dates, the header and cells that spell them, and the arguments that settle any doubt."""
    date, year, month, day, week = words[:5]
    first, count = draw(st.dates(datetime.date(1995, 1, 1), datetime.date(2030, 1, 1))), draw(st.integers(2, 20))
    kind = draw(st.sampled_from(["days", "days", "parts", "iso", "cdc", "months"]))
    if kind in ("iso", "cdc"):
        first -= datetime.timedelta(first.weekday() + (kind == "cdc"))
        dates, form = [first + datetime.timedelta(7 * k) for k in range(count)], draw(st.sampled_from(WEEKS))
        cells = [form.format(*(cdc_week(d) if kind == "cdc" else d.isocalendar()[:2])).split("\0") for d in dates]
        return dates, [year, week][-len(cells[0]) :], cells, {"weeks": kind}
    if kind == "months":
        dates = [datetime.date(first.year + m // 12, m % 12 + 1, 1) for m in range(first.month, first.month + count)]
        return dates, [year, month], [[d.year, d.month] for d in dates], {}
    dates = [first + datetime.timedelta(k) for k in range(count)]
    if kind == "parts":
        return dates, [day, month, year], [[d.day, d.month, d.year] for d in dates], {}
    form = draw(st.sampled_from(DAYS))
    answers = {"dayfirst": form.startswith("%d"), "yearfirst": form.startswith("%y")}
    return dates, [date], [[f"{d:{form}}"] for d in dates], answers


@st.composite
def files(draw):
    words = draw(st.sampled_from(list(LANGUAGES)))
    dates, header, cells, answers = draw(times(words))
    region, cases, rate, *places = words[5:]
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    decimal, decimals = draw(st.sampled_from(".,")), draw(st.integers(1, 4))
    delimiter, absent = draw(st.sampled_from(",;\t|")), draw(st.sampled_from(["", "NA", "-"]))
    # Between commas, 1.234 alone is a decimal by the manual's rule, so no such dialect groups by points.
    group = draw(st.sampled_from(["", " ", "," if decimal == "." else "'" if delimiter == "," else "."]))
    shape = (len(dates), draw(st.sampled_from([1, 3])))
    counts = random.integers(0, 10 ** draw(st.integers(2, 8)), shape).astype(float)
    rates = np.where(random.random(shape) < 0.2, np.nan, random.normal(0, 10 ** draw(st.integers(0, 4)), shape))

    def spelled(value, decimals):
        return absent if np.isnan(value) else f"{value:,.{decimals}f}".translate({ord(","): group, ord("."): decimal})

    rows = [
        [*cells[i], places[j], spelled(counts[i, j], 0), spelled(rates[i, j], decimals)] for i, j in np.ndindex(shape)
    ]
    rows = rows[:: draw(st.sampled_from([1, -1]))]
    order = draw(st.permutations(range(len(header) + 3)))
    rows = [[row[k] for k in order] for row in ([*header, region, cases, rate], *rows)]
    text = io.StringIO(newline="")
    dialect = {
        "delimiter": delimiter,
        "quoting": draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
        "lineterminator": draw(st.sampled_from(["\n", "\r\n", "\r"])),
    }
    above, below = draw(st.sampled_from([[], [["Weekly report"], []]])), draw(st.sampled_from([[], [[], ["* Note"]]]))
    csv.writer(text, **dialect).writerows([*above, *rows, *below])
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", *LANGUAGES[words]]))
    content = text.getvalue().encode(encoding)
    expected = {cases: counts, rate: np.array([[float(f"{x:.{decimals}f}") for x in row] for row in rates])}
    answers |= {"decimal": decimal, "encoding": encoding, "by": region}
    return draw(st.sampled_from([content, gzip.compress(content)])), answers, dates, places[: shape[1]], expected


@settings(max_examples=EXAMPLES)
@given(files())
def test_a_table_reads_back_equal_or_asks_the_question_that_settles_it(tmp_path, file):
    content, answers, dates, places, expected = file
    (tmp_path / "t.csv").write_bytes(content)
    given_so_far = {}
    while True:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # a doubt is a question too
                series = se.read_series(tmp_path / "t.csv", **given_so_far)
            break
        except (se.DataError, se.StochepiWarning) as question:
            asked = [name for name in re.findall(r"(\w+)=", str(question)) if name in answers.keys() - given_so_far]
            assert asked, question
            event(f"asked for {asked[0]}")
            given_so_far[asked[0]] = answers[asked[0]]
    # CDC weeks are taken for ISO's, unasked, where that moves them by a day.
    slack = int(answers.get("weeks") == "cdc" and series.attrs["weeks"] == "iso")
    assert series.time.values.astype("datetime64[D]").tolist() == [d + datetime.timedelta(slack) for d in dates]
    series = series.sel({answers["by"]: places}) if len(places) > 1 else series
    assert set(series) == set(expected)
    for name, values in expected.items():
        np.testing.assert_array_equal(series[name].values.reshape(values.shape), values)


def sheet_of(text):
    return delimited.TextSheet(Text(f"sep=;\n{text}".encode(), "utf-8", ""), "t")


@settings(max_examples=EXAMPLES)
@given(st.text('ab;;""  \né', max_size=40), st.integers(1, 20))
def test_cells_are_those_that_the_csv_module_finds(monkeypatch, text, block):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", block)
    expected = [
        list(map(as_cell, row)) or [""] for row in csv.reader(io.StringIO(text), delimiter=";", skipinitialspace=True)
    ]
    sheet = sheet_of(text)
    rows = np.arange(1, len(sheet.lengths))
    assert [sheet.row(k) for k in rows] == expected
    for column in range(3):
        labels = sheet.labels(column, rows)
        assert [labels.cells[code] for code in labels.codes] == [[*row, "", "", ""][column] for row in expected]


NUMBERS = st.one_of(
    st.text("0019.,", max_size=12),
    st.text("0159.,-+eE% '\u00a0−５", max_size=8),
    st.floats().map(repr),
    st.integers(0, 10**25).map("{:,}".format),
    st.text("ab", min_size=120, max_size=140),
)


@settings(max_examples=EXAMPLES)
@given(st.lists(st.tuples(NUMBERS, st.sampled_from(["{}", '"{}"', " {} "])), min_size=1, max_size=12))
def test_a_column_of_numbers_is_read_as_each_of_its_cells_would_be(cells):
    sheet, rows = sheet_of("".join(form.format(cell) + "\n" for cell, form in cells)), 1 + np.arange(len(cells))
    found, labels = sheet.numbers(0, rows), sheet.labels(0, rows)
    assert [labels.cells[code] for code in labels.codes] == [as_cell(cell) for cell, _ in cells]
    for mark in MARKS:
        np.testing.assert_array_equal(found.values[mark], [readings(as_cell(c)).get(mark, np.nan) for c, _ in cells])
