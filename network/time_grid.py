"""The steps and events of a sweep. Steps end at every breakpoint, and are short where the model moves fast."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.expressions.tree import Point, values_of
from stochepi.native.inputs import TOWARDS_PHASE
from stochepi.network.stand_in import END_STAGE, FIRST_EVENT_STAGE, STEP_STAGE
from stochepi.network.sweep_kernel import Course
from stochepi.numerics.arrays import Array
from stochepi.system.schedule import SAME_TIME
from stochepi.system.system import System


@dataclass(frozen=True)
class Pace:
    """How many `steps` have been taken by each of some `times`, which run from 0 to the end."""

    times: Array
    steps: Array

    @property
    def end(self) -> float:
        """The last time."""
        return float(self.times[-1])

    def finer(self, factor: float) -> "Pace":
        """With so many times as many steps."""
        return Pace(self.times, self.steps * factor)

    def spread(self, count: int) -> Array:
        """So many times, from the first to the last, with equal numbers of steps between them."""
        return np.asarray(np.interp(np.linspace(0, self.steps[-1], count), self.steps, self.times))


def even_pace(end: float, steps: float) -> Pace:
    """Steps of one length."""
    return Pace(np.array([0.0, end]), np.array([0.0, steps]))


def steps_between(pace: Pace, breaks: Array) -> Array:
    """How many steps each stretch between breakpoints gets."""
    reached = np.interp([0, *breaks, pace.end], pace.times, pace.steps)
    return np.asarray(np.maximum(np.rint(np.diff(reached)), 1), np.int64)


def nodes_of(pace: Pace, breaks: Array, counts: Array) -> Array:
    """The times at which steps start and end. With the same `counts` they move smoothly with the breakpoints."""
    ends = np.array([0, *breaks, pace.end])
    firsts = np.append(0, np.cumsum(counts))
    reached = np.interp(np.arange(firsts[-1] + 1), firsts, np.interp(ends, pace.times, pace.steps))
    nodes: Array = np.interp(reached, pace.steps, pace.times)
    nodes[firsts] = ends
    return nodes


def course_of(system: System, constants: Point, nodes: Array, knots: Array) -> Course:
    """The operations of a stand-in over these `nodes`, for a network with these `knots`."""
    steps, near = len(nodes) - 1, SAME_TIME * nodes[-1]
    event_times = values_of((event.at for event in system.equations.events), constants)
    due = np.flatnonzero(event_times <= nodes[-1] + near)
    # Each operation starts at a node. There the events come first, in the order written, and then the step or the end.
    node = np.append(np.searchsorted(nodes, event_times[due] - near), np.arange(steps + 1))
    stage = np.concatenate([FIRST_EVENT_STAGE + due, np.full(steps, STEP_STAGE), [END_STAGE]])
    order = np.argsort(node, kind="stable")
    node, stage = node[order], stage[order]

    time, step = nodes[node], np.where(stage == STEP_STAGE, np.append(np.diff(nodes), 0)[node], 0)
    phase = time + step / 2
    knot, later = _among(knots, time, time + TOWARDS_PHASE * step / 2)
    lag_from, lag_share = _pasts(system, constants, nodes, np.flatnonzero(stage == STEP_STAGE), (time, phase))
    return Course(stage, time, phase, step, np.minimum(node, steps - 1), knot, later, lag_from, lag_share)


def _among(knots: Array, times: Array, sides: Array) -> tuple[Array, Array]:
    """The knot before each time, and the share of the way to the next. At a jump, `sides` choose."""
    knot = np.clip(np.searchsorted(knots, sides, "right") - 1, 0, len(knots) - 1)
    width = knots[np.minimum(knot + 1, len(knots) - 1)] - knots[knot]
    return knot, np.clip((times - knots[knot]) / np.where(width > 0, width, np.inf), 0, 1)


def _pasts(
    system: System, constants: Point, nodes: Array, step_operations: Array, clocks: Sequence[Array]
) -> tuple[Array, Array]:
    """Where on the tape each operation reads each lag, between which both states and controls run straight."""
    time, phase = clocks
    lag_from, lag_share = np.zeros((len(time), len(system.lags), 2), np.int64), np.zeros((len(time), len(system.lags)))
    for j, delay in enumerate(values_of((lag.delay for lag in system.lags), constants)):
        if system.lags[j].name in system.equations.states:  # from before a step to after it
            step, share = _among(nodes, time - delay, time - delay)
            before = step_operations[np.minimum(step, len(step_operations) - 1)]
            lag_from[:, j] = np.column_stack([before, before + 1])
            lag_share[:, j] = np.where(step < len(step_operations), share, 1)
        else:  # a control belongs to the middle of its step, and is on the tape after it
            step, lag_share[:, j] = _among((nodes[:-1] + nodes[1:]) / 2, phase - delay, phase - delay)
            lag_from[:, j] = (
                step_operations[np.minimum(np.column_stack([step, step + 1]), len(step_operations) - 1)] + 1
            )
    return np.minimum(lag_from, np.arange(len(time))[:, None, None]), lag_share
