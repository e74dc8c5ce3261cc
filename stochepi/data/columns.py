"""Telling the columns that measure something from those that label rows, and reading the first kind."""

import functools
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stochepi import checks
from stochepi.data.cells import combined, quoted, written
from stochepi.data.decimal_marks import NumberReader, Sorted
from stochepi.data.layout import Layout
from stochepi.data.notes import Notes
from stochepi.data.selection import with_numbers
from stochepi.data.sheet import rows_of_some_times, spread
from stochepi.data.vocabulary import names_code, names_total, unit_named
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array

_JUDGED_ROWS = 200  # enough to see that a column is text, without reading it
_JUDGED_TIMES = 30
_MOST_MARKS = 10  # different texts that may stand for numbers that are withheld
_AT_NEARLY_ALL_TIMES = 0.9
_MOST_GAP = 2  # on average, between codes that are numbered through
_BOUND = re.compile(r"[<>≤≥]=? ?\d[\d.,]*")
_LIKE_CODE = re.compile(r"(?=.*\d)[\w<>+-]{1,12}")  # such as 2A, or the ages 5-9 and 80+
_PADDED = re.compile(r"0\d+")


@dataclass(frozen=True)
class ColumnReader:
    """Reads the kept rows of a table. `time_codes` number their times; `grouped` rows are summed or kept apart."""

    layout: Layout
    rows: Array
    time_codes: Array
    grouped: bool
    numbers: NumberReader
    notes: Notes

    def measure(self, column: int) -> Array | None:
        """The numbers of a column; None if it holds labels."""
        sample = self.numbers.sort(column, self._judged_rows)
        if not sample.numbers and self._has_words_alone(sample):
            return None
        if self.grouped and sample.numbers and names_code(self.layout.names[column]):
            return None
        cells = self.numbers.sort(column, self.rows)
        if self._is_code(cells, sample):
            return None
        mostly_numbers = sample.numbers >= len(sample.text_rows)
        if not cells.texts.cells:
            return self.numbers.values(cells) if cells.numbers or mostly_numbers else None
        if not (cells.numbers or sample.numbers or all(_BOUND.fullmatch(str(text)) for text in cells.texts.cells)):
            return None
        if len(cells.texts.cells) > _MOST_MARKS and cells.numbers < len(cells.text_rows):
            if cells.numbers:
                self.notes.doubt(
                    f"{self.layout.place(column, cells.text_rows[0])}: the column has {cells.numbers:,} numbers among "
                    "more texts, and is taken as labels. To read it, name the texts in missing= (--missing)."
                )
            return None
        self._check_texts(cells, len(cells.text_rows), refuse=mostly_numbers and cells.numbers >= len(cells.text_rows))
        return self.numbers.values(cells)

    def measures(self, columns: list[int]) -> list[Array]:
        """The numbers of columns that hold one measure, each at its own time."""
        values, first, texts, numbers = [], None, 0, 0
        for cells in self.numbers.sort_across(columns, self.rows):
            values.append(self.numbers.values(cells))
            texts, numbers = texts + len(cells.text_rows), numbers + cells.numbers
            if first is None and cells.texts.cells:
                first = cells
        if first is not None:
            self._check_texts(first, texts, refuse=numbers >= texts)
        return values

    def unnamed_codes(self, measures: dict[int, Array], label_columns: list[int]) -> list[int]:
        """The columns whose numbers label rows, though neither their name nor their spelling says so.

        They stand before the first column that changes with time, and have the same whole numbers at every time. A
        population does too, so they must also be numbered through, or be all that tells the rows apart.
        """
        steady: dict[int, Array] = {}
        for column, values in measures.items():
            numbered, different = pd.factorize(values[self._some_times], use_na_sentinel=False)
            if (different % 1 != 0).any() or not self._recurs(numbered):
                break
            steady[column] = different
        codes: list[int] = []
        if len(steady) == len(measures) or not self.time_codes.any():
            return codes
        for column, different in steady.items():
            if len(different) == 1:
                continue
            if np.ptp(different) < _MOST_GAP * len(different):
                codes.append(column)
            elif not self._told_apart([*label_columns, *codes]):
                codes.append(column)
                self.notes.doubt(
                    f"{self.layout.place(column, self.rows[0])}: its numbers are taken as codes, since nothing else "
                    "tells the rows of a time apart. If they measure something, add a column of labels."
                )
        return codes

    @functools.cached_property
    def _judged_rows(self) -> Array:
        """Some of the kept rows, and some of all the rows that have a number, as a footnote has not."""
        anywhere = with_numbers(self.layout, spread(self.layout.rows, _JUDGED_ROWS), range(len(self.layout.names)))
        return np.union1d(spread(self.rows, _JUDGED_ROWS), anywhere)

    @functools.cached_property
    def _some_times(self) -> Array:
        """The positions of the rows of a few times, which are enough to show a pattern."""
        return rows_of_some_times(self.time_codes, np.arange(self.time_codes.max() + 1), _JUDGED_TIMES)

    def _recurs(self, codes: Array) -> bool:
        """Whether nearly each of those times has each of some labels."""
        times = combined(self.time_codes[self._some_times])
        pairs = combined(times, codes).max() + 1
        return bool(pairs >= _AT_NEARLY_ALL_TIMES * (codes.max() + 1) * (times.max() + 1))

    def _told_apart(self, columns: list[int]) -> bool:
        first_time = self.rows[self.time_codes == self.time_codes[0]]
        labels = [self.layout.sheet.labels(column, first_time).codes for column in columns]
        return bool(combined(np.zeros(len(first_time), int), *labels).max() + 1 == len(first_time))

    def _check_texts(self, cells: Sorted, count: int, *, refuse: bool) -> None:
        """A few texts among numbers may be slips, and are refused. Where most cells have one, they withhold values."""
        texts = cells.texts.cells[:_MOST_MARKS]
        cause = f"{self.layout.place(cells.column, cells.text_rows[0])}: {quoted(texts[0])} is not a number"
        argument = f"missing=[{checks.shorten(', '.join(map(quoted, texts)), checks.LIST_WIDTH)}] (--missing)"
        if refuse:
            raise DataError(f"{cause}. Correct it, or count it as no value with {argument}.")
        self.notes.doubt(f"{cause}. Such cells, {count:,} in all, are taken as missing. Confirm that with {argument}.")

    def _has_words_alone(self, sample: Sorted) -> bool:
        """A few different texts may be marks for withheld numbers, so the whole column is then searched for one."""
        texts = sample.texts.cells
        if all(_BOUND.fullmatch(str(text)) for text in texts):
            return False
        return len(texts) > _MOST_MARKS or not self.layout.sheet.numbers(sample.column, self.rows).found.any()

    def _is_code(self, cells: Sorted, sample: Sorted) -> bool:
        """Whether a column with numbers in it labels its rows, as 01, 2A and 75 do the departments of France."""
        name, sheet = self.layout.names[cells.column], self.layout.sheet
        if not (cells.numbers or sample.numbers):
            return False
        if names_code(name) and cells.texts.cells:
            return True
        some_bare = sample.rows[sample.readings.bare]
        padded = any(_PADDED.fullmatch(str(cell)) for cell in sheet.labels(cells.column, some_bare).cells)
        is_date_part = self.grouped and unit_named(name)
        if not (padded or cells.texts.cells or is_date_part):
            return False
        labels = sheet.labels(cells.column, self.rows)
        rows_per_time, different = np.bincount(self.time_codes), len(labels.cells)
        if is_date_part and combined(self.time_codes, labels.codes).max() + 1 == len(rows_per_time):
            return True
        if padded and (different == 1 or 1 < rows_per_time.max() >= different / 2):
            return True
        if not (texts := [written(text) for text in cells.texts.cells]):
            return False
        if self.grouped and all(map(names_total, texts)):
            return True
        # Marks for withheld numbers may come at every time too, but are not spelled like codes, nor part all the rows.
        like_codes = all(map(_LIKE_CODE.fullmatch, texts)) and not all(map(_BOUND.fullmatch, texts))
        parts_rows = different == rows_per_time.max() and len(rows_per_time) > 2
        return different > 1 and (like_codes or parts_rows) and self._recurs(labels.take(self._some_times).codes)
