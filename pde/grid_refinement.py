"""Solving on finer and finer grids, until the error is within the tolerance, and checking the answer."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochepi import limits
from stochepi.errors import ModelError, SolveError, warn
from stochepi.expressions.variables import TIME
from stochepi.io.interrupts import in_background
from stochepi.io.progress import Advance, report_stage
from stochepi.pde.bounds import possible_values
from stochepi.pde.equation import GridEquation
from stochepi.pde.error_estimate import Estimate, estimate, exact_estimate
from stochepi.pde.grading import Box, spans_of
from stochepi.pde.grid import SLAB_LAYERS, Grid
from stochepi.pde.hamiltonian import Hamiltonian, build_hamiltonian
from stochepi.pde.iteration import Tolerance
from stochepi.pde.marching import Stretches, marched, stretches_of
from stochepi.pde.reduction import ReducedProblem
from stochepi.pde.stationary import StationaryValue, stationary
from stochepi.pde.threads import ThreadPool
from stochepi.pde.value_function import ValueFunction, expected_at
from stochepi.system.system import open_loop


class _Sizes(NamedTuple):
    """Nodes per axis."""

    first: int
    least_last: int  # coarser grids can agree by chance
    finest: int  # these two bound the time of a solve that is left to itself
    finest_in_time: int


_SIZES = {1: _Sizes(33, 513, 65537, 8193), 2: _Sizes(17, 65, 1025, 257), 3: _Sizes(9, 33, 129, 65)}
MOST_STATES = max(_SIZES)
_FEWEST_NODES = 5  # second differences and their limiter reach two nodes to each side
_SMALL_LATTICE = 400_000  # states: up to so many are all made nodes, which takes about a second and leaves no error

# Iterating far below the error that the grid itself will leave gains nothing. So the iteration's tolerance is this
# share of the last grid's error, within these bounds.
_ITERATION_SHARE, _TIGHTEST, _LOOSEST = 0.02, 1e-9, 1e-4
_COST_OF_NOBODY = 1e-100  # a smaller value comes only from holding an empty compartment just off zero
_ABOVE_CONSTANT = 0.02  # of the value: an optimum so far above a constant policy's cost, beyond its error, is wrong

# The steps in crowded stretches do not shrink with the grid. They are halved on the first one, at most to _MOST_SPLITS
# in a stretch, until their error is this share of the tolerance.
_TIME_SHARE, _MOST_SPLITS = 0.5, 16
_TIME_MARGIN = 2  # their error over the change that halving them makes: 4/3 at second order, and 2 at first
_MOST_CROWDED_WORK = 300_000_000  # nodes times solves, in a grid that nobody asked for: a few minutes
_NOTABLE_JUMP = 0.05  # of the controls: to lose smaller ones costs little, since the cost is flat at its optimum


class GridSolution(NamedTuple):
    """The finest value function, and what it says of the initial state."""

    function: ValueFunction
    estimate: Estimate


@dataclass(frozen=True)
class GridOptions:
    """How far to refine, and with what means."""

    size: int | None  # the nodes per axis of the last grid; None refines until the error is within `tol`
    tol: float
    workers: int
    advance: Advance


class _Level(NamedTuple):
    """The solution on one grid. The first has no estimate, unless it is exact."""

    size: int
    function: ValueFunction
    estimate: Estimate | None


class Refinement:
    """A problem in a box, ready to be solved on any grid."""

    def __init__(self, problem: ReducedProblem, box: Box, options: GridOptions) -> None:
        equations, objective = problem.equations, problem.objective
        self.problem, self.options, self.spans = problem, options, spans_of(problem, box)
        system = open_loop(equations).including(objective.terminal_cost, place="terminal_cost")
        system = system.including(objective.exit_cost, place="exit_cost").including(objective.cost, place="cost")
        self.hamiltonian = build_hamiltonian(system, objective, self._grid(_FEWEST_NODES).axes)
        timed = self.hamiltonian.timed or equations.events or TIME.name in objective.exit_cost.names
        if timed and not objective.horizon:
            raise ModelError('method="hjb": the problem depends on time, so it needs a horizon. Add horizon=.')
        self.sizes = grid_sizes(options.size, len(box), bool(objective.horizon))
        self.least_last = _SIZES[len(box)].least_last
        if problem.jumps:  # an axis of whole people spans many more decades
            self.least_last = 2 * self.least_last - 1
        if options.size is None and not objective.horizon and all(span.whole for span in self.spans):
            counts = [int(span.high - span.low) + 1 for span in self.spans]
            if math.prod(counts) <= _SMALL_LATTICE:
                self.least_last = max(counts)
                self.sizes = grid_sizes(max(*counts, _FEWEST_NODES), len(box), timed=False)
        self.stretches = stretches_of(self.hamiltonian.system, objective.horizon) if objective.horizon else None
        self.time_error: float | None = 0.0  # of the steps in crowded stretches; None until it is measured
        if self.stretches and self.stretches.crowded.any():
            self.sizes, self.time_error = self._sizes_for_crowd(self.stretches), None

    def _sizes_for_crowd(self, stretches: Stretches) -> list[int]:
        """Every grid takes all the steps, so none is solved that is too coarse to count, or would take too long."""
        asked, usable = self.options.size, []
        for size in self.sizes:
            work = self._grid(size).nodes * stretches.solves(size - 1)
            if asked and work > limits.GRID_NODE_STEPS:
                raise ModelError(
                    f"grid: {asked:,} nodes per axis is over the limit for a problem with {len(stretches.crowded):,} "
                    "breakpoints. Give a smaller grid, a shorter horizon, or inputs at coarser times."
                )
            if asked or size <= self.least_last or work <= _MOST_CROWDED_WORK:
                usable.append(size)
        last_needed = len(usable) if asked else sum(size <= self.least_last for size in usable)
        return usable[max(last_needed - 3, 0) :]  # an observed order takes three

    def rough(self) -> ValueFunction:
        """The solution on the last grid, for a caller that wants no estimate of its error."""
        if self.time_error is not None:
            return self.solve().function
        self.time_error = 0.0
        return in_background(lambda: next(self._levels(self.sizes[-1:])).function)

    def solve(self) -> GridSolution:
        """Solves on each grid in turn, up to the last that the options ask for."""
        return in_background(self._refined)  # one sparse LU, or one pass over a large grid, can take seconds

    def _refined(self) -> GridSolution:
        options, objective = self.options, self.problem.objective
        for level in self._levels(self.sizes):
            found = level.estimate
            may_stop = options.size is None and level.size >= self.least_last
            if may_stop and found and found.error <= options.tol * found.size:
                break
        assert found is not None
        if options.size is None and not found.is_meaningful:
            raise SolveError(
                "The value does not settle as the grid is refined: "
                f"{found.cost * objective.sign:.4g} ± {found.error:.2g} on {level.size} nodes. "
                "If the process seldom exits, add a horizon or a discount; otherwise narrow the domain."
            )
        self.sizes = [size for size in self.sizes if size <= level.size]
        return GridSolution(level.function, found)

    def checked(self, solution: GridSolution) -> GridSolution:
        """Refuses a solution that breaks what must be true of any, and holds its values to their possible range."""
        function, found, sign = solution.function, solution.estimate, self.problem.objective.sign
        low, high = possible_values(self.hamiltonian.system, self.problem.objective, function.grid.axes)
        cost = min(max(found.cost, low), high)
        advice = "Give a larger grid; or if the process seldom exits, add a horizon or a discount."
        if not abs(found.cost - cost) <= found.error:
            raise SolveError(
                f"The grid's value, {found.cost * sign:.4g}, is beyond {cost * sign:.4g}, "
                f"which these costs cannot pass under any policy. {advice}"
            )
        floor = found.cost - found.error - _ABOVE_CONSTANT * found.size
        constant = in_background(lambda: self._cost_of_no_control(floor)) if self.hamiltonian.controls else math.inf
        if constant < floor - found.error:
            raise SolveError(
                f"The grid's optimum, {found.cost * sign:.4g}, is worse than the {constant * sign:.4g} of leaving "
                f"the controls at their values nearest zero. {advice}"
            )
        if function.lost_jumps > _NOTABLE_JUMP:
            warn(
                f"The policy has room for {len(function.times):,} times on this grid, too few to follow each change of "
                "the inputs, so it may cost more than this optimum. Check it with evaluate(), or give a smaller grid."
            )
        if self.problem.jumps:
            function.value[abs(function.value) < _COST_OF_NOBODY] = 0
        np.clip(function.value, low, high, out=function.value)
        cost = float(expected_at(function.value[0], function.grid, self.problem.equations.start))
        return GridSolution(function, dataclasses.replace(found, cost=cost))

    def _cost_of_no_control(self, floor: float) -> float:
        """On the first grid that puts it above `floor`, which is nearly always the coarsest, or else on the finest."""
        try:
            for level in self._levels(self.sizes, fixed=True):
                cost = float(expected_at(level.function.value[0], level.function.grid, self.problem.equations.start))
                if cost >= floor:
                    break
        except (SolveError, ModelError):  # it never exits, or costs infinitely much
            return math.inf
        return cost

    def _levels(self, sizes: Sequence[int], fixed: bool = False) -> Iterator[_Level]:
        problem, objective, options = self.problem, self.problem.objective, self.options
        coarse: ValueFunction | None = None
        found: Estimate | None = None
        with contextlib.closing(ThreadPool(_threads(self.hamiltonian, options.workers))) as pool:
            for size in sizes:
                equation, tolerance = GridEquation(self.hamiltonian, self._grid(size), pool), Tolerance(_LOOSEST)
                equation.fixed = fixed
                report_stage(_stage(equation.grid, found, fixed))
                if found:
                    share = min(max(_ITERATION_SHARE * found.error / found.size, _TIGHTEST), _LOOSEST)
                    tolerance = Tolerance(share, found.size if problem.jumps else math.inf)
                fine: ValueFunction
                if self.stretches:
                    fine = marched(equation, objective, self.stretches, size - 1, tolerance, options.advance)
                    if self.time_error is None:
                        fine = self._settle_time_steps(equation, self.stretches, size - 1, fine)
                else:
                    earlier = coarse if isinstance(coarse, StationaryValue) else None
                    fine = stationary(equation, objective, earlier, found, tolerance)
                    options.advance(fine.grid.nodes)
                    if fine.grid.is_lattice:
                        yield _Level(size, fine, exact_estimate(problem, fine))
                        return
                if coarse:
                    found = estimate(problem, fine, coarse, tolerance.share, found.difference if found else math.nan)
                    found = dataclasses.replace(found, error=found.error + (self.time_error or 0.0))
                yield _Level(size, fine, found)
                coarse = fine

    def _settle_time_steps(
        self, equation: GridEquation, stretches: Stretches, steps: int, function: ValueFunction
    ) -> ValueFunction:
        """Halves the steps in crowded stretches while that changes `function` too much, and notes their error."""
        problem, options = self.problem, self.options
        while True:
            halved = dataclasses.replace(stretches, splits=2 * stretches.splits)
            finer = marched(equation, problem.objective, halved, steps, Tolerance(_LOOSEST), options.advance)
            found = estimate(problem, finer, function, _LOOSEST, math.nan)
            self.stretches, self.time_error = stretches, _TIME_MARGIN * found.difference
            if self.time_error <= _TIME_SHARE * options.tol * found.size or stretches.splits == _MOST_SPLITS:
                return function
            stretches, function = halved, finer

    def _grid(self, size: int) -> Grid:
        return Grid(tuple(span.axis(size) for span in self.spans), tuple(span.exits for span in self.spans))


def grid_sizes(last: int | None, dimensions: int, timed: bool) -> list[int]:
    """The grids to solve on, coarsest first."""
    usual = _SIZES[dimensions]
    last = last or (usual.finest_in_time if timed else usual.finest)
    sizes = [last]
    # An observed order takes three grids, so for those it may go under the usual first one.
    while (half := (sizes[0] + 1) // 2) >= (usual.first if len(sizes) > 2 else _FEWEST_NODES):
        sizes.insert(0, half)
    return sizes


def check_grid_size(size: int, dimensions: int, timed: bool) -> None:
    """Refuses a number of nodes per axis that is beyond the limits."""
    most = limits.GRID_NODES ** (1 / dimensions)
    if timed:
        most = min(most, limits.GRID_NODE_STEPS ** (1 / (dimensions + 1)))
    if size > most:
        raise ModelError(f"grid: {size:,} nodes per axis is over the limit, which is {int(most):,} for this problem.")


def _stage(grid: Grid, found: Estimate | None, fixed: bool) -> str:
    words = f"{'a constant policy on ' if fixed else ''}a grid of {' x '.join(map(str, grid.shape))}"
    return f"{words}, after an error of {100 * found.error / found.size:.2g} %" if found else words


def _threads(hamiltonian: Hamiltonian, workers: int) -> int:
    """Slabs are relaxed side by side, so no jump may reach across one."""
    longest = max((abs(step) for change in hamiltonian.changes for step in change), default=0)
    return workers if longest <= SLAB_LAYERS else 1
