"""Where the data's times lie on a model's clock."""

import contextlib
import numbers

import numpy as np
import xarray as xr

from stochepi.data.dates import SECONDS_PER_DAY, Moment, moment, spell
from stochepi.errors import DataError
from stochepi.expressions.clock import Clock
from stochepi.numerics.arrays import Array

DataTime = float | np.datetime64  # a time of the same kind as the data's


def on_calendar(clock: Clock, series: xr.Dataset) -> xr.Dataset:
    """A series that counts its times from another date than the model does, with its `date` coordinate as `time`."""
    if clock.start is None or series["time"].dtype.kind == "M" or "date" not in series.coords:
        return series
    dates = series["date"]
    if dates.dims != ("time",) or dates.dtype.kind != "M" or (dates.values == clock.dates(series["time"].values)).all():
        return series
    return series.assign_coords(time=dates.values)


def stated_zero(clock: Clock, start: Moment | None, times: Array, period: str) -> DataTime | None:
    """The data's time at which the model's clock shows 0; None for dates that neither `start` nor the model places."""
    dated = times.dtype.kind == "M"
    if clock.start is None:
        return moment(start, times, "start", period) if start is not None else None if dated else 0.0
    own = np.datetime64(clock.start, "s")
    zero = own if dated else 0.0
    if start is not None and moment(like_data(clock, start, times, "start"), times, "start", period) != zero:
        raise DataError(
            f"start: {start} contradicts the model, whose time 0 is {spell(np.array([own]))}. Leave start out; to use "
            "only later reports, cut the data with .sel(time=slice(first, None))."
        )
    return zero


def like_data(clock: Clock, value: Moment, times: Array, place: str) -> Moment:
    """An argument as a date if the data have dates, and as a number if not, where the model's calendar allows."""
    if clock.start is None:
        return value
    if times.dtype.kind == "M":
        return np.datetime64(clock.dates(np.array([value]))[0], "s") if isinstance(value, numbers.Real) else value
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            return float(value)
    return clock.time(value, place)


def days_before(date: np.datetime64, days: float) -> np.datetime64:
    """An earlier date, to the second."""
    return np.datetime64(date - np.timedelta64(round(days * SECONDS_PER_DAY), "s"))
