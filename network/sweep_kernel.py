"""The kernels that carry a block of paths along a chain, and its slopes back. They know no model."""

from typing import NamedTuple

import numpy as np

from stochepi.montecarlo.batch import P_PHASE, P_STEP, P_TIME, STEPS_PER_DRAW
from stochepi.montecarlo.philox import fill_normals
from stochepi.native.instructions import GROUP, VECTOR, Pointer, address_of, call, copy_vector, pointer, pointer_at
from stochepi.native.jit import inner, kernel, part
from stochepi.native.network_kernel import COLUMNS, Layers, activations_at, apply_network
from stochepi.native.source import LANES
from stochepi.network.chain import STRIDE
from stochepi.network.network_adjoint import Sums, Transposed, propagate_back
from stochepi.numerics.arrays import Array

PAIRS = COLUMNS // 2  # the second half of a block mirrors the noise of the first


class Course(NamedTuple):
    """What a sweep does in turn. Each array has an element, or a row, for each operation."""

    stage: Array
    time: Array
    phase: Array
    step: Array
    given: Array  # which of the given numbers it reads
    knot: Array  # of the network's biases; below zero if the network is not asked
    later: Array  # the share of the way to the next knot
    lag_from: Array  # over (operation, lag, 2): the two operations before which the past is read
    lag_share: Array  # over (operation, lag): the share of the way between them


class Layout(NamedTuple):
    """A chain, as numbers."""

    forward: Array  # the address of each stage's code
    backward: Array
    carried: int  # how many rows there are of these
    taped: int
    to_slopes: int  # how many rows after a row its slope lies
    alive: int  # its row, or -1
    lag_sources: Array  # the row whose past each lag holds
    network_places: Array  # as `apply_network` takes them


class Space(NamedTuple):
    """A worker's arrays."""

    w: Array  # over (row, column)
    p: Array
    tape: Array  # over (operation, taped row, column): the values before each operation
    activations: Array  # over (operation, float)
    forward_scratch: Array
    backward_scratch: Array
    owed: Array  # over (operation, lag, column): slopes that lags have left for their past


@inner
def _copy_rows(to: Pointer, to_stride: int, source: Pointer, stride: int, rows: int) -> None:
    for row in range(rows):
        for i in range(0, COLUMNS, VECTOR):
            copy_vector(to, row * to_stride + i, pointer_at(address_of(source), np.float64, row * stride + i))


@part
def _begin(layout: Layout, space: Space, course: Course, given: Array, k: int) -> None:
    """Sets the clocks and the given rows."""
    p, count = space.p, given.shape[1]
    p[P_TIME], p[P_PHASE], p[P_STEP] = course.time[k], course.phase[k], course.step[k]
    source = pointer(given, course.given[k] * count * COLUMNS)
    _copy_rows(pointer(space.w, layout.taped * STRIDE), STRIDE, source, COLUMNS, count)


@kernel
def sweep_forward(layout: Layout, space: Space, course: Course, given: Array, layers: Layers) -> int:
    """Returns how many operations it took until no path was alive."""
    w, tape, carried, taped = space.w, space.tape, layout.carried, layout.taped
    n = given.shape[2]  # a loop over the constant COLUMNS would be unrolled, and not vectorised
    for k in range(len(course.stage)):
        _begin(layout, space, course, given, k)
        _copy_rows(pointer(tape, k * taped * COLUMNS), COLUMNS, pointer(w, 0), STRIDE, carried)
        for j, source in enumerate(layout.lag_sources):
            a, b, share = course.lag_from[k, j, 0], course.lag_from[k, j, 1], course.lag_share[k, j]
            for i in range(n):
                w[carried + j, i] = tape[a, source, i] + share * (tape[b, source, i] - tape[a, source, i])
        if course.knot[k] >= 0:
            kept = activations_at(layers, address_of(pointer(space.activations, k * space.activations.shape[1])))
            places, scratch = pointer(layout.network_places, 0), address_of(space.forward_scratch)
            apply_network(layers, address_of(w), places, n, course.knot[k], course.later[k], kept, scratch)
        rest = pointer(tape, (k * taped + carried) * COLUMNS)
        _copy_rows(rest, COLUMNS, pointer(w, carried * STRIDE), STRIDE, taped - carried)
        call(layout.forward[course.stage[k]], address_of(w), 0, address_of(space.p), COLUMNS // GROUP)
        if layout.alive >= 0:
            alive = 0
            for i in range(n):
                alive += w[layout.alive, i] != 0
            if not alive:
                return k + 1
    return len(course.stage)


@part
def _repay_lags(layout: Layout, space: Space, course: Course, k: int) -> None:
    """Leaves the slope in each lag for the operations that it read, and collects what was left for this one."""
    w, owed = space.w, space.owed
    for j, source in enumerate(layout.lag_sources):
        a, b, share = course.lag_from[k, j, 0], course.lag_from[k, j, 1], course.lag_share[k, j]
        for i in range(owed.shape[2]):
            slope = w[layout.to_slopes + layout.carried + j, i]
            owed[a, j, i] += (1 - share) * slope
            owed[b, j, i] += share * slope
            w[layout.to_slopes + source, i] += owed[k, j, i]
            owed[k, j, i] = 0.0


@kernel
def sweep_backward(
    layout: Layout,
    space: Space,
    course: Course,
    given: Array,
    layers: Layers,
    back: Transposed,
    sums: Sums,
    taken: int,
    given_slopes: Array,
) -> None:
    """Undoes the `taken` operations of a forward sweep. It adds to `given_slopes`, unless that is empty."""
    w, taped, n = space.w, layout.taped, given.shape[2]
    for k in range(taken - 1, -1, -1):
        _begin(layout, space, course, given, k)
        _copy_rows(pointer(w, 0), STRIDE, pointer(space.tape, k * taped * COLUMNS), COLUMNS, taped)
        call(layout.backward[course.stage[k]], address_of(w), 0, address_of(space.p), COLUMNS // GROUP)
        if course.knot[k] >= 0:
            kept = activations_at(layers, address_of(pointer(space.activations, k * space.activations.shape[1])))
            places, scratch = pointer(layout.network_places, 0), address_of(space.backward_scratch)
            knot, later, to_slopes = course.knot[k], course.later[k], layout.to_slopes * STRIDE
            propagate_back(layers, back, sums, address_of(w), places, n, to_slopes, knot, later, kept, scratch)
        _repay_lags(layout, space, course, k)
        for j in range(given_slopes.shape[1]):
            total = pointer(given_slopes, (course.given[k] * given.shape[1] + j) * COLUMNS)
            slope = pointer(w, (layout.to_slopes + taped + j) * STRIDE)
            for i in range(n):
                total[i] += slope[i]


@kernel
def draw_mirrored(given: Array, noises: int, z: Array, seed: np.uint64, paths: Array) -> None:
    """Fills the first rows of `given` with the normals that an ensemble gives to PAIRS `paths`, and their negatives.

    `z` is scratch, with a row of LANES for each noise and each step of a draw.
    """
    for step in range(len(given)):
        if step % STEPS_PER_DRAW == 0:
            fill_normals(
                z, 0 * step, seed, pointer(paths, 0), len(paths) // GROUP, step // STEPS_PER_DRAW * noises, noises
            )
        for j in range(noises):
            drawn = pointer(z, (step % STEPS_PER_DRAW * noises + j) * LANES)
            row = pointer(given, (step * given.shape[1] + j) * COLUMNS)
            for i in range(len(paths)):
                row[i], row[PAIRS + i] = drawn[i], -drawn[i]
