"""The box of an HJB grid: the problem's domain, completed from trial paths, and a check of its walls.

Ends are arrays over (state, side). The reach of paths is their least and greatest values, over (state, path, side).
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from stochepi.errors import ModelError, warn
from stochepi.expressions.tree import ZERO, apply, var
from stochepi.model.model import equations_of
from stochepi.model.parse_policy import system_of
from stochepi.model.problem import Problem, objective_of
from stochepi.montecarlo.experiment import plan_experiment
from stochepi.montecarlo.program import build_program
from stochepi.montecarlo.sampling import Sampler
from stochepi.montecarlo.schemes import default_scheme
from stochepi.numerics.arrays import Array
from stochepi.pde.reduction import ReducedProblem, highest
from stochepi.system.equations import Equations
from stochepi.system.objective import SIDES
from stochepi.system.policy import Policy
from stochepi.system.system import System, closed_loop
from stochepi.system.timescale import fastest_rate

Box = dict[str, tuple[float, float]]
_OUTWARD = np.array([-1, 1])

# A wall is moved if more than a few of the paths touch it, and is warned of if enough do to shift the cost.
_PATHS, _RARELY, _OFTEN = 2048, 0.002, 0.01
# Margins beyond the paths, as shares of the box. Trials at the controls' extremes already go further than the
# optimum will, and get the smaller one.
_TRIAL_MARGIN, _CONTROLLED_MARGIN = 0.3, 2.0
_JUMP_MARGIN = 1.0  # rare large outbreaks make much of a small one's cost, and a graded axis makes room cheap
_LOOSE = 20  # a box so many times wider than the controlled paths need wastes most of the grid, and is shrunk
_MOST_ROUNDS = 6  # each costs a rough solve, and at least doubles a side that is pressed

# With no horizon, trial paths run until the discount has left 2 %, or else for many times the fastest time scale.
_DISCOUNT_TIMES, _RATE_TIMES = 4, 300
# Only the paths' range is wanted, so their steps are coarse. A lone path without noise can afford more.
_STEPS_PER_RATE, _FEWEST_STEPS, _MOST_STEPS, _LONE_PATH_FACTOR = 20, 1000, 20_000, 5


def choose_box(problem: Problem, reduced: ReducedProblem, rough_policy: Callable[[Box], Policy]) -> Box:
    """The domain, with reflecting walls where it has none: at zero for a compartment, else beyond the paths."""
    states, given = list(reduced.states), _known_ends(reduced)
    if np.isfinite(given).all():
        return _box(reduced, given)
    reaches = [np.array([[[reduced.equations.start[name]] * 2] for name in states])]
    for system in _trials(equations_of(problem.model)):
        with contextlib.suppress(ModelError):  # a trial policy may let the state explode
            reaches.append(_reach(problem, states, system))
    ends = _padded(given, np.concatenate(reaches, axis=1), _JUMP_MARGIN if reduced.jumps else _TRIAL_MARGIN)
    for _ in range(_MOST_ROUNDS):
        reach = _reach(problem, states, system_of(problem.model, rough_policy(_box(reduced, ends))))
        pressed = (_touching(ends, reach) > _RARELY) & np.isinf(given)
        snug, width = _padded(given, reach, _CONTROLLED_MARGIN), np.diff(ends)
        loose = np.diff(snug) < width / _LOOSE
        if not (pressed.any() or loose.any()):
            break
        ends = np.where(pressed, ends + width * _OUTWARD, np.where(loose, snug, ends))
    return _box(reduced, ends)


def widened(reduced: ReducedProblem, box: Box) -> Box:
    """The box with each wall that trial paths placed moved out by its width; the same box if they placed none."""
    ends = np.array(list(box.values()))
    return _box(reduced, np.where(np.isinf(_known_ends(reduced)), ends + np.diff(ends) * _OUTWARD, ends))


def check_walls(problem: Problem, reduced: ReducedProblem, box: Box, policy: Policy) -> dict[str, float]:
    """The share of controlled paths that touch each wall; warns of a wall that shapes the answer."""
    states, ends = list(box), np.array(list(box.values()))
    exits = {edge.name for edge in objective_of(problem).exits}
    walls = {}
    for k, state in enumerate(states):
        for j, side in enumerate(SIDES):
            if side == "low":
                natural = ends[k, j] == 0 and state not in reduced.signed
            else:
                natural = f"{state}.high" not in exits and ends[k, j] >= highest(reduced.ceilings, state)
            if f"{state}.{side}" not in exits and not natural:
                walls[f"{state}.{side}"] = (k, j)
    if not walls:
        return {}
    reach = _reach(problem, states, system_of(problem.model, policy))
    shares, automatic = _touching(ends, reach), np.isinf(_known_ends(reduced))
    for name, at in walls.items():
        if shares[at] > _OFTEN:
            kind = "automatic" if automatic[at] else "reflecting"
            advice = "Give that state a wider domain." if automatic[at] else "Move it out, unless it is meant to."
            warn(
                f"The {kind} edge {name} = {ends[at]:.4g} turns back {shares[at]:.0%} of paths, and so "
                f"affects the answer. {advice}"
            )
    return {name: float(shares[at]) for name, at in walls.items()}


def _trials(equations: Equations) -> Iterator[System]:
    """No control, then every control at its low bound, then at its high one, as far as those are finite."""
    yield closed_loop(equations)
    for side in range(len(SIDES)):
        bounded = [name for name, bounds in equations.controls.items() if math.isfinite(equations.value(bounds[side]))]
        if bounded:
            yield closed_loop(equations, {name: equations.controls[name][side] for name in bounded})


def _known_ends(reduced: ReducedProblem) -> Array:
    """Those that need no trial paths: zero, the domain's edges, and what totals allow. The others are infinite."""
    equations, states = reduced.equations, reduced.states
    ends = np.array([[-np.inf if name in equations.signed else 0.0, np.inf] for name in states])
    for edge in reduced.objective.edges:
        if edge.state in states:
            position = equations.value(edge.position)
            if reduced.is_whole(edge.state):  # the last whole number inside a wall, or the first that an exit stops
                position = math.ceil(position) if edge.high != edge.reflects else math.floor(position)
            ends[states.index(edge.state), int(edge.high)] = position
    for own, name in zip(ends, states, strict=True):
        if own[1] == np.inf and reduced.is_whole(name):
            # With the margin of any automatic wall, so that the value is there for starts near this one too.
            own[1] = max(highest(reduced.ceilings, name), (1 + _TRIAL_MARGIN) * equations.start[name])
        own[1] = min(own[1], highest(reduced.limits, name))
    return ends


def _box(reduced: ReducedProblem, ends: Array) -> Box:
    box = {}
    for name, (low, high) in zip(reduced.states, ends, strict=True):
        if reduced.is_whole(name):
            low, high = math.floor(low), max(math.ceil(high), math.floor(low) + 1)
        box[name] = (float(low), float(high))
    return box


def _padded(given: Array, reach: Array, margin: float) -> Array:
    """The ends that are given, and elsewhere those of the paths with a margin."""
    reached = np.column_stack([reach[:, :, 0].min(axis=1), reach[:, :, 1].max(axis=1)])
    ends = np.where(np.isfinite(given), given, reached)
    width = np.maximum(np.diff(ends), abs(ends).max(axis=1, keepdims=True))
    width = np.where(width > 0, width, width.max() or 1.0)
    return np.where(np.isfinite(given), given, ends + margin * width * _OUTWARD)


def _touching(ends: Array, reach: Array) -> Array:
    """The share of paths that would pass each end."""
    touched = (reach - ends[:, None]) * _OUTWARD > 0
    return np.asarray(touched.mean(axis=1))


def _reach(problem: Problem, states: list[str], system: System) -> Array:
    """That of paths under a policy, with no walls."""
    objective, extremes = objective_of(problem), {}
    for name in states:
        extremes[f"{name}.low"] = apply("peak", var(name) * -1) * -1
        extremes[f"{name}.high"] = apply("peak", var(name))
    rate = fastest_rate(system) or 1.0
    end = objective.horizon or (_DISCOUNT_TIMES / objective.discount if objective.discount else _RATE_TIMES / rate)
    steps = np.clip(_STEPS_PER_RATE * rate * end, _FEWEST_STEPS, _MOST_STEPS)
    paths, steps = (_PATHS, steps) if problem.model.has_noise else (1, steps * _LONE_PATH_FACTOR)

    exits_only = dataclasses.replace(objective, edges=objective.exits, cost=ZERO, terminal_cost=ZERO, exit_cost=ZERO)
    program = build_program(system, default_scheme(system.equations), extremes, exits_only)
    (simulator,) = plan_experiment([program], end, Sampler(paths)).simulators(end / steps, np.zeros(0), seed=0)
    _, finals = simulator.run(0, paths)
    return finals[: len(extremes)].reshape(len(states), len(SIDES), paths).transpose(0, 2, 1)
