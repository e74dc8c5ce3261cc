"""Data by group beside a model's groups: which dimension or column holds each group, and which label is which."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.data.cells import Table, folded, written
from stochepi.data.layout import Layout
from stochepi.data.numbers import readings
from stochepi.data.reading import Request, read_table
from stochepi.data.selection import Wanted
from stochepi.data.series import is_series, read_series, sole_layout
from stochepi.data.sources import read_sheets
from stochepi.data.time_columns import time_columns
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array

Groups = Mapping[str, Sequence[str | int]]  # the labels of each group
NOWHERE = -1  # as the position of a label that is not there
_MOST_HINTS = 5000  # labels among which the nearest is sought


def read_grouped(data: Table, groups: Groups, measured: Collection[str]) -> xr.Dataset:
    """As `read_series`, but a Dataset keeps its groups, and a long table gets those of `groups` that it has.

    `measured` are names of columns that are known to hold no labels.
    """
    if isinstance(data, xr.DataArray) and data.ndim > 1:
        data = data.to_dataset(name="value" if data.name is None else data.name)
    if isinstance(data, xr.Dataset):
        return _with_its_groups(data)
    if not groups:
        return read_series(data)
    layout = sole_layout(read_sheets(data, None, None), Request())
    by, where = list[str](), dict[str, Wanted]()
    for group, labels in groups.items():
        if (column := _column_of_labels(layout, group, labels, [*measured, *groups, *by])) is not None:
            by.append(layout.names[column])
            cells = layout.sheet.labels(column, layout.rows).cells
            # Rows that are asked for by name are never taken for totals, even if one group is the sum of the others.
            if NOWHERE not in positions(cells, labels):
                where[layout.names[column]] = cells
    return read_table(layout, Request(by=by, where=where))


def _with_its_groups(data: xr.Dataset) -> xr.Dataset:
    if len(data.dims) < 2:
        return read_series(data)
    if "time" not in data.dims:
        dated = [name for name in data.dims if data[name].dtype.kind == "M" or folded(name) in ("date", "day", "t")]
        if len(dated) != 1:
            raise DataError('data: it has no dimension "time". Say which holds the times, with .rename(...="time").')
        data = data.drop_vars("time", errors="ignore").rename({dated[0]: "time"})
    columns = {name: column for name, column in data.items() if column.dtype.kind in "iuf"}
    constant = {
        name: column.expand_dims(time=data["time"]) for name, column in columns.items() if "time" not in column.dims
    }
    series = data[list(columns)].assign(constant)
    if "time" in series.coords and is_series(series := series.sortby("time")):
        return series.astype(float).transpose("time", ...)
    return read_series(data, by=[str(name) for name in data.dims if name != "time"])


def _column_of_labels(layout: Layout, group: str, labels: Sequence[str | int], taken: list[str]) -> int | None:
    """The column that is named as a group, or else the one that mostly holds its labels."""
    names = list(map(folded, layout.names))
    if folded(group) in names:
        return names.index(folded(group))
    times = layout.date_columns or time_columns(layout, layout.rows, [], None).columns
    found = []
    for column, name in enumerate(names):
        if column not in times and name not in map(folded, taken):
            cells = [cell for cell in layout.sheet.labels(column, layout.rows).cells if cell != ""]
            if cells and 2 * np.sum(positions(cells, labels) != NOWHERE) >= len(cells):
                found.append(column)
    if len(found) > 1:
        options = " or ".join(repr(layout.names[column]) for column in found)
        raise DataError(
            f"{layout.sheet.place}: the labels of {group!r} may be in {options}. "
            f"Say which with read_series(data, by={layout.names[found[0]]!r}) (--by)."
        )
    return found[0] if found else None


def positions(found: Iterable[object], labels: Iterable[object]) -> Array:
    """Where each of `found` stands among `labels`: as it is written, or else in any letter case, or as a number."""
    places: dict[object, int] = {}
    for k, label in enumerate(labels):
        for spelling in _spellings(label):
            places[spelling] = NOWHERE if spelling in places else k
    result = []
    for label in found:
        result.append(next((places[spelling] for spelling in _spellings(label) if spelling in places), NOWHERE))
    return np.array(result, int)


def _spellings(label: object) -> list[tuple[str, object]]:
    """From the strictest to the loosest."""
    text = label if isinstance(label, str) else written(label)
    number = [("number", value) for mark, value in readings(text).items() if mark == "." and "%" not in text]
    return [("text", text), ("folded", folded(text)), *number]


def stacked(series: xr.Dataset, name: str, group: str, labels: Sequence[str | int]) -> xr.Dataset:
    """A table whose columns are all labels of a group, as one variable over that group. Any other stays as it is."""
    if set(series.dims) != {"time"} or NOWHERE in positions(series, labels):
        return series
    return series.to_dataarray(group).transpose("time", ...).to_dataset(name=name)


def groups_in(column: xr.DataArray) -> list[str]:
    """The dimensions of a column beside time."""
    return [str(name) for name in column.dims if name != "time"]


def at_label(column: xr.DataArray, label: str | int, place: str) -> xr.DataArray:
    """The part of a column that has a label, in the one dimension that holds it."""
    found = {name: int(positions([label], column[name].values)[0]) for name in groups_in(column)}
    holding = {name: k for name, k in found.items() if k != NOWHERE}
    if len(holding) > 1:
        raise DataError(f"{place}: {label!r} is a label of {' and '.join(map(repr, holding))}. Pick it with .sel().")
    if not holding:
        known = [written(other) for name in found for other in column[name].values[:_MOST_HINTS]]
        raise DataError(f"{place}: the data have no label {label!r}. {checks.hint(label, known)}")
    return column.isel(holding, drop=True)


def aligned(column: xr.DataArray, wanted: Groups, all_groups: Collection[str], place: str) -> Array:
    """A column's values over (time, *wanted), in the order of their labels; NaN for a label that it lacks.

    `wanted` are dimensions of a result, and `all_groups` the names of the model's groups.
    """
    paired = _paired(column, wanted, all_groups, place)
    spare = [name for name in groups_in(column) if name not in paired.values()]
    for name in spare:
        # A long table repeats a total on the row of each label.
        if not (column.isel({name: 0}, drop=True).broadcast_equals(column.drop_vars(name, errors="ignore"))):
            label = column[name].values.item(0)
            raise DataError(
                f"{place}: each time repeats in the data, once for each {name!r}. Observe each with an index, as in "
                f'"cases[a]"; their total, as "sum(cases)"; or pick one with .sel({ {name: label} }) or '
                f"where={ {name: label} }."
            )
    places = [_places(column, paired[group], group, labels, place) for group, labels in wanted.items()]
    values = np.full((column.sizes["time"], *map(len, wanted.values())), np.nan)
    ordered = column.isel(dict.fromkeys(spare, 0)).transpose("time", *(paired[group] for group in wanted))
    values[np.ix_(np.arange(len(values)), *places)] = ordered.values
    return values


def _paired(column: xr.DataArray, wanted: Groups, all_groups: Collection[str], place: str) -> dict[str, str]:
    """The data's dimension for each wanted one: that of the same name, or else the only one that it can be."""
    by_name = {folded(name): name for name in groups_in(column)}
    paired = {group: by_name[folded(group)] for group in wanted if folded(group) in by_name}
    named = set(map(folded, all_groups))
    for group in [group for group in wanted if group not in paired]:
        left = [name for name in groups_in(column) if name not in paired.values() and folded(name) not in named]
        alike = [name for name in left if (positions(column[name].values, wanted[group]) != NOWHERE).any()]
        options = alike or left
        if not options:
            raise DataError(
                f"{place}: the data are not by {group!r}; they are over {', '.join(map(str, column.dims))}. Keep the "
                "column of labels with read_series(data, by=...) (--by). Where each group has a column of its own, "
                f'observe single entries, as in "I[{wanted[group][0]!r}]".'
            )
        others = [other for other in wanted if other != group and other not in paired]
        rivals = [other for other in others if NOWHERE not in positions(column[options[0]].values, wanted[other])]
        if len(options) > 1 or rivals:
            raise DataError(
                f"{place}: it is not clear which of {' and '.join(map(repr, left))} in the data is {group!r}. "
                f"Say so with .rename({ {options[0]: group} })."
            )
        paired[group] = options[0]
    return paired


def _places(column: xr.DataArray, dimension: str, group: str, labels: Sequence[str | int], place: str) -> Array:
    """Where each label of the data stands in the model's group. Data without labels are taken in order, if complete."""
    found = column[dimension].values
    if dimension not in column.coords:
        if len(found) != len(labels):
            raise DataError(
                f"{place}: {dimension!r} has {len(found)} entries and no labels in the data, and the model's {group!r} "
                f"has {len(labels)}. Label them with .assign_coords()."
            )
        return np.arange(len(labels))
    places = positions(found, labels)
    if unknown := [written(label) for label in found[places == NOWHERE]]:
        listed = checks.shorten(", ".join(map(repr, unknown)), checks.LIST_WIDTH)
        raise DataError(
            f"{place}: the model's {group!r} has no label {listed}. "
            f"{checks.hint(unknown[0], map(str, labels[:_MOST_HINTS]))} Rename those in the data, or leave them out "
            "with where= (--where) or .drop_sel()."
        )
    if len(twice := np.flatnonzero(np.bincount(places, minlength=1) > 1)):
        raise DataError(f"{place}: the data have {group} {labels[twice[0]]!r} twice. Add them up, or leave one out.")
    return places
