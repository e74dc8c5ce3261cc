"""The solution on one grid to a horizon, marched back from it.

BDF2 takes one solve for a step, but starts again at first order after each breakpoint. So the many short stretches
that a daily input makes are crossed by Alexander's two-stage SDIRK method, which is L-stable too and needs no start.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stochepi import limits
from stochepi.errors import ModelError
from stochepi.expressions.tree import evaluate, var
from stochepi.io.progress import Advance
from stochepi.numerics.arrays import Array
from stochepi.pde.equation import GridEquation
from stochepi.pde.iteration import Tolerance, iterate_policies, raise_order
from stochepi.pde.value_function import ValueFunction, controls_everywhere, expected_at, on_grid, pay_exits
from stochepi.system.objective import Objective
from stochepi.system.system import System

_SAME_MOMENT = 1e-9  # relative, of an event's time and the breakpoint that was made from it
# A stretch between breakpoints gets its steps in whole parts of the horizon, so that even a short one is refined
# with the grid.
_PARTS = 8
# That would take too many steps where over _CROWD stretches are each shorter than this share of the horizon.
_SHORT, _CROWD = 1 / 16, 12
_GRADING = 0.25  # over about this share of a stretch the steps grow from nothing, and then they are nearly even
_STAGE = 1 - math.sqrt(0.5)  # the share of a step that the first stage takes, which gives second order
_BEFORE_JUMP = 1e-4  # of a step: how long before a breakpoint the policy is noted, so that it jumps there too
_STEPS_PER_TOLERANCE = 8  # a step's tolerance is this many even shares of the whole: most end well within theirs
_MONOTONE_SLACK = 300  # times that, for the policy iteration, whose remainder the second order takes up


@dataclass(frozen=True)
class Stretches:
    """The times between breakpoints."""

    stops: Array  # from 0 to the horizon
    crowded: Array  # for each stretch, whether it is one of many short ones
    splits: int = 1  # the least steps in such a one, which finer grids need not raise

    def counts(self, steps: int) -> list[int]:
        """The steps in each, for about so many `steps` if there were no breakpoints."""
        shares = np.diff(self.stops) / self.stops[-1]
        in_parts = np.maximum(np.round(np.ceil(_PARTS * shares) * steps / _PARTS), 1)
        counts = np.where(self.crowded, self.splits * np.ceil(steps * shares), in_parts)
        return [int(count) for count in counts]

    def solves(self, steps: int) -> int:
        """How many equations a march solves."""
        return int(np.dot(self.counts(steps), 1 + self.crowded))


def stretches_of(system: System, end: float) -> Stretches:
    """Those of a system up to a horizon."""
    stops = np.concatenate([[0], system.schedule().times(system.constants, end), [end]])
    if len(stops) - 2 > limits.BREAKPOINTS:
        raise ModelError(
            f'method="hjb" steps to each time at which an input changes, and {len(stops) - 2:,} of those are over the '
            f"limit of {limits.BREAKPOINTS:,}. Shorten the horizon, or give the input at coarser times."
        )
    short = np.diff(stops) < _SHORT * end
    return Stretches(stops, short & (short.sum() > _CROWD))


def marched(
    equation: GridEquation,
    objective: Objective,
    stretches: Stretches,
    steps: int,
    tolerance: Tolerance,
    advance: Advance,
) -> ValueFunction:
    """Takes about so many `steps`, and more where breakpoints ask for them."""
    stops, counts, end = stretches.stops, stretches.counts(steps), stretches.stops[-1]
    slices = _TimeSlices(equation, steps=sum(counts) + int(stretches.crowded.sum()))
    tolerance = tolerance.times(_STEPS_PER_TOLERANCE / sum(counts))
    march = _March(equation, objective, tolerance, slices, advance)
    equation.v[:] = on_grid(equation, objective.terminal_cost * objective.sign, end).ravel()
    _undo_events(equation, objective, end)
    equation.pose(1.0, np.zeros(equation.grid.nodes), end, (stops[-2] + end) / 2)
    equation.improve(equation.v)
    slices.offer(end)
    for early, late, count, crowded in reversed(list(zip(stops, stops[1:], counts, stretches.crowded, strict=False))):
        pay_exits(equation, objective, late)
        (march.by_stages if crowded else march.by_bdf2)(early, late, count)
    return slices.result()


class _March:
    """Carries the value back over one stretch at a time."""

    def __init__(
        self,
        equation: GridEquation,
        objective: Objective,
        tolerance: Tolerance,
        slices: "_TimeSlices",
        advance: Advance,
    ) -> None:
        self.equation, self.objective, self.tolerance = equation, objective, tolerance
        self.slices, self.advance = slices, advance
        self.slope = np.zeros(equation.grid.nodes)  # of the value, backwards in time, over the last step by stages

    def by_bdf2(self, early: float, late: float, count: int) -> None:
        v, share = self.equation.v, np.arange(count + 1) / count
        # Short steps first: the value changes fastest just before a horizon or a switch.
        moments = late - (late - early) * (1 + _GRADING) * share**2 / (share + _GRADING)
        moments[-1], change, previous = early, np.zeros(len(v)), math.inf
        for after, t in pairwise(moments):
            h, old = after - t, v.copy()
            ratio = h / previous
            lead = (1 + 2 * ratio) / (1 + ratio)
            v += ratio * change
            self._solve(lead / h, (lead * old + ratio**2 / (1 + ratio) * change) / h, t, phase=(after + t) / 2)
            change, previous = v - old, h
            self._finish_step(t, early)
        self.slope[:] = 0

    def by_stages(self, early: float, late: float, count: int) -> None:
        v = self.equation.v
        for after, t in pairwise(np.linspace(late, early, count + 1)):
            h, old, phase = after - t, v.copy(), (after + t) / 2
            stage = _STAGE * h
            v += stage * self.slope
            self._solve(1 / stage, old / stage, after - stage, phase)
            if after == late:
                self.slices.offer_before_jump(late - _BEFORE_JUMP * h, old)
            slope = (v - old) / stage
            v[:] = old + h * slope
            self._solve(1 / stage, (old + (h - stage) * slope) / stage, t, phase)
            self.slope = (v - old) / h
            self._finish_step(t, early)

    def _solve(self, decay: float, source: Array, t: float, phase: float) -> None:
        """Solves for the value at `t`, from the one that was predicted for it."""
        equation, tolerance = self.equation, self.tolerance
        equation.pose(self.objective.discount + decay, source, t, phase)
        pay_exits(equation, self.objective, t)
        if equation.grid.is_lattice:
            iterate_policies(equation, tolerance)
        else:
            iterate_policies(equation, tolerance.times(_MONOTONE_SLACK), frozen=equation.v.copy())
            self.slices.second_order &= raise_order(equation, tolerance) is not None

    def _finish_step(self, t: float, early: float) -> None:
        if t == early:
            _undo_events(self.equation, self.objective, t)
        self.slices.offer(t)
        self.advance(self.equation.grid.nodes)


class _TimeSlices:
    """Keeps evenly spread steps of a march back in time, as many as fit in memory."""

    def __init__(self, equation: GridEquation, steps: int) -> None:
        controls = len(equation.u)
        most = max(limits.POLICY_BYTES // (equation.v.nbytes * (1 + controls)), 2)
        self.equation, self.offered, self.second_order, self.keeps_all = equation, 0, True, most > steps
        self.wanted = set(np.linspace(0, steps, min(most, steps + 1)).round().astype(int).tolist())
        shape = (len(self.wanted), *equation.grid.shape)
        self.times, self.value, self.controls = np.empty(shape[0]), np.empty(shape), np.empty((controls, *shape))
        self.last = equation.u.copy()  # the controls that were last offered, if not all are kept
        self.jumps, self.sizes = np.zeros(controls), np.zeros(controls)  # of each, summed over the breakpoints

    def offer(self, t: float, value: Array | None = None) -> None:
        """Takes the present controls and value, if this step is wanted."""
        equation = self.equation
        if self.offered in self.wanted:
            self.wanted.remove(self.offered)
            slot = len(self.wanted)
            self.times[slot] = t
            self.value[slot] = (equation.v if value is None else value).reshape(equation.grid.shape)
            self.controls[:, slot] = controls_everywhere(equation)
        if not self.keeps_all:
            self.last[:] = equation.u
        self.offered += 1

    def offer_before_jump(self, t: float, value: Array) -> None:
        """As `offer`, just before one of many breakpoints."""
        if not self.keeps_all:
            self.jumps += abs(self.equation.u - self.last).sum(axis=1)
            self.sizes += np.maximum(abs(self.equation.u), abs(self.last)).sum(axis=1)
        self.offer(t, value)

    def result(self) -> ValueFunction:
        """What was kept."""
        grid, lost = self.equation.grid, float(np.max(self.jumps / np.where(self.sizes, self.sizes, 1), initial=0))
        doubt = np.zeros(grid.shape)
        return ValueFunction(grid, self.times, self.value, self.controls, doubt, self.second_order, lost_jumps=lost)


def _undo_events(equation: GridEquation, objective: Objective, t: float) -> None:
    """Turns the value just after the events at `t` into the value just before them."""
    system, grid = equation.system, equation.grid
    for event in reversed(system.equations.events):
        if math.isclose(evaluate(event.at, system.constants), t, rel_tol=_SAME_MOMENT):
            pay_exits(equation, objective, t)
            landing = {a.name: on_grid(equation, event.assignments.get(a.name, var(a.name)), t) for a in grid.axes}
            equation.v[:] = np.ravel(expected_at(equation.v.reshape(grid.shape), grid, landing))
            pay_exits(equation, objective, t)
