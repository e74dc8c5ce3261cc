"""Three-point Radau collocation on a mesh: its points, and the matrices that read delayed values at them.

States are a cubic on each cell and controls a line, so a delayed value is a fixed combination of the unknowns.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from stochepi.deterministic.epigraph import Kink
from stochepi.deterministic.mesh import Mesh
from stochepi.deterministic.open_loop import OpenLoopProblem
from stochepi.deterministic.trajectory import AFTER, BEFORE
from stochepi.expressions.tree import values_of
from stochepi.numerics.arrays import Array, Numbers
from stochepi.system.schedule import SAME_TIME

SHARES = np.array([0, (4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])  # of a cell: its start, and the three points
WEIGHTS = np.array([(16 - 6**0.5) / 36, (16 + 6**0.5) / 36, 1 / 9])
_BASIS = np.linalg.inv(np.vander(SHARES, increasing=True))  # from values at SHARES to powers
SLOPES = (np.vander(SHARES[1:], 3, increasing=True) * [1, 2, 3]) @ _BASIS[1:]  # and to slopes at the three points


class Jump(NamedTuple):
    """Two points at one time, with an event between them; or none, at a breakpoint where only the rates switch."""

    event: int | None
    before: int
    after: int


@dataclass(frozen=True)
class Points:
    """The points at which states are unknown: the start, one after each jump, and three per cell."""

    times: Array
    sides: Array  # the side of its time, AFTER or BEFORE, to which a point belongs
    cells: Array  # over (cell, 4): the points at SHARES
    jumps: tuple[Jump, ...]

    @property
    def last(self) -> int:
        """The point at the horizon."""
        return len(self.times) - 1

    @property
    def collocated(self) -> list[int]:
        """The points at which the equations must hold."""
        return list(self.cells[:, 1:].ravel().tolist())

    def of_kink(self, kink: Kink) -> list[int]:
        """The points at which a kink has an unknown."""
        return self.collocated if kink.running else [self.last]


def collocation_points(problem: OpenLoopProblem, mesh: Mesh) -> Points:
    """Those of a mesh."""
    events = values_of((event.at for event in problem.equations.events), problem.system.constants)
    due = np.searchsorted(mesh.nodes, events - SAME_TIME * problem.horizon).tolist()
    inside = mesh.points(SHARES[1:]).tolist()
    times, sides, cells, jumps = [0.0], [AFTER], [], []
    for k, node in enumerate(mesh.nodes):
        at_horizon = k == len(inside)
        switch = [None] if k and not at_horizon and mesh.at_breakpoint[k] else []
        for event in [*switch, *(event for event, at in enumerate(due) if at == k)]:
            jumps.append(Jump(event, before=len(times) - 1, after=len(times)))
            times.append(node)
            sides.append(BEFORE if at_horizon else AFTER)
        if not at_horizon:
            cells.append(len(times) - 1)
            times += inside[k]
            sides += [BEFORE] * len(inside[k])
    return Points(np.array(times), np.array(sides), np.add.outer(cells, np.arange(len(SHARES))), tuple(jumps))


def state_reader(mesh: Mesh, points: Points, delay: float) -> scipy.sparse.csc_matrix:
    """The matrix that takes a state's unknowns to its values `delay` before each point."""
    cell, share = _locate(mesh, points.times - delay, _nudges(mesh, points))
    basis = np.vander(share, len(SHARES), increasing=True) @ _BASIS
    count = len(points.times)
    return _matrix(basis, points.cells[cell], np.arange(count), (count, count))


def control_reader(mesh: Mesh, points: Points, delay: float) -> scipy.sparse.csc_matrix:
    """The matrix that takes a control's unknowns to its values `delay` before each point."""
    count, nudges = len(points.times), _nudges(mesh, points)
    if not delay:
        cell, share = _locate(mesh, points.times, nudges)
        share = SHARES[abs(share[:, None] - SHARES).argmin(axis=1)]  # free of rounding, so that meshes share a matrix
        return _matrix(np.column_stack([1 - share, share]), mesh.ends[cell], np.arange(count), (mesh.size, count))

    # Sampling a delayed control would let the optimiser hide spikes between the samples. So the collocated points
    # see its projection on quadratics, by Gauss's two-point rule between the nodes of both meshes.
    cuts = np.union1d(mesh.nodes, np.minimum(mesh.nodes + delay, mesh.nodes[-1]))
    gauss = (cuts[:-1, None] + np.diff(cuts)[:, None] * (0.5 + np.array([-1, 1]) / 12**0.5)).ravel()
    owner, share = _locate(mesh, gauss, 0)
    lagrange = np.vander(share, 3) @ np.linalg.inv(np.vander(SHARES[1:], 3)) / WEIGHTS
    mass = np.repeat(np.diff(cuts), 2) / 2 / mesh.widths[owner]
    sampled = np.setdiff1d(np.arange(count), points.collocated)

    targets = np.append(sampled, points.cells[owner, 1:])
    weights = np.append(np.ones(len(sampled)), lagrange * mass[:, None])
    then = np.append(points.times[sampled] - delay, np.repeat(gauss - delay, 3))
    cell, share = _locate(mesh, then, np.append(nudges[sampled], np.zeros(3 * len(gauss))))
    basis = np.column_stack([1 - share, share]) * weights[:, None]
    return _matrix(basis, mesh.ends[cell], targets, (mesh.size, count))


def _nudges(mesh: Mesh, points: Points) -> Array:
    """What takes each point off a node, to its own side."""
    return np.asarray(points.sides * SAME_TIME * mesh.nodes[-1])


def _locate(mesh: Mesh, times: Array, nudges: Numbers) -> tuple[Array, Array]:
    """The cell of each time, and its share of the way across."""
    cell = np.clip(np.searchsorted(mesh.nodes, times + nudges) - 1, 0, len(mesh.widths) - 1)
    return cell, np.clip((times - mesh.nodes[cell]) / mesh.widths[cell], 0, 1)


def _matrix(weights: Array, unknowns: Array, targets: Array, shape: tuple[int, int]) -> scipy.sparse.csc_matrix:
    """Each row of `weights` and `unknowns` is a combination that goes to one of the `targets`."""
    entries = weights.ravel(), (unknowns.ravel(), np.repeat(targets, weights.shape[1]))
    matrix = scipy.sparse.csc_matrix(entries, shape)
    matrix.eliminate_zeros()
    return matrix
