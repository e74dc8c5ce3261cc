"""From an ensemble's arrays to a labelled Dataset."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stochepi.errors import warn
from stochepi.expressions.clock import Clock
from stochepi.model.model import equations_of
from stochepi.montecarlo.negative_rates import Onset, onset_time
from stochepi.montecarlo.path_source import PathSource
from stochepi.montecarlo.program import FinalKey, Incident
from stochepi.montecarlo.schemes.channels import Reversal
from stochepi.numerics.arrays import Array
from stochepi.verbs.attributes import Attribute, Recordable, attributes, describe_policy
from stochepi.verbs.gathering import Variables, gather, over_groups, reported_families, time_coordinates
from stochepi.verbs.request import Request, Run
from stochepi.verbs.varied import sample_in_words

_MOST_REVERSALS = 5  # that get a warning each; a grouped flow may have thousands of entries


def swept_dimensions(request: Request) -> list[str]:
    """The dimensions that a sweep adds."""
    return [swept.varied.result_name for swept in request.sweep]


def final_columns(source: PathSource, keys: Iterable[FinalKey]) -> list[int]:
    """Where some finals are among the series."""
    columns = {key: k for k, key in enumerate(source.finals, len(source.times) * len(source.reported))}
    return [columns[key] for key in keys]


def gather_series(request: Request, source: PathSource, values: Array, dims: Sequence[str] = ()) -> Variables:
    """The variables and the outcomes of an array over (scenario, series, *dims), mostly as views of it.

    A variable is over (*swept dimensions, *dims, time, *groups), and an outcome lacks the time.
    """
    model, times, entries = request.model, len(source.times), source.reported
    values = np.moveaxis(values, 1, -1).reshape(*request.shape, *values.shape[2:], values.shape[1])
    records, finals = np.split(values, [times * len(entries)], axis=-1)
    records, leading = records.reshape(*records.shape[:-1], times, len(entries)), [*swept_dimensions(request), *dims]
    variables = gather(model, reported_families(equations_of(model)), entries, records, [*leading, "time"])
    return variables | gather(model, request.outcome_families, source.finals, finals, leading)


def over_paths(request: Request, source: PathSource, values: Array, seed: int) -> xr.Dataset:
    """The Dataset of an array over (scenario, series, path), with what each path drew."""
    result = _dataset(request, source, values, {"path": np.arange(values.shape[2])}, means=slice(None))
    drawn = request.sampler.draw(seed, 0, values.shape[2])
    by_entry = {entry.name: drawn[entry.constant] for entry in request.sampler.sampled}
    coordinates: Variables = {}
    for key in request.sample:
        family = key.varied.family
        block = np.stack([by_entry[entry] for entry in family.entries], -1).reshape(-1, *family.shape)
        coordinates |= over_groups(request.model, family, block, ["path"], key.varied.result_name)
        coordinates[key.varied.result_name].attrs = key.varied.attrs
    return result.assign_coords(coordinates) if coordinates else result


def over_statistics(request: Request, source: PathSource, values: Array, statistics: Sequence[str]) -> xr.Dataset:
    """The Dataset of an array over (scenario, series, statistic)."""
    return _dataset(request, source, values, {"statistic": list(statistics)}, means=statistics.index("mean"))


def _swept_coordinates(request: Request) -> Variables:
    """A sweep of whole values is over their numbers, and has the values beside it as `beta.values`."""
    coordinates: Variables = {}
    for swept in request.sweep:
        dim, values = swept.varied.result_name, swept.values
        ticks = values if values.ndim == 1 else np.arange(len(values), dtype=float)
        coordinates[dim] = xr.Variable(dim, ticks, swept.varied.attrs)
        if values.ndim > 1:
            coordinates |= over_groups(request.model, swept.varied.family, values, [dim], f"{dim}.values")
    return coordinates


def _dataset(
    request: Request, source: PathSource, values: Array, columns: Mapping[str, ArrayLike], means: slice | int
) -> xr.Dataset:
    """`columns` is the coordinate of the last dimension, and `means` picks those whose mean is that over paths."""
    variables = gather_series(request, source, values, list(columns))
    times = time_coordinates(request.model, request.recording.times)
    coordinates = {**_swept_coordinates(request), **columns, **times}
    coordinates |= {name: variables.pop(name) for name in list(variables) if variables[name].dims == (name,)}
    watched = [key for key in source.finals if not isinstance(key, str)]
    columns_of = zip(watched, final_columns(source, watched), strict=True)
    averages: dict[FinalKey, float] = {key: float(values[:, k, means].mean()) for key, k in columns_of}
    warn_of_reversals(averages, equations_of(request.model).clock)
    shares = {key.value: share for key, share in averages.items() if isinstance(key, Incident)}
    return xr.Dataset(variables, coordinates, shares)


def warn_of_reversals(means: Mapping[FinalKey, float], clock: Clock) -> None:
    """Warns of the flows that ran backwards on some paths, from the means of the finals."""
    shares = {key: share for key, share in means.items() if isinstance(key, Reversal)}
    onsets = [(key.reversal, time) for key, time in means.items() if isinstance(key, Onset)]
    onsets = [(reversal, time) for reversal, time in onsets if shares[reversal] > 0]
    for k, (reversal, time) in enumerate(onsets[:_MOST_REVERSALS], 1):
        share, rest = shares[reversal], len(onsets) - k if k == _MOST_REVERSALS else 0
        when = clock.shown(onset_time(time, share), digits=6 if clock.origin else 3)
        warn(
            f"{reversal.place}: its rate turned negative on {100 * share:.3g} % of paths, at "
            f"{when} on average, and the flow ran backwards"
            f"{f', as did {rest} more' if rest else ''}. If it should stop there, write the rate as max(..., 0)."
        )


def run_attributes(request: Request, run: Run, seed: int, paths: int, **more: Recordable) -> dict[str, Attribute]:
    """What a run records of itself."""
    return attributes(
        request.model,
        seed=seed,
        t_end=request.recording.end,
        dt=run.dt,
        paths=paths,
        method=run.method,
        policy=describe_policy(request.policy),
        outcomes=request.outcomes,
        sample=sample_in_words(request.sample, request.sampler.sampled),
        **more,
    )
