"""Grids: the choice of axes, and the threads that share the work on them."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from stochepi.numerics.arrays import Array
from stochepi.numerics.axes import Axis

# The rows of a grid's `layout`. It has three columns; with fewer states the leading ones have one node.
SIZE, STRIDE, FIRST, STOP = range(4)
_SLAB_NODES = 2**15


def choose_axis(name: str, low: float, high: float, start: float, signed: bool) -> Axis:
    """Logarithmic where a compartment spans decades, since most of the error sits at its small values."""
    if signed:
        return Axis(name, low, high, 2)
    knee = max(low, start / 1000) if low > 0 else max((start or high / 25) / 4, high * 1e-12)
    return Axis(name, low, high, 2, low - knee if high - low > 10 * knee else None)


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
        pad = 3 - len(self.axes)
        sizes, free = (1,) * pad + self.shape, (slice(0, 1),) * pad + self.free
        return np.array([sizes, [sizes[1] * sizes[2], sizes[2], 1], [s.start for s in free], [s.stop for s in free]])

    def resized(self, size: int) -> "Grid":
        """The same box with `size` nodes per axis."""
        return Grid(tuple(axis.resized(size) for axis in self.axes), self.exits)

    def coordinates(self) -> dict[str, Array]:
        """Each state over the nodes, in shapes that broadcast."""
        spread = np.meshgrid(*(axis.nodes for axis in self.axes), indexing="ij", sparse=True)
        return {axis.name: x for axis, x in zip(self.axes, spread, strict=True)}

    def slabs(self, axis: int) -> list[tuple[int, int]]:
        """Ranges of free nodes along a column of `layout`. They depend on the grid alone, never on threads."""
        first, stop = self.layout[[FIRST, STOP], axis].tolist()
        count = min(self.nodes // _SLAB_NODES, (stop - first) // 8, 16) // 4 * 4 or 1
        marks = [first + (stop - first) * k // count for k in range(count + 1)]
        return list(pairwise(marks))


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


class Team:
    """Threads for the slabs of large grids. joblib polls too slowly for tasks of a millisecond."""

    def __init__(self, workers: int) -> None:
        self.workers, self.pool = workers, ThreadPoolExecutor(max(workers - 1, 1))

    def run(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> list[Any]:
        """Calls `function` on each task's arguments; tasks must not write where others read."""
        listed = list(tasks)
        count = min(self.workers, len(listed))

        def share(k: int) -> list[Any]:
            return [function(*task) for task in listed[k * len(listed) // count : (k + 1) * len(listed) // count]]

        others = [self.pool.submit(share, k) for k in range(1, count)]
        return [result for part in [share(0) if listed else [], *(f.result() for f in others)] for result in part]
