"""Approximate inverses of the monotone operator: a V-cycle, and sparse LU for small or stubborn grids."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from stochepi.numerics.arrays import Array
from stochepi.pde.grid import Grid, Team, cells_between
from stochepi.pde.selling import REACH
from stochepi.pde.smoothing import defect, relax_lines
from stochepi.pde.transfer import prolong, restrict, widen_spacing

_DIRECT_NODES = 130


class Operator:
    """The monotone operator on a grid, and below it those of all coarser grids."""

    def __init__(self, grid: Grid, correlated: bool, team: Team) -> None:
        d, size, nodes = len(grid.axes), grid.shape[0], grid.nodes
        self.grid, self.team, self.decay = grid, team, 0.0
        self.weights = np.zeros((nodes, 2 * d), np.float32)  # single precision: it only preconditions
        self.wide = np.zeros((nodes, d * (d + 1) // 2 * correlated))
        self.offsets = np.zeros((*self.wide.shape, d), np.int8)
        self.e, self.rhs, self.left = np.zeros(nodes), np.zeros(nodes), np.zeros(nodes)
        # Lines along the last column are cut into slabs across the first, as is all other work.
        self.slabs = {along: grid.slabs(3 - d + (along == 3 - d) if d > 1 else 1) for along in range(3 - d, 3)}
        self.lines = np.zeros((max(map(len, self.slabs.values())), 2, 2 * d * size))
        self.direct: Callable[[Array], Array] | None = None
        self.coarse = None
        if d > 1 and nodes > _DIRECT_NODES:
            self.coarse = Operator(grid.resized((size + 1) // 2), correlated, team)
            self.between = (grid.layout, self.coarse.grid.layout, *cells_between((size + 1) // 2, size))

    def rebuild(self) -> None:
        """Derives the coarser operators from this one."""
        coarse, d = self.coarse, len(self.grid.axes)
        if coarse is None:
            self.direct = self.factorised() if d > 1 else None
            return
        ratio = (self.grid.shape[0] - 1) / (coarse.grid.shape[0] - 1)
        self._each(restrict, coarse.slabs[2], *self.between, self.weights, coarse.weights)
        if self.wide.size:
            self._inject_wide(coarse, ratio)
        widen_spacing(coarse.weights, ratio)
        coarse.decay = self.decay
        coarse.rebuild()

    def cycle(self) -> Array:
        """One V-cycle for M e = rhs, from zero. In one dimension a line is the whole grid, and it is exact."""
        self.e.fill(0)
        if self.direct:
            self.e[:] = self.direct(self.rhs)
            return self.e
        self._smooth(forward=True)
        if coarse := self.coarse:
            self.team.run(
                defect,
                (
                    (*self._state(), line, self.left, *slab)
                    for line, slab in zip(self.lines, self.slabs[2], strict=False)
                ),
            )
            self._each(restrict, coarse.slabs[2], *self.between, self.left[:, None], coarse.rhs[:, None])
            self._each(prolong, self.slabs[2], *self.between, coarse.cycle(), self.e)
            self._smooth(forward=False)
        return self.e

    def factorised(self) -> Callable[[Array], Array]:
        """The exact inverse."""
        grid = self.grid
        index = np.arange(grid.nodes).reshape(grid.shape)
        free = index[grid.free].ravel()
        ends, weights = [], []
        for axis, size in enumerate(grid.shape):
            for side, mirrored in enumerate((abs(np.arange(size) - 1), size - 1 - abs(np.arange(size) - size + 2))):
                ends.append(index.take(mirrored, axis).ravel()[free])
                weights.append(self.weights[free, 2 * axis + side])
        jumps = self.offsets[free] @ grid.layout[1, 3 - len(grid.axes) :] * (self.wide[free] > 0)
        ends += [*(free + jumps.T), *(free - jumps.T)]
        weights += [*self.wide[free].T, *self.wide[free].T]
        table, diagonal = np.array(weights, float), np.ones(grid.nodes)
        diagonal[free] = self.decay + table.sum(axis=0)
        rows, columns = np.append(np.tile(free, len(ends)), index), np.append(ends, index)
        # Rows scaled to a unit diagonal keep pivoting from mixing rates that differ by many decades.
        entries = np.append(-table / diagonal[free], np.ones(grid.nodes))
        used = entries != 0
        matrix = scipy.sparse.csc_array((entries[used], (rows[used], columns[used])), (grid.nodes,) * 2)
        try:
            factors = scipy.sparse.linalg.splu(
                matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
            )
        except RuntimeError:  # singular or not finite: the iteration sees NaN and moves on
            return lambda rhs: np.full(len(rhs), np.nan)
        return lambda rhs: factors.solve(rhs / diagonal)

    def _state(self) -> tuple[Any, ...]:
        return self.grid.layout, self.weights, self.wide, self.offsets, self.decay, self.e, self.rhs

    def _each(self, function: Callable[..., None], slabs: list[tuple[int, int]], *arguments: Any) -> None:
        self.team.run(function, ((*arguments, line, *slab) for line, slab in zip(self.lines, slabs, strict=False)))

    def _smooth(self, forward: bool) -> None:
        """Alternating line Gauss-Seidel; slabs that do not touch are relaxed together."""
        for along, slabs in self.slabs.items():
            tasks = [
                (*self._state(), line, along, *slab, forward) for line, slab in zip(self.lines, slabs, strict=False)
            ]
            for colour in (0, 1) if forward else (1, 0):
                self.team.run(relax_lines, tasks[colour::2])

    def _inject_wide(self, coarse: "Operator", ratio: float) -> None:
        """Takes over the wide offsets; one that leaves the coarse grid becomes diffusion along the axes."""
        size, d = coarse.grid.shape[0], len(self.grid.axes)
        nearest = np.rint(np.arange(size) * ratio).astype(int)
        nodes = np.ravel_multi_index(np.ix_(*[nearest] * d), self.grid.shape).ravel()
        wide, coarse.offsets[:] = self.wide[nodes], self.offsets[nodes]
        index = np.indices(coarse.grid.shape).reshape(d, -1).T
        room = np.minimum(index, size - 1 - index)
        rim = np.flatnonzero(room.min(axis=1) < REACH)
        lost = wide[rim] * (abs(coarse.offsets[rim]) > room[rim, None]).any(axis=2)
        coarse.weights[rim] += np.repeat(np.einsum("nk,nkd->nd", lost, coarse.offsets[rim] ** 2), 2, axis=1)
        wide[rim] -= lost
        coarse.offsets[rim] *= wide[rim, :, None] > 0
        coarse.wide[:] = wide / ratio**2
