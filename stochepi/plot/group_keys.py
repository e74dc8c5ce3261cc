"""Telling groups apart: their labels along an axis, their colours, and the key to those."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_rgba_array
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, Locator

from stochepi.numerics.arrays import Array
from stochepi.plot.picking import groups_of, name_of
from stochepi.plot.style import COLOURS, legend, wrapped

MOST_COLOURS = 20  # that a reader can match with a key
LABEL_LETTERS = 22  # of a label in a key or beside an axis
_TITLE_LETTERS = 11  # to a line above a key, which is narrow
_PALEST = 0.88  # of viridis: its yellow end is lost on white paper
_LINE_HEIGHT = 1.25  # of a label, in units of its font's size
_ROUND_STEPS = (1, 2, 5)  # times a power of ten, between the labels that are shown
_FIRST_NUMBER = re.compile(r"\d+(?:\.\d+)?")


@dataclass(frozen=True)
class GroupKey:
    """The entries of a grouped variable in a row, with the last group changing fastest."""

    title: str
    labels: tuple[str, ...]
    ordered: bool  # whether neighbours are alike, as ages are

    @classmethod
    def of(cls, values: xr.DataArray) -> "GroupKey":
        """That of the groups of `values`."""
        groups = [values[name] for name in groups_of(values)]
        labels = [[str(label) for label in group.values] for group in groups]
        joined = tuple(", ".join(entry) for entry in itertools.product(*labels))
        return cls(", ".join(map(name_of, groups)), joined, len(groups) == 1 and in_order(joined))

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def colours(self) -> Array:
        """A row of red, green, blue and alpha for each entry: from dark to pale if they are ordered, or many."""
        count = len(self)
        if count <= (2 if self.ordered else len(COLOURS)):
            return to_rgba_array(list(COLOURS[:count]))
        if self.ordered or count > MOST_COLOURS:
            return np.asarray(mpl.colormaps["viridis"](np.linspace(0, _PALEST, count)))
        strong_then_pale = np.arange(MOST_COLOURS).reshape(-1, 2).T.ravel()
        return np.asarray(mpl.colormaps["tab20"](strong_then_pale[:count]))

    def explain(self, ax: Axes) -> None:
        """Puts the key to the colours beside the axes, with the first entry lowest, as in a stack."""
        bar = ax.figure.colorbar(
            ScalarMappable(Normalize(-0.5, len(self) - 0.5), ListedColormap(self.colours)), ax=ax, pad=0.02
        )
        self.mark(bar.ax.yaxis)
        bar.ax.set_title(wrapped(self.title, _TITLE_LETTERS), fontsize="small")
        bar.ax.spines[:].set_visible(False)

    def explain_lines(self, ax: Axes) -> None:
        """A legend beside the axes if there are few entries, or else the key."""
        if len(self) > len(COLOURS):
            self.explain(ax)
            return
        handles = [Patch(color=tuple(colour)) for colour in self.colours]
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left"}
        result = legend(ax, handles, self.labels, LABEL_LETTERS, handlelength=1.2, handleheight=0.3, **beside)
        result.set_title(wrapped(self.title, LABEL_LETTERS), FontProperties(size="small"))

    def mark(self, axis: Axis) -> None:
        """Writes as many labels as fit along an upright axis, on which entry k stands at k."""
        axis.set_major_locator(_LabelsThatFit(len(self)))
        axis.set_major_formatter(FuncFormatter(self._label_at))
        axis.set_ticks([], minor=True)
        axis.set_tick_params(labelsize="small")

    def _label_at(self, position: float, _: int | None) -> str:
        k = round(position)
        lines = 2 if len(self) <= len(COLOURS) else 1
        return wrapped(self.labels[k], LABEL_LETTERS, lines) if 0 <= k < len(self) else ""


class _LabelsThatFit(Locator):
    """Every entry, or every second, fifth, tenth and so on. It is asked again whenever the axes change size."""

    def __init__(self, count: int) -> None:
        self.count = count

    def __call__(self) -> Sequence[float]:
        assert isinstance(self.axis, Axis)
        low, high = sorted(self.axis.get_view_interval())
        room = max(1, 2 * self.axis.get_tick_space() / _LINE_HEIGHT)  # matplotlib allows two font sizes to a label
        steps = (step * 10**power for power in itertools.count() for step in _ROUND_STEPS)
        step = next(step for step in steps if (high - low) / step <= room)
        return [k for k in range(0, self.count, step) if low <= k <= high]


def in_order(labels: Sequence[str]) -> bool:
    """Whether labels such as "<5", "5-17" and "18+" hold numbers that never fall."""
    numbers = [float(found[0]) if (found := _FIRST_NUMBER.search(label)) else math.nan for label in labels]
    return all(a <= b for a, b in itertools.pairwise(numbers))


def in_columns(values: xr.DataArray) -> Array:
    """The numbers with their groups joined into one last axis, in the order of a `GroupKey`."""
    groups = groups_of(values)
    numbers = values.transpose(..., *groups).values
    return numbers.reshape(*numbers.shape[: numbers.ndim - len(groups)], -1)
