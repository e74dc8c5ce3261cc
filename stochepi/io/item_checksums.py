"""A checksum of each variable and attribute, kept as one more attribute.

A file loses its seal when xarray or h5py saves it again. These go with it, and tell an addition from a change.
"""

import json
import zlib
from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

ATTRIBUTE = "checksums"


def checksums_of(groups: Mapping[str, xr.Dataset]) -> str:
    """The text of the attribute."""
    return json.dumps(_checksums(groups))


def changed_items(groups: Mapping[str, xr.Dataset], recorded: str) -> list[str]:
    """The variables and attributes that are missing, or are not as they were saved."""
    found = _checksums(groups)
    return [item for item, checksum in json.loads(recorded).items() if found.get(item) != checksum]


def _checksums(groups: Mapping[str, xr.Dataset]) -> dict[str, int]:
    found = {}
    for group, data in groups.items():
        prefix = f"{group}/".lstrip("/")
        for name, array in data.variables.items():
            found[f"variable {prefix}{name}"] = zlib.crc32(repr(array.dims).encode() + _plain(array.values))
        for name, value in data.attrs.items():
            found[f"attribute {prefix}{name}"] = zlib.crc32(_plain(value))
    return found


def _plain(value: ArrayLike) -> bytes:
    """Bytes that do not depend on the type in which a file held the value."""
    array = np.ravel(value)
    if array.dtype.kind == "M":
        return array.astype("<M8[us]").tobytes()
    if array.dtype.kind not in "biuf":
        return json.dumps(array.tolist(), default=str).encode()
    return np.where(np.isnan(array), np.nan, array).astype("<f8").tobytes()  # NaN has many spellings
