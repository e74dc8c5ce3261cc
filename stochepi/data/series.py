"""`read_series`: a published table, as numbers over time."""

import itertools
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.data import dates
from stochepi.data.cells import Cell, Sheet, Table, find, folded, read_sheets
from stochepi.data.columns import NumberReader
from stochepi.data.layout import DATE_NAMES, Layout, NoTable, find_layout
from stochepi.data.numbers import MISSING, Column, readings
from stochepi.data.periods import PERIOD, period_of
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array
from stochepi.version import VERSION

Wanted = Cell | list[Cell] | tuple[Cell, ...] | set[Cell]  # a value, or any of several


def read_series(
    path: Table,
    *,
    time: str | None = None,
    where: Mapping[str, Wanted] | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    repeats: str | None = None,
    missing: Iterable[str] | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """A Dataset over `time`, with a variable per numeric column, or `value` where dates are the columns.

    Missing values are NaN. Every argument after the first is needed only where the file leaves a doubt, and
    the error then asks for it. Names and values match in any letter case. The time of a week or month is its
    first day, and `time.attrs["period"]` then records that each row covers such a period.

    Args:
        path: a CSV, TSV or workbook; or a DataFrame or Dataset.
        time: the column of dates or plain numbers.
        where: keeps the rows with these values, as in {"region": "Madrid"}; a list means any of them.
        sheet: a workbook's sheet, by name or from 0.
        dayfirst: whether 01/03/2020 is the first of March.
        decimal: the decimal mark, "." or ",".
        repeats: what to make of rows with the same time: "sum", "first" or "last".
        missing: further marks that mean no value, such as "<5".
        encoding: that of a text file.
    """
    for name, value, options in (("decimal", decimal, ".,"), ("repeats", repeats, ("sum", "first", "last"))):
        if value is not None:
            checks.known(value, options, name, "choice", DataError)
    if dayfirst not in (None, True, False):
        raise DataError(f"dayfirst: expected True or False, got {dayfirst!r}.")
    if isinstance(path, xr.Dataset) and _is_series(path) and not (where or time or missing):
        return path.astype(float)
    page, layout = _table(read_sheets(path, sheet, encoding), time)
    marks = MISSING | {folded(mark) for mark in checks.items(missing, "missing")}
    kept = _selected(page, layout, checks.table(where, "where"))
    body = [page.rows[k] for k in layout.body]
    columns = []
    for j in range(len(layout.names)):
        columns.append(Column((row[j] for row in body), marks))
    reader = NumberReader(page, layout, columns, decimal)

    if (at := layout.time_column) is None:
        spots = [j for j, cell in enumerate(page.rows[layout.header]) if dates.readings(cell)]
        labels = [page.rows[layout.header][j] for j in spots]
        times = np.tile(dates.parse_dates(labels, dayfirst, lambda _: page.where(layout.header)), len(kept))
        period = dates.common_period(labels, page.where(layout.header))
        all_values = Column(itertools.chain(*(columns[j].cells for j in spots)), marks)
        table = {"value": np.array([reader.values(j, kept, all_values) for j in spots]).T.ravel()}
        owners, others = np.repeat(kept, len(spots)), [j for j in range(len(columns)) if j not in spots]
    else:
        if layout.dated:
            times = dates.parse_dates(columns[at].cells, dayfirst, lambda k: page.where(layout.body[k]))[kept]
            period = dates.common_period([columns[at].cells[k] for k in kept], page.place)
        else:
            named_date = bool(DATE_NAMES.fullmatch(folded(layout.names[at])))
            times, period = dates.numbered_dates(reader.values(at, kept), named_date), ""
        chosen = {_column(name, layout, page) for name in where or {}}
        others = [j for j, column in enumerate(columns) if j != at and not column.numeric]
        table = {}
        for j, name in enumerate(layout.names):
            blank = not columns[j].numbers and page.rows[layout.header][j] == ""
            if j not in {at, *others, *chosen} and not blank:
                table["time_2" if name == "time" else name] = reader.values(j, kept)
        owners = np.array(kept)
    if not any(np.isfinite(values).any() for values in table.values()):
        raise DataError(f"{page.place}: the rows chosen hold no numbers. Check where=, and the file's separators.")

    order = np.argsort(times, kind="stable")
    unique, first, counts = np.unique(times[order], return_index=True, return_counts=True)
    if (counts > 1).any() and repeats is None:
        k = int(np.argmax(counts > 1))
        raise _repeated(page, layout, unique[k : k + 1], owners[order][first[k] : first[k] + counts[k]], others)
    pick = first + (counts - 1) * (repeats == "last")
    variables = {}
    for name, values in table.items():
        in_order = values[order]
        variables[name] = ("time", np.add.reduceat(in_order, first) if repeats == "sum" else in_order[pick])
    attrs = {
        "source": page.place,
        "encoding": page.encoding,
        "decimal": "".join(sorted(reader.used)),
        "text_columns": ", ".join(layout.names[j] for j in others),
        "version": VERSION,
    }
    coordinate = ("time", unique, {PERIOD: period} if period else {})
    series = xr.Dataset(variables, {"time": coordinate}, {key: value for key, value in attrs.items() if value})
    if isinstance(path, xr.Dataset | xr.DataArray) and "time" in path.coords:
        _copy_periods(path, series)
    return series


def _copy_periods(source: xr.Dataset | xr.DataArray, series: xr.Dataset) -> None:
    """Gives a series the periods that were lost when its source was laid out as rows."""
    if period := period_of(source):
        series["time"].attrs[PERIOD] = period
    for name, column in source.items() if isinstance(source, xr.Dataset) else ():
        if PERIOD in column.attrs and name in series:
            series[name].attrs[PERIOD] = column.attrs[PERIOD]


def _is_series(data: xr.Dataset) -> bool:
    return (
        "time" in data.coords
        and data["time"].dtype.kind in "Miuf"
        and all(v.dims == ("time",) and v.dtype.kind in "iuf" and not np.isinf(v).any() for v in data.values())
        and data.sizes.get("time", 0) > 0
        and bool((data["time"].values[1:] > data["time"].values[:-1]).all())
    )


def _table(sheets: list[Sheet], time: str | None) -> tuple[Sheet, Layout]:
    if len(sheets) == 1:
        return sheets[0], find_layout(sheets[0], time)
    found: list[tuple[Sheet, Layout | DataError]] = []
    for sheet in sheets:
        try:
            found.append((sheet, find_layout(sheet, time)))
        except NoTable:
            continue
        except DataError as error:
            found.append((sheet, error))
    if len(found) != 1:
        place = sheets[0].place.rpartition(", sheet ")[0]
        candidates = [sheet for sheet, _ in found] or sheets
        listed = ", ".join(sheet.place.rpartition(", sheet ")[2] for sheet in candidates)
        cause = "several sheets hold" if found else "no sheet seems to hold"
        raise DataError(f"{place}: {cause} a table over time. Choose with sheet= (--sheet): {listed}.")
    if isinstance(layout := found[0][1], DataError):
        raise layout
    return found[0][0], layout


def _column(name: str, layout: Layout, page: Sheet) -> int:
    if not name.strip() and "" in page.rows[layout.header]:
        return page.rows[layout.header].index("")
    return layout.names.index(find(name, layout.names, f"{page.place}: where"))


def _selected(page: Sheet, layout: Layout, where: Mapping[str, Wanted]) -> list[int]:
    """The positions in the body of the rows that `where` keeps."""
    kept = list(range(len(layout.body)))
    for name, wanted in where.items():
        j = _column(name, layout, page)
        cells = {k: page.rows[layout.body[k]][j] for k in kept}
        present = {folded(cell): str(cell) for cell in dict.fromkeys(cells.values())}
        values = wanted if isinstance(wanted, list | tuple | set) else [wanted]
        for value in values:
            if folded(value) not in present:
                raise DataError(f"{page.place}: no row has {name} = {value!r}. {checks.hint(value, present.values())}")
        matching = {folded(value) for value in values}
        kept = [k for k, cell in cells.items() if folded(cell) in matching]
    return kept


def _repeated(page: Sheet, layout: Layout, time: Array, rows: Array, labels: list[int]) -> DataError:
    first, second = (page.rows[layout.body[k]] for k in rows[:2])
    cause = f"{page.where(layout.body[rows[1]])}: the time {dates.spell(time)} repeats, on {len(rows)} rows"
    ways = 'repeats="sum", "first" or "last" (--repeats)'
    differing = [j for j in labels if first[j] != second[j] and isinstance(first[j], str)]
    if not differing:
        return DataError(f"{cause}. If a column tells them apart, pick with where= (--where); or give {ways}.")
    j = max(differing, key=lambda j: (not readings(first[j]), sum(page.rows[k][j] != "" for k in layout.body)))
    choice = f'where={{"{layout.names[j]}": "{first[j]}"}}'
    return DataError(f"{cause} that differ in {layout.names[j]!r}. Pick with {choice} (--where), or give {ways}.")
