"""`best_constant`: the policy that any optimum has to beat."""

import dataclasses
import math

import numpy as np

from stochepi.errors import SolveError
from stochepi.model.model import equations_of
from stochepi.model.problem import Problem, objective_of
from stochepi.numerics.arrays import Array
from stochepi.system.policy import Policy
from stochepi.system.system import closed_loop
from stochepi.system.timescale import fastest_rate
from stochepi.verbs.arguments import need_problem
from stochepi.verbs.evaluation import evaluate
from stochepi.verbs.planning import direct_solver

# Each round tries so many values of each control, and the next looks between the neighbours of the best. Three
# rounds place a control to 2 % of its range, where the cost is flat.
_ROUNDS, _POINTS = 3, 7
_SHRINKING = (_POINTS - 1) / 2
# One step serves all trials, so that its bias cancels. It is short against the fastest rate and the horizon.
_STEP_SHARE, _LEAST_STEPS = 0.05, 200
_PLAN_TOL = 1e-4  # a baseline needs no more than the default of the plan that is set against it
_SAME_DIGITS = 12  # trials that agree to these are one


def best_constant(problem: Problem, *, near: Policy | None = None, paths: int = 4096, seed: int = 0) -> Policy:
    """The best policy that holds each control at one value; pass it to `evaluate` or `compare`.

    A plan without noise is optimised by `solve`, with its constraints and decisions. Otherwise the controls
    are searched in turn on `paths` common paths. An infinite bound gives way to the range of `near`.
    """
    problem = need_problem(problem, "best_constant")
    model, objective = problem.model, objective_of(problem)
    if objective.horizon and not model.has_noise and not objective.edges:
        return _best_constant_plan(problem)
    equations, names = equations_of(model), tuple(model.controls)
    bounds = np.array([list(map(equations.value, ends)) for ends in equations.controls.values()]).reshape(-1, 2)
    seen = np.abs(near.values).reshape(len(names), -1).max(axis=1) if near and names else np.ones(len(names))
    best = np.clip(0.0, *bounds.T)
    bounds = np.where(np.isfinite(bounds), bounds, best[:, None] + seen[:, None] * [-1, 1])
    rate = fastest_rate(closed_loop(equations)) or 1.0
    dt = min(_STEP_SHARE / rate, (objective.horizon or math.inf) / _LEAST_STEPS)
    costs: dict[tuple[float, ...], float] = {}

    def policy(values: Array) -> Policy:
        return Policy(names, np.zeros(1), (), np.array(values)[:, None], tuple(model.states))

    def cost(values: Array) -> float:
        if (key := tuple(values.round(_SAME_DIGITS))) not in costs:
            try:
                costs[key] = objective.sign * evaluate(problem, policy(values), paths=paths, seed=seed, dt=dt).mean
            except SolveError:  # this policy never exits
                costs[key] = math.inf
        return costs[key]

    for shrink in (_SHRINKING**-k for k in range(_ROUNDS)):
        for k, (low, high) in enumerate(bounds):
            centre = best[k] if shrink < 1 else (low + high) / 2
            tried = np.tile(best, (_POINTS, 1))
            tried[:, k] = np.clip(centre + shrink * (high - low) * np.linspace(-0.5, 0.5, _POINTS), low, high)
            best = min([best, *tried], key=cost)
    if math.isinf(cost(best)):
        raise SolveError("No constant policy leaves the domain, so none has a finite cost.")
    return policy(best)


def _best_constant_plan(problem: Problem) -> Policy:
    from stochepi.deterministic.mesh_refinement import optimal_plan
    from stochepi.deterministic.open_loop import OpenLoopProblem

    held = OpenLoopProblem(equations_of(problem.model), dataclasses.replace(objective_of(problem), intervals=1))
    return optimal_plan(held, direct_solver(held), tol=_PLAN_TOL).plan.policy
