"""The shares of paths in a result, each with a 95 % interval beside it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from stochepi.errors import ModelError
from stochepi.expressions.groups import Family
from stochepi.montecarlo.program import Incident
from stochepi.montecarlo.share_interval import is_zero_or_one, share_interval, widest_interval
from stochepi.numerics.arrays import Array
from stochepi.verbs.labelling import swept_dimensions
from stochepi.verbs.request import Request

_DEFINED = "defined_share"


def interval_name(share: str) -> str:
    """The attribute that holds the interval of a share."""
    return f"{share}_interval"


def share_in_words(share: float, interval: tuple[float, float] | None) -> str:
    """As in "0 % of paths (0 to 0.7179 %, with 95 % confidence)"."""
    words = f"{100 * share:.4g} % of paths"
    if interval is None:
        return words
    return f"{words} ({100 * interval[0]:.4g} to {100 * interval[1]:.4g} %, with 95 % confidence)"


def incident_intervals(attrs: Mapping[str, Any], paths: int) -> dict[str, tuple[float, float]]:
    """The intervals of the shares that met a limit or an edge, for those among some attributes."""
    names = [incident.value for incident in Incident if incident.value in attrs]
    return {interval_name(name): widest_interval(attrs[name], paths) for name in names}


def note_shares_of_paths(request: Request, result: xr.Dataset) -> None:
    """Adds the shares and their intervals to a result of `simulate`."""
    paths, axis = result.sizes["path"], len(request.sweep)
    for family, source in zip(request.outcome_families, request.outcomes.values(), strict=True):
        values = result.variables[family.name].values
        defined = np.isfinite(values).sum(axis=axis)
        _note_defined(request, result, family, source, defined, np.full(request.shape, paths))
        if paths > 1 and request.paths_differ and np.isin(values, [0, 1]).all():
            _note_condition(request, result, family, values.mean(axis=axis), np.array(paths))
    if paths > 1:
        result.attrs |= incident_intervals(result.attrs, paths)


def note_shares_of_statistics(
    request: Request, result: xr.Dataset, counts: Mapping[str, xr.Variable], taken: Array
) -> None:
    """The same for `ensemble`. `counts` are those of the values of each outcome, and `taken` of paths, by scenario."""
    for family, source in zip(request.outcome_families, request.outcomes.values(), strict=True):
        defined, outcome = counts[family.name].values, result[family.name]
        _note_defined(request, result, family, source, defined, taken.reshape(request.shape))
        mean, std, least, most = (outcome.sel(statistic=k).values for k in ("mean", "std", "min", "max"))
        if request.paths_differ and is_zero_or_one(mean, std, least, most, defined):
            _note_condition(request, result, family, mean, defined)
    result.attrs |= incident_intervals(result.attrs, int(taken.min()))


def _note_defined(
    request: Request, result: xr.Dataset, family: Family, source: str, defined: Array, taken: Array
) -> None:
    """Records the share of paths on which an outcome is a number. Only a first time may be missing on some.

    `defined` counts them over (*sweep, *groups), and `taken` counts all paths. The scenarios of a sweep share their
    random numbers, so together they count for no more paths than one. The attribute is the least among the entries.
    """
    shares, paths = defined.sum(axis=tuple(range(taken.ndim))) / taken.sum(), int(taken.min())
    share, may_be_missing = float(shares.min()), "first_time" in str(source)
    if share < 1 and not may_be_missing:
        raise ModelError(
            f"outcome {family.entries[shares.argmin()]!r}: NaN or infinite on {1 - share:.2%} of paths. "
            "Guard its divisions, roots and logarithms with max()."
        )
    attrs = result.variables[family.name].attrs
    attrs[_DEFINED] = share
    if paths > 1:
        exact = (share, float(shares.max()))
        attrs[interval_name(_DEFINED)] = widest_interval(shares, paths) if request.paths_differ else exact
    if family.groups and may_be_missing:
        result.coords[f"{family.name}.{_DEFINED}"] = (family.dims, shares)


def _note_condition(request: Request, result: xr.Dataset, family: Family, shares: Array, paths: Array) -> None:
    """Records the interval of an outcome that is 0 or 1. That of each scenario and entry is a pair of coordinates."""
    result.variables[family.name].attrs[interval_name("share")] = widest_interval(shares, paths)
    if dims := [*swept_dimensions(request), *family.dims]:
        for end, values in zip(("low", "high"), share_interval(shares, paths), strict=True):
            result.coords[f"{family.name}.{end}"] = (dims, values)
