"""`simulate`, `ensemble` and `step_check`."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stochepi import checks
from stochepi.io.files import PathLike
from stochepi.io.interrupts import interruptible
from stochepi.io.progress import progress
from stochepi.model.model import Model, equations_of
from stochepi.model.parse_policy import PolicyLike
from stochepi.montecarlo.checkpoint import Checkpoint, NamedArrays
from stochepi.montecarlo.chunks import STOPPING_CHUNK, chunk_size, run_jobs
from stochepi.montecarlo.histogram import STATISTICS
from stochepi.montecarlo.jobs import KeepPaths
from stochepi.montecarlo.schemes import EULER, SCHEMES
from stochepi.montecarlo.step_bias import measure_bias
from stochepi.montecarlo.summaries import refuse_too_many_series, summaries
from stochepi.numerics.arrays import Array
from stochepi.verbs.arguments import (
    MOST_PATHS_TO_TARGET,
    need_model,
    paths_of,
    seed_of,
    step_of,
    workers_of,
)
from stochepi.verbs.clock_times import Time, Times
from stochepi.verbs.first_format import first_format_of_paths, first_format_of_statistics
from stochepi.verbs.labelling import gather_series, over_paths, over_statistics, run_attributes, swept_dimensions
from stochepi.verbs.request import Request, Run, make_request
from stochepi.verbs.run_identity import identity_of_paths
from stochepi.verbs.scheme_choice import resumes_diffusion, warn_of_resumed_diffusion
from stochepi.verbs.shares import note_shares_of_paths, note_shares_of_statistics
from stochepi.verbs.targets import targets_of, warn_if_short_of
from stochepi.verbs.varied import Sample

_DEFAULT_PATHS = 10_000  # a mean is then right to 1 % of the spread
_KEPT_CHUNK = 4096  # the most paths in a chunk that returns them whole, which bounds a worker's memory
_ODE_CHUNK = 4096  # sampled ODEs are integrated one by one, so their chunks are kept small enough to share
_NUMBERS_PER_SERIES = 16  # the statistics of a series, and room for their counts and errors


class _Unstated(str):
    """The name of a method that the caller did not state, and that gives way to the model's own default."""


_EULER_OR_LEAP = _Unstated(EULER.name)


@interruptible
def simulate(
    model: Model,
    t_end: Time,
    *,
    dt: float | None = None,
    paths: int | None = None,
    seed: int | None = None,
    policy: PolicyLike = None,
    times: Times | None = None,
    method: str | None = None,
    outcomes: Mapping[str, str] | None = None,
    sweep: Mapping[str, ArrayLike] | None = None,
    sample: Sample | None = None,
    workers: int | None = None,
    checkpoint: PathLike | None = None,
) -> xr.Dataset:
    """Paths of a model: each state, control and observable over (path, time), and then its groups.

    Args:
        model: what to simulate. Without noise, its ODE is integrated to about 1e-8 and `dt` is not used.
        t_end: when to stop, on the model's clock. With a `start`, this and `times` may be dates.
        dt: the step. Default: chosen from a pilot's estimate of the bias in the states' means and quantiles, and
            in the outcomes. In place of leaps, exact jumps are then taken if they are the faster, and
            `attrs["dt"]` is 0. A step that is given and proves unstable gets a warning.
        paths: how many. Default: one, with no `path` dimension.
        seed: default a fresh one, which `attrs` records.
        policy: a solution's policy, or a dict of numbers and expressions.
        times: when to record; default 101 even times. They change no path.
        method: "leap" (the default for demographic noise) or "gillespie", which move whole people; or
            "euler" (the default for other noise), "milstein" or "sri2".
        outcomes: one number per path, from peak(), final(), integral() and first_time(); the last is
            NaN on a path where its condition never holds. One over a group is written {"deaths[a]": "final(D[a])"}.
        sweep: lists of parameters or initial values; each adds a dimension, on common random numbers.
            For a grouped name, a number in the list is given to every entry, and a row gives one to each.
        sample: scipy distributions or arrays, from which each path draws a parameter or initial value.
            The entries of a grouped name draw from a distribution independently, and share an array's row.
        workers: threads, or the workers of joblib's active back end. Default: joblib's `n_jobs`, or else the
            cores that the process may use. Results do not depend on it.
        checkpoint: a file that keeps the progress, so that a killed run resumes.
    """
    count, model = 1 if paths is None else paths_of(paths), need_model(model, "simulate")
    resumed = resumes_diffusion(method, equations_of(model), checkpoint)
    request = make_request(
        model,
        t_end,
        paths=count,
        policy=policy,
        times=times,
        method=EULER.name if resumed else method,
        outcomes=outcomes,
        sweep=sweep,
        sample=sample,
    )
    request.refuse_clashes("path")
    request.refuse_beyond_memory(count, f"simulate: {count:,} paths", "Use ensemble(), which keeps statistics only.")
    seed, workers = seed_of(seed, checkpoint), workers_of(workers)
    with progress("Simulating", None, ""):
        run = request.run(step_of(dt), seed, workers)
        sources, saved = run.sources, None
        if checkpoint is not None:
            identity = ["simulate", identity_of_paths(request, seed), run.dt, count]
            first_format = functools.partial(first_format_of_paths, request, run, _former(request, dt, seed), count)
            saved = Checkpoint(checkpoint, seed, run.method, identity, first_format)
        jobs = [KeepPaths(source, count, workers if len(sources) == 1 else 1) for source in sources]
        answers = run_jobs(jobs, count, chunk_size(count, _KEPT_CHUNK), workers, saved)
    _warn_of_diffusion(request, run, checkpoint if resumed else None)

    result = over_paths(request, sources[0], _stacked(answers, "values"), seed)
    note_shares_of_paths(request, result)
    result.attrs |= run_attributes(request, run, seed, count)
    return result.isel(path=0, drop=True) if paths is None else result


@interruptible
def ensemble(
    model: Model,
    t_end: Time,
    *,
    dt: float | None = None,
    paths: int | None = None,
    seed: int | None = None,
    policy: PolicyLike = None,
    times: Times | None = None,
    method: str | None = None,
    outcomes: Mapping[str, str] | None = None,
    sweep: Mapping[str, ArrayLike] | None = None,
    sample: Sample | None = None,
    workers: int | None = None,
    checkpoint: PathLike | None = None,
    target_sem: Mapping[str, ArrayLike] | None = None,
) -> xr.Dataset:
    """Statistics of many paths over (statistic, time), in memory that does not grow with `paths`.

    The arguments are those of `simulate`; `paths` is 10,000 by default. With
    `target_sem={"deaths": 0.01}` the run stops once that outcome's standard error is so small, and
    `paths` is the most that it may take (by default ten million). Every entry of a grouped outcome
    must reach it; a list gives each its own, and "deaths['40+']" names one.

    Each variable's `quantile_error` attribute bounds the distance of its quantiles from the exact ones
    of these paths. An outcome's statistics are over the paths on which it is defined: its `defined_share`.
    One that is 0 or 1 on every path has a 95 % `share_interval`, which still holds if it never happened.
    For a grouped variable these attributes cover all its entries; docs/ensembles.md says where each one's are.
    """
    default_paths = MOST_PATHS_TO_TARGET if target_sem else _DEFAULT_PATHS
    count, model = paths_of(default_paths if paths is None else paths, least=2), need_model(model, "ensemble")
    resumed = resumes_diffusion(method, equations_of(model), checkpoint)
    request = make_request(
        model,
        t_end,
        paths=count,
        policy=policy,
        times=times,
        method=EULER.name if resumed else method,
        outcomes=outcomes,
        sweep=sweep,
        sample=sample,
    )
    request.refuse_clashes("statistic")
    request.refuse_beyond_memory(
        _NUMBERS_PER_SERIES, "ensemble: this sweep", "Record fewer times, or sweep fewer values."
    )
    refuse_too_many_series(len(request.times) * len(equations_of(model).variables), count)
    targets = targets_of(request, target_sem)
    sems = {name: target.sem for name, target in targets.items()}
    seed, workers = seed_of(seed, checkpoint), workers_of(workers)
    with progress("Simulating", None, ""):
        run = request.run(step_of(dt), seed, workers)
        sources, saved = run.sources, None
        if checkpoint is not None:
            identity = ["ensemble", identity_of_paths(request, seed), run.dt, count, sems]
            former = _former(request, dt, seed)
            first_format = functools.partial(first_format_of_statistics, request, run, former, count, sems)
            saved = Checkpoint(checkpoint, seed, run.method, identity, first_format)
        # The first values of an array need not be like the rest, so a run that takes them in order takes them all.
        stops = {} if request.sampler.in_order else targets
        jobs = summaries(sources, run.pilots, count, stops, paths_differ=request.paths_differ, workers=workers)
        chunk = chunk_size(count) if request.scheme else _ODE_CHUNK
        answers = run_jobs(jobs, count, STOPPING_CHUNK if targets else chunk, workers, saved)
    _warn_of_diffusion(request, run, checkpoint if resumed else None)
    values, counts, errors = _stacked(answers, "values"), _stacked(answers, "count"), _stacked(answers, "error")

    result, taken = over_statistics(request, sources[0], values, STATISTICS), counts[:, 0]
    note_shares_of_statistics(request, result, gather_series(request, sources[0], counts), taken)
    _note_quantile_errors(result, gather_series(request, sources[0], errors))
    warn_if_short_of(targets, sources[0], values, counts, count)
    if targets and request.sweep:
        result.coords["paths"] = (swept_dimensions(request), taken.reshape(request.shape).astype(int))
    result.attrs |= run_attributes(request, run, seed, int(taken.max()), target_sem=sems)
    return result


@interruptible
def step_check(
    model: Model,
    t_end: Time,
    *,
    dt: float,
    paths: int = _DEFAULT_PATHS,
    seed: int | None = None,
    policy: PolicyLike = None,
    times: Times | None = None,
    method: str | None = _EULER_OR_LEAP,
    outcomes: Mapping[str, str] | None = None,
    workers: int | None = None,
) -> xr.Dataset:
    """The bias that `dt` leaves in each mean, from runs at dt and dt/2 on the same random numbers.

    The statistics are `mean` and `sem` at dt, and `bias` and `bias_sem`: twice the paired difference,
    since the schemes have weak order one. The arguments are those of `simulate`. If `method` is left out it
    is "euler", but for demographic noise it is "leap", as in `simulate`.
    """
    count, seed = paths_of(paths, least=2), seed_of(seed)
    if method is _EULER_OR_LEAP:
        method = None
    if method is not None:
        checks.known(method, [name for name, scheme in SCHEMES.items() if scheme.couples], "step_check", "method")
    request = make_request(
        need_model(model, "step_check"),
        t_end,
        paths=count,
        policy=policy,
        times=times,
        method=method,
        outcomes=outcomes,
    )
    request.refuse_clashes("statistic")
    scheme, dt = request.scheme or EULER, checks.positive(dt, "dt")
    with progress("Simulating", None, ""):
        experiment = request.experiment(scheme)
        (measured,) = measure_bias(experiment, dt, request.times, seed, count, workers_of(workers))
    run = Run(experiment.simulators(dt, request.times, seed), scheme.name, dt)
    request.warn_if_few_people(run)
    values = np.column_stack([*measured.coarse, *measured.bias])
    result = over_statistics(request, run.sources[0], values[None], ["mean", "sem", "bias", "bias_sem"])
    result.attrs |= run_attributes(request, run, seed, count)
    return result


def _warn_of_diffusion(request: Request, run: Run, resumed: PathLike | None) -> None:
    """Warns of a diffusion that was run only to finish the `resumed` checkpoint, or on too few people."""
    if resumed:
        warn_of_resumed_diffusion(resumed)
    else:
        request.warn_if_few_people(run)


def _former(request: Request, dt: float | None, seed: int) -> Callable[[], Run]:
    """Plans the run as it was planned for a checkpoint of format 1."""
    return functools.partial(dataclasses.replace(request, former=True).run, step_of(dt), seed, workers=1)


def _stacked(answers: Sequence[NamedArrays], name: str) -> Array:
    """One array of each scenario's answer, with the scenarios as its first dimension."""
    if len(answers) == 1:  # it is not copied, since it may fill most of the memory
        return answers[0][name][None]
    return np.array([answer[name] for answer in answers])


def _note_quantile_errors(result: xr.Dataset, errors: Mapping[str, xr.Variable]) -> None:
    """Records each variable's worst bound, and for a grouped one that of each entry, flat as NetCDF needs it."""
    spanned = {"time", *(dim for dim in result.dims if dim not in errors)}  # all but the groups
    for name in result.data_vars:
        bounds, attrs = errors[str(name)], result.variables[name].attrs
        others = tuple(k for k, dim in enumerate(bounds.dims) if dim in spanned)
        by_entry = np.nan_to_num(bounds.values).max(axis=others)
        attrs["quantile_error"] = float(by_entry.max())
        if by_entry.size > 1:
            attrs["quantile_errors"] = by_entry.ravel()
