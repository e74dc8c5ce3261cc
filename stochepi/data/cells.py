"""The cells of a table: trimmed text, numbers and dates."""

import datetime
import decimal
import math
import numbers
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from stochepi import checks
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

    from stochepi.io.files import PathLike

Cell = str | float | datetime.datetime
Table: TypeAlias = "PathLike | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray"


class PeriodLabel(str):
    """A pandas Period: its text, with pandas' name for its kind and its first moment."""

    period: str
    start: datetime.datetime


@dataclass(frozen=True)
class Labels:
    """A column as its different cells, in the order in which they first come, and the number of each row's."""

    codes: Array
    cells: list[Cell]

    def rows_where(self, test: Callable[[Cell], object]) -> Array:
        """For each row, whether its cell passes a test, which is put to each different cell once."""
        return np.array([bool(test(cell)) for cell in self.cells], bool).take(self.codes)

    def first_row(self, code: int) -> int:
        """The position of the first row that has a cell."""
        return int(np.argmax(self.codes == code))

    def take(self, rows: Array) -> "Labels":
        """Those of some of the rows."""
        codes, used = pd.factorize(self.codes[rows])
        return Labels(codes, [self.cells[k] for k in used])

    def merged(self) -> "Labels":
        """With one label for the cells that differ only in letter case or spacing."""
        codes = pd.factorize(np.array([folded(cell) for cell in self.cells], object))[0]
        if codes.max(initial=-1) + 1 == len(self.cells):
            return self
        return Labels(codes[self.codes], [self.cells[k] for k in first_positions(codes)])


def first_positions(codes: Array) -> Array:
    """Where each code first comes, if they first come in the order 0, 1, 2."""
    return np.searchsorted(np.maximum.accumulate(codes), np.arange(codes.max(initial=-1) + 1))


def combined(*columns: Array) -> Array:
    """A code for each different combination of some columns of codes, in the order in which they first come."""
    codes, size = np.zeros(len(columns[0]), np.int64), 1
    for column in columns:
        different = int(column.max(initial=0)) + 1
        if size * different > 2**62:  # renumbered, they are no more than the rows
            codes, size = pd.factorize(codes)[0], len(codes)
        codes, size = codes * different + column, size * different
    return np.asarray(pd.factorize(codes)[0])


def as_cell(value: Any) -> Cell:
    """Any value of a table as text, a number or a date."""
    if isinstance(value, str):
        return value.strip().strip("\u200b\ufeff")
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, datetime.datetime) and datetime.MINYEAR <= value.year <= datetime.MAXYEAR:
        return datetime.datetime(value.year, value.month, value.day, value.hour, value.minute, value.second)
    if isinstance(value, datetime.date) and not isinstance(value, datetime.datetime):
        return datetime.datetime(value.year, value.month, value.day)
    if isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool):
        number = float(str(value)) if isinstance(value, int) else float(value)  # as text, a huge integer is inf
        return number if math.isfinite(number) else "" if math.isnan(number) else str(number)
    if isinstance(value, pd.Period):
        label, first = PeriodLabel(value), value.asfreq("s", "start")
        label.period = value.freqstr
        label.start = datetime.datetime(first.year, first.month, first.day, first.hour, first.minute, first.second)
        return label
    return str(value)


def written(cell: object) -> str:
    """A cell as text, with no decimals after a whole number."""
    if not isinstance(cell, str | bool) and isinstance(cell, numbers.Real):
        return str(cell) if isinstance(cell, int) else f"{float(cell):.15g}"
    return " ".join(str(cell).split())


def folded(name: object) -> str:
    """A name without what people vary: letter case, spacing and the form of accents."""
    text = name if isinstance(name, str) else written(name)
    return " ".join((text if text.isascii() else unicodedata.normalize("NFKC", text)).casefold().split())


def find(name: object, names: list[str], place: str, kind: str = "column") -> str:
    """The one of `names` that a user means."""
    alike = [option for option in names if folded(option) == folded(name)]
    return checks.known(alike[0] if len(alike) == 1 else name, names, place, kind, DataError)


def quoted(cell: object) -> str:
    """A cell, for a message."""
    return checks.shorten(repr(cell if isinstance(cell, str) else written(cell)))
