"""A plan over time by the deterministic engine. Its solvers are imported on first use, since CasADi is heavy."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from stochepi import checks, limits
from stochepi.errors import ModelError
from stochepi.expressions.tree import evaluate_all
from stochepi.model.model import Model, equations_of
from stochepi.model.problem import Problem, objective_of
from stochepi.numerics.arrays import Array
from stochepi.system.policy import Policy, check_groups, is_plan, on_engine_clock, on_user_clock
from stochepi.system.schedule import distinct
from stochepi.verbs.arguments import SolveOptions
from stochepi.verbs.attributes import attributes
from stochepi.verbs.gathering import Variables, gather_named, reported_families, time_coordinates

if TYPE_CHECKING:
    from stochepi.deterministic.mesh_refinement import OptimalPlan
    from stochepi.deterministic.open_loop import OpenLoopProblem
    from stochepi.deterministic.plan_solver import PlanSolver

# A plan is reported at these even times, at its own knots, and at up to about so many of the integrator's steps.
_EVEN_TIMES, _MOST_STEPS = 201, 5000


def plan_directly(problem: Problem, options: SolveOptions) -> tuple[Policy, xr.Dataset]:
    """By collocation, or by shooting where a decision moves a breakpoint. With a sample it is best on average."""
    if options.sample:
        from stochepi.verbs.average_plan import plan_on_average

        return plan_on_average(problem, options, direct_solver, *_where_to_start(problem, options))
    return _plan(problem, options, direct_solver)


def plan_by_sweeps(problem: Problem, options: SolveOptions) -> tuple[Policy, xr.Dataset]:
    """By Pontryagin's principle, with penalties for any constraints."""
    from stochepi.deterministic.penalty import PenaltyMethod

    return _plan(problem, options, PenaltyMethod)


def direct_solver(problem: "OpenLoopProblem") -> "PlanSolver":
    """The solver of the direct method for a problem."""
    if problem.decisions_move_breakpoints:
        from stochepi.deterministic.shooting import Shooting

        return Shooting(problem)
    from stochepi.deterministic.collocation import Collocation

    return Collocation(problem)


def _plan(
    problem: Problem, options: SolveOptions, make_solver: Callable[["OpenLoopProblem"], "PlanSolver"]
) -> tuple[Policy, xr.Dataset]:
    from stochepi.deterministic.mesh_refinement import optimal_plan
    from stochepi.deterministic.open_loop import OpenLoopProblem

    equations, (guess, cells) = equations_of(problem.model), _where_to_start(problem, options)
    prepared = OpenLoopProblem(equations, objective_of(problem))
    best = optimal_plan(prepared, make_solver(prepared), tol=options.tol, cells=cells, guess=guess)
    return on_user_clock(best.plan.policy, equations), _dataset(problem, options.method, best)


def _where_to_start(problem: Problem, options: SolveOptions) -> tuple[Policy | None, int | None]:
    """The guess and the first number of cells, where they are given."""
    if not (problem.model.controls or problem.decisions):
        raise ModelError("solve: there is nothing to choose. Add controls or decisions, or use evaluate().")
    guess = None if options.guess is None else _guess(problem, options.guess)
    return guess, None if options.grid is None else checks.count(options.grid, "grid", 2, limits.PLAN_CELLS)


def _guess(problem: Problem, guess: Policy) -> Policy:
    """A plan to start from, as the engine takes it."""
    equations = equations_of(problem.model)
    if isinstance(guess, Policy):
        check_groups(guess, equations.families, "guess")
    if not (
        isinstance(guess, Policy)
        and is_plan(guess)
        and guess.controls == tuple(equations.controls)
        and list(dict(guess.decisions)) == list(objective_of(problem).decisions)
    ):
        raise ModelError("guess: expected the .policy of a plan with the same controls and decisions.")
    return on_engine_clock(guess, equations)


def _dataset(problem: Problem, method: str, best: "OptimalPlan") -> xr.Dataset:
    plan, end = best.plan, best.problem.horizon
    steps = plan.trajectory.times
    steps = steps[:: 1 + len(steps) // _MOST_STEPS]
    times = distinct(np.concatenate([np.linspace(0, end, _EVEN_TIMES), steps, plan.policy.times]), end)
    times[-1] = end
    model, equations, trees = problem.model, equations_of(problem.model), best.problem.assessor.reported
    values = evaluate_all(trees.values(), plan.trajectory.at(times))
    reported = {name: value + 0 * times for name, value in zip(trees, values, strict=True)}
    variables = gather_named(model, reported_families(equations), reported, ["time"])
    variables |= _costates(model, {name: np.interp(times, *line) for name, line in best.optimum.costates.items()})
    texts = [constraint.text for constraint in best.problem.terms.constraints]
    attrs = attributes(
        problem,
        method=method,
        cost=plan.cost,
        error=best.error,
        converged=best.converged,
        tol=best.tol,
        grid=best.cells,
        solver_cost=best.optimum.cost,
        allowed_error=best.allowed,
        decisions=dict(plan.policy.decisions),
        violations=plan.assessment.broken_by,
        shadow_prices=dict(zip(texts, best.prices.tolist(), strict=True)),
    )
    return xr.Dataset(variables, time_coordinates(model, times + equations.clock.origin), attrs)


def _costates(model: Model, lines: Mapping[str, Array]) -> Variables:
    """From the costate of each entry over time."""
    variables: Variables = {}
    for family in reported_families(equations_of(model)):
        if gathered := gather_named(model, [family], lines, ["time"]):
            variables[f"costate_{family.name}"] = costate = gathered[family.name]
            costate.attrs = {key: f"Costate of {text}" for key, text in costate.attrs.items()}
    return variables
