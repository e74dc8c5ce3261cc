"""Telling a whole NetCDF file from a damaged one before HDF5 reads it, since HDF5 can crash or hang on damage.

Our files end in a seal: a line with the SHA-256 of all that comes before it. HDF5 ignores what lies beyond the length
that its header states, and drops it when it changes a file. So a file with no seal must have exactly that length.
"""

import hashlib
import re

SIGNATURE = b"\x89HDF\r\n\x1a\n"  # how an HDF5 file begins

_MARK = b"\nstochepi sha256 "
_SEAL_BYTES = len(_MARK) + 2 * hashlib.sha256().digest_size + 1
_LENGTH_AT = {0: 40, 1: 44, 2: 28, 3: 28}  # where HDF5's header states the file's length, by the header's version
_HEAP = re.compile(rb"GCOL\x01\0\0\0")  # how a heap of texts begins
_HEAP_HEADER = 16  # bytes before a heap's entries, and before each entry's text; the last eight give its size


def sealed(content: bytes) -> bytes:
    """A file's content with its seal."""
    return content + _seal(content)


def has_seal(content: bytes) -> bool:
    """Whether a file ends in a seal, right or wrong."""
    return content[-_SEAL_BYTES:].startswith(_MARK)


def is_whole(content: bytes) -> bool:
    """Whether a file matches its seal; if it has none, whether its length and its heaps are in order."""
    if has_seal(content):
        return content[-_SEAL_BYTES:] == _seal(memoryview(content)[:-_SEAL_BYTES])
    if not content.startswith(SIGNATURE) or (at := _LENGTH_AT.get(_number(content, len(SIGNATURE), 1))) is None:
        return False
    heaps = (found.start() for found in _HEAP.finditer(content))
    return _number(content, at) == len(content) and all(_heap_is_in_order(content, start) for start in heaps)


def _seal(content: bytes | memoryview) -> bytes:
    return _MARK + hashlib.sha256(content).hexdigest().encode() + b"\n"


def _heap_is_in_order(content: bytes, start: int) -> bool:
    """Whether its entries lead to its end. HDF5 walks them unchecked, and never gets past one of size zero."""
    at, end = start + _HEAP_HEADER, start + _number(content, start + 8)
    while at + _HEAP_HEADER <= end:
        is_free_space, size = _number(content, at, 2) == 0, _number(content, at + 8)
        if is_free_space and size < _HEAP_HEADER:
            return False
        at += size if is_free_space else _HEAP_HEADER + size + -size % 8  # texts are padded to eight bytes
    return at <= end <= len(content)


def _number(content: bytes, at: int, size: int = 8) -> int:
    return int.from_bytes(content[at : at + size], "little")
