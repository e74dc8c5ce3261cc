"""Fits and forecasts over their data."""

import json

import xarray as xr
from matplotlib.axes import Axes

from stochepi import checks
from stochepi.data.periods import in_words, period_of
from stochepi.errors import ModelError
from stochepi.fitting.result import Fit
from stochepi.plot.style import BLUE, COLOURS, GREEN, GREY, ORANGE, RED, escaped, label, one, time_axis

_SCENARIOS = {
    "pessimistic": (RED, "-"),
    "constant": (ORANGE, "-."),
    "average": (BLUE, "-"),
    "optimistic": (GREEN, "--"),
}


def fit(result: Fit, series: str | None = None, *, ax: Axes | None = None) -> Axes:
    """One observed series, or by default all, as points, with the fitted model's values as lines."""
    if not isinstance(result, Fit):
        raise ModelError(f"plot.fit: expected the result of fit(), got a {type(result).__name__}.")
    observed, ax, times = json.loads(result.attrs["observe"]), one(ax), result.data["time"].values
    names = [checks.known(series, observed, "plot.fit", "series")] if series else list(observed)
    for k, name in enumerate(names):
        colour = COLOURS[k % len(COLOURS)]
        period = period_of(result.data[name])
        words = f"{name}, observed" + (f" by {in_words(period)}, at its first day" if period else "")
        ax.plot(times, result.data[name], "os^vD"[k % 5], color=colour, markersize=4, label=escaped(words))
        fitted = result.data[f"{name}_fitted"].dropna("time")
        ax.plot(fitted["time"].values, fitted, color=colour, label=escaped(f"{observed[name]}, fitted"))
    ax.legend(frameon=False, fontsize="small")
    return label(ax, time_axis(ax, times), checks.shorten(", ".join(names), 50))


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
