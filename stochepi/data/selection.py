"""Which rows are data: those that `where` keeps, and that have a time. Only those can have the file refused."""

import functools
import re
from collections.abc import Mapping, Sequence

import numpy as np

from stochepi import checks
from stochepi.data.cells import Cell, Labels, as_cell, folded, quoted, written
from stochepi.data.decimal_marks import NumberReader
from stochepi.data.layout import Layout
from stochepi.data.notes import Notes
from stochepi.data.numbers import readings
from stochepi.data.stamps import stamp
from stochepi.data.vocabulary import begins_summary
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array

Wanted = Cell | list[Cell] | tuple[Cell, ...] | set[Cell]  # a value, or any of several
_MOST_HINTS = 5000  # labels among which the nearest is sought


def selected(layout: Layout, where: Mapping[str, Wanted]) -> Array:
    """The rows that `where` keeps."""
    rows = layout.rows
    for name, wanted in where.items():
        values = list(wanted) if isinstance(wanted, list | tuple | set | range | np.ndarray) else [wanted]
        rows = rows[_matching(layout, rows, layout.column(name, "where"), values)]
    return rows


def _matching(layout: Layout, rows: Array, column: int, values: list[Cell]) -> Array:
    labels, absent = layout.sheet.labels(column, rows), f"{layout.sheet.place}: no row has {layout.names[column]}"
    present = set(map(folded, labels.cells))
    texts = {text for value in values for text in _spellings(value, labels, present, absent)}

    def is_wanted(cell: Cell) -> bool:
        return folded(cell) in texts

    matching = labels.rows_where(is_wanted)
    # A row with a cell too many may have the value one place on. It is kept, so as to be refused and not lost.
    if len(overlong := _overlong(layout, rows)):
        matching[np.searchsorted(rows, overlong)] |= layout.sheet.labels(column + 1, overlong).rows_where(is_wanted)
    return matching


def _spellings(value: Cell, labels: Labels, present: set[str], absent: str) -> set[str]:
    """How a column writes a value. The number 1 also finds "01" and "1.0", and a date finds its day in any spelling."""
    texts = {folded(value)} & present
    if not texts and isinstance(value, int | float | np.number):
        texts = {folded(cell) for cell in labels.cells if value in readings(cell).values()}
    if not texts and (day := stamp(as_cell(value)).starts):
        texts = {folded(cell) for cell in labels.cells if stamp(cell).starts == day}
    if not texts:
        raise DataError(f"{absent} = {value!r}. {checks.hint(value, map(written, labels.cells[:_MOST_HINTS]))}")
    return texts


def _overlong(layout: Layout, rows: Array) -> Array:
    """Those of some rows that have something beyond the header's last column."""
    sheet, found, column = layout.sheet, [rows[:0]], len(layout.names)
    while len(rows := rows[sheet.lengths[rows] > column]):
        if len(rows) < sheet.lengths[rows].max() - column:  # a few very long rows are quicker to look along
            found.append(rows[[any(sheet.row(row)[column:]) for row in rows]])
            break
        filled = sheet.labels(column, rows).rows_where(lambda cell: cell != "")
        found.append(rows[filled])
        rows, column = rows[~filled], column + 1
    return np.sort(np.concatenate(found))


def refuse_overlong(layout: Layout, rows: Array) -> None:
    """Stops at a row of data whose cells cannot be matched to the header's."""
    if len(overlong := _overlong(layout, rows)):
        raise DataError(
            f"{layout.sheet.where(overlong[0])}: it has more cells than the header. Put numbers or text that hold "
            f"{layout.sheet.delimiter!r} in quotes, or name the extra column."
        )


def _refuse_shifted(layout: Layout, untimed: Array, time_column: int) -> None:
    """Stops at a row that only seems to have no time, because a cell too many has pushed it on."""
    for row in _overlong(layout, untimed).tolist():
        cells = layout.sheet.row(row)
        if any(map(stamp, cells[time_column + 1 : time_column + 1 + len(cells) - len(layout.names)])):
            refuse_overlong(layout, np.array([row]))


def with_numbers(layout: Layout, rows: Array, columns: Sequence[int]) -> Array:
    """Those of some rows that have a number in any of some columns."""
    without = rows
    for column in columns:
        if len(without):
            without = without[~layout.sheet.numbers(column, without).found]
    return np.setdiff1d(rows, without, assume_unique=True)


def _not_a_time(layout: Layout, row: int, time_columns: Sequence[int]) -> DataError:
    cells = " ".join(written(layout.sheet.cell(j, row)) for j in time_columns)
    return DataError(
        f"{layout.sheet.where(row)}: {quoted(cells)} is not a date or time like the others. "
        'Write it as "2020-03-31" or "2020-W14", remove the row, or leave such rows out with where= (--where).'
    )


def check_untimed(layout: Layout, untimed: Array, timed: Array, time_columns: Sequence[int], notes: Notes) -> None:
    """A row with numbers and no time is a total, a note after the table, or else an error."""
    sheet = layout.sheet
    others = [j for j in range(len(layout.names)) if j not in time_columns]

    @functools.cache
    def sums(column: int) -> list[float]:
        return [float(np.nansum(values)) for values in sheet.numbers(column, timed).values.values()]

    def adds_up(cells: list[Cell]) -> bool:
        numbers = {j: found for j in others if j < len(cells) and (found := readings(cells[j]))}
        equal = [j for j, found in numbers.items() if any(x and np.isclose(x, sums(j)).any() for x in found.values())]
        return len(timed) > 1 and 2 * len(equal) >= len(numbers)

    _refuse_shifted(layout, untimed, time_columns[-1])
    left_out: list[int] = []
    for row in with_numbers(layout, untimed, others).tolist():
        cells = sheet.row(row)
        parts = [str(cells[j]) if j < len(cells) else "" for j in time_columns]
        if cells == layout.cells:
            continue
        like_a_time = all(re.match(r"\d", part) for part in parts)
        if not like_a_time and (any(map(begins_summary, cells)) or (not left_out and adds_up(cells))):
            notes.note("totals", "rows without a time")
        elif not len(timed) or row < timed[-1] or re.search(r"\d", "".join(parts)):
            raise _not_a_time(layout, row, time_columns)
        else:
            left_out.append(row)
    if left_out:
        more = f" So are {len(left_out) - 1:,} more." if len(left_out) > 1 else ""
        notes.doubt(f"{sheet.where(left_out[0])}: it has numbers but no date, and is left out.{more}")


def check_untimed_cases(
    layout: Layout, untimed: Array, timed: Array, time_columns: Sequence[int], numbers: NumberReader, notes: Notes
) -> None:
    """In a line list, cases without a date are usual. They are counted for a warning; a wrong date is an error."""
    sheet = layout.sheet
    filled = np.zeros(len(untimed), int)
    for column in range(len(layout.names)):
        if column not in time_columns:
            filled += sheet.labels(column, untimed).rows_where(lambda cell: cell != "")
    labels = sheet.labels(time_columns[-1], untimed)
    filled += labels.rows_where(lambda cell: cell != "")
    among_cases = untimed < (timed[-1] if len(timed) else 0)
    # After the last case, a row with one cell is a footnote, unless that cell begins like a date.
    is_case = (filled > 1) | ((filled > 0) & among_cases) | labels.rows_where(lambda c: re.match(r"\d+[-/.]\d", str(c)))
    is_case &= ~labels.rows_where(lambda cell: cell == layout.cells[time_columns[-1]] or begins_summary(cell))
    is_case &= among_cases | ~sheet.labels(0, untimed).rows_where(begins_summary)
    _refuse_shifted(layout, untimed, time_columns[-1])
    wrong = is_case & labels.rows_where(lambda cell: re.search(r"\d", str(cell)) and not numbers.is_missing(cell))
    if wrong.any():
        raise _not_a_time(layout, untimed[np.argmax(wrong)], time_columns)
    if is_case.any():
        notes.doubt(
            f"{sheet.where(untimed[np.argmax(is_case)])}: it has no date, and is not counted. That goes for "
            f"{is_case.sum():,} of the {is_case.sum() + len(timed):,} cases. Another column may date them: see time=."
        )
