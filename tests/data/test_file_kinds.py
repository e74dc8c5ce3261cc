"""Encodings, archives, Parquet and workbooks, whole and damaged."""

import bz2
import datetime
import gzip
import io
import lzma
import sys
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import stochepi as se
from stochepi import limits
from stochepi.data import workbooks

TEXT = "date,cases\n" + "".join(f"2021-05-{day},{day**2}\n" for day in range(10, 30))
CASES = [day**2 for day in range(10, 30)]


def zipped(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def workbook(**strays):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in (["Title"], [], ["date", "cases"], *([datetime.date(2021, 5, d), d**2] for d in range(10, 30))):
        book.active.append(row)
    for address, value in strays.items():
        book.active[address] = value
    book.save(saved)
    return saved.getvalue()


def parquet():
    pytest.importorskip("pyarrow")
    frame = pd.read_csv(io.StringIO(TEXT), parse_dates=["date"], index_col="date")
    return frame.assign(tags=[["a"]] * len(frame)).to_parquet()


PACKED = {
    "gzip": lambda: gzip.compress(TEXT.encode(), mtime=0),
    "bzip2": lambda: bz2.compress(TEXT.encode("utf-16")),
    "xz": lambda: lzma.compress(TEXT.encode()),
    "zip": lambda: zipped({"README.txt": "Hello", "__MACOSX/._a.csv": "\0", "data/a.csv": TEXT, "codes.pdf": "%"}),
    "xlsx": workbook,
    "xlsx in a zip": lambda: zipped({"a.xlsx": workbook()}),
}


@pytest.fixture
def read_bytes(tmp_path):
    def reader(content, **keywords):
        (tmp_path / "t.bin").write_bytes(content)
        return se.read_series(tmp_path / "t.bin", **keywords)

    return reader


@pytest.mark.parametrize(
    ("name", "columns"), [("korean_cp949.csv", ["확진자", "사망자"]), ("japanese_sjis.csv", ["陽性者数", "死亡者数"])]
)
def test_published_east_asian_files(tables, name, columns):
    assert list(se.read_series(tables / name)) == columns


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("기준일,신규 입원", "euc_kr"),
        ("公表日,入院者数", "shift_jis"),
        ("年月日,新規ケース", "euc_jp"),
        ("年月日,重症者", "iso2022_jp"),
        ("日期,新增确诊", "gbk"),
        ("通報日,確定病例數", "big5"),
        ("date,PCR陽性", "cp932"),
        ("ДАТА,ВСЕГО", "cp1251"),
        ("дата,умерло", "koi8_r"),
        ("Día,Área ÚLTIMA °C", "cp1252"),
    ],
)
def test_encodings_are_told_from_a_few_words(read, header, encoding):
    series = read(TEXT.replace("date,cases", header), encoding)
    assert list(series) == [header.split(",")[1]] and series.attrs["time_columns"] == header.split(",")[0]


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("가나다", "cp949"),
        ("北京", "gbk"),
        ("臺北", "big5"),
        ("κρούσματα", "cp1253"),
        ("zakażenia", "cp1250"),
        ("ผู้ป่วย", "cp874"),
    ],
)
def test_a_name_is_never_garbled_in_silence(read, word, encoding):
    text = TEXT.replace("cases", word)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((se.DataError, se.StochepiWarning), match="encoding="):
            read(text, encoding)
    assert list(read(text, encoding, encoding=encoding)) == [word]


def test_a_large_file_is_recoded_across_its_pieces(read):
    text = "t,地域,n\n" + "".join(f"{k},{'東京都' * 9},{k}\n" for k in range(40_000))
    assert read(text, "cp932", where={"地域": "東京都" * 9}).n.sum() == sum(range(40_000))


@pytest.mark.parametrize("make", [*PACKED.values(), parquet], ids=[*PACKED, "parquet"])
def test_a_file_is_known_by_its_content(read_bytes, make):
    series = read_bytes(make())
    assert series.cases.values.tolist() == CASES and series.time[0] == np.datetime64("2021-05-10")


@pytest.mark.parametrize("make", PACKED.values(), ids=PACKED)
def test_a_damaged_archive_gives_the_same_numbers_or_is_named(read_bytes, make):
    content, random, refused = make(), np.random.default_rng(0), 0
    for at in random.integers(10, len(content), 25):
        for damaged in (content[:at], content[:at] + bytes([content[at] ^ 0x10]) + content[at + 1 :]):
            try:
                assert read_bytes(damaged).cases.values.tolist() == CASES
            except se.DataError as error:
                refused += "t.bin" in str(error)
    assert refused > 25


def test_a_cut_parquet_file_is_named(read_bytes):
    with pytest.raises(se.DataError, match=r"t\.bin: a damaged Parquet file"):
        read_bytes(parquet()[:-20])


def test_parquet_without_pyarrow_says_what_to_install(read_bytes, monkeypatch):
    content = parquet()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(se.DataError, match="pip install pyarrow"):
        read_bytes(content)


def test_a_text_that_stops_inside_a_row_gets_a_warning(read):
    with pytest.warns(se.StochepiWarning, match="line 21: the file stops in the middle"):
        read(TEXT[:-5])


def test_one_of_several_tables_in_a_zip_is_chosen(read_bytes):
    content = zipped({"a.csv": TEXT, "b.csv": TEXT.replace("cases", "deaths")})
    with pytest.raises(se.DataError, match=r"sheet=.*'a\.csv', 'b\.csv'"):
        read_bytes(content)
    assert list(read_bytes(content, sheet="b.csv")) == list(read_bytes(content, sheet=1)) == ["deaths"]


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped({"a.csv": content})])
def test_the_limit_holds_for_what_is_unpacked(read_bytes, monkeypatch, pack):
    monkeypatch.setattr(limits, "DATA_BYTES", 5000)
    with pytest.raises(se.DataError, match=r"unpacked.*limit"):
        read_bytes(pack(TEXT.encode() + b"\n" * 10_000))


def test_a_path_may_begin_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "t.csv").write_text(TEXT)
    assert se.read_series("~/t.csv").cases.values.tolist() == CASES


@pytest.mark.parametrize("address", ["CQ1048576", "XFD1048576", "A900000"])
def test_a_stray_cell_far_away_does_not_stop_a_workbook(read_bytes, address):
    content = workbook(**{address: "x"})
    assert read_bytes(content).cases.values.tolist() == CASES
    assert len(workbooks.workbook_sheets(content, "t", None)[0].lengths) < 30


def test_rows_of_a_workbook_with_a_stray_cell_keep_their_numbers(read_bytes):
    with pytest.raises(se.DataError, match="row 7, column 'cases': 'oops'"):
        read_bytes(workbook(B7="oops", XFD1048576="x"))
    with pytest.warns(se.StochepiWarning, match="row 1048576: it has numbers but no date"):
        read_bytes(workbook(CQ1048576=1))


def test_an_ods_sheet_is_sized_by_its_repeats(read_bytes):
    cell = '<table:table-cell office:value-type="float" office:value="1" table:number-columns-repeated="16000"/>'
    row = f'<table:table-row table:number-rows-repeated="1000000">{cell}</table:table-row>'
    with pytest.raises(se.DataError, match="1,000,000 rows and 16,000 columns"):
        read_bytes(zipped({"content.xml": f'<table:table table:name="a">{row}</table:table>'}))
