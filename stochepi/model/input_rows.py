"""An input's times and values as arrays, whatever they were given as."""

import contextlib
import datetime
import re
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.numerics.arrays import Array

DAY = np.timedelta64(1, "D")
_ISO_DAY = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_EVEN = 1e-6  # gaps that differ by less than this share are one, with rounding


class Rows(NamedTuple):
    """A table as it was given: perhaps unsorted, and with gaps."""

    times: Array  # floats, or datetime64
    values: Array  # over (time, *groups)
    labels: list[list[Any] | None]  # along each group; None where they are taken to be the model's
    ends: Array | None = None  # of the week, month or other period that each row stands for


def numbers(values: Any, place: str) -> Array:
    """Nested lists or an array, as floats. True and False are 1 and 0."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ModelError(f"{place}: its rows differ in length. Give each time a value for every label.") from None
    if array.dtype.kind in "biuf":
        return array.astype(float)
    cells = np.asarray(values, object)
    found = [cell if type(cell) is float else _number(cell, place) for cell in cells.ravel().tolist()]
    return np.array(found, float).reshape(cells.shape)


def _number(cell: Any, place: str) -> float:
    if cell is None or isinstance(cell, Real | np.bool_):
        try:
            return np.nan if cell is None else float(cell)
        except OverflowError:
            return np.inf
    raise ModelError(f"{place}: expected numbers, got {checks.shown(cell)}. read_series() reads those of a file.")


def moments(times: Any, place: str) -> Array:
    """Times as floats, or dates as datetime64. A length of time counts in days."""
    if isinstance(times, np.ndarray) and times.ndim == 1 and times.dtype.kind in "Mmiuf":
        array = times
    else:
        listed = checks.items(getattr(times, "values", times) if hasattr(times, "dims") else times, f"{place}: times")
        array = _listed_moments(listed, place)
    kind = array.dtype.kind
    array = array.astype("datetime64[s]") if kind == "M" else array / DAY if kind == "m" else array.astype(float)
    if not np.isfinite(array).all():
        row = int(np.argmin(np.isfinite(array))) + 1
        raise ModelError(f"{place}: the time of row {row} is missing or infinite. Give it one, or leave it out.")
    return np.asarray(array)


def _listed_moments(times: list[Any], place: str) -> Array:
    # What a model's keywords hold is read whole, since every `replace` reads it again.
    kinds = set(map(type, times))
    with contextlib.suppress(ValueError, OverflowError):
        if kinds <= {int, float}:
            return np.array(times, float)
        if kinds == {str} and all(map(_ISO_DAY.fullmatch, times)):
            return np.array(times, "datetime64[D]")
    cells = [_moment(time, place) for time in times]
    dated = {isinstance(cell, datetime.datetime) for cell in cells}
    if len(dated) > 1:
        raise ModelError(f"{place}: its times mix dates and numbers. Give them all one way.")
    return np.array(cells, "datetime64[s]" if True in dated else float)


def _moment(time: Any, place: str) -> float | datetime.datetime:
    if isinstance(time, str):
        try:
            time = datetime.datetime.fromisoformat(time + "-01" if re.fullmatch(r"\d{4}-\d\d", time) else time)
        except ValueError:
            raise ModelError(
                f'{place}: the time {checks.shown(time)} is neither a number nor a date such as "2021-03-31". '
                "read_series() reads dates that are written in other ways."
            ) from None
    time = getattr(time, "start_time", time)  # of a pandas Period
    if isinstance(time, np.datetime64):
        time = time.astype("datetime64[s]").item()
    if time is None or time != time:  # NaN and NaT
        raise ModelError(f"{place}: one of its times is missing. Give that row a time, or leave it out.")
    if isinstance(time, datetime.datetime):
        return datetime.datetime.combine(time.date(), time.time())  # as it reads on the wall, in any time zone
    if isinstance(time, datetime.date):
        return datetime.datetime.combine(time, datetime.time())
    if isinstance(time, datetime.timedelta | np.timedelta64):
        return float(np.timedelta64(time) / DAY)
    return checks.number(time, f"{place}: times")


def written(times: Array) -> list[Any]:
    """Times as a model's keywords hold them: numbers, or dates as ISO text."""
    if times.dtype.kind != "M":
        return list(times.tolist())
    whole_days = (times == times.astype("datetime64[D]")).all()
    return list(np.datetime_as_string(times, "D" if whole_days else "s").tolist())


def next_time(times: Array) -> Array | None:
    """The time that would follow evenly spaced ones, as an array of one. Months count as even."""
    if len(times) < 2:
        return None
    if times.dtype.kind == "M":
        months = times.astype("datetime64[M]")
        steps = np.diff(months)
        for anchor in (0, 1):  # the same day of each month, or the same one from its end
            offsets = times - (months + anchor)
            if steps[0] and (steps == steps[0]).all() and (offsets == offsets[0]).all():
                return np.asarray(months[-1:] + steps[0] + anchor + offsets[0])
    gaps = np.diff(times)
    even = np.allclose(gaps / gaps[0], 1, rtol=_EVEN, atol=0)
    return np.asarray(times[-1:] + (times[-1] - times[0]) / len(gaps)) if even else None
