"""One pass over the grid: the best control at each node, the residual, and the monotone operator."""

from stochepi.native.instructions import Pointer, address_of, pointer, select
from stochepi.native.jit import inner, kernel, part
from stochepi.native.source import GROUP, LANES, STRIDE
from stochepi.numerics.arrays import Array
from stochepi.pde import grid
from stochepi.pde.correlated_noise import follow_controls, improve_steered, wide_terms
from stochepi.pde.grid import COLUMNS
from stochepi.pde.hamiltonian import (
    AHEAD,
    AROUND,
    BEHIND,
    CENTRAL,
    CONTROL_ROW,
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
from stochepi.pde.jumps import Landings, add_chain, add_gains
from stochepi.pde.node_block import DiscreteEquation, Iterate, SlabScratch, node_of, try_controls
from stochepi.pde.second_order import bend, limited, run_length, three_centres
from stochepi.pde.smoothing import LinearSystem


@inner
def _differences(
    out: Pointer, now: Iterate, node: int, count: int, index: int, size: int, step: int, around: bool
) -> None:
    """Differences along an axis, for `count` nodes that lie alike between its ends."""
    v, s = pointer(now.v, node), pointer(now.smooth, node)
    down, up = step if index == 0 else -step, -step if index == size - 1 else step
    for i in range(count):
        out[CENTRAL * STRIDE + i] = (v[i + up] - v[i + down]) * 0.5
        out[SECOND * STRIDE + i] = (v[i + up] - v[i]) + (v[i + down] - v[i])
    if not len(now.smooth):
        for i in range(count):
            out[AHEAD * STRIDE + i] = out[BEHIND * STRIDE + i] = out[AROUND * STRIDE + i] = 0
        return
    behind, here, ahead = three_centres(index, size, step)
    for i in range(count):
        q = bend(s, i + here, step)
        before, after = bend(s, i + behind, step), bend(s, i + ahead, step)
        out[AHEAD * STRIDE + i], out[BEHIND * STRIDE + i] = limited(q, after), limited(q, before)
        if around:
            out[AROUND * STRIDE + i] = limited(q, (before + after) * 0.5)


@inner
def _load(
    equation: DiscreteEquation, now: Iterate, system: LinearSystem, w: Array, index: tuple[int, int, int], n: int
) -> None:
    """Fills the rows for `n` nodes from `index` on."""
    geometry, layout, wide = equation.geometry, system.layout, system.wide.shape[1] > 0
    d, node = len(geometry), node_of(layout, index)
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
        while done < n and equation.real[axis]:
            at = index[column] + done
            count = run_length(column, at, size, n - done)
            _differences(pointer(w, top + done), now, node + done, count, at, size, step, wide)
            done += count
        for other in range(axis + 1, d if equation.steered else 0):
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


@part
def _load_gains(
    landings: Landings, now: Iterate, layout: Array, scratch: SlabScratch, index: tuple[int, int, int], n: int
) -> None:
    """Each jump's gain in v as read linearly, and what cubics add to that in `smooth`."""
    live = len(now.smooth) > 0 and address_of(now.smooth) == address_of(now.v)
    for jump in range(len(now.rates)):
        out = pointer(scratch.w, (CONTROL_ROW + len(now.u) + jump) * STRIDE)
        for i in range(n):
            out[i] = 0
        if len(now.smooth):
            add_gains(out, 1.0, landings.cubic, jump, now.smooth, layout, index, n, scratch.line)
        if not live:  # or else these two would cancel
            add_gains(out, 1.0, landings.linear, jump, now.v, layout, index, n, scratch.line)
            if len(now.smooth):
                add_gains(out, -1.0, landings.linear, jump, now.smooth, layout, index, n, scratch.line)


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
        for i in range(n):  # an axis of jumps has zeros in these rows
            out[i * width], out[i * width + 1] = row[DOWN * STRIDE + i], row[UP * STRIDE + i]
        out = pointer(now.diffusion[axis], node)
        for i in range(n if len(now.smooth) and equation.real[axis] else 0):
            out[i] = row[DIFFUSION * STRIDE + i] - row[TAKEN * STRIDE + i]
    for jump in range(len(now.rates)):
        out, row = pointer(now.rates[jump], node), pointer(w, (len(w) - len(now.rates) + jump) * STRIDE)
        for i in range(n):
            out[i] = row[i]
    for k in range(len(now.u)):
        u, best = pointer(now.u[k], node), pointer(w, (CONTROL_ROW + k) * STRIDE)
        for i in range(n):
            u[i] = best[i]


@kernel
def improve(
    equation: DiscreteEquation, now: Iterate, system: LinearSystem, scratch: SlabScratch, first: int, stop: int
) -> None:
    """Writes the best controls to `now`, and the operator and the residual to `system`, for one slab."""
    layout, w, wide = system.layout, scratch.w, system.wide.shape[1] > 0
    begin, end, solid = layout[grid.FIRST], layout[grid.STOP], len(equation.geometry) == COLUMNS
    # A row of nodes is cut into pieces of equal length, each of whole groups and no longer than a block.
    free = max(end[2] - begin[2], 1)
    pieces = (free + LANES - 1) // LANES
    length = (free + pieces * GROUP - 1) // (pieces * GROUP) * GROUP
    for i0 in range(first if solid else begin[0], stop if solid else end[0]):
        for i1 in range(begin[1] if solid else first, end[1] if solid else stop):
            for i2 in range(begin[2], end[2], length):
                index, n = (i0, i1, i2), min(length, end[2] - i2)
                node = node_of(layout, index)
                _load(equation, now, system, w, index, n)
                _load_gains(equation.landings, now, layout, scratch, index, n)
                if equation.steered or (wide and equation.stale):
                    scratch.changed[:n] = equation.stale
                    follow_controls(equation, now.v, system, scratch, index, n)
                elif wide:
                    wide_terms(system, now.v, w, node, n)
                if equation.steered:
                    improve_steered(equation, now.v, system, scratch, index, n)
                else:
                    for trial in range(len(equation.trials)):
                        try_controls(equation, w, trial, n)
                _store(equation, now, system, w, node, n)
                if len(now.rates):
                    add_chain(system, equation.landings.linear, now.rates, index, n)
