"""The values that users give to grouped names, as plain lists in the order of the labels.

Keywords hold nothing else, so a model can be printed, compared and saved. Labelled values are aligned here.
"""

import datetime
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from stochepi import checks, limits
from stochepi.errors import ModelError
from stochepi.expressions.clock import as_date, iso_text
from stochepi.expressions.groups import Family, Label
from stochepi.expressions.scope import SPARSE, Written
from stochepi.expressions.tokens import Source
from stochepi.numerics.arrays import Array

# A matrix is written by its entries if it has more cells than a reader takes in, and if that is the shorter form.
_LEAST_SPARSE_CELLS, _SPARSE_SHARE = 400, 1 / 4
_LARGEST_LABEL = 10**18  # it fits the integers of every file format


def group_labels(value: Any, place: str) -> int | list[Label]:
    """A group as written: a count, or its labels, which are all texts or all whole numbers."""
    if not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        return checks.count(value, place, most=limits.STATES)
    if isinstance(value, str | set | frozenset | Mapping):
        raise ModelError(f"{place}: expected a count, or a list of labels in their order, got {checks.shown(value)}.")
    labels: list[Any] = [label.item() if getattr(label, "shape", None) == () else label for label in value]
    if not 0 < len(labels) <= limits.STATES:
        raise ModelError(f"{place}: a group has 1 to {limits.STATES:,} labels, and this has {len(labels):,}.")
    if all(isinstance(label, int | float) and abs(label) < _LARGEST_LABEL and label % 1 == 0 for label in labels):
        labels = list(map(int, labels))
    elif bad := [label for label in labels if not (isinstance(label, str) and label.strip() and _prints(label))]:
        raise ModelError(
            f"{place}: {checks.shown(bad[0])} cannot be a label. Give texts of one line, or whole numbers."
        )
    seen = set()
    for label in labels:
        if label in seen:
            raise ModelError(f"{place}: the label {checks.shown(label)} is there twice. Give each once.")
        seen.add(label)
    return labels


def source_of(value: Any, place: str) -> Source:
    """One expression as its author gave it. A date becomes its text, in quotes."""
    is_date = isinstance(value, datetime.date) or getattr(getattr(value, "dtype", None), "kind", "") == "M"
    if is_date and (date := as_date(value, place)):
        return f"'{iso_text(date)}'"
    return checks.written(value, place)


def as_written(family: Family, value: Any, place: str, may_be_sparse: bool = False) -> Written:
    """The value of a name over these groups: one expression for all entries, nested lists, or the SPARSE form."""
    if not family.groups and _is_many(value):
        raise ModelError(
            f"{place}: expected a number, got {checks.shown(value)}. "
            f'A value for each label needs a key with its group, as in "{family.name}[age]".'
        )
    if not _is_many(value):
        return source_of(value, place)
    if hasattr(value, "tocoo") or (isinstance(value, Mapping) and _is_sparse_form(value, family)):
        return _matrix(family, *_listed_cells(family, value, place), may_be_sparse, place)
    array = aligned(family, value, place)
    if array.dtype.kind not in "iuf":
        items = [source_of(item, f"{place}, {entry}") for item, entry in zip(array.flat, family.entries, strict=True)]
        if any(isinstance(item, str) for item in items):
            return list(np.array(items, object).reshape(family.shape).tolist())
        array = np.reshape(items, family.shape)
    cells = np.argwhere(array)
    return _matrix(family, cells, array[tuple(cells.T)].astype(float), may_be_sparse, place)


def aligned(family: Family, value: Any, place: str) -> Array:
    """Lists, an array, a dict, or a pandas or xarray object, as an array over the groups in their own order."""
    labels: list[Any] = [None] * len(family.groups)  # those that the value has along each axis
    if isinstance(value, Mapping):
        inner = family.along(range(1, len(family.groups)))
        rows = [aligned(inner, row, place).tolist() if inner.groups else row for row in value.values()]
        value, labels[0] = rows, list(value)
    elif hasattr(value, "dims") and len(value.dims) == len(labels):
        others = iter([dim for dim in value.dims if dim not in family.dims])
        value = value.transpose(*(dim if dim in value.dims else next(others) for dim in family.dims))
        labels = [value.indexes.get(dim) for dim in value.dims]
    elif hasattr(value, "axes"):
        value = value.unstack() if value.ndim == 1 and value.index.nlevels == len(labels) == 2 else value
        value = value.T if [axis.name for axis in value.axes] == list(family.dims[::-1]) else value
        if len(value.axes) == len(labels):
            labels = [
                axis if _holds_labels(axis, own) else None for axis, own in zip(value.axes, family.labels, strict=True)
            ]
    array = np.asarray(value) if hasattr(value, "shape") else _nested(value)
    if array.ndim == len(labels):
        for axis, found in enumerate(labels):
            if found is not None:
                array = array.take(family.order_of(axis, list(found), place), axis)
    if array.shape != family.shape:
        wanted = " by ".join(f"{size} ({group})" for group, size in zip(family.groups, family.shape, strict=True))
        got = " by ".join(map(str, array.shape)) or "a single one"
        raise ModelError(f"{place}: the shape is wrong. Expected {wanted} values, got {got}.")
    return array.astype(float) if array.dtype.kind == "b" else array


def _holds_labels(axis: Any, labels: tuple[Label, ...]) -> bool:
    """Whether a pandas axis is more than the count from 0 that pandas makes up, or the group is those numbers too."""
    return list(axis) != list(range(len(axis))) or set(axis) == set(labels)


def _nested(lists: Any) -> Array:
    """An array that keeps texts and numbers apart. Rows of unequal length stay items."""
    try:
        array = np.array(lists)
    except ValueError:
        return np.fromiter(lists, object)
    return array if array.dtype.kind in "iufb" else np.array(lists, object)


def _is_many(value: Any) -> bool:
    return isinstance(value, list | tuple | range | Mapping) or bool(getattr(value, "ndim", 0))


def _prints(label: str) -> bool:
    """Whether every file format can hold it."""
    return not any(ord(letter) < 32 or 0xD800 <= ord(letter) < 0xE000 for letter in label)


def _is_sparse_form(value: Mapping[Any, Any], family: Family) -> bool:
    return list(value) == [SPARSE] and family.labels[0] != (SPARSE,)


def _listed_cells(family: Family, value: Any, place: str) -> tuple[Array, Array]:
    """The positions, over (cell, group), and the numbers of a scipy sparse matrix or of the SPARSE form."""
    if hasattr(value, "tocoo"):
        if value.shape != family.shape:
            raise ModelError(f"{place}: the shape is wrong. Expected {family.shape}, got {value.shape}.")
        matrix = value.tocoo(copy=True)
        matrix.sum_duplicates()
        return np.column_stack([matrix.row, matrix.col]), matrix.data.astype(float)
    cells = {}
    for row in checks.items(value[SPARSE], place):
        if not isinstance(row, list | tuple) or len(row) != len(family.groups) + 1:
            wanted = ", ".join(family.groups)
            raise ModelError(f"{place}: each entry of a sparse matrix is [{wanted}, number], got {checks.shown(row)}.")
        positions = tuple(family.position(axis, label, place) for axis, label in enumerate(row[:-1]))
        if positions in cells:
            raise ModelError(f"{place}: {family.entry(positions)} is given twice. Give each entry once.")
        cells[positions] = checks.number(row[-1], place)
    return np.array(list(cells), int).reshape(-1, len(family.groups)), np.array(list(cells.values()))


def _matrix(family: Family, cells: Array, numbers: Array, may_be_sparse: bool, place: str) -> Written:
    """Numbers at these positions and zeros elsewhere, in the one form that equal values have."""
    for positions in cells[np.isnan(numbers)].tolist():
        raise ModelError(f"{place}: {family.entry(tuple(positions))} is NaN. Give a number.")
    cells, numbers = cells[numbers != 0], numbers[numbers != 0]
    is_sparse = len(family.groups) > 1 and family.size > max(_LEAST_SPARSE_CELLS, len(numbers) / _SPARSE_SHARE)
    if is_sparse and may_be_sparse:
        order = np.lexsort(cells.T[::-1])
        rows = zip(cells[order].tolist(), numbers[order].tolist(), strict=True)
        return {SPARSE: [[*map(tuple.__getitem__, family.labels, positions), number] for positions, number in rows]}
    dense = np.zeros(family.shape)
    dense[tuple(cells.T)] = numbers
    return list(dense.tolist())
