"""Back-propagation through a network, for a whole block: the adjoint of `native/network_kernel.py`."""

from typing import NamedTuple

import numpy as np
from numpy import float32

from stochepi.native.instructions import Pointer, pointer_at, select
from stochepi.native.jit import inner
from stochepi.native.matrices import FLOAT, TILE_ROWS, Matrix, multiply, padded
from stochepi.native.network_kernel import (
    COLUMNS,
    INVERSE_SCALE,
    OFFSET,
    Activations,
    Layers,
    aligned_floats,
    bend_all,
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
        room = aligned_floats((rows + TILE_ROWS) * (columns + more)).reshape(rows + TILE_ROWS, columns + more)
        views.append(room[:rows, :columns])
    return Sums(*(view.ctypes.data for view in views)), Gradient(*views)


def adjoint_floats(layers: Layers) -> int:
    """The room that `propagate_back` needs. It must start as zeros, and serve nothing else."""
    units = 3 * layers.width + layers.padded_outputs + layers.padded_features
    return COLUMNS * units + layers.width + layers.padded_features + TILE_ROWS


@inner
def _unbend(slopes: int, before: int, count: int) -> None:
    """From the slopes after the bend to those before it."""
    slope, x, one = pointer_at(slopes, float32, 0), pointer_at(before, float32, 0), float32(1)
    for i in range(count):
        slope[i] *= (select(x[i] < -one, -one, select(x[i] > one, one, x[i])) + one) * float32(0.5)


@inner
def _add_to_states(layers: Layers, w: int, places: Pointer, to_slopes: int, of_features: Matrix) -> None:
    sources = pointer_at(layers.sources, np.int64, 0)
    for k in range(layers.features):
        x, slope = (
            pointer_at(w, np.float64, places[sources[k]]),
            pointer_at(w, np.float64, places[sources[k]] + to_slopes),
        )
        scaling, own = pointer_at(layers.scaling, np.float64, 3 * k), pointer_at(of_features.address, float32, k)
        inverse_scale, offset = scaling[INVERSE_SCALE], scaling[OFFSET]
        if k < layers.states:
            for i in range(COLUMNS):
                slope[i] += own[i * of_features.row_step] * inverse_scale
        else:
            for i in range(COLUMNS):
                under = select(x[i] > 0, x[i], 0.0) + offset
                rise = select(x[i] > 0, eighth_root(under) * (0.125 * inverse_scale) / under, 0.0)
                slope[i] += own[i * of_features.row_step] * rise


@inner
def propagate_back(
    layers: Layers,
    back: Transposed,
    sums: Sums,
    w: int,
    places: Pointer,
    to_slopes: int,
    knot: int,
    later: float,
    kept: Activations,
    scratch: int,
) -> None:
    """From the slopes in the outputs, adds to those in the states; and to the `sums`, unless their addresses are 0.

    The slope in a row lies `to_slopes` elements after it. The rest is as in `apply_network`.
    """
    width, outputs, features = layers.width, layers.padded_outputs, layers.padded_features
    of_out = Matrix(scratch, outputs, 1)
    of_second = Matrix(of_out.address + FLOAT * COLUMNS * outputs, width, 1)
    of_first = Matrix(of_second.address + FLOAT * COLUMNS * width, width, 1)
    of_features = Matrix(of_first.address + FLOAT * COLUMNS * width, features, 1)
    hidden = Matrix(of_features.address + FLOAT * COLUMNS * features, 1, width)  # read as its transpose
    zeros = Matrix(hidden.address + FLOAT * COLUMNS * width, 0, 1)
    knot_shares = Matrix(zeros.address + FLOAT * (width + features), 1, 0)

    for j in range(layers.outputs):
        slope = pointer_at(w, np.float64, places[layers.states + j] + to_slopes)
        to = pointer_at(of_out.address, float32, j)
        for i in range(COLUMNS):
            to[i * outputs] = float32(slope[i])
    multiply(of_second, zeros, of_out, Matrix(back.last, width, 1), COLUMNS, layers.outputs, width)
    _unbend(of_second.address, kept.second, COLUMNS * width)
    multiply(of_first, zeros, of_second, Matrix(back.second, width, 1), COLUMNS, width, width)
    _unbend(of_first.address, kept.first, COLUMNS * width)
    multiply(of_features, zeros, of_first, Matrix(back.first, features, 1), COLUMNS, width, features)
    multiply(of_features, of_features, of_out, Matrix(back.direct, features, 1), COLUMNS, layers.outputs, features)
    _add_to_states(layers, w, places, to_slopes, of_features)
    if not sums.first:
        return

    x = Matrix(kept.features, COLUMNS, 1)
    first, second, last = Matrix(sums.first, width, 1), Matrix(sums.second, width, 1), Matrix(sums.last, outputs, 1)
    direct = Matrix(sums.last + FLOAT * width * outputs, outputs, 1)
    multiply(first, first, x, of_first, layers.features, COLUMNS, width)
    bend_all(hidden.address, kept.first, COLUMNS * width)
    multiply(second, second, hidden, of_second, width, COLUMNS, width)
    bend_all(hidden.address, kept.second, COLUMNS * width)
    multiply(last, last, hidden, of_out, width, COLUMNS, outputs)
    multiply(direct, direct, x, of_out, layers.features, COLUMNS, outputs)

    shares, size = pointer_at(knot_shares.address, float32, 0), 2 * width + outputs
    shares[0], shares[1] = float32(1 - later), float32(later)
    for column, slopes in ((0, of_first), (width, of_second), (2 * width, of_out)):
        biases = Matrix(sums.biases + FLOAT * (knot * size + column), size, 1)
        multiply(biases, biases, knot_shares, slopes, TILE_ROWS, COLUMNS, slopes.row_step)
