"""The files that each command writes. `*_folder` names and checks them before the work, and `save_*` makes them."""

import functools
import io
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

import stochepi as se
from stochepi.cli.out_folder import OutFolder
from stochepi.errors import ModelError
from stochepi.io.csv_export import csv_bytes
from stochepi.io.files import expanded
from stochepi.io.netcdf import ROOT, can_hold, netcdf_bytes
from stochepi.model.model import equations_of
from stochepi.model.model_keywords import name_of
from stochepi.model.problem import objective_of
from stochepi.system.network_policy import trained_of
from stochepi.verbs.gathering import reported_families
from stochepi.verbs.methods import Gives, choose_method
from stochepi.verbs.solution import has_bands, sample_in, thinned
from stochepi.verbs.solution_file import solution_bytes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TABLE_NODES = {1: 1025, 2: 129, 3: 33, 4: 17}  # by dimensions: under 100,000 rows, which a spreadsheet opens
_DOTS_PER_INCH = 150
_MAPS = ("map", "over_time")
_MOST_MAPPED = 8  # controls of a network, each of whose figures takes a second or two

Drawing = Callable[[], "Axes | list[Axes]"]


def solve_folder(out: Path, problem: "se.Problem", method: str | None, rule: object = None) -> OutFolder:
    """The folder of `solve`."""
    _check_names(_model_names(problem.model), "model")
    chosen = choose_method(problem, method, None, rule=rule)
    kinds = _MAPS if objective_of(problem).horizon else _MAPS[:1]
    count = len(_mapped_controls(problem, on_grid=Gives.VALUE in chosen.gives))
    maps = [_policy_figure(k, kind) for k in range(count) for kind in kinds]
    if Gives.VALUE in chosen.gives:
        names = ["policy.csv", *maps, "value_map.png"]
    elif Gives.FEEDBACK in chosen.gives:
        names = ["paths.csv", "paths.png", *(() if chosen.name == "rule" else maps)]
    else:
        names = ["plan.csv", "plan.png"]
    optional = r"(plan|policy|paths)\.csv|(plan|paths|value_map|policy(_\d+)?_(map|over_time))\.png"
    return _checked(out, ["solution.nc", *names], optional)


def for_solution(folder: OutFolder, solution: "se.Solution") -> OutFolder:
    """The folder without the maps of what a network has turned out not to follow."""
    if (trained := trained_of(solution.policy)) and not trained.network.features.states:
        return folder.without("policy_*.png")
    return folder if len(solution.policy.times) > 1 else folder.without("policy_*over_time.png")


def _mapped_controls(problem: "se.Problem", on_grid: bool) -> list[str]:
    """Each entry of a grid's few controls, or the first names of a network's, which may have thousands of entries."""
    controls = equations_of(problem.model).controls
    return list(controls) if on_grid else list(dict.fromkeys(map(name_of, controls)))[:_MOST_MAPPED]


def save_solution(folder: OutFolder, solution: "se.Solution") -> None:
    """Writes a solution with its table and figures."""
    policy, data = solution.policy, solution.data

    def netcdf(more: Mapping[str, str]) -> bytes:
        return solution_bytes(policy, data.assign_attrs(more), sample_in(solution), folder.path / folder.record)

    def policy_map(control: str) -> "Axes | list[Axes]":
        is_sliced = len(policy.axes) == 3 or control not in policy.controls  # that is the name of a whole group
        return se.plot.slices(solution, control) if is_sliced else se.plot.policy_map(solution, control)

    def policy_over_time(control: str) -> "Axes":
        return se.plot.policy_over_time(solution, control)

    drawings: dict[str, Drawing] = {
        "plan.png": lambda: se.plot.plan(solution),
        "paths.png": lambda: se.plot.plan(solution),
        "value_map.png": lambda: se.plot.value_map(solution),
    }
    for k, control in enumerate(_mapped_controls(solution.problem, on_grid=bool(policy.axes))):
        drawings[_policy_figure(k, "map")] = functools.partial(policy_map, control)
        drawings[_policy_figure(k, "over_time")] = functools.partial(policy_over_time, control)
    if policy.axes:
        table = {"policy.csv": csv_bytes(thinned(solution, _TABLE_NODES[data["value"].ndim]))}
    else:
        table = {"paths.csv" if has_bands(solution) else "plan.csv": csv_bytes(data)}
    _save(folder, netcdf, table, drawings)


def simulate_folder(out: Path, model: "se.Model", outcomes: Mapping[str, str], checkpoint: Path | None) -> OutFolder:
    """The folder of `simulate`."""
    _check_names(_model_names(model), "model")
    _check_names(map(name_of, outcomes) if model.groups else outcomes, "--outcome")
    names = ["simulation.nc", "simulation.csv", *(["outcomes.csv"] if outcomes else []), "simulation.png"]
    return _checked(out, names, r"outcomes\.csv", inputs=[checkpoint])


def save_simulation(folder: OutFolder, result: xr.Dataset) -> None:
    """Writes an ensemble or a path, with a figure of its variables."""
    timed = [str(name) for name in result if "time" in result[name].dims]
    tables = {"simulation.csv": csv_bytes(result[timed])}
    if outcomes := [name for name in result if name not in timed]:
        tables["outcomes.csv"] = csv_bytes(result[outcomes])
    drawings = {"simulation.png": lambda: _overview(result)}
    _save(folder, functools.partial(_netcdf, result, folder.path / folder.record), tables, drawings)


def fit_folder(out: Path, observed: Mapping[str, str], data: Path) -> OutFolder:
    """The folder of `fit`."""
    _check_names([name + suffix for name in observed for suffix in ("", "_fitted")], "--observe")
    return _checked(out, ["fitted.toml", "fit.nc", "fit.csv", "fit.png"], inputs=[data])


def save_fit(folder: OutFolder, result: "se.Fit", problem: "se.Problem") -> None:
    """Writes a fit, and the problem with the fitted values."""
    texts = {"fitted.toml": se.dumps(problem.replace(**result.parameters)).encode(), "fit.csv": csv_bytes(result.data)}
    netcdf = functools.partial(_netcdf, result.data, folder.path / folder.record)
    _save(folder, netcdf, texts, {"fit.png": lambda: se.plot.fit(result)})


def forecast_folder(out: Path, backtest: bool, data: Path) -> OutFolder:
    """The folder of `forecast`."""
    names = ["forecast.nc", "forecast.csv", *(["backtest.nc", "backtest.csv"] if backtest else []), "forecast.png"]
    return _checked(out, names, r"backtest\.(nc|csv)", inputs=[data])


def save_forecast(folder: OutFolder, result: xr.Dataset, scores: xr.Dataset | None) -> None:
    """Writes a forecast, and its back-test if it has one."""
    others = {"forecast.csv": csv_bytes(result[[name for name in result if "time" in result[name].dims]])}
    if scores:
        others |= {"backtest.nc": _netcdf(scores, folder.path / "backtest.nc", {}), "backtest.csv": csv_bytes(scores)}
    netcdf = functools.partial(_netcdf, result, folder.path / folder.record)
    _save(folder, netcdf, others, {"forecast.png": lambda: se.plot.forecast(result)})


def _checked(out: Path, names: Sequence[str], optional: str = "", inputs: Iterable[Path | None] = ()) -> OutFolder:
    folder = OutFolder(Path(expanded(out)), names, optional)
    folder.check(inputs)
    return folder


def _model_names(model: "se.Model") -> list[str]:
    return [*(family.name for family in reported_families(equations_of(model))), *model.groups]


def _check_names(names: Iterable[str], place: str) -> None:
    """Refuses names that would be lost in a NetCDF file."""
    seen: dict[str, str] = {}
    for name in names:
        saved = _netcdf_name(name)
        if not re.fullmatch(r"[A-Za-z]\w*", saved, re.ASCII) and not can_hold(saved):  # a trial takes a while
            raise ModelError(f"{place} {name!r}: NetCDF cannot hold that name. Use letters, digits and _.")
        if seen.setdefault(saved, name) != name:
            raise ModelError(f"{place} {name!r}: NetCDF would call both it and {seen[saved]!r} {saved!r}. Rename one.")


def _netcdf_name(name: str) -> str:
    return name.replace("/", " per ")  # NetCDF takes a slash for a group


def _netcdf(data: xr.Dataset, path: Path, more: Mapping[str, str]) -> bytes:
    renamed = data.rename({name: _netcdf_name(str(name)) for name in data.variables if "/" in str(name)})
    return netcdf_bytes({ROOT: renamed.assign_attrs(more)}, path)


def _save(
    folder: OutFolder,
    netcdf: Callable[[Mapping[str, str]], bytes],
    tables: Mapping[str, bytes],
    drawings: Mapping[str, Drawing],
) -> None:
    """The numbers are saved even if a figure fails, or is interrupted."""
    figures = {}
    try:
        for name in folder.names:
            if name in drawings:
                figures[name] = _png(drawings[name])
    finally:
        folder.save(netcdf, {**tables, **figures})


def _png(draw: Drawing) -> bytes:
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")  # no window is wanted
    figure, buffer = np.ravel(np.array(draw()))[0].figure, io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH)
    plt.close(figure)
    return buffer.getvalue()


def _overview(result: xr.Dataset) -> "list[Axes]":
    from stochepi.plot.overview import overview  # matplotlib is slow to import

    return overview(result)


def _policy_figure(control: int, kind: str) -> str:
    return f"policy_{control + 1}_{kind}.png" if control else f"policy_{kind}.png"
