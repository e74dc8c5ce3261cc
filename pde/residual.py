"""One pass over the grid: the best control at each node, the residual, and the monotone operator."""

from typing import Any, NamedTuple

import numpy as np

from stochepi.native.instructions import address_of, call, pointer, select
from stochepi.native.jit import inline, inner, kernel
from stochepi.native.source import GROUP, LANES, STRIDE
from stochepi.numerics.arrays import Array
from stochepi.pde import grid
from stochepi.pde.hamiltonian import (
    AHEAD,
    AROUND,
    BEHIND,
    CENTRAL,
    CONTROLS,
    COVARIANCE,
    DIFFUSION,
    DOWN,
    ENERGY,
    MIXED,
    PER_AXIS,
    SECOND,
    TAKEN,
    UP,
    WALL,
)
from stochepi.pde.selling import REACH, decompose


class Pass(NamedTuple):
    """The equation H(v) - decay·v + source = 0 on a grid, over flat arrays."""

    function: int
    moves: Array
    layout: Array
    geometry: Array  # over (axis, the rows from X to WALL, node)
    v: Array
    smooth: Array  # what the second-order terms are taken from: v itself, an earlier v, or zeros
    source: Array  # empty for none
    decay: float
    u: Array
    residual: Array
    weights: Array  # over (node, 2·axis + 0 for down or 1 for up)
    wide: Array  # over (node, k): weights of the offsets that lie along no axis
    offsets: Array
    redo_wide: bool
    mixed: bool


def scratch(rows: int) -> tuple[Array, Array, Array, Array]:
    """The space that one thread needs."""
    return np.zeros((rows, STRIDE)), np.zeros((3, 3)), np.zeros((4, 3), np.int64), np.zeros(3, np.int64)


@inline
def _limit(a: float, b: float) -> float:
    """Van Albada's mean: about (a + b)/2 where they agree, the smaller where not, and 0 across a sign."""
    mean: float = select(a * b > 0, a * b * (a + b) / (a * a + b * b), 0.0)
    return mean


@inner
def _differences(out: Any, v: Any, s: Any, count: int, index: int, size: int, step: int, around: bool) -> None:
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
def _load(task: Pass, w: Array, index: tuple[int, int, int], node: int, n: int) -> None:
    """Fills the rows for `n` nodes from `node` on."""
    d, layout, wide = len(task.geometry), task.layout, task.wide.shape[1] > 0
    for axis in range(d):
        column = axis + 3 - d
        size, step, top = layout[grid.SIZE, column], layout[grid.STRIDE, column], axis * PER_AXIS * STRIDE
        for row in range(WALL + 1):
            out, source = pointer(w, top + row * STRIDE), pointer(task.geometry[axis, row], index[column])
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
            count = n if column < 2 else min(n - done, size - 2 - at) if 2 <= at < size - 2 else 1
            _differences(
                pointer(w, top + done),
                pointer(task.v, node + done),
                pointer(task.smooth, node + done),
                count,
                at,
                size,
                step,
                wide,
            )
            done += count
        for other in range(axis + 1, d if task.mixed else 0):
            far, v = layout[grid.STRIDE, other + 3 - d], pointer(task.v, node)
            for i in range(n):
                inside = (
                    w[axis * PER_AXIS + WALL, i] == 0
                    and task.geometry[other, WALL, index[other + 3 - d] + i * (other == d - 1)] == 0
                )
                w[MIXED + axis + other - 1, i] = (
                    (v[i + step + far] - v[i + step - far] - v[i - step + far] + v[i - step - far]) / 4 if inside else 0
                )
    for k in range(len(task.u)):
        out, source = pointer(w, (CONTROLS + k) * STRIDE), pointer(task.u[k], node)
        for i in range(n):
            out[i] = source[i]


@inner
def _wide_terms(task: Pass, w: Array, node: int, n: int) -> None:
    """What the wide offsets take from each axis's diffusion; their own term goes into the residual."""
    d, v = len(task.geometry), pointer(task.v, node)
    for i in range(n):
        result = 0.0
        for axis in range(d):
            w[axis * PER_AXIS + TAKEN, i] = 0
        for k in range(task.wide.shape[1]):
            weight, jump = task.wide[node + i, k], 0
            if weight == 0:
                break
            for axis in range(d):
                e = task.offsets[node + i, k, axis]
                w[axis * PER_AXIS + TAKEN, i] += weight * e * e
                jump += e * task.layout[grid.STRIDE, axis + 3 - d]
            result += weight * ((v[i + jump] - v[i]) + (v[i - jump] - v[i]))
        task.residual[node + i] = result


@kernel
def improve(task: Pass, w: Array, a: Array, base: Array, room: Array, column: int, first: int, stop: int) -> None:
    """Serves the free nodes whose index in a `column` of the layout is from `first` to `stop`."""
    layout, d, moves, wide = task.layout, len(task.geometry), task.moves, task.wide.shape[1] > 0
    begin, end = layout[grid.FIRST], layout[grid.STOP]
    pieces = (end[2] - begin[2] + LANES - 1) // LANES
    length = (end[2] - begin[2] + pieces * GROUP - 1) // (pieces * GROUP) * GROUP
    for i0 in range(first if column == 0 else begin[0], stop if column == 0 else end[0]):
        for i1 in range(first if column == 1 else begin[1], stop if column == 1 else end[1]):
            for i2 in range(begin[2], end[2], length):
                index, n = (i0, i1, i2), min(length, end[2] - i2)
                node, groups = (
                    i0 * layout[grid.STRIDE, 0] + i1 * layout[grid.STRIDE, 1] + i2,
                    (n + GROUP - 1) // GROUP,
                )
                _load(task, w, index, node, n)
                if wide:
                    _wide_terms(task, w, node, n)
                for move in moves:
                    call(task.function, address_of(w), 0, address_of(move), groups)
                if wide and task.redo_wide:
                    for i in range(n):
                        for p in range(d):
                            at = index[p + 3 - d] + i * (p == d - 1)
                            room[p] = min(REACH, at, layout[grid.SIZE, p + 3 - d] - 1 - at)
                            for q in range(d):
                                a[p, q] = w[p * PER_AXIS + DIFFUSION if p == q else COVARIANCE + p + q - 1, i]
                        decompose(a, d, room, base, task.wide[node + i], task.offsets[node + i])
                    _wide_terms(task, w, node, n)
                    call(task.function, address_of(w), 0, address_of(moves[len(moves) - 1]), groups)
                _store(task, w, node, n)


@inner
def _store(task: Pass, w: Array, node: int, n: int) -> None:
    r, v, energy, decay = (pointer(task.residual, node), pointer(task.v, node), pointer(w, ENERGY * STRIDE), task.decay)
    wide, width = task.wide.shape[1] > 0, task.weights.shape[1]
    for i in range(n):
        r[i] = select(wide, r[i], 0.0) + energy[i] - decay * v[i]
    source = pointer(task.source, node)
    for i in range(n if len(task.source) else 0):
        r[i] += source[i]
    for axis in range(len(task.geometry)):
        out, row = pointer(task.weights, node * width + 2 * axis), pointer(w, axis * PER_AXIS * STRIDE)
        for i in range(n):
            out[i * width], out[i * width + 1] = row[DOWN * STRIDE + i], row[UP * STRIDE + i]
    for k in range(len(task.u)):
        u, best = pointer(task.u[k], node), pointer(w, (CONTROLS + k) * STRIDE)
        for i in range(n):
            u[i] = best[i]
