"""The steps from a sheet with a header to a Dataset: choose rows, read times, read numbers, and combine rows."""

import functools
import itertools
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.data import selection
from stochepi.data.calendar import absent_times
from stochepi.data.cells import Labels
from stochepi.data.columns import ColumnReader
from stochepi.data.dates import elapsed, spell
from stochepi.data.decimal_marks import NumberReader
from stochepi.data.layout import NO_ROWS, Layout
from stochepi.data.notes import ABSENT, Notes
from stochepi.data.periods import PERIOD, in_words
from stochepi.data.repeats import leave_out_totals, repeated_time
from stochepi.data.sheet import NoTable
from stochepi.data.slots import every_time, labelled, numbered, one_row_per_slot, slots_for, whole_days, without_hours
from stochepi.data.time_columns import time_columns
from stochepi.data.times import TimeReader, Times
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array
from stochepi.version import VERSION

_LONG_SILENCE = 3 * 365  # days without a case, after which a lone date is more likely a slip of the year


@dataclass(frozen=True)
class Request:
    """The arguments of `read_series`, checked."""

    time: list[str] = field(default_factory=list)
    where: dict[str, selection.Wanted] = field(default_factory=dict)
    by: list[str] = field(default_factory=list)
    repeats: str | None = None
    missing: list[str] = field(default_factory=list)
    decimal: str | None = None
    dayfirst: bool | None = None
    yearfirst: bool | None = None
    weeks: str | None = None


def read_table(layout: Layout, request: Request) -> xr.Dataset:
    """The table below a header, with the reader's guesses as attributes."""
    reading = _Reading(layout, request)
    series, period = reading.wide() if layout.date_columns else reading.long()
    if all(np.isnan(column.values).all() for column in series.values()):
        raise DataError(
            f"{layout.sheet.place}: the rows chosen hold no numbers. Check where=, and the file's separators; "
            'or, if each row is a case, give repeats="count" (--repeats).'
        )
    if overflowed := [name for name, column in series.items() if np.isinf(column.values).any()]:
        raise DataError(f"{layout.sheet.place}, column {overflowed[0]!r}: a sum is too large for a number. Check it.")
    notes = reading.notes
    notes.note("decimal", "".join(sorted(reading.numbers.used)))
    if period:
        series["time"].attrs[PERIOD] = period
        notes.note("each_row_covers", f"the {in_words(period)} that begins on its date")
    notes.note(ABSENT, spell(absent_times(series["time"].values, period)))
    series.attrs = {"source": layout.sheet.place, **notes.publish(), "version": VERSION}
    return series


class _Reading:
    """One table while it is read. `rows` and `by` narrow as rows are left out."""

    def __init__(self, layout: Layout, request: Request) -> None:
        self.layout, self.sheet, self.request = layout, layout.sheet, request
        self.notes = Notes(doubts=list(layout.sheet.doubts))
        self.notes.note("encoding", layout.sheet.encoding)
        self.rows = selection.selected(layout, request.where)
        self.where_columns = [layout.column(name, "where") for name in request.where]
        self.by_columns = list(dict.fromkeys(layout.column(name, "by") for name in request.by))
        self.by: dict[str, Labels] = {}
        self.numbers = NumberReader(layout, self.rows, request.decimal, request.missing, self.notes)
        self.clock = TimeReader(layout, self.notes, request.dayfirst, request.yearfirst, request.weeks)

    def long(self) -> tuple[xr.Dataset, str]:
        """A table with a column of times."""
        source = time_columns(self.layout, self.rows, self.request.time, self.request.weeks)
        self.notes.note("time_columns", ", ".join(self.layout.names[j] for j in source.columns))
        found = self.clock.down(source, self.rows, self.numbers)
        timed = ~np.isnan(found.values)
        untimed, times = self.rows[:0], found.values
        if not timed.all():
            untimed, self.rows, times = self.rows[~timed], self.rows[timed], times[timed]
        if self.request.repeats == "count":
            selection.check_untimed_cases(self.layout, untimed, self.rows, source.columns, self.numbers, self.notes)
        else:
            selection.check_untimed(self.layout, untimed, self.rows, source.columns, self.notes)
        self._accept_rows(source.columns)
        others = [j for j in range(len(self.layout.names)) if j not in (*source.columns, *self.by_columns)]
        if self.request.repeats == "count":
            return self._counted(Times(whole_days(times), found.period), others), found.period

        times = self._settle_repeats(without_hours(times, self.by), others)
        time_codes = numbered(times)
        measures, label_columns = self._measures(time_codes, others)
        kept = self._without_totals(time_codes, label_columns, measures)
        slots = slots_for(times[kept], self.by, len(measures), self.sheet.place)
        # Each column is let go as soon as it is placed, so that the table is not held twice.
        variables = {name: slots.sums(measures.pop(name)[kept]) for name in list(measures)}
        return labelled(variables, slots.coords), found.period

    def wide(self) -> tuple[xr.Dataset, str]:
        """A table with a column for each time. Its rows are combined as if they all had one time."""
        layout, repeats = self.layout, self.request.repeats
        if repeats == "count":
            raise DataError(f'{self.sheet.place}: its columns are dates, so its rows are no cases. Use repeats="sum".')
        found = self.clock.along_header()
        if np.isnat(found.values).any():
            cell = layout.cells[layout.date_columns[int(np.argmax(np.isnat(found.values)))]]
            raise DataError(f"{self.sheet.where(layout.header)}: {cell!r} is not a date. Correct it.")
        times = without_hours(found.values, {})
        self.rows = selection.with_numbers(layout, self.rows, layout.date_columns)
        self._accept_rows(layout.date_columns)
        others = sorted(set(range(len(layout.names))) - {*layout.date_columns, *self.by_columns})
        one_time = self._settle_repeats(np.full(len(self.rows), times.min()), others)
        time_codes = np.zeros(len(self.rows), int)
        reader = ColumnReader(layout, self.rows, time_codes, self._grouped, self.numbers, self.notes)
        columns = dict(zip(map(self._name, layout.date_columns), reader.measures(layout.date_columns), strict=True))
        kept = self._without_totals(time_codes, others, columns)
        slots = slots_for(one_time[kept], self.by, len(columns), self.sheet.place)
        values = np.empty((len(columns), *slots.shape[1:]))
        for k, name in enumerate(list(columns)):
            values[k] = slots.sums(columns.pop(name)[kept])[0]
        series = labelled({"value": values}, slots.coords | {"time": times})
        if (twice := series.indexes["time"].duplicated("last" if repeats == "last" else "first")).any():
            if repeats is None:
                raise DataError(
                    f"{self.sheet.where(layout.header)}: the time {spell(times[twice][:1])} repeats. "
                    'Give repeats="sum", "first" or "last" (--repeats).'
                )
            series = series.groupby("time").sum(skipna=False) if repeats == "sum" else series.isel(time=~twice)
        return series if series.indexes["time"].is_monotonic_increasing else series.sortby("time"), found.period

    @property
    def _grouped(self) -> bool:
        return self.request.repeats == "sum" or bool(self.by_columns)

    def _name(self, column: int) -> str:
        """The name of a variable or dimension, which must not be taken for one of ours."""
        name = self.layout.names[column]
        if name == "time" or (name in ("count", "value") and column in self.by_columns):
            return next(f"{name}_{k}" for k in itertools.count(2) if f"{name}_{k}" not in self.layout.names)
        return name

    def _keep(self, kept: Array) -> None:
        self.rows, self.by = self.rows[kept], {name: labels.take(kept) for name, labels in self.by.items()}

    def _accept_rows(self, time_columns: tuple[int, ...] | list[int]) -> None:
        """Checks the rows that have been found to be data, and reads their labels in `by`."""
        if not len(self.rows):
            raise NoTable(f"{self.sheet.place}: {NO_ROWS}")
        selection.refuse_overlong(self.layout, self.rows)
        if both := set(time_columns) & set(self.by_columns):
            raise DataError(f"{self.sheet.place}: by: {self.layout.names[min(both)]!r} holds times. Name another.")
        self.by = {self._name(j): self.sheet.labels(j, self.rows).merged() for j in self.by_columns}

    def _settle_repeats(self, times: Array, others: list[int]) -> Array:
        """Keeps one row for each slot, unless rows are to be summed, and gives the times of those that are kept."""
        repeats = self.request.repeats
        if repeats == "sum" or (kept := one_row_per_slot(numbered(times), self.by, repeats or "first")).all():
            return times
        if repeats is None:
            raise repeated_time(self.layout, self.rows, times, self.by, int(np.argmin(kept)), others)
        self._keep(kept)
        return np.asarray(times[kept])

    def _measures(self, time_codes: Array, columns: list[int]) -> tuple[dict[str, Array], list[int]]:
        """The numbers of those of some columns that measure something, by name; and the others."""
        reader = ColumnReader(self.layout, self.rows, time_codes, self._grouped, self.numbers, self.notes)
        numeric = {}
        for j in columns:
            if j not in self.where_columns and (values := reader.measure(j)) is not None:
                numeric[j] = values
        label_columns = [j for j in columns if j not in numeric]
        if self.request.repeats == "sum":
            label_columns = sorted(label_columns + reader.unnamed_codes(numeric, [*self.by_columns, *label_columns]))
        # A column with neither a name nor a number comes from a separator too many.
        real = [j for j, values in numeric.items() if self.layout.cells[j] != "" or not np.isnan(values).all()]
        return {self._name(j): numeric[j] for j in real if j not in label_columns}, label_columns

    def _without_totals(self, time_codes: Array, label_columns: list[int], measures: dict[str, Array]) -> Array | slice:
        """Notes the columns of labels, leaves out the rows that are totals, and says which rows stay."""
        names = self.layout.names
        self.notes.note("text_columns", ", ".join(names[j] for j in label_columns))
        if not (self._grouped and measures):
            return slice(None)
        labels = {names[j]: functools.partial(self._labels, j) for j in (*self.by_columns, *label_columns)}
        by = {names[j]: j in self.where_columns for j in self.by_columns}
        summed = self.request.repeats == "sum" and not self.layout.date_columns
        kept = leave_out_totals(self.layout, self.rows, time_codes, labels, measures, by, summed, self.notes)
        if kept.all():
            return slice(None)
        self._keep(kept)
        return kept

    def _labels(self, column: int, positions: Array) -> Labels:
        return self.sheet.labels(column, self.rows[positions]).merged()

    def _counted(self, times: Times, others: list[int]) -> xr.Dataset:
        """The number of rows at each time, with zeros between the first and the last."""
        place = self.sheet.place
        self.notes.note("text_columns", checks.shorten(", ".join(self.layout.names[j] for j in others), 10_000))
        calendar = every_time(times.values, times.period, place)
        slots = slots_for(times.values, self.by, 1, place, calendar)
        counts = slots.counts
        with_cases = calendar[counts.reshape(len(calendar), -1).any(axis=1)]
        silences = np.diff(elapsed(with_cases, with_cases[0])) if calendar.dtype.kind == "M" else np.zeros(0)
        if (silences > _LONG_SILENCE).any():
            k = int(np.argmax(silences))
            before, after = spell(with_cases[k : k + 1]), spell(with_cases[k + 1 : k + 2])
            self.notes.doubt(f"{place}: no case falls between {before} and {after}. Check the years of those dates.")
        return labelled({"count": counts}, slots.coords)
