"""Solving on finer and finer grids, and the error that their differences show."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochepi import limits
from stochepi.errors import ModelError, SolveError
from stochepi.expressions.tree import var
from stochepi.expressions.variables import TIME
from stochepi.io.progress import Advance
from stochepi.numerics.arrays import TINY
from stochepi.numerics.axes import interpolate
from stochepi.pde.grid import Grid, choose_axis, resample
from stochepi.pde.hamiltonian import build_hamiltonian
from stochepi.pde.iteration import PolicyIteration
from stochepi.pde.threads import ThreadPool
from stochepi.pde.value_function import ValueFunction, marched, stationary
from stochepi.system.equations import Equations
from stochepi.system.objective import Objective
from stochepi.system.policy import Policy
from stochepi.system.system import open_loop

Box = Mapping[str, tuple[float, float]]


class _Sizes(NamedTuple):
    """Nodes per axis."""

    first: int
    least_last: int  # coarser grids can agree by chance
    finest: int  # these two bound the time of a solve that is left to itself
    finest_in_time: int


_SIZES = {1: _Sizes(33, 513, 65537, 8193), 2: _Sizes(17, 65, 1025, 257), 3: _Sizes(9, 33, 129, 65)}
MOST_STATES = max(_SIZES)
_FEWEST_NODES = 5  # second differences and their limiter reach two nodes to each side

# Iterating far below the error that the grid itself will leave gains nothing. So the iteration's tolerance is this
# share of the last grid's error, within these bounds.
_ITERATION_SHARE, _TIGHTEST, _LOOSEST = 0.02, 1e-9, 1e-4
_MEANINGLESS = 0.5  # an error of this share of the value leaves no digit of it

_NEAR = 2  # nodes to each side of the start, which is one cell of the coarser grid
_SAMPLED_NODES = 256  # from so many nodes per axis on, medians are taken over some of them only
_LEAST_SIZE = 0.01  # of the typical value: what a tolerance is a share of, where the value at the start is about zero
_ROUNDING = 1e-14
_MOST_GAIN = 8  # a difference that falls by more, which would be third order, has done so by chance
_ORDERS = (0.6, 2)  # the observed order is trusted within these; the scheme's own is 2, and less at kinks
_MARGIN = 1.8  # `make bench ONLY=reliability` measures how often the error with this margin holds


@dataclass(frozen=True)
class GridSolution:
    """The finest value function and its policy; and at the initial state, the minimised value, its error and order."""

    function: ValueFunction
    policy: Policy
    cost: float
    error: float
    size: float  # what a relative tolerance is a share of
    order: float
    difference: float  # from the grid before


@dataclass(frozen=True)
class GridOptions:
    """How far to refine, and with what means."""

    size: int | None  # the nodes per axis of the last grid; None refines until the error is within `tol`
    tol: float
    workers: int
    advance: Advance


def grid_states(equations: Equations, objective: Objective) -> list[str]:
    """The states that the cost depends on, which are the axes of a grid."""
    system = open_loop(equations).including(*objective.costs)
    read = [*map(system.close, objective.costs), *(var(edge.state) for edge in objective.exits)]
    return equations.states_needed_by(read) or list(equations.states)[:1]


def solve_hjb(equations: Equations, objective: Objective, box: Box, options: GridOptions) -> GridSolution:
    """Solves on each grid in turn, up to the last that `options` ask for."""
    system = open_loop(equations).including(objective.terminal_cost, place="terminal_cost")
    system = system.including(objective.exit_cost, place="exit_cost").including(objective.cost, place="cost")
    outline = _outline(equations, objective, box)
    hamiltonian = build_hamiltonian(system, objective, outline.axes)
    if not objective.horizon and (hamiltonian.timed or equations.events or TIME.name in objective.exit_cost.names):
        raise ModelError('method="hjb": the problem depends on time, so it needs a horizon. Add horizon=.')
    sizes = grid_sizes(options.size, len(box), bool(objective.horizon))
    coarse, solution = None, None
    with contextlib.closing(ThreadPool(options.workers)) as pool:
        for size in sizes:
            iteration, tolerance = PolicyIteration(hamiltonian, outline.resized(size), pool), _LOOSEST
            if solution:
                tolerance = min(max(_ITERATION_SHARE * solution.error / solution.size, _TIGHTEST), _LOOSEST)
            if objective.horizon:
                fine = marched(iteration, objective, tolerance, options.advance)
            else:
                fine = stationary(iteration, objective, coarse, tolerance)
                options.advance(fine.grid.nodes)
            if coarse:
                solution = _compare(fine, coarse, iteration, tolerance, solution.difference if solution else math.nan)
                may_stop = options.size is None and size >= _SIZES[len(box)].least_last
                if may_stop and solution.error <= options.tol * solution.size:
                    break
            coarse = fine
    assert solution is not None
    if options.size is None and not solution.error < _MEANINGLESS * solution.size:
        raise SolveError(
            "The value does not settle as the grid is refined: "
            f"{solution.cost * objective.sign:.4g} ± {solution.error:.2g} on {size} nodes. "
            "If the process seldom exits, add a horizon or a discount; otherwise narrow the domain."
        )
    return solution


def grid_sizes(last: int | None, dimensions: int, timed: bool) -> list[int]:
    """The grids to solve on, coarsest first; refuses one beyond the limits."""
    usual = _SIZES[dimensions]
    last = last or (usual.finest_in_time if timed else usual.finest)
    most = limits.GRID_NODES ** (1 / dimensions)
    if timed:
        most = min(most, limits.GRID_NODE_STEPS ** (1 / (dimensions + 1)))
    if last > most:
        raise ModelError(f"grid: {last:,} nodes per axis is over the limit, which is {int(most):,} for this problem.")
    sizes = [last]
    # An observed order takes three grids, so for those it may go under the usual first one.
    while (half := (sizes[0] + 1) // 2) >= (usual.first if len(sizes) > 2 else _FEWEST_NODES):
        sizes.insert(0, half)
    return sizes


def _outline(equations: Equations, objective: Objective, box: Box) -> Grid:
    """The grid over a box, with no nodes but its corners."""
    exits = {(edge.state, edge.high) for edge in objective.exits}
    axes, ends = [], []
    for name, (low, high) in box.items():
        state = equations.states[name]
        axes.append(choose_axis(name, low, high, state.start, state.signed))
        ends.append(((name, False) in exits, (name, True) in exits))
    return Grid(tuple(axes), tuple(ends))


def _compare(
    fine: ValueFunction, coarse: ValueFunction, iteration: PolicyIteration, tolerance: float, previous: float
) -> GridSolution:
    """The solution on the finer grid. `previous` is the coarser grid's own difference from the one before, or NaN.

    A difference at one point can vanish by chance, so this takes the largest among the nodes around the
    start, and no less than is typical of the whole grid. Richardson's factor for the observed order
    turns it into an error, with a margin.
    """
    grid, value, equations = fine.grid, fine.value[0], iteration.system.equations
    differences = abs(value - resample(coarse.value[0], grid.shape[0], len(grid.axes)))
    if np.ndim(iteration.unclaimed_gain):
        differences += np.reshape(iteration.unclaimed_gain, grid.shape)
    position = [axis.position(equations.states[axis.name].start) for axis in grid.axes]
    cost = float(interpolate(value, position))

    sampled = (slice(None, None, 1 + 2 * (grid.shape[0] // _SAMPLED_NODES)),) * len(grid.axes)
    typical = float(np.median(abs(value[sampled])))
    size = max(abs(cost), _LEAST_SIZE * typical) or TINY
    nearest = [round(float(index)) for index in position]
    near_start = float(differences[tuple(slice(max(k - _NEAR, 0), k + _NEAR + 1) for k in nearest)].max())
    overall = float(np.median(differences[sampled])) * size / max(typical, size)
    difference = max(near_start, overall, _ROUNDING * size)

    order, believed = 1.0, difference
    if previous > 0:
        order, believed = math.log2(previous / difference), max(difference, previous / _MOST_GAIN)
    trusted_order = min(max(order, _ORDERS[0]), _ORDERS[1])
    error = believed * _MARGIN / (2**trusted_order - 1) + min(tolerance * size, difference)
    policy = Policy(tuple(equations.controls), fine.times, grid.axes, fine.controls, tuple(equations.states))
    return GridSolution(fine, policy, cost=cost, error=error, size=size, order=order, difference=difference)
