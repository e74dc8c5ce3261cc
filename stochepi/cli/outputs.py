"""The files that commands write, each whole or not at all."""

from pathlib import Path

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

import stochepi as se
from stochepi.io.csv_export import write_csv
from stochepi.io.files import replacing

matplotlib.use("agg")
_TABLE_NODES = {1: 1025, 2: 129, 3: 33, 4: 17}  # by dimensions: under 100,000 rows, which a spreadsheet opens
_MOST_PANELS = 16  # four by four, the most that stay readable
_DOTS_PER_INCH = 150


def save_figure(axes: Axes | list[Axes], path: Path) -> Path:
    """Writes the figure of some axes, and closes it."""
    import matplotlib.pyplot as plt

    figure = np.ravel(np.array(axes))[0].figure
    with replacing(path) as draft:
        figure.savefig(draft, dpi=_DOTS_PER_INCH)
    plt.close(figure)
    return path


def save_dataset(data: xr.Dataset, stem: Path) -> list[Path]:
    """Writes NetCDF, and CSV tables of what varies over time and of what does not."""
    written = [stem.with_suffix(".nc")]
    with replacing(written[0]) as draft:
        # NetCDF takes a slash in a name for a group.
        data.rename({k: str(k).replace("/", " per ") for k in data}).to_netcdf(draft, engine="h5netcdf")
    timed = [name for name in data if "time" in data[name].dims]
    single = [name for name in data if not {"time", "date"} & set(data[name].dims)]
    for names, path in (
        (timed, stem.with_suffix(".csv")),
        (single, stem.with_name("outcomes.csv") if timed else stem.with_suffix(".csv")),
    ):
        if names:
            write_csv(data[names], path)
            written.append(path)
    return written


def save_solution(solution: "se.Solution", out: Path) -> list[Path]:
    """Writes a solution with its table and figures."""
    policy, plot = solution.policy, se.plot
    written = [out / "solution.nc", out / ("policy.csv" if policy.axes else "plan.csv")]
    solution.save(written[0])
    solution.to_csv(written[1], _TABLE_NODES[len(solution.data.dims)] if policy.axes else None)
    if not policy.axes:
        return [*written, save_figure(plot.plan(solution), out / "plan.png")]
    for k, name in enumerate(policy.controls):
        stem = f"policy_{k + 1}" if k else "policy"
        axes = plot.slices(solution, name) if len(policy.axes) == 3 else plot.policy_map(solution, name)
        written.append(save_figure(axes, out / f"{stem}_map.png"))
        if len(policy.times) > 1:
            written.append(save_figure(plot.policy_over_time(solution, name), out / f"{stem}_over_time.png"))
    return [*written, save_figure(plot.value_map(solution), out / "value_map.png")]


def save_ensemble(result: xr.Dataset, out: Path) -> list[Path]:
    """Writes an ensemble or a path, with a fan chart of each variable."""
    from stochepi.plot.style import several

    names = [str(name) for name in result if "time" in result[name].dims][:_MOST_PANELS]
    panels = several(None, len(names))
    for ax, name in zip(panels, names, strict=True):
        if legend := se.plot.fan_chart(result, name, ax=ax).get_legend():
            legend.remove()
    if legend:
        ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return [*save_dataset(result, out / "simulation"), save_figure(panels, out / "simulation.png")]
