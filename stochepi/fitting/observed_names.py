"""The argument `observe`: for each name, its data and what the model says of it, entry by entry."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.data.by_label import aligned, read_grouped, stacked
from stochepi.data.cells import Table
from stochepi.data.counts import columns_in
from stochepi.data.periods import shared_period
from stochepi.data.series import read_series
from stochepi.errors import DataError, ModelError
from stochepi.expressions.groups import Family
from stochepi.expressions.tokens import mentioned
from stochepi.expressions.tree import Expr
from stochepi.fitting.counting import Counting
from stochepi.fitting.data_keys import Subscripted, subscripted
from stochepi.fitting.time_zero import on_calendar
from stochepi.model.model import Model, equations_of
from stochepi.numerics.arrays import Array


@dataclass(frozen=True)
class Observed:
    """One item of `observe`. Without groups it has one entry."""

    family: Family  # its name in results, and its groups
    text: str  # what the model says it is
    trees: list[Expr]  # of that text, for each entry
    values: Array  # over (entry, row of the data); NaN where missing
    period: str  # that each row covers


def read_observed(model: Model, data: Table, observe: Mapping[str, str]) -> tuple[xr.Dataset, list[Observed]]:
    """The data as a Dataset, and each item of `observe` with its values in the order of the model's labels."""
    counting = Counting(equations_of(model))
    keys = data_keys(model, observe, "observe")
    for key in keys:
        _refuse_unused_indices(key, observe[key.key])
    parsed = [counting.parse(key.indices, observe[key.key], f"observe {key.key!r}") for key in keys]
    series = on_calendar(equations_of(model).clock, _series(model, data, keys, [family for family, _ in parsed]))
    observed: dict[str, Observed] = {}
    for written, (family, trees) in zip(keys, parsed, strict=True):
        key, place = written.among(series), f"observe {written.key!r}"
        if key.name in observed or key.name in model.groups:
            raise ModelError(f"{place}: the result already has a {key.name!r}. Give the column another name.")
        period = shared_period(columns_in(series, key.source), place)
        values = aligned(key.column(series, place), family.coords, model.groups, place)
        if np.isnan(values).all():
            raise DataError(f"{place}: it has no value. Leave it out.")
        named = dataclasses.replace(family, name=key.name)
        observed[key.name] = Observed(named, observe[key.key], trees, values.reshape(len(values), -1).T, period)
    return series, list(observed.values())


def data_keys(model: Model, texts: Mapping[str, object], argument: str) -> list[Subscripted]:
    """What some keys mean in the data. Beside a model without groups, a bracket is part of a column's name."""
    return [subscripted(key, f"{argument} {key!r}") if model.groups else Subscripted(key, key) for key in texts]


def _refuse_unused_indices(key: Subscripted, text: object) -> None:
    """One prediction for every label is hardly ever meant."""
    for index in (index for index in key.indices if index not in re.findall(r"\w+", str(text))):
        raise ModelError(
            f"observe {key.key!r}: the index {index!r} is not in {checks.shown(text)}. Use it there, as in "
            f'"incidence(S[{index}] -> I[{index}])"; or observe the total, "sum({key.source})".'
        )


def _series(model: Model, data: Table, keys: list[Subscripted], families: list[Family]) -> xr.Dataset:
    """The data, with the groups that the keys need. `families` give those of their indices."""
    if not model.groups:
        return read_series(data)
    needed = {group for family in families for group in family.groups}
    if any(key.labels or key.summed for key in keys):
        needed = set(model.groups)
    groups = {group: labels for group, labels in model.groups.items() if group in needed}
    series = read_grouped(data, groups, [word for key in keys for word in (key.source, *mentioned(key.source))])
    if len(keys) == len(families[0].groups) == 1 and not columns_in(series, keys[0].source):
        return stacked(series, keys[0].source, families[0].groups[0], families[0].labels[0])
    return series
