"""A feedback policy by the HJB engine, in a box that the Monte Carlo engine helps to choose."""

import dataclasses
import os

import xarray as xr

from stochepi import checks
from stochepi.errors import ModelError, SolveError, warn
from stochepi.io.progress import progress
from stochepi.model.model import equations_of
from stochepi.model.problem import Problem, objective_of
from stochepi.system.policy import Policy
from stochepi.system.whole_people import warn_if_no_jump_process
from stochepi.verbs.arguments import SolveOptions
from stochepi.verbs.attributes import attributes

_DEFAULT_TOL = 1e-3  # about what a Monte Carlo check can confirm
_LEAST_GRID = 9  # the error is estimated against a grid of half as many nodes, which needs five
_ROUGH_GRIDS = {1: 257, 2: 33, 3: 17}  # by states: quick, and good enough to show where controlled paths go


def feedback_by_hjb(problem: Problem, options: SolveOptions) -> tuple[Policy, xr.Dataset]:
    """The policy, and the value and the controls over the grid."""
    from stochepi.pde.grid_refinement import GridOptions, Refinement, check_grid_size
    from stochepi.pde.reduction import reduce_problem
    from stochepi.pde.value_function import ValueFunction
    from stochepi.verbs.box import Box, check_walls, choose_box

    equations, objective = equations_of(problem.model), objective_of(problem)
    size = None if options.grid is None else checks.count(options.grid, "grid", least=_LEAST_GRID)
    tol, reduced = options.tol or _DEFAULT_TOL, reduce_problem(equations, objective)
    states = reduced.states
    if "value" in [*states, *equations.controls]:
        raise ModelError(
            f'method="{options.method}" calls its result "value". Rename the state or control of that name.'
        )
    if not objective.can_end:
        raise SolveError(
            "The problem has no finite value: no policy ever exits, since no edge of the domain lets out. "
            "Add a horizon or a discount."
        )
    check_grid_size(size or _LEAST_GRID, len(states), bool(objective.horizon))
    warn_if_no_jump_process(equations)

    def policy_of(function: ValueFunction) -> Policy:
        axes = function.grid.axes
        return Policy(tuple(equations.controls), function.times, axes, function.controls, tuple(equations.states))

    with progress("Solving", None, "nodes") as advance:
        wanted = GridOptions(size, tol, options.workers or os.cpu_count() or 1, advance)
        rough = dataclasses.replace(wanted, size=_ROUGH_GRIDS[len(states)])

        def rough_policy(box: Box) -> Policy:
            return policy_of(Refinement(reduced, box, rough).solve().function)

        box = choose_box(problem, reduced, rough_policy)
        refinement = Refinement(reduced, box, wanted)
        solution = refinement.checked(refinement.solve())

    function, policy, solution = solution.function, policy_of(solution.function), solution.estimate
    cost, nodes = solution.cost * objective.sign, max(function.grid.shape)
    converged = solution.error <= tol * solution.size or (size is not None and options.tol is None)
    if not converged:
        warn(
            f"tol={tol:g} was not met on a grid of {nodes}: "
            f"the cost is {cost:.6g} ± {solution.error:.2g}. Give a larger grid."
        )
    arrays = {"value": function.value * objective.sign, **dict(zip(policy.controls, policy.values, strict=True))}
    data = xr.Dataset(
        {name: (["time", *states], values) for name, values in arrays.items()},
        {"time": policy.times, **{axis.name: axis.nodes for axis in policy.axes}},
        attributes(
            problem,
            method=options.method,
            cost=cost,
            error=solution.error,
            converged=converged,
            tol=tol,
            grid=nodes,
            order=solution.order,
            box=box,
            wall_shares=check_walls(problem, reduced, box, policy),
        ),
    )
    return policy, data if objective.horizon else data.isel(time=0, drop=True)
