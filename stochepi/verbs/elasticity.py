"""`sensitivity`: how the optimum answers a change in what it rests on."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.errors import InfeasibleError, ModelError, warn
from stochepi.io.interrupts import interruptible
from stochepi.io.progress import progress
from stochepi.model.model import numbers_of
from stochepi.model.problem import Problem
from stochepi.verbs.arguments import need_problem
from stochepi.verbs.attributes import attributes
from stochepi.verbs.methods import METHODS
from stochepi.verbs.solution import Solution, is_feedback
from stochepi.verbs.solving import solve


@interruptible
def sensitivity(
    problem: Problem | Solution,
    names: Iterable[str],
    changes: Iterable[float] = (-0.1, -0.01, 0.01, 0.1),
    *,
    method: str | None = None,
    grid: int | None = None,
    tol: float | None = None,
) -> xr.Dataset:
    """Elasticities of the optimum: its relative change over that of a parameter or initial value.

    Each of `names` is multiplied by 1 + change, and the problem solved again from the optimum. The result
    is over (parameter, change), with the elasticities of `cost`, of each decision and, for a plan, of each
    control's mean over time. `x_value` holds the new optimum of each `x`, and `feasible` whether there is
    one. An elasticity is NaN where there is none, or where `x` moves away from zero. A solution in place of
    the problem saves the first solve.
    """
    solved = problem if isinstance(problem, Solution) else None
    problem = need_problem(problem.problem if isinstance(problem, Solution) else problem, "sensitivity")
    known = numbers_of(problem.model)
    listed = [checks.known(name, known, "sensitivity", "parameter or state") for name in checks.items(names, "names")]
    steps = np.array([checks.number(change, "changes") for change in checks.items(changes, "changes")])
    for name in listed:
        if known[name] == 0 or name in problem.decisions:
            raise ModelError(
                f"sensitivity: {name!r} is zero or a decision, so scaling it changes nothing. Leave it out."
            )
    if not len(steps) or not listed or (steps == 0).any():
        raise ModelError("sensitivity: give some names, and relative changes other than zero, such as [-0.1, 0.1].")
    best = solved or solve(problem, method=method, grid=grid, tol=tol)
    # On a grid, the same one for every change, so that its error cancels in the differences.
    grid, tol = (best.attrs["grid"], None) if is_feedback(best) else (grid, tol)
    guess = best.policy if METHODS[best.method].takes_guess else None
    base = _quantities(best)
    values = np.full((len(base), len(listed), len(steps)), np.nan)
    with progress("Solving", values[0].size, "problems") as advance:
        for i, j in np.ndindex(*values[0].shape):
            changed = problem.replace(**{listed[i]: known[listed[i]] * (1 + steps[j])})
            try:
                again = solve(changed, method=best.method, grid=grid, tol=tol, guess=guess)
                values[:, i, j] = list(_quantities(again).values())
            except InfeasibleError as error:
                warn(f"{listed[i]} changed by {steps[j]:+.0%}: {error}")
            advance(1)
    dimensions = ("parameter", "change")
    result = xr.Dataset(
        coords={"parameter": listed, "change": steps}, attrs=attributes(problem, method=best.method, optimum=base)
    )
    for (name, before), after in zip(base.items(), values, strict=True):
        elasticity = (after / before - 1) / steps if before else np.where(after == 0, 0.0, np.nan)
        result[name], result[f"{name}_value"] = (dimensions, elasticity + 0.0), (dimensions, after)
    result["feasible"] = (dimensions, ~np.isnan(values[0]))
    return result


def _quantities(solution: Solution) -> dict[str, float]:
    policy, quantities = solution.policy, {"cost": solution.cost, **solution.decisions}
    if not policy.axes:
        means = np.trapezoid(policy.values, policy.times) / policy.times[-1]
        quantities |= dict(zip(policy.controls, means.tolist(), strict=True))
    return quantities
