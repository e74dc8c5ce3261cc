"""NetCDF files, made and read in memory. HDF5 never meets the disk, since it crashes when a write fails."""

import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import xarray as xr

from stochepi.errors import DataError
from stochepi.io.files import PathLike, expanded
from stochepi.io.seal import SIGNATURE, has_seal, is_whole, sealed

ROOT = "/"  # the group that xarray opens
DATE = "date"  # the coordinate along `time` of a model with a start

# These protect those who open our files with other programs. Fletcher-32 passes a chunk that is all zeros, so each
# chunk is also wrapped as gzip, which does not; at level 0 that takes no time.
_CHECKED = {"fletcher32": True, "compression": "gzip", "compression_opts": 0}
_LAYOUT = ("v110", "v110")  # that of HDF5 1.10, the first with checksums on its index of chunks


class UnreadableError(Exception):
    """A file is not NetCDF, or is damaged. The caller knows what it should have been, and words the error."""


@dataclass(frozen=True)
class NetcdfFile:
    """A file's groups, and whether a seal vouches for them."""

    groups: dict[str, xr.Dataset]
    is_sealed: bool


def netcdf_bytes(groups: Mapping[str, xr.Dataset], place: PathLike) -> bytes:
    """The sealed file of some Datasets."""
    import h5netcdf

    buffer = io.BytesIO()
    try:
        with h5netcdf.File(buffer, "w", libver=_LAYOUT) as file:
            for group, data in groups.items():
                # HDF5 has no checksum for a lone number, or for text.
                arrays = [name for name, array in data.variables.items() if array.ndim and array.dtype.kind not in "OU"]
                # Unlike this, `to_netcdf` writes NetCDF-4 to memory only from xarray 2025.8 on.
                store = xr.backends.H5NetCDFStore(file, group=None if group == ROOT else group, mode="w")
                data.drop_encoding().dump_to_store(store, encoding={name: dict(_CHECKED) for name in arrays})
    except (ValueError, TypeError, AttributeError, KeyError, h5netcdf.CompatibilityError) as error:
        raise DataError(
            f"{place}: NetCDF cannot hold one of its names or attributes ({error}). Use plain text and numbers."
        ) from error
    return sealed(buffer.getvalue())


def read_netcdf(path: PathLike, groups: Iterable[str] = ()) -> NetcdfFile:
    """The root group of a file, and those of `groups` that it has."""
    try:
        with open(expanded(path), "rb") as stream:
            content = stream.read(len(SIGNATURE))
            if content == SIGNATURE:  # anything else may be endless
                content += stream.read()
    except FileNotFoundError:
        raise DataError(f"{path}: no such file. Check the path.") from None
    except (OSError, ValueError) as error:
        raise DataError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}). Check the path.") from None
    return _parsed(content, groups)


def can_hold(name: str) -> bool:
    """Whether a variable of this name comes back from a file under the same name."""
    try:
        content = netcdf_bytes({ROOT: xr.Dataset({name: ("time", [0.0])})}, name)
        return list(_parsed(content, ()).groups[ROOT]) == [name]
    except (DataError, UnreadableError):
        return False


def _parsed(content: bytes, groups: Iterable[str]) -> NetcdfFile:
    import h5netcdf

    if not is_whole(content):
        raise UnreadableError
    found = {}
    try:
        with h5netcdf.File(io.BytesIO(content), "r", decode_vlen_strings=True) as file:
            for group in [ROOT, *(name for name in groups if name in file.groups)]:
                store = xr.backends.H5NetCDFStore(file, group=None if group == ROOT else group, mode="r")
                data = xr.open_dataset(store, decode_times=False, decode_timedelta=False)
                found[group] = _with_dates(data.load()).drop_encoding()  # how it lay in a file is no part of the data
    except Exception as error:  # damage that no seal caught comes out of HDF5 as errors of every kind
        raise UnreadableError from error
    return NetcdfFile(found, has_seal(content))


def _with_dates(data: xr.Dataset) -> xr.Dataset:
    """Only our own dates are decoded, since what another program has added may be on any calendar."""
    if DATE not in data.coords:
        return data
    return data.assign_coords({DATE: xr.coders.CFDatetimeCoder(time_unit="ms").decode(data.variables[DATE]).load()})
