"""`best_constant`: the policy that any optimum has to beat."""

import math

import numpy as np

from stochepi.errors import SolveError
from stochepi.model.problem import Problem
from stochepi.numerics.arrays import Array
from stochepi.system.policy import Policy
from stochepi.system.system import System
from stochepi.system.timescale import fastest_rate
from stochepi.verbs.arguments import need_problem
from stochepi.verbs.evaluation import evaluate

_ROUNDS, _POINTS = 3, 7


def best_constant(problem: Problem, *, near: Policy | None = None, paths: int = 4096, seed: int = 0) -> Policy:
    """The best policy that holds each control at one value; pass it to `evaluate` or `compare`.

    A plan without noise is optimised by `solve`, with its constraints and decisions. Otherwise the controls
    are searched in turn on `paths` common paths. An infinite bound gives way to the range of `near`.
    """
    problem = need_problem(problem, "best_constant")
    model, goal = problem.model, problem._goal
    if goal.horizon and not model.has_noise and not goal.edges:
        from stochepi.deterministic.mesh_refinement import optimal_plan

        spec = problem.to_dict()
        spec["intervals"] = 1
        return optimal_plan(Problem(**spec), "direct", 1e-4).trial.policy
    names = tuple(model.controls)
    bounds = np.array([[model._value(end) for end in ends] for ends in model._equations.bounds.values()]).reshape(-1, 2)
    seen = np.abs(near.values).reshape(len(names), -1).max(axis=1) if near and names else np.ones(len(names))
    best = np.clip(0.0, *bounds.T)
    bounds = np.where(np.isfinite(bounds), bounds, best[:, None] + seen[:, None] * [-1, 1])
    dt = min(0.05 / (fastest_rate(System(model, None)) or 1.0), (goal.horizon or math.inf) / 200)
    costs: dict[tuple[float, ...], float] = {}

    def policy(values: Array) -> Policy:
        return Policy(names, np.zeros(1), (), np.array(values)[:, None], tuple(model.states))

    def cost(values: Array) -> float:
        if (key := tuple(values.round(12))) not in costs:
            try:
                costs[key] = goal.sign * evaluate(problem, policy(values), paths=paths, seed=seed, dt=dt).mean
            except SolveError:  # this policy never exits
                costs[key] = math.inf
        return costs[key]

    for shrink in (3.0**-k for k in range(_ROUNDS)):
        for k, (low, high) in enumerate(bounds):
            centre = best[k] if shrink < 1 else (low + high) / 2
            tried = np.tile(best, (_POINTS, 1))
            tried[:, k] = np.clip(centre + shrink * (high - low) * np.linspace(-0.5, 0.5, _POINTS), low, high)
            best = min([best, *tried], key=cost)
    if math.isinf(cost(best)):
        raise SolveError("No constant policy leaves the domain, so none has a finite cost.")
    return policy(best)
