"""Fits and forecasts over their data."""

import json

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from stochepi import checks
from stochepi.data.periods import in_words, period_of
from stochepi.errors import ModelError
from stochepi.fitting.result import Fit
from stochepi.numerics.arrays import Array
from stochepi.plot.group_keys import GroupKey, in_columns
from stochepi.plot.picking import chosen, groups_of, name_of, reports_and_fitted, times_of
from stochepi.plot.style import BLUE, COLOURS, GREEN, GREY, ORANGE, RED, escaped, joined, label, legend, one, time_axis

_SCENARIOS = {
    "pessimistic": (RED, "-"),
    "constant": (ORANGE, "-."),
    "average": (BLUE, "-"),
    "optimistic": (GREEN, "--"),
}


def fit(result: Fit, series: str | None = None, *, ax: Axes | None = None) -> Axes:
    """One observed series, or by default all, as points, with the fitted model's values as lines.

    A lone series with a few groups gets a colour for each. Otherwise groups are added up; `small_multiples` parts them.
    """
    if not isinstance(result, Fit):
        raise ModelError(f"plot.fit: expected the result of fit(), got a {type(result).__name__}.")
    observed, ax = json.loads(result.attrs["observe"]), one(ax)
    pairs = [reports_and_fitted(result, name, "plot.fit") for name in ([series] if series else observed)]
    times, time_name = times_of(ax, result.data)
    handles: list[Artist] = []
    names, titles = [], [chosen(pairs[0][0])]

    def draw(reports: Array, fitted: Array, marker: str, colour: ColorType) -> None:
        handles.extend(ax.plot(times, reports, marker, color=colour, markersize=4))
        handles.extend(ax.plot(times[~np.isnan(fitted)], fitted[~np.isnan(fitted)], color=colour))

    for k, (reports, fitted) in enumerate(pairs):
        period, key = period_of(reports), GroupKey.of(reports)
        words = f"{reports.name}, observed" + (f" by {in_words(period)}, at its first day" if period else "")
        model_words = f"{observed[reports.name]}, fitted"
        columns, lines = in_columns(reports), in_columns(fitted)
        if groups_of(reports) and len(pairs) == 1 and len(key) <= len(COLOURS):
            for column, line, colour in zip(columns.T, lines.T, key.colours, strict=True):
                draw(column, line, "o", tuple(colour))
            key.explain(ax)
            handles = [Line2D([], [], marker="o", linestyle="", color=GREY, markersize=4), Line2D([], [], color=GREY)]
        else:
            reported = ~np.isnan(columns).all(axis=0)  # a group without data would leave no total
            colour = COLOURS[k % len(COLOURS)]
            draw(columns[:, reported].sum(axis=1), lines[:, reported].sum(axis=1), "os^vD"[k % 5], colour)
            titles += [f"{reports.name}: total over {key.title}"] * bool(groups_of(reports))
        names += [words, model_words]
    for handle, name in zip(handles, names, strict=True):
        handle.set_label(escaped(name))  # for a caller who adds lines, and makes the legend anew
    legend(ax, handles, names)
    return label(ax, time_name, ", ".join(name_of(reports) for reports, _ in pairs), joined(*titles))


def forecast(result: xr.Dataset, state: str = "I", *, ax: Axes | None = None) -> Axes:
    """A state under each scenario, with the counts before the forecast and any since."""
    if not (isinstance(result, xr.Dataset) and "scenario" in result.dims):
        raise ModelError("plot.forecast: expected the result of forecast().")
    values, ax, times = (result[checks.known(state, "SIRVD", "plot.forecast", "state")], one(ax), result["time"].values)
    ax.fill_between(times, values.min("scenario"), values.max("scenario"), color=GREY, alpha=0.12, lw=0)
    for name, (colour, style) in _SCENARIOS.items():
        ax.plot(times, values.sel(scenario=name), color=colour, linestyle=style, label=name)
    if f"observed_{state}" in result:
        ax.plot(result["date"].values, result[f"observed_{state}"], "o", color="black", markersize=3, label="observed")
    ax.axvline(times[0], color=GREY, linewidth=0.6)
    ax.legend(frameon=False, fontsize="small")
    return label(ax, time_axis(ax, times), f"{state} (people)", f"Forecast from {result.attrs['origin']}")
