"""One observed name: its values, and the stretch of time that each of them covers."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.data.calendar import absent_times, calendar
from stochepi.data.dates import elapsed
from stochepi.data.periods import period_ends, period_of
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array


@dataclass(frozen=True)
class Reports:
    """Arrays over the rows of a table. A report is complete at its end, and a stock is read there."""

    values: Array  # over (entry, row); without groups there is one entry
    own: Array  # whether the row is one of this series' own, and not there for a column with another period
    ends: Array
    widths: Array  # in days, if the times are dates
    absent: Array  # the times for which there is no row


def reports_of(series: xr.Dataset, values: Array, period: str, *, counts: bool, interval: float | None) -> Reports:
    """Those of some values over (entry, row). They have widths if their rows hold `counts` over intervals."""
    times = series["time"].values
    mixed = len({period_of(other) for other in series.values()}) > 1
    own = ~np.isnan(values).all(axis=0) if mixed else np.ones(len(times), bool)
    widths = np.zeros(len(times))
    if counts:
        widths[own] = _widths(times[own], period, interval)
    absent = absent_times(times[own], period) if counts or times.dtype.kind == "M" else times[:0]
    return Reports(values, np.asarray(own), period_ends(times, period), widths, absent)


def _widths(times: Array, period: str, interval: float | None) -> Array:
    """The time that each report covers. In a regular series an absent report is lost, not added to the next."""
    if interval is not None:
        return np.full(len(times), checks.positive(interval, "interval"))
    days = elapsed(times, times[0])
    if period:
        return np.asarray(elapsed(period_ends(times, period), times[0]) - days)
    if len(times) < 2:
        raise DataError("interval: one report does not show how long it covers. Give interval=.")
    gaps = np.diff(days)
    return np.append(gaps[0], gaps) if calendar(times) is None else np.full(len(times), gaps.min())
