"""Writing CSV that a spreadsheet cannot mistake for formulas."""

import csv
import io
from typing import TYPE_CHECKING, TextIO, TypeVar

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

T = TypeVar("T")

_ONE_ROW = "\0row"  # the dimension that lone numbers get, named as no variable is


def as_text(cell: T) -> T | str:
    """A cell, with an apostrophe before any text that a spreadsheet would run."""
    if isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@＝＋－＠") or cell[:1] in tuple("\t\r\n")):
        return "'" + cell
    return cell


def _frame(dataset: "xr.Dataset") -> "pd.DataFrame":
    """A variable is repeated along the dimensions that another has beside its own.

    Where neither has all of the other's, as with one over ages and one over towns, each gets rows of its own. Rows
    for every combination would be far too many.
    """
    import pandas as pd

    if not dataset.dims:
        return dataset.expand_dims({_ONE_ROW: 1}).to_dataframe()
    kinds = list(dict.fromkeys(frozenset(variable.dims) for variable in dataset.data_vars.values()))
    widest = [dims for dims in kinds if not any(dims < other for other in kinds)]
    if len(widest) < 2:
        return dataset.to_dataframe().reset_index()
    blocks = [dataset.drop_dims(set(dataset.dims) - dims).to_dataframe().reset_index() for dims in widest]
    # Whole numbers, such as labels, would turn into floats beside the empty cells.
    blocks = [block.astype(dict.fromkeys(block.select_dtypes("integer"), "Int64")) for block in blocks]
    frame = pd.concat(blocks, ignore_index=True)
    return frame[[name for name in dict.fromkeys([*dataset.dims, *dataset.variables]) if name in frame]]


def print_csv(dataset: "xr.Dataset", stream: TextIO) -> None:
    """Writes a Dataset with a row per combination of its coordinates. Missing values stay empty."""
    frame = _frame(dataset)
    frame.columns = texts = [as_text(str(name)) for name in frame.columns]
    for k, kind in enumerate(frame.dtypes):
        if kind.kind not in "biufM":
            column = frame.iloc[:, k]
            guarded = {cell: as_text(cell) for cell in column.dropna().unique()}
            frame.isetitem(k, column.map(guarded))
            texts = [*texts, *map(str, guarded)]
    # Text with a semicolon or tab is quoted, or a spreadsheet that splits on those would start a new cell.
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
