"""`solve`: one verb for feedback policies and for plans."""

from stochepi.errors import ModelError
from stochepi.io.interrupts import interruptible
from stochepi.io.progress import progress
from stochepi.model.problem import Problem
from stochepi.system.policy import Policy
from stochepi.verbs.arguments import SolveOptions, need_problem, positive_or_none, workers_of
from stochepi.verbs.methods import choose_method
from stochepi.verbs.solution import Solution


@interruptible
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
        workers: threads for large HJB grids. Default: joblib's `n_jobs`, or else the cores that the process may
            use. Results do not depend on it.
    """
    problem, workers = need_problem(problem, "solve"), workers_of(workers)
    if problem.cost is None and problem.terminal_cost is None and problem.exit_cost is None:
        raise ModelError('solve: the problem has no cost. Add one, such as cost = "I + u**2", to [problem].')
    chosen = choose_method(problem, method, guess)
    options = SolveOptions(chosen.name, grid=grid, tol=positive_or_none(tol, "tol"), guess=guess, workers=workers)
    with progress("Solving", None, ""):
        policy, data = chosen.run(problem, options)
    return Solution(problem, policy, data)
