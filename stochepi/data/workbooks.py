"""Spreadsheets. calamine lays a sheet out as a full rectangle, so one stray cell far away would take gigabytes.

Each sheet is therefore sized first, from the addresses of its cells. An xlsx sheet that is mostly empty has its empty
rows and columns taken out before calamine sees it.
"""

import contextlib
import io
import re
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np

from stochepi import limits
from stochepi.data.archives import DAMAGE, unzipped
from stochepi.data.cells import find
from stochepi.data.frames import FrameSheet
from stochepi.data.sheet import Sheet
from stochepi.errors import DataError

OLD_EXCEL = b"\xd0\xcf\x11\xe0"  # how an xls file begins; its sheets cannot exceed 17 million cells
_SMALL, _SPARSE = 200_000, 10  # a rectangle is closed up if it has more cells, and this many for each filled one
_ADDRESS = rb"""(<(?:\w+:)?c\s(?:[^<>]*?\s)?r\s*=\s*["'])([A-Za-z]{1,99})(\d{1,99})(["'][^<>]*>)"""
_ROW = rb"""(<(?:\w+:)?row\s(?:[^<>]*?\s)?r\s*=\s*["'])(\d{1,99})"""
_NO_ADDRESS = rb"<(?:\w+:)?c(?=[\s>])(?![^<>]*\sr\s*=)"  # such a cell follows the one before it in its row
_XLSB_SIZE = b"\x94\x01\x10"  # the record that holds a sheet's first and last row and column


def is_workbook(archive: zipfile.ZipFile) -> bool:
    """Whether a zip file is an xlsx, xlsb or ods file."""
    return any(
        name.lower().replace("\\", "/").startswith("xl/") or name == "content.xml" for name in archive.namelist()
    )


@dataclass(frozen=True)
class _ClosedUp:
    """A workbook's content, and for each sheet that was closed up, the former numbers of its rows by its part."""

    content: bytes
    lines: dict[str, list[int]]


def workbook_sheets(content: bytes, place: str, sheet: str | int | None) -> list[Sheet]:
    """The sheet that is asked for, or all of them."""
    from python_calamine import CalamineWorkbook

    with _damage_named(place):
        closed = _ClosedUp(content, {}) if content.startswith(OLD_EXCEL) else _sized(content, place)
        book = CalamineWorkbook.from_filelike(io.BytesIO(closed.content))
        names = list(book.sheet_names)
        if isinstance(sheet, int) and 0 <= sheet < len(names):
            sheet = names[sheet]
        sheets: list[Sheet] = []
        for name in names if sheet is None else [find(sheet, names, place, "sheet")]:
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False) or [[]]
            below = np.array(rows[1:], object).reshape(len(rows) - 1, len(rows[0]))
            lines = closed.lines.get(name) or range(1, len(rows) + 1)
            sheets.append(FrameSheet(rows[0], list(below.T), f"{place}, sheet {name!r}", lines[: len(rows)]))
    if not sheets:
        raise DataError(f"{place}: the workbook has no sheet. Check that the export finished.")
    return sheets


@contextlib.contextmanager
def _damage_named(place: str) -> Iterator[None]:
    from python_calamine import CalamineError

    try:
        yield
    except BaseException as error:
        # A failed check inside calamine arrives as a PanicException, which cannot be imported.
        damaged = (*DAMAGE, CalamineError, ElementTree.ParseError, struct.error)
        if not isinstance(error, damaged) and type(error).__name__ != "PanicException":
            raise
        raise DataError(f"{place}: not a workbook that can be read ({error}). Save it as xlsx or CSV.") from None


def _sized(content: bytes, place: str) -> _ClosedUp:
    """Unpacks every part, which verifies its checksum, and refuses or closes up the sheets that are too large."""
    parts = unzipped(zipfile.ZipFile(io.BytesIO(content)), place)
    lines = {}
    for name, part in parts.items():
        if name == "content.xml":
            _refuse_large(*_ods_size(part), place)
        elif name.endswith(".bin") and "worksheets" in name and (at := part.find(_XLSB_SIZE)) >= 0:
            _, last_row, _, last_column = struct.unpack_from("<4I", part, at + len(_XLSB_SIZE))
            _refuse_large(last_row + 1, last_column + 1, place)
        elif b"sheetData" in part and (closed := _closed_up(part, place)):
            parts[name], lines[name.rpartition("/")[2]] = closed
    if not lines:
        return _ClosedUp(content, {})
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return _ClosedUp(packed.getvalue(), {sheet: lines[file] for sheet, file in _files(parts).items() if file in lines})


def _refuse_large(rows: int, columns: int, place: str) -> None:
    if rows * columns > limits.SHEET_CELLS:
        raise DataError(
            f"{place}: a sheet reaches over {rows:,} rows and {columns:,} columns, beyond the limit of "
            f"{limits.SHEET_CELLS:,} cells. Delete any stray cells far from the table, or save the sheet as CSV."
        )


def _closed_up(xml: bytes, place: str) -> tuple[bytes, list[int]] | None:
    """An xlsx sheet without its empty rows and columns, and the numbers that its rows had; None if it is dense."""
    rows = {int(row) for _, row in re.findall(_ROW, xml)} if re.search(_NO_ADDRESS, xml) else set()
    letters, filled = set(), 0
    for cell in re.finditer(_ADDRESS, xml):
        if not cell[4].endswith(b"/>"):  # else it has a style and no value
            rows.add(int(cell[3]))
            letters.add(cell[2].upper())
            filled += 1
    columns = sorted(letters, key=_column_number)
    height, width = max(rows, default=0), _column_number(columns[-1]) if columns else 0
    if height * max(width, 1) <= max(_SMALL, _SPARSE * filled):
        _refuse_large(height, width, place)
        return None
    _refuse_large(len(rows), len(columns), place)
    new_rows = {row: b"%d" % k for k, row in enumerate(sorted(rows), 1)}
    new_columns = {column: _column_letters(k) for k, column in enumerate(columns, 1)}

    def moved(cell: re.Match[bytes]) -> bytes:
        empty = cell[4].endswith(b"/>")
        return b"" if empty else cell[1] + new_columns[cell[2].upper()] + new_rows[int(cell[3])] + cell[4]

    # The number of a row matters only to cells with no address of their own.
    xml = re.sub(_ROW, lambda row: row[1] + new_rows.get(int(row[2]), b"1"), re.sub(_ADDRESS, moved, xml))
    return re.sub(rb"<(?:\w+:)?dimension\s[^<>]*/>", b"", xml), sorted(rows)


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * int(26**k) for k, letter in enumerate(reversed(letters)))


def _column_letters(number: int) -> bytes:
    return _column_letters((number - 1) // 26) + bytes([ord("A") + (number - 1) % 26]) if number else b""


def _files(parts: dict[str, bytes]) -> dict[str, str]:
    """The name of the file that holds each sheet of an xlsx workbook."""
    links = ElementTree.fromstring(parts.get("xl/_rels/workbook.xml.rels", b""))
    files = {link.get("Id"): link.get("Target", "").rpartition("/")[2] for link in links}
    sheets = ElementTree.fromstring(parts.get("xl/workbook.xml", b"")).iterfind(".//{*}sheet")
    return {
        sheet.get("name", ""): files.get(value, "")
        for sheet in sheets
        for key, value in sheet.items()
        if key.endswith("}id")
    }


def _ods_size(xml: bytes) -> tuple[int, int]:
    """The rows and columns of the largest sheet of an ods file, which writes equal neighbours once with a count."""
    largest = (0, 0)
    for table in re.split(rb"<table:table\s", xml)[1:]:
        row = column = height = width = 0
        for tag in re.finditer(rb"<table:(?:covered-)?table-(row|cell)\b([^<>]*)>", table):
            repeated = re.search(rb"""number-(?:rows|columns)-repeated=["'](\d{1,18})""", tag[2])
            count = int(repeated[1]) if repeated else 1
            row, column = (row + count, 0) if tag[1] == b"row" else (row, column + count)
            if b"office:" in tag[2]:  # it has a value
                height, width = row, max(width, column)
        largest = max(largest, (height, width), key=lambda size: size[0] * size[1])
    return largest
