"""`simulate`, `ensemble` and `step_check`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.errors import ModelError, warn
from stochepi.io.files import PathLike
from stochepi.model.model import Model
from stochepi.montecarlo import histogram
from stochepi.montecarlo.checkpoint import Checkpoint, stored_seed
from stochepi.montecarlo.jobs import PILOT_PATHS, KeepPaths, Source, Summarise, SummariseFew, pilot_bins
from stochepi.montecarlo.workers import Job, chunk_size, in_order, run_jobs
from stochepi.numerics.arrays import Array
from stochepi.system.system import PolicyLike
from stochepi.verbs.arguments import attributes, describe_policy, need_model, paths_of, seed_of, workers_of
from stochepi.verbs.request import Request, make_request

_SHARES = {"@limited": "limited_share", "@cut": "cut_share", "@outside": "outside_share"}


def simulate(
    model: Model,
    t_end: float,
    *,
    dt: float | None = None,
    paths: int | None = None,
    seed: int | None = None,
    policy: PolicyLike = None,
    times: Sequence[float] | Array | None = None,
    method: str | None = None,
    outcomes: Mapping[str, str] | None = None,
    sweep: Mapping[str, Any] | None = None,
    sample: Mapping[str, Any] | None = None,
    workers: int | None = None,
    checkpoint: PathLike | None = None,
) -> xr.Dataset:
    """Paths of a model: each state, control and observable over (path, time).

    Args:
        model: what to simulate. Without noise, its ODE is integrated to about 1e-8 and `dt` is not used.
        t_end: when to stop.
        dt: the step. Default: chosen from a pilot's estimate of the bias.
        paths: how many. Default: one, with no `path` dimension.
        seed: default a fresh one, which `attrs` records.
        policy: a solution's policy, or a dict of numbers and expressions.
        times: when to record; default 101 even times. They change no path.
        method: "euler", "milstein", "sri2" or "gillespie".
        outcomes: one number per path, from peak(), final(), integral() and first_time(); the last is
            NaN on a path where its condition never holds.
        sweep: lists of parameters or initial values; each adds a dimension, on common random numbers.
        sample: scipy distributions or arrays, from which each path draws a parameter or initial value.
        workers: threads, or the workers of joblib's active back end. Results do not depend on it.
        checkpoint: a file that keeps the progress, so that a killed run resumes.
    """
    count = 1 if paths is None else paths_of(paths)
    request = make_request(need_model(model, "simulate"), t_end, count, policy, times, method, outcomes, sweep, sample)
    request.refuse_beyond_memory(count, f"simulate: {count:,} paths", "Use ensemble(), which keeps statistics only.")
    seed, workers = seed_of(stored_seed(checkpoint) if seed is None else seed), workers_of(workers)
    sources, dt = request.sources(_step(dt), seed, workers)
    jobs = [KeepPaths(source, count) for source in sources]
    answers = run_jobs(
        jobs, count, chunk_size(count, 4096), workers, _checkpoint(checkpoint, seed, sources, "paths", count)
    )
    values = answers[0]["values"][None] if len(answers) == 1 else np.array([answer["values"] for answer in answers])
    counts = np.isfinite(values[:, -len(sources[0].finals) :]).sum(axis=2)
    result = _labelled(request, sources[0], values, "path", np.arange(count), lambda x: x.mean())
    _check_outcomes(request, result, counts, np.full(len(values), count))
    for name, drawn in request.sampler.draw(seed, 0, count).items():
        result.coords[name.replace("@start.", "initial_")] = ("path", drawn)
    result.attrs |= _attributes(request, seed, dt, count)
    return result.isel(path=0, drop=True) if paths is None else result


def ensemble(
    model: Model,
    t_end: float,
    *,
    dt: float | None = None,
    paths: int | None = None,
    seed: int | None = None,
    policy: PolicyLike = None,
    times: Sequence[float] | Array | None = None,
    method: str | None = None,
    outcomes: Mapping[str, str] | None = None,
    sweep: Mapping[str, Any] | None = None,
    sample: Mapping[str, Any] | None = None,
    workers: int | None = None,
    checkpoint: PathLike | None = None,
    target_sem: Mapping[str, float] | None = None,
) -> xr.Dataset:
    """Statistics of many paths over (statistic, time), in memory that does not grow with `paths`.

    The arguments are those of `simulate`; `paths` is 10,000 by default. With
    `target_sem={"deaths": 0.01}` the run stops once that outcome's standard error is so small, and
    `paths` is the most that it may take (by default ten million).

    Each variable's `quantile_error` attribute bounds the distance of its quantiles from the exact ones
    of these paths. An outcome's statistics are over the paths on which it is defined: its `defined_share`.
    """
    count = paths_of((10**7 if target_sem else 10_000) if paths is None else paths, least=2)
    request = make_request(need_model(model, "ensemble"), t_end, count, policy, times, method, outcomes, sweep, sample)
    request.refuse_beyond_memory(16, "ensemble: this sweep", "Record fewer times, or sweep fewer values.")
    dataclasses.replace(request, sweep={}).refuse_beyond_memory(
        2 * PILOT_PATHS, "ensemble: the histograms", "Record fewer times."
    )
    if target_sem is not None and not isinstance(target_sem, Mapping) and len(request.outcomes) == 1:
        target_sem = dict.fromkeys(request.outcomes, target_sem)
    targets = {
        checks.known(name, request.outcomes, "target_sem", "outcome"): checks.positive(value, f"target_sem of {name!r}")
        for name, value in checks.table(target_sem, "target_sem").items()
    }
    seed, workers = seed_of(stored_seed(checkpoint) if seed is None else seed), workers_of(workers)
    sources, dt = request.sources(_step(dt), seed, workers)
    jobs: list[Job] = [SummariseFew(source, count) for source in sources]
    if count > PILOT_PATHS:
        with in_order(((pilot_bins, source) for source in sources), len(sources), workers) as pilots:
            jobs = [Summarise(source, bins, targets) for source, bins in zip(sources, pilots, strict=True)]
    chunk = 4096 if targets or request.method == "ode" else chunk_size(count)
    answers = run_jobs(
        jobs, count, chunk, workers, _checkpoint(checkpoint, seed, sources, "statistics", count, targets)
    )
    values, counts, errors = (np.array([answer[key] for answer in answers]) for key in ("values", "count", "error"))
    result = _labelled(request, sources[0], values, "statistic", list(histogram.STATISTICS), lambda x: x[:, 0].mean())
    _check_outcomes(request, result, counts[:, -len(sources[0].finals) :], counts[:, 0])
    for name, bound in _by_name(request, sources[0], errors).items():
        if name in result:
            result[name].attrs["quantile_error"] = float(np.nan_to_num(bound).max())
    for name, target in targets.items():
        if not (reached := float(result[name].sel(statistic="sem").max(skipna=False))) <= target:
            warn(f"target_sem of {name!r}: {count:,} paths reached {reached:.3g}, not {target:g}. Allow more paths.")
    if targets and request.sweep:
        result.coords["paths"] = (list(_dimensions(request)), counts[:, 0].reshape(request.shape).astype(int))
    result.attrs |= _attributes(request, seed, dt, int(counts[:, 0].max()), target_sem=targets)
    return result


def step_check(
    model: Model,
    t_end: float,
    *,
    dt: float,
    paths: int = 10_000,
    seed: int | None = None,
    policy: PolicyLike = None,
    times: Sequence[float] | Array | None = None,
    method: str = "euler",
    outcomes: Mapping[str, str] | None = None,
    workers: int | None = None,
) -> xr.Dataset:
    """The bias that `dt` leaves in each mean, from runs at dt and dt/2 on the same Wiener paths.

    The statistics are `mean` and `sem` at dt, and `bias` and `bias_sem`: twice the paired difference,
    since the schemes have weak order one. The arguments are those of `simulate`.
    """
    count, seed = paths_of(paths, least=2), seed_of(seed)
    checks.known(method, ["euler", "milstein"], "step_check", "method")
    request = make_request(need_model(model, "step_check"), t_end, count, policy, times, method, outcomes, None, None)
    family, dt = request.family(), checks.positive(dt, "dt")
    (pair,) = family.halved(dt, request.times, seed, count, workers_of(workers))
    values = np.column_stack([pair["mean"][0, 1], pair["sem"][0, 1], 2 * pair["mean"][1, 1], 2 * pair["sem"][1, 1]])
    source = family.studies(dt, request.times, seed)[0]
    result = _labelled(
        request, source, values[None], "statistic", ["mean", "sem", "bias", "bias_sem"], lambda x: x[:, 0].mean()
    )
    result.attrs |= _attributes(request, seed, dt, count)
    return result


def _step(dt: Any) -> float | None:
    return None if dt is None else checks.positive(dt, "dt")


def _checkpoint(path: PathLike | None, seed: int, sources: Sequence[Source], *settings: Any) -> Checkpoint | None:
    return None if path is None else Checkpoint(path, seed, [[source.fingerprint() for source in sources], settings])


def _dimensions(request: Request) -> dict[str, Array]:
    """A swept state's dimension cannot have the state's own name."""
    return {f"initial_{k}" if k in request.model.states else k: v for k, v in request.sweep.items()}


def _by_name(request: Request, source: Source, values: Array) -> dict[str, Array]:
    """Splits an array over (scenario, series, ...) into one per variable and final."""
    width, split = len(source.reported), len(request.times) * len(source.reported)
    named = {name: np.moveaxis(values[:, k:split:width], 1, -1) for k, name in enumerate(source.reported)}
    return named | {name: values[:, split + k] for k, name in enumerate(source.finals)}


def _labelled(request: Request, source: Source, values: Array, dimension: str, labels: Any, share: Any) -> xr.Dataset:
    swept, named = _dimensions(request), _by_name(request, source, values)
    shares = {label: float(share(named.pop(name))) for name, label in _SHARES.items() if name in named}
    variables = {
        name: (
            [*swept, dimension, "time"][: len(swept) + array.ndim - 1],
            array.reshape(request.shape + array.shape[1:]),
        )
        for name, array in named.items()
    }
    return xr.Dataset(variables, {**swept, dimension: labels, "time": request.times}, shares)


def _check_outcomes(request: Request, result: xr.Dataset, defined: Array, paths: Array) -> None:
    for k, (name, text) in enumerate(request.outcomes.items()):
        result[name].attrs["defined_share"] = share = float(defined[:, k].sum() / paths.sum())
        if share < 1 and "first_time" not in str(text):
            raise ModelError(
                f"outcome {name!r}: NaN or infinite on {1 - share:.2%} of paths. "
                "Guard its divisions, roots and logarithms with max()."
            )


def _attributes(request: Request, seed: int, dt: float | None, paths: int, **more: Any) -> dict[str, Any]:
    return attributes(
        request.model,
        seed=seed,
        t_end=request.end,
        dt=dt,
        paths=paths,
        method=request.method,
        policy=describe_policy(request.policy),
        outcomes=request.outcomes,
        sample=request.sampler.describe(),
        **more,
    )
