"""A model's inputs: tables over time, held or interpolated.

Whatever an input was given as, the model's keywords hold its numbers as plain lists. So a pickle, a scenario's text
and a saved result are whole without the file that it came from.
"""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from stochepi import checks, limits
from stochepi.errors import ModelError
from stochepi.expressions.clock import Clock
from stochepi.expressions.groups import Family
from stochepi.expressions.tree import Expr, apply, array_leaf
from stochepi.expressions.variables import TIME
from stochepi.model.input_rows import Rows, moments, next_time, numbers, written
from stochepi.numerics.arrays import Array
from stochepi.system.equations import Table

_OPERATIONS = {"held": "held", "linear": "interpolated"}  # for each value of "between"
_SETTINGS = ("between", "until")
_FORMS = (
    'Give a Series or a DataArray over times or dates, {"times": [...], "values": [...]}, '
    'or {"file": "doses.csv", "column": "doses"}.'
)


def input_keywords(family: Family, value: Any, clock: Clock, place: str) -> dict[str, Any]:
    """An input as the model's keywords hold it: rising times, and values over (time, *groups) in the labels' order."""
    source = checks.table(value, place) if _is_keywords(value) else {"values": value}
    between = checks.known(source.get("between", "held"), _OPERATIONS, f"{place}: between", "choice")
    if isinstance(source.get("values"), Real) and "times" not in source:
        constant = np.full((1, *family.shape), checks.number(source["values"], place))
        source = {"until": math.inf, **source, "times": [min(clock.origin, 0.0)], "values": constant}
    rows = _complete(_in_order(_rows(source, family, place), family, place), family, clock, place)
    keywords = {"times": written(rows.times), "values": rows.values.tolist(), "between": between}
    if "until" in source:
        keywords["until"] = _until(source["until"], rows.times, clock, place)
    elif between == "held" and rows.ends is not None:
        following = next_time(rows.times)
        if following is None or following[0] != rows.ends[-1]:  # the times alone do not tell when the last period ends
            keywords["until"] = written(rows.ends[-1:])[0]
    return keywords


def input_trees(family: Family, keywords: Mapping[str, Any], clock: Clock, place: str) -> tuple[dict[str, Expr], Table]:
    """The tree of each entry of an input, and how far the input reaches."""
    times, operation = moments(keywords["times"], place), _OPERATIONS[keywords["between"]]
    leaf, columns = array_leaf(_on_clock(times, clock, place)), np.reshape(keywords["values"], (len(times), -1)).T
    trees = [apply(operation, leaf, array_leaf(column), TIME + clock.offset) for column in columns]
    if "until" in keywords:
        end = math.inf if keywords["until"] == math.inf else clock.time(keywords["until"], place)
    else:
        following = next_time(times) if operation == "held" else None
        end = float(_on_clock(times if following is None else following, clock, place)[-1])
    return dict(zip(family.entries, trees, strict=True)), Table(end)


def replacement(old: Mapping[str, Any], value: Any) -> Any:
    """A new `value` for an input, which is interpolated if the `old` one was, unless it says otherwise."""
    return {"between": old["between"], **(value if _is_keywords(value) else {"values": value})}


def _is_keywords(value: Any) -> bool:
    return isinstance(value, Mapping) and not hasattr(value, "dims")  # a Dataset is a mapping too


def _rows(source: Mapping[str, Any], family: Family, place: str) -> Rows:
    if "file" in source:
        from stochepi.model.input_frames import READING_OPTIONS, file_rows

        _check_keys(source, ("file", "column", *READING_OPTIONS), place)
        return file_rows(source, family, place)
    if not {"times", "values"} & source.keys():
        raise ModelError(f"{place}: it has no values and names no file. {_FORMS}")
    _check_keys(source, ("times", "values"), place)
    values = source.get("values")
    if "times" in source and values is not None:
        return _listed_rows(moments(source["times"], place), values, family, place)
    if not (hasattr(values, "dims") or hasattr(values, "axes")):
        raise ModelError(f"{place}: expected values with their times, got {checks.shown(values)}. {_FORMS}")
    from stochepi.model.input_frames import labelled_rows

    return labelled_rows(values, family, place)


def _check_keys(source: Mapping[str, Any], own: tuple[str, ...], place: str) -> None:
    for key in source:
        checks.known(key, (*own, *_SETTINGS), place, "key")


def _listed_rows(times: Array, values: Any, family: Family, place: str) -> Rows:
    """Those of `values` that stand beside their times. With one group they may be a column for each label."""
    if len(family.groups) == 1 and (isinstance(values, Mapping) or hasattr(values, "columns")):
        columns = dict(values.items())
        return Rows(times, numbers(list(columns.values()), place).T, [list(columns)])
    if family.groups and hasattr(values, "dims") and set(family.dims) < set(values.dims):
        values = values.transpose(..., *family.dims)
        return Rows(times, numbers(values, place), [values.indexes.get(dim) for dim in family.dims])
    return Rows(times, numbers(values, place), [None] * len(family.groups))


def _in_order(rows: Rows, family: Family, place: str) -> Rows:
    """The rows by rising time, with the labels in the model's order."""
    times, values = rows.times, rows.values
    if not len(times):
        raise ModelError(f"{place}: it has no rows. Give at least one time and its value.")
    if values.size > limits.INPUT_NUMBERS:
        raise ModelError(
            f"{place}: its {values.size:,} numbers are over the limit of {limits.INPUT_NUMBERS:,}. "
            "Keep only the times that you need, or use coarser ones."
        )
    for axis, found in enumerate(rows.labels):
        if found is not None and values.ndim == 1 + len(rows.labels):
            values = values.take(family.order_of(axis, list(found), place), axis + 1)
    if values.shape != (len(times), *family.shape):
        sizes = zip(("time", *family.groups), (len(times), *family.shape), strict=True)
        wanted, got = " by ".join(f"{size} ({dim})" for dim, size in sizes), " by ".join(map(str, values.shape))
        raise ModelError(f"{place}: the shape is wrong. Expected {wanted} values, got {got or 'a single one'}.")
    order = np.argsort(times, kind="stable")
    times = times[order]
    for twice in times[1:][times[1:] == times[:-1]][:1]:
        raise ModelError(f"{place}: the time {_shown(twice)} is given twice. Give each time one row.")
    return Rows(times, values[order], [], None if rows.ends is None else rows.ends[order])


def _complete(rows: Rows, family: Family, clock: Clock, place: str) -> Rows:
    """The rows without empty ones at the end, and without any gap that is over by the initial time."""
    times, flat = _on_clock(rows.times, clock, place), rows.values.reshape(len(rows.times), -1)
    filled = np.flatnonzero(~np.isnan(flat).all(axis=1))
    if not len(filled):
        raise ModelError(f"{place}: all its values are missing. Check the column.")
    in_force = min(int(np.searchsorted(times, clock.origin, "right")) - 1, filled[-1])
    if in_force < 0:
        raise ModelError(
            f"{place}: it begins at {clock.shown(times[0] - clock.origin)}, and the model at {clock.shown(0)}. "
            "Add a row for that time, with 0 if there was nothing yet; or start the model later."
        )
    gaps = np.flatnonzero(np.isnan(flat[:in_force]).any(axis=1))
    kept = slice(gaps[-1] + 1 if len(gaps) else 0, filled[-1] + 1)
    for row, column in np.argwhere(~np.isfinite(flat[kept]))[:1]:
        which, when = f" of {family.entries[column]}" if family.groups else "", _shown(rows.times[kept][row])
        if np.isinf(flat[kept][row, column]):
            raise ModelError(f"{place}: the value{which} at {when} is infinite. Give a finite number.")
        raise ModelError(
            f"{place}: the value{which} at {when} is missing (NaN). Fill it in, as with fillna(0); or leave its row "
            "out, as with dropna(), and the rows around it will stand in."
        )
    return Rows(rows.times[kept], rows.values[kept], [], None if rows.ends is None else rows.ends[kept])


def _until(value: Any, times: Array, clock: Clock, place: str) -> float | str:
    """The time up to which the last value holds, as the keywords have it."""
    if isinstance(value, Real | str) and value in (math.inf, "inf"):
        return math.inf
    until = moments([value], f"{place}: until")
    if _on_clock(until, clock, place)[0] < _on_clock(times, clock, place)[-1]:
        raise ModelError(
            f"{place}: until is {_shown(until[0])}, before its last row at {_shown(times[-1])}. Give a later time."
        )
    kept: float | str = written(until)[0]
    return kept


def _on_clock(times: Array, clock: Clock, place: str) -> Array:
    """The user's times of some numbers or dates."""
    if times.dtype.kind != "M":
        return times
    if clock.start is None:
        raise ModelError(
            f"{place}: its times are dates, and the model has none for time 0. "
            f'Give the model start="{_shown(times[0])}" or a later date, or give the times as numbers.'
        )
    return np.asarray((times - np.datetime64(clock.start)) / np.timedelta64(1, "D"))


def _shown(time: Any) -> str:
    return str(time).removesuffix("T00:00:00") if isinstance(time, np.datetime64) else f"t = {time:g}"
