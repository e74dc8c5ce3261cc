"""Evaluating an ODE anywhere, and finding where a step leaves the domain or a switch must change its mode."""

import math

import numpy as np

from stochepi.deterministic.ode_run import (
    EXIT_HIGH,
    EXIT_LOW,
    NEXT_STOP,
    STEPS,
    Run,
    fill_inputs,
    held,
    phase_at,
    piece,
)
from stochepi.deterministic.sliding import (
    ELSEWHERE,
    END,
    GAP,
    LAST_GAP,
    MIDDLE,
    START,
    Switching,
    find_slopes,
    measure_rooms,
)
from stochepi.native.inputs import FIRST_STATE
from stochepi.native.instructions import address_of, call
from stochepi.native.jit import inline, inner, kernel
from stochepi.numerics.arrays import Array

_BISECTIONS = 60  # enough to place a crossing to rounding


@kernel
def evaluate_at(run: Run, switching: Switching | None, t: float, y: Array) -> None:
    """Fills `w` for a time and a state, on the present side of each switch."""
    _evaluate(run, switching, t, y)


@inline
def _evaluate(run: Run, switching: Switching | None, t: float, y: Array) -> None:
    """The body of `evaluate_at`. The probes of each step take it inline, since a call would copy both records."""
    for i in range(len(y)):
        run.work.w[FIRST_STATE + i, 0] = held(run.ode.limits, i, y[i])
    fill_inputs(run, t, phase_at(run.ode.stops, run.work.counts[NEXT_STOP], t))
    if switching is None:
        call(run.ode.slopes, address_of(run.work.w), 0, address_of(run.work.p), 1)
    else:
        find_slopes(switching)


@inline
def outside(limits: Array, y: Array) -> bool:
    """Whether a state is on or beyond an exit."""
    result = False
    for i in range(len(y)):
        result |= not limits[i, EXIT_LOW] < y[i] < limits[i, EXIT_HIGH]
    return result


@inner
def _has_crossed(run: Run, switching: Switching | None, t: float, probe: int) -> bool:
    """Moves the state to time `t` of the present step, and says whether that is past an exit or a switch."""
    y, step, meets_wall = run.work.y, run.work.counts[STEPS], False
    negligible = run.control.least_slope * run.dense.widths[step]
    for i in range(len(y)):
        value = piece(run.dense, step, i, t)
        y[i] = held(run.ode.limits, i, value)
        meets_wall |= y[i] != value and abs(y[i] - run.dense.pieces[step, 0, i]) > negligible
    crossed = outside(run.ode.limits, y)
    if switching is not None:
        _evaluate(run, switching, t, y)
        # A threshold on a wall, as in `S > 0`, is never passed.
        crossed |= meets_wall | measure_rooms(switching, switching.rooms[probe])
    return crossed


@inline
def _least_room(rooms: Array, k: int, start: float, end: float) -> float:
    """Where a parabola through the probes of a step leaves a switch least room; NaN if it has no such place."""
    curvature = rooms[START, k] - 2 * rooms[MIDDLE, k] + rooms[END, k]
    time: float = (start + end) / 2 + (end - start) / 4 * (rooms[START, k] - rooms[END, k]) / curvature
    return time if curvature > 0 else math.nan


@inner
def move_to_end(run: Run, switching: Switching | None, start: float, end: float) -> float:
    """Moves the state along the step's polynomial to `end`, or to just past the first crossing. Returns that time."""
    elsewhere = int(np.int64(ELSEWHERE))  # numba would compile a callee again for each literal
    whole, middle, crossed = end, (start + end) / 2, False
    # A path may cross a switch and come back within a step.
    if switching is not None and _has_crossed(run, switching, middle, int(np.int64(MIDDLE))) and middle > start:
        crossed, end = True, middle
    crossed |= _has_crossed(run, switching, whole, int(np.int64(END)))
    probed = whole  # the time at which the state now is
    if switching is not None:
        for k in range(len(switching.orders)):
            time = _least_room(switching.rooms, k, start, whole)
            if start < time < end:
                probed = time
                if _has_crossed(run, switching, time, elsewhere):
                    crossed, end = True, time
    for _ in range(_BISECTIONS if crossed else 0):
        middle = (start + end) / 2
        if not start < middle < end:
            break
        probed = middle
        start, end = (start, middle) if _has_crossed(run, switching, middle, elsewhere) else (middle, end)
    if probed != end:
        _has_crossed(run, switching, end, elsewhere)
    if switching is not None:
        for k in range(len(switching.orders)):
            switching.state[LAST_GAP, k] = switching.now[GAP, k]
    return end
