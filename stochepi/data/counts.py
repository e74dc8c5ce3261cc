"""From published counts to compartments. Each helper takes whatever `read_series` takes, and works group by group."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.data.calendar import calendar
from stochepi.data.cells import Table, find, folded
from stochepi.data.dates import elapsed, spell
from stochepi.data.notes import ABSENT
from stochepi.data.periods import PERIOD, period_of
from stochepi.data.series import is_series, read_series
from stochepi.errors import DataError, ModelError, warn
from stochepi.expressions.scope import Scope
from stochepi.expressions.tokens import Source, mentioned
from stochepi.expressions.tree import evaluate, var
from stochepi.expressions.variables import TIME
from stochepi.numerics.arrays import Array, Numbers


def _series(data: Table) -> xr.Dataset:
    """As `read_series`, but a Dataset keeps its groups."""
    if isinstance(data, xr.Dataset) and is_series(data):
        return data.astype(float).transpose("time", ...)
    return read_series(data)


def _completed(data: Table, columns: Iterable[str] | None) -> tuple[xr.Dataset, list[str]]:
    """The series with a row of NaN for each absent time, and the columns meant."""
    series = _series(data)
    if (times := calendar(series["time"].values, period_of(series))) is not None:
        series = series.reindex(time=xr.DataArray(times, dims="time", attrs=series["time"].attrs))
    series.attrs = {key: words for key, words in series.attrs.items() if key != ABSENT}
    names = list(map(str, series))
    return series, [find(name, names, "columns") for name in checks.items(columns, "columns")] or names


def _groups(column: xr.DataArray, values: Array) -> Iterator[tuple[str, Array]]:
    """For each group of a column, the words that name it and a view of its part of `values`."""
    labels = {dimension: column[dimension].values for dimension in column.dims[1:]}
    for index in np.ndindex(values.shape[1:]):
        group = [f"{dimension} {labels[dimension].item(k)!r}" for dimension, k in zip(labels, index, strict=True)]
        yield ", ".join([repr(column.name), *group]), values[:, *index]


def _refilled(column: xr.DataArray, values: Array, **attrs: str) -> xr.Variable:
    """A column with other values, which cover the same periods."""
    return xr.Variable(column.dims, values, attrs | ({PERIOD: column.attrs[PERIOD]} if PERIOD in column.attrs else {}))


def to_daily(data: Table, columns: Iterable[str] | None = None, *, falls: str | None = None) -> xr.Dataset:
    """Turns cumulative `columns` (default all) into counts per reporting interval; the first is missing.

    A count next to a gap is missing too, and a warning gives its date. A total that falls is an error that
    names the date, unless `falls` says what to do: "keep" the negative count, make it "missing", or
    "revise" the earlier totals down to the later one.
    """
    if falls is not None:
        checks.known(falls, ["keep", "missing", "revise"], "falls", "choice", DataError)
    series, names = _completed(data, columns)
    times = series["time"].values
    for name in names:
        values, any_fell = series[name].values.copy(), np.zeros(len(times), bool)
        for place, totals in _groups(series[name], values):
            known = np.flatnonzero(~np.isnan(totals))
            fallen = known[1:][np.diff(totals[known]) < 0]
            any_fell[fallen] = True
            if len(fallen) and falls is None:
                raise DataError(
                    f"{place}: the cumulative count falls on {spell(times[fallen])} (first to {totals[fallen[0]]:g}). "
                    'Choose falls="keep", "missing" or "revise".'
                )
            if falls == "revise":
                totals[:] = np.fmin.accumulate(totals[::-1])[::-1] + 0 * totals
            counts = np.diff(totals, prepend=np.nan)
            spanned = np.arange(known[0] + 1, known[-1] + 1) if len(known) else known
            if len(lost := spanned[np.isnan(counts[spanned])]):
                warn(f"{place}: gaps leave no count for {spell(times[lost])}. Use fill_gaps() first to fill them.")
            totals[:] = np.where(counts < 0, np.nan, counts) if falls == "missing" else counts
        series[name] = _refilled(series[name], values)
        if any_fell.any():
            series[name].attrs["falls"] = spell(times[any_fell], len(times))
    return series


def to_cumulative(data: Table, columns: Iterable[str] | None = None, *, initial: float | None = None) -> xr.Dataset:
    """Turns `columns` (default all) into running totals from `initial`, or from 0. A gap is an error with its date.

    If the first count is missing, as `to_daily` leaves it, `initial` is needed and is the first total.
    """
    series, names = _completed(data, columns)
    before = 0.0 if initial is None else checks.number(initial, "initial")
    for name in names:
        values = series[name].values.copy()
        for place, counts in _groups(series[name], values):
            if np.isnan(counts[0]) and initial is None:
                raise DataError(
                    f"{place}: it has no count for {spell(series['time'].values[:1])}, its first time. "
                    "Give the total at that time as initial=."
                )
            counts[0] = np.nan_to_num(counts[0])
            if np.isnan(counts).any():
                raise DataError(
                    f"{place}: it has no count for {spell(series['time'].values[np.isnan(counts)])}, so later totals "
                    'are unknown. Use fill_gaps() first, with "zero" if there were none.'
                )
        series[name] = _refilled(series[name], before + np.cumsum(values, axis=0))
    return series


def fill_gaps(data: Table, method: str, columns: Iterable[str] | None = None) -> xr.Dataset:
    """Adds the absent times of a regular series, and fills `columns` (default all).

    `method` is "linear" (between known values only), "previous" or "zero". Each variable's `filled`
    attribute lists the times that were filled.
    """
    checks.known(method, ["linear", "previous", "zero"], "fill_gaps", "method", DataError)
    series, names = _completed(data, columns)
    times = series["time"].values
    days = elapsed(times, times[0])
    for name in names:
        filled = series[name].values.copy()
        for _, values in _groups(series[name], filled):
            known = ~np.isnan(values)
            if method == "zero":
                values[~known] = 0
            elif method == "previous" or not known.any():
                values[:] = values[np.maximum.accumulate(np.where(known, np.arange(len(values)), 0))]
            else:
                values[:] = np.interp(days, days[known], values[known], left=np.nan, right=np.nan)
        changed = _at_any(np.isnan(series[name].values) & ~np.isnan(filled))
        series[name] = _refilled(series[name], filled, filled=spell(times[changed], len(times)))
    return series


def _at_any(flags: Array) -> Array:
    """For each time, whether some group has its flag set."""
    return np.asarray(flags.reshape(len(flags), -1).any(axis=1))


def derive(data: Table, expressions: Mapping[str, str | float] | None = None, /, **more: str | float) -> xr.Dataset:
    """Adds columns, as in `derive(data, I="sick - healed - died")`. Each may use those before it.

    Put a name with spaces or signs in backticks: "`new cases` / 1000".
    """
    series = _series(data)
    for name, source in (checks.table(expressions, "derive") | more).items():
        if name in series.dims:
            raise DataError(
                f"derive: {name!r} names the {'dates' if name == 'time' else 'groups'}. Choose another name."
            )
        column = labelled_column(series, source, f"column {name!r}", {})
        periods = {period_of(column) for column in columns_in(series, source)} - {period_of(series)}
        series[name] = (column.dims, column.values, {PERIOD: periods.pop()} if len(periods) == 1 else {})
    return series


def columns_in(series: xr.Dataset, source: Source) -> list[xr.DataArray]:
    """The columns that a name or an expression reads."""
    whole = [column for name, column in series.items() if folded(name) == folded(source)]
    words = set(map(folded, mentioned(source)))
    return whole or [column for name, column in series.items() if folded(name) in words]


def column_values(
    series: xr.Dataset, source: Source, place: str, constants: Mapping[str, float] | None = None
) -> Array:
    """A column, or an expression of columns and `constants`. It is missing wherever one of them is."""
    return labelled_column(series, source, place, constants or {}).values


def labelled_column(series: xr.Dataset, source: Source, place: str, constants: Mapping[str, float]) -> xr.DataArray:
    """As `column_values`, over time and the groups of the columns that it reads."""
    names = list(map(str, series))
    if isinstance(source, str) and folded(source) in map(folded, names) and source not in constants:
        return series[find(source, names, place)]
    meanings = {name: var(name) for name in (*constants, *names)}
    for word in mentioned(source):
        if word not in meanings and folded(word) in map(folded, names):
            meanings[word] = var(find(word, names, place))
    try:
        tree = Scope(meanings).parse(source, place)
    except ModelError as error:
        raise DataError(str(error)) from None
    times, used = series["time"].values, [name for name in names if name in tree.names]
    days, *columns = xr.broadcast(xr.DataArray(elapsed(times, times[0]), dims="time"), *(series[name] for name in used))
    values: dict[str, Numbers] = {**constants, TIME.name: days.values}
    values |= {name: column.values for name, column in zip(used, columns, strict=True)}
    result = evaluate(tree, values) + np.zeros(days.shape)
    absent = np.isnan(sum((column.values for column in columns), np.zeros(days.shape)))
    if (bad := _at_any(~np.isfinite(result) & ~absent)).any():
        raise DataError(f"{place}: not finite on {spell(times[bad])}. Guard it with max() or where().")
    return days.copy(data=np.where(absent, np.nan, result))


def join(*tables: Table) -> xr.Dataset:
    """Several series on all their times; a column is missing where its own series has no row."""
    parts = [_series(table) for table in tables]
    names = [str(name) for part in parts for name in part]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise DataError(f"join: {', '.join(map(repr, twice))} is in more than one table. Use .rename() on one.")
    if len({part["time"].dtype.kind == "M" for part in parts}) != 1:
        raise DataError("join: give tables that all have dates, or all have plain numbers as times.")
    joined: xr.Dataset = xr.merge(parts, join="outer", combine_attrs="drop_conflicts")
    periods = {name: period_of(column) for part in parts for name, column in part.items()}
    joined["time"].attrs.pop(PERIOD, None)
    for name, period in periods.items():
        if period:
            joined["time" if len(set(periods.values())) == 1 else name].attrs[PERIOD] = period
    return joined
