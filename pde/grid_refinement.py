"""Solving on finer and finer grids, and the error that their differences show."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from stochepi import limits
from stochepi.errors import ModelError, SolveError
from stochepi.expressions.tree import TIME, var
from stochepi.model.problem import Problem
from stochepi.numerics.arrays import Array
from stochepi.numerics.axes import interpolate
from stochepi.pde.fields import Fields, marched, stationary
from stochepi.pde.grid import Grid, Team, choose_axis, resample
from stochepi.pde.hamiltonian import build_hamiltonian
from stochepi.pde.iteration import Equation
from stochepi.system.system import OpenSystem

Box = Mapping[str, tuple[float, float]]
# By the number of states: the first grid, the least that may be the last, and the finest without and with time.
_SIZES = {1: (33, 513, 65537, 8193), 2: (17, 65, 1025, 257), 3: (9, 33, 129, 65)}


@dataclass(frozen=True)
class Answer:
    """The finest solution, and at the initial state its minimised value, error and observed order."""

    fields: Fields
    cost: float
    error: float
    size: float  # what a relative tolerance is a share of
    order: float


def grid_states(problem: Problem) -> list[str]:
    """The states that the cost depends on. Refuses what a grid cannot take."""
    goal, model = problem._goal, problem.model
    system = OpenSystem(model)
    costs = [system.close(tree) for tree in (goal.cost, goal.terminal_cost, goal.exit_cost)]
    extras = {
        "constraints": goal.constraints,
        "delays": system.lags,
        "decisions": goal.decisions,
        "intervals": problem.intervals,
    }
    for feature, present in extras.items():
        if present:
            advice = " on the model without noise, model.with_noise(None)" * model.has_noise
            raise ModelError(f'method="hjb" cannot take {feature}. Use method="direct"{advice}.')
    states = model._equations.needed([*costs, *(var(edge.state) for edge in goal.exits)]) or list(model.states)[:1]
    if len(states) > 3:
        raise ModelError(
            f'method="hjb" takes up to three states, and this cost depends on {len(states)}: {", ".join(states)}. '
            'Write a total as a parameter to drop one, use method="direct" on model.with_noise(None), '
            "or rank rules of your own with compare()."
        )
    if "value" in [*states, *model.controls]:
        raise ModelError('method="hjb" calls its result "value". Rename the state or control of that name.')
    if not (goal.horizon or goal.discount or goal.exits):
        raise SolveError(
            "The problem has no finite value: no policy ever exits, since no edge of the domain lets out. "
            "Add a horizon or a discount."
        )
    return states


def solve_hjb(
    problem: Problem, box: Box, size: int | None, tol: float, workers: int, advance: Callable[[float], None]
) -> Answer:
    """Solves up to a grid of `size`, or else until the error is within `tol` or the grid at its limit."""
    goal, model, d = problem._goal, problem.model, len(box)
    system = OpenSystem(model)
    system.close(goal.terminal_cost, "terminal_cost")
    system.close(goal.exit_cost, "exit_cost")
    exits = {edge.name for edge in goal.exits}
    shape = Grid(
        tuple(choose_axis(k, *ends, model.states[k], k in model.signed) for k, ends in box.items()),
        tuple((f"{k}.low" in exits, f"{k}.high" in exits) for k in box),
    )
    hamiltonian = build_hamiltonian(system, goal, shape.axes)
    if not goal.horizon and (hamiltonian.timed or model.events or TIME.name in goal.exit_cost.names):
        raise ModelError('method="hjb": the problem depends on time, so it needs a horizon. Add horizon=.')
    sizes = grid_sizes(size, d, bool(goal.horizon))
    team, fields, answer, previous = Team(workers), None, None, math.nan
    with team.pool:
        for n in sizes:
            equation, coarse = Equation(system, hamiltonian, shape.resized(n), team), fields
            # Iterating far below the error that the grid itself will leave gains nothing.
            tolerance = min(max(0.02 * answer.error / answer.size, 1e-9), 1e-4) if answer else 1e-4
            if goal.horizon:
                fields = marched(equation, goal, tolerance, advance)
            else:
                fields = stationary(equation, goal, coarse, tolerance)
                advance(fields.grid.nodes)
            if coarse:
                answer, previous = _compare(fields, coarse, model.states, previous, tolerance, equation.doubt)
                if size is None and n >= _SIZES[d][1] and answer.error <= tol * answer.size:
                    break
    assert answer is not None
    if size is None and not answer.error < 0.5 * answer.size:
        raise SolveError(
            "The value does not settle as the grid is refined: "
            f"{answer.cost * goal.sign:.4g} ± {answer.error:.2g} on {n} nodes. "
            "If the process seldom exits, add a horizon or a discount; otherwise narrow the domain."
        )
    return answer


def grid_sizes(size: int | None, d: int, timed: bool) -> list[int]:
    """The grids to solve on, coarsest first; refuses one beyond the limits."""
    sizes = [size or _SIZES[d][2 + timed]]
    if sizes[0] ** d > limits.GRID_NODES or (timed and sizes[0] ** (d + 1) > 300 * limits.GRID_NODES):
        most = int(min(limits.GRID_NODES ** (1 / d), (300 * limits.GRID_NODES) ** (1 / (d + 1)) if timed else math.inf))
        raise ModelError(f"grid: {sizes[0]:,} nodes per axis is over the limit, which is {most:,} for this problem.")
    while (half := (sizes[0] + 1) // 2) >= (_SIZES[d][0] if len(sizes) > 2 else 5):
        sizes.insert(0, half)
    return sizes


def _compare(
    fine: Fields, coarse: Fields, start: Mapping[str, float], previous: float, tolerance: float, doubt: Array | float
) -> tuple[Answer, float]:
    """The answer on the finer grid, and its difference from the coarser for the next comparison.

    A difference at one point can vanish by chance, so this takes the largest among the nodes around the
    start, and no less than is typical of the whole grid. Richardson's factor for the observed order
    turns it into an error, with a margin.
    """
    grid, value = fine.grid, fine.value[0]
    differences = abs(value - resample(coarse.value[0], grid.shape[0], len(grid.axes)))
    differences += np.reshape(doubt, grid.shape) if np.ndim(doubt) else 0
    position = [np.asarray(axis.position(start[axis.name])) for axis in grid.axes]
    cost = float(interpolate(value, position))
    sparse = (slice(None, None, 1 + 2 * (grid.shape[0] // 256)),) * len(grid.axes)
    typical = float(np.median(abs(value[sparse])))
    size = max(abs(cost), 0.01 * typical) or 1e-300
    near = differences[tuple(slice(max(round(float(p)) - 2, 0), round(float(p)) + 3) for p in position)]
    difference = max(float(near.max()), float(np.median(differences[sparse])) * size / max(typical, size), 1e-14 * size)
    order = math.log2(previous / difference) if previous > 0 else 1.0
    error = max(difference, previous / 8 if previous > 0 else 0) * 1.8 / (2 ** min(max(order, 0.6), 2) - 1)
    return Answer(fine, cost, error + min(tolerance * size, difference), size, order), difference
