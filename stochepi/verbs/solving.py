"""`solve`: one verb for feedback policies and for plans."""

import os
from typing import Any

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.errors import ModelError, warn
from stochepi.expressions.tree import evaluate
from stochepi.io.progress import progress
from stochepi.model.problem import Problem
from stochepi.system.policy import Policy
from stochepi.system.schedule import distinct
from stochepi.verbs.arguments import attributes, need_problem, workers_of
from stochepi.verbs.solution import Solution

METHODS = ("hjb", "direct", "pontryagin", "penalty")


def solve(
    problem: Problem,
    *,
    method: str | None = None,
    grid: int | None = None,
    tol: float | None = None,
    guess: Policy | None = None,
    workers: int | None = None,
) -> Solution:
    """The optimal policy, refined until its error is within `tol`; if that is not reached, it warns.

    Args:
        problem: what to solve.
        method: "hjb" (default with noise or without a horizon), "direct" (default otherwise),
            "pontryagin" or "penalty".
        grid: for HJB, the nodes per axis, in place of refining; for a plan, the first number of cells.
        tol: the relative error of the cost. Default: 1e-3 for "hjb" and "penalty", and 1e-4
            for the others (1e-5 where a decision moves an event).
        guess: an earlier plan's policy to start from, in place of the solver's own starts.
        workers: threads for large HJB grids. Results do not depend on it.
    """
    problem, workers = need_problem(problem, "solve"), workers_of(workers)
    goal, model = problem._goal, problem.model
    if problem.cost is None and problem.terminal_cost is None and problem.exit_cost is None:
        raise ModelError('solve: the problem has no cost. Add one, such as cost = "I + u**2", to [problem].')
    method = checks.known(
        method or ("hjb" if model.has_noise or not goal.horizon else "direct"), METHODS, "method", "method"
    )
    tol = None if tol is None else checks.positive(tol, "tol")
    if method == "hjb":
        if guess is not None:
            raise ModelError('guess: method="hjb" needs none. Leave it out.')
        return _feedback(
            problem, None if grid is None else checks.count(grid, "grid", least=9), tol, workers or os.cpu_count() or 1
        )
    if model.has_noise:
        raise ModelError(
            f'method="{method}" cannot take noise. Use method="hjb", or solve with model.with_noise(None).'
        )
    if not goal.horizon:
        raise ModelError(f'method="{method}" needs a horizon. Add one, or use method="hjb".')
    if not (model.controls or goal.decisions):
        raise ModelError("solve: there is nothing to choose. Add controls or decisions, or use evaluate().")
    if guess is not None and not (
        isinstance(guess, Policy)
        and not guess.axes
        and guess.controls == tuple(model.controls)
        and tuple(dict(guess.decisions)) == tuple(goal.decisions)
    ):
        raise ModelError("guess: expected the .policy of a plan with the same controls and decisions.")
    return _plan(problem, method, None if grid is None else checks.count(grid, "grid", 2, 10_000), tol, guess)


def _feedback(problem: Problem, size: int | None, tol: float | None, workers: int) -> Solution:
    from stochepi.pde.grid_refinement import Answer, grid_sizes, grid_states, solve_hjb
    from stochepi.verbs.box import check_walls, choose_box

    goal, model, states = problem._goal, problem.model, grid_states(problem)
    grid_sizes(size, len(states), bool(goal.horizon))

    def policy_of(answer: Answer) -> Policy:
        fields = answer.fields
        return Policy(tuple(model.controls), fields.times, fields.grid.axes, fields.controls, tuple(model.states))

    with progress("Solving", None, "nodes") as advance:
        rough = {1: 257, 2: 33, 3: 17}[len(states)]
        box = choose_box(problem, states, lambda box: policy_of(solve_hjb(problem, box, rough, 1, workers, advance)))
        answer = solve_hjb(problem, box, size, tol or 1e-3, workers, advance)
    policy, fields, cost = policy_of(answer), answer.fields, answer.cost * goal.sign
    converged = answer.error <= (tol or 1e-3) * answer.size or (size is not None and tol is None)
    if not converged:
        warn(
            f"tol={tol or 1e-3:g} was not met on a grid of {fields.grid.shape[0]}: "
            f"the cost is {cost:.6g} ± {answer.error:.2g}. Give a larger grid."
        )
    arrays = {"value": fields.value * goal.sign, **dict(zip(model.controls, fields.controls, strict=True))}
    data = xr.Dataset(
        {name: (["time", *states], values) for name, values in arrays.items()},
        {"time": fields.times, **{axis.name: axis.nodes for axis in policy.axes}},
        attributes(
            problem,
            method="hjb",
            cost=cost,
            error=answer.error,
            converged=converged,
            tol=tol or 1e-3,
            grid=fields.grid.shape[0],
            order=answer.order,
            box=box,
            wall_shares=check_walls(problem, box, policy),
        ),
    )
    return Solution(problem, policy, data if goal.horizon else data.isel(time=0, drop=True))


def _plan(problem: Problem, method: str, cells: int | None, tol: float | None, guess: Policy | None) -> Solution:
    from stochepi.deterministic.mesh_refinement import optimal_plan

    with progress("Solving", None, "meshes") as advance:
        plan = optimal_plan(problem, method, tol, cells, guess, advance)
    fine, policy, end = plan.trial.fine, plan.trial.policy, plan.setting.horizon
    steps = fine.trajectory.times
    times = distinct(np.concatenate([np.linspace(0, end, 201), steps[:: 1 + len(steps) // 5000], policy.times]), end)
    times[-1] = end
    point = fine.trajectory.at(times)
    variables: dict[str, Any] = {
        k: evaluate(tree, point) + 0 * times for k, tree in plan.setting.assessor.reported.items()
    }
    variables |= {f"costate_{name}": np.interp(times, *line) for name, line in plan.attempt.costates.items()}
    texts = [v.constraint.text for v in fine.violations]
    # An interior-point method leaves a trace of a price on constraints with room to spare.
    binds = np.array([v.amount for v in fine.violations]) > -0.01 * plan.setting.constraint_sizes
    attrs = attributes(
        problem,
        method=method,
        cost=fine.cost,
        error=plan.error,
        converged=plan.converged,
        tol=plan.tol,
        grid=plan.cells,
        solver_cost=plan.attempt.cost,
        allowed_error=plan.allowed,
        decisions=dict(policy.decisions),
        violations={text: max(v.amount, 0.0) for text, v in zip(texts, fine.violations, strict=True)},
        shadow_prices=dict(zip(texts, np.where(binds, plan.attempt.prices, 0).tolist(), strict=True)),
    )
    return Solution(problem, policy, xr.Dataset({k: ("time", v) for k, v in variables.items()}, {"time": times}, attrs))
