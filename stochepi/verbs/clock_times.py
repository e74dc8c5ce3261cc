"""Times between the user's clock, which may have dates and a later origin, and that of engines, which run from 0."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.clock import Clock
from stochepi.numerics.arrays import Array

_DEFAULT_TIMES = 101
_ROUNDING = 1e-12  # by which a last time, such as that of np.arange, may pass `t_end`
_MILLISECOND = 1 / 86_400_000  # in days; a result's dates are rounded to it, and may be passed back in

Time = float | str | datetime.date | np.datetime64  # a date may be ISO text
Times = Sequence[Time] | Array


@dataclass(frozen=True)
class Recording:
    """When a run ends and when it is recorded, on the user's clock."""

    end: float
    times: Array


def recording_of(clock: Clock, t_end: Time, times: Times | None) -> Recording:
    """Checks a verb's `t_end` and `times`."""
    end = clock.time(t_end, "t_end")
    if end <= clock.origin:
        if clock.origin or clock.start is not None:
            raise ModelError(
                f"t_end: must be after {clock.shown(0.0)}, where the model's clock stands, but is "
                f"{clock.shown(end - clock.origin)}. Give the time at which to stop, and not a duration."
            )
        checks.positive(end, "t_end")
    if times is None:
        return Recording(end, np.linspace(clock.origin, end, _DEFAULT_TIMES))
    moments = _moments(clock, times)
    slack = 0.0 if clock.start is None else _MILLISECOND
    earliest, latest = clock.origin - slack, end + slack + _ROUNDING * max(abs(end), abs(clock.origin))
    if moments[0] < earliest or moments[-1] > latest or (np.diff(moments - clock.origin) <= 0).any():
        first, last = (clock.shown(t).removeprefix("t = ") for t in (0.0, end - clock.origin))
        raise ModelError(f"times: they must rise, from {first} or later to t_end = {last} or earlier.")
    return Recording(end, np.clip(moments, clock.origin, end))


def _moments(clock: Clock, times: Times) -> Array:
    try:
        given = np.array(times, ndmin=1)
    except ValueError:
        given = np.zeros(0)
    if given.ndim == 1 and given.size and given.dtype.kind in "MOU":
        return np.atleast_1d(clock.times(times, "times"))
    if given.ndim != 1 or not given.size or given.dtype.kind not in "biuf" or not np.isfinite(given).all():
        raise ModelError(f"times: expected a list of finite numbers or of dates, got {checks.shown(times)}.")
    return given.astype(float)
