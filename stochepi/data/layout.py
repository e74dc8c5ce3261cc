"""Finding the table among titles and footnotes: its header, its times and its rows."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from stochepi import checks
from stochepi.data import dates, numbers
from stochepi.data.cells import Cell, PeriodLabel, Sheet, find, folded
from stochepi.errors import DataError, warn

# The header and the kind of table are judged from the first filled rows, which are sought among the first of all.
_JUDGED_ROWS, _SEARCHED_ROWS = 60, 2000
DATE_NAMES = re.compile(r"(.*[ _])?(date|.*datum|data|fecha|дата)([ _].*)?")
_TIME_NAMES = re.compile(r"(t|time|times|days?|weeks?|months?|years?|tag|zeit|день)( ?\(.*\))?")
_TOTALS = re.compile(r"(grand )?(totals?|totale|sum|summe|gesamt|insgesamt|итого|всего|all|average|mean)\b.*")


class NoTable(DataError):
    """A sheet holds nothing over time."""


@dataclass(frozen=True)
class Layout:
    """Where a sheet's parts are. Times run down `time_column`, or else along the header."""

    header: int
    names: list[str]
    body: list[int]
    time_column: int | None
    dated: bool


def _named_time(cell: Cell) -> bool:
    return bool(_TIME_NAMES.fullmatch(folded(cell)) or DATE_NAMES.fullmatch(folded(cell)))


def _texts(row: list[Cell]) -> int:
    """How many different cells are words, as those of a header are."""
    return len({cell for cell in row if folded(cell) not in numbers.MISSING and not _is_value(cell)})


def _has_content(cells: list[Cell]) -> bool:
    return any(cell != "" for cell in cells)


def _is_value(cell: Cell) -> bool:
    return bool(numbers.readings(cell) or dates.readings(cell))


def find_layout(sheet: Sheet, time: str | None) -> Layout:
    """The layout of a sheet, whose rows it pads to one width."""
    rows, width = sheet.rows, max(map(len, sheet.rows), default=0)
    lengths = [len(row) for row in rows]
    for row in rows:
        row += [""] * (width - len(row))
    top = [k for k, row in enumerate(rows[:_SEARCHED_ROWS]) if _has_content(row)][:_JUDGED_ROWS]
    if len(top) < 2:
        raise NoTable(f"{sheet.place}: it has no rows of data. Check that the export finished.")
    marks = [[bool(dates.readings(cell)) for cell in rows[k]] for k in top]
    down = [sum(column) for column in zip(*marks, strict=True)]  # the dates in each column
    across = [sum(row) for row in marks]  # and in each row
    if time is None and max(across) > max(*down, 1):
        header = top[across.index(max(across))]
        spots = [j for j, cell in enumerate(rows[header]) if dates.readings(cell)]
        for cell in rows[header][spots[0] : spots[-1] + 2]:
            if not dates.readings(cell) and re.fullmatch(r"\d+[-/.]\d+[-/.]\d+", str(cell)):
                raise DataError(f"{sheet.where(header)}: {cell!r} is not a date. Correct it.")
        body = []
        for k in range(header + 1, len(rows)):
            if any(numbers.readings(rows[k][j]) for j in spots):
                body.append(k)
        layout = Layout(header, _names(rows[header]), body, None, True)
    else:
        layout = _long(sheet, time, top, down)
    if not layout.body:
        raise NoTable(f"{sheet.place}: it has no rows of data. Check that the export finished.")
    for k in layout.body:
        if _has_content(rows[k][lengths[layout.header] :]):
            raise DataError(
                f"{sheet.where(k)}: it has more cells than the header. Put numbers or text that hold "
                f"{sheet.delimiter!r} in quotes, or name the extra column."
            )
    return layout


def _long(sheet: Sheet, time: str | None, top: list[int], down: list[int]) -> Layout:
    rows = sheet.rows
    filled = [k for k in top if sum(map(_is_value, rows[k])) > 1]
    above = [k for k in top if k <= (filled[len(filled) // 2] if filled else top[-1])]
    stamped = [j for j, count in enumerate(down) if 2 * count >= max(*down, len(filled), 1)]

    def merit(k: int) -> tuple[bool, bool, int, bool]:
        undated = not any(dates.readings(rows[k][j]) for j in stamped)
        asked = time is not None and folded(time) in map(folded, rows[k])
        return undated, asked, _texts(rows[k]), any(map(_named_time, rows[k]))

    best = max(map(merit, above))
    # Of two such rows in succession, the second holds units.
    header = max(k for k in above if merit(k) == best and (k - 1 not in above or merit(k - 1) != best))
    if not (best[0] and best[2]):
        raise NoTable(f"{sheet.where(top[0])}: the table has no header. Add a row that names its columns.")
    names = _names(rows[header])
    if time is not None:
        column = names.index(find(time, names, f"{sheet.place}: time"))
    else:
        options = _finest(rows[header + 1 :], stamped) or [j for j, name in enumerate(names) if _named_time(name)]
        if len(options) > 1:
            listed = " or ".join(repr(names[j]) for j in options)
            raise DataError(f"{sheet.place}: time may be {listed}. Choose with time= (--time).")
        if not options:
            raise NoTable(
                f"{sheet.place}: no column holds dates. Name the one with times by time= (--time): "
                f"{checks.shorten(', '.join(names), 200)}."
            )
        column = options[0]
    dated = any(dates.readings(rows[k][column]) for k in top if k > header)
    body = _body(sheet, header, column, dates.readings if dated else numbers.readings)
    return Layout(header, names, body, column, dated)


def _finest(rows: list[list[Cell]], columns: list[int]) -> list[int]:
    """The columns of dates, without those of pandas Periods that only group the dates of another."""
    if len(columns) < 2:
        return columns
    different = {j: {row[j] for row in rows} for j in columns}
    most = max(map(len, different.values()))
    return [j for j, cells in different.items() if len(cells) == most or PeriodLabel not in map(type, cells)]


def _body(sheet: Sheet, header: int, column: int, is_time: Callable[[Cell], object]) -> list[int]:
    """The rows with a time. Any other row with numbers in it is a total, or else an error."""
    rows = sheet.rows
    body = [k for k in range(header + 1, len(rows)) if is_time(rows[k][column])]
    for k in sorted(set(range(header + 1, len(rows))) - set(body)):
        cell = rows[k][column]
        if rows[k] == rows[header] or not any(map(numbers.readings, rows[k][:column] + rows[k][column + 1 :])):
            continue
        if not re.match(r"\d", str(cell)) and any(_TOTALS.fullmatch(folded(c)) for c in rows[k]):
            continue
        if not body or k < body[-1] or re.search(r"\d", str(cell)):
            raise DataError(
                f"{sheet.where(k)}: {checks.shorten(repr(cell))} is not a date or time like the others. "
                'Write it as "2020-03-31" or "2020-W14", or remove the row.'
            )
        warn(f"{sheet.where(k)}: it has numbers but no date, and is left out.")
    return body


def _names(header: list[Cell]) -> list[str]:
    names: dict[str, None] = {}
    for k, cell in enumerate(header, 1):
        name = first = (folded(cell) if isinstance(cell, float) else " ".join(str(cell).split())) or f"column_{k}"
        copy = 1
        while name in names:
            copy += 1
            name = f"{first}_{copy}"
        names[name] = None
    return list(names)
