"""Kernels on the monotone operator, (M e)(x) = decay·e(x) + Σ weight·(e(x) - e(neighbour)).

At a reflecting edge the missing neighbour is the mirror image of the inner one. At an exit e is zero.
"""

from typing import NamedTuple

from stochepi.native.instructions import pointer
from stochepi.native.jit import inline, inner, kernel
from stochepi.numerics.arrays import Array
from stochepi.pde.grid import COLUMNS, FIRST, SIZE, STOP, STRIDE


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


@inline
def _neighbours(layout: Array, column: int, index: int) -> tuple[int, int]:
    step = layout[STRIDE, column]
    return step if index == 0 else -step, -step if index == layout[SIZE, column] - 1 else step


@inner
def _across(system: LinearSystem, along: int, node: int, index: tuple[int, int, int], n: int, line: Array) -> None:
    """Adds the couplings that leave a line of `n` nodes: their weights to line[0], their pull to line[1]."""
    layout, weights, wide, offsets = system.layout, system.weights, system.wide, system.offsets
    width, step = weights.shape[1], layout[STRIDE, along]
    skipped, x = COLUMNS - width // 2, pointer(system.e, node)
    diagonal, pull = pointer(line[0], 0), pointer(line[1], 0)
    for column in range(skipped, COLUMNS):
        if column != along:
            down, up = _neighbours(layout, column, index[column])
            w = pointer(weights, node * width + 2 * (column - skipped))
            for i in range(n):
                a, b = 1.0 * w[i * step * width], 1.0 * w[i * step * width + 1]
                diagonal[i] += a + b
                pull[i] += a * x[i * step + down] + b * x[i * step + up]
    for i in range(n if wide.shape[1] else 0):
        for k in range(wide.shape[1]):
            weight, jump = wide[node + i * step, k], 0
            if weight == 0:
                continue
            for axis in range(width // 2):
                jump += offsets[node + i * step, k, axis] * layout[STRIDE, axis + skipped]
            diagonal[i] += 2 * weight
            pull[i] += weight * (x[i * step + jump] + x[i * step - jump])
    count, everywhere = system.links.shape[1], pointer(system.e, 0)
    for k in range(count):
        link, target = pointer(system.links, node * count + k), pointer(system.targets, node * count + k)
        for i in range(n):
            diagonal[i] += link[i * step * count]
            pull[i] += link[i * step * count] * everywhere[target[i * step * count]]


@inner
def _solve_line(system: LinearSystem, along: int, node: int, line: Array) -> None:
    """Thomas's algorithm, carrying each pivot's excess over its weights so that nothing cancels."""
    layout, width = system.layout, system.weights.shape[1]
    n, step = layout[STOP, along] - layout[FIRST, along], layout[STRIDE, along]
    mirror_low, mirror_high = layout[FIRST, along] == 0, layout[STOP, along] == layout[SIZE, along]
    w, pitch = pointer(system.weights, (node + 1) * width + 2 * (along - COLUMNS)), step * width
    x = pointer(system.e, node)
    diagonal, pull = pointer(line[0], 0), pointer(line[1], 0)
    kept, carried = 1.0, 0.0
    for i in range(n):
        down, up = 1.0 * w[i * pitch], 1.0 * w[i * pitch + 1]
        if i == 0 and mirror_low:
            down, up = 0.0, down + up
        if i == n - 1 and mirror_high:
            down, up = down + up, 0.0
        excess = diagonal[i] + down * kept
        inverse = 1 / (diagonal[i] + up + down * kept)
        kept, carried = excess * inverse, (pull[i] + down * carried) * inverse
        diagonal[i], pull[i] = up * inverse, carried
    value = 0.0
    for i in range(n - 1, -1, -1):
        x[i * step] = value = pull[i] + diagonal[i] * value


@kernel
def relax_lines(system: LinearSystem, line: Array, along: int, first: int, stop: int, forward: bool) -> None:
    """Gauss-Seidel by whole lines `along` a column, over a slab of the first other column that has nodes."""
    layout, decay, rhs = system.layout, system.decay, system.rhs
    outer, middle = (1 if along == 0 else 0, 1 if along == 2 else 2)
    if system.weights.shape[1] < 2 * COLUMNS:
        outer, middle = middle, outer
    begin, n, step = layout[FIRST, along], layout[STOP, along] - layout[FIRST, along], layout[STRIDE, along]
    for p in range(first, stop):
        for q in range(layout[FIRST, middle], layout[STOP, middle]):
            j = p if forward else first + stop - 1 - p
            k = q if forward else layout[FIRST, middle] + layout[STOP, middle] - 1 - q
            index = (j if outer == 0 else k, j if outer == 1 else k, j if outer == 2 else k)
            node = j * layout[STRIDE, outer] + k * layout[STRIDE, middle] + begin * step
            diagonal, pull, r = pointer(line[0], 0), pointer(line[1], 0), pointer(rhs, node)
            for i in range(n):
                diagonal[i], pull[i] = decay, r[i * step]
            _across(system, along, node, index, n, line)
            _solve_line(system, along, node, line)


@kernel
def defect(system: LinearSystem, out: Array, line: Array, first: int, stop: int) -> None:
    """rhs - M e, over a slab of the first column that has nodes."""
    layout, weights, decay, e, rhs = system.layout, system.weights, system.decay, system.e, system.rhs
    width, begin, n = weights.shape[1], layout[FIRST, 2], layout[STOP, 2] - layout[FIRST, 2]
    solid, along = width == 2 * COLUMNS, len(layout[0]) - 1
    for i0 in range(first if solid else 0, stop if solid else 1):
        for i1 in range(layout[FIRST, 1] if solid else first, layout[STOP, 1] if solid else stop):
            node = i0 * layout[STRIDE, 0] + i1 * layout[STRIDE, 1] + begin
            diagonal, pull, r = pointer(line[0], 0), pointer(line[1], 0), pointer(rhs, node)
            for i in range(n):
                diagonal[i], pull[i] = decay, r[i]
            _across(system, along, node, (i0, i1, i1), n, line)
            w, x, result = pointer(weights, node * width + width - 2), pointer(e, node), pointer(out, node)
            for i in range(n):
                down, up = _neighbours(layout, 2, begin + i)
                result[i] = (
                    pull[i]
                    - diagonal[i] * x[i]
                    + w[i * width] * (x[i + down] - x[i])
                    + w[i * width + 1] * (x[i + up] - x[i])
                )
