"""Choosing the column that holds the times, or the two or three that hold their parts."""

import collections
import re
from dataclasses import dataclass

import numpy as np

from stochepi import checks
from stochepi.data import numbers
from stochepi.data.cells import Cell, folded
from stochepi.data.layout import Layout, is_value, rows_to_judge
from stochepi.data.sheet import NoTable, spread
from stochepi.data.stamps import MOST_WEEKS, month_number, stamp
from stochepi.data.vocabulary import WEEK_WORDS, names_date, names_time, unit_mentioned, unit_named
from stochepi.data.weeks import week_start
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array

_RANGES = {"year": (1500, 2200), "quarter": (1, 4), "month": (1, 12), "week": (1, MOST_WEEKS), "day": (1, 31)}
_PARTS = (("year", "month", "day"), ("year", "week"), ("year", "month"), ("year", "quarter"))  # the finest first
_PART = re.compile(rf"(?:(?:{WEEK_WORDS}|[wsmq第제])\.? ?)?(\d{{1,4}})\.? ?(?:[년年월月일日]|{WEEK_WORDS})?")


@dataclass(frozen=True)
class TimeColumns:
    """One column of dates or of numbers, or several with the unit that each holds."""

    columns: tuple[int, ...]
    units: tuple[str, ...] = ()
    has_dates: bool = False


def part_number(cell: Cell, unit: str) -> int | None:
    """The number in a cell such as 7, "W07" or "July", if it is in the range of its unit."""
    text = folded(max(numbers.readings(cell).values(), default=cell))
    number = int(m[1]) if (m := _PART.fullmatch(text)) else month_number(text) if unit == "month" else None
    return number if number is not None and _RANGES[unit][0] <= number <= _RANGES[unit][1] else None


def time_columns(layout: Layout, rows: Array, time: list[str], weeks: str | None) -> TimeColumns:
    """Those that the user named, or else those that the cells and names of some rows point to."""
    width = len(layout.names)
    judged = np.union1d(rows[: rows_to_judge(width)], spread(rows, rows_to_judge(width)))
    table = [layout.sheet.row(k) for k in judged]
    table = [row for row in table if not any(row[width:])] or table  # a cell too many shifts the others
    table = [(row + [""] * width)[:width] for row in table]
    cells = [[row[j] for row in table] for j in range(width)]
    if len(time) > 1:
        return _named_parts(layout, [layout.column(name, "time") for name in time], cells, weeks)
    if time:
        return _named_column(layout, layout.column(time[0], "time"), cells, rows, weeks)

    dates = [
        0 if _are_seasons(column) and not unit_mentioned(name) else sum(bool(stamp(cell)) for cell in column)
        for name, column in zip(layout.names, cells, strict=True)
    ]
    filled = sum(sum(map(is_value, row)) > 1 for row in table)
    if stamped := [j for j, count in enumerate(dates) if 2 * count >= max(*dates, filled, 1)]:
        return TimeColumns((_only(layout, _finest(stamped, cells)),), has_dates=True)
    named = [j for j, name in enumerate(layout.names) if names_time(name)]
    numbered = [j for j in named if names_date(layout.names[j]) and any(map(is_value, cells[j]))]
    numbered = numbered or [j for j, name in enumerate(layout.names) if unit_mentioned(name) and _has_year(cells[j])]
    if not numbered and (parts := _parts(layout, cells)):
        return parts
    if not (options := numbered or named or [j for j, name in enumerate(layout.names) if unit_named(name)]):
        raise NoTable(
            f"{layout.sheet.place}: no column holds dates. Name the one with times by time= (--time): "
            f"{checks.shorten(', '.join(layout.names), 200)}."
        )
    column = _only(layout, options)
    return TimeColumns((column,), has_dates=dates[column] > 0)


def _only(layout: Layout, options: list[int]) -> int:
    if len(options) > 1:
        listed = checks.shorten(" or ".join(repr(layout.names[j]) for j in options), checks.LIST_WIDTH)
        raise DataError(
            f"{layout.sheet.place}: time may be {listed}. Choose with time= (--time), which also takes a list of a "
            "year's column and a week's or month's."
        )
    return options[0]


def _are_seasons(cells: list[Cell]) -> bool:
    """Whether the labels are like 2019/20, and not all months such as 2010-11 may be."""
    stamps = [found for cell in cells if (found := stamp(cell))]
    two_years = all(
        found.week and not found.says_week and found.week[1] == (found.week[0] + 1) % 100 for found in stamps
    )
    return two_years and not all(found.starts for found in stamps)


def _has_year(cells: list[Cell]) -> bool:
    """Whether most cells are like 202051, a year with a week or month after it."""
    filled = [folded(cell) for cell in cells if numbers.readings(cell)]
    return 2 * sum(bool(re.fullmatch(r"(19|20)\d\d[0-5]\d", text)) for text in filled) > len(filled)


def _finest(columns: list[int], cells: list[list[Cell]]) -> list[int]:
    """Of columns with days and with periods, those with days, unless they only say when each period begins."""
    stamps = {j: [stamp(cell) for cell in cells[j]] for j in columns}
    periods = [j for j in columns if any(found.period or found.week for found in stamps[j])]
    days = [j for j in columns if j not in periods]
    for j in periods if len(days) == 1 else ():
        beginnings = [
            {week_start(found.week, "iso")} if found.week and found.says_week else {*found.starts.values()}
            for found in stamps[j]
        ]
        if all(first & {*day.starts.values()} for first, day in zip(beginnings, stamps[days[0]], strict=True) if day):
            return [j]
    different = {j: len(set(cells[j])) for j in periods}
    return days or [j for j in periods if different[j] == max(different.values())]


def _holds(unit: str, cells: list[Cell]) -> bool:
    """Whether most of the cells that are not words are such parts of a date."""
    parts = sum(part_number(cell, unit) is not None for cell in cells)
    return 2 * parts > sum(bool(numbers.readings(cell)) for cell in cells)


def _by_unit(layout: Layout, cells: list[list[Cell]]) -> dict[str, list[int]]:
    found = collections.defaultdict(list)
    for j, name in enumerate(layout.names):
        if (unit := unit_named(name)) and _holds(unit, cells[j]):
            found[unit].append(j)
    return found


def _parts(layout: Layout, cells: list[list[Cell]]) -> TimeColumns | None:
    found = _by_unit(layout, cells)
    for units in _PARTS:
        if all(found[unit] for unit in units):
            return TimeColumns(tuple(_only(layout, found[unit]) for unit in units), units)
    return None


def _named_column(layout: Layout, j: int, cells: list[list[Cell]], rows: Array, weeks: str | None) -> TimeColumns:
    """A column of weeks or months is read as plain numbers, unless those start again with a new year."""
    if any(map(stamp, cells[j])):
        return TimeColumns((j,), has_dates=True)
    unit, years = unit_mentioned(layout.names[j]), _by_unit(layout, cells)["year"]
    if unit in ("week", "month", "quarter") and len(years) == 1 and _holds(unit, cells[j]):
        whole = [layout.sheet.labels(column, rows) for column in (years[0], j)]
        year, part = (
            np.array([part_number(cell, kind) or 0 for cell in labels.cells])[labels.codes]
            for labels, kind in zip(whole, ("year", unit), strict=True)
        )
        in_time_order = np.unique((100 * year + part)[year * part > 0]) % 100
        if weeks or (np.diff(in_time_order) <= 0).any() or not any(map(numbers.readings, cells[j])):
            return TimeColumns((years[0], j), ("year", unit))
    return TimeColumns((j,))


def _named_parts(layout: Layout, columns: list[int], cells: list[list[Cell]], weeks: str | None) -> TimeColumns:
    """Their units come from their names, or else from their places: year, month and day, or year and week."""
    by_place = ("year", "month", "day") if len(columns) == 3 else ("year", "week" if weeks else "")
    named = [unit_mentioned(layout.names[j]) for j in columns]
    if len(columns) == 2 and not named[1] and not _holds("month", cells[columns[1]]):
        named[1] = "week"
    units = {unit or usual: j for unit, usual, j in zip(named, by_place, columns, strict=False)}
    for parts in _PARTS:
        if set(parts) == set(units) and len(parts) == len(columns):
            return TimeColumns(tuple(units[unit] for unit in parts), parts)
    raise DataError(
        f"{layout.sheet.place}: time: give the columns of the year and the week, the year and the month, or the year, "
        'month and day. Where a name does not say that it holds weeks, add weeks="iso" or "cdc" (--weeks).'
    )
