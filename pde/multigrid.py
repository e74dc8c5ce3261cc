"""Approximate inverses of the monotone operator: a V-cycle, and sparse LU for small or stubborn grids."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from stochepi.numerics.arrays import Array
from stochepi.pde.grid import COLUMNS, STRIDE, Grid, Slab, cells_between
from stochepi.pde.selling import REACH
from stochepi.pde.smoothing import LinearSystem, defect, relax_lines
from stochepi.pde.threads import ThreadPool
from stochepi.pde.transfer import GridPair, prolong, restrict, widen_spacing

_DIRECT_NODES = 130  # the coarsest grid, up to 11 by 11 or 5 by 5 by 5, is solved by LU


class Operator:
    """The monotone operator on a grid, and below it those of all coarser grids."""

    def __init__(self, grid: Grid, correlated: bool, pool: ThreadPool) -> None:
        d, size, nodes = len(grid.axes), grid.shape[0], grid.nodes
        self.grid, self.pool, self.decay = grid, pool, 0.0
        self.weights = np.zeros((nodes, 2 * d), np.float32)  # single precision: it only preconditions
        self.wide = np.zeros((nodes, d * (d + 1) // 2 * correlated))
        self.offsets = np.zeros((*self.wide.shape, d), np.int8)
        self.e, self.rhs, self.left = np.zeros(nodes), np.zeros(nodes), np.zeros(nodes)
        # Work is cut into slabs across the first column that has nodes; only lines along it are cut across the next.
        first = COLUMNS - d
        self.line_slabs = {}
        for along in range(first, COLUMNS):
            across = first + 1 if along == first else first
            self.line_slabs[along] = grid.slabs(across if d > 1 else 1)
        self.slabs = self.line_slabs[COLUMNS - 1]
        self.lines = np.zeros((max(map(len, self.line_slabs.values())), 2, 2 * d * size))  # scratch for each slab
        self.direct: Callable[[Array], Array] | None = None
        self.coarse = None
        if d > 1 and nodes > _DIRECT_NODES:
            self.coarse = Operator(grid.resized((size + 1) // 2), correlated, pool)
            self.pair = GridPair(grid.layout, self.coarse.grid.layout, *cells_between((size + 1) // 2, size))

    @property
    def system(self) -> LinearSystem:
        """The operator with its unknown and its right side, as kernels take them."""
        return LinearSystem(self.grid.layout, self.weights, self.wide, self.offsets, self.decay, self.e, self.rhs)

    def rebuild(self) -> None:
        """Derives the coarser operators from this one."""
        coarse, d = self.coarse, len(self.grid.axes)
        if coarse is None:
            self.direct = self.factorised() if d > 1 else None
            return
        ratio = (self.grid.shape[0] - 1) / (coarse.grid.shape[0] - 1)
        self._over(coarse.slabs, partial(restrict, self.pair, self.weights, coarse.weights))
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
            self._over(self.slabs, partial(defect, self.system, self.left))
            self._over(coarse.slabs, partial(restrict, self.pair, self.left[:, None], coarse.rhs[:, None]))
            self._over(self.slabs, partial(prolong, self.pair, coarse.cycle(), self.e))
            self._smooth(forward=False)
        return self.e

    def factorised(self) -> Callable[[Array], Array]:
        """The exact inverse."""
        grid = self.grid
        index = np.arange(grid.nodes).reshape(grid.shape)
        free = index[grid.free].ravel()
        ends, weights = [], []
        for axis, size in enumerate(grid.shape):
            # The neighbours below and above; beyond an edge, the mirror image of the inner one.
            below = abs(np.arange(size) - 1)
            above = size - 1 - below[::-1]
            for side, neighbours in enumerate((below, above)):
                ends.append(index.take(neighbours, axis).ravel()[free])
                weights.append(self.weights[free, 2 * axis + side])
        jumps = self.offsets[free] @ grid.layout[STRIDE, COLUMNS - len(grid.axes) :] * (self.wide[free] > 0)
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

    def _over(self, slabs: list[Slab], work: Callable[[Array, int, int], None]) -> None:
        """Runs a kernel on each slab, with a scratch line of its own."""
        self.pool.run([partial(work, line, *slab) for line, slab in zip(self.lines, slabs, strict=False)])

    def _smooth(self, forward: bool) -> None:
        """Alternating line Gauss-Seidel; slabs that do not touch are relaxed together."""
        system = self.system
        for along, slabs in self.line_slabs.items():
            tasks = []
            for line, slab in zip(self.lines, slabs, strict=False):
                tasks.append(partial(relax_lines, system, line, along, *slab, forward))
            for colour in (0, 1) if forward else (1, 0):
                self.pool.run(tasks[colour::2])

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
