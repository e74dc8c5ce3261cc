"""Unpacking gzip, bzip2, xz and zip files, never beyond the limit on a file's size."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib

from stochepi import limits
from stochepi.errors import DataError
from stochepi.io.text import read_limited

ZIP = (b"PK\x03\x04", b"PK\x05\x06")
# What the standard library raises for damage. Its zipfile refuses unknown methods and passwords by a RuntimeError.
DAMAGE = (OSError, EOFError, ValueError, OverflowError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def decompressed(content: bytes, place: str) -> bytes:
    """What a compressed file holds; any other content as it is."""
    stream: io.BufferedIOBase
    if content.startswith(b"\x1f\x8b"):
        stream = gzip.GzipFile(fileobj=io.BytesIO(content))
    elif re.match(rb"BZh\d1AY&SY", content):
        stream = bz2.BZ2File(io.BytesIO(content))
    elif content.startswith(b"\xfd7zXZ\0"):
        stream = lzma.LZMAFile(io.BytesIO(content))  # noqa: SIM115
    else:
        return content
    try:
        with stream:
            return read_limited(stream, limits.DATA_BYTES, f"{place}, unpacked", DataError)
    except DAMAGE as error:
        raise damaged(place, error) from None


def unzipped(archive: zipfile.ZipFile, place: str, names: list[str] | None = None) -> dict[str, bytes]:
    """Some files of a zip, or all. zipfile stops each at its stated size, and verifies its checksum."""
    chosen = [item for item in archive.infolist() if names is None or item.filename in names]
    if sum(item.file_size for item in chosen) > limits.DATA_BYTES:
        raise DataError(
            f"{place}: unpacked, it is over the limit of {limits.DATA_BYTES / 1e6:,g} MB. Keep only what you need."
        )
    files = {}
    for item in chosen:
        with archive.open(item) as stream:
            files[item.filename] = read_limited(stream, limits.DATA_BYTES, place, DataError)
    return files


def damaged(place: str, error: Exception) -> DataError:
    """The error for an archive that cannot be unpacked."""
    return DataError(f"{place}: it cannot be unpacked ({error}). Fetch it again, or unpack it yourself.")
