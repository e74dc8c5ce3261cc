"""Adam in the eigenvectors of a matrix's gradients (SOAP: Vyas and others, 2024).

The slopes of a policy's cost are very unequal, and in directions that mix its weights. Turning to those directions
costs little beside a sweep, and spares most of the sweeps that Adam alone takes.
"""

import numpy as np

from stochepi.numerics.arrays import Array

_MOMENTUM, _MEMORY = 0.9, 0.99  # the share that is kept at each step of the mean gradient, and of its squares
_STEPS_PER_TURN = 10  # between eigenvectors, which change slowly
_DAMPING = 1e-3  # of the typical slope: directions that are flatter than this take shorter steps
_LARGEST_TURNED = 400  # a side with more rows than this keeps its own axes, since eigenvectors cost the cube


class Soap:
    """The state for one matrix."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._steps, self._mean, self._squares = 0, np.zeros(shape), np.zeros(shape)
        self._products = [np.zeros((size, size)) if size <= _LARGEST_TURNED else None for size in shape]
        self._axes: list[Array | None] = [None, None]

    def direction(self, gradient: Array) -> Array:
        """Takes in a gradient. Returns the way up, with elements of about 1 or less."""
        for product, side in zip(self._products, (gradient, gradient.T), strict=True):
            if product is not None:
                product *= _MEMORY
                product += side @ side.T
        if self._steps < _STEPS_PER_TURN or self._steps % _STEPS_PER_TURN == 0:
            self._turn()
        self._steps += 1
        self._mean += (1 - _MOMENTUM) * (gradient - self._mean)
        self._squares += (1 - _MEMORY) * (_turned(gradient, *self._axes) ** 2 - self._squares)
        return self.scaled(self._mean / (1 - _MOMENTUM**self._steps))

    def scaled(self, gradient: Array) -> Array:
        """Any gradient, divided in each direction by the size of those that were taken in."""
        sizes = np.sqrt(self._squares / (1 - _MEMORY**self._steps))
        steps = _turned(gradient, *self._axes) / (
            sizes + _DAMPING * sizes.sum() / max(sizes.size, 1) + np.finfo(float).tiny
        )
        return _turned(steps, *(None if axes is None else axes.T for axes in self._axes))

    def _turn(self) -> None:
        """Takes new eigenvectors, and shares the squares among them by how they overlap with the old."""
        new = [None if product is None else np.linalg.eigh(product)[1] for product in self._products]
        overlaps = [None if a is None or b is None else (a.T @ b) ** 2 for a, b in zip(self._axes, new, strict=True)]
        self._axes, self._squares = new, _turned(self._squares, *overlaps)


def _turned(matrix: Array, rows: Array | None, columns: Array | None) -> Array:
    matrix = matrix if rows is None else rows.T @ matrix
    return matrix if columns is None else matrix @ columns
