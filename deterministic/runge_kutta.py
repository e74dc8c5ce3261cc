"""The Runge-Kutta kernel: adaptive Dormand-Prince 5(4), or classical RK4 from stop to stop.

Each step leaves a polynomial behind. Delays read those polynomials, and so does all output, so recording
never changes a step. scipy has no delay solver, and fitting and shooting need thousands of runs a second.
"""

import math
from typing import NamedTuple

import numpy as np

from stochepi.native.inputs import FIRST_STATE, TOWARDS_PHASE, Inputs, cell_of, look_up
from stochepi.native.instructions import address_of, call
from stochepi.native.jit import inline, inner, kernel
from stochepi.numerics.arrays import Array

DONE, EXITED, FULL, NOT_FINITE = range(4)
HOLD_LOW, HOLD_HIGH, EXIT_LOW, EXIT_HIGH = range(4)  # the columns of `Ode.limits`
COEFFICIENTS = 5  # of a step's polynomial, of which the last is that of the quartic term

# The usual control of a fifth-order step (Hairer, Nørsett and Wanner): aim under the tolerance, and change the
# step by a bounded factor.
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 5.0
_LEAST_ERROR = 1e-9  # as a share of the tolerance; it keeps an exact step from dividing by zero
_STRETCH = 0.999  # a step that covers this share of the way to a stop goes all of it, and leaves no sliver
# While a path slides along a switch, the shortest step grows by this factor each time, to so many times its own.
_SLIDING_GROWTH, _SLIDING_REACH = 1.05, 1e7
_OF_PEAK = 1e-6  # under this share of its peak so far, an unknown's error is held absolutely
_BISECTIONS = 60  # enough to place an exit to rounding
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


class Ode(NamedTuple):
    """What to integrate. The unknowns are the states and then the integrals."""

    slopes: int  # address
    events: Array  # addresses, in order of time
    event_stops: Array  # the stop at which each is due
    stops: Array
    limits: Array  # per unknown: where it is held, and where it exits
    switches: bool  # whether the slopes can jump with the state
    inputs: Inputs


class StepControl(NamedTuple):
    """How to step."""

    tableau: Array
    tolerance: float
    longest: float
    shortest: float


class Workspace(NamedTuple):
    """The state of an integration, and its scratch."""

    y: Array
    least_size: Array  # per unknown, below which its error is absolute
    k: Array  # the slopes at each stage
    w: Array  # one column: scratch, the unknowns from row FIRST_STATE, their slopes, the inputs
    p: Array  # the time, the phase and the constants


class DenseOutput(NamedTuple):
    """The polynomials that the steps leave behind."""

    times: Array  # per step: where it starts, and last of all where the run ends
    widths: Array
    pieces: Array  # over (step, coefficient, unknown)


class Run(NamedTuple):
    """An integration, and the record that it leaves."""

    ode: Ode
    control: StepControl
    work: Workspace
    dense: DenseOutput


@inner
def _piece(dense: DenseOutput, step: int, i: int, t: float) -> float:
    s, c = (t - dense.times[step]) / dense.widths[step], dense.pieces[step]
    value: float = c[0, i] + s * (c[1, i] + (1 - s) * (c[2, i] + s * (c[3, i] + (1 - s) * c[4, i])))
    return value


@inline
def _fill_inputs(run: Run, steps: int, t: float, phase: float) -> None:
    inputs, w, p = run.ode.inputs, run.work.w, run.work.p
    p[0], p[1] = t, phase
    for j in range(len(inputs.lags)):
        row, then = inputs.lags[j, 0], max(t - inputs.lag_delays[j], 0.0)
        value = w[row, 0]
        if steps and inputs.lag_delays[j] > 0:
            step = cell_of(run.dense.times, steps, then + TOWARDS_PHASE * (phase - t))
            value = _piece(run.dense, step, row - FIRST_STATE, then)
        w[inputs.lags[j, 1], 0] = value
    if len(inputs.lookups):
        look_up(inputs, w, 0, 1, t, phase)


@inline
def _stage(run: Run, steps: int, stage: int, t: float, h: float) -> bool:
    """Computes one stage's slopes, and says whether they are finite."""
    y, k, w, tableau, limits = run.work.y, run.work.k, run.work.w, run.control.tableau, run.ode.limits
    n, share, finite = len(y), 0.0, True
    for i in range(n):
        change, share = 0.0, 0.0
        for j in range(stage):
            change += tableau[stage, j] * k[j, i]
            share += tableau[stage, j]
        w[FIRST_STATE + i, 0] = min(max(y[i] + h * change, limits[i, HOLD_LOW]), limits[i, HOLD_HIGH])
    _fill_inputs(run, steps, t + share * h, t + h / 2)
    call(run.ode.slopes, address_of(w), 0, address_of(run.work.p), 1)
    for i in range(n):
        k[stage, i] = w[FIRST_STATE + n + i, 0]
        finite &= math.isfinite(k[stage, i] + w[FIRST_STATE + i, 0])
    return finite


@inner
def _try_step(run: Run, steps: int, t: float, h: float, first_stage: int) -> float:
    """Writes the step's polynomial, and returns its error as a share of the tolerance."""
    y, k, tableau, c = run.work.y, run.work.k, run.control.tableau, run.dense.pieces[steps]
    last, worst = len(k) - 1, 0.0
    for stage in range(first_stage, last + 1):
        if not _stage(run, steps, stage, t, h):
            return math.inf
    run.dense.times[steps], run.dense.widths[steps] = t, h
    for i in range(len(y)):
        error, quartic, new = 0.0, 0.0, run.work.w[FIRST_STATE + i, 0]
        for j in range(last + 1):
            error += tableau[last + 1, j] * k[j, i]
            quartic += tableau[last + 2, j] * k[j, i]
        c[0, i], c[1, i], c[4, i] = y[i], new - y[i], h * quartic
        c[2, i] = h * k[0, i] - c[1, i]
        c[3, i] = c[1, i] - h * k[last, i] - c[2, i]
        worst = max(worst, abs(h * error) / (max(abs(new), abs(y[i])) + run.work.least_size[i]))
    return worst / run.control.tolerance


@inner
def _outside(limits: Array, y: Array) -> bool:
    outside = False
    for i in range(len(y)):
        outside |= not limits[i, EXIT_LOW] < y[i] < limits[i, EXIT_HIGH]
    return outside


@inner
def _end_at_exit(run: Run, step: int) -> None:
    """Cuts the last step short at the time when it left the domain."""
    dense, y = run.dense, run.work.y
    inside, outside = dense.times[step], dense.times[step + 1]
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        for i in range(len(y)):
            y[i] = _piece(dense, step, i, middle)
        inside, outside = (inside, middle) if _outside(run.ode.limits, y) else (middle, outside)
    for i in range(len(y)):
        y[i] = _piece(dense, step, i, outside)
    dense.times[step + 1] = outside


@inner
def _apply_event(run: Run, event: int, steps: int, t: float) -> bool:
    """Says whether the new state is finite. If it is not, `w` keeps the state from before."""
    y, w = run.work.y, run.work.w
    for i in range(len(y)):
        w[FIRST_STATE + i, 0] = y[i]
    _fill_inputs(run, steps, t, t)
    call(event, address_of(w), 0, address_of(run.work.p), 1)
    finite = True
    for i in range(len(y)):
        finite &= math.isfinite(w[FIRST_STATE + i, 0])
    for i in range(len(y)):
        if finite:
            y[i] = max(w[FIRST_STATE + i, 0], run.ode.limits[i, HOLD_LOW])
        else:
            w[FIRST_STATE + i, 0] = y[i]
    return finite


@kernel
def integrate(run: Run) -> tuple[int, int, int]:
    """Runs from the first stop to the last. Returns how it ended, its steps, and how many were forced."""
    ode, control, work, dense = run
    zero = int(np.int64(0))  # numba would compile each callee a second time for a literal 0
    steps, forced, event = zero, 0, 0
    h, shortest = control.longest, control.shortest
    for stop in range(len(ode.stops)):
        t = dense.times[steps] = ode.stops[stop]
        while event < len(ode.events) and ode.event_stops[event] == stop:
            if not _apply_event(run, ode.events[event], steps, t):
                return NOT_FINITE, steps, forced
            event += 1
        if _outside(ode.limits, work.y):
            return EXITED, steps, forced
        end = ode.stops[min(stop + 1, len(ode.stops) - 1)]
        first_stage = zero  # after a step, its last stage serves as the first of the next
        while t < end:
            if steps + 1 >= len(dense.widths):
                return FULL, steps, forced
            width = end - t if h > _STRETCH * (end - t) else h
            error = _try_step(run, steps, t, width, first_stage)
            if error == math.inf and min(h, width) <= shortest:
                return NOT_FINITE, steps, forced
            if error > 1 and min(h, width) > shortest:
                h = max(width * max(_SAFETY * error ** (-1 / 5), _MOST_SHRINKING), shortest)
                continue
            if error > 1 and ode.switches:
                # Sliding along a switch, no step meets the tolerance; longer ones average the two sides.
                forced += 1
                shortest = min(shortest * _SLIDING_GROWTH, control.shortest * _SLIDING_REACH)
            grown = width * min(_SAFETY * max(error, _LEAST_ERROR) ** (-1 / 5), _MOST_GROWTH)
            h = min(max(grown, shortest, h if width < h else 0.0), control.longest)
            for i in range(len(work.y)):
                work.y[i], work.k[0, i] = work.w[FIRST_STATE + i, 0], work.k[len(work.k) - 1, i]
                work.least_size[i] = max(work.least_size[i], _OF_PEAK * abs(work.y[i]))
            t = end if width == end - t else t + width
            first_stage = 1
            steps += 1
            dense.times[steps] = t
            if _outside(ode.limits, work.y):
                _end_at_exit(run, steps - 1)
                return EXITED, steps, forced
    return DONE, steps, forced


@kernel
def sample(run: Run, steps: int, times: Array, phases: Array, out: Array) -> None:
    """The column of `w` at each time, taken from the side on which its phase lies."""
    y, w, limits = run.work.y, run.work.w, run.ode.limits
    for j in range(len(times)):
        step = cell_of(run.dense.times, steps + 1, phases[j])
        for i in range(len(y)):
            value = y[i] if step == steps else _piece(run.dense, step, i, times[j])
            w[FIRST_STATE + i, 0] = min(max(value, limits[i, HOLD_LOW]), limits[i, HOLD_HIGH])
        # Inputs are read only TOWARDS_PHASE of the way to a phase, so this one is put as much further out.
        _fill_inputs(run, steps, times[j], times[j] + _PHASE_REACH * (phases[j] - times[j]))
        for row in range(len(out)):
            out[row, j] = w[row, 0]
