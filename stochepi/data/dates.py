"""Times in arguments and in messages."""

import contextlib
import datetime

import numpy as np

from stochepi.data.cells import as_cell
from stochepi.data.stamps import DAY_FIRST, MONTH_FIRST, split_hour, stamp
from stochepi.data.weeks import PERIODS, week_start
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array

SECONDS_PER_DAY = 86_400

Moment = str | float | datetime.date | np.datetime64  # a time as a user gives it


def moment(value: Moment, times: Array, place: str, period: str = "") -> float | np.datetime64:
    """An argument as a time of the same kind as `times`: a date or a number. `period` is that of their rows."""
    if times.dtype.kind != "M":
        with contextlib.suppress(TypeError, ValueError):
            if not isinstance(value, datetime.date):
                return float(value)
        raise DataError(f"{place}: the data's times are plain numbers, so give a number, not {value!r}.")
    return named_time(value, place, period)[0]


def named_time(value: Moment, place: str, period: str) -> tuple[np.datetime64, str]:
    """The first moment that an argument names, and its period if it names one. Weeks are numbered as the data's are."""
    if isinstance(value, datetime.date | np.datetime64):
        return np.array(value, "datetime64[s]").flat[0], ""
    text = cell if isinstance(cell := as_cell(value), str) else str(value)
    meanings = stamp(text)
    options, named = {meanings.starts.get(order) for order in (DAY_FIRST, MONTH_FIRST)} - {None}, meanings.period
    if meanings.week and meanings.says_week:
        system = "cdc" if period == PERIODS["cdc"] else meanings.week_system or "iso"
        options, named = {week_start(meanings.week, system)} - {None}, PERIODS[system]
    if len(options) != 1:
        raise DataError(f'{place}: {value!r} is not clearly a date. Write it as "2020-03-31" or "2020-W14".')
    return np.datetime64(options.pop(), "s") + np.timedelta64(split_hour(text)[1], "s"), named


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
