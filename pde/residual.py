"""One pass over the grid: the best control at each node, the residual, and the monotone operator."""

from typing import NamedTuple

import numpy as np

from stochepi.native.instructions import Pointer, address_of, call, pointer, select
from stochepi.native.jit import inline, inner, kernel, part
from stochepi.native.source import GROUP, LANES, STRIDE
from stochepi.numerics.arrays import Array
from stochepi.pde import grid
from stochepi.pde.grid import COLUMNS
from stochepi.pde.hamiltonian import (
    AHEAD,
    AROUND,
    BEHIND,
    CENTRAL,
    CONTROL_ROW,
    COVARIANCE_ROW,
    DIFFUSION,
    DOWN,
    HAMILTONIAN_ROW,
    MIXED_ROW,
    PER_AXIS,
    SECOND,
    TAKEN,
    UP,
    WALL,
)
from stochepi.pde.selling import REACH, decompose
from stochepi.pde.smoothing import LinearSystem


class DiscreteEquation(NamedTuple):
    """The terms of H(v) - decay·v + source = 0, apart from the decay, which belongs to the operator."""

    function: int  # the address of the generated Hamiltonian
    trials: Array
    geometry: Array  # over (axis, the rows from X to WALL, node)
    source: Array  # empty for none
    redo_wide: bool  # whether the covariance may have changed since it was last decomposed
    mixed: bool  # whether the choice of controls needs mixed differences


class Iterate(NamedTuple):
    """The present value and controls, over flat arrays."""

    v: Array
    smooth: Array  # what the second-order terms are taken from: v itself, an earlier v, or zeros
    u: Array


class SlabScratch(NamedTuple):
    """The space that one thread needs: a block for the generated function, and the rest for `decompose`."""

    w: Array
    covariance: Array
    base: Array
    room: Array


def slab_scratch(rows: int) -> SlabScratch:
    """That for a Hamiltonian of so many rows."""
    return SlabScratch(
        w=np.zeros((rows, STRIDE)),
        covariance=np.zeros((COLUMNS, COLUMNS)),
        base=np.zeros((COLUMNS + 1, COLUMNS), np.int64),
        room=np.zeros(COLUMNS, np.int64),
    )


@inline
def _limit(a: float, b: float) -> float:
    """Van Albada's mean: about (a + b)/2 where they agree, the smaller where not, and 0 across a sign."""
    mean: float = select(a * b > 0, a * b * (a + b) / (a * a + b * b), 0.0)
    return mean


@inner
def _differences(
    out: Pointer, v: Pointer, s: Pointer, count: int, index: int, size: int, step: int, around: bool
) -> None:
    """Differences along an axis, for `count` nodes that lie alike between its ends."""
    down, up = step if index == 0 else -step, -step if index == size - 1 else step
    # An end has no second difference of its own, so its neighbours look inward for theirs.
    here = step if index == 0 else -step if index == size - 1 else 0
    behind = here + (step if index <= 1 else -step)
    ahead = here + (-step if index >= size - 2 else step)
    for i in range(count):
        out[CENTRAL * STRIDE + i] = (v[i + up] - v[i + down]) * 0.5
        out[SECOND * STRIDE + i] = (v[i + up] - v[i]) + (v[i + down] - v[i])
    for i in range(count):
        q = s[i + here - step] - 2 * s[i + here] + s[i + here + step]
        before = s[i + behind - step] - 2 * s[i + behind] + s[i + behind + step]
        after = s[i + ahead - step] - 2 * s[i + ahead] + s[i + ahead + step]
        out[AHEAD * STRIDE + i], out[BEHIND * STRIDE + i] = _limit(q, after), _limit(q, before)
        if around:
            out[AROUND * STRIDE + i] = _limit(q, (before + after) * 0.5)


@inner
def _load(
    equation: DiscreteEquation, now: Iterate, system: LinearSystem, w: Array, index: tuple[int, int, int], n: int
) -> None:
    """Fills the rows for `n` nodes from `index` on."""
    geometry, layout, wide = equation.geometry, system.layout, system.wide.shape[1] > 0
    d, node = len(geometry), _node(layout, index)
    for axis in range(d):
        column = axis + COLUMNS - d
        size, step, top = layout[grid.SIZE, column], layout[grid.STRIDE, column], axis * PER_AXIS * STRIDE
        for row in range(WALL + 1):
            out, source = pointer(w, top + row * STRIDE), pointer(geometry[axis, row], index[column])
            if column == 2:
                for i in range(n):
                    out[i] = source[i]
            else:
                value = source[0]
                for i in range(n):
                    out[i] = value
        done = 0
        while done < n:
            at = index[column] + done
            # Along the row itself, the two nodes at each end lie unlike any other.
            count = n
            if column == 2:
                count = min(n - done, size - 2 - at) if 2 <= at < size - 2 else 1
            v, smooth = pointer(now.v, node + done), pointer(now.smooth, node + done)
            _differences(pointer(w, top + done), v, smooth, count, at, size, step, wide)
            done += count
        for other in range(axis + 1, d if equation.mixed else 0):
            other_column = other + COLUMNS - d
            far, v = layout[grid.STRIDE, other_column], pointer(now.v, node)
            for i in range(n):
                other_wall = geometry[other, WALL, index[other_column] + i * (other_column == 2)]
                mixed = 0.0
                if w[axis * PER_AXIS + WALL, i] == 0 and other_wall == 0:
                    mixed = (v[i + step + far] - v[i + step - far] - v[i - step + far] + v[i - step - far]) / 4
                w[MIXED_ROW + axis + other - 1, i] = mixed
    for k in range(len(now.u)):
        out, source = pointer(w, (CONTROL_ROW + k) * STRIDE), pointer(now.u[k], node)
        for i in range(n):
            out[i] = source[i]


@inline
def _node(layout: Array, index: tuple[int, int, int]) -> int:
    node: int = index[0] * layout[grid.STRIDE, 0] + index[1] * layout[grid.STRIDE, 1] + index[2]
    return node


@inner
def _wide_terms(system: LinearSystem, values: Array, w: Array, node: int, n: int) -> None:
    """What the wide offsets take from each axis's diffusion; their own term goes into the residual."""
    d, v = system.offsets.shape[2], pointer(values, node)
    for i in range(n):
        result = 0.0
        for axis in range(d):
            w[axis * PER_AXIS + TAKEN, i] = 0
        for k in range(system.wide.shape[1]):
            weight, jump = system.wide[node + i, k], 0
            if weight == 0:
                break
            for axis in range(d):
                e = system.offsets[node + i, k, axis]
                w[axis * PER_AXIS + TAKEN, i] += weight * e * e
                jump += e * system.layout[grid.STRIDE, axis + COLUMNS - d]
            result += weight * ((v[i + jump] - v[i]) + (v[i - jump] - v[i]))
        system.rhs[node + i] = result


@part
def _decompose_covariances(system: LinearSystem, scratch: SlabScratch, index: tuple[int, int, int], n: int) -> None:
    """Finds the wide offsets of `n` nodes from `index` on, for the covariance that their block holds."""
    w, a, base, room = scratch
    d, node = system.offsets.shape[2], _node(system.layout, index)
    for i in range(n):
        for p in range(d):
            column = p + COLUMNS - d
            at = index[column] + i * (column == 2)
            room[p] = min(REACH, at, system.layout[grid.SIZE, column] - 1 - at)
            for q in range(d):
                a[p, q] = w[p * PER_AXIS + DIFFUSION if p == q else COVARIANCE_ROW + p + q - 1, i]
        decompose(a, d, room, base, system.wide[node + i], system.offsets[node + i])


@inner
def _store(equation: DiscreteEquation, now: Iterate, system: LinearSystem, w: Array, node: int, n: int) -> None:
    r, v, hamiltonian = pointer(system.rhs, node), pointer(now.v, node), pointer(w, HAMILTONIAN_ROW * STRIDE)
    wide, width, decay = system.wide.shape[1] > 0, system.weights.shape[1], system.decay
    for i in range(n):
        r[i] = select(wide, r[i], 0.0) + hamiltonian[i] - decay * v[i]
    source = pointer(equation.source, node)
    for i in range(n if len(equation.source) else 0):
        r[i] += source[i]
    for axis in range(len(equation.geometry)):
        out, row = pointer(system.weights, node * width + 2 * axis), pointer(w, axis * PER_AXIS * STRIDE)
        for i in range(n):
            out[i * width], out[i * width + 1] = row[DOWN * STRIDE + i], row[UP * STRIDE + i]
    for k in range(len(now.u)):
        u, best = pointer(now.u[k], node), pointer(w, (CONTROL_ROW + k) * STRIDE)
        for i in range(n):
            u[i] = best[i]


@kernel
def improve(
    equation: DiscreteEquation, now: Iterate, system: LinearSystem, scratch: SlabScratch, first: int, stop: int
) -> None:
    """Writes the best controls to `now`, and the operator and the residual to `system`, for one slab."""
    layout, trials, w, wide = system.layout, equation.trials, scratch.w, system.wide.shape[1] > 0
    begin, end, solid = layout[grid.FIRST], layout[grid.STOP], len(equation.geometry) == COLUMNS
    # A row of nodes is cut into pieces of equal length, each of whole groups and no longer than a block.
    pieces = (end[2] - begin[2] + LANES - 1) // LANES
    length = (end[2] - begin[2] + pieces * GROUP - 1) // (pieces * GROUP) * GROUP
    for i0 in range(first if solid else begin[0], stop if solid else end[0]):
        for i1 in range(begin[1] if solid else first, end[1] if solid else stop):
            for i2 in range(begin[2], end[2], length):
                index, n = (i0, i1, i2), min(length, end[2] - i2)
                node, groups = _node(layout, index), (n + GROUP - 1) // GROUP
                _load(equation, now, system, w, index, n)
                if wide:
                    _wide_terms(system, now.v, w, node, n)
                for trial in trials:
                    call(equation.function, address_of(w), 0, address_of(trial), groups)
                if wide and equation.redo_wide:
                    _decompose_covariances(system, scratch, index, n)
                    _wide_terms(system, now.v, w, node, n)
                    call(equation.function, address_of(w), 0, address_of(trials[len(trials) - 1]), groups)
                _store(equation, now, system, w, node, n)
