"""The value and the policy on one grid: at rest, or marched back from the horizon by BDF2."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from stochepi import limits
from stochepi.errors import SolveError, warn
from stochepi.expressions.tree import PHASE, TIME, Expr, evaluate, var
from stochepi.model.problem import Goal
from stochepi.numerics.arrays import Array
from stochepi.numerics.axes import interpolate
from stochepi.pde.grid import Grid, resample
from stochepi.pde.iteration import Equation
from stochepi.system.timescale import fastest_rate


@dataclass(frozen=True)
class Fields:
    """The minimised value over (time, *grid), and the controls over (control, time, *grid)."""

    grid: Grid
    times: Array
    value: Array
    controls: Array


def stationary(equation: Equation, goal: Goal, coarse: Fields | None, tolerance: float) -> Fields:
    """The solution without a horizon, started from that of a coarser grid."""
    grid, d = equation.grid, len(equation.grid.axes)
    if coarse:
        equation.v[:] = resample(coarse.value, grid.shape[0], d).ravel()
        equation.u[:] = resample(coarse.controls, grid.shape[0], d).reshape(equation.u.shape)
    _pay_exits(equation, goal, 0.0)
    # With no discount, a faint one keeps the policies that never exit from making the operator singular.
    equation.pose(goal.discount or _faint_discount(equation))
    if not (coarse or equation.solve(1e-6, monotone=True) or _ease_in(equation, goal)):
        raise _failure(equation)
    if not coarse and not goal.discount:
        _refuse_endless(equation)
    if not equation.solve(tolerance):
        raise _failure(equation)
    return Fields(grid, np.zeros(1), equation.v.reshape(1, *grid.shape), _controls(equation)[:, None])


def marched(equation: Equation, goal: Goal, tolerance: float, advance: Callable[[float], None]) -> Fields:
    """The solution to a horizon. Steps shrink with the grid's spacing, and restart at each breakpoint."""
    system, grid, v, end = equation.system, equation.grid, equation.v, float(goal.horizon or 0)
    stops = np.concatenate([[0], system.schedule().times(system.constants, end), [end]])
    counts = [max(round(math.ceil(8 * width / end) * (grid.shape[0] - 1) / 8), 1) for width in np.diff(stops)]
    slices = max(limits.POLICY_BYTES // (8 * grid.nodes * (1 + len(equation.u))), 2)
    kept = set(np.linspace(0, sum(counts), min(slices, sum(counts) + 1)).round().astype(int).tolist())
    times, value = np.empty(len(kept)), np.empty((len(kept), *grid.shape))
    controls, taken = np.empty((len(equation.u), *value.shape)), 0

    def keep(t: float) -> None:
        if taken in kept:
            kept.remove(taken)
            times[len(kept)], value[len(kept)], controls[:, len(kept)] = (t, v.reshape(grid.shape), _controls(equation))

    v[:] = _on_grid(equation, goal.terminal_cost * goal.sign, end).ravel()
    _undo_events(equation, end)
    equation.pose(1.0, np.zeros(grid.nodes), end, (stops[-2] + end) / 2)
    equation.improve(v)
    keep(end)
    for early, late, count in reversed(list(zip(stops, stops[1:], counts, strict=False))):
        share = np.arange(count + 1) / count
        # Short steps first: the value changes fastest just before a horizon or a switch.
        moments = late - (late - early) * 1.25 * share**2 / (share + 0.25)
        moments[-1], change, previous = early, np.zeros(grid.nodes), math.inf
        for after, t in pairwise(moments):
            h, old = after - t, v.copy()
            ratio = h / previous
            lead = (1 + 2 * ratio) / (1 + ratio)
            equation.pose(
                goal.discount + lead / h, (lead * old + ratio**2 / (1 + ratio) * change) / h, t, (after + t) / 2
            )
            v += ratio * change
            _pay_exits(equation, goal, t)
            if not equation.solve(tolerance * 8 / sum(counts)):
                raise _failure(equation)
            change, previous, taken = v - old, h, taken + 1
            if t == early:
                _undo_events(equation, t)
            keep(t)
            advance(grid.nodes)
    return Fields(grid, times, value, controls)


def _on_grid(equation: Equation, tree: Expr, t: float, at: tuple[slice | int, ...] = ()) -> Array:
    system, shape = equation.system, equation.grid.shape
    states = {name: np.broadcast_to(x, shape)[at] for name, x in equation.grid.coordinates().items()}
    point: dict[str, Any] = {**system.constants, **system.model.states, **states, TIME.name: t, PHASE.name: t}
    point |= {name: u.reshape(shape)[at] for name, u in zip(system.model.controls, equation.u, strict=True)}
    values = np.broadcast_to(evaluate(tree, point), np.broadcast_to(0, shape)[at].shape)
    if not np.isfinite(values).all():
        bad = np.argmin(np.isfinite(values))
        raise system.blame({k: np.broadcast_to(x, values.shape).flat[bad] for k, x in point.items()}, t)
    return values


def _pay_exits(equation: Equation, goal: Goal, t: float) -> None:
    for axis, ends in enumerate(equation.grid.exits):
        for side in (side for side in (0, 1) if ends[side]):
            face = (*[slice(None)] * axis, -side)
            equation.v.reshape(equation.grid.shape)[face] = _on_grid(equation, goal.exit_cost * goal.sign, t, face)


def _undo_events(equation: Equation, t: float) -> None:
    """Turns the value just after the events at `t` into the value just before them."""
    system, grid = equation.system, equation.grid
    for event in reversed(system.equations.events):
        if math.isclose(evaluate(event.at, system.constants), t, rel_tol=1e-9):
            moved = [a.position(_on_grid(equation, event.assignments.get(a.name, var(a.name)), t)) for a in grid.axes]
            equation.v[:] = interpolate(equation.v.reshape(grid.shape), moved).ravel()


def _controls(equation: Equation) -> Array:
    """The controls on the whole grid; an exit, which has none of its own, takes its neighbour's."""
    grid = equation.grid
    u = equation.u.reshape(-1, *grid.shape)
    for axis, (low, high) in enumerate(grid.exits, 1):
        faces = np.moveaxis(u, axis, 0)
        faces[0], faces[-1] = faces[int(low)], faces[-1 - high]
    return u


def _ease_in(equation: Equation, goal: Goal) -> bool:
    """Lowers a large discount to the true one by stages, for when the first controls tried hardly ever exit."""
    decay, solved = equation.operator.decay, False
    equation.v[:], equation.u[:] = 0, 0
    _pay_exits(equation, goal, 0.0)
    for factor in (1e9, 1e7, 1e5, 1e3, 0):
        equation.pose(decay + factor * _faint_discount(equation))
        solved = equation.solve(1e-6, monotone=True)
    return solved


def _faint_discount(equation: Equation) -> float:
    return 1e-11 * (fastest_rate(equation.system) or 1.0)


def _refuse_endless(equation: Equation) -> None:
    """Where the value leans on the faint discount, the process never exits and its cost grows for ever."""
    grid, operator = equation.grid, equation.operator
    inside = np.zeros(grid.shape)
    inside[grid.free] = 1
    leaning = operator.factorised()(operator.decay * equation.v * inside.ravel())
    endless = (abs(leaning) > 1e-3 * abs(equation.v) + 1e-9 * np.median(abs(equation.v))).reshape(grid.shape)
    start = tuple(round(float(axis.position(equation.system.model.states[axis.name]))) for axis in grid.axes)
    if endless[start]:
        raise SolveError(
            "The problem has no finite value: from the initial state the best policy never exits the domain, "
            "so the cost grows for ever. Add a horizon or a discount."
        )
    if endless.any():
        warn(
            f"From {endless.mean():.0%} of the grid no policy exits, and the value there means nothing. "
            "Add a horizon or a discount."
        )


def _failure(equation: Equation) -> SolveError:
    cause = "Add a horizon or a discount if the process seldom exits, and check that the cost is bounded below."
    if not np.abs(equation.u).max(initial=0) < 1e12:
        cause = (
            "A control grows without limit, so the problem has no finite optimum: "
            "bound it, or add its square to the cost."
        )
    return SolveError(f"The HJB iteration did not converge on a grid of {equation.grid.shape[0]}. {cause}")
