"""From the scalar entries that engines know, such as `S['0-19']`, to variables over groups and dates."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stochepi.errors import ModelError
from stochepi.expressions.groups import Family, Positions
from stochepi.io.netcdf import DATE
from stochepi.model.model import Model, equations_of
from stochepi.numerics.arrays import Array
from stochepi.system.equations import Equations

_LONGEST_NAME = 240  # bytes; NetCDF allows 256, and "initial_" may go before it

Variables = dict[str, xr.Variable]


def gather(
    model: Model, families: Iterable[Family], entries: Sequence[object], values: Array, dims: Sequence[str]
) -> Variables:
    """One variable per family over (*dims, *groups), from `values` over (*dims, entry), and the groups' labels.

    Families that are not among `entries` are passed over. One whose entries lie together is a view of `values`.
    """
    columns = {entry: k for k, entry in enumerate(entries)}
    variables: Variables = {}
    for family in families:
        if first_entry(family) not in columns:
            continue
        own = [columns[entry] for entry in family.entries]
        together = own == list(range(own[0], own[0] + len(own)))
        block = values[..., own[0] : own[-1] + 1] if together else values[..., own]
        variables |= over_groups(model, family, block.reshape(block.shape[:-1] + family.shape), dims)
    return variables


def gather_named(
    model: Model, families: Iterable[Family], arrays: Mapping[str, ArrayLike], dims: Sequence[str]
) -> Variables:
    """As `gather`, from an array over `dims` for each entry."""
    variables: Variables = {}
    for family in families:
        if first_entry(family) in arrays:
            block = np.moveaxis(np.array([arrays[entry] for entry in family.entries]), 0, -1)
            variables |= over_groups(model, family, block.reshape(block.shape[:-1] + family.shape), dims)
    return variables


def over_groups(model: Model, family: Family, values: Array, dims: Sequence[str], name: str = "") -> Variables:
    """A family's variable, from its values over (*dims, *groups), and its groups' labels. It may get another `name`."""
    name = name or family.name
    check_distinct([*((dim, "a dimension") for dim in dims), *group_claims([family])])
    variables = {name: xr.Variable((*dims, *family.dims), values, long_name(model, name))}
    for dim, group, labels in zip(family.dims, family.groups, family.labels, strict=True):
        variables[dim] = xr.Variable(dim, np.array(labels), long_name(model, group))
    return variables


def time_coordinates(model: Model, times: Array) -> Variables:
    """`time`, from times on the user's clock, and `date` if the model has a start."""
    clock = equations_of(model).clock
    coordinates = {"time": xr.Variable("time", times, long_name(model, "time"))}
    if clock.start is not None:
        coordinates[DATE] = xr.Variable("time", clock.dates(times))
    return coordinates


def long_name(model: Model, name: str) -> dict[str, str]:
    """The attributes that give a name's long form, if the model has one."""
    return {"long_name": model.labels[name]} if name in model.labels else {}


def first_entry(family: Family) -> str:
    """Without spelling out the others, of which a matrix may have millions."""
    return family.entry((0,) * len(family.groups))


def safe_name(equations: Equations, entry: str) -> str:
    """What a dimension or coordinate for one entry is called: as the entry, or `I[#2]` if NetCDF cannot hold that."""
    is_plain = entry.isprintable() and "/" not in entry and unicodedata.is_normalized("NFC", entry)
    if entry in equations.families or (is_plain and len(entry.encode()) <= _LONGEST_NAME):
        return entry
    family, positions = _located(equations, entry)
    return f"{family.name}[#{np.ravel_multi_index(positions, family.shape)}]"


def entry_long_name(model: Model, entry: str) -> dict[str, str]:
    """As `long_name`, for one entry, whose labels are added."""
    equations = equations_of(model)
    if entry in equations.families or not model.labels:
        return long_name(model, entry)
    family, positions = _located(equations, entry)
    labels = [str(labels[k]) for labels, k in zip(family.labels, positions, strict=True)]
    return {key: ", ".join([text, *labels]) for key, text in long_name(model, family.name).items()}


def _located(equations: Equations, entry: str) -> tuple[Family, Positions]:
    named = equations.scope.subscripted(entry, entry)
    return named.family, named.positions({}) or ()


def reported_families(equations: Equations) -> list[Family]:
    """Those of the states, controls and observables, in that order."""
    by_first_entry = {first_entry(family): family for family in equations.families.values()}
    names = [*equations.states, *equations.controls, *equations.observables]
    return [by_first_entry[name] for name in names if name in by_first_entry]


def group_claims(families: Iterable[Family]) -> list[tuple[str, str]]:
    """The dimensions of some families, for `check_distinct`."""
    pairs = dict.fromkeys(pair for family in families for pair in zip(family.dims, family.groups, strict=True))
    return [(dim, f"the group {group!r}") for dim, group in pairs]


def model_claims(equations: Equations, families: Sequence[Family]) -> list[tuple[str, str]]:
    """The names that some families take in a result over time, for `check_distinct`."""
    claims = [(family.name, "a variable") for family in families] + group_claims(families)
    return claims + ([(DATE, "the dates")] if equations.clock.start is not None else [])


def check_distinct(claims: Iterable[tuple[str, str]]) -> None:
    """Refuses a result in which two things would have one name. A claim is a name, and what it stands for."""
    seen: dict[str, str] = {}
    for name, meaning in claims:
        if seen.setdefault(name, meaning) != meaning:
            raise ModelError(f"The result would call both {seen[name]} and {meaning} {name!r}. Rename one of them.")
