"""The value and the policy on one grid: at rest, or marched back from the horizon by BDF2."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stochepi import limits
from stochepi.errors import SolveError, warn
from stochepi.expressions.tree import Expr, evaluate, var
from stochepi.expressions.variables import at_time
from stochepi.io.progress import Advance
from stochepi.numerics.arrays import Array, Numbers
from stochepi.numerics.axes import interpolate
from stochepi.pde.grid import Grid, resample
from stochepi.pde.iteration import PolicyIteration
from stochepi.system.objective import Objective
from stochepi.system.timescale import fastest_rate

_START_TOLERANCE = 1e-6  # of the monotone solve on the coarsest grid, where being tight costs nothing
# Of the fastest rate. Without a discount, one so faint keeps policies that never exit from making the operator
# singular, and changes no value whose exit takes much less than its inverse.
_FAINT_DISCOUNT = 1e-11
_EASING_FACTORS = (1e9, 1e7, 1e5, 1e3, 0)  # of the faint discount: from a hundredth of the fastest rate down to none
# A node never exits if this share of its value, beside a floor that is a share of the typical value, comes from the
# faint discount.
_LEANING, _LEANING_FLOOR = 1e-3, 1e-9
_SAME_MOMENT = 1e-9  # relative, of an event's time and the breakpoint that was made from it
_RUNAWAY_CONTROL = 1e12  # no model's own units make a control so large

# There are as many time steps as cells along an axis. A stretch between breakpoints gets them in whole parts of the
# horizon, so that even a short one is refined with the grid.
_PARTS = 8
_GRADING = 0.25  # over about this share of a stretch the steps grow from nothing, and then they are nearly even
_STEPS_PER_TOLERANCE = 8  # a step's tolerance is this many even shares of the whole: most end well within theirs


@dataclass(frozen=True)
class ValueFunction:
    """The minimised value over (time, *grid), and the controls over (control, time, *grid)."""

    grid: Grid
    times: Array
    value: Array
    controls: Array


def stationary(
    iteration: PolicyIteration, objective: Objective, coarse: ValueFunction | None, tolerance: float
) -> ValueFunction:
    """The solution without a horizon, started from that of a coarser grid."""
    grid, d = iteration.grid, len(iteration.grid.axes)
    if coarse:
        iteration.v[:] = resample(coarse.value, grid.shape[0], d).ravel()
        iteration.u[:] = resample(coarse.controls, grid.shape[0], d).reshape(iteration.u.shape)
    _pay_exits(iteration, objective, 0.0)

    iteration.pose(objective.discount or _faint_discount(iteration))
    if not (coarse or iteration.solve(_START_TOLERANCE, monotone=True) or _ease_in(iteration, objective)):
        raise _failure(iteration)
    if not coarse and not objective.discount:
        _refuse_endless(iteration)
    if not iteration.solve(tolerance):
        raise _failure(iteration)
    return ValueFunction(grid, np.zeros(1), iteration.v.reshape(1, *grid.shape), _controls(iteration)[:, None])


def marched(iteration: PolicyIteration, objective: Objective, tolerance: float, advance: Advance) -> ValueFunction:
    """The solution to a horizon. Steps shrink with the grid's spacing, and restart at each breakpoint."""
    system, grid, v, end = iteration.system, iteration.grid, iteration.v, float(objective.horizon or 0)
    stops = np.concatenate([[0], system.schedule().times(system.constants, end), [end]])
    parts = [math.ceil(_PARTS * width / end) for width in np.diff(stops)]
    counts = [max(round(count * (grid.shape[0] - 1) / _PARTS), 1) for count in parts]
    slices = _TimeSlices(iteration, steps=sum(counts))
    v[:] = _on_grid(iteration, objective.terminal_cost * objective.sign, end).ravel()
    _undo_events(iteration, end)
    iteration.pose(1.0, np.zeros(grid.nodes), end, (stops[-2] + end) / 2)
    iteration.improve(v)
    slices.offer(end)
    for early, late, count in reversed(list(zip(stops, stops[1:], counts, strict=False))):
        share = np.arange(count + 1) / count
        # Short steps first: the value changes fastest just before a horizon or a switch.
        moments = late - (late - early) * (1 + _GRADING) * share**2 / (share + _GRADING)
        moments[-1], change, previous = early, np.zeros(grid.nodes), math.inf
        for after, t in pairwise(moments):
            h, old = after - t, v.copy()
            ratio = h / previous
            lead = (1 + 2 * ratio) / (1 + ratio)
            source = (lead * old + ratio**2 / (1 + ratio) * change) / h
            iteration.pose(objective.discount + lead / h, source, t, phase=(after + t) / 2)
            v += ratio * change
            _pay_exits(iteration, objective, t)
            if not iteration.solve(tolerance * _STEPS_PER_TOLERANCE / sum(counts)):
                raise _failure(iteration)
            change, previous = v - old, h
            if t == early:
                _undo_events(iteration, t)
            slices.offer(t)
            advance(grid.nodes)
    return slices.result


class _TimeSlices:
    """Keeps evenly spread steps of a march back in time, as many as fit in memory."""

    def __init__(self, iteration: PolicyIteration, steps: int) -> None:
        grid, controls = iteration.grid, len(iteration.u)
        most = max(limits.POLICY_BYTES // (iteration.v.nbytes * (1 + controls)), 2)
        self.iteration, self.offered = iteration, 0
        self.wanted = set(np.linspace(0, steps, min(most, steps + 1)).round().astype(int).tolist())
        shape = (len(self.wanted), *grid.shape)
        self.result = ValueFunction(grid, np.empty(shape[0]), np.empty(shape), np.empty((controls, *shape)))

    def offer(self, t: float) -> None:
        """Takes the present value and controls, if this step is wanted."""
        if self.offered in self.wanted:
            self.wanted.remove(self.offered)
            slot, result = len(self.wanted), self.result
            result.times[slot] = t
            result.value[slot] = self.iteration.v.reshape(result.grid.shape)
            result.controls[:, slot] = _controls(self.iteration)
        self.offered += 1


def _on_grid(iteration: PolicyIteration, tree: Expr, t: float, at: tuple[slice | int, ...] = ()) -> Array:
    system, shape = iteration.system, iteration.grid.shape
    states = {name: np.broadcast_to(x, shape)[at] for name, x in iteration.grid.coordinates().items()}
    point: dict[str, Numbers] = {**system.constants, **system.equations.start, **states, **at_time(t)}
    point |= {name: u.reshape(shape)[at] for name, u in zip(system.equations.controls, iteration.u, strict=True)}
    values = np.broadcast_to(evaluate(tree, point), np.broadcast_to(0, shape)[at].shape)
    if not np.isfinite(values).all():
        bad = np.argmin(np.isfinite(values))
        raise system.blame({k: np.broadcast_to(x, values.shape).flat[bad] for k, x in point.items()}, t)
    return values


def _pay_exits(iteration: PolicyIteration, objective: Objective, t: float) -> None:
    for axis, ends in enumerate(iteration.grid.exits):
        for node, exits in zip((0, -1), ends, strict=True):
            if exits:
                face: tuple[slice | int, ...] = (slice(None),) * axis + (node,)
                cost = _on_grid(iteration, objective.exit_cost * objective.sign, t, face)
                iteration.v.reshape(iteration.grid.shape)[face] = cost


def _undo_events(iteration: PolicyIteration, t: float) -> None:
    """Turns the value just after the events at `t` into the value just before them."""
    system, grid = iteration.system, iteration.grid
    for event in reversed(system.equations.events):
        if math.isclose(evaluate(event.at, system.constants), t, rel_tol=_SAME_MOMENT):
            landing = []
            for axis in grid.axes:
                new_value = event.assignments.get(axis.name, var(axis.name))
                landing.append(axis.position(_on_grid(iteration, new_value, t)))
            iteration.v[:] = np.ravel(interpolate(iteration.v.reshape(grid.shape), landing))


def _controls(iteration: PolicyIteration) -> Array:
    """The controls on the whole grid; an exit, which has none of its own, takes its neighbour's."""
    grid = iteration.grid
    u = iteration.u.reshape(-1, *grid.shape)
    for axis, (low, high) in enumerate(grid.exits, 1):
        faces = np.moveaxis(u, axis, 0)
        faces[0], faces[-1] = faces[int(low)], faces[-1 - high]
    return u


def _ease_in(iteration: PolicyIteration, objective: Objective) -> bool:
    """Lowers a large discount to the true one by stages, for when the first controls tried hardly ever exit."""
    decay, solved = iteration.operator.decay, False
    iteration.v[:], iteration.u[:] = 0, 0
    _pay_exits(iteration, objective, 0.0)
    for factor in _EASING_FACTORS:
        iteration.pose(decay + factor * _faint_discount(iteration))
        solved = iteration.solve(_START_TOLERANCE, monotone=True)
    return solved


def _faint_discount(iteration: PolicyIteration) -> float:
    return _FAINT_DISCOUNT * (fastest_rate(iteration.system) or 1.0)


def _refuse_endless(iteration: PolicyIteration) -> None:
    """Where the value leans on the faint discount, the process never exits and its cost grows for ever."""
    grid, operator = iteration.grid, iteration.operator
    inside = np.zeros(grid.shape)
    inside[grid.free] = 1
    leaning = operator.factorised()(operator.decay * iteration.v * inside.ravel())
    size = abs(iteration.v)
    endless = (abs(leaning) > _LEANING * size + _LEANING_FLOOR * np.median(size)).reshape(grid.shape)
    start = tuple(round(float(axis.position(iteration.system.equations.start[axis.name]))) for axis in grid.axes)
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


def _failure(iteration: PolicyIteration) -> SolveError:
    cause = "Add a horizon or a discount if the process seldom exits, and check that the cost is bounded below."
    if not np.abs(iteration.u).max(initial=0) < _RUNAWAY_CONTROL:
        cause = (
            "A control grows without limit, so the problem has no finite optimum: "
            "bound it, or add its square to the cost."
        )
    return SolveError(f"The HJB iteration did not converge on a grid of {iteration.grid.shape[0]}. {cause}")
