"""Dates as people write them. The order of day and month is decided from the whole column."""

import contextlib
import datetime
import functools
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from stochepi.data.cells import Cell, PeriodLabel, as_cell
from stochepi.errors import DataError, warn
from stochepi.numerics.arrays import Array

_MONTHS = (
    "jan gen ene янв jän",
    "feb fév fev фев",
    "mar mär mrz мар",
    "apr abr avr апр",
    "may mai mag мая май",
    "jun giu juin июн",
    "jul lug juil июл",
    "aug ago aoû авг",
    "sep set сен",
    "oct okt ott окт",
    "nov ноя",
    "dec dez dic déc дек",
)
_HOUR = re.compile(r"(?:t|,? +)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? *([ap]m)? *(?:z|utc|gmt|[-+]\d\d:?(?:\d\d)?)?$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_CUT, _YEAR = r"[-/.,] ?", r"(\d{4}|\d\d)"
_WEEK, _MONTH = "W-SUN", "M"  # pandas' names for an ISO week and a month
_SERIAL_ZERO = datetime.datetime(1899, 12, 30)
SECONDS_PER_DAY = 86_400
_SHORTEST, _LONGEST = 6, 50  # characters, from "1/1/20" to a date with its weekday, hour and zone
_KEPT_READINGS = 2**16  # long tables repeat their dates, once for each region
_FIRST_SHORT_YEAR = 69  # as in POSIX, "69" is 1969 and "68" is 2068
_SPELLED = (1e7, 3e7)  # numbers such as 20200131
_SERIALS = (10_000, 80_000)  # a spreadsheet's days from 1927 to 2119; a smaller number is more likely a plain day

Moment = str | float | datetime.date | np.datetime64  # a time as a user gives it

Readings = dict[bool, datetime.datetime]  # by whether the day comes first


def readings(cell: Cell) -> Readings:
    """A cell's date under each order with which it is one. That of a week or month is its first day."""
    return _read(cell)[0]


def label_period(cell: Cell) -> str:
    """The kind of period that a cell names, or "" if it names a day or a moment."""
    return _read(cell)[1]


def _read(cell: Cell) -> tuple[Readings, str]:
    if isinstance(cell, PeriodLabel):
        return dict.fromkeys((True, False), cell.start), cell.period
    if isinstance(cell, datetime.datetime):
        return dict.fromkeys((True, False), cell), ""
    return _read_text(cell) if isinstance(cell, str) and _SHORTEST <= len(cell) <= _LONGEST else ({}, "")


@functools.lru_cache(_KEPT_READINGS)
def _read_text(cell: str) -> tuple[Readings, str]:
    text = _WEEKDAY.sub("", unicodedata.normalize("NFKC", cell).casefold().replace("–", "-"))
    clock = datetime.timedelta()
    if hour := _HOUR.search(text):
        hours = int(hour[1]) % 12 + 12 * (hour[4] == "pm") if hour[4] else int(hour[1])
        text = text[: hour.start()]
        clock = datetime.timedelta(hours=hours, minutes=int(hour[2]), seconds=int(hour[3] or 0))
    found, period = {}, ""
    for dayfirst in (True, False):
        with contextlib.suppress(ValueError, OverflowError):
            if day := _day(text, dayfirst):
                found[dayfirst], period = day[0] + clock, day[1]
    return found, period


def _day(text: str, dayfirst: bool) -> tuple[datetime.datetime, str] | None:
    """The first day that a text names, and its period if it names more than one."""
    if m := re.fullmatch(rf"(\d{{4}}){_CUT}(\d\d?){_CUT}(\d\d?)\.?", text):
        return datetime.datetime(int(m[1]), int(m[2]), int(m[3])), ""
    if m := re.fullmatch(rf"(\d\d?){_CUT}(\d\d?){_CUT}{_YEAR}\.?", text):
        return datetime.datetime(_year(m[3]), int(m[1 + dayfirst]), int(m[2 - dayfirst])), ""
    if m := re.fullmatch(r"(\d{4})[- /]?k?w ?(\d\d?)(?:-?([1-7]))?", text):
        return datetime.datetime.fromisocalendar(int(m[1]), int(m[2]), int(m[3] or 1)), "" if m[3] else _WEEK
    if m := re.fullmatch(r"(\d{4})-(\d\d)", text):
        return datetime.datetime(int(m[1]), int(m[2]), 1), _MONTH
    day, word, cut = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<word>[^\W\d]{3,10})", r"(?:[-/., ]+|\sde\s)?"
    for order in (day + cut + word + cut, word + cut + day + "[-/., ]+", word + "[-/., ]+(?=\\d{4})"):
        if m := re.fullmatch(order + r"(?P<year>\d{4}|\d\d)(?: ?г\.?)?", text):
            for month, starts in enumerate(_MONTHS, 1):
                if m["word"].startswith(tuple(starts.split())):
                    named = m.groupdict().get("day")
                    return datetime.datetime(_year(m["year"]), month, int(named or 1)), "" if named else _MONTH
    return None


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < _FIRST_SHORT_YEAR else 1900)


def parse_dates(cells: Sequence[Cell], dayfirst: bool | None, place: Callable[[int], str]) -> Array:
    """A column of dates. Hours are dropped where each day has one only, so that daily files line up."""
    options = [readings(cell) for cell in cells]
    needs: dict[bool, int] = {}  # for each order, the first cell that is a date in that order alone
    for k, option in enumerate(options):
        if len(option) == 1:
            needs.setdefault(next(iter(option)), k)
    if dayfirst is not None and (not dayfirst) in needs:
        k = needs[not dayfirst]
        raise DataError(f"{place(k)}: {cells[k]!r} is no date with dayfirst={dayfirst}. Change or leave out dayfirst.")
    if dayfirst is None:
        if len(needs) == 2:
            raise DataError(
                f"{place(needs[True])}: {cells[needs[True]]!r} has the day first, but {cells[needs[False]]!r} "
                "has the month first. Write all dates one way."
            )
        for k, option in enumerate(options):
            if not needs and len(set(option.values())) > 1:
                raise DataError(
                    f"{place(k)}: {cells[k]!r} may be {option[True]:%d %B} or {option[False]:%d %B}, and no "
                    "other date settles it. Give dayfirst=True or False (--dayfirst or --monthfirst)."
                )
        dayfirst = False not in needs
    return _without_hours(np.array([option[dayfirst] for option in options], "datetime64[s]"))


def common_period(cells: Sequence[Cell], place: str) -> str:
    """The kind of period that all these dates name, or "" if they are days or moments."""
    examples = {label_period(cell): cell for cell in cells}
    if len(examples) > 1:
        one, other, *_ = examples.values()
        warn(
            f"{place}: '{one}' and '{other}' name periods of different kinds, so each row counts as a report "
            "on its first day. Write all dates one way."
        )
        return ""
    return next(iter(examples), "")


def _without_hours(times: Array) -> Array:
    days = times.astype("datetime64[D]")
    return days.astype(times.dtype) if len(np.unique(days)) == len(np.unique(times)) else times


def numbered_dates(values: Array, named_date: bool) -> Array:
    """Numbers as the dates that they spell (20200131) or, under a date's name, that spreadsheets count."""
    with contextlib.suppress(ValueError):
        if ((values > _SPELLED[0]) & (values < _SPELLED[1]) & (values % 1 == 0)).all():
            return np.array([datetime.datetime.strptime(f"{v:.0f}", "%Y%m%d") for v in values], "datetime64[s]")
    if named_date and ((values > _SERIALS[0]) & (values < _SERIALS[1])).all():
        seconds = np.round(values * SECONDS_PER_DAY).astype("timedelta64[s]")
        return _without_hours(np.datetime64(_SERIAL_ZERO, "s") + seconds)
    return values


def moment(value: Moment, times: Array, place: str) -> float | np.datetime64:
    """An argument as a time of the same kind as `times`: a date or a number."""
    if times.dtype.kind != "M":
        with contextlib.suppress(TypeError, ValueError):
            if not isinstance(value, datetime.date):
                return float(value)
        raise DataError(f"{place}: the data's times are plain numbers, so give a number, not {value!r}.")
    if isinstance(value, datetime.date | np.datetime64):
        exact: np.datetime64 = np.array(value, "datetime64[s]").flat[0]
        return exact
    if len(options := set(readings(cell if isinstance(cell := as_cell(value), str) else str(value)).values())) != 1:
        raise DataError(f'{place}: {value!r} is not clearly a date. Write it as "2020-03-31".')
    return np.datetime64(options.pop(), "s")


def elapsed(times: Array, start: float | np.datetime64) -> Array:
    """The time since `start`; for dates, in days."""
    since: Array = times - start
    return np.asarray(since / (np.timedelta64(1, "D") if times.dtype.kind == "M" else 1), float)


def extent(times: Array) -> str:
    """The first and the last time, for a message."""
    return f"from {spell(times[:1])} to {spell(times[-1:])}"


def spell(times: Array, most: int = 6) -> str:
    """Some times, for a message."""
    dated = times.dtype.kind == "M"
    words = [str(t.astype("datetime64[s]")).removesuffix("T00:00:00") if dated else f"{t:g}" for t in times[:most]]
    return ", ".join(words) + (f" and {len(times) - most} more" if len(times) > most else "")
