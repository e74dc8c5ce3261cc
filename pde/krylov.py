"""GMRES (Saad and Schultz, 1986), whose residual never grows.

scipy's sums by a threaded BLAS, which would make the result depend on the machine's number of cores.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochepi.numerics.arrays import Array

_MOST_STEPS = 40  # between restarts
_MOST_BYTES = 1_000_000_000  # of the basis, on the largest grids
_WORTH_A_RESTART = 0.01  # a preconditioner that leaves more of the residual after so many steps is the wrong one


class Progress(NamedTuple):
    """How far a solve got."""

    x: Array
    residual: Array
    converged: bool


def root_mean_square(x: Array) -> float:
    """The norm that GMRES lowers."""
    return math.sqrt(_dot(x, x) / len(x))


def gmres(operator: Callable[[Array], Array], b: Array, tolerance: float) -> Progress:
    """Solves operator(x) = b, until the residual's root mean square is within `tolerance` or stops falling quickly.

    The operator is preconditioned, so it is near the identity and the residual is near the error.
    """
    found = _until_restart(operator, b, tolerance)
    if found.converged or not root_mean_square(found.residual) < _WORTH_A_RESTART * root_mean_square(b):
        return found
    rest = gmres(operator, found.residual, tolerance)
    return rest._replace(x=found.x + rest.x)


def _until_restart(operator: Callable[[Array], Array], b: Array, tolerance: float) -> Progress:
    size = root_mean_square(b)
    if not tolerance < size < math.inf:
        return Progress(np.zeros(len(b)), b, size <= tolerance)
    most = min(_MOST_STEPS, _MOST_BYTES // b.nbytes)
    basis, hessenberg, target = [b / size], np.zeros((most + 1, most)), np.zeros(most + 1)
    target[0] = size
    for k in range(most):
        new = operator(basis[k])
        for j, old in enumerate(basis):
            hessenberg[j, k] = _dot(new, old) / len(b)
            new -= hessenberg[j, k] * old
        hessenberg[k + 1, k] = length = root_mean_square(new)
        if not math.isfinite(length):
            return Progress(np.zeros(len(b)), b, False)
        new /= length or 1.0
        basis.append(new)
        small = hessenberg[: k + 2, : k + 1]
        mix = np.linalg.lstsq(small, target[: k + 2], rcond=0)[0]
        left = target[: k + 2] - small @ mix
        if converged := math.hypot(*left) <= tolerance:
            break
    return Progress(_combination(mix, basis), _combination(left, basis), converged)


def _dot(a: Array, b: Array) -> float:
    return float(np.einsum("n,n", a, b))


def _combination(factors: Array, vectors: list[Array]) -> Array:
    result: Array = factors[0] * vectors[0]
    for factor, vector in zip(factors[1:], vectors[1:], strict=False):
        result += factor * vector
    return result
