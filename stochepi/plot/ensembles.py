"""Ensembles, comparisons and sweeps."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.montecarlo.histogram import QUANTILES
from stochepi.plot.style import BLUE, GREY, RED, escaped, label, one, only, pick

_ERRORS_IN_95_PERCENT = 1.96


def _statistics(values: xr.DataArray) -> xr.DataArray:
    """Those of an ensemble, from paths if need be."""
    if "path" not in values.dims:
        return values
    quantiles = values.quantile(list(QUANTILES.values()), "path").rename(quantile="statistic")
    mean = values.mean("path").expand_dims(statistic=["mean"])
    return xr.concat([mean, quantiles.assign_coords(statistic=list(QUANTILES))], "statistic")


def fan_chart(result: xr.Dataset, variable: str | None = None, *, ax: Axes | None = None, color: str = BLUE) -> Axes:
    """The median and mean of a variable over time, within the middle 50 % and 90 % of the paths."""
    values = only(_statistics(pick(result, variable, "fan_chart", timed=True)), ["statistic", "time"], "fan_chart")
    ax, times = label(one(ax), "time", values.name), values["time"].values
    if "statistic" not in values.dims:
        ax.plot(times, values, color=color)
        return ax
    for low, high, alpha, words in (("q05", "q95", 0.15, "90 % of paths"), ("q25", "q75", 0.35, "50 % of paths")):
        ax.fill_between(times, *values.sel(statistic=[low, high]).values, color=color, alpha=alpha, lw=0, label=words)
    ax.plot(times, values.sel(statistic="q50"), color=color, label="median")
    ax.plot(times, values.sel(statistic="mean"), "--", color="black", linewidth=1, label="mean")
    ax.legend(frameon=False, fontsize="small")
    return ax


def strategies(comparison: xr.Dataset, *, ax: Axes | None = None, paired: bool = False) -> Axes:
    """The costs from `compare` with 95 % intervals; if `paired`, their differences from the first."""
    if not (isinstance(comparison, xr.Dataset) and "policy" in comparison.dims):
        raise ModelError("strategies: expected the result of compare().")
    names = [escaped(name) for name in comparison["policy"].values]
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
    """An outcome's histogram over the paths of `simulate`; from `ensemble`, its quantiles."""
    values = only(pick(result, outcome, "distribution", timed=False), ["path", "statistic"], "distribution")
    ax, share = one(ax), values.attrs.get("defined_share", 1.0)
    if not (share and values.dims):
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
    return label(ax, values.name, words, f"defined on {share:.1%} of paths" if share < 1 else "")


def sweep(result: xr.Dataset, outcome: str | None = None, *, ax: Axes | None = None, statistic: str = "mean") -> Axes:
    """A heat map of an outcome's `statistic` over two swept names, or a curve over one."""
    values = _statistics(pick(result, outcome, "sweep", timed=False))
    name, ax = str(values.name), one(ax)
    if "statistic" in values.dims:
        values = values.sel(
            statistic=checks.known(statistic, values["statistic"].values.tolist(), "sweep", "statistic")
        )
        name = f"{statistic} of {name}"
    if values.ndim not in (1, 2):
        raise ModelError(
            f"sweep: it draws one or two swept names, and the result has {values.ndim}. Use sweep= or .sel()."
        )
    values = values.sortby(list(values.dims))
    if values.ndim == 1:
        ax.plot(values[values.dims[0]], values, "o-", color=BLUE)
        return label(ax, values.dims[0], name)
    mesh = ax.pcolormesh(*(values[k] for k in values.dims), values.T, cmap="viridis", shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label=escaped(name))
    return label(ax, *values.dims)
