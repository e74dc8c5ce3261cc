"""Reading a grid's values between its nodes, as a product of one short stencil per axis."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochepi.native.instructions import pointer
from stochepi.native.jit import kernel
from stochepi.numerics.arrays import Array
from stochepi.numerics.axes import Axis, WholeAxis
from stochepi.pde.grid import COLUMNS, FIRST, SIZE, STOP, STRIDE

LINEAR, CUBIC = 2, 4  # the nodes that each kind of interpolation reads
TAPS = CUBIC  # those that any stencil has room for


class Stencil(NamedTuple):
    """For each of some points, the weights of up to TAPS successive nodes from `first` on."""

    first: Array
    weights: Array


def lagrange(nodes: Array, points: Array, taps: int) -> Stencil:
    """The polynomial through the nodes around each point. At a node it is exactly the value there."""
    taps = min(taps, len(nodes))
    first = np.clip(np.searchsorted(nodes, points, "right") - taps // 2, 0, len(nodes) - taps)
    weights = np.zeros((len(points), TAPS))
    for j in range(taps):
        weights[:, j] = 1
        for k in set(range(taps)) - {j}:
            weights[:, j] *= (points - nodes[first + k]) / (nodes[first + j] - nodes[first + k])
    return Stencil(first, weights)


def after_step(nodes: Array, step: int, taps: int) -> Stencil:
    """Reads where a jump by `step` lands from each node. One that would pass an end lands on it.

    In the cell before that end a cubic could only lean against the jump, which is unstable, so there it is a line.
    """
    points = np.clip(nodes + step, nodes[0], nodes[-1])
    stencil, line = lagrange(nodes, points, taps), lagrange(nodes, points, LINEAR)
    last_cell = points > nodes[-2] if step > 0 else points < nodes[1]
    stencil.first[last_cell], stencil.weights[last_cell] = line.first[last_cell], line.weights[last_cell]
    return stencil


def packed(stencils: Sequence[Stencil], length: int) -> Stencil:
    """One stencil per axis as kernels take them, over (column of a layout, point)."""
    first, weights = np.zeros((COLUMNS, length), np.int64), np.zeros((COLUMNS, length, TAPS))
    weights[:, 0, 0] = 1
    for column, stencil in enumerate(stencils, COLUMNS - len(stencils)):
        first[column, : len(stencil.first)], weights[column, : len(stencil.first)] = stencil
    return Stencil(first, weights)


def read_at(values: Array, axes: Sequence[Axis], points: Sequence[Array], whole_taps: int = LINEAR) -> Array:
    """Values over (..., *axes), read at every combination of some `points` along each axis.

    Real axes are read linearly, as a policy's table is.
    """
    for dimension, axis, x in zip(range(-len(axes), 0), axes, points, strict=True):
        # Whole numbers are uneven in every coordinate, and any other axis is even in its index.
        if isinstance(axis, WholeAxis):
            taps, stencil = whole_taps, lagrange(axis.nodes, x, whole_taps)
        else:
            taps, stencil = LINEAR, lagrange(np.arange(axis.size, dtype=float), axis.position(x), LINEAR)
        old, shape = values, (-1, *[1] * (-dimension - 1))
        values = old.take(stencil.first, dimension) * stencil.weights[:, 0].reshape(shape)
        for k in range(1, min(taps, axis.size)):
            values += old.take(stencil.first + k, dimension) * stencil.weights[:, k].reshape(shape)
    return values


class Transfer(NamedTuple):
    """From the nodes of one grid to the free nodes of another."""

    source: Array  # the layouts of the two
    target: Array
    stencil: Stencil
    adds: bool  # to what the target holds


@kernel
def transfer(how: Transfer, values: Array, out: Array, line: Array, first: int, stop: int) -> None:
    """Reads `values` into a slab of `out`. Both are over (node, component)."""
    source, target, (starts, weights), adds = how
    width, solid, sums = values.shape[1], target[SIZE, 0] > 1, pointer(line, 0)
    length, start, w = source[SIZE, 2] * width, pointer(starts[2], 0), pointer(weights[2], 0)
    for i0 in range(first if solid else 0, stop if solid else 1):
        for i1 in range(target[FIRST, 1] if solid else first, target[STOP, 1] if solid else stop):
            for i in range(length + TAPS * width):
                sums[i] = 0
            for a in range(TAPS if solid else 1):
                for b in range(TAPS):
                    weight = weights[0, i0, a] * weights[1, i1, b]
                    node = (starts[0, i0] + a) * source[STRIDE, 0] + (starts[1, i1] + b) * source[STRIDE, 1]
                    row = pointer(values, node * width)
                    for i in range(length if weight != 0 else 0):
                        sums[i] += weight * row[i]
            result = pointer(out, (i0 * target[STRIDE, 0] + i1 * target[STRIDE, 1]) * width)
            for k in range(width):
                for i in range(target[FIRST, 2], target[STOP, 2]):
                    at = start[i] * width + k
                    near = w[TAPS * i] * sums[at] + w[TAPS * i + 1] * sums[at + width]
                    far = w[TAPS * i + 2] * sums[at + 2 * width] + w[TAPS * i + 3] * sums[at + 3 * width]
                    result[i * width + k] = near + far + (result[i * width + k] if adds else 0.0)
