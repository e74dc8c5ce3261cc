"""A fit's numbers, which are found entry by entry, under the names and labels that its user gave."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from stochepi.data.periods import PERIOD
from stochepi.expressions.groups import Family
from stochepi.fitting.observation import Observations
from stochepi.model.model import Model, equations_of
from stochepi.model.model_keywords import name_of
from stochepi.numerics.arrays import Array
from stochepi.verbs.gathering import entry_long_name, gather_named, long_name, over_groups, safe_name, time_coordinates


def by_name(model: Model, families: Iterable[Family], values: Mapping[str, float]) -> dict[str, Any]:
    """Values by entry, with one labelled array in place of the entries of each grouped family. NaN fills its gaps."""
    family_of = {entry: family for family in families if family.groups for entry in family.entries}
    named: dict[str, Any] = {}
    for entry, value in values.items():
        if (family := family_of.get(entry)) is None:
            named[entry] = value
        elif family.name not in named:
            array = np.reshape([values.get(own, np.nan) for own in family.entries], family.shape)
            named[family.name] = xr.Dataset(over_groups(model, family, array, (), family.name))[family.name]
    return named


def over_time(model: Model, series: Mapping[str, Array]) -> dict[str, xr.Variable]:
    """Series by entry, as one variable for each name that has all its entries among them. Others stay apart."""
    equations = equations_of(model)
    named = dict.fromkeys(equations.families[name_of(entry)] for entry in series)
    whole = [family for family in named if all(entry in series for entry in family.entries)]
    gathered = {entry for family in whole for entry in family.entries}
    variables = gather_named(model, whole, series, ["time"])
    for entry in (entry for entry in series if entry not in gathered):
        variables[safe_name(equations, entry)] = xr.Variable("time", series[entry], entry_long_name(model, entry))
    return variables


def beside(model: Model, seen: Observations, predicted: Array) -> xr.Dataset:
    """Each observed name, and its prediction as `<name>_fitted`, over time and its groups."""
    data = xr.Dataset(coords=times_of(model, seen.times))
    for suffix, words, table in (("", "", seen.values), ("_fitted", ", fitted", predicted)):
        for item, part in zip(seen.observed, seen.parts, strict=True):
            name, values = item.family.name + suffix, table[part].T.reshape(len(seen.times), *item.family.shape)
            variables = over_groups(model, item.family, values, ["time"], name)
            declared = item.text.partition("[")[0].strip() if _is_one_name(item.text) else ""
            variables[name].attrs = {key: label + words for key, label in long_name(model, declared).items()}
            variables[name].attrs |= {PERIOD: item.period} if item.period else {}
            data.update(variables)
    return data


def _is_one_name(text: object) -> bool:
    """Whether an expression is a name alone, as "I" and "I[a]" are."""
    name, _, rest = str(text).partition("[")
    return isinstance(text, str) and name.strip().isidentifier() and not rest.partition("]")[2].strip()


def times_of(model: Model, times: Array) -> dict[str, xr.Variable]:
    """The data's own times as `time`, and as `date` too if the model has a calendar."""
    if times.dtype.kind != "M":
        return time_coordinates(model, times)
    names = ["time"] if equations_of(model).clock.start is None else ["time", "date"]
    return {name: xr.Variable("time", times) for name in names}
