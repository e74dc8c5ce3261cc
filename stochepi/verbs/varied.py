"""The parameters and initial values that `sweep`, `sample` and `sensitivity` vary: a whole name, or one entry."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochepi import checks, limits
from stochepi.errors import ModelError
from stochepi.expressions.groups import Family
from stochepi.expressions.scope import Scope
from stochepi.model.model import Model, equations_of
from stochepi.montecarlo.sampling import Distribution, Sampled, inverse_cdf, sample_source
from stochepi.numerics.arrays import Array
from stochepi.system.labelled_arrays import groups_last, is_labelled
from stochepi.verbs.gathering import entry_long_name, first_entry, long_name, safe_name

Sample = Mapping[str, Distribution | ArrayLike]


@dataclass(frozen=True)
class Varied:
    """A whole name or one entry. `family.name` is what `replace` takes, and an entry is a family with no groups."""

    family: Family
    result_name: str  # of its dimension or coordinate; the name of a state is taken by its path
    attrs: Mapping[str, str]

    @property
    def name(self) -> str:
        """As `replace` takes it."""
        return self.family.name


@dataclass(frozen=True)
class Swept:
    """One dimension of a sweep."""

    varied: Varied
    values: Array  # over scenario, for numbers that every entry takes; or over (scenario, *groups)


@dataclass(frozen=True)
class Drawn:
    """One key of a sample."""

    varied: Varied
    sources: Sequence[Distribution | Array]  # by entry


def named_part(scope: Scope, families: Mapping[str, Family], key: object, place: str, kind: str) -> Family:
    """What a key such as "beta", "beta[age]" or "beta['40+']" means among some families."""
    if isinstance(key, str) and key in families:
        return families[key]
    if not isinstance(key, str):
        raise ModelError(f"{place}: unknown {kind} {checks.shown(key)}. {checks.hint(key, families)}")
    named = dataclasses.replace(scope, families=families).subscripted(key, place, kind=kind)
    if not named.indices:
        return Family(named.family.entry(named.positions({}) or ()))
    if len(named.indices) < len(named.family.groups) or "+" in key or "-" in key:
        raise ModelError(
            f"{place}: {key!r} is part of {named.family.name!r}. Give the whole name, or each entry by itself."
        )
    return named.family


def varied_of(model: Model, key: object, place: str) -> Varied:
    """The parameter or initial value that a key names."""
    equations = equations_of(model)
    families = {name: equations.families[name] for name in [*model.parameters, *model.states]}
    part = named_part(equations.scope, families, key, place, "parameter or state")
    attrs = long_name(model, part.name) if part.name in families else entry_long_name(model, part.name)
    name = safe_name(equations, part.name)
    if first_entry(part) in equations.states:
        return Varied(part, f"initial_{name}", {key: f"{text}, at the start" for key, text in attrs.items()})
    return Varied(part, name, attrs)


def sweep_of(model: Model, sweep: Mapping[str, ArrayLike] | None) -> tuple[Swept, ...]:
    """Checks a sweep."""
    swept = []
    for key, values in checks.table(sweep, "sweep").items():
        varied = varied_of(model, key, "sweep")
        swept.append(Swept(varied, _rows(varied.family, values, f"sweep of {key!r}")))
    _refuse_overlaps([], (entry.varied for entry in swept), "sweep")
    if math.prod(len(entry.values) for entry in swept) > limits.SCENARIOS:
        raise ModelError(f"sweep: over the limit of {limits.SCENARIOS:,} scenarios. Use fewer values, or sample.")
    return tuple(swept)


def sample_of(model: Model, sample: Sample | None, swept: Sequence[Swept]) -> tuple[Drawn, ...]:
    """Checks a sample."""
    drawn = []
    for key, source in checks.table(sample, "sample").items():
        varied = varied_of(model, key, "sample")
        drawn.append(Drawn(varied, _sources(varied.family, source, f"sample of {key!r}")))
    _refuse_overlaps((entry.varied for entry in swept), (entry.varied for entry in drawn), "sample")
    return tuple(drawn)


def sample_in_words(sample: Sequence[Drawn], sampled: Sequence[Sampled]) -> dict[str, str]:
    """The source of each name, or of each of its entries if they differ."""
    by_name = {entry.name: entry for entry in sampled}
    words: dict[str, str] = {}
    for key in sample:
        by_entry = {entry: by_name[entry].describe() for entry in key.varied.family.entries}
        words |= by_entry if len(kinds := set(by_entry.values())) > 1 else {key.varied.name: kinds.pop()}
    return words


def _refuse_overlaps(swept: Iterable[Varied], more: Iterable[Varied], place: str) -> None:
    in_sweep, seen = {entry for varied in swept for entry in varied.family.entries}, set[str]()
    for varied in more:
        if not in_sweep.isdisjoint(varied.family.entries):
            raise ModelError(f"{place} of {varied.name!r}: it is swept too. Choose one of the two.")
        if not seen.isdisjoint(varied.family.entries):
            raise ModelError(f"{place} of {varied.name!r}: an earlier name covers it too. Give each entry once.")
        seen.update(varied.family.entries)


def _rows(family: Family, values: Any, place: str) -> Array:
    """Finite numbers over (row,), or over (row, *groups)."""
    try:
        array = np.array(values, float, ndmin=1)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if family.groups and (array.ndim > 1 or not array.size or is_labelled(family, values)):
        array = groups_last(family, values, place)
        if array.ndim != len(family.shape) + 1:
            raise ModelError(
                f"{place}: expected a list of numbers for all entries alike, or a list of whole values of "
                f"{family.name!r}, got the shape {array.shape}. For one value, use replace()."
            )
    elif array.ndim > 1:
        array = np.zeros(0)
    if not array.size or not np.isfinite(array).all():
        raise ModelError(f"{place}: expected a list of finite numbers, got {checks.shown(values)}.")
    return array


def _sources(family: Family, source: Any, place: str) -> list[Distribution | Array]:
    """Entries draw apart from a distribution, and together from the rows of an array."""
    if not family.groups:
        return [sample_source(source, place)]
    if isinstance(source, Distribution):
        if inverse_cdf(source, np.array(0.5)).size > 1:
            raise ModelError(f"{place}: its arguments are arrays. Give a list with one distribution for each label.")
        return [source] * len(family.entries)
    if isinstance(source, Mapping) and len(family.groups) == 1:
        given = list(source.values())
        positions = family.order_of(0, source, place)
        return [sample_source(given[k], place) for k in positions]
    if isinstance(source, list | tuple) and any(isinstance(item, Distribution) for item in source):
        if (len(source),) != family.shape:
            raise ModelError(f"{place}: expected one distribution, or a list with one for each label of one group.")
        return [sample_source(item, place) for item in source]
    rows = _rows(family, source, place)
    return [rows] * len(family.entries) if rows.ndim == 1 else list(rows.reshape(len(rows), -1).T.copy())
