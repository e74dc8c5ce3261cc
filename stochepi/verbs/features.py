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
    """How to find a feature in a problem, and the words that refuse it, in which {found} is what `find` returned."""

    find: Callable[[Problem], bool | str]
    refusal: str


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


NOISE = Feature(lambda problem: problem.model.has_noise, "cannot take noise")
NO_HORIZON = Feature(lambda problem: objective_of(problem).horizon is None, "needs a horizon")
CONSTRAINTS = Feature(lambda problem: bool(problem.constraints), "cannot take constraints")
DELAYS = Feature(_has_delays, "cannot take delays")
EVENTS = Feature(lambda problem: bool(equations_of(problem.model).events), "cannot take events")
TRIGGERS = Feature(
    lambda problem: next((trigger.place for trigger in equations_of(problem.model).triggers), ""),
    "cannot take `when` events such as {found}",
)
DECISIONS = Feature(lambda problem: bool(problem.decisions), "cannot take decisions")
INTERVALS = Feature(lambda problem: bool(problem.intervals), "cannot take intervals")
MOVING_BOUNDS = Feature(_has_moving_bounds, "cannot take moving bounds")
MANY_STATES = Feature(_states_beyond_a_grid, "takes up to three states, and this cost depends on {found}")

# Those that decide what kind of problem it is come first.
FEATURES = (TRIGGERS, NOISE, NO_HORIZON, CONSTRAINTS, DELAYS, EVENTS, DECISIONS, INTERVALS, MOVING_BOUNDS, MANY_STATES)
