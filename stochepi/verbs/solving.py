"""`solve`: one verb for feedback policies and for plans."""

from collections.abc import Mapping
from typing import Any

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.io.interrupts import interruptible
from stochepi.io.progress import progress
from stochepi.model.problem import Problem
from stochepi.system.policy import Policy
from stochepi.verbs.arguments import SolveOptions, need_problem, positive_or_none, workers_of
from stochepi.verbs.methods import choose_method
from stochepi.verbs.solution import Solution, solution_of


@interruptible
def solve(
    problem: Problem,
    *,
    method: str | None = None,
    grid: int | None = None,
    tol: float | None = None,
    guess: Policy | None = None,
    workers: int | None = None,
    seed: int | None = None,
    sample: Mapping[str, Any] | None = None,
    policy: Mapping[str, Any] | None = None,
) -> Solution:
    """The optimal policy, refined until its error is within `tol`; if that is not reached, it warns.

    Args:
        problem: what to solve.
        method: "hjb" (default with noise or without a horizon), "network" (default where "hjb" cannot take such
            a problem, and with `sample`), "direct" (default otherwise), "pontryagin", "penalty", or "rule"
            (chosen by `policy`).
        grid: for HJB, the nodes per axis, in place of refining; for a plan, the first number of cells.
        tol: the relative error of the cost. Default: 1e-3 for "hjb" and "penalty", and 1e-4
            for the others (1e-5 where a decision moves an event). A rule with noise or a sample aims at 2e-3.
        guess: an earlier plan's policy to start from, in place of the solver's own starts.
        workers: threads for large HJB grids and for paths. Default: joblib's `n_jobs`, or else the cores that the
            process may use. Results do not depend on it.
        seed: for the methods that draw paths or samples. Default: a fresh one, kept in `.attrs`.
        sample: unknown parameters and initial states, as for `ensemble`. The answer is the best on average.
        policy: a rule, such as {"u": "0.7*(H > level)"}, for which to find the best values of the problem's
            `decisions`. With {} they are those of the model itself, such as the thresholds of `when` events.
    """
    problem, workers = need_problem(problem, "solve"), workers_of(workers)
    if problem.cost is None and problem.terminal_cost is None and problem.exit_cost is None:
        raise ModelError('solve: the problem has no cost. Add one, such as cost = "I + u**2", to [problem].')
    if sample is not None and not isinstance(sample, Mapping):
        raise ModelError(f'sample: expected a dict, such as {{"beta": draws}}, got a {type(sample).__name__}.')
    chosen = choose_method(problem, method, guess, grid=grid, sample=sample, rule=policy)
    options = SolveOptions(
        chosen.name,
        grid=grid,
        tol=positive_or_none(tol, "tol"),
        guess=guess,
        workers=workers,
        seed=None if seed is None else checks.count(seed, "seed", least=0),
        sample=sample or None,
        rule=policy,
    )
    with progress("Solving", None, ""):
        best, data = chosen.run(problem, options)
    return solution_of(problem, best, data, sample)
