"""Grid axes: even in x, even in log(x - origin) where a state spans decades, or a list of whole numbers."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.numerics.arrays import Array, Numbers


@dataclass(frozen=True)
class Axis:
    """`size` nodes from `low` to `high`. `origin` is None for even spacing."""

    name: str
    low: float
    high: float
    size: int
    origin: float | None = None

    def stretch(self, x: Numbers) -> Numbers:
        """The coordinate in which the nodes are even."""
        return x if self.origin is None else np.log(x - self.origin)

    @property
    def step(self) -> float:
        """The spacing in that coordinate."""
        return float(self.stretch(self.high) - self.stretch(self.low)) / (self.size - 1)

    @functools.cached_property
    def nodes(self) -> Array:
        """The state's value at each node."""
        even = np.linspace(self.stretch(self.low), self.stretch(self.high), self.size)
        nodes: Array = even if self.origin is None else np.exp(even) + self.origin
        nodes[0], nodes[-1] = self.low, self.high
        return nodes

    def position(self, x: Numbers) -> Array:
        """The fractional index of `x`; beyond an edge, that of the edge."""
        index = (self.stretch(np.clip(x, self.low, self.high)) - self.stretch(self.low)) / self.step
        return np.asarray(np.clip(index, 0, self.size - 1))

    def resized(self, size: int) -> Axis:
        """The same axis with another number of nodes."""
        return dataclasses.replace(self, size=size)


@dataclass(frozen=True)
class WholeAxis(Axis):
    """Nodes at some whole numbers of people. `origin` only tells a figure where they crowd."""

    counts: tuple[int, ...] = ()

    @property
    def complete(self) -> bool:
        """Whether every whole number is a node."""
        return self.size == self.high - self.low + 1

    @functools.cached_property
    def nodes(self) -> Array:
        return np.array(self.counts, float)

    def position(self, x: Numbers) -> Array:
        return np.asarray(np.interp(x, self.nodes, np.arange(self.size)))

    def resized(self, size: int) -> WholeAxis:
        """The same axis with at most `size` of its nodes."""
        kept = np.linspace(0, self.size - 1, min(size, self.size)).round().astype(int)
        return dataclasses.replace(self, size=len(kept), counts=tuple(self.counts[k] for k in kept))


def interpolate(values: Array, positions: Sequence[Array]) -> Numbers:
    """Multilinear interpolation in the leading dimensions of `values`, at fractional indices."""
    points = np.broadcast_arrays(*positions)
    sizes = values.shape[: len(points)]
    cells = [np.minimum(point.astype(int), max(size - 2, 0)) for point, size in zip(points, sizes, strict=True)]
    result: Numbers = 0.0
    for corner in np.ndindex(*(min(size, 2) for size in sizes)):
        weight: Numbers = 1.0
        index = []
        for point, cell, upper in zip(points, cells, corner, strict=True):
            weight = weight * (point - cell if upper else 1 - (point - cell))
            index.append(cell + upper)
        result = result + weight * values[tuple(index)]
    return result
