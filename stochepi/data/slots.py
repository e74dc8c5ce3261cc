"""Putting rows in their places: each goes to the slot of its time and of its labels in `by`."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from stochepi import limits
from stochepi.data.cells import Labels, combined, first_positions, written
from stochepi.data.dates import SECONDS_PER_DAY
from stochepi.data.periods import every_period
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array


@dataclass(frozen=True)
class Slots:
    """The values along each dimension, and for each row its place in the flattened array."""

    coords: dict[str, Array]
    of_row: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the result."""
        return tuple(map(len, self.coords.values()))

    @functools.cached_property
    def counts(self) -> Array:
        """The number of rows in each slot."""
        return np.bincount(self.of_row, minlength=math.prod(self.shape)).reshape(self.shape).astype(float)

    def sums(self, values: Array) -> Array:
        """The sum of the rows in each slot. It is NaN where one of them is, and where there is none."""
        if self._in_order:
            return values.reshape(self.shape)
        sums = np.bincount(self.of_row, values, math.prod(self.shape)).reshape(self.shape)
        sums[self.counts == 0] = np.nan
        return sums

    @functools.cached_property
    def _in_order(self) -> bool:
        return len(self.of_row) == math.prod(self.shape) and bool((np.diff(self.of_row) == 1).all())


def labelled(variables: dict[str, Array], coords: dict[str, Array]) -> xr.Dataset:
    """Arrays over all of some dimensions, as a Dataset."""
    # Given plain arrays, xarray would import dask to ask whether they are its own, which takes half a second.
    indexes = {name: pd.Index(values, dtype=values.dtype) for name, values in coords.items()}
    return xr.Dataset({name: xr.Variable(list(coords), a, fastpath=True) for name, a in variables.items()}, indexes)


def slots_for(times: Array, by: dict[str, Labels], variables: int, place: str, calendar: Array | None = None) -> Slots:
    """Slots for rows with these times and labels. Labels stay in the file's order. `calendar` may add times."""
    if calendar is None and (times[1:] > times[:-1]).all():
        codes, different = np.arange(len(times)), times
    else:
        codes, different = pd.factorize(times, sort=True)
    if calendar is not None:
        codes, different = np.searchsorted(calendar, different)[codes], calendar
    coords = {"time": np.asarray(different)}
    for name, labels in by.items():
        coords[name] = np.array([written(cell) for cell in labels.cells], object)
        codes = codes * len(labels.cells) + labels.codes
        refuse_large(math.prod(map(len, coords.values())) * variables, place)
    return Slots(coords, codes)


def refuse_large(numbers: float, place: str) -> None:
    """Stops a result that is over the limit."""
    if 8 * numbers > limits.RESULT_BYTES:
        raise DataError(
            f"{place}: the result would hold {numbers:,.0f} numbers, over the limit of {limits.RESULT_BYTES / 1e9:g} "
            "GB. Check the first and last times, keep fewer rows with where=, or fewer labels in by=."
        )


def without_hours(times: Array, by: dict[str, Labels]) -> Array:
    """Hours are dropped where each day has one only, so that daily files line up."""
    if times.dtype.kind != "M" or ((days := whole_days(times)) == times).all():
        return times
    groups = [labels.codes for labels in by.values()]
    by_day, by_hour = (combined(pd.factorize(column)[0], *groups).max() for column in (days, times))
    return days if by_day == by_hour else times


def whole_days(times: Array) -> Array:
    """Dates without their hours."""
    return (
        (times.view(np.int64) // SECONDS_PER_DAY * SECONDS_PER_DAY).view(times.dtype)
        if times.dtype.kind == "M"
        else times
    )


def every_time(times: Array, period: str, place: str) -> Array:
    """Every day, period or whole number from the first of some times to the last."""
    first, last = times.min(), times.max()
    if times.dtype.kind == "M":
        return every_period(np.array([first, last]), period or "D")
    if (times % 1).any() or max(-first, last) > 2**53:
        raise DataError(f'{place}: repeats="count" needs dates or whole numbers as times. Round them first.')
    refuse_large(last - first, place)
    return np.asarray(first + np.arange(last - first + 1))


def one_row_per_slot(time_codes: Array, by: dict[str, Labels], keep: str) -> Array:
    """Whether each row is the "first", or the "last", of those with its time and labels."""
    columns = [time_codes, *(labels.codes for labels in by.values())]
    shape = [int(column.max()) + 1 for column in columns]
    if math.prod(shape) <= 2 * len(time_codes) and np.bincount(np.ravel_multi_index(columns, shape)).max() == 1:
        return np.full(len(time_codes), True)  # as is usual, and quick to see
    kept, step = np.full(len(time_codes), False), 1 if keep == "first" else -1
    kept[::step][first_positions(combined(*(column[::step] for column in columns)))] = True
    return kept


def numbered(times: Array) -> Array:
    """A number for each different time."""
    return np.arange(len(times)) if (times[1:] > times[:-1]).all() else np.asarray(pd.factorize(times)[0])
