"""The time of each row, from dates, numbers that spell dates, plain numbers, or a year and its parts."""

import datetime
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.data.cells import Cell, Labels, combined, first_positions, quoted
from stochepi.data.date_order import date_order
from stochepi.data.decimal_marks import NumberReader
from stochepi.data.layout import Layout
from stochepi.data.notes import Notes
from stochepi.data.numbered_times import NumberedTimes
from stochepi.data.stamps import Stamp, split_hour, stamp
from stochepi.data.time_columns import TimeColumns, part_number
from stochepi.data.vocabulary import names_week_start, unit_mentioned, week_system_named
from stochepi.data.weeks import PERIODS, week_start, week_system
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array

_PART_SPELLINGS = {"day": "{}-{}-{}", "week": "{} week {}", "month": "{}M{:02}", "quarter": "{}Q{}"}
_LAST_DAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")  # of the weeks that begin on Monday, Tuesday and so on


@dataclass(frozen=True)
class Times:
    """For each row a date or a number, or else NaT or NaN; and the period that a row covers, if any."""

    values: Array
    period: str = ""


@dataclass(frozen=True)
class TimeReader:
    """Reads the times of a table, with what its user said of them."""

    layout: Layout
    notes: Notes
    dayfirst: bool | None
    yearfirst: bool | None
    weeks: str | None

    def along_header(self) -> Times:
        """The times of a table that has a column for each."""
        cells = [self.layout.cells[j] for j in self.layout.date_columns]
        place = self.layout.sheet.where(self.layout.header)
        return self._dates(Labels(np.arange(len(cells)), cells), "", lambda _: place, lambda: cells)

    def down(self, source: TimeColumns, rows: Array, numbers: NumberReader) -> Times:
        """The times of some rows."""
        name = " ".join(self.layout.names[j] for j in source.columns)
        seconds = np.zeros(len(rows), np.int32)
        if source.units:
            spelled: Callable[[Array], Labels] = functools.partial(self._joined_parts, source)
            labels = spelled(rows)
        elif source.has_dates:
            spelled = functools.partial(self._days, source.columns[0])
            labels, seconds = self.layout.sheet.days(source.columns[0], rows)
        else:
            values = numbers.values(numbers.sort(source.columns[0], rows))
            numbered = NumberedTimes(self.layout, source.columns[0], self.notes)
            spelling = numbered.spelling(values[~np.isnan(values)], self.weeks, self.yearfirst)
            if spelling is None:
                return Times(numbered.plain(values, rows))
            spelled = functools.partial(numbered.spelled, spelling)
            labels = spelled(rows)

        def place(code: int) -> str:
            return self.layout.sheet.where(rows[labels.first_row(code)])

        @functools.cache
        def all_cells() -> Sequence[Cell]:
            return spelled(self.layout.rows).cells if len(rows) < len(self.layout.rows) else []

        days = self._dates(labels, name, place, all_cells)
        return Times(days.values + seconds.astype("timedelta64[s]"), days.period) if seconds.any() else days

    def _days(self, column: int, rows: Array) -> Labels:
        return self.layout.sheet.days(column, rows)[0]

    def _joined_parts(self, source: TimeColumns, rows: Array) -> Labels:
        """The parts of each date as one text."""
        parts = [self.layout.sheet.labels(j, rows) for j in source.columns]
        codes = combined(*(part.codes for part in parts))
        cells: list[Cell] = []
        for row in first_positions(codes):
            numbers = [part_number(p.cells[p.codes[row]], unit) for p, unit in zip(parts, source.units, strict=True)]
            cells.append(_PART_SPELLINGS[source.units[-1]].format(*numbers) if all(numbers) else "")
        return Labels(codes, cells)

    def _dates(
        self, labels: Labels, name: str, place: Callable[[int], str], all_cells: Callable[[], Sequence[Cell]]
    ) -> Times:
        """The times that a column's different cells name. `place` locates one of those cells by its number."""
        numbered: dict[Cell, int] = {}  # the different days, which are few even where every row has its own hour
        day_of_cell, seconds = np.zeros((2, len(labels.cells)), np.int64)
        for k, cell in enumerate(labels.cells):
            day, seconds[k] = split_hour(cell)
            day_of_cell[k] = numbered.setdefault(day, len(numbered))
        days = list(numbered)
        stamps = [stamp(day) for day in days]

        def among(chosen: list[int]) -> Callable[[int], str]:
            return lambda k: place(int(np.argmax(day_of_cell == chosen[k])))

        starts: list[datetime.datetime | None] = [None] * len(days)
        periods = [found.period for found in stamps]
        pairs_are_weeks = self._pairs_are_weeks(stamps, name, all_cells)
        weeks = {k: s.week for k, s in enumerate(stamps) if s.week and (s.says_week or pairs_are_weeks)}
        if weeks:
            named = week_system_named(name)
            system = week_system(
                list(weeks.values()),
                self.weeks,
                named if named == "cdc" else stamps[min(weeks)].week_system or named,
                all_weeks=lambda: [week for cell in all_cells() if (week := stamp(cell).week)],
                place=among(list(weeks)),
                notes=self.notes,
            )
            self.notes.note("weeks", system)
            for k, week in weeks.items():
                starts[k], periods[k] = week_start(week, system), PERIODS[system]
        dated = [k for k, found in enumerate(stamps) if found.starts and k not in weeks]
        cells = [days[k] for k in dated]
        order = date_order(
            cells, self.dayfirst, self.yearfirst, all_cells=all_cells, place=among(dated), notes=self.notes
        )
        for k in dated:
            starts[k] = stamps[k].starts[order]

        examples = {periods[k]: days[k] for k, start in enumerate(starts) if start}
        period = self._common_period(examples) or self._week_begun([start for start in starts if start], name)
        times = np.array(starts, "datetime64[s]")[day_of_cell] + seconds.astype("timedelta64[s]")
        return Times(times[labels.codes], period)

    def _pairs_are_weeks(self, stamps: list[Stamp], name: str, all_cells: Callable[[], Sequence[Cell]]) -> bool:
        """Whether labels such as 2020-08 are weeks, and not months."""
        pairs = {found.week for found in stamps if found.week and not found.says_week}
        place = f"{self.layout.sheet.place}, column {name!r}" if name else self.layout.sheet.place
        if not pairs:
            return False
        if (unit := unit_mentioned(name)) in ("week", "month"):
            return unit == "week"
        if len(pairs) > 1 and all(number == (year + 1) % 100 for year, number in pairs):
            raise DataError(f"{place}: it seems to hold seasons, such as 2019-20. Give each as its first year or day.")
        if self.weeks or any(found.says_week for found in stamps):
            return True
        if any(found.starts and not found.period for found in stamps):
            return False  # among days, 2020-31 is a slip
        pairs |= {week for cell in all_cells() if (week := stamp(cell).week)}
        beyond_months = sorted(pair for pair in pairs if pair[1] > 12)
        if len(beyond_months) == 1:
            self.notes.doubt(
                f"{place}: its labels are taken as weeks, only because {beyond_months[0][0]} has no month "
                f'{beyond_months[0][1]}. Correct that one, or confirm with weeks="iso" or "cdc" (--weeks).'
            )
        return bool(beyond_months)

    def _common_period(self, examples: dict[str, Cell]) -> str:
        """The kind of period that all the dates name, given one date of each kind; "" if they are days or moments."""
        if len(examples) > 1:
            one, other, *_ = examples.values()
            self.notes.doubt(
                f"{self.layout.sheet.place}: {quoted(one)} and {quoted(other)} name periods of different kinds, so "
                "each row counts as a report on its first day. Write all dates one way."
            )
            return ""
        return next(iter(examples), "")

    def _week_begun(self, days: list[datetime.datetime], name: str) -> str:
        """The period of dates that stand for the weeks that they begin, as their name or `weeks` says."""
        weekdays = {day.weekday() for day in days}
        period = f"W-{_LAST_DAYS[weekdays.pop()]}" if len(weekdays) == 1 else ""
        return period if names_week_start(name) or (self.weeks and period == PERIODS[self.weeks]) else ""
