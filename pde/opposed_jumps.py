"""Jumps that undo each other, such as infection and recovery in I.

Each jump is read on the side that it goes to, which adds diffusion in proportion to its own rate. Where two opposed
rates nearly balance, that is far more than stability needs, and it would make the monotone operator a poor guide to the
cubic one. So the rate that both directions have in common is read by a central parabola, in both operators.
"""

import numpy as np
import scipy.sparse

from stochepi.numerics.arrays import Array
from stochepi.numerics.axes import WholeAxis
from stochepi.pde.grid import Grid
from stochepi.pde.stencils import CUBIC, LINEAR, TAPS, after_step


class OpposedJumps:
    """Those along one axis. The matrices give v(x + 1) - 2 v(x) + v(x - 1) by one reading less that by another."""

    def __init__(self, grid: Grid, axis: int) -> None:
        nodes = grid.axes[axis].nodes
        self.axis, self.shape, along = axis, grid.shape, (-1, *[1] * (len(grid.axes) - axis - 1))
        gaps = np.diff(nodes)
        below, above = np.append(gaps[0], gaps), np.append(gaps, gaps[-1])
        down, up = 2 / (below * (below + above)), 2 / (above * (below + above))
        self.gaps, self.parabola = (
            (below.reshape(along), above.reshape(along)),
            (down.reshape(along), up.reshape(along)),
        )
        parabola = scipy.sparse.diags_array([down[1:], -down - up, up[:-1]], offsets=[-1, 0, 1])
        self.parabola_less_cubic = (parabola - _both_ways(nodes, CUBIC)).tocsr()
        self.linear_less_cubic = _both_ways(nodes, LINEAR) - _both_ways(nodes, CUBIC)
        self.rate = np.zeros(0)

    def centre(self, weights: Array, v: Array, residual: Array) -> None:
        """Finds the common rate, and changes its reading in the monotone `weights` and in the cubic `residual`."""
        sides = [weights.reshape(*self.shape, -1)[..., 2 * self.axis + side] for side in range(2)]
        self.rate = np.minimum(sides[0] * self.gaps[0], sides[1] * self.gaps[1])
        for side, gap, central in zip(sides, self.gaps, self.parabola, strict=True):
            side[:] = np.maximum(side - self.rate / gap, 0) + self.rate * central
        residual += self._applied(self.parabola_less_cubic, v)

    def unread(self, e: Array) -> Array:
        """What is to be added to the cubic terms of all jumps, since the common rate has none."""
        return self._applied(self.linear_less_cubic, e)

    def _applied(self, matrix: scipy.sparse.csr_array, values: Array) -> Array:
        lines = np.moveaxis(values.reshape(self.shape), self.axis, 0)
        result = (matrix @ lines.reshape(len(lines), -1)).reshape(lines.shape)
        return np.ravel(self.rate * np.moveaxis(result, 0, self.axis))


def opposed_jumps(grid: Grid, changes: tuple[tuple[int, ...], ...]) -> list[OpposedJumps]:
    """Those of each axis that has jumps both ways, and gaps for them to land in."""
    found = []
    for k, axis in enumerate(grid.axes):
        steps = [change[k] for change in changes]
        if isinstance(axis, WholeAxis) and not axis.complete and min(steps, default=0) < 0 < max(steps):
            found.append(OpposedJumps(grid, k))
    return found


def _both_ways(nodes: Array, taps: int) -> scipy.sparse.csr_array:
    size = len(nodes)
    matrix = -2 * scipy.sparse.eye_array(size, format="csr")
    for step in (-1, 1):
        first, weights = after_step(nodes, step, taps)
        columns = np.minimum(first[:, None] + np.arange(TAPS), size - 1)
        matrix += scipy.sparse.csr_array(
            (weights.ravel(), (np.arange(size).repeat(TAPS), columns.ravel())), (size, size)
        )
    return matrix
