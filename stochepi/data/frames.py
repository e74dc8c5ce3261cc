"""Tables whose cells already have types: DataFrames, Datasets, Parquet files and the sheets of workbooks."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stochepi.data.cells import Cell, Labels, Table, as_cell
from stochepi.data.numbers import MARKS, Readings
from stochepi.data.sheet import Sheet, refuse_large
from stochepi.errors import DataError
from stochepi.numerics.arrays import Array


class FrameSheet(Sheet):
    """A first row, and pandas' or numpy's arrays for the columns below it. `lines` are the rows' numbers for a user."""

    def __init__(self, first_row: Sequence[object], columns: Sequence[Any], place: str, lines: Sequence[int]) -> None:
        self.first_row, self.columns, self.place, self.lines = first_row, columns, place, lines
        self.lengths = np.broadcast_to(len(columns), len(lines))

    def row(self, row: int) -> list[Cell]:
        return [as_cell(value) for value in (self.first_row if row == 0 else (c[row - 1] for c in self.columns))]

    def labels(self, column: int, rows: Array) -> Labels:
        values = self.columns[column][rows - 1]
        if type(values) is pd.arrays.NumpyExtensionArray:  # pandas 2 warns when asked to factorize one
            values = values.to_numpy()
        try:
            codes, different = pd.factorize(values, use_na_sentinel=False)
        except (TypeError, NotImplementedError):  # cells that hold lists or tables
            codes, different = pd.factorize(np.array([str(value) for value in values], object))
        return Labels(codes, [as_cell(value) for value in different])

    def days(self, column: int, rows: Array) -> tuple[Labels, Array]:
        if self.columns[column].dtype.kind != "M":
            return super().days(column, rows)
        moments = pd.DatetimeIndex(self.columns[column][rows - 1]).tz_localize(None)
        codes, days = pd.factorize(moments.normalize(), use_na_sentinel=False)
        seconds = np.nan_to_num(3600 * moments.hour + 60 * moments.minute + moments.second).astype(np.int32)
        return Labels(codes, [as_cell(day) for day in days]), seconds

    def numbers(self, column: int, rows: Array) -> Readings:
        if self.columns[column].dtype.kind not in "iuf":
            return Readings.of(self.labels(column, rows))
        values = self.columns[column][rows - 1].to_numpy(float, na_value=np.nan)
        values = np.where(np.isfinite(values), values, np.nan)
        return Readings(dict.fromkeys(MARKS, values), np.zeros(len(rows), bool))

    def where(self, row: int) -> str:
        return f"{self.place}, row {self.lines[row]}"


def frame_sheet(source: Table, place: str = "data") -> Sheet:
    """A DataFrame, Series, Dataset or DataArray, with its index as further columns."""
    if isinstance(source, xr.DataArray) and source.name is None:
        source = source.rename("value")
    frame = source.to_dataframe() if hasattr(source, "to_dataframe") else source
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"data: expected a file's path, a DataFrame or a Dataset, got a {type(source).__name__}.")
    refuse_large(frame.size, frame.shape[1], place)
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(drop=set(frame.index.names) <= set(frame.columns), allow_duplicates=True)
    columns = [column.array for _, column in frame.items()]
    return FrameSheet(list(frame.columns), columns, place, range(-1, len(frame)))


def parquet_sheet(content: bytes, place: str) -> Sheet:
    """A Parquet file, whose checksums are verified if it has any."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise DataError(f"{place}: a Parquet file needs pyarrow. Run: pip install pyarrow") from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content), page_checksum_verification=True)
        refuse_large(file.metadata.num_rows * file.metadata.num_columns, file.metadata.num_columns, place)
        table = file.read(use_threads=False)
        table.validate(full=True)
        frame = table.to_pandas(use_threads=False)
    # pandas' own record of the index and the types is JSON inside the file, and damage to it raises the last four.
    except (pyarrow.ArrowException, OSError, ValueError, LookupError, TypeError, AttributeError, SyntaxError) as error:
        raise DataError(f"{place}: a damaged Parquet file ({str(error).strip()[:100]}). Fetch it again.") from None
    return frame_sheet(frame, place)
