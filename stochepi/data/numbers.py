"""Numbers as people write them. A cell is read under both decimal marks, and its column then decides."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stochepi.data.cells import Cell, Labels
from stochepi.numerics.arrays import Array

MARKS = (".", ",")
MISSING = frozenset(
    [
        *("", ".", "..", "...", "-", "--", "–", "—", "−", ":", "?", "/", "*", "na", "n/a", "n.a.", "n.a", "#n/a"),
        *("#nv", "<na>", "nan", "nat", "null", "none", "missing", "nd", "n.d.", "n/d", "k.a.", "н/д", "no data"),
    ]
)
_LONGEST = 400  # characters: the largest float, written out
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d*)?")


def _style(decimal: str, group: str) -> re.Pattern[str]:
    """The numbers that are written with this decimal mark, and this mark between groups of digits."""
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_STYLES = {".": _style(".", ","), ",": _style(",", ".")}


def readings(cell: Cell) -> dict[str, float]:
    """A cell's value under each decimal mark with which it is a number."""
    if not isinstance(cell, str) or len(cell) > _LONGEST:
        return dict.fromkeys(MARKS, cell) if isinstance(cell, float) else {}
    if len(cell) < 16 and cell.isascii() and cell.isdigit():
        return dict.fromkeys(MARKS, float(cell))
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").removesuffix("%").rstrip()
    marks = list(MARKS)
    if _SPACED.fullmatch(text):
        text, marks = re.sub("[ '’]", "", text), [mark for mark in marks if mark in text] or marks
    values = {}
    for mark in marks:
        if _STYLES[mark].fullmatch(text):
            ungrouped = text.replace("," if mark == "." else ".", "")
            values[mark] = float(ungrouped.replace(",", "."))
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


@dataclass(frozen=True)
class Readings:
    """The cells of a column as numbers. A value is NaN under a decimal mark with which its cell is no number.

    Where the mark does not matter to any cell, both share one array.
    """

    values: dict[str, Array]
    bare: Array  # whether a cell is text of digits alone

    @classmethod
    def of(cls, labels: Labels) -> "Readings":
        """Those of a column, by reading each different cell in turn."""
        each = [readings(cell) for cell in labels.cells]
        values = {mark: np.array([found.get(mark, np.nan) for found in each])[labels.codes] for mark in MARKS}
        return cls(values, labels.rows_where(lambda cell: isinstance(cell, str) and cell.isdigit()))

    @classmethod
    def joined(cls, parts: list["Readings"]) -> "Readings":
        """Those of a column, from those of its pieces."""
        point = np.concatenate([part.values["."] for part in parts])
        comma = point if all(part.unmarked for part in parts) else np.concatenate([part.values[","] for part in parts])
        return cls({".": point, ",": comma}, np.concatenate([part.bare for part in parts]))

    def changed(self, change: Callable[[Array], Array], cells: slice = slice(None)) -> "Readings":
        """Those of some of the cells, with the same change to the values under each mark."""
        point = change(self.values["."][cells])
        comma = point if self.unmarked else change(self.values[","][cells])
        return Readings({".": point, ",": comma}, self.bare[cells])

    @property
    def unmarked(self) -> bool:
        """Whether the mark is known not to matter."""
        return self.values["."] is self.values[","]

    @functools.cached_property
    def _absent(self) -> dict[str, Array]:
        point = np.isnan(self.values["."])
        return {".": point, ",": point if self.unmarked else np.isnan(self.values[","])}

    @functools.cached_property
    def found(self) -> Array:
        """Whether each cell is a number under some mark."""
        return np.asarray(~(self._absent["."] & self._absent[","]))

    @property
    def doubtful(self) -> Array:
        """Whether each cell has two values."""
        return np.asarray((self.values["."] != self.values[","]) & ~(self._absent["."] | self._absent[","]))

    def misfits(self, mark: str) -> Array:
        """Whether each cell is a number under the other mark only."""
        return np.asarray(self._absent[mark] & self.found)

    def marks(self) -> set[str]:
        """The decimal marks with which all the numbers make sense."""
        return {mark for mark in MARKS if not self.misfits(mark).any()}

    def marks_by_kept_zeros(self) -> set[str]:
        """Whoever keeps the zero of a decimal 1.230 writes 987 as 987.000, so beside a bare 987 the point groups."""
        doubtful = self.doubtful & self.bare.any()
        point, comma = abs(self.values["."][doubtful]), abs(self.values[","][doubtful])
        zero_kept = np.maximum(point, comma) % 10 == 0
        groups = {".": (point < comma)[zero_kept].any(), ",": (comma < point)[zero_kept].any()}
        return {mark for mark in MARKS if not groups[mark]}
