"""The argument `free`: the entries that each name stands for, and their bounds."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.groups import Family
from stochepi.model.model import Model, equations_of
from stochepi.model.values import aligned

Range = tuple[float, float]


@dataclass(frozen=True)
class FreeNames:
    """What is free. Entries of the `whole` families are reported together, and the others one by one."""

    ranges: dict[str, Range]  # by entry
    whole: list[Family]


def free_names(model: Model, free: Mapping[str, Any]) -> FreeNames:
    """Reads "beta", "beta[age]" and "beta['40+']", each with (low, high) or with a table of those by label."""
    equations, found = equations_of(model), FreeNames({}, [])
    for key, bounds in checks.table(free, "free").items():
        named = equations.scope.subscripted(key, "free", [*model.parameters, *model.states], "parameter or state")
        place, family = f"free {key!r}", named.family
        entries = equations.scope.entries(key, place)
        is_whole = 0 < len(named.indices) == len(family.groups) and len(entries) == family.size
        if is_whole and isinstance(bounds, Mapping):
            ranges = _by_label(model, family, bounds, place)
        elif is_whole and isinstance(bounds, list) and [type(pair) for pair in bounds] == [tuple] * family.shape[0]:
            ranges = _by_label(model, family, dict(zip(family.labels[0], bounds, strict=True)), place)
        else:
            ends = [_ends(model, family if is_whole else None, end, place) for end in checks.pair(bounds, place)]
            lows, highs = np.broadcast_to(np.transpose(np.broadcast_arrays(*ends)), (len(entries), 2)).T.tolist()
            ranges = dict(zip(entries, zip(lows, highs, strict=True), strict=True))
        for entry, (low, high) in ranges.items():
            if entry in found.ranges:
                raise ModelError(f"{place}: {entry} is free already. Name it once; bounds may be lists, by label.")
            if not low < high:
                raise ModelError(f"free {entry!r}: ({low:g}, {high:g}) is empty. Give (low, high).")
        found.ranges.update(ranges)
        if is_whole and len(ranges) == len(entries):
            found.whole.append(family)
    return found


def _by_label(model: Model, family: Family, bounds: Mapping[Any, Any], place: str) -> dict[str, Range]:
    """The ranges of the labels that a table names."""
    if len(family.groups) > 1:
        raise ModelError(f"{place}: it has several groups. Give (low, high), as numbers or as arrays over them.")
    given = {family.position(0, label, place): ends for label, ends in bounds.items()}
    ranges = {}
    for position in sorted(given):
        low, high = (_bound(model, end, place) for end in checks.pair(given[position], place))
        ranges[family.entries[position]] = (low, high)
    return ranges


def _ends(model: Model, family: Family | None, end: Any, place: str) -> list[float]:
    """One bound for all entries, or one for each of a whole family's."""
    if family is None or not (isinstance(end, list | tuple | Mapping) or np.ndim(end) > 0):
        return [_bound(model, end, place)]
    return [_bound(model, value, place) for value in aligned(family, end, place).flat]


def _bound(model: Model, end: Any, place: str) -> float:
    clock = equations_of(model).clock
    if isinstance(end, datetime.date | np.datetime64) or (isinstance(end, str) and clock.start is not None):
        return clock.time(end, place)
    return checks.number(end, place, infinite=True)
