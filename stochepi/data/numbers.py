"""Numbers as people write them. The decimal mark is decided from whole columns, never from one cell."""

import math
import re
import unicodedata
from collections.abc import Iterable

from stochepi.data.cells import Cell, folded

MISSING = frozenset(
    [
        *("", ".", "..", "...", "-", "--", "–", "—", "−", ":", "?", "/", "*", "na", "n/a", "n.a.", "n.a", "#n/a"),
        *("#nv", "<na>", "nan", "nat", "null", "none", "missing", "nd", "n.d.", "n/d", "k.a.", "н/д", "no data"),
    ]
)
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d*)?")


def _style(decimal: str, group: str) -> re.Pattern[str]:
    """The numbers that are written with this decimal mark, and this mark between groups of digits."""
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_STYLES = {".": _style(".", ","), ",": _style(",", ".")}


def readings(cell: Cell) -> dict[str, float]:
    """A cell's value under each decimal mark with which it is a number."""
    if not isinstance(cell, str):
        return dict.fromkeys(_STYLES, cell) if isinstance(cell, float) else {}
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").removesuffix("%").rstrip()
    marks = list(_STYLES)
    if _SPACED.fullmatch(text):
        text, marks = re.sub("[ '’]", "", text), [mark for mark in marks if mark in text] or marks
    values = {}
    for mark in marks:
        if _STYLES[mark].fullmatch(text):
            ungrouped = text.replace("," if mark == "." else ".", "")
            values[mark] = float(ungrouped.replace(",", "."))
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


class Column:
    """The distinct cells of a column, sorted into numbers, missing marks and other text."""

    def __init__(self, cells: Iterable[Cell], missing: frozenset[str]) -> None:
        self.cells = list(cells)
        filled = {cell: readings(cell) for cell in dict.fromkeys(self.cells) if folded(cell) not in missing}
        self.numbers = {cell: values for cell, values in filled.items() if values}
        self.texts = {cell for cell, values in filled.items() if not values}

    @property
    def numeric(self) -> bool:
        """Whether it has at least as many numbers as texts."""
        return sum((cell in self.numbers) - (cell in self.texts) for cell in self.cells) >= 0

    @property
    def marks(self) -> set[str]:
        """The decimal marks with which all its numbers make sense."""
        marks = set(_STYLES).intersection(*self.numbers.values())
        if len(marks) == 2 and any(isinstance(cell, str) and cell.isdigit() for cell in self.numbers):
            # Whoever keeps the zero of a decimal 1.230 writes 987 as 987.000, so here the point groups.
            marks -= {str(cell)[-4] for cell in self.doubtful if str(cell).endswith("0")}
        return marks or set(_STYLES).intersection(*self.numbers.values())

    @property
    def doubtful(self) -> list[Cell]:
        """The cells whose value depends on the decimal mark."""
        return [cell for cell, values in self.numbers.items() if len(set(values.values())) > 1]
