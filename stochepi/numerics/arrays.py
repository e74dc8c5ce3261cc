"""The names of array types, and small helpers for arrays."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Numbers = float | Array  # one number, or one for each path, node or time

TINY = 1e-300  # stands in for a size of zero, so that it can be divided by
_CACHE_LINE = 64  # bytes


def float_if_scalar(value: Numbers) -> Numbers:
    """A float in place of an array with no dimensions."""
    return float(value) if np.ndim(value) == 0 else value


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return np.asarray(raw[start : start + size].view(dtype).reshape(shape))
