"""What the reader asks of a table, whatever kind of file holds it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from stochepi import limits
from stochepi.data.cells import Cell, Labels
from stochepi.data.numbers import Readings
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array


class NoTable(DataError):
    """A sheet holds nothing over time."""


class Sheet(ABC):
    """Rows as they stand in a file, titles and notes too. An empty or absent cell is "".

    Single rows serve to find the header and to word errors. The data are read by whole columns, for an array of rows.
    """

    place: str
    lengths: Array  # how many cells each row has
    delimiter = ""  # of a text file
    encoding = ""
    doubts: tuple[str, ...] = ()  # about the file as a whole, for warnings

    @abstractmethod
    def row(self, row: int) -> list[Cell]:
        """The cells of a row."""

    @abstractmethod
    def labels(self, column: int, rows: Array) -> Labels:
        """Some cells of a column, as they are."""

    @abstractmethod
    def numbers(self, column: int, rows: Array) -> Readings:
        """Some cells of a column, as numbers."""

    @abstractmethod
    def where(self, row: int) -> str:
        """The words by which a user finds a row."""

    def days(self, column: int, rows: Array) -> tuple[Labels, Array]:
        """As `labels`, with seconds that are to be added. Taking off the hours spares Python a million labels."""
        return self.labels(column, rows), np.zeros(len(rows), np.int32)

    def numbers_across(self, columns: list[int], rows: Array) -> Iterator[Readings]:
        """`numbers` for each of many neighbouring columns."""
        return (self.numbers(column, rows) for column in columns)

    def cell(self, column: int, row: int) -> Cell:
        """One cell."""
        return self.labels(column, np.array([row])).cells[0]


def spread(rows: Array, count: int) -> Array:
    """At most `count` of some rows, from all over them. The steps are uneven, so as not to keep in step with groups."""
    if len(rows) <= count:
        return rows
    golden = (np.arange(count) * (5**0.5 - 1) / 2) % 1
    return np.asarray(rows[np.unique((golden * len(rows)).astype(int))])


def rows_of_some_times(time_codes: Array, among: Array, count: int) -> Array:
    """The positions of all the rows of at most `count` times, from all over those `among` which to choose."""
    chosen = np.zeros(time_codes.max() + 1, bool)
    chosen[spread(among, count)] = True
    return np.flatnonzero(chosen.take(time_codes))


def refuse_large(cells: int, columns: int, place: str) -> None:
    """Stops a table that is over the limits, before memory is spent on it."""
    for size, most, kind in ((cells, limits.DATA_CELLS, "cells"), (columns, limits.DATA_COLUMNS, "columns")):
        if size > most:
            raise DataError(f"{place}: over the limit of {most:,} {kind}. Keep only what you need.")
