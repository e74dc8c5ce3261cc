"""The solution on one grid to a horizon, marched back from it by BDF2."""

import math
from itertools import pairwise

import numpy as np

from stochepi import limits
from stochepi.expressions.tree import evaluate, var
from stochepi.io.progress import Advance
from stochepi.pde.equation import GridEquation
from stochepi.pde.iteration import Tolerance, iterate_policies, raise_order
from stochepi.pde.value_function import ValueFunction, controls_everywhere, expected_at, on_grid, pay_exits
from stochepi.system.objective import Objective

_SAME_MOMENT = 1e-9  # relative, of an event's time and the breakpoint that was made from it
# A stretch between breakpoints gets its steps in whole parts of the horizon, so that even a short one is refined
# with the grid.
_PARTS = 8
_GRADING = 0.25  # over about this share of a stretch the steps grow from nothing, and then they are nearly even
_STEPS_PER_TOLERANCE = 8  # a step's tolerance is this many even shares of the whole: most end well within theirs
_MONOTONE_SLACK = 300  # times that, for the policy iteration, whose remainder the second order takes up


def marched(
    equation: GridEquation, objective: Objective, steps: int, tolerance: Tolerance, advance: Advance
) -> ValueFunction:
    """Takes about so many `steps`, which restart at each breakpoint."""
    system, grid, v, end = equation.system, equation.grid, equation.v, float(objective.horizon or 0)
    stops = np.concatenate([[0], system.schedule().times(system.constants, end), [end]])
    parts = [math.ceil(_PARTS * width / end) for width in np.diff(stops)]
    counts = [max(round(count * steps / _PARTS), 1) for count in parts]
    slices, tolerance = _TimeSlices(equation, steps=sum(counts)), tolerance.times(_STEPS_PER_TOLERANCE / sum(counts))
    v[:] = on_grid(equation, objective.terminal_cost * objective.sign, end).ravel()
    _undo_events(equation, objective, end)
    equation.pose(1.0, np.zeros(grid.nodes), end, (stops[-2] + end) / 2)
    equation.improve(v)
    slices.offer(end)
    for early, late, count in reversed(list(zip(stops, stops[1:], counts, strict=False))):
        share = np.arange(count + 1) / count
        # Short steps first: the value changes fastest just before a horizon or a switch.
        moments = late - (late - early) * (1 + _GRADING) * share**2 / (share + _GRADING)
        moments[-1], change, previous = early, np.zeros(grid.nodes), math.inf
        pay_exits(equation, objective, late)
        for after, t in pairwise(moments):
            h, old = after - t, v.copy()
            ratio = h / previous
            lead = (1 + 2 * ratio) / (1 + ratio)
            source = (lead * old + ratio**2 / (1 + ratio) * change) / h
            equation.pose(objective.discount + lead / h, source, t, phase=(after + t) / 2)
            v += ratio * change
            pay_exits(equation, objective, t)
            slices.second_order &= _step(equation, tolerance)
            change, previous = v - old, h
            if t == early:
                _undo_events(equation, objective, t)
            slices.offer(t)
            advance(grid.nodes)
    return slices.result()


def _step(equation: GridEquation, tolerance: Tolerance) -> bool:
    """Solves one step from the value that was predicted for it, and says whether that was to second order."""
    if equation.grid.is_lattice:
        iterate_policies(equation, tolerance)
        return True
    iterate_policies(equation, tolerance.times(_MONOTONE_SLACK), frozen=equation.v.copy())
    return raise_order(equation, tolerance) is not None


class _TimeSlices:
    """Keeps evenly spread steps of a march back in time, as many as fit in memory."""

    def __init__(self, equation: GridEquation, steps: int) -> None:
        controls = len(equation.u)
        most = max(limits.POLICY_BYTES // (equation.v.nbytes * (1 + controls)), 2)
        self.equation, self.offered, self.second_order = equation, 0, True
        self.wanted = set(np.linspace(0, steps, min(most, steps + 1)).round().astype(int).tolist())
        shape = (len(self.wanted), *equation.grid.shape)
        self.times, self.value, self.controls = np.empty(shape[0]), np.empty(shape), np.empty((controls, *shape))

    def offer(self, t: float) -> None:
        """Takes the present value and controls, if this step is wanted."""
        if self.offered in self.wanted:
            self.wanted.remove(self.offered)
            slot = len(self.wanted)
            self.times[slot] = t
            self.value[slot] = self.equation.v.reshape(self.equation.grid.shape)
            self.controls[:, slot] = controls_everywhere(self.equation)
        self.offered += 1

    def result(self) -> ValueFunction:
        """What was kept."""
        grid = self.equation.grid
        return ValueFunction(grid, self.times, self.value, self.controls, np.zeros(grid.shape), self.second_order)


def _undo_events(equation: GridEquation, objective: Objective, t: float) -> None:
    """Turns the value just after the events at `t` into the value just before them."""
    system, grid = equation.system, equation.grid
    for event in reversed(system.equations.events):
        if math.isclose(evaluate(event.at, system.constants), t, rel_tol=_SAME_MOMENT):
            pay_exits(equation, objective, t)
            landing = {a.name: on_grid(equation, event.assignments.get(a.name, var(a.name)), t) for a in grid.axes}
            equation.v[:] = np.ravel(expected_at(equation.v.reshape(grid.shape), grid, landing))
            pay_exits(equation, objective, t)
