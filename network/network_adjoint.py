"""Back-propagation through a network, for a whole block: the adjoint of `native/network_kernel.py`."""

from typing import NamedTuple

import numpy as np
from numpy import float32

from stochepi.native.instructions import Pointer, pointer_at, select
from stochepi.native.jit import inner
from stochepi.native.matrices import FLOAT, TILE, Matrix, multiply, padded, transpose
from stochepi.native.network_kernel import (
    COLUMNS,
    INVERSE_SCALE,
    OFFSET,
    Activations,
    Layers,
    aligned_floats,
    eighth_root,
    single,
)
from stochepi.numerics.arrays import Array
from stochepi.system.network import Network


class Transposed(NamedTuple):
    """The addresses of a network's matrices, with rows and columns exchanged."""

    first: int
    second: int
    last: int  # its part from the second layer
    direct: int  # and its part from the features


class Sums(NamedTuple):
    """The addresses at which the gradient in each of a network's arrays is added up."""

    first: int
    second: int
    last: int
    biases: int


class Gradient(NamedTuple):
    """A slope in each of a network's arrays, or a change to each."""

    first: Array
    second: Array
    last: Array
    biases: Array


def transposed_network(network: Network) -> tuple[Transposed, list[Array]]:
    """As `packed_network`, for the backward pass."""
    width, spare = network.width, padded(len(network.first)) - len(network.first)
    arrays = [
        single(network.first.T, spare),
        single(network.second.T),
        single(network.last[:width].T),
        single(network.last[width:].T, spare),
    ]
    return Transposed(*(array.ctypes.data for array in arrays)), arrays


def empty_gradient(network: Network) -> tuple[Sums, Gradient]:
    """Zeros in whole tiles for the kernel, and views of them in the shapes of the network's own arrays."""
    spare = padded(network.last.shape[1]) - network.last.shape[1]
    views = []
    for array, more in ((network.first, 0), (network.second, 0), (network.last, spare), (network.biases, spare)):
        rows, columns = array.shape
        room = aligned_floats((rows + TILE) * (columns + more)).reshape(rows + TILE, columns + more)
        views.append(room[:rows, :columns])
    return Sums(*(view.ctypes.data for view in views)), Gradient(*views)


def adjoint_floats(layers: Layers) -> int:
    """The room that `propagate_back` needs. It must start as zeros, and serve nothing else."""
    units = 3 * layers.width + 2 * layers.padded_outputs + 2 * layers.padded_features
    return COLUMNS * units + layers.width + layers.padded_features + TILE


@inner
def _unbend(slopes: int, bent: int, before: int, count: int) -> None:
    """From the slopes after the bend to those before it. On the way it bends the layer again."""
    slope, after = pointer_at(slopes, float32, 0), pointer_at(bent, float32, 0)
    x, one = pointer_at(before, float32, 0), float32(1)
    for i in range(count):
        value = x[i]
        half = (select(value < -one, -one, select(value > one, one, value)) + one) * float32(0.5)
        slope[i] *= half
        after[i] = half * half + (select(value > one, value, one) - one)


@inner
def _take_outputs(layers: Layers, w: int, places: Pointer, to_slopes: int, by_output: int, n: int) -> None:
    for j in range(layers.outputs):
        slope = pointer_at(w, np.float64, places[layers.states + j] + to_slopes)
        to = pointer_at(by_output, float32, j * COLUMNS)
        for i in range(n):
            to[i] = float32(slope[i])


@inner
def _add_to_states(layers: Layers, w: int, places: Pointer, to_slopes: int, by_feature: int, n: int) -> None:
    sources = pointer_at(layers.sources, np.int64, 0)
    for k in range(layers.features):
        x, slope = (
            pointer_at(w, np.float64, places[sources[k]]),
            pointer_at(w, np.float64, places[sources[k]] + to_slopes),
        )
        scaling, own = pointer_at(layers.scaling, np.float64, 3 * k), pointer_at(by_feature, float32, k * COLUMNS)
        inverse_scale, offset = scaling[INVERSE_SCALE], scaling[OFFSET]
        if k < layers.states:
            for i in range(n):
                slope[i] += own[i] * inverse_scale
        else:
            for i in range(n):
                under = float32(select(x[i] > 0, x[i], 0.0) + offset)
                rise = select(x[i] > 0, eighth_root(under) / under, float32(0))
                slope[i] += own[i] * rise * (0.125 * inverse_scale)


@inner
def propagate_back(
    layers: Layers,
    back: Transposed,
    sums: Sums,
    w: int,
    places: Pointer,
    n: int,
    to_slopes: int,
    knot: int,
    later: float,
    kept: Activations,
    scratch: int,
) -> None:
    """From the slopes in the outputs, adds to those in the states; and to the `sums`, unless their addresses are 0.

    `n` is a whole number of tiles, and the slope in a row lies `to_slopes` elements after it. The rest is as in
    `apply_network`.
    """
    width, outputs, features = layers.width, layers.padded_outputs, layers.padded_features
    by_output = Matrix(scratch, COLUMNS, 1)
    of_out = Matrix(by_output.address + FLOAT * COLUMNS * outputs, outputs, 1)
    of_second = Matrix(of_out.address + FLOAT * COLUMNS * outputs, width, 1)
    of_first = Matrix(of_second.address + FLOAT * COLUMNS * width, width, 1)
    of_features = Matrix(of_first.address + FLOAT * COLUMNS * width, features, 1)
    by_feature = Matrix(of_features.address + FLOAT * COLUMNS * features, COLUMNS, 1)
    hidden = Matrix(by_feature.address + FLOAT * COLUMNS * features, 1, width)  # read as its transpose
    zeros = Matrix(hidden.address + FLOAT * COLUMNS * width, 0, 1)
    knot_shares = Matrix(zeros.address + FLOAT * (width + features), 1, 0)
    x, last = Matrix(kept.features, COLUMNS, 1), Matrix(sums.last, outputs, 1)
    first, second = Matrix(sums.first, width, 1), Matrix(sums.second, width, 1)

    _take_outputs(layers, w, places, to_slopes, by_output.address, n)
    transpose(of_out, by_output, outputs, n)
    multiply(of_second, zeros, of_out, Matrix(back.last, width, 1), n, layers.outputs, width)
    _unbend(of_second.address, hidden.address, kept.second, n * width)
    if sums.first:
        multiply(last, last, hidden, of_out, width, n, outputs)
    multiply(of_first, zeros, of_second, Matrix(back.second, width, 1), n, width, width)
    _unbend(of_first.address, hidden.address, kept.first, n * width)
    multiply(of_features, zeros, of_first, Matrix(back.first, features, 1), n, width, features)
    multiply(of_features, of_features, of_out, Matrix(back.direct, features, 1), n, layers.outputs, features)
    transpose(by_feature, of_features, n, features)
    _add_to_states(layers, w, places, to_slopes, by_feature.address, n)
    if not sums.first:
        return

    direct = Matrix(sums.last + FLOAT * width * outputs, outputs, 1)
    multiply(first, first, x, of_first, layers.features, n, width)
    multiply(second, second, hidden, of_second, width, n, width)
    multiply(direct, direct, x, of_out, layers.features, n, outputs)
    shares, size = pointer_at(knot_shares.address, float32, 0), 2 * width + outputs
    shares[0], shares[1] = float32(1 - later), float32(later)
    for column, slopes in ((0, of_first), (width, of_second), (2 * width, of_out)):
        biases = Matrix(sums.biases + FLOAT * (knot * size + column), size, 1)
        multiply(biases, biases, knot_shares, slopes, 1 + (later > 0), n, slopes.row_step)
