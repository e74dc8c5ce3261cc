"""The outer eigenvalues of matrices that are too large to write down, from their products with vectors.

Each function serves several matrices at once: a `product` takes and gives an array over (row, matrix).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochepi.numerics.arrays import Array

Product = Callable[[Array], Array]

_DIRECTIONS = 30  # of Arnoldi's space: enough for the ends of a spectrum, and the few modes that stand apart
_RESIDUAL = 0.03  # of its eigenvalue: a mode with a larger one may be an artefact of that space


class Modes(NamedTuple):
    """Some eigenvalues of each matrix, and their vectors."""

    rates: Array  # over (matrix, mode); 0 in place of one that was not found
    basis: Array  # over (matrix, direction, row)
    mixtures: Array  # over (matrix, direction, mode)

    def vector(self, matrix: int, mode: int) -> Array:
        """A right eigenvector."""
        return np.asarray(self.mixtures[matrix, :, mode] @ self.basis[matrix])


def spectral_radii(product: Product, shape: tuple[int, int], rounds: int) -> Array:
    """The factor by which a vector grows in one product, over the later half of so many `rounds`."""
    vectors, growth = _any_vectors(shape), []
    for _ in range(rounds):
        vectors = product(vectors)
        growth.append(size := abs(vectors).max(axis=0))
        vectors /= np.where(size > 0, size, 1)
    with np.errstate(divide="ignore"):
        return np.asarray(np.exp(np.log(growth[rounds // 2 :]).mean(axis=0)))


def outer_modes(product: Product, shape: tuple[int, int]) -> Modes:
    """Arnoldi's method."""
    rows, matrices = shape
    basis = np.zeros((matrices, _DIRECTIONS + 1, rows))
    projected = np.zeros((matrices, _DIRECTIONS + 1, _DIRECTIONS))
    basis[:, 0] = _normalised(_any_vectors(shape).T)[0]
    for k in range(_DIRECTIONS):
        known, new = basis[:, : k + 1], np.ascontiguousarray(product(basis[:, k].T).T)
        for _ in range(2):  # one pass leaves rounding errors that grow
            along = (known @ new[:, :, None])[:, :, 0]
            new -= (along[:, None] @ known)[:, 0]
            projected[:, : k + 1, k] += along
        basis[:, k + 1], projected[:, k + 1, k] = _normalised(new)
    projected[~np.isfinite(projected).all(axis=(1, 2))] = 0
    rates, mixtures = np.linalg.eig(projected[:, :-1])
    residuals = abs(projected[:, -1, -1:] * mixtures[:, -1])
    return Modes(np.where(residuals <= _RESIDUAL * abs(rates), rates, 0).astype(complex), basis[:, :-1], mixtures)


def _any_vectors(shape: tuple[int, int]) -> Array:
    """Uneven ones, which have a part in every mode, and are the same each time."""
    return np.random.default_rng(0).uniform(0.5, 1.5, shape)


def _normalised(vectors: Array) -> tuple[Array, Array]:
    """Rows of length 1 or 0, and the lengths that they had."""
    lengths = np.linalg.norm(vectors, axis=1)
    return vectors / np.where(lengths > 0, lengths, 1)[:, None], lengths
