"""Picking from a result what a figure shows, and naming it."""

import datetime
import json
import warnings
from collections.abc import Sequence

import xarray as xr
from matplotlib.axes import Axes

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.subscripts import split_key
from stochepi.fitting.result import Fit
from stochepi.model.model import Model
from stochepi.montecarlo.histogram import QUANTILES
from stochepi.numerics.arrays import Array
from stochepi.plot.style import time_axis
from stochepi.verbs.path_bands import BAND
from stochepi.verbs.solution import Solution, has_bands

Result = xr.Dataset | xr.DataArray | Solution
Moment = float | str | datetime.date  # a time, or a date if the model has a start

_NO_GROUPS = ("time", "path", "statistic")


def groups_of(values: xr.DataArray) -> list[str]:
    """The dimensions that are groups."""
    return [str(name) for name in values.dims if _is_group(values[name])]


def _is_group(coordinate: xr.DataArray) -> bool:
    """Labels are texts or whole numbers, while swept values are floats."""
    return coordinate.name not in _NO_GROUPS and coordinate.dtype.kind not in "fM"


def pick(result: Result, name: str | None, place: str, timed: bool, grouped: bool = False) -> xr.DataArray:
    """A result's variable over time, or else its outcome; by default the first such, with groups if `grouped`.

    The name may be that of an entry, such as "I['40+']".
    """
    if isinstance(result, Solution):
        if result.policy.axes:
            raise ModelError(f"{place}: a feedback policy has no one path. Draw ensemble(..., policy=solution.policy).")
        result = with_statistics(result.data) if has_bands(result) else result.data
    if isinstance(result, xr.DataArray):
        return result
    if not isinstance(result, xr.Dataset):
        raise ModelError(f"{place}: expected the Dataset of simulate() or ensemble(), got a {type(result).__name__}.")
    names = [str(k) for k, v in result.items() if ("time" in v.dims) == timed]
    if not names:
        raise ModelError(f"{place}: the result has no {'series' if timed else 'outcome'}. Ask for one with outcomes=.")
    name = name or next((k for k in names if grouped and groups_of(result[k])), names[0])
    is_entry = isinstance(name, str) and name not in names
    bare, indices = split_key(name, place) if is_entry else (name, ())
    values = result[checks.known(bare, names, place, "variable" if timed else "outcome")]
    groups = groups_of(values)
    if indices and len(indices) != len(groups):
        raise ModelError(f"{place}: {bare!r} has {len(groups)} group(s), not {len(indices)}. Give an index for each.")
    for group, index in zip(groups, indices, strict=False):
        if not index.name:
            labels = [str(label) for label in values[group].values]
            values = values.isel({group: labels.index(checks.known(str(index.label), labels, place, group))})
    return values


def with_statistics(bands: xr.Dataset) -> xr.Dataset:
    """The data of a network or a rule as those of an ensemble, with the mean and the band's two quantiles."""
    statistic_of = {share: statistic for statistic, share in QUANTILES.items()}
    suffixes = {"mean": ""} | {statistic_of[share]: f".{side}" for side, share in BAND.items()}
    variables = {}
    for name in bands.data_vars:
        if all(f"{name}{suffix}" in bands for suffix in suffixes.values()):
            rows = [bands.variables[f"{name}{suffix}"] for suffix in suffixes.values()]
            variables[name] = xr.Variable(("statistic", *rows[0].dims), [row.values for row in rows], rows[0].attrs)
    return xr.Dataset(variables, bands.coords).assign_coords(statistic=list(suffixes))


def reports_and_fitted(fit: Fit, series: str | None, place: str) -> tuple[xr.DataArray, xr.DataArray]:
    """An observed series or one entry of it, and the model's values; by default the first series with groups."""
    names = list(json.loads(fit.attrs["observe"]))
    reports = pick(fit.data[names], series, place, timed=True, grouped=True)
    labels = {name: x.item() for name, x in reports.coords.items() if not x.dims}
    return reports, fit.data[f"{reports.name}_fitted"].sel(labels)


def only(values: xr.DataArray, allowed: Sequence[str], place: str) -> xr.DataArray:
    """`values` over the `allowed` dimensions and then its groups; refused if a sweep has left it others."""
    groups = groups_of(values)
    for name in values.dims:
        if name not in allowed and name not in groups:
            raise ModelError(f"{place}: choose one value of {name!r} first, with .sel({name}=...).")
    return values.transpose(*(name for name in allowed if name in values.dims), *groups)


def over_time(values: xr.DataArray, place: str) -> xr.DataArray:
    """`values` over paths or statistics if it has them, then time, then its groups."""
    if "time" not in values.dims:
        raise ModelError(f"{place}: {name_of(values)} does not run over time. Choose a state, control or observable.")
    return only(values, ["path", "statistic", "time"], place)


def statistics(values: xr.DataArray) -> xr.DataArray:
    """Those of an ensemble, from paths if need be."""
    if "path" not in values.dims:
        return values
    has_gaps = bool(values.isnull().any())  # skipping them is slow, even if there are none
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN")  # a group with no value on any path is left blank
        quantiles = values.quantile(list(QUANTILES.values()), "path", skipna=has_gaps)
    quantiles = quantiles.rename(quantile="statistic").assign_coords(statistic=list(QUANTILES))
    mean = values.mean("path").expand_dims(statistic=["mean"])
    return xr.concat([mean, quantiles], "statistic").assign_attrs(values.attrs)


def one_statistic(values: xr.DataArray, statistic: str, place: str) -> tuple[xr.DataArray, str]:
    """One statistic over the paths, and its name. The values of a run without noise are returned as they are."""
    name = name_of(values)
    if "path" in values.dims and statistic == "mean":
        return values.mean("path", keep_attrs=True), f"mean of {name}" if values.sizes["path"] > 1 else name
    if "statistic" not in (values := statistics(values)).dims:
        return values, name
    checks.known(statistic, values["statistic"].values.tolist(), place, "statistic")
    return values.sel(statistic=statistic, drop=True), f"{statistic} of {name}"


def name_of(values: xr.DataArray) -> str:
    """The long name of a variable or a coordinate, or else its short one."""
    return str(values.attrs.get("long_name", "" if values.name is None else values.name))


def called(model: Model, name: str) -> str:
    """The long name of a state, a control or an entry of one, or else its own."""
    bare, indices = split_key(name, "plot")
    if bare not in model.labels:
        return name
    return ", ".join([model.labels[bare], *(str(index.label) for index in indices)])


def chosen(values: xr.DataArray) -> str:
    """The labels to which `values` has been narrowed, as in "age: 40+"."""
    single = [x for x in values.coords.values() if not x.dims and _is_group(x)]
    return ", ".join(f"{name_of(x)}: {x.item()}" for x in single)


def times_of(ax: Axes, values: xr.DataArray | xr.Dataset) -> tuple[Array, str]:
    """The dates of a result if it has them, or else its times, with their name. Dates get short labels on `ax`."""
    dated = "date" in values.coords and values["date"].dims == ("time",)
    times = values["date" if dated else "time"].values
    return times, time_axis(ax, times) if times.dtype.kind == "M" else name_of(values["time"])
