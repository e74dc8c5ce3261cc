"""What the figures share. The colours are Okabe and Ito's, which colour-blind readers can tell apart."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.numerics.arrays import Array

BLUE, ORANGE, GREEN, RED, SKY, PURPLE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7"
COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY)
GREY = "#666666"


def escaped(text: object) -> str:
    """A user's text, kept from being typeset as mathematics."""
    return str(text).replace("$", r"\$")


def one(ax: Axes | None, size: tuple[float, float] = (7, 4.4)) -> Axes:
    """The axes given, or new ones."""
    return ax if ax is not None else plt.subplots(figsize=size, layout="constrained")[1]


def several(axes: Sequence[Axes] | None, count: int, size: tuple[float, float] = (3.7, 2.7)) -> list[Axes]:
    """The axes given, or `count` new ones in rows."""
    if axes is not None:
        if len(given := list(np.ravel(np.array(axes, object)))) < count:
            raise ModelError(f"axes: this figure has {count} panels, and {len(given)} were given.")
        return given[:count]
    columns = 2 if count == 4 else min(count, 3 if count <= 9 else 4)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def label(ax: Axes, x: object, y: object, title: object = "") -> Axes:
    """Names the axes, and returns them."""
    ax.set(xlabel=escaped(x), ylabel=escaped(y))
    ax.spines[["top", "right"]].set_visible(False)
    if title:
        ax.set_title(escaped(title), loc="left", fontsize="medium")
    return ax


def time_axis(ax: Axes, times: Array) -> str:
    """Gives dates short labels, and returns the axis's name."""
    if times.dtype.kind != "M":
        return "time"
    locator = AutoDateLocator(minticks=4, maxticks=8)  # type: ignore[no-untyped-call]
    ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    return "date"


def pick(result: xr.Dataset | xr.DataArray, name: str | None, place: str, timed: bool) -> xr.DataArray:
    """A result's variable over time, or else its outcome; by default the first such."""
    if isinstance(result, xr.DataArray):
        return result
    if not isinstance(result, xr.Dataset):
        raise ModelError(f"{place}: expected the Dataset of simulate() or ensemble(), got a {type(result).__name__}.")
    names = [str(k) for k, v in result.items() if ("time" in v.dims) == timed]
    if not names:
        raise ModelError(f"{place}: the result has no {'series' if timed else 'outcome'}. Ask for one with outcomes=.")
    return result[checks.known(name or names[0], names, place, "variable" if timed else "outcome")]


def only(values: xr.DataArray, allowed: Sequence[str], place: str) -> xr.DataArray:
    """`values`, refused if a sweep has left it other dimensions."""
    for name in values.dims:
        if name not in allowed:
            raise ModelError(f"{place}: choose one value of {name!r} first, with .sel({name}=...).")
    return values
