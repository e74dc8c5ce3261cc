"""The error of the value at the initial state, from the difference between two grids."""

import math
from dataclasses import dataclass

import numpy as np

from stochepi.numerics.arrays import TINY, Array
from stochepi.pde.grid import Grid
from stochepi.pde.reduction import ReducedProblem, within
from stochepi.pde.stencils import CUBIC, read_at
from stochepi.pde.value_function import ValueFunction, expected_at

# Nodes to each side of the start. Two are one cell of the coarser grid; one will do where the start is a node of both.
_NEAR, _NEAR_IF_WHOLE = 2, 1
_SAMPLED_NODES = 65  # per axis, for medians
_LEAST_SIZE = 0.01  # of the typical value: what a tolerance is a share of, where the value at the start is about zero
_ROUNDING = 1e-14
# The observed order is trusted from this up to 2, or up to 1 for a value of the monotone scheme.
_LEAST_ORDER = 0.6
# A difference that falls by more than this has done so by chance. Cubics gain more than their third order promises,
# since each grid also has more nodes that are one apart.
_MOST_GAIN, _MOST_GAIN_BY_CUBICS = 8, 32
_MARGIN = 1.8  # `make bench ONLY=reliability` measures how often the error with this margin holds
_ON_LATTICE = 1e-6  # of the value: what the iteration and the search for controls may leave where the grid is exact


@dataclass(frozen=True)
class Estimate:
    """The minimised value at the initial state, with its error."""

    cost: float
    error: float
    size: float  # what a relative tolerance is a share of
    order: float
    difference: float  # from the grid before

    @property
    def is_meaningful(self) -> bool:
        """Whether the error leaves a digit of the value."""
        return self.error < self.size / 2


def exact_estimate(problem: ReducedProblem, function: ValueFunction) -> Estimate:
    """That of a value on a whole lattice, with no steps in time."""
    cost, size, _ = _cost_and_sizes(problem, function)
    doubt = float(expected_at(function.doubt, function.grid, problem.equations.start))
    return Estimate(cost, _ON_LATTICE * size + _MARGIN * doubt, size, math.inf, 0.0)


def estimate(
    problem: ReducedProblem, fine: ValueFunction, coarse: ValueFunction, tolerance: float, previous: float
) -> Estimate:
    """That of the finer grid. `previous` is the coarser grid's own difference from the one before, or NaN.

    A difference at one point can vanish by chance, so this takes the largest among the nodes around the
    start, and no less than is typical of the whole grid. Richardson's factor for the observed order
    turns it into an error, with a margin.
    """
    grid, start = fine.grid, problem.equations.start
    cost, size, typical = _cost_and_sizes(problem, fine)

    def differences(indices: list[Array]) -> Array:
        points = [axis.nodes[index] for axis, index in zip(grid.axes, indices, strict=True)]
        gap = fine.value[0][np.ix_(*indices)] - read_at(coarse.value[0], coarse.grid.axes, points, CUBIC)
        return np.asarray((abs(gap) + fine.doubt[np.ix_(*indices)])[_possible(problem, grid, indices)])

    near_start = float(differences(_around_start(problem, grid)).max())
    overall = float(np.median(differences(_sample(grid)))) * size / max(typical, size)
    difference = max(near_start, overall, _ROUNDING * size)

    by_cubics = fine.second_order and len(fine.times) == 1 and all(map(problem.is_whole, problem.states))
    order, believed = 1.0, difference
    if previous > 0:
        order = math.log2(previous / difference)
        believed = max(difference, previous / (_MOST_GAIN_BY_CUBICS if by_cubics else _MOST_GAIN))
    trusted_order = min(max(order, _LEAST_ORDER), 2 if fine.second_order else 1)
    error = believed * _MARGIN / (2**trusted_order - 1) + min(tolerance * size, difference)
    if not grid.is_lattice:  # a start that could not be made a node is read linearly, though the scheme is cubic
        points = [np.array([start[axis.name]]) for axis in grid.axes]
        error += abs(read_at(fine.value[0], grid.axes, points, CUBIC).item() - cost) * _MARGIN
    return Estimate(cost, error, size, order, difference)


def _cost_and_sizes(problem: ReducedProblem, function: ValueFunction) -> tuple[float, float, float]:
    """The value at the start, what its tolerance is a share of, and its typical size on the grid."""
    grid, value = function.grid, function.value[0]
    cost, sample = float(expected_at(value, grid, problem.equations.start)), _sample(grid)
    typical = float(np.median(abs(value[np.ix_(*sample)])[_possible(problem, grid, sample)]))
    # A few cases among millions may cost a tiny share of what is typical, and still have to be right.
    nearby = float(abs(value[np.ix_(*_around_start(problem, grid))]).max()) if problem.jumps else math.inf
    return cost, max(abs(cost), _LEAST_SIZE * min(typical, nearby)) or TINY, typical


def _around_start(problem: ReducedProblem, grid: Grid) -> list[Array]:
    indices = []
    for axis in grid.axes:
        nearest = round(float(axis.position(problem.equations.start[axis.name])))
        near = _NEAR_IF_WHOLE if problem.is_whole(axis.name) else _NEAR
        indices.append(np.arange(max(nearest - near, 0), min(nearest + near + 1, axis.size)))
    return indices


def _sample(grid: Grid) -> list[Array]:
    """Nodes all over the grid. The stride is odd, so that they are not all nodes of the coarser grid too."""
    return [np.arange(0, size, size // _SAMPLED_NODES | 1) for size in grid.shape]


def _possible(problem: ReducedProblem, grid: Grid, indices: list[Array]) -> Array:
    point = {axis.name: axis.nodes[index] for axis, index in zip(grid.axes, np.ix_(*indices), strict=True)}
    possible = within(problem.limits, point)
    return possible if possible.any() else ~possible
