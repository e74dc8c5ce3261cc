"""The `when` events of an ODE: finding where in a step a condition may turn, and firing them there.

A condition can change only where one of its marks does: a comparison, a floor or the side of a corner. A step is cut
just past the first change of any mark. Each has a room, which is positive until it changes, and a mark that changes and
changes back within a step is found at a minimum of its room.
"""

import math
from typing import NamedTuple

import numpy as np

from stochepi.deterministic.crossings import outside
from stochepi.deterministic.ode_run import NEXT_STOP, SMALLEST, STEPS, Run, fill_inputs, held, phase_at, piece
from stochepi.native.cascade import (
    ACCUMULATING,
    DUE,
    END_TARGET,
    FAILURE,
    FIRST_TARGET,
    LAST_ROUND,
    ROUND,
    STATE_ROW,
    Cascade,
    choose_due,
    fail,
    new_value,
)
from stochepi.native.inputs import FIRST_STATE
from stochepi.native.instructions import address_of, call, pointer
from stochepi.native.jit import inline, inner, part
from stochepi.numerics.arrays import Array

VALUE, ROOM, SEEN = range(3)  # the rows of `Triggering.marks`; SEEN is the value at the start of the step
# Those of `Triggering.pace`: when a trigger last began a cascade, the time since it did so before, the longest such
# time, and for how many firings that time has been falling, and has been next to nothing.
LAST_TIME, INTERVAL, LONGEST, FALLING, HASTY = range(5)
# The entries of `Triggering.counts`: the times in `fired_at`, the marks that cut steps, and the first of those, which
# are the conditions' own. The rest belong to floors in rates.
FIRINGS, WATCHED, OWN = range(3)

PROBES = 5  # even points of a step, which give a room exactly if it is linear in the states
_CELLS = 16  # of a step, in which the minima of that quartic are told apart
_NEAR = 0.25  # of a room's range: a minimum of the quartic that is under this is sought in the room itself
_GOLDEN, _SECTIONS = 0.6180339887498949, 70  # so many golden sections reach the rounding of the time
_BISECTIONS = 60
# Firings accumulate if this many in a row come within this share of the run, at which pace it would never end.
_HASTY_FIRINGS, _HASTY_SHARE = 200, 1e-7
# Rounding can end an accumulation early, as when a ball's bounce is too low to leave the floor, and it falls through.
# That is taken to have happened if so many intervals fell, to this share of the longest, and then the condition stays
# true for this many times the last.
_FALLING_INTERVALS, _FALLEN_SHARE, _OVERDUE = 3, 1e-4, 100


class Triggering(NamedTuple):
    """The triggers and marks of a run. A run without any has None instead, and compiles none of this."""

    cascade: Cascade
    span: float  # the run's time scale
    marks: Array  # a part of `w`, over (row, mark)
    rooms: Array  # over (probe, mark)
    pace: Array  # over (row, trigger)
    fired_at: Array  # the latest times of firings; the kernel pauses when it is full
    counts: Array


def triggering_for(cascade: Cascade, marks: Array, own: int, span: float, firings: int) -> Triggering:
    """That of a run which has not begun, and pauses after so many `firings`."""
    pace = np.zeros((HASTY + 1, cascade.triggers.shape[1]))
    pace[LAST_TIME] = np.nan
    rooms, counts = np.zeros((PROBES, marks.shape[1])), np.array([0, marks.shape[1], own], np.int64)
    return Triggering(cascade, span, marks, rooms, pace, np.zeros(firings), counts)


@inline
def _look(run: Run, triggering: Triggering, t: float, phase: float) -> None:
    """Evaluates the conditions, new values and marks, at the state in `w`."""
    fill_inputs(run, t, phase)
    call(triggering.cascade.look, address_of(run.work.w), 0, address_of(run.work.p), 1)


@inner
def _has_turned(run: Run, triggering: Triggering, t: float) -> bool:
    """Whether a mark has changed at time `t` of the present step."""
    work, marks, turned = run.work, triggering.marks, False
    for i in range(len(work.y)):
        work.w[FIRST_STATE + i, 0] = held(run.ode.limits, i, piece(run.dense, work.counts[STEPS], i, t))
    _look(run, triggering, t, phase_at(run.ode.stops, work.counts[NEXT_STOP], t))
    for j in range(triggering.counts[WATCHED]):
        turned |= abs(marks[VALUE, j] - marks[SEEN, j]) > 0
    return turned


@inline
def _quartic(rooms: Array, j: int, x: float) -> tuple[float, float]:
    """The value and the slope of the quartic through a mark's probes, at `x` probes from the first."""
    a, b, c, d, e = rooms[0, j], rooms[1, j], rooms[2, j], rooms[3, j], rooms[4, j]
    value, slope = (e - 4 * d + 6 * c - 4 * b + a) / 24, 0.0  # by Newton's forward differences
    value, slope = (d - 3 * c + 3 * b - a) / 6 + (x - 3) * value, value
    value, slope = (c - 2 * b + a) / 2 + (x - 2) * value, value + (x - 2) * slope
    value, slope = b - a + (x - 1) * value, value + (x - 1) * slope
    return a + x * value, value + x * slope


@part
def _turn_in_dip(run: Run, triggering: Triggering, j: int, low: float, high: float) -> float:
    """A time at which a mark has changed, near the least room of mark `j` between two times; or infinity."""
    best, least, found = high - _GOLDEN * (high - low), math.inf, math.inf
    trial = best
    for _ in range(_SECTIONS):
        if _has_turned(run, triggering, trial):
            found = trial
            break
        worse = trial
        if triggering.marks[ROOM, j] < least:
            worse, best, least = best, trial, triggering.marks[ROOM, j]
        low, high = worse if worse < best else low, worse if worse > best else high
        trial = best + (1 - _GOLDEN) * ((high if high - best > best - low else low) - best)
    return found


@inner
def first_turn(run: Run, triggering: Triggering, start: float, end: float) -> float:
    """Just past the first change of a mark in the present step, or else its `end`."""
    rooms, width, turned = triggering.rooms, end - start, math.inf
    for probe in range(PROBES):
        t = min(start + width * probe / (PROBES - 1), end) if probe < PROBES - 1 else end
        if _has_turned(run, triggering, t) and t > start:
            turned = min(turned, t)
        for j in range(rooms.shape[1]):
            rooms[probe, j] = triggering.marks[ROOM, j]
    cell = width / _CELLS
    for j in range(triggering.counts[WATCHED]):
        least, most = math.inf, -math.inf
        for probe in range(PROBES):
            least, most = min(least, rooms[probe, j]), max(most, rooms[probe, j])
        before = 0.0
        for k in range(_CELLS + 1 if least < most - least else 0):
            value, slope = _quartic(rooms, j, k * (PROBES - 1) / _CELLS)
            low, high = max(start + (k - 2) * cell, start), min(start + (k + 1) * cell, end)
            if before < 0 <= slope and value < _NEAR * (most - least) and low < turned:
                turned = min(turned, _turn_in_dip(run, triggering, j, low, high))
            before = slope
    for _ in range(_BISECTIONS if turned < math.inf else 0):
        middle = (start + turned) / 2
        if not start < middle < turned:
            break
        start, turned = (start, middle) if _has_turned(run, triggering, middle) else (middle, turned)
    return min(turned, end)


@part
def _note_pace(triggering: Triggering, k: int, t: float) -> None:
    """Takes in that trigger `k` has begun a cascade."""
    pace = triggering.pace
    interval, pace[LAST_TIME, k] = t - pace[LAST_TIME, k], t
    if not math.isnan(interval):
        falls = interval < max(pace[INTERVAL, k], _FALLEN_SHARE * pace[LONGEST, k])
        pace[FALLING, k] = pace[FALLING, k] + 1 if falls else 0.0
        pace[HASTY, k] = pace[HASTY, k] + 1 if interval < _HASTY_SHARE * triggering.span else 0.0
        pace[INTERVAL, k], pace[LONGEST, k] = interval, max(pace[LONGEST, k], interval)
    if pace[HASTY, k] > _HASTY_FIRINGS:
        fail(triggering.cascade, ACCUMULATING, 0, t)


@part
def _check_overdue(triggering: Triggering, w: Array, t: float) -> None:
    """Fails if the condition of a trigger whose firings were accumulating has stayed true."""
    pace, cascade = triggering.pace, triggering.cascade
    for k in range(pace.shape[1]):
        fallen = pace[FALLING, k] >= _FALLING_INTERVALS and pace[INTERVAL, k] < _FALLEN_SHARE * pace[LONGEST, k]
        if fallen and t > pace[LAST_TIME, k] + _OVERDUE * pace[INTERVAL, k] and not cascade.notes[FAILURE]:
            pace[FALLING, k] = 0.0
            if w[cascade.first_row + k, 0]:
                since = int(cascade.notes[ROUND]) - cascade.triggers[LAST_ROUND, k]
                fail(cascade, ACCUMULATING, since + 2, pace[LAST_TIME, k])


@inner
def fire_triggers(run: Run, triggering: Triggering, t: float, phase: float) -> None:
    """Fires all that is due at the present state, unless the path has left its domain."""
    work, cascade, marks = run.work, triggering.cascade, triggering.marks
    y, x, one = work.y, pointer(work.w, 0), int(np.int64(1))  # numba would compile a callee again for a literal
    rounds = one - 1
    while not outside(run.ode.limits, y):
        for i in range(len(y)):
            work.w[FIRST_STATE + i, 0] = y[i]
        _look(run, triggering, t, phase)
        if rounds == 0:
            _check_overdue(triggering, work.w, t)
        due = choose_due(cascade, x, one, rounds, t)
        if due == 0:
            break
        for place in range(due):
            k = cascade.triggers[DUE, place]
            for target in range(cascade.triggers[FIRST_TARGET, k], cascade.triggers[END_TARGET, k]):
                i, value = cascade.targets[STATE_ROW, target] - FIRST_STATE, new_value(cascade, x, one, target)
                if value != y[i]:
                    work.least_size[i] = SMALLEST  # a seed has its size from the start, however small
                y[i] = held(run.ode.limits, i, value)
            if rounds == 0:
                _note_pace(triggering, k, t)
        rounds += 1
    for j in range(marks.shape[1]):
        marks[SEEN, j] = marks[VALUE, j]
    if rounds:
        work.noise.fill(0.0)
        noted = triggering.counts[FIRINGS]
        if noted == 0 or triggering.fired_at[noted - 1] < t:
            triggering.fired_at[noted] = t
            triggering.counts[FIRINGS] += 1
