"""Reading a policy's table or network inside a kernel, for many paths or for one."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stochepi.expressions.tree import Point, values_of
from stochepi.expressions.variables import internal
from stochepi.native.instructions import Pointer, address_of, call, fma, on_stack, pointer, reinterpret, select
from stochepi.native.jit import inline, inner, part
from stochepi.native.network_inputs import CODE, KNOT, LATER, LOOKUP, network_record
from stochepi.numerics.arrays import Array
from stochepi.numerics.axes import Axis, WholeAxis
from stochepi.system.network_policy import trained_of
from stochepi.system.policy import Policy, coordinates_of
from stochepi.system.system import System

OUTSIDE = internal("outside")  # the sum of the distances by which a path has strayed from the table
# The rows that every frame with inputs starts with. The last four are scratch: a path's cell in the table, and its
# share of the way across that cell along each axis.
INPUT_ROWS = (OUTSIDE.name, internal("cell").name, *(internal(f"share{axis}").name for axis in range(3)))
_OUTSIDE_ROW, _CELL_ROW, _SHARE_ROW = range(3)
FIRST_STATE = len(INPUT_ROWS)

# The columns of `Inputs.axes`. ORIGIN is NaN on an even axis; START and DENSITY are in the stretched coordinate.
# An axis that is even in no coordinate has a DENSITY of 0, and lists its nodes from NODES on.
_LOW, _HIGH, _ORIGIN, _START, _DENSITY, _SIZE, _NODES = range(7)
# To pick the side of a jump, a time moves this share of the way to its phase: past rounding, yet past no other knot.
TOWARDS_PHASE = 1e-4
_LOG_2 = 0.6931471805599453


class Inputs(NamedTuple):
    """Where a system's inputs come from and go to, as arrays that a kernel can take."""

    values: Array  # over (control, time, node)
    times: Array
    axes: Array  # one row per axis
    lookups: Array  # per lookup: the first output row, then the row of each coordinate
    lookup_delays: Array
    lags: Array  # per lag: the state's row, the row to fill
    lag_delays: Array
    network: Array  # empty, or the record of a network that stands in for `values`. It holds one run's scratch


def pack_inputs(
    system: System,
    rows: Mapping[str, int],
    constants: Point,
    table: Policy | None = None,
    *,
    stride: int = 1,
    precise: bool = True,
) -> Inputs:
    """The inputs of `system` in a frame with these rows, `stride` apart; `table` stands in for its own.

    A network is applied in double precision if it must be `precise`.
    """
    table = table or system.table
    axes = _packed_axes(table.axes if table else ())
    lookups = []
    for lookup in system.lookups:
        lookups.append([rows[variable.name] for variable in (lookup.outputs[0], *lookup.coordinates)])
    lags = [[rows[lag.name], rows[lag.variable.name]] for lag in system.lags]
    values = table.values if table and table.controls else np.zeros((1, 1, 1))
    trained = trained_of(table)
    return Inputs(
        values=np.require(values.reshape(*values.shape[:2], -1), float, ["C", "W"]),
        times=np.array(table.times if table else [0.0], float),
        axes=axes,
        lookups=np.array(lookups, np.int64).reshape(-1, 1 + len(coordinates_of(table) if table else ())),
        lookup_delays=values_of((lookup.delay for lookup in system.lookups), constants),
        lags=np.array(lags, np.int64).reshape(-1, 2),
        lag_delays=values_of((lag.delay for lag in system.lags), constants),
        network=network_record(trained, lookups, stride, precise) if trained and lookups else np.zeros(0, np.int64),
    )


def _packed_axes(axes: Sequence[Axis]) -> Array:
    rows = []
    for axis in axes:
        if not isinstance(axis, WholeAxis):
            origin = math.nan if axis.origin is None else axis.origin
            rows.append([axis.low, axis.high, origin, axis.stretch(axis.low), 1 / axis.step, axis.size])
        elif axis.complete:
            rows.append([axis.low, axis.high, math.nan, axis.low, 1, axis.size])
        else:
            rows.append([axis.low, axis.high, math.nan, axis.low, 0, axis.size, *axis.counts])
    packed = np.zeros((len(rows), max(map(len, rows), default=_NODES)))
    for out, row in zip(packed, rows, strict=True):
        out[: len(row)] = row
    return packed


@inline
def logarithm(x: float) -> float:
    """log(x) for a positive normal number, to 1e-13, without a library call."""
    bits = reinterpret(x)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # the bits of sqrt(1/2), which centres the mantissa m on 1
    m = reinterpret(bits - (exponent << 52))
    s = (m - 1.0) / (m + 1.0)
    q = s * s
    q2 = q * q  # the series goes in pairs of terms, which the processor can work on at once
    head = fma(fma(q, 2 / 7, 2 / 5), q2, fma(q, 2 / 3, 2.0))
    tail = fma(fma(q, 2 / 15, 2 / 13), q2, fma(q, 2 / 11, 2 / 9))
    result: float = fma(s, fma(tail, q2 * q2, head), float(np.int32(exponent)) * _LOG_2)
    return result


@inner
def cell_of(times: Array, count: int, t: float) -> int:
    """The last of the first `count` times that is not after `t`, or 0."""
    low, high = 0, count
    while high - low > 1:
        middle = (low + high) >> 1
        if times[middle] <= t:
            low = middle
        else:
            high = middle
    return low


@part
def _search(x: Pointer, n: int, nodes: Pointer, size: int) -> None:
    """Turns values into fractional indices among rising `nodes`, by a bisection that never branches on them."""
    for i in range(n):
        cell, cells = 0, size - 1
        while cells > 1:
            half = cells >> 1
            cell += half * (nodes[cell + half] <= x[i])
            cells -= half
        x[i] = cell + (x[i] - nodes[cell]) / (nodes[cell + 1] - nodes[cell])


@inner
def _locate(w: Array, first: int, n: int, row: int, axis: Array, k: int) -> None:
    """Adds axis `k` to each column's cell number, and stores its share of the way across the cell."""
    stride = w.shape[1]
    x, outside = pointer(w, row * stride + first), pointer(w, _OUTSIDE_ROW * stride + first)
    cell, share = pointer(w, _CELL_ROW * stride + first), pointer(w, (_SHARE_ROW + k) * stride + first)
    low, high, origin = axis[_LOW], axis[_HIGH], axis[_ORIGIN]
    start, density, size = axis[_START], axis[_DENSITY], axis[_SIZE]
    for i in range(n):
        inside = select(x[i] > low, select(x[i] < high, x[i], high), low)
        outside[i] += abs(inside - x[i])  # a flag would be a masked store, which is slow without AVX-512
        share[i] = inside
    if not math.isnan(origin):
        for i in range(n):
            share[i] = logarithm(share[i] - origin)
    if density == 0:
        _search(share, n, pointer(axis, _NODES), int(size))
        start, density = 0.0, 1.0
    for i in range(n):
        position = (share[i] - start) * density
        whole = 1.0 * np.int32(select(position < size - 2, position, size - 2))
        share[i] = position - whole
        cell[i] = select(k > 0, cell[i] * size, 0.0) + whole


@inline
def _bilinear(v: Pointer, at: int, across: int, a: float, b: float) -> float:
    near = fma(b, v[at + 1] - v[at], v[at])
    far = fma(b, v[at + across + 1] - v[at + across], v[at + across])
    result: float = fma(a, far - near, near)
    return result


@inner
def _gather(w: Array, first: int, n: int, row: int, axes: Array, v: Pointer, weight: float, keep: bool) -> None:
    """Writes, or with `keep` adds, `weight` times the table's value at each located column."""
    stride, dimensions = w.shape[1], len(axes)
    out, cell = pointer(w, row * stride + first), pointer(w, _CELL_ROW * stride + first)
    shares = _SHARE_ROW * stride + first
    a, b, c = pointer(w, shares), pointer(w, shares + stride), pointer(w, shares + 2 * stride)
    line = int(axes[dimensions - 1, _SIZE]) if dimensions else 0
    plane = line * int(axes[1, _SIZE]) if dimensions == 3 else 0
    for i in range(n):
        at = int(cell[i])
        if dimensions == 0:
            value = v[0]
        elif dimensions == 1:
            value = fma(a[i], v[at + 1] - v[at], v[at])
        elif dimensions == 2:
            value = _bilinear(v, at, line, a[i], b[i])
        else:
            near = _bilinear(v, at, line, b[i], c[i])
            value = fma(a[i], _bilinear(v, at + plane, line, b[i], c[i]) - near, near)
        out[i] = select(keep, out[i], 0.0) + weight * value


@inner
def look_up(inputs: Inputs, w: Array, first: int, n: int, t: float, phase: float) -> None:
    """Fills the table's rows for `n` columns from `first`. At a jump, `phase` picks the side."""
    times, values, axes = inputs.times, inputs.values, inputs.axes
    for j in range(len(inputs.lookups)):
        for k in range(len(axes)):
            _locate(w, first, n, inputs.lookups[j, 1 + k], axes[k], k)
        moment = t - inputs.lookup_delays[j]
        slot = cell_of(times, len(times), moment + TOWARDS_PHASE * (phase - t))
        later = 0.0
        if slot + 1 < len(times) and moment > times[slot]:
            later = min((moment - times[slot]) / (times[slot + 1] - times[slot]), 1.0)
        if len(inputs.network):
            when = on_stack(3)
            when[KNOT], when[LATER], when[LOOKUP] = slot, later, j
            columns = address_of(w) + w.itemsize * first
            call(inputs.network[CODE], columns, address_of(inputs.network), address_of(when), n)
            continue
        for control in range(len(values)):
            for side in range(2 if later > 0 else 1):
                v = pointer(values, (control * len(times) + slot + side) * values.shape[2])
                _gather(w, first, n, inputs.lookups[j, 0] + control, axes, v, later if side else 1 - later, side > 0)
