"""Kernels on the monotone operator, (M e)(x) = decay·e(x) + Σ weight·(e(x) - e(neighbour)).

At a reflecting edge the missing neighbour is the mirror image of the inner one. At an exit e is zero.
"""

from typing import NamedTuple

from stochepi.native.instructions import Pointer, fma, pointer, prefetch
from stochepi.native.jit import inline, inner, kernel, part
from stochepi.numerics.arrays import Array
from stochepi.pde.grid import COLUMNS, FIRST, SIZE, STOP, STRIDE

_AHEAD = 12  # nodes: a line across the rows touches a new page at each, and the processor does not foresee that


class LinearSystem(NamedTuple):
    """M e = rhs on one grid, over flat arrays."""

    layout: Array
    weights: Array  # over (node, 2·axis + 0 for down or 1 for up)
    wide: Array  # over (node, k): weights of the offsets that lie along no axis
    offsets: Array  # over (node, k, axis)
    links: Array  # over (node, k): weights of the nodes that jumps lead to, other than those neighbours
    targets: Array  # over (node, k): those nodes
    decay: float
    e: Array
    rhs: Array


class _Coupling(NamedTuple):
    """A node's neighbours along one column."""

    weight: int  # where their two weights are among the node's
    down: int  # their offsets
    up: int


@inline
def _coupling(system: LinearSystem, column: int, index: int) -> _Coupling:
    step, last = system.layout[STRIDE, column], system.layout[SIZE, column] - 1
    weight = system.weights.shape[1] + 2 * (column - COLUMNS)
    return _Coupling(weight, step if index == 0 else -step, -step if index == last else step)


@inner
def _off_axis(system: LinearSystem, node: int, step: int, n: int, line: Array) -> None:
    """The couplings of a line of nodes that lie along no axis: their weights to line[0], their pull to line[1]."""
    layout, wide, offsets, count = system.layout, system.wide, system.offsets, system.links.shape[1]
    d, x, everywhere = offsets.shape[2], pointer(system.e, node), pointer(system.e, 0)
    diagonal, pull = pointer(line[0], 0), pointer(line[1], 0)
    for i in range(n):
        diagonal[i] = pull[i] = 0
    for k in range(count):
        link, target = pointer(system.links, node * count + k), pointer(system.targets, node * count + k)
        for i in range(n):
            diagonal[i] += link[i * step * count]
            pull[i] += link[i * step * count] * everywhere[target[i * step * count]]
    for i in range(n if wide.shape[1] else 0):
        for k in range(wide.shape[1]):
            weight, jump = wide[node + i * step, k], 0
            if weight == 0:
                break
            for axis in range(d):
                jump += offsets[node + i * step, k, axis] * layout[STRIDE, axis + COLUMNS - d]
            diagonal[i] += 2 * weight
            pull[i] += weight * (x[i * step + jump] + x[i * step - jump])


@part
def _solve_line(system: LinearSystem, along: int, node: int, outer: _Coupling, middle: _Coupling, line: Array) -> None:
    """Thomas's algorithm, carrying each pivot's excess over its weights so that nothing cancels.

    Each pivot waits for a division by the last, so the neighbouring lines are read in the same loop at no cost.
    """
    layout, width, decay = system.layout, system.weights.shape[1], system.decay
    n, step = layout[STOP, along] - layout[FIRST, along], layout[STRIDE, along]
    mirror_low, mirror_high = layout[FIRST, along] == 0, layout[STOP, along] == layout[SIZE, along]
    weights, own = pointer(system.weights, node * width), width + 2 * (along - COLUMNS)
    x, r = pointer(system.e, node), pointer(system.rhs, node)
    diagonal, pull = pointer(line[0], 0), pointer(line[1], 0)
    kept, carried = 1.0, 0.0
    for i in range(n):
        at, w = i * step, i * step * width
        prefetch(x, at + _AHEAD * step)
        prefetch(r, at + _AHEAD * step)
        prefetch(weights, w + _AHEAD * step * width)
        weight, force = decay + diagonal[i], r[at] + pull[i]
        if width > 2:
            a, b = 1.0 * weights[w + outer.weight], 1.0 * weights[w + outer.weight + 1]
            weight, force = weight + a + b, force + a * x[at + outer.down] + b * x[at + outer.up]
        if width > 4:
            a, b = 1.0 * weights[w + middle.weight], 1.0 * weights[w + middle.weight + 1]
            weight, force = weight + a + b, force + a * x[at + middle.down] + b * x[at + middle.up]
        down, up = 1.0 * weights[w + own], 1.0 * weights[w + own + 1]
        if i == 0 and mirror_low:
            down, up = 0.0, down + up
        if i == n - 1 and mirror_high:
            down, up = down + up, 0.0
        pivot = fma(down, kept, weight + up)
        kept, inverse = fma(down, kept, weight) / pivot, 1 / pivot
        carried = fma(down, carried, force) * inverse
        diagonal[i], pull[i] = up * inverse, carried
    value = 0.0
    for i in range(n - 1, -1, -1):
        x[i * step] = value = fma(diagonal[i], value, pull[i])


@kernel
def relax_lines(system: LinearSystem, line: Array, along: int, first: int, stop: int, forward: bool) -> None:
    """Gauss-Seidel by whole lines `along` a column, over a slab of the first other column that has nodes."""
    layout = system.layout
    outer, middle = (1 if along == 0 else 0, 1 if along == 2 else 2)
    if system.weights.shape[1] < 2 * COLUMNS:
        outer, middle = middle, outer
    begin, n, step = layout[FIRST, along], layout[STOP, along] - layout[FIRST, along], layout[STRIDE, along]
    for p in range(first, stop):
        for q in range(layout[FIRST, middle], layout[STOP, middle]):
            j = p if forward else first + stop - 1 - p
            k = q if forward else layout[FIRST, middle] + layout[STOP, middle] - 1 - q
            node = j * layout[STRIDE, outer] + k * layout[STRIDE, middle] + begin * step
            _off_axis(system, node, step, n, line)
            _solve_line(system, along, node, _coupling(system, outer, j), _coupling(system, middle, k), line)


@kernel
def defect(system: LinearSystem, out: Array, line: Array, first: int, stop: int) -> None:
    """rhs - M e, over a slab of the first column that has nodes."""
    layout, width, decay = system.layout, system.weights.shape[1], system.decay
    begin, n, solid = layout[FIRST, 2], layout[STOP, 2] - layout[FIRST, 2], width == 2 * COLUMNS
    diagonal, pull = pointer(line[0], 0), pointer(line[1], 0)
    for i0 in range(first if solid else 0, stop if solid else 1):
        for i1 in range(layout[FIRST, 1] if solid else first, layout[STOP, 1] if solid else stop):
            node = i0 * layout[STRIDE, 0] + i1 * layout[STRIDE, 1] + begin
            _off_axis(system, node, layout[STRIDE, 2], n, line)
            w, x, r = pointer(system.weights, node * width), pointer(system.e, node), pointer(system.rhs, node)
            plane, row, result = _coupling(system, 0, i0), _coupling(system, 1, i1), pointer(out, node)
            for i in range(n):
                total = r[i] + pull[i] - (decay + diagonal[i]) * x[i]
                total += _pull(w, x, i, width, _coupling(system, 2, begin + i))
                if width > 2:
                    total += _pull(w, x, i, width, row)
                if width > 4:
                    total += _pull(w, x, i, width, plane)
                result[i] = total


@inline
def _pull(w: Pointer, x: Pointer, i: int, width: int, to: _Coupling) -> float:
    at = i * width + to.weight
    result: float = w[at] * (x[i + to.down] - x[i]) + w[at + 1] * (x[i + to.up] - x[i])
    return result
