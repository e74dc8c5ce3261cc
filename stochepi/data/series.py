"""`read_series`: a published table, as numbers over time."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.data.cells import Table
from stochepi.data.layout import Layout, find_layout
from stochepi.data.periods import PERIOD, period_of
from stochepi.data.reading import Request, read_table
from stochepi.data.selection import Wanted
from stochepi.data.sheet import NoTable, Sheet
from stochepi.data.sources import read_sheets
from stochepi.data.time_columns import time_columns
from stochepi.errors import DataError
from stochepi.io.interrupts import interruptible


@interruptible
def read_series(
    path: Table,
    *,
    time: str | Sequence[str] | None = None,
    where: Mapping[str, Wanted] | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    repeats: str | None = None,
    missing: Iterable[str] | None = None,
    encoding: str | None = None,
    by: str | Sequence[str] | None = None,
    weeks: str | None = None,
    yearfirst: bool | None = None,
) -> xr.Dataset:
    """A Dataset over `time`, with a variable per numeric column, or `value` where dates are the columns.

    Missing values are NaN. Every argument after the first is needed only where the file leaves a doubt, and
    the error then asks for it. Names and values match in any letter case. The time of a week or month is its
    first day, and `time.attrs["period"]` then records that each row covers such a period. `attrs` hold what was
    guessed, and a doubtful guess warns.

    Args:
        path: a CSV, TSV, workbook or Parquet file, which may be compressed; or a DataFrame or Dataset.
        time: the column of dates or plain numbers; or those of their parts, as in ["year", "week"].
        where: keeps the rows with these values, as in {"region": "Madrid"}; a list means any of them.
        sheet: a workbook's sheet, or a file in a zip, by name or from 0.
        dayfirst: whether 01/03/2020 is the first of March.
        decimal: the decimal mark, "." or ",".
        repeats: what to make of rows with the same time: "sum", which leaves out rows that are totals of others;
            "first" or "last"; or "count", for a list of cases, which gives one variable, `count`.
        missing: further marks that mean no value, such as "<5".
        encoding: that of a text file.
        by: a column, or several, to keep as a labelled dimension after `time`. Totals are left out of it.
        weeks: how weeks are numbered: "iso", from Monday, or "cdc", from Sunday.
        yearfirst: whether 20.03.01 is the first of March 2020.
    """
    choices = {"decimal": (decimal, ".,"), "repeats": (repeats, ("sum", "first", "last", "count"))}
    for name, (value, options) in (choices | {"weeks": (weeks, ("iso", "cdc"))}).items():
        if value is not None:
            checks.known(value, options, name, "choice", DataError)
    for name, flag in (("dayfirst", dayfirst), ("yearfirst", yearfirst)):
        if flag not in (None, True, False):
            raise DataError(f"{name}: expected True or False, got {flag!r}.")
    if encoding is not None and not isinstance(encoding, str):
        raise DataError(f'encoding: expected a name such as "cp1250", got {encoding!r}.')
    as_it_is = not (where or time or missing or by or weeks) and repeats != "count"
    if isinstance(path, xr.Dataset) and as_it_is and is_series(path):
        if set(path.dims) == {"time"}:
            return path.astype(float)
        if repeats is None:
            _refuse_groups(path)
    request = Request(
        time=_names(time),
        where=checks.table(where, "where"),
        by=_names(by),
        repeats=repeats,
        missing=checks.items(missing, "missing"),
        decimal=decimal,
        dayfirst=None if dayfirst is None else bool(dayfirst),
        yearfirst=None if yearfirst is None else bool(yearfirst),
        weeks=weeks,
    )
    series = read_table(sole_layout(read_sheets(path, sheet, encoding), request), request)
    if isinstance(path, xr.Dataset | xr.DataArray) and "time" in path.coords:
        _copy_periods(path, series)
    return series


def _names(given: str | Sequence[str] | None) -> list[str]:
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [str(given)]


def _refuse_groups(data: xr.Dataset) -> None:
    for name, size in data.sizes.items():
        if name != "time" and size > 1:
            choice = f"{{{name!r}: {data[name].values.item(0)!r}}}"
            raise DataError(
                f"data: each time repeats, once for each {name!r}. Pick one with .sel({choice}) or where={choice}, or "
                f'add them with .sum({name!r}, skipna=False) or repeats="sum".'
            )


def _copy_periods(source: xr.Dataset | xr.DataArray, series: xr.Dataset) -> None:
    """Gives a series the periods that were lost when its source was laid out as rows."""
    if period := period_of(source):
        series["time"].attrs[PERIOD] = period
    for name, column in source.items() if isinstance(source, xr.Dataset) else ():
        if PERIOD in column.attrs and name in series:
            series[name].attrs[PERIOD] = column.attrs[PERIOD]


def is_series(data: xr.Dataset) -> bool:
    """Whether a Dataset is like those that `read_series` gives: numbers over rising times, and perhaps groups."""
    return (
        "time" in data.coords
        and data["time"].dtype.kind in "Miuf"
        and all("time" in v.dims and v.dtype.kind in "iuf" and not np.isinf(v).any() for v in data.values())
        and data.sizes.get("time", 0) > 0
        and bool((data["time"].values[1:] > data["time"].values[:-1]).all())
    )


def sole_layout(sheets: list[Sheet], request: Request) -> Layout:
    """That of the one sheet with a table over time."""
    if len(sheets) == 1:
        return find_layout(sheets[0], request.time)
    found = []
    for sheet in sheets:
        try:
            layout = find_layout(sheet, request.time)
            if not layout.date_columns:
                time_columns(layout, layout.rows, request.time, request.weeks)
        except NoTable:
            continue
        except DataError:
            pass  # it has times, and the error will come again if it is the one
        found.append(sheet)
    if len(found) != 1:
        place = sheets[0].place.rpartition(", sheet ")[0]
        listed = ", ".join(sheet.place.rpartition(", sheet ")[2] for sheet in found or sheets)
        cause = "several sheets hold" if found else "no sheet seems to hold"
        raise DataError(f"{place}: {cause} a table over time. Choose with sheet= (--sheet): {listed}.")
    return find_layout(found[0], request.time)
