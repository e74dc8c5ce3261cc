"""From what a user gives to the sheets that may hold the table. A file's kind is told by its content, not its name."""

import io
import os
import re
import zipfile

from stochepi import limits
from stochepi.data import archives
from stochepi.data.cells import Table, find
from stochepi.data.delimited import TextSheet
from stochepi.data.frames import frame_sheet, parquet_sheet
from stochepi.data.sheet import Sheet
from stochepi.data.workbooks import OLD_EXCEL, is_workbook, workbook_sheets
from stochepi.errors import DataError
from stochepi.io.interrupts import in_background
from stochepi.io.text import as_text, read_bytes

_TABLE_NAMES = re.compile(r".*\.(csv|tsv|tab|txt|dat|xls[xmb]?|ods|parquet)(\.gz)?", re.IGNORECASE)
_NOT_DATA = re.compile(r"(.*/)?(__MACOSX/|\.|readme|licen[cs]e).*", re.IGNORECASE)


def read_sheets(source: Table, sheet: str | int | None, encoding: str | None) -> list[Sheet]:
    """The sheets that may hold the table: one, unless it is a workbook and `sheet` is None."""
    if not isinstance(source, str | os.PathLike):
        return [frame_sheet(source)]
    place = str(source)
    content = archives.decompressed(read_bytes(source, limits.DATA_BYTES, DataError), place)
    if content.startswith(archives.ZIP):
        try:
            archive = zipfile.ZipFile(io.BytesIO(content))
            if not is_workbook(archive):
                name, sheet = _member(archive, place, sheet)
                content, place = archives.unzipped(archive, place, [name])[name], f"{place}, file {name!r}"
                content = archives.decompressed(content, place)
        except archives.DAMAGE as error:
            raise archives.damaged(place, error) from None
    if content.startswith((*archives.ZIP, OLD_EXCEL)):
        return in_background(lambda: workbook_sheets(content, place, sheet), daemon=True)  # calamine takes seconds
    if sheet is not None:
        raise DataError(f"{place}: it is not a workbook, and has no sheets. Leave out sheet=.")
    if content.startswith(b"PAR1") and b"\0" in content:
        return [parquet_sheet(content, place)]
    return [TextSheet(as_text(content, place, DataError, encoding), place)]


def _member(archive: zipfile.ZipFile, place: str, sheet: str | int | None) -> tuple[str, str | int | None]:
    """The file to read in a zip, and `sheet` unless that was spent on choosing the file."""
    files = [item.filename for item in archive.infolist() if not item.filename.endswith("/")]
    files = [name for name in files if not _NOT_DATA.fullmatch(name)]
    tables = [name for name in files if _TABLE_NAMES.fullmatch(name)] or files
    if not tables:
        raise DataError(f"{place}: the zip file holds no table. Fetch it again.")
    if isinstance(sheet, int) and 1 < len(tables) > sheet >= 0:
        return tables[sheet], None
    if len(tables) == 1 and sheet not in tables:
        return tables[0], sheet
    if sheet is None:
        listed = ", ".join(map(repr, tables[:20]))
        raise DataError(f"{place}: the zip file holds several tables. Choose with sheet= (--sheet): {listed}.")
    return find(sheet, tables, f"{place}: sheet", "file"), None
