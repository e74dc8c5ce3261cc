"""Finding the table among titles and footnotes: its header, and whether times run down it or along it."""

import itertools
import re
from dataclasses import dataclass

import numpy as np

from stochepi.data import numbers
from stochepi.data.cells import Cell, find, folded, written
from stochepi.data.sheet import NoTable, Sheet
from stochepi.data.stamps import stamp
from stochepi.data.vocabulary import names_time, unit_named
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array

# The header and the kind of table are judged from the first filled rows, which are sought among the first of all.
_JUDGED_ROWS, _FEWEST_ROWS, _JUDGED_CELLS, _SEARCHED_ROWS = 60, 20, 10_000, 2000
NO_ROWS = "it has no rows of data. Check that the export finished."


@dataclass(frozen=True)
class Layout:
    """A sheet with its header. Where the header holds the times, `date_columns` are their columns."""

    sheet: Sheet
    header: int
    cells: list[Cell]  # those of the header
    names: list[str]
    date_columns: list[int]

    @property
    def rows(self) -> Array:
        """All below the header, footnotes too."""
        return np.arange(self.header + 1, len(self.sheet.lengths))

    def column(self, name: object, argument: str) -> int:
        """The column that a user names in an argument."""
        if isinstance(name, str) and not name.strip() and "" in self.cells:
            return self.cells.index("")
        return self.names.index(find(name, self.names, f"{self.sheet.place}: {argument}"))

    def place(self, column: int, row: int) -> str:
        """The words that locate a cell."""
        return f"{self.sheet.where(row)}, column {self.names[column]!r}"


def is_value(cell: Cell) -> bool:
    """Whether a cell is a number or a time."""
    return bool(numbers.readings(cell) or stamp(cell))


def rows_to_judge(width: int) -> int:
    """How many rows show what a table is like. Of a very wide one, fewer must do."""
    return int(np.clip(_JUDGED_CELLS // width, _FEWEST_ROWS, _JUDGED_ROWS))


def find_layout(sheet: Sheet, time: list[str]) -> Layout:
    """The layout of a sheet. `time` holds the names that a user gave for the columns of times."""
    every = ((k, sheet.row(k)) for k in range(min(len(sheet.lengths), _SEARCHED_ROWS)))
    count = rows_to_judge(int(sheet.lengths[:_SEARCHED_ROWS].max(initial=1)))
    top = dict(itertools.islice(((k, row) for k, row in every if any(cell != "" for cell in row)), count))
    if len(top) < 2:
        raise NoTable(f"{sheet.place}: {NO_ROWS}")
    dated = {k: {j for j, cell in enumerate(row) if stamp(cell)} for k, row in top.items()}
    down = np.bincount([j for columns in dated.values() for j in columns], minlength=1)  # the dates in each column
    header = max(dated, key=lambda k: len(dated[k]))
    # Several dates in a row are times if the rows below have numbers under them, not dates again.
    if not time and len(dated[header]) > max(down.max(), 1) and (header != max(top) or min(top) == header):
        date_columns = sorted(dated[header])
        for cell in top[header][date_columns[0] : date_columns[-1] + 2]:
            if not stamp(cell) and re.fullmatch(r"\d+[-/.]\d+[-/.]\d+", str(cell)):
                raise DataError(f"{sheet.where(header)}: {cell!r} is not a date. Correct it.")
        if 2 * sum(down[date_columns] > 1) <= len(date_columns):
            return Layout(sheet, header, top[header], _names(top[header]), date_columns)
    header = _header(sheet, top, dated, down, time)
    return Layout(sheet, header, top[header], _names(top[header]), [])


def _header(sheet: Sheet, top: dict[int, list[Cell]], dated: dict[int, set[int]], down: Array, time: list[str]) -> int:
    """The row above the middle of the data that has no date in a column of dates, and the most words."""
    filled = [k for k, row in top.items() if sum(map(is_value, row)) > 1]
    above = [k for k in top if k <= (filled[len(filled) // 2] if filled else max(top))]
    stamped = set(np.flatnonzero(2 * down >= max(down.max(), len(filled), 1)).tolist())
    first_data = next((k for k in top if dated[k] & stamped), max(top) + 1)

    def merit(k: int) -> tuple[bool, bool, int, bool, bool]:
        texts = {cell for cell in top[k] if folded(cell) not in numbers.MISSING and not is_value(cell)}
        asked = bool(time) and folded(time[0]) in map(folded, top[k])
        named = any(names_time(cell) or unit_named(cell) for cell in texts)
        return not dated[k] & stamped, asked, len(texts), named, k < first_data

    merits = {k: merit(k) for k in above}
    best = max(merits.values())
    if not (best[0] and best[2]):
        raise NoTable(f"{sheet.where(min(top))}: the table has no header. Add a row that names its columns.")
    # Of two such rows in succession, the second holds units.
    return max(k for k in above if merits[k] == best and merits.get(k - 1) != best)


def _names(header: list[Cell]) -> list[str]:
    names: dict[str, None] = {}
    copies: dict[str, int] = {}
    for k, cell in enumerate(header, 1):
        name = first = written(cell) or f"column_{k}"
        while name in names:
            copies[first] = copies.get(first, 1) + 1
            name = f"{first}_{copies[first]}"
        names[name] = None
    return list(names)
