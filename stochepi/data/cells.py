"""From a file, a DataFrame or a Dataset to rows of cells: trimmed text, numbers and dates."""

import collections
import csv
import datetime
import io
import math
import numbers
import os
import re
import unicodedata
import zipfile
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from stochepi import checks, limits
from stochepi.errors import DataError
from stochepi.io import files
from stochepi.io.text import decode, read_bytes

if TYPE_CHECKING:
    import xarray as xr

Cell = str | float | datetime.datetime
Table: TypeAlias = "files.PathLike | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray"
_XML_BYTES_PER_CELL = 50  # about what a workbook spends on a cell, to judge its size before it is opened
_SAMPLED_CHARACTERS, _SAMPLED_LINES = 500_000, 200  # enough to get past titles and notes, and quick on any file
_NEARLY_AS_REGULAR = 0.8  # a likelier delimiter wins with this share of the lines, since titles may lack it
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class PeriodLabel(str):
    """A pandas Period: its text, with pandas' name for its kind and its first moment."""

    period: str
    start: datetime.datetime


@dataclass(frozen=True)
class Sheet:
    """Rows as they stand in a file; an empty cell is ""."""

    place: str
    rows: list[list[Cell]]
    lines: list[int]  # the number by which a user finds each row
    delimiter: str = ""
    encoding: str = ""

    def where(self, row: int) -> str:
        """The words that locate a row."""
        return f"{self.place}, {'line' if self.delimiter else 'row'} {self.lines[row]}"


def folded(name: object) -> str:
    """A name without what people vary: letter case, spacing and the form of accents."""
    if isinstance(name, numbers.Real) and not isinstance(name, bool):
        name = f"{float(name):.15g}"
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def find(name: object, names: list[str], place: str, kind: str = "column") -> str:
    """The one of `names` that a user means."""
    alike = [option for option in names if folded(option) == folded(name)]
    return checks.known(alike[0] if len(alike) == 1 else name, names, place, kind, DataError)


def read_sheets(source: Table, sheet: str | int | None, encoding: str | None) -> list[Sheet]:
    """The sheets that may hold the table: one, unless it is a workbook and `sheet` is None."""
    if not isinstance(source, str | os.PathLike):
        return [_from_frame(source)]
    content = read_bytes(source, limits.DATA_BYTES, DataError)
    if content.startswith(_WORKBOOKS):
        return _from_workbook(content, str(source), sheet)
    if sheet is not None:
        raise DataError(f"{source}: it is text, and has no sheets. Leave out sheet=.")
    return [_from_text(*decode(content, str(source), DataError, encoding), str(source))]


def _refuse_large(cells: int, place: str) -> None:
    if cells > limits.DATA_CELLS:
        raise DataError(f"{place}: over the limit of {limits.DATA_CELLS:,} cells. Keep only what you need.")


def as_cell(value: Any) -> Cell:
    """Any value of a table as text, a number or a date."""
    if isinstance(value, str):
        return value.strip().strip("\u200b\ufeff")
    if isinstance(value, datetime.datetime):
        return datetime.datetime(*value.timetuple()[:6])
    if isinstance(value, datetime.date):
        return datetime.datetime(value.year, value.month, value.day)
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    if isinstance(value, pd.Period):
        label, first = PeriodLabel(value), value.asfreq("s", "start")
        label.period = value.freqstr
        label.start = datetime.datetime(first.year, first.month, first.day, first.hour, first.minute, first.second)
        return label
    return "" if value is None else str(value)


def _from_text(text: str, encoding: str, place: str) -> Sheet:
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text)
    delimiter = declared[1] if declared else _delimiter(text)
    _refuse_large(text.count(delimiter) + text.count("\n"), place)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows: list[list[Cell]] = []
    lines = [1]
    try:
        for row in reader:
            rows.append([as_cell(cell) for cell in row])
            lines.append(reader.line_num + 1)
    except csv.Error:
        rows.append([])
        lines.append(-1)
    # A quote that is never closed takes the rest of the file for one cell, which then holds lines of data.
    data_line = re.compile(rf"\n[^\n]*\d{re.escape(delimiter)}[^\n]*\d\s*(\n|$)")
    for row_cells, first, after in zip(rows, lines, lines[1:], strict=False):
        swallowed = after - first > 1 and any(data_line.search(str(cell)) for cell in row_cells)
        if swallowed or after < 0:
            raise DataError(f"{place}, line {first}: a quotation mark is not closed. Close or remove it.")
    return Sheet(place, rows, lines, delimiter, encoding)


def _delimiter(text: str) -> str:
    """The mark that cuts most lines into the same number of cells. A comma may be a decimal one, so it is last."""
    sampled = text[:_SAMPLED_CHARACTERS].split("\n")[:_SAMPLED_LINES]
    lines = [re.sub(r'"[^"]*"', "", line) for line in sampled if line.strip()]

    def regular(mark: str) -> int:
        counts = collections.Counter(line.count(mark) for line in lines if mark in line)
        return max(counts.values(), default=0)

    most = max(map(regular, "\t;|,"))
    return next(mark for mark in "\t;|," if regular(mark) >= _NEARLY_AS_REGULAR * most) if most else ","


def _from_workbook(content: bytes, place: str, sheet: str | int | None) -> list[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(_WORKBOOKS[0]):
            unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist())
            _refuse_large(unpacked // _XML_BYTES_PER_CELL, place)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = list(book.sheet_names)
        if isinstance(sheet, int) and 0 <= sheet < len(names):
            sheet = names[sheet]
        sheets = []
        for name in names if sheet is None else [find(sheet, names, place, "sheet")]:
            page = book.get_sheet_by_name(name)
            _refuse_large((page.total_height + 1) * (page.total_width + 1), place)
            rows = [list(map(as_cell, row)) for row in page.to_python(skip_empty_area=False)]
            sheets.append(Sheet(f"{place}, sheet {name!r}", rows, list(range(1, len(rows) + 1))))
    except (CalamineError, zipfile.BadZipFile) as error:
        raise DataError(f"{place}: not a workbook that can be read ({error}). Save it as xlsx or CSV.") from None
    return sheets


def _from_frame(source: Table) -> Sheet:
    frame = source.to_dataframe() if hasattr(source, "to_dataframe") else source
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"data: expected a file's path, a DataFrame or a Dataset, got a {type(source).__name__}.")
    _refuse_large(frame.size, "data")
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(drop=set(frame.index.names) <= set(frame.columns), allow_duplicates=True)
    table = [list(frame.columns), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]
    return Sheet("data", [list(map(as_cell, row)) for row in table], list(range(-1, len(table))))
