"""`best_constant`: the policy that any optimum has to beat."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from stochepi import checks
from stochepi.errors import ModelError, SolveError
from stochepi.expressions.tree import num
from stochepi.io.interrupts import interruptible
from stochepi.io.progress import progress
from stochepi.model.model import equations_of
from stochepi.model.problem import Problem, objective_of
from stochepi.montecarlo.experiment import first_leap, first_step
from stochepi.montecarlo.program import build_program
from stochepi.numerics.arrays import Array
from stochepi.system.policy import Policy, check_groups, on_user_clock
from stochepi.system.system import closed_loop
from stochepi.verbs.arguments import need_problem, paths_of, positive_or_none, step_of
from stochepi.verbs.constant_race import Entrant, Race
from stochepi.verbs.evaluation import evaluate, needs_paths
from stochepi.verbs.few_people import warn_if_few_people
from stochepi.verbs.planning import direct_solver
from stochepi.verbs.scheme_choice import choose_scheme

# Each round tries so many values of each control, and the next looks between the neighbours of the best. Three
# rounds place a control to 2 % of its range, where the cost is flat.
_ROUNDS, _POINTS = 3, 7
_SHRINKING = (_POINTS - 1) / 2
_STEPS_PER_FIRST = 4  # the bias of such a step moves the best value a little, and so its cost hardly at all
_PLAN_TOL = 1e-4  # a baseline needs no more than the default of the plan that is set against it
_SAME_DIGITS = 12  # trials that agree to these are one

Values = tuple[float, ...]  # one for each control
Cheapest = Callable[[Sequence[Values]], Values | None]  # the first of the best among some trials; None if none exits


@interruptible
def best_constant(
    problem: Problem,
    *,
    near: Policy | None = None,
    paths: int = 4096,
    seed: int = 0,
    dt: float | None = None,
    target_sem: float | None = None,
) -> Policy:
    """The best policy that holds each control at one value; pass it to `evaluate` or `compare`.

    A plan without noise is optimised by `solve`, with its constraints and decisions. Otherwise the controls
    are searched in turn on up to `paths` common paths, with steps of `dt`. Values that are clearly worse get
    fewer paths, and none gets more once the differences in cost are known to `target_sem`. An infinite bound
    gives way to the range of `near`.
    """
    problem = need_problem(problem, "best_constant")
    model, objective = problem.model, objective_of(problem)
    dt, target_sem = step_of(dt), positive_or_none(target_sem, "target_sem")
    with progress("Finding the best constant", None, ""):
        if objective.horizon and not (model.has_noise or objective.edges or equations_of(model).triggers):
            return _best_constant_plan(problem)
        if equations_of(model).triggers and (objective.decisions or (objective.constraints and not model.has_noise)):
            raise ModelError(
                'best_constant: with "when" events it searches the controls alone, and takes no constraints or '
                "decisions. Leave those out, or try values with compare()."
            )
        if needs_paths(problem, None):
            if objective.constraints:
                raise ModelError(
                    "best_constant: under noise it takes no constraints. Make each control's value a decision, and "
                    'use solve(problem, policy={"u": "level"}); or try values with compare().'
                )
            cheapest = _by_race(problem, dt, paths_of(paths, least=2), checks.count(seed, "seed", least=0), target_sem)
        else:
            cheapest = _by_integration(problem)
        best = _policy(problem, _search(_ranges(problem, near), cheapest))
        warn_if_few_people(problem, best)
    return best


def _policy(problem: Problem, values: Values) -> Policy:
    equations = equations_of(problem.model)
    table = Policy(tuple(equations.controls), np.zeros(1), (), np.array(values)[:, None], tuple(equations.states))
    return on_user_clock(table, equations)


def _ranges(problem: Problem, near: Policy | None) -> Array:
    """Where to search, over (control, side)."""
    equations = equations_of(problem.model)
    count = len(equations.controls)
    if isinstance(near, Policy):
        check_groups(near, equations.families, "near")
    bounds = np.array([list(map(equations.value, ends)) for ends in equations.controls.values()]).reshape(-1, 2)
    seen = np.abs(near.values).reshape(count, -1).max(axis=1) if near and count else np.ones(count)
    return np.where(np.isfinite(bounds), bounds, np.clip(0.0, *bounds.T)[:, None] + seen[:, None] * [-1, 1])


def _search(ranges: Array, cheapest: Cheapest) -> Values:
    def trials(rows: Array) -> list[Values]:
        return list(dict.fromkeys(tuple(float(f"{x:.{_SAME_DIGITS}g}") for x in row) for row in rows))

    # It starts on the box's diagonal, since it may take several controls together to reach an exit.
    diagonal = np.linspace(ranges[:, 0], ranges[:, 1], _POINTS)
    best = cheapest(trials(np.vstack([np.clip(0.0, *ranges.T), diagonal])))
    for shrink in (_SHRINKING**-k for k in range(_ROUNDS)):
        for k, (low, high) in enumerate(ranges):
            tried = np.tile(best or np.clip(0.0, *ranges.T), (1 + _POINTS, 1))
            centre = tried[0, k] if shrink < 1 else (low + high) / 2
            tried[1:, k] = np.clip(centre + shrink * (high - low) * np.linspace(-0.5, 0.5, _POINTS), low, high)
            best = cheapest(trials(tried)) or best
        if best is None:
            break
    if best is None:
        raise SolveError("No constant policy leaves the domain, so none has a finite cost.")
    return best


def _by_integration(problem: Problem) -> Cheapest:
    @functools.cache
    def cost(values: Values) -> float:
        try:
            return objective_of(problem).sign * evaluate(problem, _policy(problem, values)).mean
        except SolveError:  # this policy never exits
            return math.inf

    return lambda trials: best if math.isfinite(cost(best := min(trials, key=cost))) else None


def _by_race(problem: Problem, dt: float | None, paths: int, seed: int, target_sem: float | None) -> Cheapest:
    equations, objective = equations_of(problem.model), objective_of(problem)
    scheme = choose_scheme(None, equations, [equations])
    first = first_leap if scheme.counts_individuals else first_step
    race = Race(dt or first([closed_loop(equations)], objective.horizon) / _STEPS_PER_FIRST, paths, seed, target_sem)

    @functools.cache
    def entrant(values: Values) -> Entrant:
        rules = {name: num(value) for name, value in zip(equations.controls, values, strict=True)}
        return Entrant(build_program(closed_loop(equations, rules), scheme, {}, objective))

    def cheapest(trials: Sequence[Values]) -> Values | None:
        winner = race.winner([entrant(values) for values in trials])
        return next((values for values in trials if entrant(values) is winner), None)

    return cheapest


def _best_constant_plan(problem: Problem) -> Policy:
    from stochepi.deterministic.mesh_refinement import optimal_plan
    from stochepi.deterministic.open_loop import OpenLoopProblem

    held = OpenLoopProblem(equations_of(problem.model), dataclasses.replace(objective_of(problem), intervals=1))
    return on_user_clock(optimal_plan(held, direct_solver(held), tol=_PLAN_TOL).plan.policy, held.equations)
