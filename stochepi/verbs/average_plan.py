"""`solve(problem, method="direct", sample=...)`: the one plan that is best on average."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from stochepi.deterministic.averaging import AverageSearch
from stochepi.deterministic.open_loop import OpenLoopProblem
from stochepi.deterministic.plan_solver import PlanSolver
from stochepi.errors import ModelError
from stochepi.model.model import equations_of
from stochepi.model.problem import Problem, objective_of
from stochepi.montecarlo.sampling import Sampled
from stochepi.montecarlo.weighted_draws import every_draw, spread_draws
from stochepi.system.draws import Draws
from stochepi.system.policy import Policy, on_user_clock
from stochepi.verbs.arguments import SolveOptions, seed_of
from stochepi.verbs.attributes import attributes
from stochepi.verbs.gathering import gather_named, reported_families, time_coordinates
from stochepi.verbs.sampled_problems import sampled_problem, scheme_under

_MOST_ROWS = 20_000  # distinct ones, each of which is integrated in every round. A larger sample is drawn from


class _Rows:
    """Those of a sample."""

    def __init__(self, sampled: Sequence[Sampled], seed: int) -> None:
        self._sampled, self._random = sampled, np.random.default_rng(seed)

    @functools.cached_property
    def whole(self) -> Draws | None:
        return every_draw(self._sampled, _MOST_ROWS)

    def fresh(self, count: int) -> Draws:
        return spread_draws(self._sampled, count, self._random)


def plan_on_average(
    problem: Problem,
    options: SolveOptions,
    make_solver: Callable[[OpenLoopProblem], PlanSolver],
    guess: Policy | None,
    cells: int | None,
) -> tuple[Policy, xr.Dataset]:
    """The plan, and the mean of each state, control and observable under it. `guess` is on the engine's clock."""
    pinned, sampled = sampled_problem(problem, options.sample)
    if scheme_under(pinned, sampled, None):
        raise ModelError(
            'sample: some of its values give the model noise, which method="direct" cannot take. '
            'Use method="network", or solve with model.with_noise(None).'
        )
    model, equations, seed = problem.model, equations_of(pinned.model), seed_of(options.seed)
    rows = _Rows(sampled, seed)
    found = AverageSearch(
        equations, objective_of(pinned), rows, make_solver, tol=options.tol, cells=cells, guess=guess
    ).run()
    runs = found.runs
    attrs = attributes(
        problem,
        method=options.method,
        cost=runs.cost,
        error=found.error,
        converged=found.converged,
        tol=found.best.tol,
        grid=found.best.cells,
        solver_cost=found.best.optimum.cost,
        allowed_error=found.best.allowed,
        decisions=dict(runs.policy.decisions),
        violations=found.violations,
        shadow_prices=found.prices,
        sample={entry.name: entry.describe() for entry in sampled},
        scenarios=found.scenarios,
        draws=len(runs.draws),
        seed=None if rows.whole else seed,
    )
    variables = gather_named(model, reported_families(equations), runs.means, ["time"])
    data = xr.Dataset(variables, time_coordinates(model, runs.times + equations.clock.origin), attrs)
    return on_user_clock(runs.policy, equations), data
