"""The spectral radius of a small matrix, as an operation of looped code.

By Gelfand's formula it is the limit of the k-th root of the size of the k-th power. Squaring again and again gets
there whether or not the groups all meet, and however close the next eigenvalue is.
"""

import math

from stochepi import limits
from stochepi.native.instructions import Pointer
from stochepi.native.jit import inner

CELLS = limits.RADIUS_ROWS**2
_SQUARINGS = 50  # a 2**50-th root hides any constant factor in the rounding
_SETTLED = 1e-13  # once a squaring grows the matrix as the last did, to this share, so will all the rest


@inner
def spectral_radius(matrix: Pointer, spare: Pointer, n: int) -> float:
    """That of `n` rows of `n` numbers, which are overwritten."""
    logarithm, weight, before = 0.0, 1.0, math.nan
    for _ in range(_SQUARINGS):
        size = 0.0
        for k in range(n * n):
            size += abs(matrix[k])
        if not 0 < size < math.inf:
            return size
        if abs(size - before) < _SETTLED * size:
            return math.exp(logarithm + 2 * weight * math.log(size))
        logarithm, weight, before = logarithm + weight * math.log(size), weight / 2, size
        for k in range(n * n):
            spare[k], matrix[k] = matrix[k] / size, 0.0
        for i in range(n):
            for k in range(n):
                factor = spare[i * n + k]
                for j in range(n if factor else 0):
                    matrix[i * n + j] += factor * spare[k * n + j]
    return math.exp(logarithm)
