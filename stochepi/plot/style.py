"""What the figures share. The colours are Okabe and Ito's, which colour-blind readers can tell apart."""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import patheffects
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.legend import Legend

from stochepi.errors import ModelError
from stochepi.numerics.arrays import Array

BLUE, ORANGE, GREEN, RED, SKY, PURPLE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7"
COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY)
GREY = "#666666"
OUTLINED = (patheffects.withStroke(linewidth=2.4, foreground="white"),)  # for text that lies over colours

_LETTERS_PER_INCH = 12  # at the usual size of 10 points, with a little to spare
_MOST_LINES = 3  # of an axis's name or a title; more would leave no room for the plot
_LEGEND_LETTERS = 48  # about half the width of a figure
_ROOM_FOR_MANY_DATES = 4.5  # inches
_CROWDED = 0.8  # of the usual gap between dates: the end of a month may bring a tick nearer than this to the next


def escaped(text: object) -> str:
    """A user's text, kept from being typeset as mathematics."""
    return str(text).replace("$", r"\$")


def wrapped(text: object, width: int, lines: int = _MOST_LINES) -> str:
    """A user's text, escaped, on at most so many lines of `width` letters. What is too long loses its middle."""
    whole, width = str(text), max(width, 4)
    parts = [whole] if len(whole) <= width else textwrap.wrap(whole, width, break_on_hyphens=False)
    if len(parts) > lines:
        # Labels that begin alike differ at their ends.
        rest, kept = " ".join(parts[lines - 1 :]), (width - 1) // 2
        parts = [*parts[: lines - 1], f"{rest[:kept]}…{rest[-kept:]}"]
    return escaped("\n".join(parts))


def joined(*notes: str) -> str:
    """A title of those notes that are not empty."""
    return "; ".join(filter(None, notes))


def one(ax: Axes | None, size: tuple[float, float] = (7, 4.4)) -> Axes:
    """The axes given, or new ones."""
    return ax if ax is not None else plt.subplots(figsize=size, layout="constrained")[1]


def several(
    axes: Sequence[Axes] | None, count: int, size: tuple[float, float] = (3.7, 2.7), columns: int | None = None
) -> list[Axes]:
    """The axes given, or `count` new ones in rows."""
    if axes is not None:
        if len(given := list(np.ravel(np.array(axes, object)))) < count:
            raise ModelError(f"axes: this figure has {count} panels, and {len(given)} were given.")
        return given[:count]
    columns = columns or (2 if count == 4 else min(count, 3 if count <= 9 else 4))
    rows = -(-count // columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def inches(ax: Axes) -> tuple[float, float]:
    """The width and height of the axes."""
    return ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi


def letters(ax: Axes) -> tuple[int, int]:
    """How many letters fit along the width and the height of the axes."""
    width, height = inches(ax)
    return int(_LETTERS_PER_INCH * width), int(_LETTERS_PER_INCH * height)


def label(ax: Axes, x: object, y: object, title: object = "") -> Axes:
    """Names the axes, and returns them."""
    across, up = letters(ax)
    ax.set(xlabel=wrapped(x, across), ylabel=wrapped(y, up))
    ax.spines[["top", "right"]].set_visible(False)
    if title:
        ax.set_title(wrapped(title, across), loc="left", fontsize="medium")
    return ax


def legend(
    ax: Axes, handles: Sequence[Artist], names: Sequence[object], width: int = _LEGEND_LETTERS, **placing: Any
) -> Legend:
    """A legend of users' texts. They are put in afterwards, since matplotlib drops any that starts with _."""
    result = ax.legend(handles, ["text"] * len(names), frameon=False, fontsize="small", **placing)
    for text, name in zip(result.get_texts(), names, strict=True):
        text.set_text(wrapped(name, width))
    return result


class _SpacedDates(AutoDateLocator):
    """Leaves out a tick such as 29 March, whose label would run into that of 1 April."""

    def __call__(self) -> Any:
        ticks = np.asarray(super().__call__())  # type: ignore[no-untyped-call]
        gaps = np.diff(ticks, append=np.inf)
        return ticks[gaps > _CROWDED * np.median(gaps[:-1])] if len(ticks) > 2 else ticks


def time_axis(ax: Axes, times: Array) -> str:
    """Gives dates short labels, and returns the axis's name."""
    if times.dtype.kind != "M":
        return "time"
    least = 4 if inches(ax)[0] > _ROOM_FOR_MANY_DATES else 2
    locator = _SpacedDates(minticks=least, maxticks=2 * least + 1)  # type: ignore[no-untyped-call]
    ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    return "date"
