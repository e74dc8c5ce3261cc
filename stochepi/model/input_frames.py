"""An input's rows, from pandas, from xarray or from a file. Those libraries load only when this module does."""

import inspect
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stochepi import checks
from stochepi.data.cells import find
from stochepi.data.periods import period_ends, period_of
from stochepi.data.series import read_series
from stochepi.errors import DataError, ModelError
from stochepi.expressions.groups import Family
from stochepi.model.input_rows import Rows, moments, numbers
from stochepi.numerics.arrays import Array

READING_OPTIONS = tuple(inspect.signature(read_series).parameters)[1:]
_TIME_NAMES = ("time", "date", "t")


def file_rows(source: Mapping[str, Any], family: Family, place: str) -> Rows:
    """Those of `{"file": ..., "column": ...}`, with any options of `read_series`."""
    path, column = source["file"], source.get("column")
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"{place}: file: expected a path in quotes, got {checks.shown(path)}.")
    options = {key: source[key] for key in READING_OPTIONS if key in source}
    if family.groups and isinstance(column, str):
        options.setdefault("by", list(family.dims))
    try:
        return _dataset_rows(read_series(path, **options), column, family, place)
    except DataError as error:
        raise DataError(f"{place}: {error}") from None


def labelled_rows(values: Any, family: Family, place: str) -> Rows:
    """Those of a Series, a DataFrame, a DataArray or a Dataset."""
    if isinstance(values, xr.Dataset):
        return _dataset_rows(values, None, family, place)
    if isinstance(values, xr.DataArray):
        return _array_rows(values, family, place)
    if isinstance(values, pd.DataFrame):
        return _frame_rows(values, family, place)
    if not isinstance(values, pd.Series):
        raise ModelError(f"{place}: expected a Series, a DataFrame or a DataArray, got a {type(values).__name__}.")
    if values.index.nlevels > 1:
        return _array_rows(_unstacked(values, place), family, place)
    if family.groups:
        raise _needs_groups(family, place)
    return _rows(values.index, _numbers(values, place), [], place)


def _frame_rows(frame: Any, family: Family, place: str) -> Rows:
    if frame.index.nlevels > 1 and frame.shape[1] == 1:
        return labelled_rows(frame.iloc[:, 0], family, place)
    if frame.index.name is None and frame.index.dtype.kind == "i" and _has_time_column(frame, family):
        # Such an index only numbers the rows.
        by = [dim for dim in family.dims if dim in frame.columns]
        try:
            return _dataset_rows(read_series(frame, by=by or None), None, family, place)
        except DataError as error:
            raise DataError(f"{place}: {error}") from None
    if not family.groups:
        if frame.shape[1] != 1 and family.name not in frame.columns:
            raise ModelError(f"{place}: it has {frame.shape[1]} columns. Give one of them, or give the input groups.")
        return labelled_rows(frame.iloc[:, 0] if frame.shape[1] == 1 else frame[family.name], family, place)
    if frame.columns.nlevels != len(family.groups):
        raise _needs_groups(family, place)
    if frame.columns.nlevels > 1:
        return labelled_rows(frame.stack(list(range(frame.columns.nlevels)), future_stack=True), family, place)
    unlabelled = isinstance(frame.columns, pd.RangeIndex)
    return _rows(frame.index, _numbers(frame, place), [None if unlabelled else frame.columns.tolist()], place)


def _has_time_column(frame: Any, family: Family) -> bool:
    """Whether a table has more columns than the input has entries, or names a group in one."""
    return bool(frame.shape[1] > family.size or set(frame.columns) & set(family.dims))


def _unstacked(series: Any, place: str) -> xr.DataArray:
    """A Series whose index has a level for the time, and one for each group."""
    index = series.index
    if index.has_duplicates:
        raise ModelError(f"{place}: {checks.shown(index[index.duplicated()][0])} is given twice. Give each row once.")
    levels = [pd.factorize(index.get_level_values(k), use_na_sentinel=False) for k in range(index.nlevels)]
    values = np.full([len(labels) for _, labels in levels], np.nan)
    values[tuple(codes for codes, _ in levels)] = _numbers(series, place)
    dims = [f"level_{k}" if name is None else str(name) for k, name in enumerate(index.names)]
    return xr.DataArray(values, [(dim, labels.rename(dim)) for dim, (_, labels) in zip(dims, levels, strict=True)])


def _dataset_rows(data: xr.Dataset, column: str | Sequence[str] | None, family: Family, place: str) -> Rows:
    """Those of one variable, or of one for each label."""
    variables = {str(name): variable for name, variable in data.items()}
    if column is not None:
        wanted = [column] if isinstance(column, str | int) else checks.items(column, f"{place}: column")
        chosen = [find(name, list(variables), "column", "column of numbers") for name in wanted]
        variables = {name: variables[name] for name in chosen}
    if len(family.groups) == 1 and variables and all(variable.ndim == 1 for variable in variables.values()):
        side_by_side = data[list(variables)].to_dataarray(family.dims[0])
        return _array_rows(side_by_side, family, place)
    if len(variables) != 1 and (column is not None or family.name not in variables):
        listed = checks.shorten(", ".join(map(repr, variables)), checks.LIST_WIDTH)
        raise ModelError(f"{place}: it has {len(variables)} columns of numbers. Choose one column from: {listed}.")
    return _array_rows(variables[family.name] if len(variables) > 1 else next(iter(variables.values())), family, place)


def _array_rows(array: xr.DataArray, family: Family, place: str) -> Rows:
    if array.ndim != 1 + len(family.groups):
        if family.groups:
            raise _needs_groups(family, place)
        raise ModelError(
            f"{place}: expected one dimension, the time, got {checks.shown(array.dims)}. Choose with .sel(), add "
            f'with .sum(), or give the input groups, as in "{family.name}[age]".'
        )
    others = [dim for dim in array.dims if dim not in family.dims]
    time = max(others, key=lambda dim: _likeness_to_time(array[dim]))
    if time not in array.indexes:
        raise ModelError(f"{place}: its dimension {time!r} has no coordinate. Give it the times, with assign_coords().")
    others.remove(time)
    dims = [dim if dim in array.dims else others.pop(0) for dim in family.dims]  # any others go by their order
    labels = [array[dim].values.tolist() if dim in array.coords else None for dim in dims]
    period = period_of(array) if time == "time" else ""
    return _rows(array.indexes[time], numbers(array.transpose(time, *dims).values, place), labels, place, period)


def _likeness_to_time(coordinate: xr.DataArray) -> tuple[bool, bool, bool]:
    kind = coordinate.dtype.kind
    return kind in "Mm", str(coordinate.name).casefold() in _TIME_NAMES, kind in "iuf"


def _rows(index: Any, values: Array, labels: list[list[Any] | None], place: str, period: str = "") -> Rows:
    """The rows at the times of an index. Each covers a `period`, if there is one."""
    if isinstance(index, pd.PeriodIndex) and len(index) and not index.hasnans:
        times, ends = (np.asarray(x.asfreq("s", "start").asi8).astype("datetime64[s]") for x in (index, index + 1))
        return Rows(times, values, labels, ends)
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None)  # the dates and hours stay as they read on the wall
    times = moments(index.to_numpy(), place)
    return Rows(times, values, labels, period_ends(times, period) if period else None)


def _numbers(table: Any, place: str) -> Array:
    if (plain := table.to_numpy()).dtype.kind in "biuf":
        return numbers(plain, place)
    return numbers(table.astype(object).where(table.notna(), np.nan).to_numpy(), place)


def _needs_groups(family: Family, place: str) -> ModelError:
    return ModelError(
        f"{place}: expected numbers over time and {' and '.join(family.dims)}. Give a DataFrame with a column for "
        "each label, or a DataArray with those dimensions."
    )
