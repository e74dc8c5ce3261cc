"""Rows that cover a period, such as a week or a month. The time of such a row is the period's first moment.

A Dataset remembers the period as the attribute `period` of its `time`, which slices and single columns keep. Where
joined columns differ, each has the attribute itself. It is pandas' name for the period: "W-SUN" for ISO weeks, which
end on Sundays, "W-SAT" for the CDC's,
"M" for months, and so on. Rows that are moments have none, or "".
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stochepi.data.dates import Moment, moment, named_time
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array

PERIOD = "period"
_WORDS = {"D": "day", "W": "week", "M": "month", "Q": "quarter", "Y": "year"}


def period_of(data: xr.Dataset | xr.DataArray) -> str:
    """The period that each row of a series, or of one column, covers."""
    times = data["time"].values
    period = str(data["time"].attrs.get(PERIOD, ""))
    if isinstance(data, xr.DataArray) and PERIOD in data.attrs:
        period, times = str(data.attrs[PERIOD]), data.dropna("time", how="all")["time"].values
    if not period or times.dtype.kind != "M":
        return ""
    try:
        periods = _holding(times, period)
    except ValueError:  # the attribute is someone else's, from another kind of file
        return ""
    # xarray keeps attributes on times that were shifted or resampled, and those no longer label the periods.
    return period if (_first_moments(periods) == times).all() else ""


def shared_period(columns: Iterable[xr.DataArray], place: str) -> str:
    """The period of some columns that are used together."""
    periods = {str(column.name): period_of(column) for column in columns}
    if len(set(periods.values())) > 1:
        listed = ", ".join(f"{name!r} by {in_words(period)}" for name, period in periods.items())
        raise DataError(f"{place}: it mixes {listed}. Use them apart, or sum them to one period first.")
    return next(iter(periods.values()), "")


def period_ends(times: Array, period: str) -> Array:
    """The moment at which each row is complete: the first of the next period, or else its own time."""
    return _first_moments(_holding(times, period) + 1) if period else times


def last_moment(value: Moment, times: Array, place: str, period: str = "") -> float | np.datetime64:
    """An argument that ends a range, which takes in the whole of a week or month that it names."""
    if times.dtype.kind != "M":
        return moment(value, times, place)
    first, named = named_time(value, place, period)
    return np.datetime64(period_ends(np.array([first]), named)[0] - np.timedelta64(1, "s")) if named else first


def every_period(times: Array, period: str) -> Array:
    """The first moment of each period from the first of `times` to the last."""
    first, last = _holding(times[[0, -1]], period)
    every = np.sort(np.append(times, _first_moments(pd.period_range(first, last, freq=period))), kind="stable")
    return np.asarray(every[np.append(True, every[1:] > every[:-1])])


def in_words(period: str) -> str:
    """What labels the rows, for a message."""
    return _WORDS.get(period.partition("-")[0], f"period of {period}") if period else "date"


# Both conversions go through whole seconds, since pandas' own timestamps may not reach back before 1677.
def _holding(times: Array, period: str) -> Any:
    seconds = times.astype("datetime64[s]").astype(np.int64)
    return pd.PeriodIndex.from_ordinals(seconds, freq="s").asfreq(period)


def _first_moments(periods: Any) -> Array:
    return np.asarray(periods.asfreq("s", "start").asi8).astype("datetime64[s]")
