"""A `Network` inside a kernel: from the rows of some states to the rows of its outputs, for a few columns at a time.

The features have a row each, as states do. The layers have a row for each column of the block, so that one path
alone is vectorised too. Features and outputs are padded with zeros to whole tiles.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32

from stochepi.native.instructions import Pointer, pointer_at, select, sqrt
from stochepi.native.jit import inline, inner
from stochepi.native.matrices import FLOAT, TILE, Matrix, multiply, padded, transpose
from stochepi.numerics.arrays import Array, aligned_zeros
from stochepi.system.network import Network

COLUMNS = 64  # the most in one call: the layers of so many stay in the level-1 cache
CENTRE, INVERSE_SCALE, OFFSET = range(3)  # the columns of `Layers.scaling`


class Layers(NamedTuple):
    """A network's sizes, and the addresses of the arrays that `packed_network` makes of it."""

    states: int
    features: int
    padded_features: int
    width: int
    outputs: int
    padded_outputs: int
    sources: int  # the position of each feature's state
    scaling: int  # over (feature, 3), in double precision
    first: int
    second: int
    last: int
    biases: int


class Activations(NamedTuple):
    """The addresses of what a pass leaves for its derivative: the features, and both layers before their bend."""

    features: int
    first: int
    second: int


def packed_network(network: Network) -> tuple[Layers, list[Array]]:
    """The network as kernels take it, and the arrays, which the caller must keep for as long as it is used."""
    features, outputs = network.features, network.last.shape[1]
    count, spare = len(features.centres), padded(outputs) - outputs
    offsets = np.append(np.zeros(len(features.states)), features.offsets)
    arrays = [
        np.append(np.arange(len(features.states)), features.rooted).astype(np.int64),
        np.ascontiguousarray(np.column_stack([features.centres, 1 / features.scales, offsets])),
        single(network.first),
        single(network.second),
        single(network.last, spare),
        single(network.biases, spare),
    ]
    sizes = len(features.states), count, padded(count), network.width, outputs, padded(outputs)
    return Layers(*sizes, *(array.ctypes.data for array in arrays)), arrays


def single(matrix: Array, spare: int = 0) -> Array:
    """A matrix in single precision, with so many more columns of zeros. It starts on a cache line."""
    result = aligned_floats(len(matrix) * (matrix.shape[1] + spare)).reshape(len(matrix), matrix.shape[1] + spare)
    result[:, : matrix.shape[1]] = matrix
    return result


def aligned_floats(size: int) -> Array:
    """Zeros in single precision that start on a cache line."""
    return aligned_zeros((size,), float32)


def activation_floats(layers: Layers) -> int:
    """The room that `activations_at` lays out."""
    return COLUMNS * (layers.padded_features + 2 * layers.width)


def scratch_floats(layers: Layers) -> int:
    """The room that `apply_network` needs beside that."""
    return COLUMNS * (layers.width + 2 * layers.padded_outputs) + 2 * layers.width + layers.padded_outputs


@inline
def activations_at(layers: Layers, address: int) -> Activations:
    """Those in some room."""
    first = address + FLOAT * COLUMNS * layers.padded_features
    return Activations(address, first, first + FLOAT * COLUMNS * layers.width)


@inner
def bend_all(out: int, source: int, count: int) -> None:
    """`network.bend` of so many floats."""
    to, x, one = pointer_at(out, float32, 0), pointer_at(source, float32, 0), float32(1)
    for i in range(count):
        above = select(x[i] > one, x[i], one) - one
        inside = select(x[i] < -one, -one, select(x[i] > one, one, x[i])) + one
        to[i] = inside * inside * float32(0.25) + above


@inline
def eighth_root(x: float | float32) -> float32:
    """In single precision."""
    return sqrt(sqrt(sqrt(float32(x))))


@inner
def _fill_features(layers: Layers, w: int, places: Pointer, n: int, out: int) -> None:
    sources = pointer_at(layers.sources, np.int64, 0)
    for k in range(layers.features):
        x, feature = pointer_at(w, np.float64, places[sources[k]]), pointer_at(out, float32, k * COLUMNS)
        scaling = pointer_at(layers.scaling, np.float64, 3 * k)
        centre, inverse_scale, offset = scaling[CENTRE], scaling[INVERSE_SCALE], scaling[OFFSET]
        if k < layers.states:
            for i in range(n):
                feature[i] = float32((x[i] - centre) * inverse_scale)
        else:
            for i in range(n):
                feature[i] = float32((eighth_root(select(x[i] > 0, x[i], 0.0) + offset) - centre) * inverse_scale)


@inner
def apply_network(
    layers: Layers, w: int, places: Pointer, n: int, knot: int, later: float, kept: Activations, scratch: int
) -> None:
    """Fills the outputs of `n` columns, at most COLUMNS, at the share `later` of the way from a knot to the next.

    `w` is the address of the first column, and `places` are the offsets from it of each state's row and then of each
    output's. The room at `kept` must hold finite numbers to begin with.
    """
    width, outputs, rows = layers.width, layers.padded_outputs, (n + TILE - 1) // TILE * TILE
    hidden = Matrix(scratch, width, 1)
    out = Matrix(hidden.address + FLOAT * COLUMNS * width, outputs, 1)
    by_output = Matrix(out.address + FLOAT * COLUMNS * outputs, COLUMNS, 1)
    bias, size = by_output.address + FLOAT * COLUMNS * outputs, 2 * width + outputs
    now, before = pointer_at(bias, float32, 0), pointer_at(layers.biases, float32, knot * size)
    after = pointer_at(layers.biases, float32, (knot + (later > 0)) * size)
    for j in range(size):
        now[j] = before[j] + float32(later) * (after[j] - before[j])

    _fill_features(layers, w, places, n, kept.features)
    x, first, second = Matrix(kept.features, 1, COLUMNS), Matrix(kept.first, width, 1), Matrix(kept.second, width, 1)
    multiply(first, Matrix(bias, 0, 1), x, Matrix(layers.first, width, 1), rows, layers.features, width)
    bend_all(hidden.address, first.address, rows * width)
    multiply(second, Matrix(bias + FLOAT * width, 0, 1), hidden, Matrix(layers.second, width, 1), rows, width, width)
    bend_all(hidden.address, second.address, rows * width)
    multiply(out, Matrix(bias + FLOAT * 2 * width, 0, 1), hidden, Matrix(layers.last, outputs, 1), rows, width, outputs)
    direct = Matrix(layers.last + FLOAT * width * outputs, outputs, 1)
    multiply(out, out, x, direct, rows, layers.features, outputs)

    transpose(by_output, out, rows, outputs)
    for j in range(layers.outputs):
        row, y = (
            pointer_at(w, np.float64, places[layers.states + j]),
            pointer_at(by_output.address, float32, j * COLUMNS),
        )
        for i in range(n):
            row[i] = y[i]
