"""`sensitivity`: how the optimum answers a change in what it rests on."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.errors import InfeasibleError, ModelError, warn
from stochepi.expressions.groups import Family
from stochepi.io.interrupts import interruptible
from stochepi.io.progress import progress
from stochepi.model.model import Model, equations_of, value_of
from stochepi.model.model_keywords import name_of
from stochepi.model.problem import Problem, objective_of
from stochepi.verbs.arguments import need_problem
from stochepi.verbs.attributes import attributes
from stochepi.verbs.evaluation import evaluate
from stochepi.verbs.gathering import Variables, first_entry, over_groups
from stochepi.verbs.methods import METHODS, Gives, Method, choose_method
from stochepi.verbs.scheme_choice import ODE
from stochepi.verbs.solution import Solution, is_feedback, sample_in
from stochepi.verbs.solving import solve
from stochepi.verbs.varied import varied_of

_DIMENSIONS = ("parameter", "change")
Measure = Callable[[Problem], dict[str, float]]  # the quantities of a changed problem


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

    A grouped name has all its entries scaled together, and "beta['40+']" is one. Grouped controls keep their groups.
    With `when` events, which no method optimises, it takes the cost of a problem that has no noise and no choices.
    """
    solved = problem if isinstance(problem, Solution) else None
    problem = need_problem(problem.problem if isinstance(problem, Solution) else problem, "sensitivity")
    model = problem.model
    parts = [varied_of(model, name, "sensitivity").family for name in checks.items(names, "names")]
    listed, known = [part.name for part in parts], [_value(model, part) for part in parts]
    steps = np.array([checks.number(change, "changes") for change in checks.items(changes, "changes")])
    for part, value in zip(parts, known, strict=True):
        is_decided = any(part.name in (entry, name_of(entry)) for entry in objective_of(problem).decisions)
        if not np.any(value) or is_decided:
            raise ModelError(
                f"sensitivity: {part.name!r} is zero or a decision, so scaling it changes nothing. Leave it out."
            )
    if not len(steps) or not listed or (steps == 0).any():
        raise ModelError("sensitivity: give some names, and relative changes other than zero, such as [-0.1, 0.1].")
    measure: Measure
    if equations_of(model).triggers and not (model.controls or problem.decisions or model.has_noise or method):
        method, families, measure = ODE, [Family("cost")], _plain_cost
        base = measure(problem)
    else:
        _refuse_random_search(METHODS[solved.method] if solved else choose_method(problem, method, None))
        best = solved or solve(problem, method=method, grid=grid, tol=tol)
        method, families, measure = best.method, _families(best), _solving_again(best, grid, tol)
        base = _quantities(best)
    values = np.full((len(base), len(listed), len(steps)), np.nan)
    with progress("Solving", values[0].size, "problems") as advance:
        for i, j in np.ndindex(*values[0].shape):
            changed = problem.replace(**{listed[i]: known[i] * (1 + steps[j])})
            try:
                values[:, i, j] = list(measure(changed).values())
            except InfeasibleError as error:
                warn(f"{listed[i]} changed by {steps[j]:+.0%}: {error}")
            advance(1)
    before, after = np.array(list(base.values())), np.moveaxis(values, 0, -1)
    ratios = after / np.where(before == 0, np.nan, before)
    elasticities = np.where((before == 0) & (after == 0), 0.0, (ratios - 1) / steps[:, None]) + 0.0
    columns = {entry: k for k, entry in enumerate(base)}
    variables: Variables = {}
    for family in families:
        own = [columns[entry] for entry in family.entries]
        for name, table in ((family.name, elasticities), (f"{family.name}_value", after)):
            block = table[..., own].reshape(*table.shape[:2], *family.shape)
            variables |= over_groups(model, family, block, _DIMENSIONS, name)
        attrs = variables[family.name].attrs
        variables[f"{family.name}_value"].attrs = attrs
        variables[family.name].attrs = {key: f"Elasticity of {text}" for key, text in attrs.items()}
    variables["feasible"] = xr.Variable(_DIMENSIONS, ~np.isnan(values[0]))
    attrs = attributes(problem, method=method, optimum=base)
    return xr.Dataset(variables, {"parameter": listed, "change": steps}, attrs)


def _refuse_random_search(method: Method) -> None:
    if Gives.FEEDBACK in method.gives and Gives.VALUE not in method.gives:
        raise ModelError(
            f'sensitivity: each solve by method="{method.name}" has an error of its own, which would swamp small '
            "changes. To first order the best policy stays the best, so evaluate() one solution's policy on the "
            "changed problems, with one seed and dt."
        )


def _plain_cost(problem: Problem) -> dict[str, float]:
    return {"cost": evaluate(problem).mean}


def _solving_again(best: Solution, grid: int | None, tol: float | None) -> Measure:
    # On a grid, the same one for every change, so that its error cancels in the differences.
    grid, tol = (best.attrs["grid"], None) if is_feedback(best) else (grid, tol)
    guess = best.policy if METHODS[best.method].takes_guess else None
    seed, sample = best.attrs.get("seed"), sample_in(best)  # the same draws, for the same reason
    again = functools.partial(solve, method=best.method, grid=grid, tol=tol, guess=guess, seed=seed, sample=sample)
    return lambda problem: _quantities(again(problem))


def _value(model: Model, part: Family) -> Any:
    """That of a whole name or of one entry, as `replace` takes it."""
    if not part.groups:
        return value_of(model, part.name)
    return (model.states if part.name in model.states else model.parameters)[part.name].values


def _quantities(solution: Solution) -> dict[str, float]:
    """By entry."""
    policy, quantities = solution.policy, {"cost": solution.cost, **dict(solution.policy.decisions)}
    if not policy.axes:
        means = np.trapezoid(policy.values, policy.times) / (policy.times[-1] - policy.times[0])
        quantities |= dict(zip(policy.controls, means.tolist(), strict=True))
    return quantities


def _families(solution: Solution) -> list[Family]:
    """Those of the quantities. A decision on some entries of a name leaves each of them by itself."""
    equations, quantities = equations_of(solution.problem.model), _quantities(solution)
    begun = [family for family in equations.families.values() if first_entry(family) in quantities]
    whole = [family for family in begun if all(entry in quantities for entry in family.entries)]
    by_entry = {entry: family for family in whole for entry in family.entries}
    families = (by_entry.get(entry) or Family(entry) for entry in quantities)
    return list({family.name: family for family in families}.values())
