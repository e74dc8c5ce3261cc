"""A column's cells as numbers, under the decimal mark that it, or else the rest of the file, shows."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stochepi.data.cells import Cell, Labels, folded, quoted
from stochepi.data.layout import Layout
from stochepi.data.notes import Notes
from stochepi.data.numbers import MARKS, MISSING, Readings, readings
from stochepi.data.sheet import spread
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array

_FAR_LARGER = 10
_ROWS_FOR_EVIDENCE = 20_000  # of the other columns


@dataclass(frozen=True)
class Sorted:
    """Some cells of a column, sorted into numbers, marks for no value, and other texts."""

    column: int
    rows: Array
    readings: Readings
    numbers: int  # how many there are
    texts: Labels
    text_rows: Array


class NumberReader:
    """Reads the columns of one table. `rows` are those that `where` keeps."""

    def __init__(self, layout: Layout, rows: Array, decimal: str | None, missing: list[str], notes: Notes) -> None:
        self.layout, self.sheet, self.rows, self.decimal, self.notes = layout, layout.sheet, rows, decimal, notes
        self.used: set[str] = set()  # the marks on which some value depended
        self.doubted: set[str] = set()  # those of which a warning has been given
        self.missing = MISSING | {folded(mark) for mark in missing}
        self.missing_numbers = [found for mark in missing if (found := readings(folded(mark)))]

    def is_missing(self, cell: Cell) -> bool:
        """Whether a cell stands for no value."""
        return folded(cell) in self.missing

    def sort(self, column: int, rows: Array) -> Sorted:
        """Some cells of a column, before a decimal mark is chosen."""
        return self._sorted(column, rows, self.sheet.numbers(column, rows))

    def sort_across(self, columns: list[int], rows: Array) -> Iterator[Sorted]:
        """`sort` for each of many neighbouring columns."""
        for column, found in zip(columns, self.sheet.numbers_across(columns, rows), strict=True):
            yield self._sorted(column, rows, found)

    def _sorted(self, column: int, rows: Array, found: Readings) -> Sorted:
        others = rows[:0] if found.found.all() else rows[~found.found]
        if self.missing_numbers:  # such as -999
            absent = np.zeros(len(rows), bool)
            for number in self.missing_numbers:
                absent |= np.all([found.values[mark] == value for mark, value in number.items()], axis=0)
            found = found.changed(lambda values: np.where(absent, np.nan, values))
        labels = self.sheet.labels(column, others) if len(others) else Labels(others, [])
        is_text = labels.rows_where(lambda cell: not self.is_missing(cell))
        return Sorted(column, rows, found, int(np.count_nonzero(found.found)), labels.take(is_text), others[is_text])

    def values(self, cells: Sorted) -> Array:
        """The numbers, with NaN for all other cells."""
        found = cells.readings
        if found.unmarked or (len(marks := found.marks()) == len(MARKS) and not found.doubtful.any()):
            return found.values["."]
        mark = self.decimal or (self._settled(cells) if len(marks) > 1 else max(marks, default="."))
        if (wrong := found.misfits(mark)).any():
            row = cells.rows[np.argmax(wrong)]
            raise DataError(
                f"{self.layout.place(cells.column, row)}: {quoted(self.sheet.cell(cells.column, row))} is not a number "
                f"with the decimal mark {mark!r}. Write the column's numbers one way, or change decimal= (--decimal)."
            )
        self.used.add(mark)
        return found.values[mark]

    def _settled(self, cells: Sorted) -> str:
        """The mark for a column whose numbers, such as 1.234, all make sense with either."""
        found, column = cells.readings, cells.column
        everywhere = self.sheet.numbers(column, self.layout.rows) if len(cells.rows) < len(self.layout.rows) else found
        if len(marks := everywhere.marks()) == 1:
            return marks.pop()
        k = int(np.argmax(found.doubtful))
        low, high = sorted((found.values[mark][k] for mark in MARKS), key=abs)
        row = cells.rows[k]
        both = f"{self.layout.place(column, row)}: {self.sheet.cell(column, row)!r} may be {low:g} or {high:g}"
        proved, hinted = self._shown
        # Where commas part the cells, they are not also the decimal mark unless some number says so.
        usual = {"."} if self.sheet.delimiter == "," else set()
        own_hint = everywhere.marks_by_kept_zeros()
        marks = own_hint if len(own_hint) == 1 else (proved | hinted) or usual
        if len(marks) != 1:
            raise DataError(f'{both}, and no other number settles it. Give decimal="." or "," (--decimal).')
        (mark,) = marks
        if marks != proved and (marks != usual or _belies_usual(found)) and mark not in self.doubted:
            self.doubted.add(mark)
            self.notes.doubt(
                f"{both}. It is taken as {found.values[mark][k]:g}, though no number proves it. "
                'Confirm that with decimal="." or "," (--decimal).'
            )
        return mark

    @functools.cached_property
    def _shown(self) -> tuple[set[str], set[str]]:
        """The decimal marks that columns of numbers prove, and those that they hint at; in the kept rows, or in all."""
        proved: set[str] = set()
        hinted: set[str] = set()
        for rows in (self.rows, self.layout.rows):
            for cells in self.sort_across(list(range(len(self.layout.names))), spread(rows, _ROWS_FOR_EVIDENCE)):
                if cells.numbers >= len(cells.text_rows):
                    for shown, marks in (
                        (proved, cells.readings.marks()),
                        (hinted, cells.readings.marks_by_kept_zeros()),
                    ):
                        shown.update(marks if len(marks) == 1 else ())
            if proved:
                break
        return proved, hinted


def _belies_usual(found: Readings) -> bool:
    """Whether a point for the decimal mark reads oddly: "1,049" with no count below 1,000, or 1.234 beside 987."""
    point, comma = abs(found.values["."][found.doubtful]), abs(found.values[","][found.doubtful])
    if (point > comma).any():
        return not found.bare.any()
    return bool((found.values["."][found.bare] > _FAR_LARGER * point.max()).any())
