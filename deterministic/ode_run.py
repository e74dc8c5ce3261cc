"""What the ODE kernels share: the records of one integration, and reading its past.

Each step leaves a polynomial behind. Delays read those polynomials, and so does all output, so recording
never changes a step. A record is copied into each call that takes it, so a function takes the smallest that will do.
"""

from typing import NamedTuple

from stochepi.native.inputs import FIRST_STATE, TOWARDS_PHASE, Inputs, cell_of, look_up
from stochepi.native.jit import inline, inner
from stochepi.numerics.arrays import Array

HOLD_LOW, HOLD_HIGH, EXIT_LOW, EXIT_HIGH = range(4)  # the columns of `Ode.limits`
# The entries of `Workspace.counts`. A rough step is one that was cut at a switch, or that had to be tried again.
STEPS, NEXT_STOP, NEXT_EVENT, ROUGH_STEPS = range(4)
# Those of `Workspace.widths`. Once CHATTER is set, no step is shorter, and switches are no longer located.
NEXT, CHATTER = range(2)
ROUNDING, MIXING = range(2)  # the causes in `Workspace.noise`
COEFFICIENTS = 5  # of a step's polynomial, of which the last is that of the quartic term
SMALLEST = 1e-280  # errors are relative down to this size, which leaves a rate's products room before they underflow
_INSIDE = 1e-3  # of the time between two stops: how far the phase keeps from them


class Ode(NamedTuple):
    """What to integrate. The unknowns are the states, the integrals, and any that only keep the steps short."""

    slopes: int  # address
    events: Array  # addresses, in order of time
    event_stops: Array  # the stop at which each is due
    stops: Array
    limits: Array  # per unknown: where it is held, and where it exits
    inputs: Inputs


class StepControl(NamedTuple):
    """How to step."""

    tableau: Array
    tolerance: float
    longest: float
    shortest: float  # at time 0; later the rounding of the time sets it
    short: float  # on steps up to this long, an unknown that is leaving zero may have an absolute error
    least_slope: float  # an unknown that leaves zero or meets a wall no faster than this is not followed closely


class Workspace(NamedTuple):
    """The state of an integration, and its scratch."""

    y: Array
    least_size: Array  # per unknown, below which its error on a short step is absolute
    noise: Array  # over (cause, unknown): the noise in a slope, which no step can get under
    k: Array  # the slopes at each stage
    w: Array  # one column: scratch, the unknowns from row FIRST_STATE, their slopes, the switches, the inputs
    p: Array  # the time, the phase and the constants
    counts: Array
    widths: Array


class DenseOutput(NamedTuple):
    """The polynomials that the steps leave behind."""

    times: Array  # per step: where it starts, and last of all where the run ends
    widths: Array  # of the polynomial, which is longer than a step that was cut short
    pieces: Array  # over (step, coefficient, unknown)
    sliding: Array  # per time: `Switching.state`


class Run(NamedTuple):
    """An integration, and the record that it leaves."""

    ode: Ode
    control: StepControl
    work: Workspace
    dense: DenseOutput


@inline
def piece(dense: DenseOutput, step: int, i: int, t: float) -> float:
    """Unknown `i` by the polynomial of a step."""
    s, c = (t - dense.times[step]) / dense.widths[step], dense.pieces
    inner_terms = c[step, 2, i] + s * (c[step, 3, i] + (1 - s) * c[step, 4, i])
    value: float = c[step, 0, i] + s * (c[step, 1, i] + (1 - s) * inner_terms)
    return value


@inner
def step_at(stops: Array, times: Array, steps: int, t: float, phase: float) -> tuple[int, float]:
    """The step that holds `t`, and `t` itself, both kept between the two stops that `phase` lies between."""
    stop = cell_of(stops, len(stops), phase)
    t = max(t, stops[stop])
    if stop + 1 == len(stops) or t < stops[stop + 1]:
        return cell_of(times, steps + 1, t), t
    step = cell_of(times, steps + 1, stops[stop + 1])
    return (step - 1 if times[step] == stops[stop + 1] else step), stops[stop + 1]


@inner
def _fill_lags(ode: Ode, dense: DenseOutput, steps: int, w: Array, t: float, phase: float) -> None:
    inputs = ode.inputs
    for j in range(len(inputs.lags)):
        row, then = inputs.lags[j, 0], max(t - inputs.lag_delays[j], 0.0)
        value = w[row, 0]
        if steps and inputs.lag_delays[j] > 0:
            step, then = step_at(ode.stops, dense.times, steps, then, then + TOWARDS_PHASE * (phase - t))
            value = piece(dense, min(step, steps - 1), row - FIRST_STATE, then)
        w[inputs.lags[j, 1], 0] = value


@inline
def fill_inputs(run: Run, t: float, phase: float) -> None:
    """Sets the clocks, the delayed states and the table's controls, for the state in `w`."""
    run.work.p[0], run.work.p[1] = t, phase
    if len(run.ode.inputs.lags):
        _fill_lags(run.ode, run.dense, run.work.counts[STEPS], run.work.w, t, phase)
    if len(run.ode.inputs.lookups):
        look_up(run.ode.inputs, run.work.w, 0, 1, t, phase)


@inline
def phase_at(stops: Array, next_stop: int, t: float) -> float:
    """`t`, kept clear of the last stop and the next."""
    start, end = stops[next_stop - 1], stops[next_stop]
    phase: float = min(max(t, start + _INSIDE * (end - start)), end - _INSIDE * (end - start))
    return phase


@inline
def held(limits: Array, i: int, value: float) -> float:
    """A value of unknown `i`, within the limits at which it is held."""
    within: float = min(max(value, limits[i, HOLD_LOW]), limits[i, HOLD_HIGH])
    return within
