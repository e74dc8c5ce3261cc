"""A variable over its groups and time."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from stochepi.errors import ModelError
from stochepi.fitting.result import Fit
from stochepi.numerics.arrays import Array
from stochepi.plot.fans import draw_fan
from stochepi.plot.group_keys import MOST_COLOURS, GroupKey, in_columns
from stochepi.plot.picking import (
    Result,
    chosen,
    groups_of,
    name_of,
    one_statistic,
    over_time,
    pick,
    reports_and_fitted,
    statistics,
    times_of,
)
from stochepi.plot.style import BLUE, joined, label, letters, one, several, wrapped

PANEL_WITH_KEY = (5.0, 3.4)  # inches
_MOST_PANELS = 24  # four rows of six still fit a page
_MOST_COLUMNS = 6
_PANEL = (2.1, 1.75)  # inches
_ROOMY_PANEL, _FEW_PANELS = (3.2, 2.5), 8
_MOST_BANDS = 4  # more groups than this would hide one another's bands
_TALLEST = 7.0  # inches, of a heat map


def grouped(result: Result, variable: str | None, place: str) -> xr.DataArray:
    """A variable over time that has groups; by default the first."""
    values = over_time(pick(result, variable, place, timed=True, grouped=True), place)
    if not groups_of(values):
        raise ModelError(f"{place}: {values.name} has no groups. Choose a name such as I[age], or use fan_chart().")
    return values


def small_multiples(
    result: Result | Fit, variable: str | None = None, *, axes: Sequence[Axes] | None = None, same_scale: bool = True
) -> list[Axes]:
    """A fan chart for each group, or a fit over its data, on one scale unless `same_scale` is false.

    Of more than 24 groups it shows ordered ones at even steps, and otherwise those with the highest peaks.
    To choose others, pass `result.sel(town=[...])`.
    """
    reports = None
    if isinstance(result, Fit):
        reports, fitted = reports_and_fitted(result, variable, "small_multiples")
        result = fitted.rename(reports.name).assign_attrs(long_name=name_of(reports))
    values = grouped(result, variable, "small_multiples")
    key, summary = GroupKey.of(values), statistics(values)
    shown, which = _shown(key, in_columns(one_statistic(summary, "mean", "small_multiples")[0]))
    groups = groups_of(values)
    shape = [values.sizes[name] for name in groups]
    is_table = len(groups) > 1 and not which and 1 < shape[-1] <= _MOST_COLUMNS
    columns = shape[-1] if is_table else _columns(len(shown))
    panels = several(axes, len(shown), _PANEL if len(shown) > _FEW_PANELS else _ROOMY_PANEL, columns)
    for ax, k in zip(panels, shown, strict=True):
        times, time_name = times_of(ax, values)
        entry = summary.isel(dict(zip(groups, np.unravel_index(k, shape), strict=True)))
        if reports is None:
            draw_fan(ax, times, entry, BLUE)
        else:
            ax.plot(times[entry.notnull().values], entry.dropna("time"), color=BLUE, label="fitted")
            ax.plot(times, in_columns(reports)[:, k], "o", color="black", markersize=2, label="observed")
        label(ax, *(("", "") if axes is None else (time_name, name_of(values))))
        ax.set_title(wrapped(key.labels[k], letters(ax)[0], 2), loc="left", fontsize="medium")
    if same_scale:
        limits = [limit for ax in panels for limit in ax.get_ylim()]
        for ax in panels:
            ax.set_ylim(min(limits), max(limits))
    if axes is None:
        _label_edges(panels, columns, same_scale)
        across, up = letters(panels[0])
        figure, rows = panels[0].figure, math.ceil(len(panels) / columns)
        title = joined(f"By {key.title}", which, chosen(values))
        figure.suptitle(wrapped(title, across * columns), x=0.01, ha="left", fontsize="medium")
        figure.supxlabel(wrapped(time_name, across * columns), fontsize="medium")
        figure.supylabel(wrapped(name_of(values), up * rows), fontsize="medium")
        if handles := panels[0].get_legend_handles_labels()[0]:
            figure.legend(handles=handles, loc="outside right upper", frameon=False, fontsize="small")
    return panels


def _shown(key: GroupKey, means: Array) -> tuple[list[int], str]:
    """The entries that get a panel, and if those are not all, words that say so."""
    if len(key) <= _MOST_PANELS:
        return list(range(len(key))), ""
    if key.ordered:
        step = math.ceil(len(key) / _MOST_PANELS)
        return list(range(0, len(key), step)), f"one in {step} of the {len(key):,}"
    highest = np.argsort(-np.nan_to_num(means).max(axis=0), kind="stable")[:_MOST_PANELS]
    return sorted(highest.tolist()), f"the {_MOST_PANELS} of {len(key):,} with the highest peaks"


def _columns(count: int) -> int:
    """So many that the figure is about twice as wide as high, and its last row nearly full."""
    rows = math.ceil(count / min(_MOST_COLUMNS, math.ceil(math.sqrt(2 * count))))
    return math.ceil(count / rows)


def _label_edges(panels: Sequence[Axes], columns: int, same_scale: bool) -> None:
    """Leaves numbers only where no panel below or to the left has the same ones."""
    for k, ax in enumerate(panels):
        lowest = k + columns >= len(panels)
        ax.tick_params(labelsize="small", labelbottom=lowest, labelleft=k % columns == 0 or not same_scale)
        ax.xaxis.get_offset_text().set(visible=k == len(panels) - 1, fontsize="small")


def heat_map(
    result: Result,
    variable: str | None = None,
    *,
    ax: Axes | None = None,
    statistic: str = "mean",
    relative: bool = False,
) -> Axes:
    """A variable's `statistic` in colour, over time and groups. If `relative`, as a share of each group's own peak."""
    values, name = one_statistic(grouped(result, variable, "heat_map"), statistic, "heat_map")
    key, numbers = GroupKey.of(values), in_columns(values)
    if relative:
        peaks = abs(np.nan_to_num(numbers)).max(axis=0)
        numbers, name = numbers / np.where(peaks > 0, peaks, 1), f"{name}, over its peak in the group"
    ax = one(ax, (7.5, min(_TALLEST, 3 + 0.1 * len(key))))
    times, time_name = times_of(ax, values)
    # Each cell reaches halfway to its neighbours, and no farther than the run.
    edges = np.concatenate([times[:1], times[:-1] + np.diff(times) / 2, times[-1:]])
    mesh = ax.pcolormesh(edges, np.arange(len(key) + 1) - 0.5, numbers.T, cmap="viridis", rasterized=True)
    if (numbers < 0).any() and (numbers > 0).any():
        size = np.nanmax(abs(numbers))
        mesh.set(cmap="RdBu_r", clim=(-size, size))
    ax.figure.colorbar(mesh, ax=ax, pad=0.02, label=wrapped(name, letters(ax)[1]))
    key.mark(ax.yaxis)
    if not key.ordered:
        ax.invert_yaxis()  # a list reads from the top
    return label(ax, time_name, key.title, chosen(values))


def by_group(ax: Axes, values: xr.DataArray) -> Axes:
    """A line for each group if their colours can be told apart, and otherwise a heat map."""
    return heat_map(values, ax=ax) if len(GroupKey.of(values)) > MOST_COLOURS else fans_by_group(ax, values)


def draw_lines(ax: Axes, x: Array, columns: Array, key: GroupKey, **style: str) -> None:
    """A line for each entry, in its colour."""
    if len(key) <= MOST_COLOURS:
        for column, colour in zip(columns.T, key.colours, strict=True):
            ax.plot(x, column, color=colour, linewidth=1.3, **style)  # type: ignore[arg-type]
        return
    ax.xaxis.update_units(x)  # type: ignore[no-untyped-call]
    points = np.stack(np.broadcast_arrays(ax.convert_xunits(x), columns.T), axis=-1)  # type: ignore[no-untyped-call]
    ax.add_collection(LineCollection(list(points), colors=key.colours, linewidths=0.6, linestyles=style.get("ls", "-")))
    ax.autoscale_view()


def fans_by_group(ax: Axes, values: xr.DataArray) -> Axes:
    """Each group's median over time, or a solution's mean; for a few groups, within the middle 90 % of the paths."""
    key, summary, words = GroupKey.of(values), statistics(values), ""
    times, time_name = times_of(ax, values)
    if "statistic" in summary.dims:
        centre, words = ("q50", "medians") if "q50" in summary["statistic"] else ("mean", "means")
        if len(key) <= _MOST_BANDS:
            words += ", and 90 % of paths"
            low, high = in_columns(summary.sel(statistic=["q05", "q95"]))
            for k, colour in enumerate(key.colours):
                ax.fill_between(times, low[:, k], high[:, k], color=colour, alpha=0.18, lw=0)
        summary = summary.sel(statistic=centre)
    draw_lines(ax, times, in_columns(summary), key)
    key.explain_lines(ax)
    return label(ax, time_name, name_of(values), joined(chosen(values), words))
