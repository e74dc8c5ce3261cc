"""Values over groups, as callers pass them to verbs and policies and get them back."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.groups import Family
from stochepi.numerics.arrays import Array, float_if_scalar


class ByName(dict[str, Any]):
    """Values by name, with a labelled array for a grouped one. One entry can be looked up too, as `["v['40+']"]`."""

    def __init__(self, families: Iterable[Family], entries: Sequence[str], values: Array, dims: Sequence[str]) -> None:
        """`values` are over (*dims, entry). An entry of no whole family keeps its own name."""
        super().__init__()
        self._columns, self._values = {entry: k for k, entry in enumerate(entries)}, values
        whole = {entry: family for family in families if self._has(family) for entry in family.entries}
        for entry in entries:
            if (family := whole.get(entry)) is None:
                self[entry] = self.__missing__(entry)
            elif family.name not in self:
                block = values[..., [self._columns[own] for own in family.entries]]
                self[family.name] = as_labelled(family, block.reshape(block.shape[:-1] + family.shape), dims)

    def _has(self, family: Family) -> bool:
        return bool(family.groups) and all(entry in self._columns for entry in family.entries)

    def __missing__(self, entry: str) -> Any:
        return float_if_scalar(self._values[..., self._columns[entry]])


def as_labelled(family: Family, values: Array, dims: Sequence[str] = ()) -> Any:
    """The DataArray of a family's values over (*dims, *groups)."""
    import xarray as xr

    return xr.DataArray(values, family.coords, (*dims, *family.dims), family.name)


def is_labelled(family: Family, value: object) -> bool:
    """Whether a value says for itself which of its numbers belongs to which label."""
    if isinstance(value, Mapping) or hasattr(value, "columns"):
        return True
    if hasattr(value, "dims"):
        return not set(family.dims).isdisjoint(value.dims)
    if hasattr(value, "iloc") and hasattr(value, "index"):  # a Series that was given no index is a plain list
        return value.index.name in family.dims or not hasattr(value.index, "step")
    return False


def groups_last(family: Family, value: Any, place: str) -> Array:
    """The numbers of a grouped name over (..., *groups), in the model's order of labels.

    A number stands for every entry, and a list has its groups last. A dict, a Series, the columns of a DataFrame and
    the dimensions of a DataArray are matched by label.
    """
    try:
        if isinstance(value, list | tuple) and any(is_labelled(family, item) for item in value):
            array = np.array([groups_last(family, item, place) for item in value])
        elif is_labelled(family, value) or _ends_in_other_labels(value):
            array = _aligned(family, value, place)
        else:
            array = np.asarray(value, float)
    except ModelError:
        raise
    except (TypeError, ValueError):
        raise ModelError(f"{place}: expected numbers over {_groups(family)}, got {checks.shown(value)}.") from None
    if array.ndim and array.shape[-len(family.shape) :] != family.shape:
        raise ModelError(
            f"{place}: expected numbers whose last dimensions are {_groups(family)}, got the shape {array.shape}."
        )
    return array if array.ndim else np.full(family.shape, array)


def _ends_in_other_labels(value: Any) -> bool:
    """Whether it is a DataArray whose last dimension has labels, which reading it by position would ignore."""
    return any(dim in getattr(value, "coords", ()) for dim in getattr(value, "dims", ())[-1:])


def _aligned(family: Family, value: Any, place: str) -> Array:
    if hasattr(value, "dims"):
        return _aligned_by_dimension(family, value, place)
    if len(family.groups) > 1:
        raise ModelError(f"{place}: give a DataArray with the dimensions {', '.join(family.dims)}, or nested lists.")
    if isinstance(value, Mapping):
        found, array = list(value), np.stack(np.broadcast_arrays(*value.values()), -1).astype(float)
    else:
        found, array = list(value.columns if hasattr(value, "columns") else value.index), np.asarray(value, float)
    return array[..., family.order_of(0, found, place)]


def _aligned_by_dimension(family: Family, value: Any, place: str) -> Array:
    for axis, dim in enumerate(family.dims):
        if dim not in value.dims:
            raise ModelError(f"{place}: it has no dimension {dim!r}. Name the dimension of that group so.")
        if dim in value.coords:
            value = value.isel({dim: family.order_of(axis, value[dim].values.tolist(), place)})
    return np.asarray(value.transpose(..., *family.dims), float)


def _groups(family: Family) -> str:
    return " by ".join(f"{group} ({size})" for group, size in zip(family.groups, family.shape, strict=True))
