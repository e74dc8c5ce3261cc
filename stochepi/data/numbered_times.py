"""A column of times that are numbers: they may spell dates, count a spreadsheet's days, or be plain."""

import contextlib
import datetime
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stochepi.data.cells import Labels, written
from stochepi.data.dates import SECONDS_PER_DAY
from stochepi.data.layout import Layout
from stochepi.data.notes import Notes
from stochepi.data.sheet import spread
from stochepi.data.stamps import stamp
from stochepi.data.vocabulary import names_date, unit_mentioned
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array

_SERIAL_ZERO = np.datetime64("1899-12-30", "s")
_SERIALS = (10_000, 80_000)  # a spreadsheet's days from 1927 to 2119; a smaller number is more likely a plain day
_JUDGED_NUMBERS = 300


@dataclass(frozen=True)
class NumberedTimes:
    """One such column of a table."""

    layout: Layout
    column: int
    notes: Notes

    def spelled(self, spelling: Callable[[float], str], rows: Array) -> Labels:
        """The numbers of some rows, written out as dates."""
        values = self.layout.sheet.numbers(self.column, rows).values
        codes, different = pd.factorize(np.fmin(values["."], values[","]), use_na_sentinel=False)
        return Labels(codes, [spelling(value) if 0 < value < 1e8 else "" for value in different])

    def spelling(self, values: Array, weeks: str | None, yearfirst: bool | None) -> Callable[[float], str] | None:
        """How to write out numbers such as 20200131 or 202051 that spell dates; None if these do not."""
        name = self.layout.names[self.column]
        unit = unit_mentioned(name)
        options = {"day": _year_month_day}
        if unit in ("week", "month"):
            options |= {"number": _year_number, "decimal": _year_point_number}
        elif names_date(name) or weeks:
            options |= {"number": _year_number, "short": _short_year_month_day}
        different = np.unique(spread(values, _JUDGED_NUMBERS))
        suiting = {}
        for kind, spelling in options.items():
            dates = sum(0 < value < 1e8 and bool(stamp(spelling(value))) for value in different.tolist())
            # A few that are not dates are slips, and will be named. Decimals may be plain years, so all must suit.
            if dates and dates >= (1 if kind == "decimal" else 0.75) * len(different):
                suiting[kind] = spelling
        if "number" in suiting and "short" in suiting and not (weeks or yearfirst):
            raise DataError(
                f"{self.layout.sheet.place}, column {name!r}: {different[0]:.0f} may be a year with its week, or a "
                'year, month and day. Give weeks="iso" or "cdc" (--weeks), or yearfirst=True (--yearfirst).'
            )
        return suiting["short"] if yearfirst and "short" in suiting else next(iter(suiting.values()), None)

    def plain(self, values: Array, rows: Array) -> Array:
        """Numbers as they are or, under a date's name, as the days that spreadsheets count."""
        name, known = self.layout.names[self.column], values[~np.isnan(values)]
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
