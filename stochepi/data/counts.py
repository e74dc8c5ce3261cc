"""From published counts to compartments. Each helper takes whatever `read_series` takes."""

from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.data.cells import Table, find, folded
from stochepi.data.dates import elapsed, spell
from stochepi.data.periods import PERIOD, every_period, period_of
from stochepi.data.series import read_series
from stochepi.errors import DataError, ModelError, warn
from stochepi.expressions.parser import Scope, Source, mentioned
from stochepi.expressions.tree import evaluate, var
from stochepi.expressions.variables import TIME
from stochepi.numerics.arrays import Array, Numbers

# Times are regular if each gap is a whole number of the shortest, to this rounding. A calendar that would be mostly
# holes, by its typical gap or by its mean one, belongs to reports that are simply irregular.
_ROUNDING, _MOST_TYPICAL_GAP, _MOST_MEAN_GAP = 1e-6, 2.5, 100


def calendar(times: Array, period: str = "") -> Array | None:
    """Every time that a regular series should have, the absent ones too; None if it is not regular."""
    if len(times) < 2:
        return None
    if period:
        return every_period(times, period)
    gaps = np.diff(times)
    steps = gaps / gaps.min()
    if abs(steps - steps.round()).max() > _ROUNDING:
        return None
    if np.median(steps) > _MOST_TYPICAL_GAP or steps.sum() > _MOST_MEAN_GAP * len(steps):
        return None
    slots = np.append(0, np.cumsum(steps.round().astype(int)))
    whole: Array = times[0] + gaps.min() * np.arange(slots[-1] + 1)
    whole[slots] = times
    return whole


def absent_times(times: Array, period: str = "") -> Array:
    """The times for which a regular series has no row."""
    whole = calendar(times, period)
    return times[:0] if whole is None else np.setdiff1d(whole, times)


def _completed(data: Table, columns: Iterable[str] | None) -> tuple[xr.Dataset, list[str]]:
    """The series with a row of NaN for each absent time, and the columns meant."""
    series = read_series(data)
    if (times := calendar(series["time"].values, period_of(series))) is not None:
        series = series.reindex(time=xr.DataArray(times, dims="time", attrs=series["time"].attrs))
    names = list(map(str, series))
    return series, [find(name, names, "columns") for name in checks.items(columns, "columns")] or names


def _refilled(column: xr.DataArray, values: Array, **attrs: str) -> tuple[str, Array, dict[str, str]]:
    """A column with other values, which cover the same periods."""
    return "time", values, attrs | ({PERIOD: column.attrs[PERIOD]} if PERIOD in column.attrs else {})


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
        totals = series[name].values
        known = np.flatnonzero(~np.isnan(totals))
        fallen = known[1:][np.diff(totals[known]) < 0]
        if len(fallen) and falls is None:
            raise DataError(
                f"{name!r}: the cumulative count falls on {spell(times[fallen])} (first to {totals[fallen[0]]:g}). "
                'Choose falls="keep", "missing" or "revise".'
            )
        if falls == "revise":
            totals = np.fmin.accumulate(totals[::-1])[::-1] + 0 * totals
        counts = np.diff(totals, prepend=np.nan)
        spanned = np.arange(known[0] + 1, known[-1] + 1) if len(known) else known
        if len(lost := spanned[np.isnan(counts[spanned])]):
            warn(f"{name!r}: gaps leave no count for {spell(times[lost])}. Use fill_gaps() first to fill them.")
        series[name] = _refilled(series[name], np.where(counts < 0, np.nan, counts) if falls == "missing" else counts)
        if len(fallen):
            series[name].attrs["falls"] = spell(times[fallen], len(fallen))
    return series


def to_cumulative(data: Table, columns: Iterable[str] | None = None, *, initial: float | None = None) -> xr.Dataset:
    """Turns `columns` (default all) into running totals from `initial`, or from 0. A gap is an error with its date.

    If the first count is missing, as `to_daily` leaves it, `initial` is needed and is the first total.
    """
    series, names = _completed(data, columns)
    before = 0.0 if initial is None else checks.number(initial, "initial")
    for name in names:
        counts = series[name].values.copy()
        if np.isnan(counts[0]) and initial is None:
            raise DataError(
                f"{name!r}: it has no count for {spell(series['time'].values[:1])}, its first time. "
                "Give the total at that time as initial=."
            )
        counts[0] = np.nan_to_num(counts[0])
        if np.isnan(counts).any():
            raise DataError(
                f"{name!r}: it has no count for {spell(series['time'].values[np.isnan(counts)])}, so later totals "
                'are unknown. Use fill_gaps() first, with "zero" if there were none.'
            )
        series[name] = _refilled(series[name], before + np.cumsum(counts))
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
        values = series[name].values
        known = ~np.isnan(values)
        if method == "zero":
            filled = np.where(known, values, 0.0)
        elif method == "previous" or not known.any():
            filled = values[np.maximum.accumulate(np.where(known, np.arange(len(values)), 0))]
        else:
            filled = np.interp(days, days[known], values[known], left=np.nan, right=np.nan)
        series[name] = _refilled(series[name], filled, filled=spell(times[~known & ~np.isnan(filled)], len(times)))
    return series


def derive(data: Table, expressions: Mapping[str, str | float] | None = None, /, **more: str | float) -> xr.Dataset:
    """Adds columns, as in `derive(data, I="sick - healed - died")`. Each may use those before it.

    Put a name with spaces or signs in backticks: "`new cases` / 1000".
    """
    series = read_series(data)
    for name, source in (checks.table(expressions, "derive") | more).items():
        if name == "time":
            raise DataError("derive: 'time' names the dates. Choose another name.")
        values = column_values(series, source, f"column {name!r}")
        periods = {period_of(column) for column in columns_in(series, source)} - {period_of(series)}
        series[name] = ("time", values, {PERIOD: periods.pop()} if len(periods) == 1 else {})
    return series


def columns_in(series: xr.Dataset, source: Source) -> list[xr.DataArray]:
    """The columns that a name or an expression reads."""
    whole = [column for name, column in series.items() if folded(name) == folded(source)]
    words = {folded(word.strip("`")) for word in mentioned(source)}
    return whole or [column for name, column in series.items() if folded(name) in words]


def column_values(
    series: xr.Dataset, source: Source, place: str, constants: Mapping[str, float] | None = None
) -> Array:
    """A column, or an expression of columns and `constants`. It is missing wherever one of them is."""
    names = list(map(str, series))
    if isinstance(source, str) and folded(source) in map(folded, names) and source not in (constants or {}):
        return np.asarray(series[find(source, names, place)].values)
    values: dict[str, Numbers] = {**(constants or {}), **{name: series[name].values for name in names}}
    meanings = {name: var(name) for name in values}
    for word in (word.strip("`") for word in mentioned(source)):
        if word not in meanings and folded(word) in map(folded, names):
            meanings[word] = var(find(word, names, place))
    try:
        tree = Scope(meanings).parse(source, place)
    except ModelError as error:
        raise DataError(str(error)) from None
    times = series["time"].values
    result = evaluate(tree, values | {TIME.name: elapsed(times, times[0])}) + np.zeros(len(times))
    absent = np.isnan(sum((values[name] for name in tree.names & values.keys()), np.zeros(len(times))))
    if (bad := ~np.isfinite(result) & ~absent).any():
        raise DataError(f"{place}: not finite on {spell(times[bad])}. Guard it with max() or where().")
    return np.where(absent, np.nan, result)


def join(*tables: Table) -> xr.Dataset:
    """Several series on all their times; a column is missing where its own series has no row."""
    parts = [read_series(table) for table in tables]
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
