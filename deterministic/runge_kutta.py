"""The Runge-Kutta kernel: adaptive Dormand-Prince 5(4), or classical RK4 from stop to stop.

Each step leaves a polynomial behind. Delays read those polynomials, and so does all output, so recording
never changes a step. scipy has no delay solver, and fitting and shooting need thousands of runs a second.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from stochepi.native.inputs import INPUT_ROWS, Inputs, cell_of, look_up
from stochepi.native.instructions import address_of, call
from stochepi.native.jit import inner, kernel
from stochepi.numerics.arrays import Array

TOP = len(INPUT_ROWS)
DONE, EXITED, FULL, NOT_FINITE = range(4)
_integer: Any = np.int64  # numba would compile each callee a second time for a literal 0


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


class Run(NamedTuple):
    """An integration, and the record that it leaves."""

    w: Array  # one column: scratch, the unknowns from row TOP, their slopes, the inputs
    p: Array
    slopes: int  # address
    events: Array  # addresses, in order of time
    event_stops: Array
    stops: Array
    tableau: Array
    tolerance: float
    longest: float
    shortest: float
    switches: bool  # whether the slopes can jump with the state
    limits: Array  # per unknown: where it is held, low and high; where it exits, low and high
    y: Array
    least_size: Array  # per unknown, below which its error is absolute
    k: Array
    times: Array  # per step: where it starts, and last of all where the run ends
    widths: Array
    pieces: Array  # over (step, coefficient, unknown)


@inner
def _piece(run: Run, step: int, i: int, t: float) -> float:
    s, c = (t - run.times[step]) / run.widths[step], run.pieces[step]
    value: float = c[0, i] + s * (c[1, i] + (1 - s) * (c[2, i] + s * (c[3, i] + (1 - s) * c[4, i])))
    return value


@inner
def _fill_inputs(run: Run, inputs: Inputs, steps: int, t: float, phase: float) -> None:
    run.p[0], run.p[1] = t, phase
    for j in range(len(inputs.lags)):
        row, then = inputs.lags[j, 0], max(t - inputs.lag_delays[j], 0.0)
        value = run.w[row, 0]
        if steps and inputs.lag_delays[j] > 0:
            value = _piece(run, cell_of(run.times, steps, then + 1e-4 * (phase - t)), row - TOP, then)
        run.w[inputs.lags[j, 1], 0] = value
    look_up(inputs, run.w, 0, 1, t, phase)


@inner
def _stage(run: Run, inputs: Inputs, steps: int, stage: int, t: float, h: float) -> bool:
    """Computes one stage's slopes, and says whether they are finite."""
    n, share, finite = len(run.y), 0.0, True
    for i in range(n):
        change, share = 0.0, 0.0
        for j in range(stage):
            change += run.tableau[stage, j] * run.k[j, i]
            share += run.tableau[stage, j]
        run.w[TOP + i, 0] = min(max(run.y[i] + h * change, run.limits[i, 0]), run.limits[i, 1])
    _fill_inputs(run, inputs, steps, t + share * h, t + h / 2)
    call(run.slopes, address_of(run.w), 0, address_of(run.p), 1)
    for i in range(n):
        run.k[stage, i] = run.w[TOP + n + i, 0]
        finite &= math.isfinite(run.k[stage, i] + run.w[TOP + i, 0])
    return finite


@inner
def _try_step(run: Run, inputs: Inputs, steps: int, t: float, h: float, first: int) -> float:
    """Writes the step's polynomial, and returns its error as a share of the tolerance."""
    last, worst, c = len(run.k) - 1, 0.0, run.pieces[steps]
    for stage in range(first, last + 1):
        if not _stage(run, inputs, steps, stage, t, h):
            return math.inf
    run.times[steps], run.widths[steps] = t, h
    for i in range(len(run.y)):
        error, quartic, new = 0.0, 0.0, run.w[TOP + i, 0]
        for j in range(last + 1):
            error += run.tableau[last + 1, j] * run.k[j, i]
            quartic += run.tableau[last + 2, j] * run.k[j, i]
        c[0, i], c[1, i], c[4, i] = run.y[i], new - run.y[i], h * quartic
        c[2, i] = h * run.k[0, i] - c[1, i]
        c[3, i] = c[1, i] - h * run.k[last, i] - c[2, i]
        worst = max(worst, abs(h * error) / (max(abs(new), abs(run.y[i])) + run.least_size[i]))
    return worst / run.tolerance


@inner
def _outside(run: Run, step: int, t: float) -> bool:
    outside = False
    for i in range(len(run.y)):
        x = run.y[i] if step < 0 else _piece(run, step, i, t)
        outside |= not run.limits[i, 2] < x < run.limits[i, 3]
    return outside


@kernel
def integrate(run: Run, inputs: Inputs) -> tuple[int, int, int]:
    """Runs from the first stop to the last. Returns how it ended, its steps, and how many were forced."""
    n, steps, forced, event, h, shortest = len(run.y), _integer(0), 0, 0, run.longest, run.shortest
    none = steps - 1
    for stop in range(len(run.stops)):
        t = run.times[steps] = run.stops[stop]
        while event < len(run.events) and run.event_stops[event] == stop:
            for i in range(n):
                run.w[TOP + i, 0] = run.y[i]
            _fill_inputs(run, inputs, steps, t, t)
            call(run.events[event], address_of(run.w), 0, address_of(run.p), 1)
            for i in range(n):
                if not math.isfinite(run.w[TOP + i, 0]):
                    for j in range(n):
                        run.w[TOP + j, 0] = run.y[j]
                    return NOT_FINITE, steps, forced
            for i in range(n):
                run.y[i] = max(run.w[TOP + i, 0], run.limits[i, 0])
            event += 1
        if _outside(run, none, t):
            return EXITED, steps, forced
        end, first = run.stops[min(stop + 1, len(run.stops) - 1)], _integer(0)
        while t < end:
            if steps + 1 >= len(run.widths):
                return FULL, steps, forced
            width = end - t if h > 0.999 * (end - t) else h
            error = _try_step(run, inputs, steps, t, width, first)
            if error == math.inf and min(h, width) <= shortest:
                return NOT_FINITE, steps, forced
            if error > 1 and min(h, width) > shortest:
                h = max(width * max(0.9 * error**-0.2, 0.2), shortest)
                continue
            if error > 1 and run.switches:
                # Sliding along a switch, no step meets the tolerance; longer ones average the two sides.
                forced += 1
                shortest = min(shortest * 1.05, run.shortest * 1e7)
            grown = width * min(0.9 * max(error, 1e-9) ** -0.2, 5.0)
            h = min(max(grown, shortest, h if width < h else 0.0), run.longest)
            for i in range(n):
                run.y[i], run.k[0, i] = run.w[TOP + i, 0], run.k[len(run.k) - 1, i]
                run.least_size[i] = max(run.least_size[i], 1e-6 * abs(run.y[i]))
            inside, t, first, steps = t, end if width == end - t else t + width, 1, steps + 1
            run.times[steps] = t
            if _outside(run, none, t):
                for _ in range(60):
                    middle = (inside + t) / 2
                    inside, t = (inside, middle) if _outside(run, steps - 1, middle) else (middle, t)
                for i in range(n):
                    run.y[i] = _piece(run, steps - 1, i, t)
                run.times[steps] = t
                return EXITED, steps, forced
    return DONE, steps, forced


@kernel
def sample(run: Run, inputs: Inputs, steps: int, times: Array, phases: Array, out: Array) -> None:
    """The column of `w` at each time, taken from the side on which its phase lies."""
    for j in range(len(times)):
        step = cell_of(run.times, steps + 1, phases[j])
        for i in range(len(run.y)):
            value = run.y[i] if step == steps else _piece(run, step, i, times[j])
            run.w[TOP + i, 0] = min(max(value, run.limits[i, 0]), run.limits[i, 1])
        _fill_inputs(run, inputs, steps, times[j], times[j] + 1e4 * (phases[j] - times[j]))
        for row in range(len(out)):
            out[row, j] = run.w[row, 0]
