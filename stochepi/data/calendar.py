"""The times that a regular series should have."""

import numpy as np

from stochepi.data.periods import every_period
from stochepi.numerics.arrays import Array

# Times are regular if each gap is a whole number of the shortest, to this rounding. A calendar that would be mostly
# holes, by its typical gap or by its mean one, belongs to reports that are simply irregular.
_ROUNDING, _MOST_TYPICAL_GAP, _MOST_MEAN_GAP = 1e-6, 2.5, 100


def calendar(times: Array, period: str = "") -> Array | None:
    """Every time that a regular series should have, the absent ones too; None if it is not regular."""
    if len(times) < 2:
        return None
    if period:
        return every_period(times, period)
    with np.errstate(over="ignore", invalid="ignore"):  # gaps of wildly different sizes fail the tests below
        gaps = np.diff(times)
        steps = gaps / gaps.min()
        if not abs(steps - steps.round()).max() <= _ROUNDING:
            return None
        if steps.sum() > _MOST_MEAN_GAP * len(steps) or np.median(steps) > _MOST_TYPICAL_GAP:
            return None
    slots = np.append(0, np.cumsum(steps.round().astype(int)))
    if slots[-1] + 1 == len(times):
        return times
    whole: Array = times[0] + gaps.min() * np.arange(slots[-1] + 1)
    whole[slots] = times
    return whole


def absent_times(times: Array, period: str = "") -> Array:
    """The times for which a regular series has no row."""
    whole = calendar(times, period)
    return times[:0] if whole is None else np.delete(whole, np.searchsorted(whole, times))
