"""The monotone operator M of one policy, and its inverse: by a V-cycle, or by sparse LU."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from stochepi.io.interrupts import check_cancelled
from stochepi.numerics.arrays import Array
from stochepi.pde.grid import COLUMNS, STRIDE, Grid, Slab
from stochepi.pde.selling import REACH
from stochepi.pde.smoothing import LinearSystem, defect, relax_lines
from stochepi.pde.stencils import TAPS, transfer
from stochepi.pde.threads import ThreadPool
from stochepi.pde.transfer import along_axes, prolongation, restriction, widen_spacing

_DIRECT_NODES = 130  # the coarsest grid, up to 11 by 11 or 5 by 5 by 5, is solved by LU
_LU_NODES = {2: 300_000, 3: 20_000}  # by states: the most on which LU takes only seconds


class Operator:
    """The monotone operator on a grid, and below it those of all coarser grids."""

    def __init__(self, grid: Grid, correlated: bool, links: int, pool: ThreadPool) -> None:
        d, nodes = len(grid.axes), grid.nodes
        self.grid, self.pool, self.decay = grid, pool, 0.0
        self.weights = np.zeros((nodes, 2 * d), np.float32)  # single precision: it only makes corrections
        self.wide = np.zeros((nodes, d * (d + 1) // 2 * correlated))
        self.offsets = np.zeros((*self.wide.shape, d), np.int8)
        self.links, self.targets = np.zeros((nodes, links), np.float32), np.zeros((nodes, links), np.int32)
        self.e, self.rhs, self.left = np.zeros(nodes), np.zeros(nodes), np.zeros(nodes)
        # Work is cut into slabs across the first column that has nodes; only lines along it are cut across the next.
        first = COLUMNS - d
        self.line_slabs = {}
        for along in range(first, COLUMNS):
            self.line_slabs[along] = grid.slabs(first + 1) if along == first and d > 1 else grid.outer_slabs
        most_slabs = max(map(len, self.line_slabs.values()))
        self.lines = np.zeros((most_slabs, 2, d * (max(grid.shape) + TAPS)))  # scratch for each slab
        # In one state, with no links, a line of the smoother is the whole grid and is exact already.
        self.by_lu = nodes <= _DIRECT_NODES if d > 1 else links > 0
        self.factors: Callable[[Array], Array] | None = None
        self.coarse = None
        if d > 1 and not self.by_lu:
            self.coarse = Operator(grid.halved(), correlated, 0, pool)
            self.down, self.up = restriction(grid, self.coarse.grid), prolongation(self.coarse.grid, grid)

    @property
    def system(self) -> LinearSystem:
        """The operator with its unknown and its right side, as kernels take them."""
        return LinearSystem(
            layout=self.grid.layout,
            weights=self.weights,
            wide=self.wide,
            offsets=self.offsets,
            links=self.links,
            targets=self.targets,
            decay=self.decay,
            e=self.e,
            rhs=self.rhs,
        )

    @property
    def is_exact(self) -> bool:
        """Whether `invert` gives the exact inverse."""
        return self.by_lu or self.coarse is None

    def prefer_lu(self) -> None:
        """Inverts exactly from the next `rebuild` on, if the grid is small enough."""
        self.by_lu |= not self.is_exact and self.grid.nodes <= _LU_NODES[len(self.grid.axes)]

    def rebuild(self) -> None:
        """Derives the factors or the coarser operators from the present weights."""
        if self.by_lu:
            self.factors = self._factorised()
        elif coarse := self.coarse:
            weights = self.weights
            if self.links.size:
                along_axes(self.system, weights := np.empty_like(weights))
            self.over(coarse.grid.outer_slabs, partial(transfer, self.down, weights, coarse.weights))
            ratios = (np.array(self.grid.shape) - 1) / (np.array(coarse.grid.shape) - 1)
            if self.wide.size:
                self._inject_wide(coarse, ratios)
            widen_spacing(coarse.weights, ratios)
            coarse.decay = self.decay
            coarse.rebuild()

    def invert(self) -> Array:
        """About the e of M e = rhs, by one V-cycle from zero. It is `self.e`, which the next call overwrites."""
        check_cancelled()
        if self.factors:
            self.e[:] = self.factors(self.rhs)
            return self.e
        self.e.fill(0)
        self._smooth(forward=True)
        if coarse := self.coarse:
            self.over(self.grid.outer_slabs, partial(defect, self.system, self.left))
            self.over(coarse.grid.outer_slabs, partial(transfer, self.down, self.left[:, None], coarse.rhs[:, None]))
            self.over(self.grid.outer_slabs, partial(transfer, self.up, coarse.invert()[:, None], self.e[:, None]))
            self._smooth(forward=False)
        return self.e

    def multiply(self) -> None:
        """Sets rhs to -M e."""
        self.rhs.fill(0)
        self.over(self.grid.outer_slabs, partial(defect, self.system, self.rhs))

    def over(self, slabs: list[Slab], work: Callable[[Array, int, int], None]) -> None:
        """Runs a kernel on each slab, with a scratch line of its own."""
        self.pool.run([partial(work, line, *slab) for line, slab in zip(self.lines, slabs, strict=False)])

    def _smooth(self, forward: bool) -> None:
        """Alternating line Gauss-Seidel; slabs that do not touch are relaxed together."""
        system = self.system
        for along, slabs in self.line_slabs.items():
            if len(slabs) == 1:
                relax_lines(system, self.lines[0], along, *slabs[0], forward)
                continue
            tasks = []
            for line, slab in zip(self.lines, slabs, strict=False):
                tasks.append(partial(relax_lines, system, line, along, *slab, forward))
            for colour in (0, 1) if forward else (1, 0):
                self.pool.run(tasks[colour::2])

    def _factorised(self) -> Callable[[Array], Array]:
        grid = self.grid
        index = np.arange(grid.nodes).reshape(grid.shape)
        free = index[grid.free].ravel()
        ends, weights = [*self.targets[free].T], [*self.links[free].T]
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
        except RuntimeError:  # singular or not finite: the iteration sees NaN, and says why
            return lambda rhs: np.full(len(rhs), np.nan)
        return lambda rhs: factors.solve(rhs / diagonal)

    def _inject_wide(self, coarse: "Operator", ratios: Array) -> None:
        """Takes over the wide offsets; one that leaves the coarse grid becomes diffusion along the axes."""
        shape, d = coarse.grid.shape, len(self.grid.axes)
        nearest = [np.rint(np.arange(size) * ratio).astype(int) for size, ratio in zip(shape, ratios, strict=True)]
        nodes = np.ravel_multi_index(np.ix_(*nearest), self.grid.shape).ravel()
        wide, coarse.offsets[:] = self.wide[nodes], self.offsets[nodes]
        index = np.indices(shape).reshape(d, -1).T
        room = np.minimum(index, np.array(shape) - 1 - index)
        rim = np.flatnonzero(room.min(axis=1) < REACH)
        lost = wide[rim] * (abs(coarse.offsets[rim]) > room[rim, None]).any(axis=2)
        coarse.weights[rim] += np.repeat(np.einsum("nk,nkd->nd", lost, coarse.offsets[rim] ** 2), 2, axis=1)
        wide[rim] -= lost
        coarse.offsets[rim] *= wide[rim, :, None] > 0
        coarse.wide[:] = wide / ratios[0] ** 2  # a diffusion's axes all have one size
