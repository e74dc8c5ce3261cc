"""Ensembles, comparisons and sweeps."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stochepi.errors import ModelError
from stochepi.montecarlo.histogram import QUANTILES
from stochepi.plot.fans import draw_fan
from stochepi.plot.group_keys import MOST_COLOURS, GroupKey, in_columns
from stochepi.plot.group_plots import draw_lines, fans_by_group
from stochepi.plot.picking import (
    Result,
    chosen,
    groups_of,
    name_of,
    one_statistic,
    only,
    over_time,
    pick,
    statistics,
    times_of,
)
from stochepi.plot.style import BLUE, GREY, RED, joined, label, letters, one, wrapped

_ERRORS_IN_95_PERCENT = 1.96
_POLICY_LETTERS = 32  # to a line of a policy's name, which leaves most of the figure to the costs
_THICKEST_BAR = 6.0  # points


def fan_chart(result: Result, variable: str | None = None, *, ax: Axes | None = None, color: str = BLUE) -> Axes:
    """The median and mean of a variable over time, within the middle 50 % and 90 % of the paths.

    A variable with groups gets a median for each, and one entry such as "I['40+']" the whole fan.
    """
    values, ax = over_time(pick(result, variable, "fan_chart", timed=True), "fan_chart"), one(ax)
    if groups_of(values):
        return fans_by_group(ax, values)
    values = statistics(values)
    times, time_name = times_of(ax, values)
    draw_fan(ax, times, values, color)
    if "statistic" in values.dims:
        ax.legend(frameon=False, fontsize="small")
    return label(ax, time_name, name_of(values), chosen(values))


def strategies(comparison: xr.Dataset, *, ax: Axes | None = None, paired: bool = False) -> Axes:
    """The costs from `compare` with 95 % intervals; if `paired`, their differences from the first."""
    if not (isinstance(comparison, xr.Dataset) and "policy" in comparison.dims):
        raise ModelError("strategies: expected the result of compare().")
    names = [wrapped(name, _POLICY_LETTERS) for name in comparison["policy"].values]
    mean, sem = (comparison[k].values for k in (("difference", "difference_sem") if paired else ("cost", "sem")))
    ax, rows = one(ax, (7, 1.2 + 0.6 * len(names))), np.arange(len(names))
    ax.errorbar(mean, rows, xerr=_ERRORS_IN_95_PERCENT * sem, fmt="o", color=BLUE, capsize=4, markersize=4)
    for row, x, error in zip(rows, mean, _ERRORS_IN_95_PERCENT * sem, strict=True):
        digits = max(1 - int(np.floor(np.log10(error))), 0) if error else 0
        words = f"{x:.{digits}f} ± {error:.{digits}f}" if error else f"{x:.5g}"
        ax.annotate(words, (x, row), (0, 7), textcoords="offset points", ha="center", fontsize="small")
    if paired:
        ax.axvline(0, color=GREY, linewidth=0.6, zorder=0)
    ax.set(yticks=rows, yticklabels=names, ylim=(len(names) - 0.5, -0.7), xmargin=0.15)
    ax.locator_params("x", nbins=5)
    what = f"cost above {comparison['policy'].values[0]}" if paired else "expected cost"
    return label(ax, f"{what}, with 95 % interval", "policy")


def distribution(result: xr.Dataset, outcome: str | None = None, *, ax: Axes | None = None, bins: int = 50) -> Axes:
    """An outcome's histogram over the paths of `simulate`; from `ensemble`, its quantiles. Each group gets a row."""
    values = only(pick(result, outcome, "distribution", timed=False), ["path", "statistic"], "distribution")
    ax, share = one(ax), float(np.min(values.attrs.get("defined_share", 1.0)))
    if groups_of(values):
        return _rows_by_group(ax, statistics(values), share < 1 or bool(values.isnull().any()))
    if not (share and values.dims and values.notnull().any()):
        raise ModelError(f"distribution: {values.name} has no values to draw. Give paths=, or run for longer.")
    if "path" in values.dims:
        x = values.values[np.isfinite(values.values)]
        ax.hist(x, bins, weights=np.full(len(x), 1 / values.size), color=BLUE)
        mean, words = x.mean(), "share of paths"
    else:
        ax.plot(values.sel(statistic=["min", *QUANTILES, "max"]), [0, *QUANTILES.values(), 1], "o:", color=BLUE)
        mean, words = values.sel(statistic="mean").item(), "share of paths at or below"
    ax.axvline(mean, color=RED, linestyle="--", label=f"mean {mean:.4g}")
    ax.legend(frameon=False)
    notes = [chosen(values), f"defined on {share:.1%} of paths" if share < 1 else ""]
    return label(ax, name_of(values), words, joined(*notes))


def _rows_by_group(ax: Axes, values: xr.DataArray, has_gaps: bool) -> Axes:
    """Each group's median within the middle 50 % and 90 % of the paths; without noise, its one value."""
    key, middle = GroupKey.of(values), values
    rows, thickness = np.arange(len(key)), _THICKEST_BAR * max(min(1, MOST_COLOURS / len(key)), 0.1)
    if "statistic" in values.dims:
        for ends, alpha, words in ((["q05", "q95"], 0.25, "90 % of paths"), (["q25", "q75"], 0.6, "50 % of paths")):
            low, high = in_columns(values.sel(statistic=ends))
            ax.hlines(rows, low, high, color=BLUE, alpha=alpha, linewidth=thickness, label=words)
        middle = values.sel(statistic="q50")
    ax.plot(
        in_columns(middle), rows, "o", color="black", markersize=0.75 * thickness, markeredgewidth=0, label="median"
    )
    if "statistic" in values.dims:
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small")
    key.mark(ax.yaxis)
    ax.set_ylim(sorted([-0.7, len(key) - 0.3], reverse=not key.ordered))  # type: ignore[arg-type]
    return label(ax, joined(name_of(values), chosen(values), "on the paths that define it" * has_gaps), key.title)


def sweep(result: xr.Dataset, outcome: str | None = None, *, ax: Axes | None = None, statistic: str = "mean") -> Axes:
    """A heat map of an outcome's `statistic` over two swept names, or a curve over one, for each group."""
    values, name = one_statistic(pick(result, outcome, "sweep", timed=False), statistic, "sweep")
    groups = groups_of(values)
    swept = [str(dimension) for dimension in values.dims if dimension not in groups]
    if len(swept) not in (1, 2):
        raise ModelError(
            f"sweep: it draws one or two swept names, and the result has {len(swept)}. Use sweep= or .sel()."
        )
    if len(swept) == 2 and groups:
        raise ModelError(f"sweep: choose one value of {groups[0]!r} first, with .sel({groups[0]}=...).")
    values, ax = values.sortby(swept), one(ax)
    names = [name_of(values[dimension]) for dimension in swept]
    if len(swept) == 2:
        mesh = ax.pcolormesh(*(values[k] for k in swept), values.T, cmap="viridis", shading="nearest")
        ax.figure.colorbar(mesh, ax=ax, label=wrapped(name, letters(ax)[1]))
        return label(ax, names[0], names[1], chosen(values))
    if groups:
        key = GroupKey.of(values)
        draw_lines(ax, values[swept[0]].values, in_columns(values), key, marker=".")
        key.explain_lines(ax)
    else:
        ax.plot(values[swept[0]], values, "o-", color=BLUE)
    return label(ax, names[0], name, chosen(values))
