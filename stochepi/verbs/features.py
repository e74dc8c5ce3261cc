"""What in a problem a method of `solve` may be unable to take."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

from stochepi import checks
from stochepi.model.model import equations_of
from stochepi.model.problem import Problem, objective_of
from stochepi.system.objective import is_fixed
from stochepi.system.system import open_loop


@dataclass(frozen=True)
class Feature:
    """How to find a feature in a problem, and the words that refuse it.

    In the words, {others} are the methods to use instead; {without_noise} says that they need the noise removed,
    if they do; and {found} is what `find` returned.
    """

    find: Callable[[Problem], bool | str]
    refusal: str


def _refused_as(name: str) -> str:
    return f"cannot take {name}. Use method={{others}}{{without_noise}}."


def _has_delays(problem: Problem) -> bool:
    system = open_loop(equations_of(problem.model))
    return bool(system.including_places(objective_of(problem).places()).lags)


def _has_moving_bounds(problem: Problem) -> bool:
    equations, objective = equations_of(problem.model), objective_of(problem)
    ends = itertools.chain(*equations.controls.values())
    return not all(is_fixed(end, equations, objective) for end in ends)


def _states_beyond_a_grid(problem: Problem) -> str:
    from stochepi.pde.grid_refinement import MOST_STATES
    from stochepi.pde.reduction import reduce_problem

    equations = equations_of(problem.model)
    if len(equations.states) <= MOST_STATES:
        return ""
    states = reduce_problem(equations, objective_of(problem)).states
    listed = checks.shorten(", ".join(states), checks.LIST_WIDTH)
    return f"{len(states):,}: {listed}" if len(states) > MOST_STATES else ""


NOISE = Feature(
    lambda problem: problem.model.has_noise,
    "cannot take noise. Use method={others}, or solve with model.with_noise(None).",
)
NO_HORIZON = Feature(
    lambda problem: objective_of(problem).horizon is None, "needs a horizon. Add one, or use method={others}."
)
CONSTRAINTS = Feature(lambda problem: bool(problem.constraints), _refused_as("constraints"))
DELAYS = Feature(_has_delays, _refused_as("delays"))
EVENTS = Feature(lambda problem: bool(equations_of(problem.model).events), _refused_as("events"))
TRIGGERS = Feature(
    lambda problem: next((trigger.place for trigger in equations_of(problem.model).triggers), ""),
    "cannot take `when` events such as {found}, and nor can any other. Rank rules with compare(), "
    "or use best_constant(). To choose a threshold, make it a parameter, and evaluate() problem.replace(...) at each "
    "value, or sweep it in ensemble().",
)
DECISIONS = Feature(lambda problem: bool(problem.decisions), _refused_as("decisions"))
INTERVALS = Feature(lambda problem: bool(problem.intervals), _refused_as("intervals"))
MOVING_BOUNDS = Feature(_has_moving_bounds, _refused_as("moving bounds"))
MANY_STATES = Feature(
    _states_beyond_a_grid,
    "takes up to three states, and this cost depends on {found}. "
    "Use method={others} on model.with_noise(None), or rank rules of your own with compare().",
)

# Those that decide what kind of problem it is come first.
FEATURES = (TRIGGERS, NOISE, NO_HORIZON, CONSTRAINTS, DELAYS, EVENTS, DECISIONS, INTERVALS, MOVING_BOUNDS, MANY_STATES)
