"""The command `read`, and the options by which every command reads a table."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import stochepi as se
from stochepi.cli import options

Data = Annotated[Path, Argument(metavar="DATA", help="A CSV, TSV or xlsx file.")]
Time = Annotated[str | None, Option(metavar="COLUMN", help="The column of dates or times.")]
Where = Annotated[list[str] | None, Option(metavar="COLUMN=VALUE", help="Keep only these rows.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The workbook's sheet.")]
Dayfirst = Annotated[bool | None, Option("--dayfirst/--monthfirst", help="How to read 01/03/2020.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help='The decimal mark, "." or ",".')]
Repeats = Annotated[str | None, Option(help="For rows with the same date: sum, first or last.")]
Missing = Annotated[list[str] | None, Option(metavar="MARK", help="A further mark for no value.")]
Encoding = Annotated[str | None, Option(help="The text's encoding, such as cp1250.")]


if TYPE_CHECKING:
    import xarray as xr


def series_of(given: dict[str, Any]) -> "xr.Dataset":
    """The data, from a command's arguments."""
    keywords = {key: given[key] for key in ("time", "sheet", "dayfirst", "decimal", "repeats", "missing", "encoding")}
    return se.read_series(given["data"], where=options.pairs(given["where"], "--where"), **keywords)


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
) -> None:
    """Print a table as it is understood, as CSV. Notes on the reading go to standard error."""
    from stochepi.data.counts import absent_times
    from stochepi.data.dates import spell
    from stochepi.data.periods import in_words, period_of
    from stochepi.io.csv_export import print_csv

    series = series_of(locals())
    print_csv(series, sys.stdout)
    notes = {key.replace("_", " "): series.attrs.get(key) for key in ("encoding", "decimal", "text_columns")}
    period = period_of(series)
    notes["each row covers"] = period and f"the {in_words(period)} that begins on its date"
    notes["no row for"] = spell(absent_times(series["time"].values, period))
    print("; ".join(f"{key}: {value}" for key, value in notes.items() if value), file=sys.stderr)
