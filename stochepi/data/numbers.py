"""Numbers as people write them. A cell is read under both decimal marks, and its column then decides."""

import math
import re
import unicodedata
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
    """The cells of a column as numbers. A value is NaN under a decimal mark with which its cell is no number."""

    values: dict[str, Array]
    bare: Array  # whether a cell is text of digits alone

    @classmethod
    def empty(cls, size: int) -> "Readings":
        """Room for those of so many cells."""
        return cls({mark: np.empty(size) for mark in MARKS}, np.empty(size, bool))

    @classmethod
    def of(cls, labels: Labels) -> "Readings":
        """Those of a column, by reading each different cell in turn."""
        each = [readings(cell) for cell in labels.cells]
        values = {mark: np.array([found.get(mark, np.nan) for found in each])[labels.codes] for mark in MARKS}
        return cls(values, labels.rows_where(lambda cell: isinstance(cell, str) and cell.isdigit()))

    def put(self, cells: Array | slice, part: "Readings") -> None:
        """Fills in some of the cells."""
        self.bare[cells] = part.bare
        for mark, values in part.values.items():
            self.values[mark][cells] = values

    def copy_of(self, cells: slice) -> "Readings":
        """Those of some of the cells."""
        return Readings({mark: values[cells].copy() for mark, values in self.values.items()}, self.bare[cells].copy())

    @property
    def found(self) -> Array:
        """Whether each cell is a number under some mark."""
        return np.asarray(~(np.isnan(self.values["."]) & np.isnan(self.values[","])))

    @property
    def doubtful(self) -> Array:
        """Whether each cell has two values."""
        point, comma = self.values["."], self.values[","]
        return np.asarray((point < comma) | (point > comma))

    def marks(self) -> set[str]:
        """The decimal marks with which all the numbers make sense."""
        found = self.found
        return {mark for mark in MARKS if not (np.isnan(self.values[mark]) & found).any()}

    def marks_by_kept_zeros(self) -> set[str]:
        """Whoever keeps the zero of a decimal 1.230 writes 987 as 987.000, so beside a bare 987 the point groups."""
        doubtful = self.doubtful & self.bare.any()
        point, comma = abs(self.values["."][doubtful]), abs(self.values[","][doubtful])
        zero_kept = np.maximum(point, comma) % 10 == 0
        groups = {".": (point < comma)[zero_kept].any(), ",": (comma < point)[zero_kept].any()}
        return {mark for mark in MARKS if not groups[mark]}
