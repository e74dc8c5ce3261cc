"""The shares of paths in a result, each with a 95 % interval beside it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from stochepi.errors import ModelError
from stochepi.montecarlo.program import FinalKey, Incident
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
    paths = result.sizes["path"]
    for name in request.outcomes:
        values = result[name].values.reshape(-1, paths)
        _note_defined(request, result[name], float(np.isfinite(values).mean()), paths)
        if paths > 1 and request.paths_differ and np.isin(values, [0, 1]).all():
            _note_condition(request, result, name, values.mean(axis=1), np.array(paths))
    if paths > 1:
        result.attrs |= incident_intervals(result.attrs, paths)


def note_shares_of_statistics(
    request: Request, result: xr.Dataset, counts: Mapping[FinalKey, Array], taken: Array
) -> None:
    """The same for `ensemble`. `counts` are those of the values of each outcome, and `taken` of paths, by scenario."""
    for name in request.outcomes:
        _note_defined(request, result[name], float(counts[name].sum() / taken.sum()), int(taken.min()))
        mean, std, least, most = (result[name].sel(statistic=k).values.ravel() for k in ("mean", "std", "min", "max"))
        if request.paths_differ and is_zero_or_one(mean, std, least, most, counts[name]):
            _note_condition(request, result, name, mean, counts[name])
    result.attrs |= incident_intervals(result.attrs, int(taken.min()))


def _note_defined(request: Request, outcome: xr.DataArray, share: float, paths: int) -> None:
    """Records the share of paths on which an outcome is a number. Only a first time may be missing on some.

    The scenarios of a sweep share their random numbers, so together they count for no more `paths` than one.
    """
    if share < 1 and "first_time" not in str(request.outcomes[str(outcome.name)]):
        raise ModelError(
            f"outcome {outcome.name!r}: NaN or infinite on {1 - share:.2%} of paths. "
            "Guard its divisions, roots and logarithms with max()."
        )
    outcome.attrs[_DEFINED] = share
    if paths > 1:
        outcome.attrs[interval_name(_DEFINED)] = widest_interval(share, paths) if request.paths_differ else (share,) * 2


def _note_condition(request: Request, result: xr.Dataset, name: str, shares: Array, paths: Array) -> None:
    """Records the interval of an outcome that is 0 or 1; in a sweep, that of each scenario is a pair of coordinates."""
    result[name].attrs[interval_name("share")] = widest_interval(shares, paths)
    if request.sweep:
        for end, values in zip(("low", "high"), share_interval(shares, paths), strict=True):
            result.coords[f"{name}.{end}"] = (list(swept_dimensions(request)), values.reshape(request.shape))
