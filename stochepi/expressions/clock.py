"""The user's clock: the date of time 0, and the time at which a model starts.

Engines always run from 0. So in trees a user's `t` is TIME + ORIGIN, and verbs shift the times that go in and out.
"""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.tree import ZERO, Expr
from stochepi.expressions.variables import internal
from stochepi.numerics.arrays import Array, Numbers

ORIGIN = internal("origin")  # a constant, so that a model compiles nothing when it starts at another time
ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?)?")

_DAY = datetime.timedelta(days=1)
_MILLISECONDS_PER_DAY = 86_400_000  # dates are rounded to these, so that time 0.1 + 0.2 + 0.7 is a midnight


@dataclass(frozen=True)
class Clock:
    """With a `start`, the unit of time is a day."""

    start: datetime.datetime | None = None
    origin: float = 0.0

    @property
    def offset(self) -> Expr:
        """What to add to an engine's time for the user's."""
        return ORIGIN if self.origin else ZERO

    def time(self, value: Any, place: str) -> float:
        """The user's time of a number, a date, or a date's ISO text."""
        date = as_date(value, place)
        if date is None:
            return checks.number(value, place)
        if self.start is None:
            raise ModelError(
                f"{place}: {iso_text(date)} is a date, and the model has none for time 0. "
                f'Give a number, or give the model start="{date:%Y-%m-%d}" or an earlier date.'
            )
        return (date - self.start) / _DAY

    def times(self, values: Any, place: str) -> Array:
        """The same for an array or a list of them."""
        try:
            array = np.asarray(values)
        except ValueError:
            raise ModelError(f"{place}: expected a list of times, got {checks.shown(values)}.") from None
        if array.dtype.kind in "iuf":
            return array.astype(float)
        # numpy would turn the numbers in a list that also has a text into texts.
        items = np.array(values, object) if array.dtype.kind == "U" else array
        return np.array([self.time(item, place) for item in items.flat], float).reshape(array.shape)

    def dates(self, times: Numbers) -> Array:
        """The dates of some of the user's times."""
        elapsed = np.rint(np.asarray(times) * _MILLISECONDS_PER_DAY).astype("timedelta64[ms]")
        return np.asarray(np.datetime64(self.start, "ms") + elapsed)

    def shown(self, engine_time: float, digits: int = 6) -> str:
        """A time as a message gives it, such as "t = 63 (2021-03-05)"."""
        t = engine_time + self.origin
        if self.start is None or not (datetime.datetime.min - self.start) / _DAY < t < _days_left(self.start):
            return f"t = {t:.{digits}g}"
        return f"t = {t:.{digits}g} ({self.dates(t).astype('datetime64[D]')})"


def as_date(value: Any, place: str) -> datetime.datetime | None:
    """The date that a value is, as its own clock shows it, or None if it is of another kind."""
    if hasattr(value, "dims") and value.shape == ():
        value = value.values
    if isinstance(value, np.ndarray | np.datetime64) and value.shape == () and value.dtype.kind == "M":
        value = value.astype("datetime64[us]").item() or "NaT"
    if isinstance(value, datetime.date):
        value = value.isoformat()
    elif not isinstance(value, str):
        return None
    try:
        if not ISO_DATE.match(value.strip()):
            raise ValueError
        return datetime.datetime.fromisoformat(value.strip()).replace(tzinfo=None)
    except ValueError:
        raise ModelError(f'{place}: {checks.shown(value)} is no date. Write one as "2021-03-01".') from None


def iso_text(date: datetime.datetime) -> str:
    """A date as it is written, without its time of day if that is midnight."""
    return date.isoformat().removesuffix("T00:00:00")


def _days_left(start: datetime.datetime) -> float:
    return (datetime.datetime.max - start) / _DAY
