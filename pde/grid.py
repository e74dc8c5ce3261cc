"""Grids: their axes and exits, and the order of their nodes."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stochepi.numerics.arrays import Array
from stochepi.numerics.axes import Axis, WholeAxis

# The rows of a grid's `layout`. It has three columns; with fewer states the leading ones have one node.
SIZE, STRIDE, FIRST, STOP = range(4)
COLUMNS = 3

# A slab has enough nodes to repay handing it to a thread, and enough layers that its seams hardly slow the smoother.
_SLAB_NODES, SLAB_LAYERS, _MOST_SLABS = 2**15, 8, 16
_SLABS_AT_ONCE = 4  # their number is a multiple of this, so that each of two colours is even on two threads
_FEWEST_TO_HALVE = 5  # nodes: half of fewer could leave none between two exits


class Slab(NamedTuple):
    """A range of nodes along one column of the layout."""

    first: int
    stop: int


@dataclass(frozen=True)
class Grid:
    """Axes, and for each whether its low and high edges are exits, where the value is given."""

    axes: tuple[Axis, ...]
    exits: tuple[tuple[bool, bool], ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Nodes per axis."""
        return tuple(axis.size for axis in self.axes)

    @property
    def nodes(self) -> int:
        """Nodes in all."""
        return math.prod(self.shape)

    @property
    def is_lattice(self) -> bool:
        """Whether its nodes are all the states of a jump process, so that it leaves no error."""
        return all(isinstance(axis, WholeAxis) and axis.complete for axis in self.axes)

    @cached_property
    def free(self) -> tuple[slice, ...]:
        """The nodes whose values are unknown."""
        return tuple(slice(int(low), n - high) for n, (low, high) in zip(self.shape, self.exits, strict=True))

    @cached_property
    def layout(self) -> Array:
        """Sizes, strides and the range of free nodes, as kernels take them."""
        pad = COLUMNS - len(self.axes)
        sizes, free = (1,) * pad + self.shape, (slice(0, 1),) * pad + self.free
        return np.array([sizes, [sizes[1] * sizes[2], sizes[2], 1], [s.start for s in free], [s.stop for s in free]])

    def halved(self) -> "Grid":
        """The next grid of a multigrid cycle, which goes by the nodes' indices and not by their states."""
        sizes = [size // 2 + 1 if size >= _FEWEST_TO_HALVE else size for size in self.shape]
        return Grid(tuple(Axis("index", 0, 1, size) for size in sizes), self.exits)

    def coordinates(self) -> dict[str, Array]:
        """Each state over the nodes, in shapes that broadcast."""
        spread = np.meshgrid(*(axis.nodes for axis in self.axes), indexing="ij", sparse=True)
        return {axis.name: x for axis, x in zip(self.axes, spread, strict=True)}

    def slabs(self, axis: int) -> list[Slab]:
        """Ranges of free nodes along a column of `layout`. They depend on the grid alone, never on threads."""
        first, stop = self.layout[[FIRST, STOP], axis].tolist()
        most = min(self.nodes // _SLAB_NODES, (stop - first) // SLAB_LAYERS, _MOST_SLABS)
        count = most - most % _SLABS_AT_ONCE or 1
        marks = [first + (stop - first) * k // count for k in range(count + 1)]
        return [Slab(*ends) for ends in pairwise(marks)]

    @cached_property
    def outer_slabs(self) -> list[Slab]:
        """Those across the first column that has nodes, as the kernels that go row by row take them."""
        return self.slabs(0 if len(self.axes) == COLUMNS else 1)
