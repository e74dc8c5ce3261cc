"""Grids: the choice of axes, the order of nodes, and moving values from one grid to another."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stochepi.numerics.arrays import Array
from stochepi.numerics.axes import Axis

# The rows of a grid's `layout`. It has three columns; with fewer states the leading ones have one node.
SIZE, STRIDE, FIRST, STOP = range(4)
COLUMNS = 3

# A slab has enough nodes to repay handing it to a thread, and enough layers that its seams hardly slow the smoother.
_SLAB_NODES, _SLAB_LAYERS, _MOST_SLABS = 2**15, 8, 16
_SLABS_AT_ONCE = 4  # their number is a multiple of this, so that each of two colours is even on two threads

# An axis is even below its knee and logarithmic above. The knee is under the start by this factor, so that the
# first cases are resolved; by a larger one where the domain itself keeps away from zero.
_START_OVER_KNEE, _START_OVER_KNEE_OFF_ZERO = 4, 1000
_HIGH_OVER_EMPTY_START = 25  # a compartment that starts empty is taken to matter from this far under its top
_LEAST_KNEE = 1e-12  # of the top, below which nodes would differ by little more than rounding
_KNEES_FOR_LOGARITHM = 10  # a narrower axis gains nothing from being stretched


class Slab(NamedTuple):
    """A range of nodes along one column of the layout."""

    first: int
    stop: int


def choose_axis(name: str, low: float, high: float, start: float, signed: bool) -> Axis:
    """Logarithmic where a compartment spans decades, since most of the error sits at its small values."""
    if signed:
        return Axis(name, low, high, 2)
    if low > 0:
        knee = max(low, start / _START_OVER_KNEE_OFF_ZERO)
    else:
        knee = max((start or high / _HIGH_OVER_EMPTY_START) / _START_OVER_KNEE, high * _LEAST_KNEE)
    return Axis(name, low, high, 2, low - knee if high - low > _KNEES_FOR_LOGARITHM * knee else None)


@dataclass(frozen=True)
class Grid:
    """Axes, and for each whether its low and high edges are exits, where the value is given."""

    axes: tuple[Axis, ...]
    exits: tuple[tuple[bool, bool], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """Nodes per axis."""
        return tuple(axis.size for axis in self.axes)

    @property
    def nodes(self) -> int:
        """Nodes in all."""
        return math.prod(self.shape)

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

    def resized(self, size: int) -> "Grid":
        """The same box with `size` nodes per axis."""
        return Grid(tuple(axis.resized(size) for axis in self.axes), self.exits)

    def coordinates(self) -> dict[str, Array]:
        """Each state over the nodes, in shapes that broadcast."""
        spread = np.meshgrid(*(axis.nodes for axis in self.axes), indexing="ij", sparse=True)
        return {axis.name: x for axis, x in zip(self.axes, spread, strict=True)}

    def slabs(self, axis: int) -> list[Slab]:
        """Ranges of free nodes along a column of `layout`. They depend on the grid alone, never on threads."""
        first, stop = self.layout[[FIRST, STOP], axis].tolist()
        most = min(self.nodes // _SLAB_NODES, (stop - first) // _SLAB_LAYERS, _MOST_SLABS)
        count = most - most % _SLABS_AT_ONCE or 1
        marks = [first + (stop - first) * k // count for k in range(count + 1)]
        return [Slab(*ends) for ends in pairwise(marks)]


def resample(values: Array, size: int, dimensions: int) -> Array:
    """Linear interpolation of the last `dimensions` axes to `size` nodes each."""
    for axis in range(-1, -dimensions - 1, -1):
        old = np.moveaxis(values, axis, 0)
        shape = list(values.shape)
        shape[axis] = size
        values = np.empty(shape)
        new = np.moveaxis(values, axis, 0)
        if size == 2 * len(old) - 1:
            new[::2] = old
            np.add(old[1:], old[:-1], out=new[1::2])
            new[1::2] /= 2
        else:
            cell, share = cells_between(len(old), size)
            new[:] = old[cell] + share.reshape(-1, *[1] * (old.ndim - 1)) * (old[cell + 1] - old[cell])
    return values


def cells_between(coarse: int, fine: int) -> tuple[Array, Array]:
    """For each fine node, the coarse cell that holds it and its share of the way across."""
    position = np.arange(fine) * (coarse - 1) / max(fine - 1, 1)
    cell = np.minimum(position.astype(int), max(coarse - 2, 0))
    return cell, position - cell
