"""The Runge-Kutta kernel: adaptive Dormand-Prince 5(4), or classical RK4 from stop to stop.

Errors are relative to each unknown's own size, so a compartment comes back from any trough. scipy has no delay
solver, and fitting and shooting need thousands of runs a second.
"""

import math

import numpy as np

from stochepi.deterministic.crossings import evaluate_at, move_to_end, outside
from stochepi.deterministic.firing import FIRINGS, Triggering, fire_triggers, first_turn
from stochepi.deterministic.ode_run import (
    CHATTER,
    HOLD_LOW,
    MIXING,
    NEXT,
    NEXT_EVENT,
    NEXT_STOP,
    ROUGH_STEPS,
    ROUNDING,
    SMALLEST,
    STEPS,
    Run,
    fill_inputs,
    held,
    phase_at,
    piece,
    step_at,
)
from stochepi.deterministic.sliding import (
    MODE,
    SHARE,
    START,
    Switching,
    choose_modes,
    copy_rows,
    find_slopes,
    measure_rooms,
    report_shares,
)
from stochepi.deterministic.switches import AS_WRITTEN
from stochepi.native.cascade import FAILURE
from stochepi.native.inputs import FIRST_STATE, TOWARDS_PHASE
from stochepi.native.instructions import address_of, call
from stochepi.native.jit import inline, inner, kernel, part
from stochepi.numerics.arrays import Array
from stochepi.system.schedule import SAME_TIME

DONE, EXITED, PAUSED, NOT_FINITE, MISFIRED = range(5)

# The usual control of a fifth-order step (Hairer, Nørsett and Wanner): aim under the tolerance, and change the
# step by a bounded factor.
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 5.0
_LEAST_ERROR = 1e-9  # as a share of the tolerance; it keeps an exact step from dividing by zero
_STRETCH = 0.999  # a step that covers this share of the way to a stop goes all of it, and leaves no sliver
_SHORTEST_STEP = 1e-13  # of the time: a shorter one would be lost in its rounding
# The noise in the slopes is measured after so many steps, in which no size changes by much, by moving the unknowns
# by a few times this share. Multiples of the golden ratio give each another amount, so that no difference hides it.
STEPS_PER_MEASUREMENT, _LAST_DIGITS, _GOLDEN_RATIO = 64, 4e-16, 0.618034
_PHASE_REACH = 1 / TOWARDS_PHASE


def _tableau(*rows: list[float]) -> Array:
    """The stages, of which the last is the new state; then the weights of the error and of the quartic."""
    return np.array([row + [0.0] * (len(rows) - 2 - len(row)) for row in rows])


DORMAND_PRINCE = _tableau(
    [],
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ],
)
CLASSICAL = _tableau([], [1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6], [], [])


@inline
def _combined(tableau: Array, row: int, k: Array, stages: int, i: int) -> float:
    """The slopes of unknown `i` at the first `stages`, weighed by a row of the tableau."""
    result = 0.0
    for j in range(stages):
        result += tableau[row, j] * k[j, i]
    return result


@inner
def _try_step(run: Run, switching: Switching | None, t: float, h: float, first_stage: int) -> float:
    """Writes the step's polynomial, and returns its error as a share of the tolerance."""
    ode, work, tableau, steps = run.ode, run.work, run.control.tableau, run.work.counts[STEPS]
    y, k, w, c = work.y, work.k, work.w, run.dense.pieces[steps]
    n, last, worst = len(y), len(k) - 1, 0.0
    for stage in range(first_stage, last + 1):
        for i in range(n):
            w[FIRST_STATE + i, 0] = held(ode.limits, i, y[i] + h * _combined(tableau, stage, k, stage, i))
        time = t
        for j in range(stage):
            time += h * tableau[stage, j]
        fill_inputs(run, time, phase_at(ode.stops, work.counts[NEXT_STOP], time))
        if switching is None:
            call(ode.slopes, address_of(w), 0, address_of(work.p), 1)
        else:
            find_slopes(switching)
        for i in range(n):
            k[stage, i] = w[FIRST_STATE + n + i, 0]
            if not math.isfinite(k[stage, i] + w[FIRST_STATE + i, 0]):
                return math.inf
    run.dense.widths[steps] = h
    for i in range(n):
        c[0, i], c[1, i] = y[i], h * _combined(tableau, last, k, last, i)
        c[2, i] = h * k[0, i] - c[1, i]
        c[3, i] = c[1, i] - h * k[last, i] - c[2, i]
        c[4, i] = h * _combined(tableau, last + 2, k, last + 1, i)
        # What leaves zero in a straight line can be followed from the start.
        if abs(y[i]) > work.least_size[i] or (y[i] == 0 and abs(k[0, i]) > run.control.least_slope):
            work.least_size[i] = SMALLEST
        size = max(abs(y[i]), abs(y[i] + c[1, i])) + (work.least_size[i] if h <= run.control.short else SMALLEST)
        allowed = run.control.tolerance * size + h * (work.noise[ROUNDING, i] + work.noise[MIXING, i])
        worst = max(worst, abs(h * _combined(tableau, last + 1, k, last + 1, i)) / allowed)
    return worst


@part
def _measure_rounding(run: Run, switching: Switching | None, t: float) -> None:
    """How much the slopes change with the last digits of the state, as that of `N - S - I` does where it is tiny.

    They are found at five even points around the state. A jump lies in one interval, so on each side the smaller of
    two changes counts. A corner may leave one side flat, so the larger of the sides does.
    """
    y, k, n = run.work.y, run.work.k, len(run.work.y)
    for j in range(5):
        for i in range(n):
            k[j, i] = y[i] * (1 + (j - 2) * _LAST_DIGITS * (2 + 8 * (i * _GOLDEN_RATIO % 1)))
        evaluate_at(run, switching, t * (1 + (j - 2) * _LAST_DIGITS), k[j])
        for i in range(n):
            k[j, i] = run.work.w[FIRST_STATE + n + i, 0]
    for i in range(n):
        below = min(abs(k[1, i] - k[0, i]), abs(k[2, i] - k[1, i]))
        above = min(abs(k[3, i] - k[2, i]), abs(k[4, i] - k[3, i]))
        run.work.noise[ROUNDING, i] = max(below, above) if math.isfinite(below + above) else 0.0


@part
def _apply_event(run: Run, event: int, t: float) -> bool:
    """Says whether the new state is finite. If it is not, `w` keeps the state from before."""
    y, w = run.work.y, run.work.w
    for i in range(len(y)):
        w[FIRST_STATE + i, 0] = y[i]
    fill_inputs(run, t, t)
    call(event, address_of(w), 0, address_of(run.work.p), 1)
    finite = True
    for i in range(len(y)):
        finite &= math.isfinite(w[FIRST_STATE + i, 0])
    for i in range(len(y)):
        if finite:
            if w[FIRST_STATE + i, 0] != y[i]:
                run.work.least_size[i] = SMALLEST  # a seed has its size from the start, however small
            y[i] = max(w[FIRST_STATE + i, 0], run.ode.limits[i, HOLD_LOW])
        else:
            w[FIRST_STATE + i, 0] = y[i]
    return finite


@inline
def _find_step(run: Run, switching: Switching | None, t: float, first_stage: int) -> float:
    """The end of a step from `t` that meets the tolerance or is the shortest; NaN if none is finite."""
    control, work = run.control, run.work
    stop = run.ode.stops[work.counts[NEXT_STOP]]
    shortest = max(control.shortest, _SHORTEST_STEP * t, work.widths[CHATTER])
    h, tries = max(work.widths[NEXT], shortest), 0
    while True:
        end = stop if h > _STRETCH * (stop - t) else t + h
        width = end - t
        error = _try_step(run, switching, t, width, first_stage)
        tries += 1
        if switching is not None and error == math.inf:
            switching.now[MODE].fill(AS_WRITTEN)  # a guard such as `where(x > 0, sqrt(x), 0)` has to be able to act
        if error <= 1 or (min(h, width) <= shortest and (error < math.inf or tries > 1)):
            break
        h = max(width * max(_SAFETY * error ** (-1 / 5), _MOST_SHRINKING), shortest)
    work.counts[ROUGH_STEPS] += tries > 1
    grown = width * min(_SAFETY * max(error, _LEAST_ERROR) ** (-1 / 5), _MOST_GROWTH)
    work.widths[NEXT] = min(max(grown, h if end == stop else 0.0), control.longest)
    for i in range(len(work.y)):
        work.k[0, i] = work.k[len(work.k) - 1, i]
    return end if error < math.inf else math.nan


@kernel
def integrate(
    run: Run, switching: Switching | None, triggering: Triggering | None, pause: int, given_end: float
) -> int:
    """Goes on until the last stop, or until it has taken `pause` steps in all. Returns how it ended.

    It also pauses when it has no room to note another firing. Unless `given_end` is NaN, the caller has written the
    polynomial of the first step, which ends there.
    """
    ode, work, counts = run.ode, run.work, run.work.counts
    zero = int(np.int64(0))  # numba would compile each callee a second time for a literal 0
    first_stage, end = zero, given_end  # after a step, its last stage serves as the first of the next
    while True:
        if not math.isnan(end):
            if triggering is not None:
                end = first_turn(run, triggering, run.dense.times[counts[STEPS]], end)
            reached = move_to_end(run, switching, run.dense.times[counts[STEPS]], end)
            counts[ROUGH_STEPS] += reached < end
            counts[STEPS] += 1
            run.dense.times[counts[STEPS]] = reached
        steps, stop = counts[STEPS], counts[NEXT_STOP]
        t = run.dense.times[steps]
        if triggering is not None and not math.isnan(end):
            fire_triggers(run, triggering, t, phase_at(ode.stops, stop, t))
            first_stage = zero
        if t == ode.stops[stop]:
            while counts[NEXT_EVENT] < len(ode.events) and ode.event_stops[counts[NEXT_EVENT]] == stop:
                if not _apply_event(run, ode.events[counts[NEXT_EVENT]], t):
                    return NOT_FINITE
                counts[NEXT_EVENT] += 1
                work.noise.fill(0.0)
            counts[NEXT_STOP], first_stage = min(stop + 1, len(ode.stops) - 1), zero
            if triggering is not None:
                after = phase_at(ode.stops, stop + 1, t) if t < ode.stops[-1] else t + 2 * SAME_TIME * triggering.span
                fire_triggers(run, triggering, t, after)
        if triggering is not None and triggering.cascade.notes[FAILURE]:
            return MISFIRED
        if switching is not None:
            # Otherwise `move_to_end` has just evaluated it here.
            if t == ode.stops[stop] or math.isnan(end) or triggering is not None:
                evaluate_at(run, switching, t, work.y)
            choose_modes(switching, work.widths[NEXT])
            if work.widths[CHATTER]:
                switching.now[MODE].fill(AS_WRITTEN)
                switching.state[SHARE].fill(0.0)
            measure_rooms(switching, switching.rooms[START])
            copy_rows(switching.state, run.dense.sliding[steps])
            first_stage = zero
        if outside(ode.limits, work.y):
            return EXITED
        if t == ode.stops[-1]:
            return DONE
        if steps % STEPS_PER_MEASUREMENT == STEPS_PER_MEASUREMENT - 1:
            _measure_rounding(run, switching, t)
            first_stage = zero
        if steps >= pause or (triggering is not None and triggering.counts[FIRINGS] == len(triggering.fired_at)):
            return PAUSED
        end, first_stage = _find_step(run, switching, t, first_stage), zero + 1
        if math.isnan(end):
            return NOT_FINITE


@kernel
def sample(
    run: Run, switching: Switching | None, times: Array, phases: Array, rows: Array, out: Array, first: int
) -> None:
    """Writes some rising `rows` of `w` at each time from the `first` on, from the side on which its phase lies."""
    y, w, steps = run.work.y, run.work.w, run.work.counts[STEPS]
    complete = len(rows) > 0 and (rows[0] < FIRST_STATE or rows[-1] >= FIRST_STATE + len(y))  # or unknowns alone
    for j in range(first, len(times)):
        step, t = step_at(run.ode.stops, run.dense.times, steps, times[j], phases[j])
        for k in range(len(y) if complete else len(rows)):
            i = k if complete else rows[k] - FIRST_STATE
            w[FIRST_STATE + i, 0] = held(run.ode.limits, i, y[i] if step == steps else piece(run.dense, step, i, t))
        if complete:
            # Inputs are read only TOWARDS_PHASE of the way to a phase, so this one is put as much further out.
            fill_inputs(run, times[j], times[j] + _PHASE_REACH * (phases[j] - times[j]))
            if switching is not None:
                report_shares(switching, run.dense.sliding[step])
        for k in range(len(rows)):
            out[k, j] = w[rows[k], 0]
