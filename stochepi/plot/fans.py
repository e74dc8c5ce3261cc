"""One variable's spread over time."""

import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stochepi.numerics.arrays import Array

_BANDS = (("q05", "q95", 0.15, "90 % of paths"), ("q25", "q75", 0.35, "50 % of paths"))


def draw_fan(ax: Axes, times: Array, values: xr.DataArray, color: str) -> None:
    """Bands, the median and the mean; or one line, if the values have no statistics.

    A solution has only the wider band, and its mean takes the median's place.
    """
    if "statistic" not in values.dims:
        ax.plot(times, values, color=color)
        return
    has_median = "q50" in values["statistic"]
    for low, high, alpha, words in _BANDS if has_median else _BANDS[:1]:
        ax.fill_between(times, *values.sel(statistic=[low, high]).values, color=color, alpha=alpha, lw=0, label=words)
    if has_median:
        ax.plot(times, values.sel(statistic="q50"), color=color, label="median")
        ax.plot(times, values.sel(statistic="mean"), "--", color="black", linewidth=1, label="mean")
    else:
        ax.plot(times, values.sel(statistic="mean"), color=color, label="mean")


def fan_key(color: str) -> list[Artist]:
    """The entries of a legend that several fans share."""
    bands = [Patch(color=color, alpha=alpha, lw=0, label=words) for _, _, alpha, words in _BANDS]
    median = Line2D([], [], color=color, label="median")
    return [*bands, median, Line2D([], [], linestyle="--", color="black", linewidth=1, label="mean")]
