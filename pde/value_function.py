"""The value and the policy on one grid, and the costs and states at which they are read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from stochepi.expressions.tree import Expr, evaluate
from stochepi.expressions.variables import at_time
from stochepi.numerics.arrays import Array, Numbers
from stochepi.numerics.axes import WholeAxis, interpolate
from stochepi.pde.equation import GridEquation
from stochepi.pde.grid import Grid
from stochepi.system.objective import Objective
from stochepi.system.whole_people import rounded_together


@dataclass(frozen=True)
class ValueFunction:
    """The minimised value over (time, *grid), and the controls over (control, time, *grid)."""

    grid: Grid
    times: Array
    value: Array
    controls: Array
    doubt: Array  # over the grid: how far the value at time 0 may be from the solution of the grid's own equations
    second_order: bool  # or else the grid was too coarse for that, and the value is the monotone scheme's
    # If too few times fit in memory: the share by which the controls jump at a breakpoint.
    lost_jumps: float = field(default=0.0, kw_only=True)


def on_grid(equation: GridEquation, tree: Expr, t: float, at: tuple[slice | int, ...] = ()) -> Array:
    """An expression over the nodes, or over some of them."""
    system, shape = equation.system, equation.grid.shape
    states = {name: np.broadcast_to(x, shape)[at] for name, x in equation.grid.coordinates().items()}
    point: dict[str, Numbers] = {**system.constants, **system.equations.start, **states, **at_time(t)}
    point |= {name: u.reshape(shape)[at] for name, u in zip(system.equations.controls, equation.u, strict=True)}
    values = np.broadcast_to(evaluate(tree, point), np.broadcast_to(0, shape)[at].shape)
    if not np.isfinite(values).all():
        bad = np.argmin(np.isfinite(values))
        raise system.blame({k: np.broadcast_to(x, values.shape).flat[bad] for k, x in point.items()}, t)
    return values


def pay_exits(equation: GridEquation, objective: Objective, t: float) -> None:
    """Sets the value on the edges that end the process."""
    for axis, ends in enumerate(equation.grid.exits):
        for node, exits in zip((0, -1), ends, strict=True):
            if exits:
                face: tuple[slice | int, ...] = (slice(None),) * axis + (node,)
                cost = on_grid(equation, objective.exit_cost * objective.sign, t, face)
                equation.v.reshape(equation.grid.shape)[face] = cost


def controls_everywhere(equation: GridEquation) -> Array:
    """The controls on the whole grid; an exit, which has none of its own, takes its neighbour's."""
    grid = equation.grid
    u = equation.u.reshape(len(equation.u), *grid.shape)
    for axis, (low, high) in enumerate(grid.exits, 1):
        faces = np.moveaxis(u, axis, 0)
        faces[0], faces[-1] = faces[int(low)], faces[-1 - high]
    return u


def expected_at(values: Array, grid: Grid, states: Mapping[str, Numbers]) -> Numbers:
    """The mean of `values` over the grid at some states, with people rounded at random as in a simulation."""
    whole = [axis.name for axis in grid.axes if isinstance(axis, WholeAxis)]
    result: Numbers = 0.0
    for chance, rounded in _roundings([states[name] for name in whole]):
        point = {**states, **dict(zip(whole, rounded, strict=True))}
        result = result + chance * interpolate(values, [axis.position(point[axis.name]) for axis in grid.axes])
    return result


def _roundings(values: list[Numbers]) -> Iterator[tuple[Numbers, list[Array]]]:
    """Each way that `rounded_together` can come out, with its chance."""
    if not values:
        yield 1.0, []
        return
    switches = np.sort(-np.cumsum(np.array(np.broadcast_arrays(*values)) % 1, axis=0) % 1, axis=0)
    for low, high in pairwise([0.0, *switches, 1.0]):
        yield high - low, rounded_together(values, (low + high) / 2)
