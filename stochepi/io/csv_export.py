"""Writing CSV that a spreadsheet cannot mistake for formulas."""

import csv
import io
from typing import TYPE_CHECKING, TextIO, TypeVar

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

T = TypeVar("T")

_ONE_ROW = "\0row"  # the dimension that lone numbers get, named as no variable is


def as_text(cell: T) -> T | str:
    """A cell, with an apostrophe before any text that a spreadsheet would run."""
    if isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@＝＋－＠") or cell[:1] in tuple("\t\r\n")):
        return "'" + cell
    return cell


def print_csv(dataset: "xr.Dataset", stream: TextIO) -> None:
    """Writes a Dataset with a row per combination of its coordinates. Missing values stay empty."""
    frame = dataset.to_dataframe().reset_index() if dataset.dims else dataset.expand_dims({_ONE_ROW: 1}).to_dataframe()
    frame.columns = [as_text(str(name)) for name in frame.columns]
    for k, kind in enumerate(frame.dtypes):
        if kind.kind not in "biufM":
            frame.isetitem(k, frame.iloc[:, k].map(as_text))
    # Text with a semicolon or tab is quoted, or a spreadsheet that splits on those would start a new cell.
    texts = [*frame.columns, *np.unique(frame.select_dtypes(exclude=["number", "datetime", "bool"]).astype(str))]
    risky = any(mark in text for text in texts for mark in ";\t\r")
    frame.to_csv(
        stream,
        index=False,
        lineterminator="\n",
        float_format=None if risky else "%.15g",
        quoting=csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL,
    )


def csv_bytes(dataset: "xr.Dataset") -> bytes:
    """The file of what `print_csv` prints."""
    buffer = io.BytesIO()
    with io.TextIOWrapper(buffer, "utf-8", newline="") as stream:
        print_csv(dataset, stream)
        stream.flush()
        return buffer.getvalue()
