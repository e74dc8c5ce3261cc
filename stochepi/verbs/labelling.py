"""From an ensemble's arrays to a labelled Dataset."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stochepi.errors import warn
from stochepi.model.model import Model
from stochepi.montecarlo.jobs import PathSource
from stochepi.montecarlo.negative_rates import Onset, onset_time
from stochepi.montecarlo.program import FinalKey, Incident
from stochepi.montecarlo.schemes.channels import Reversal
from stochepi.numerics.arrays import Array
from stochepi.verbs.attributes import Attribute, Recordable, attributes, describe_policy
from stochepi.verbs.request import Request, Run


def swept_dimensions(request: Request) -> dict[str, Array]:
    """The coordinates that a sweep adds."""
    return {dimension_name(request.model, name): values for name, values in request.sweep.items()}


def dimension_name(model: Model, name: str) -> str:
    """What a result calls a swept or sampled value. The name of a state is taken by its path."""
    return f"initial_{name}" if name in model.states else name


def by_name(source: PathSource, values: Array) -> dict[FinalKey, Array]:
    """Splits an array over (scenario, series, ...) into one per final, and one per variable with time last."""
    width = len(source.reported)
    first_final = len(source.times) * width
    named: dict[FinalKey, Array] = {}
    for k, name in enumerate(source.reported):
        named[name] = np.moveaxis(values[:, k:first_final:width], 1, -1)
    for k, key in enumerate(source.finals):
        named[key] = values[:, first_final + k]
    return named


def over_paths(request: Request, source: PathSource, values: Array) -> xr.Dataset:
    """The Dataset of an array over (scenario, series, path)."""
    return _dataset(request, by_name(source, values), {"path": np.arange(values.shape[2])}, means=slice(None))


def over_statistics(request: Request, source: PathSource, values: Array, statistics: Sequence[str]) -> xr.Dataset:
    """The Dataset of an array over (scenario, series, statistic)."""
    return _dataset(request, by_name(source, values), {"statistic": list(statistics)}, means=statistics.index("mean"))


def _dataset(
    request: Request, named: Mapping[FinalKey, Array], columns: Mapping[str, ArrayLike], means: slice | int
) -> xr.Dataset:
    """`columns` is the coordinate of the last dimension, and `means` picks those whose mean is that over paths."""
    coordinates = {**swept_dimensions(request), **columns, "time": request.times}
    variables = {}
    averages: dict[FinalKey, float] = {}
    for key, array in named.items():
        if isinstance(key, str):
            shaped = array.reshape(request.shape + array.shape[1:])
            variables[key] = (list(coordinates)[: shaped.ndim], shaped)
        else:
            averages[key] = float(array[:, means].mean())
    warn_of_reversals(averages)
    shares = {key.value: share for key, share in averages.items() if isinstance(key, Incident)}
    return xr.Dataset(variables, coordinates, shares)


def warn_of_reversals(means: Mapping[FinalKey, float]) -> None:
    """Warns of each flow that ran backwards on some paths, from the means of the finals."""
    shares = {key: share for key, share in means.items() if isinstance(key, Reversal)}
    for key, time in means.items():
        if isinstance(key, Onset) and (share := shares[key.reversal]) > 0:
            warn(
                f"{key.reversal.place}: its rate turned negative on {100 * share:.3g} % of paths, at t = "
                f"{onset_time(time, share):.3g} on average, and the flow ran backwards. If it should stop there, "
                "write the rate as max(..., 0)."
            )


def run_attributes(request: Request, run: Run, seed: int, paths: int, **more: Recordable) -> dict[str, Attribute]:
    """What a run records of itself."""
    return attributes(
        request.model,
        seed=seed,
        t_end=request.end,
        dt=run.dt,
        paths=paths,
        method=run.method,
        policy=describe_policy(request.policy),
        outcomes=request.outcomes,
        sample={entry.name: entry.describe() for entry in request.sampler.sampled},
        **more,
    )
