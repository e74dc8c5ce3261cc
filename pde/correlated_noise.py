"""The wide offsets of a block of nodes, where the noises of two states are correlated."""

from stochepi.native.instructions import pointer
from stochepi.native.jit import inner, part
from stochepi.numerics.arrays import Array
from stochepi.pde import grid
from stochepi.pde.grid import COLUMNS
from stochepi.pde.hamiltonian import (
    CONTROL_ROW,
    COVARIANCE_ROW,
    DIFFUSION,
    HAMILTONIAN_ROW,
    PER_AXIS,
    TAKEN,
)
from stochepi.pde.node_block import DiscreteEquation, SlabScratch, node_of, try_controls
from stochepi.pde.selling import REACH, decompose
from stochepi.pde.smoothing import LinearSystem


@inner
def wide_terms(system: LinearSystem, values: Array, w: Array, node: int, n: int) -> None:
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
    """Finds the wide offsets of the changed lanes, for the covariance that their block holds."""
    w, a, base, room = scratch.w, scratch.covariance, scratch.base, scratch.room
    d, node = system.offsets.shape[2], node_of(system.layout, index)
    for i in range(n):
        if not scratch.changed[i]:
            continue
        for p in range(d):
            column = p + COLUMNS - d
            at = index[column] + i * (column == 2)
            room[p] = min(REACH, at, system.layout[grid.SIZE, column] - 1 - at)
            for q in range(d):
                a[p, q] = w[p * PER_AXIS + DIFFUSION if p == q else COVARIANCE_ROW + p + q - 1, i]
        decompose(a, d, room, base, system.wide[node + i], system.offsets[node + i])


@inner
def follow_controls(
    equation: DiscreteEquation,
    v: Array,
    system: LinearSystem,
    scratch: SlabScratch,
    index: tuple[int, int, int],
    n: int,
) -> None:
    """Gives the changed lanes the wide offsets of their controls, and all lanes their Hamiltonian."""
    last = len(equation.trials) - 1
    try_controls(equation, scratch.w, last, n)
    _decompose_covariances(system, scratch, index, n)
    wide_terms(system, v, scratch.w, node_of(system.layout, index), n)
    try_controls(equation, scratch.w, last, n)


@part
def improve_steered(
    equation: DiscreteEquation,
    v: Array,
    system: LinearSystem,
    scratch: SlabScratch,
    index: tuple[int, int, int],
    n: int,
) -> None:
    """The trials, where a control changes the correlation of two states' noise.

    Finding wide offsets for each trial would be slow, so trials go by mixed differences. Their winner is then kept
    only if it also lowers the Hamiltonian with its own offsets. Without that, the iteration could cycle.
    """
    w, before, changed, controls = scratch.w, scratch.before, scratch.changed, len(scratch.before) - 1
    wide_term = pointer(system.rhs, node_of(system.layout, index))
    for i in range(n):
        before[controls, i] = w[HAMILTONIAN_ROW, i] + wide_term[i]
        for k in range(controls):
            before[k, i] = w[CONTROL_ROW + k, i]
        for axis in range(len(equation.geometry)):
            w[axis * PER_AXIS + TAKEN, i] = 0
    for trial in range(len(equation.trials) - 1):
        try_controls(equation, w, trial, n)
    for i in range(n):
        changed[i] = False
        for k in range(controls):
            changed[i] |= before[k, i] != w[CONTROL_ROW + k, i]
    follow_controls(equation, v, system, scratch, index, n)
    for i in range(n):
        changed[i] &= w[HAMILTONIAN_ROW, i] + wide_term[i] > before[controls, i]
        for k in range(controls if changed[i] else 0):
            w[CONTROL_ROW + k, i] = before[k, i]
    follow_controls(equation, v, system, scratch, index, n)
