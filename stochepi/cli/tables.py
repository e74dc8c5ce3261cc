"""The command `read`, and the options by which every command reads a table."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import stochepi as se
from stochepi.errors import ModelError

if TYPE_CHECKING:
    import xarray as xr

Data = Annotated[Path, Argument(metavar="DATA", help="A CSV, TSV, workbook or Parquet file; it may be compressed.")]
Time = Annotated[
    list[str] | None, Option(metavar="COLUMN", help="The column of dates or times. Repeat it for a year and a week.")
]
Where = Annotated[list[str] | None, Option(metavar="COLUMN=VALUE", help="Keep only these rows.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The workbook's sheet, or the file in a zip.")]
Dayfirst = Annotated[bool | None, Option("--dayfirst/--monthfirst", help="How to read 01/03/2020.")]
Yearfirst = Annotated[bool | None, Option("--yearfirst/--yearlast", help="How to read 20.03.01.")]
Weeks = Annotated[str | None, Option(metavar="SYSTEM", help="How weeks are numbered: iso or cdc.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help='The decimal mark, "." or ",".')]
Repeats = Annotated[str | None, Option(help="For rows with the same date: sum, first, last, or count for cases.")]
Missing = Annotated[list[str] | None, Option(metavar="MARK", help="A further mark for no value.")]
Encoding = Annotated[str | None, Option(help="The text's encoding, such as cp1250.")]

_KEYWORDS = ("time", "sheet", "dayfirst", "decimal", "repeats", "missing", "encoding", "weeks", "yearfirst", "by")


def series_of(given: dict[str, Any]) -> "xr.Dataset":
    """The data, from a command's arguments. A column that `--where` names twice may have either value."""
    where: dict[str, Any] = {}
    for entry in given["where"] or ():
        name, sign, value = (part.strip() for part in entry.partition("="))
        if not sign:
            raise ModelError(f"--where {entry}: write COLUMN=VALUE.")
        where.setdefault(name, []).append(value)
    return se.read_series(given["data"], where=where, **{key: given[key] for key in _KEYWORDS if key in given})


def read(
    data: Data,
    time: Time = None,
    where: Where = None,
    sheet: Sheet = None,
    dayfirst: Dayfirst = None,
    decimal: Decimal = None,
    repeats: Repeats = None,
    missing: Missing = None,
    encoding: Encoding = None,
    weeks: Weeks = None,
    yearfirst: Yearfirst = None,
    by: Annotated[list[str] | None, Option(metavar="COLUMN", help="Keep this column's groups apart.")] = None,
) -> None:
    """Print a table as it is understood, as CSV. Notes on the reading go to standard error."""
    from stochepi.data.notes import DOUBTS
    from stochepi.io.csv_export import print_csv

    series = series_of(locals())
    print_csv(series, sys.stdout)
    # The doubts have been shown as warnings.
    notes = {key: words for key, words in series.attrs.items() if key not in ("source", "version", DOUBTS)}
    print("; ".join(f"{key.replace('_', ' ')}: {words}" for key, words in notes.items()), file=sys.stderr)
