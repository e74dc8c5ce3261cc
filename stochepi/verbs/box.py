"""The box of an HJB grid: the problem's domain, completed from trial paths, and a check of its walls."""

import contextlib
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from stochepi.errors import ModelError, warn
from stochepi.expressions.tree import ZERO, apply, var
from stochepi.model.problem import SIDES, Problem
from stochepi.montecarlo.experiment import plan_family
from stochepi.montecarlo.sampling import Sampler
from stochepi.numerics.arrays import Array
from stochepi.system.policy import Policy
from stochepi.system.system import PolicyLike, System
from stochepi.system.timescale import fastest_rate

Box = dict[str, tuple[float, float]]
_PATHS, _RARELY, _OFTEN = 2048, 0.002, 0.01


def choose_box(problem: Problem, states: list[str], rough_policy: Callable[[Box], Policy]) -> Box:
    """The domain, with reflecting walls where it has none: at zero for a compartment, else beyond the paths."""
    given = _given(problem, states)
    if np.isfinite(given).all():
        return _box(states, given)
    model = problem.model
    bounds = {name: [model._value(end) for end in ends] for name, ends in model._equations.bounds.items()}
    extremes = [
        {name: problem.model.controls[name][k] for name, ends in bounds.items() if math.isfinite(ends[k])}
        for k in (0, 1)
    ]
    reaches = []
    for policy in [{}, *(policy for policy in extremes if policy)]:
        with contextlib.suppress(ModelError):  # a trial policy may let the state explode
            reaches.append(_reach(problem, states, policy))
    start = np.array([[[model.states[name]] * 2] for name in states])
    trials = np.concatenate([start, *reaches], axis=1)
    box = _padded(given, trials, 0.3)
    for _ in range(6):
        reach = _reach(problem, states, rough_policy(_box(states, box)))
        pressed = (_touching(box, reach) > _RARELY) & np.isinf(given)
        snug, width = _padded(given, reach, 2.0), np.diff(box)
        loose = np.diff(snug) < width / 20
        if not (pressed.any() or loose.any()):
            break
        box = np.where(pressed, box + width * [-1, 1], np.where(loose, snug, box))
    return _box(states, box)


def check_walls(problem: Problem, box: Box, policy: Policy) -> dict[str, float]:
    """The share of controlled paths that touch each wall; warns of a wall that shapes the answer."""
    states, goal = list(box), problem._goal
    ends, given = np.array(list(box.values())), _given(problem, states)
    exits = {edge.name for edge in goal.exits}
    walls = {
        f"{name}.{side}": (k, j)
        for k, name in enumerate(states)
        for j, side in enumerate(SIDES)
        if f"{name}.{side}" not in exits and (j or ends[k, j] != 0 or name in problem.model.signed)
    }
    if not walls:
        return {}
    shares = _touching(ends, _reach(problem, states, policy))
    for name, at in walls.items():
        if shares[at] > _OFTEN:
            kind, advice = (
                ("automatic", "Give that state a wider domain.")
                if np.isinf(given[at])
                else ("reflecting", "Move it out, unless it is meant to.")
            )
            warn(
                f"The {kind} edge {name} = {ends[at]:.4g} turns back {shares[at]:.0%} of paths, and so "
                f"affects the answer. {advice}"
            )
    return {name: float(shares[at]) for name, at in walls.items()}


def _given(problem: Problem, states: list[str]) -> Array:
    ends = np.array([[-np.inf if name in problem.model.signed else 0.0, np.inf] for name in states])
    for edge in problem._goal.edges:
        if edge.state in states:
            ends[states.index(edge.state), int(edge.high)] = problem.model._value(edge.position)
    return ends


def _box(states: list[str], ends: Array) -> Box:
    return {name: (float(low), float(high)) for name, (low, high) in zip(states, ends, strict=True)}


def _padded(given: Array, reach: Array, margin: float) -> Array:
    ends = np.where(
        np.isfinite(given), given, np.column_stack([reach[:, :, 0].min(axis=1), reach[:, :, 1].max(axis=1)])
    )
    width = np.maximum(np.diff(ends), abs(ends).max(axis=1, keepdims=True))
    return np.where(np.isfinite(given), given, ends + margin * np.where(width > 0, width, width.max() or 1.0) * [-1, 1])


def _touching(ends: Array, reach: Array) -> Array:
    """The share of paths that would pass each edge."""
    touched = (reach - ends[:, None]) * [-1, 1] > 0
    return np.asarray(touched.mean(axis=1))


def _reach(problem: Problem, states: list[str], policy: PolicyLike) -> Array:
    """The least and greatest value of each state on each path, over (state, path, side), with no walls."""
    goal, system = problem._goal, System(problem.model, policy)
    outcomes = {
        f"{name}.{side}": apply("peak", var(name) * sign) * sign
        for name in states
        for side, sign in zip(SIDES, (-1, 1), strict=True)
    }
    rate = fastest_rate(system) or 1.0
    end = goal.horizon or (4 / goal.discount if goal.discount else 300 / rate)
    free = dataclasses.replace(goal, edges=goal.exits, cost=ZERO, terminal_cost=ZERO, exit_cost=ZERO)
    paths = _PATHS if problem.model.has_noise else 1
    family = plan_family([system], "euler", end, [outcomes], Sampler({}, paths), free)
    steps = np.clip(20 * rate * end, 1000, 20_000) * (1 if paths > 1 else 5)
    ends = family.studies(end / steps, np.zeros(0), seed=0)[0].run(0, paths)[1]
    return ends[: len(outcomes)].reshape(len(states), 2, paths).transpose(0, 2, 1)
