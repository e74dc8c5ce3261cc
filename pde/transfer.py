"""Kernels between a grid and the next coarser one, of any two sizes."""

from typing import NamedTuple

from stochepi.native.instructions import pointer
from stochepi.native.jit import inline, kernel
from stochepi.numerics.arrays import Array
from stochepi.pde.grid import FIRST, SIZE, STOP, STRIDE


class GridPair(NamedTuple):
    """The layouts of two grids, and where the fine nodes of an axis lie in the coarse. Every axis has as many."""

    fine: Array
    coarse: Array
    cells: Array  # the coarse cell that holds each
    shares: Array  # its share of the way across


@inline
def _hat(cells: Array, shares: Array, size: int, fine: int, coarse: int) -> float:
    """The weight of a coarse node at a fine node, along an axis with `size` fine nodes."""
    if size == 1:
        return 1.0 * (coarse == 0)
    weight: float = (1 - shares[fine]) * (cells[fine] == coarse) + shares[fine] * (cells[fine] + 1 == coarse)
    return weight


@kernel
def restrict(pair: GridPair, values: Array, out: Array, line: Array, first: int, stop: int) -> None:
    """The weighted mean of the free fine nodes' rows of `values` about each coarse node of a slab."""
    fine, coarse, cells, shares = pair
    width, solid = values.shape[1], fine[SIZE, 0] > 1
    begin, end, sums, masses = fine[FIRST, 2], fine[STOP, 2], pointer(line[0], 0), pointer(line[1], 0)
    for c0 in range(first if solid else 0, stop if solid else 1):
        for c1 in range(coarse[FIRST, 1] if solid else first, coarse[STOP, 1] if solid else stop):
            mass = 0.0
            for i in range(fine[SIZE, 2] * width):
                sums[i] = 0
            for i0 in range(max(2 * c0 - 2, fine[FIRST, 0]), min(2 * c0 + 4, fine[STOP, 0])):
                for i1 in range(max(2 * c1 - 2, fine[FIRST, 1]), min(2 * c1 + 4, fine[STOP, 1])):
                    weight = _hat(cells, shares, fine[SIZE, 0], i0, c0) * _hat(cells, shares, fine[SIZE, 1], i1, c1)
                    row = pointer(values, (i0 * fine[STRIDE, 0] + i1 * fine[STRIDE, 1]) * width)
                    mass += weight
                    for i in range(fine[SIZE, 2] * width if weight > 0 else 0):
                        sums[i] += weight * row[i]
            target = pointer(out, (c0 * coarse[STRIDE, 0] + c1 * coarse[STRIDE, 1]) * width)
            halving = fine[SIZE, 2] == 2 * coarse[SIZE, 2] - 1
            for c2 in range(coarse[FIRST, 2], coarse[STOP, 2]):
                if halving and begin < 2 * c2 < end - 1:
                    for k in range(2 * c2 * width, (2 * c2 + 1) * width):
                        target[k - c2 * width] = (sums[k - width] + 2 * sums[k] + sums[k + width]) * (0.25 / mass)
                    continue
                for k in range(width + 1):
                    masses[k] = 0
                for i2 in range(max(2 * c2 - 2, begin), min(2 * c2 + 4, end)):
                    weight = _hat(cells, shares, fine[SIZE, 2], i2, c2)
                    masses[width] += weight * mass
                    for k in range(width):
                        masses[k] += weight * sums[i2 * width + k]
                for k in range(width):
                    target[c2 * width + k] = masses[k] / masses[width]


@kernel
def prolong(pair: GridPair, values: Array, out: Array, line: Array, first: int, stop: int) -> None:
    """Adds the interpolated coarse `values` to a slab of `out`."""
    fine, coarse, cells, shares = pair
    solid, sums = fine[SIZE, 0] > 1, pointer(line[0], 0)
    cell, share = pointer(cells, 0), pointer(shares, 0)
    for i0 in range(first if solid else 0, stop if solid else 1):
        for i1 in range(fine[FIRST, 1] if solid else first, fine[STOP, 1] if solid else stop):
            for i in range(coarse[SIZE, 2]):
                sums[i] = 0
            for c0 in range(cell[i0], cell[i0] + 2):
                for c1 in range(cell[i1], cell[i1] + 2):
                    weight = _hat(cells, shares, fine[SIZE, 0], i0, c0) * _hat(cells, shares, fine[SIZE, 1], i1, c1)
                    row = pointer(values, c0 * coarse[STRIDE, 0] + c1 * coarse[STRIDE, 1])
                    for i in range(coarse[SIZE, 2] if weight > 0 else 0):
                        sums[i] += weight * row[i]
            target = pointer(out, i0 * fine[STRIDE, 0] + i1 * fine[STRIDE, 1])
            for i in range(fine[FIRST, 2], fine[STOP, 2]):
                target[i] += sums[cell[i]] + share[i] * (sums[cell[i] + 1] - sums[cell[i]])


@kernel
def widen_spacing(weights: Array, ratio: float) -> None:
    """Turns pairs of weights for one spacing into monotone pairs for `ratio` times that spacing."""
    w = pointer(weights, 0)
    for i in range(weights.size // 2):
        drift = (w[2 * i + 1] - w[2 * i]) / (2 * ratio)
        diffusion = max((w[2 * i + 1] + w[2 * i]) / (2 * ratio**2), abs(drift))
        w[2 * i], w[2 * i + 1] = diffusion - drift, diffusion + drift
