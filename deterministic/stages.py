"""A mesh as a chain of stages, and the places of a programme's unknowns in it.

A stage is a cell, or a jump that takes no time: the start, or the events at one node. Each has four points, of which
the first is the last of the stage before. The unknowns are, in order: the states at the points, the controls' values,
those of the whole run, the kinks at the points of the cells, and one that fills the slots which a stage does not use.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from stochepi.deterministic.mesh import Mesh
from stochepi.deterministic.radau import SHARES, Points
from stochepi.deterministic.riccati import POINTS
from stochepi.numerics.arrays import Array

_LINEAR, _CONSTANT = 0, 1  # how the controls run over a stage


class Counts(NamedTuple):
    """How many inputs of each kind a point has, in their order."""

    states: int
    wholes: int  # unknowns of the whole run, such as decisions
    controls: int
    kinks: int


class Stages:
    """Those of a mesh. Their points are numbered in one row, four to a stage."""

    def __init__(self, mesh: Mesh, points: Points, counts: Counts) -> None:
        self.counts = counts
        jumps: dict[int, list[int]] = {}  # the events before each cell, or after the last
        for jump in points.jumps:
            if jump.event is not None:
                jumps.setdefault(int(np.searchsorted(points.cells[:, 0], jump.after)), []).append(jump.event)
        nodes = [0, *jumps]
        cells = np.arange(len(mesh.widths))
        self.cell = np.insert(cells, nodes, nodes)  # per stage: its cell, or the one that follows
        self.is_cell = np.insert(np.ones(len(cells), bool), nodes, False)
        # By stage. The first jump has none, and sets the initial state.
        self.events = dict(zip(np.flatnonzero(~self.is_cell).tolist(), [[], *jumps.values()], strict=True))

        # Over (stage, point): the one of `points` that has the same time and side.
        self.like = np.vstack([points.cells, np.full(POINTS, points.last)])[self.cell]
        self.like[~self.is_cell] = self.like[~self.is_cell, :1]
        self.like[0] = 0
        self.ends = np.vstack([mesh.ends, np.full(2, mesh.size - 1)])[self.cell]
        self.ends[~self.is_cell] = self.ends[~self.is_cell, :1]
        self.widths = np.append(mesh.widths, 0)[self.cell] * self.is_cell
        self.opens = np.append(mesh.at_breakpoint, False)[self.cell] & self.is_cell

        n, wholes, controls, kinks = counts
        lengths = [(3 * len(self.cell) + 1) * n, mesh.size * controls, wholes, 3 * len(cells) * kinks]
        self.size = sum(lengths) + 1
        *parts, _ = np.split(np.arange(self.size), np.cumsum(lengths))
        self.states, self.controls = parts[0].reshape(-1, n), parts[1].reshape(mesh.size, controls)
        self.wholes, self.kinks = parts[2], parts[3].reshape(len(cells), 3, kinks)
        self.rows = 3 * np.arange(len(self.cell))[:, None] + np.arange(POINTS)  # over (stage, point): of `states`
        self.kinds = np.where(self.ends[:, 0] == self.ends[:, 1], _CONSTANT, _LINEAR)
        self.slots, (self.reads, self.shares) = self._slots(), _reads(counts)

    @property
    def collocated(self) -> Array:
        """The points at which the differential equations hold."""
        return (POINTS * np.flatnonzero(self.is_cell)[:, None] + np.arange(1, POINTS)).ravel()

    @property
    def last(self) -> int:
        """The point at the horizon, after any events there."""
        return POINTS * len(self.cell) - 1

    def watched(self, nodes_only: bool) -> Array:
        """The points at which limits hold."""
        inside = self.collocated[2::3] if nodes_only else self.collocated
        return np.unique(np.concatenate([inside, POINTS * np.flatnonzero(self.opens), [self.last]]))

    @property
    def kept(self) -> Array:
        """Per stage: how many of its slots it shares with the stage before."""
        n, wholes, controls, _ = self.counts
        continues = self.ends[1:, 0] == self.ends[:-1, 1]
        return np.append(n, n + wholes + controls * continues)

    def reader(self) -> scipy.sparse.csr_matrix:
        """The matrix that takes the unknowns to the inputs, over (point, input)."""
        n, width = self.counts.states, sum(self.counts)
        places = np.arange(POINTS * len(self.cell) * width).reshape(-1, POINTS, width)
        rows = np.append(places[..., :n], np.repeat(places[..., n:], 2))
        columns = np.append(self.states[self.rows], self.slots[:, self.reads])
        weights = np.append(np.ones(self.rows.size * n), self.shares[self.kinds])
        matrix = scipy.sparse.csr_matrix((weights, (rows, columns)), (places.size, self.size))
        matrix.eliminate_zeros()
        return matrix

    def _slots(self) -> Array:
        """Over (stage, slot): the states that enter, the wholes, the controls at both ends, and the kinks."""
        count, unused = len(self.cell), self.size - 1
        right = np.where(self.kinds[:, None] == _LINEAR, self.controls[self.ends[:, 1]], unused)
        kinks = np.full((count, 3 * self.counts.kinks), unused)
        kinks[self.is_cell] = self.kinks.reshape(len(self.kinks), -1)
        wholes = np.tile(self.wholes, (count, 1))
        return np.hstack([self.states[self.rows[:, 0]], wholes, self.controls[self.ends[:, 0]], right, kinks])


def _reads(counts: Counts) -> tuple[Array, Array]:
    """The two slots that each input after the states reads, and their shares, as in `riccati.Layout`."""
    n, wholes, controls, kinks = counts
    left, right = np.arange(wholes + controls), np.append(np.arange(wholes), wholes + controls + np.arange(controls))
    reads = np.zeros((POINTS, wholes + controls + kinks, 2), np.int64)
    shares = np.zeros((2, *reads.shape))
    shares[..., 0] = 1
    for point in range(POINTS):
        own = wholes + 2 * controls + max(point - 1, 0) * kinks + np.arange(kinks)  # nothing reads the first point's
        reads[point] = n + np.column_stack([np.append(left, own), np.append(right, own)])
        shares[_LINEAR, point, wholes : wholes + controls] = 1 - SHARES[point], SHARES[point]
    return reads, shares
