"""A feedback policy by the HJB engine, in a box that the Monte Carlo engine helps to choose."""

import dataclasses

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.errors import ModelError, SolveError, warn
from stochepi.io.cores import thread_count
from stochepi.io.progress import progress
from stochepi.model.model import Model, equations_of
from stochepi.model.problem import Problem, objective_of
from stochepi.numerics.arrays import Array
from stochepi.pde.grid_refinement import GridOptions, GridSolution, Refinement, check_grid_size
from stochepi.pde.reduction import ReducedProblem, reduce_problem, within
from stochepi.pde.stationary import StationaryValue
from stochepi.pde.value_function import ValueFunction
from stochepi.system.policy import Policy, on_user_clock
from stochepi.system.whole_people import warn_if_no_jump_process
from stochepi.verbs.arguments import SolveOptions
from stochepi.verbs.attributes import attributes
from stochepi.verbs.box import Box, check_walls, choose_box, widened
from stochepi.verbs.few_people import warn_if_few_people
from stochepi.verbs.gathering import entry_long_name, first_entry, gather, safe_name, time_coordinates
from stochepi.verbs.possible_states import filled, left_out

_DEFAULT_TOL = 1e-3  # about what a Monte Carlo check can confirm
_LEAST_GRID = 9  # the error is estimated against a grid of half as many nodes, which needs five
_ROUGH_GRIDS = {1: 257, 2: 33, 3: 17}  # by states: quick, and good enough to show where controlled paths go


def feedback_by_hjb(problem: Problem, options: SolveOptions) -> tuple[Policy, xr.Dataset]:
    """The policy, and the value and the controls over the grid."""
    equations, objective = equations_of(problem.model), objective_of(problem)
    size = None if options.grid is None else checks.count(options.grid, "grid", least=_LEAST_GRID)
    tol, reduced = options.tol or _DEFAULT_TOL, reduce_problem(equations, objective)
    controls = [family for family in equations.families.values() if first_entry(family) in equations.controls]
    if "value" in [*reduced.states, *problem.model.groups, *(f.name for f in controls)]:
        raise ModelError(
            f'method="{options.method}" calls its result "value". Rename the state, control or group of that name.'
        )
    if not objective.can_end:
        raise SolveError(
            "The problem has no finite value: no policy ever exits, since no edge of the domain lets out. "
            "Add a horizon or a discount."
        )
    check_grid_size(size or _LEAST_GRID, len(reduced.states), bool(objective.horizon))
    warn_if_no_jump_process(equations)

    def policy_of(function: ValueFunction) -> Policy:
        axes = function.grid.axes
        values = filled(function.controls, left_out(reduced, axes))
        table = Policy(tuple(equations.controls), function.times, axes, values, tuple(equations.states))
        return on_user_clock(table, equations)

    with progress("Solving", None, "nodes") as advance:
        wanted = GridOptions(size, tol, thread_count(options.workers), advance)
        rough = dataclasses.replace(wanted, size=_ROUGH_GRIDS[len(reduced.states)])

        def rough_policy(box: Box) -> Policy:
            return policy_of(Refinement(reduced, box, rough).rough())

        box = choose_box(problem, reduced, rough_policy)
        box, (function, estimate) = _solve_clear_of_walls(reduced, box, wanted)

    policy, cost, nodes = policy_of(function), estimate.cost * objective.sign, max(function.grid.shape)
    converged = estimate.error <= tol * estimate.size or (size is not None and options.tol is None)
    if not converged:
        advice = (
            "Give a wider domain or a looser tol."
            if function.grid.is_lattice and not objective.horizon
            else "Give a larger grid."
        )
        warn(f"tol={tol:g} was not met on a grid of {nodes}: the cost is {cost:.6g} ± {estimate.error:.2g}. {advice}")
    elif not estimate.is_meaningful and (cause := _unresolved(reduced, function)):
        converged = False
        warn(f"{cause} for a grid of {nodes}, and the cost may be many times {cost:.2g}. Give a larger grid.")
    _warn_if_endless(reduced, function)
    warn_if_few_people(problem, policy)
    data = _labelled(problem.model, reduced, function.value * objective.sign, policy)
    data.attrs = attributes(
        problem,
        method=options.method,
        cost=cost,
        error=estimate.error,
        converged=converged,
        tol=tol,
        grid=nodes,
        order=estimate.order,
        box=box,
        wall_shares=check_walls(problem, reduced, box, policy),
    )
    return policy, data if objective.horizon else data.isel(time=0, drop=True)


def _solve_clear_of_walls(reduced: ReducedProblem, box: Box, options: GridOptions) -> tuple[Box, GridSolution]:
    """On a whole lattice an automatic wall is the only source of error, so what it does is measured by moving it."""
    refinement = Refinement(reduced, box, options)
    function, estimate = refinement.solve()
    if function.grid.is_lattice and not reduced.objective.horizon and (wider := widened(reduced, box)) != box:
        box, refinement, narrow_cost = wider, Refinement(reduced, wider, options), estimate.cost
        function, estimate = refinement.solve()
        estimate = dataclasses.replace(estimate, error=max(estimate.error, abs(estimate.cost - narrow_cost)))
    return box, refinement.checked(GridSolution(function, estimate))


def _labelled(model: Model, reduced: ReducedProblem, value: Array, policy: Policy) -> xr.Dataset:
    equations, controls = equations_of(model), policy.values
    if (missing := left_out(reduced, policy.axes)).any():
        value, controls = np.where(missing, np.nan, value), np.where(missing, np.nan, controls)
    coordinates = time_coordinates(model, policy.times)
    dims = [safe_name(equations, axis.name) for axis in policy.axes]
    for dim, axis in zip(dims, policy.axes, strict=True):
        coordinates[dim] = xr.Variable(dim, axis.nodes, entry_long_name(model, axis.name))
    families, controls = equations.families.values(), np.moveaxis(controls, 0, -1)
    variables = gather(model, families, policy.controls, controls, ["time", *dims])
    return xr.Dataset({"value": xr.Variable(["time", *dims], value), **variables}, coordinates)


def _unresolved(reduced: ReducedProblem, function: ValueFunction) -> str:
    """Why even the error of a coarse grid may be far too small, or ""."""
    if isinstance(function, StationaryValue) and function.slow_exits:
        return "Exits are too rare"
    return "There are too many people" if reduced.jumps and not function.second_order else ""


def _warn_if_endless(reduced: ReducedProblem, function: ValueFunction) -> None:
    if isinstance(function, StationaryValue) and function.endless.any():
        endless = function.endless[within(reduced.ceilings, function.grid.coordinates())]
        if endless.any():
            warn(
                f"From {max(endless.mean(), 0.01):.0%} of the grid no policy exits, and the value there means nothing. "
                "Add a horizon or a discount."
            )
