"""A policy's network, as `look_up` calls it: by address, so that a run without one never compiles it.

Schemes that take steps apply it to many paths at once, in single precision. The ODE and exact jumps follow one path
and refine until two estimates agree to eight digits or more, which rounding to seven would never let them do. So they
apply it in double precision.
"""

import functools
import weakref
from collections.abc import Sequence

import numpy as np

from stochepi.native.code import Code, address
from stochepi.native.instructions import Pointer, address_of, fma, pointer_at, select, sqrt
from stochepi.native.jit import inline, inner
from stochepi.native.matrices import FLOAT
from stochepi.native.network_kernel import (
    CENTRE,
    COLUMNS,
    INVERSE_SCALE,
    OFFSET,
    Layers,
    activation_floats,
    activations_at,
    apply_network,
    packed_network,
    scratch_floats,
)
from stochepi.native.routines import Piece
from stochepi.native.shape_source import calling
from stochepi.numerics.arrays import Array
from stochepi.system.network import Network
from stochepi.system.network_policy import Trained, trained_of
from stochepi.system.system import System

KNOT, LATER, LOOKUP = range(3)  # what `look_up` passes in `p`: a knot, the share of the way to the next, and its number
# A record is a row of words. After the address of the code come those of its own parts, and then the `Layers`.
CODE, _PLACES, _BOX, _ACTIVATIONS, _SCRATCH, _LAYERS = range(6)
_WORD, _LINE = 8, 64  # bytes
# Roughly, in a nanosecond: for many paths in single precision, and for one in double.
_PRODUCTS_OF_MANY, _PRODUCTS_OF_ONE = 10, 2

# Records hold bare addresses, so the weights are kept for as long as their network lives.
_WEIGHTS: weakref.WeakKeyDictionary[Network, dict[bool, tuple[Layers, list[Array]]]] = weakref.WeakKeyDictionary()


def network_record(trained: Trained, rows: Sequence[Sequence[int]], stride: int, precise: bool) -> Array:
    """All that the code needs, with scratch: one run's own, which no other thread may use.

    `rows` are for each lookup: that of the first output, and then that of each state.
    """
    network = trained.network
    kept = _WEIGHTS.setdefault(network, {})
    layers, _ = kept.get(precise) or kept.setdefault(precise, (_in_double if precise else packed_network)(network))
    places = np.array([[*own[1:], *range(own[0], own[0] + layers.outputs)] for own in rows], np.int64) * stride
    box = np.concatenate(trained.familiar.box).view(np.int64)
    front = np.concatenate([np.zeros(_LAYERS, np.int64), layers, places.ravel(), box])
    room = FLOAT * (activation_floats(layers) + scratch_floats(layers))
    record = np.concatenate([front, np.zeros((room + _LINE) // _WORD + 1, np.int64)])
    record[CODE] = address(_code(apply_in_double if precise else apply_in_single))
    record[_PLACES] = record.ctypes.data + _WORD * (_LAYERS + len(layers))
    record[_BOX] = record[_PLACES] + _WORD * places.size
    record[_ACTIVATIONS] = -(-(record[_BOX] + _WORD * len(box)) // _LINE) * _LINE
    record[_SCRATCH] = record[_ACTIVATIONS] + FLOAT * activation_floats(layers)
    return record


def reading_nanoseconds(system: System, precise: bool) -> int:
    """About what it takes to read a system's network for one path; 0 if it has none."""
    if not (trained := trained_of(system.table)):
        return 0
    network = trained.network
    products = len(system.lookups) * (network.first.size + network.second.size + network.last.size)
    return int(products // (_PRODUCTS_OF_ONE if precise else _PRODUCTS_OF_MANY))


@functools.cache
def _code(piece: Piece) -> Code:
    return Code(calling(piece))


def _in_double(network: Network) -> tuple[Layers, list[Array]]:
    """As `packed_network`, with the weights as they are and no padding."""
    layers, arrays = packed_network(network)
    weights = [np.ascontiguousarray(x, float) for x in (network.first, network.second, network.last, network.biases)]
    first, second, last, biases = (array.ctypes.data for array in weights)
    return layers._replace(first=first, second=second, last=last, biases=biases), [*arrays, *weights]


@inline
def _layers_in(record: Pointer) -> Layers:
    x = pointer_at(address_of(record), np.int64, _LAYERS)
    return Layers(x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7], x[8], x[9], x[10], x[11])


@inline
def _note_strays(w: Pointer, n: int, places: Pointer, states: int, box: int) -> None:
    """Adds each column's distance from the box to its first row, which is OUTSIDE."""
    ends = pointer_at(box, np.float64, 0)
    for k in range(states):
        x, low, high = pointer_at(address_of(w), np.float64, places[k]), ends[k], ends[states + k]
        for i in range(n):
            w[i] += abs(select(x[i] > low, select(x[i] < high, x[i], high), low) - x[i])


@inner
def apply_in_single(w: Pointer, z: Pointer, p: Pointer, n: int, table: Pointer) -> None:
    """Fills the outputs of one lookup, in `n` columns. `z` points at the record."""
    record = pointer_at(address_of(z), np.int64, 0)
    layers = _layers_in(record)
    places = pointer_at(record[_PLACES], np.int64, int(p[LOOKUP]) * (layers.states + layers.outputs))
    _note_strays(w, n, places, layers.states, record[_BOX])
    kept = activations_at(layers, record[_ACTIVATIONS])
    for first in range(0, n, COLUMNS):
        columns, count = address_of(w) + _WORD * first, min(n - first, COLUMNS)
        apply_network(layers, columns, places, count, int(p[KNOT]), p[LATER], kept, record[_SCRATCH])


@inner
def _add_product(out: int, x: int, matrix: int, rows: int, columns: int) -> None:
    """out += x @ matrix, for doubles at these addresses."""
    total, factors = pointer_at(out, np.float64, 0), pointer_at(x, np.float64, 0)
    for k in range(rows):
        factor, row = factors[k], pointer_at(matrix, np.float64, k * columns)
        for j in range(columns):
            total[j] = fma(factor, row[j], total[j])


@inline
def _bend(units: int, count: int) -> None:
    x = pointer_at(units, np.float64, 0)
    for j in range(count):
        inside = select(x[j] < -1.0, -1.0, select(x[j] > 1.0, 1.0, x[j])) + 1.0
        x[j] = inside * inside * 0.25 + (select(x[j] > 1.0, x[j], 1.0) - 1.0)


@inner
def apply_in_double(w: Pointer, z: Pointer, p: Pointer, n: int, table: Pointer) -> None:
    """As `apply_in_single`, for one column after another."""
    record = pointer_at(address_of(z), np.int64, 0)
    layers = _layers_in(record)
    places = pointer_at(record[_PLACES], np.int64, int(p[LOOKUP]) * (layers.states + layers.outputs))
    _note_strays(w, n, places, layers.states, record[_BOX])
    width, outputs, size = layers.width, layers.outputs, 2 * layers.width + layers.outputs
    features, first = record[_ACTIVATIONS], record[_SCRATCH]
    second, last = first + _WORD * width, first + _WORD * 2 * width
    x, units = pointer_at(features, np.float64, 0), pointer_at(first, np.float64, 0)
    sources, later = pointer_at(layers.sources, np.int64, 0), p[LATER]
    before = pointer_at(layers.biases, np.float64, int(p[KNOT]) * size)
    after = pointer_at(layers.biases, np.float64, (int(p[KNOT]) + (later > 0)) * size)
    for i in range(n):
        for k in range(layers.features):
            value, scaling = w[places[sources[k]] + i], pointer_at(layers.scaling, np.float64, 3 * k)
            if k >= layers.states:
                value = sqrt(sqrt(sqrt(select(value > 0, value, 0.0) + scaling[OFFSET])))
            x[k] = (value - scaling[CENTRE]) * scaling[INVERSE_SCALE]
        for j in range(size):
            units[j] = fma(later, after[j] - before[j], before[j])
        _add_product(first, features, layers.first, layers.features, width)
        _bend(first, width)
        _add_product(second, first, layers.second, width, width)
        _bend(second, width)
        _add_product(last, second, layers.last, width, outputs)
        _add_product(last, features, layers.last + _WORD * width * outputs, layers.features, outputs)
        for j in range(outputs):
            w[places[layers.states + j] + i] = units[2 * width + j]
