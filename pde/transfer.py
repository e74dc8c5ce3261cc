"""Between a grid and the next coarser one of a multigrid cycle, of any two shapes."""

import functools

import numpy as np

from stochepi.native.instructions import pointer
from stochepi.native.jit import kernel
from stochepi.numerics.arrays import Array
from stochepi.pde.grid import COLUMNS, STRIDE, Grid
from stochepi.pde.smoothing import LinearSystem
from stochepi.pde.stencils import LINEAR, TAPS, Stencil, Transfer, lagrange, packed


def prolongation(coarse: Grid, fine: Grid) -> Transfer:
    """Adds the coarse values, interpolated linearly."""
    stencils = [_interpolation(*sizes) for sizes in zip(coarse.shape, fine.shape, strict=True)]
    return Transfer(coarse.layout, fine.layout, packed(stencils, max(fine.shape)), adds=True)


def restriction(fine: Grid, coarse: Grid) -> Transfer:
    """The mean of the free fine nodes about each coarse one, with the weights of that interpolation."""
    stencils = [_mean(*axis) for axis in zip(coarse.shape, fine.shape, fine.exits, strict=True)]
    return Transfer(fine.layout, coarse.layout, packed(stencils, max(coarse.shape)), adds=False)


@functools.lru_cache
def _interpolation(coarse: int, fine: int) -> Stencil:
    return lagrange(np.arange(coarse, dtype=float), np.arange(fine) * (coarse - 1) / (fine - 1), LINEAR)


@functools.lru_cache
def _mean(coarse: int, fine: int, exits: tuple[bool, bool]) -> Stencil:
    ratio = (fine - 1) / (coarse - 1)
    centres = np.arange(coarse) * ratio
    first = np.maximum(np.floor(centres - ratio).astype(int) + 1, 0)
    nodes = first[:, None] + np.arange(TAPS)
    free = (nodes >= exits[0]) & (nodes < fine - exits[1])
    weights = np.maximum(1 - abs(nodes - centres[:, None]) / ratio, 0) * free
    sums = weights.sum(axis=1, keepdims=True)
    return Stencil(first, weights / np.where(sums > 0, sums, 1))


@kernel
def along_axes(system: LinearSystem, out: Array) -> None:
    """The weights, with each link turned into the drift and the diffusion that it gives along each axis."""
    layout, d = system.layout, out.shape[1] // 2
    for node in range(len(out)):
        for k in range(2 * d):
            out[node, k] = system.weights[node, k]
        for k in range(system.links.shape[1]):
            weight, here, there = system.links[node, k], np.uint32(node), np.uint32(system.targets[node, k])
            for axis in range(d if weight != 0 else 0):
                stride = np.uint32(layout[STRIDE, axis + COLUMNS - d])
                step = np.int64(there // stride) - np.int64(here // stride)
                here, there = np.uint32(here % stride), np.uint32(there % stride)
                out[node, 2 * axis] += weight * step * (step - 1) / 2
                out[node, 2 * axis + 1] += weight * step * (step + 1) / 2


@kernel
def widen_spacing(weights: Array, ratios: Array) -> None:
    """Turns each axis's pairs of weights into monotone pairs for its ratio times the spacing."""
    width = weights.shape[1]
    for axis in range(len(ratios)):
        w, scale = pointer(weights, 2 * axis), 1 / ratios[axis]
        for i in range(0, weights.size, width):
            drift = (w[i + 1] - w[i]) * (scale / 2)
            diffusion = max((w[i + 1] + w[i]) * (scale * scale / 2), abs(drift))
            w[i], w[i + 1] = diffusion - drift, diffusion + drift
