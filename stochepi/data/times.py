"""The time of each row, from dates, numbers that spell dates, plain numbers, or a year and its parts."""

import contextlib
import datetime
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stochepi.data.cells import Cell, Labels, combined, first_positions, quoted, written
from stochepi.data.date_order import date_order
from stochepi.data.dates import SECONDS_PER_DAY
from stochepi.data.decimal_marks import NumberReader
from stochepi.data.layout import Layout
from stochepi.data.notes import Notes
from stochepi.data.sheet import spread
from stochepi.data.stamps import Stamp, split_hour, stamp
from stochepi.data.time_columns import TimeColumns, part_number
from stochepi.data.vocabulary import names_date, names_week_start, unit_mentioned, week_system_named
from stochepi.data.weeks import PERIODS, week_start, week_system
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array

_SERIAL_ZERO = np.datetime64("1899-12-30", "s")
_SERIALS = (10_000, 80_000)  # a spreadsheet's days from 1927 to 2119; a smaller number is more likely a plain day
_JUDGED_NUMBERS = 300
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
            spelling = self._spelling(values[~np.isnan(values)], name)
            if spelling is None:
                return Times(self._plain(values, name, rows))
            spelled = functools.partial(self._spelled_numbers, source.columns[0], spelling)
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

    def _spelled_numbers(self, column: int, spelling: Callable[[float], str], rows: Array) -> Labels:
        values = self.layout.sheet.numbers(column, rows).values
        codes, different = pd.factorize(np.fmin(values["."], values[","]), use_na_sentinel=False)
        return Labels(codes, [spelling(value) if 0 < value < 1e8 else "" for value in different])

    def _spelling(self, values: Array, name: str) -> Callable[[float], str] | None:
        """How to write out numbers such as 20200131 or 202051 that spell dates; None if these do not."""
        unit = unit_mentioned(name)
        options = {"day": _year_month_day}
        if unit in ("week", "month"):
            options |= {"number": _year_number, "decimal": _year_point_number}
        elif names_date(name) or self.weeks:
            options |= {"number": _year_number, "short": _short_year_month_day}
        different = np.unique(spread(values, _JUDGED_NUMBERS))
        suiting = {}
        for kind, spelling in options.items():
            dates = sum(0 < value < 1e8 and bool(stamp(spelling(value))) for value in different.tolist())
            # A few that are not dates are slips, and will be named. Decimals may be plain years, so all must suit.
            if dates and dates >= (1 if kind == "decimal" else 0.75) * len(different):
                suiting[kind] = spelling
        if "number" in suiting and "short" in suiting and not (self.weeks or self.yearfirst):
            raise DataError(
                f"{self.layout.sheet.place}, column {name!r}: {different[0]:.0f} may be a year with its week, or a "
                'year, month and day. Give weeks="iso" or "cdc" (--weeks), or yearfirst=True (--yearfirst).'
            )
        return suiting["short"] if self.yearfirst and "short" in suiting else next(iter(suiting.values()), None)

    def _plain(self, values: Array, name: str, rows: Array) -> Array:
        """Numbers as they are or, under a date's name, as the days that spreadsheets count."""
        known = values[~np.isnan(values)]
        if len(known) and names_date(name) and known.min() > _SERIALS[0]:
            if known.max() < _SERIALS[1]:
                self.notes.note("dates", "a spreadsheet's serial numbers")
                return np.asarray(_SERIAL_ZERO + np.round(values * SECONDS_PER_DAY).astype("timedelta64[s]"))
            self.notes.doubt(
                f"{self.layout.sheet.place}, column {name!r}: {written(known[0])} spells no date, so the times are "
                'taken as plain numbers. Write dates as "2020-03-31".'
            )
        if (again := _starting_again(known, unit_mentioned(name))) is not None:
            raise DataError(
                f"{self.layout.sheet.where(rows[np.argmax(values == again)])}: the numbers in {name!r} start again, "
                f'and no column is known to hold the year. Add one, or name it: time=["year", "{name}"] (--time).'
            )
        return values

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


def _starting_again(numbers: Array, unit: str) -> float | None:
    """The number at which weeks or months that follow one another pass New Year, as 51, 52, 1, 2 do."""
    if not (lasts := {"week": (52, 53), "month": (12,)}.get(unit)):
        return None
    different = pd.unique(numbers)
    jumps = np.flatnonzero(abs(np.diff(different)) != 1)
    if len(jumps) != 1 or len(different) < 3:
        return None
    before, after = different[jumps[0] : jumps[0] + 2]
    return float(after) if min(before, after) == 1 and max(before, after) in lasts else None


def _whole(value: float, digits: int) -> str:
    return text if value % 1 == 0 and len(text := f"{value:.0f}") == digits else " " * digits


def _year_month_day(value: float) -> str:
    text = _whole(value, 8)
    return f"{text[:4]}-{text[4:6]}-{text[6:]}" if text[0] in "12" else ""


def _short_year_month_day(value: float) -> str:
    text = _whole(value, 6)
    with contextlib.suppress(ValueError):
        return f"{datetime.datetime.strptime(text, '%y%m%d'):%Y-%m-%d}"
    return ""


def _year_number(value: float) -> str:
    text = _whole(value, 6)
    return f"{text[:4]}-{text[4:]}" if text[:2] in ("18", "19", "20") else ""


def _year_point_number(value: float) -> str:
    return _year_number(round(100 * value, 6))
