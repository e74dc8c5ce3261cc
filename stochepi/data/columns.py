"""A table's columns as numbers, or an error that names the cell."""

import math

import numpy as np

from stochepi import checks
from stochepi.data.cells import Sheet
from stochepi.data.layout import Layout
from stochepi.data.numbers import Column
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array


class NumberReader:
    """Reads columns, each with the decimal mark that it, or else the rest of the file, shows."""

    def __init__(self, page: Sheet, layout: Layout, columns: list[Column], decimal: str | None) -> None:
        self.page, self.layout, self.columns, self.decimal = page, layout, columns, decimal
        self.used: set[str] = set()
        shown: set[str] = set()
        for column in columns:
            if column.numeric and len(marks := column.marks) == 1:
                shown |= marks
        # Where commas part the cells, they are not also the decimal mark unless some number says so.
        self.shown = shown or ({"."} if page.delimiter == "," else set())
        self.marks: dict[Column, str] = {}

    def values(self, j: int, kept: list[int], evidence: Column | None = None) -> Array:
        column = self.columns[j]
        mark = self.decimal or self._mark(j, evidence or column)
        for k in kept:
            cell = column.cells[k]
            if cell in column.texts:
                raise DataError(
                    f"{self._place(j, k)}: {checks.shorten(repr(cell))} is not a number. Correct it, or count it "
                    f"as no value with missing=[{checks.shorten(repr(cell))}] (--missing)."
                )
            if mark not in column.numbers.get(cell, mark):
                raise DataError(
                    f"{self._place(j, k)}: {cell!r} is not a number with the decimal mark {mark!r}. "
                    "Write the column's numbers one way, or change decimal= (--decimal)."
                )
        if any(mark in str(cell) for cell in column.numbers if isinstance(cell, str)) or column.doubtful:
            self.used.add(mark)
        cells = (column.cells[k] for k in kept)
        return np.array([column.numbers[cell][mark] if cell in column.numbers else math.nan for cell in cells])

    def _mark(self, j: int, column: Column) -> str:
        if column not in self.marks:
            marks = column.marks
            if len(marks) == 2 and (doubtful := column.doubtful):
                marks = self.shown
                if len(marks) != 1:
                    cell = doubtful[0]
                    if cell not in self.columns[j].numbers:
                        j = next(k for k, other in enumerate(self.columns) if cell in other.numbers)
                    low, high = sorted(column.numbers[cell].values(), key=abs)
                    raise DataError(
                        f"{self._place(j, self.columns[j].cells.index(cell))}: {cell!r} may be {low:g} or {high:g}, "
                        'and no other number settles it. Give decimal="." or "," (--decimal).'
                    )
            self.marks[column] = max(marks, default=".")
        return self.marks[column]

    def _place(self, j: int, k: int) -> str:
        return f"{self.page.where(self.layout.body[k])}, column {self.layout.names[j]!r}"
