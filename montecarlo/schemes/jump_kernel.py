"""The kernel of Gillespie's method. It knows no model.

A path jumps when its hazard, the integral of its total rate, reaches a unit exponential. Where rates change
between jumps, that integral is taken by adaptive Gauss quadrature and inverted by Newton's method.

Triggers are looked at after each jump. Between jumps a condition can turn only where one of its marks changes with
time, so a path goes no further than that at once.
"""

import math
from typing import NamedTuple

import numpy as np

from stochepi.expressions.variables import internal
from stochepi.montecarlo.batch import CHANGES, FIRST_MARK, P_PHASE, P_TIME, Batch, Triggers
from stochepi.montecarlo.philox import JUMP_STREAM, philox, unit
from stochepi.montecarlo.timeline import COUNT, INDEX, KIND, START, STEPS, WIDTH
from stochepi.montecarlo.trigger_kernel import fire_round
from stochepi.native.cascade import ACCUMULATING, DUE, FAILURE, fail
from stochepi.native.inputs import Inputs, logarithm, look_up
from stochepi.native.instructions import address_of, call, pointer
from stochepi.native.jit import inline, inner, kernel
from stochepi.native.source import LANES, STRIDE
from stochepi.numerics.arrays import Array

NOW, DRAWS = internal("now"), internal("draws")
_NO_CLOCK = -1.0
# What each path keeps between calls, in successive rows: its time, the hazard left until its next jump, the
# uniform number that picks that jump, and how many draws it has made.
JUMP_SCRATCH = {NOW: 0.0, internal("clock"): _NO_CLOCK, internal("pick"): 0.0, DRAWS: 0.0}
FINISHED, UNFINISHED = -1, -2

_JUMPS_PER_PANEL = 20  # a panel evaluates the rates about as often as this many plain jumps do
_PANEL_REACH = 1.5  # times the wait that the present rate predicts, so that one panel usually holds the jump
# Errors of the hazard, which is of order one per jump. Both are far under the sampling error of any run.
_QUADRATURE_ERROR, _ROOT_ERROR = 1e-8, 1e-11
_MOST_ROOT_STEPS = 60  # enough for bisection alone to reach rounding
_BISECTIONS = 100  # enough to place the change of a mark to rounding, even near time 0
_NEXT_TIME = 1 + 2.0**-51  # a time that is multiplied by this moves on
_SAME_FIRING = 1e-12  # of the time: firings accumulate if time alone sets one trigger off twice within this
_GAUSS_OFFSET = 0.3872983346207417  # sqrt(3/20): where the outer nodes lie, in panels from the middle


class Jumps(NamedTuple):
    """What the kernel needs to know of a model."""

    rates: int  # address; writes the running sums of the rates, then the integrands
    track: int  # address, or 0; updates peaks and first times
    edges: int  # address, or 0; reflects and stops a path
    exit_row: int  # 0 if no path can finish early
    changes: Array  # per flow: (row, change) pairs, padded with zero changes
    scratch_row: int  # the first of JUMP_SCRATCH
    rate_row: int
    integrals: Array  # the row of each integral
    discount: float  # of the last integral, which is then the cost
    longest: float  # of a quadrature panel; 0 if rates are constant between jumps and breakpoints


class Watching(NamedTuple):
    """The triggers of a batch. One without any has None instead, and compiles none of this."""

    triggers: Triggers
    longest: float  # between two looks at the marks
    fired_at: Array  # per trigger: when time alone last set it off, on the present path


class _Path(NamedTuple):
    """One path, with all that evaluating its rates takes."""

    jumps: Jumps
    inputs: Inputs
    w: Array  # its block
    lane: int  # its column there
    p: Array


@inline
def _call_on(path: _Path, function: int) -> None:
    call(function, address_of(path.w) + path.w.itemsize * path.lane, 0, address_of(path.p), 1)


@inline
def _total_rate(path: _Path, t: float) -> float:
    """Evaluates the rates and integrands at `t`."""
    path.p[P_TIME] = t
    if len(path.inputs.lookups):
        look_up(path.inputs, path.w, path.lane, 1, t, path.p[P_PHASE])
    _call_on(path, path.jumps.rates)
    rate: float = pointer(path.w, path.lane)[(path.jumps.rate_row + len(path.jumps.changes) - 1) * STRIDE]
    return rate


@inline
def _advance_integrals(path: _Path, span: float, discounted_span: float) -> None:
    jumps, x = path.jumps, pointer(path.w, path.lane)
    for k in range(len(jumps.integrals)):
        weight = discounted_span if k == len(jumps.integrals) - 1 else span
        x[jumps.integrals[k] * STRIDE] += weight * x[(jumps.rate_row + len(jumps.changes) + k) * STRIDE]


@inner
def _hazard(path: _Path, t: float, h: float, advance: bool) -> float:
    """The integrated rate over a panel, by three-point Gauss; if asked, it advances the integrals too."""
    result = 0.0
    for k in range(3):
        weight, node = h * (8 / 18 if k == 1 else 5 / 18), t + h * (0.5 + (k - 1) * _GAUSS_OFFSET)
        result += weight * _total_rate(path, node)
        if advance:
            _advance_integrals(path, weight, weight * math.exp(-path.jumps.discount * node))
    return result


@inner
def _panel(path: _Path, t: float, h: float, clock: float) -> tuple[float, float]:
    """How far to go, at most `h`, and the hazard spent on the way: `clock` itself if a jump is due."""
    no = h < 0  # numba would compile `_hazard` again for a literal False, and for a literal True
    start = _total_rate(path, t)
    h = min(h, path.jumps.longest, _PANEL_REACH * clock / start if start > 0 else h)
    while True:
        spent = _hazard(path, t, h, no)
        middle = _total_rate(path, t + h / 2)
        simpson = h / 6 * (start + 4 * middle + _total_rate(path, t + h))
        if not abs(spent - simpson) > _QUADRATURE_ERROR:
            break
        h /= 2
    if not math.isfinite(spent + simpson):
        return h, math.nan
    if spent >= clock:
        low, high, h = 0.0, h, h * clock / spent
        for _ in range(_MOST_ROOT_STEPS):
            miss = _hazard(path, t, h, no) - clock
            if abs(miss) < _ROOT_ERROR:
                break
            low, high = (low, h) if miss > 0 else (h, high)
            h -= miss / _total_rate(path, t + h)
            h = h if low < h < high else (low + high) / 2
        spent = clock
    if len(path.jumps.integrals):
        _hazard(path, t, h, not no)
    return h, spent


@inline
def _make_jump(path: _Path, pick: float, rate: float) -> None:
    """Applies the flow whose share of the total `rate` holds `pick`."""
    changes, x = path.jumps.changes, pointer(path.w, path.lane)
    sums = pointer(path.w, path.jumps.rate_row * STRIDE + path.lane)
    flow = 0
    for k in range(len(changes) - 1):
        flow += sums[k * STRIDE] <= pick * rate
    for k in range(changes.shape[1] if rate > 0 else 0):
        x[changes[flow, k, 0] * STRIDE] += changes[flow, k, 1]


@inline
def _look(path: _Path, triggers: Triggers, t: float) -> None:
    """Evaluates the conditions, new values and marks at `t`."""
    path.p[P_TIME] = t
    if len(path.inputs.lookups):
        look_up(path.inputs, path.w, path.lane, 1, t, path.p[P_PHASE])
    _call_on(path, triggers.cascade.look)


@inner
def _fire_triggers(path: _Path, watching: Watching, seed: np.uint64, number: int, t: float, by_time: bool) -> None:
    """After a look at `t`, fires all that is due."""
    triggers, rounds = watching.triggers, int(np.int64(0))  # numba would compile a callee again for a literal
    while True:
        due = fire_round(triggers, path.w, path.lane, path.p, seed, number, rounds)
        if due == 0:
            return
        for place in range(due if by_time and rounds == 0 else 0):
            k = triggers.cascade.triggers[DUE, place]
            if t - watching.fired_at[k] <= _SAME_FIRING * max(t, watching.longest):
                fail(triggers.cascade, ACCUMULATING, 2 * due, t)
            watching.fired_at[k] = t
        rounds += 1
        _look(path, triggers, t)


@inline
def _settle(path: _Path, watching: Watching, seed: np.uint64, number: int, t: float, by_time: bool) -> bool:
    """Fires what is due at `t`, and keeps the marks as they then are. Says whether all is well."""
    triggers = watching.triggers
    own = pointer(path.w, triggers.own_row * STRIDE + path.lane)
    _look(path, triggers, t)
    if own[CHANGES * STRIDE]:
        _fire_triggers(path, watching, seed, number, t, by_time)
    for j in range(len(triggers.seen)):
        triggers.seen[j] = own[(FIRST_MARK + j) * STRIDE]
    return not triggers.cascade.notes[FAILURE]


@inline
def _first_turn(path: _Path, triggers: Triggers, start: float, end: float) -> float:
    """Just past the first change of a mark after `start`, if the state stays as it is; or else `end`."""
    marks, t = pointer(path.w, (triggers.own_row + FIRST_MARK) * STRIDE + path.lane), end
    for _ in range(_BISECTIONS):
        _look(path, triggers, t)
        turned = False
        for j in range(len(triggers.seen)):
            turned |= abs(marks[j * STRIDE] - triggers.seen[j]) > 0
        start, end = (start, t) if turned else (t, end)
        t = (start + end) / 2
        if not start < t < end:
            break
    return end


@inner
def _advance(
    path: _Path, watching: Watching | None, seed: np.uint64, number: int, stop: float, budget: int
) -> tuple[bool, int]:
    """Takes one path towards `stop`. Returns whether its rates and triggers behaved, and what is left of `budget`."""
    jumps, kept = path.jumps, pointer(path.w, path.jumps.scratch_row * STRIDE + path.lane)
    t, clock, pick, draws = kept[0], kept[STRIDE], kept[2 * STRIDE], int(kept[3 * STRIDE])
    x, discount = pointer(path.w, path.lane), jumps.discount
    if watching is not None:
        watching.fired_at.fill(-math.inf)
        if not _settle(path, watching, seed, number, t, budget < 0):
            return False, budget
    while t < stop and budget > 0 and not (jumps.exit_row and x[jumps.exit_row * STRIDE]):
        budget -= 1
        if clock < 0:
            a, b, c, d = philox(seed, number, draws, JUMP_STREAM)
            clock, pick, draws = -logarithm(unit(a, b)), unit(c, d), draws + 1
        rate = _total_rate(path, t)
        if jumps.track:
            _call_on(path, jumps.track)
        until = stop
        if watching is not None and len(watching.triggers.seen):
            reach = min(watching.longest, _PANEL_REACH * clock / rate if rate > 0 else math.inf)
            until = _first_turn(path, watching.triggers, t, min(max(t + reach, t * _NEXT_TIME), stop))
        if jumps.longest > 0:
            budget -= _JUMPS_PER_PANEL
            wait, spent = _panel(path, t, until - t, clock)
            rate = math.nan if math.isnan(spent) else _total_rate(path, t + wait)
        else:
            spent = rate * (until - t)
            wait, spent = (clock / rate, clock) if spent > clock else (until - t, spent)
            worth = math.exp(-discount * t) * -math.expm1(-discount * wait) / discount if discount else wait
            _advance_integrals(path, wait, worth)
        if not rate < math.inf:
            return False, budget
        t = until if wait >= until - t else t + wait
        if spent < clock:
            clock -= spent
        else:
            clock = _NO_CLOCK
            _make_jump(path, pick, rate)
            if jumps.edges:
                path.p[P_TIME] = t
                _call_on(path, jumps.edges)
        if watching is not None and not _settle(path, watching, seed, number, t, clock != _NO_CLOCK):
            return False, budget
    kept[0], kept[STRIDE], kept[2 * STRIDE], kept[3 * STRIDE] = t, clock, pick, draws
    return True, budget


@kernel
def jump_through(
    jumps: Jumps, watching: Watching | None, batch: Batch, operations: Array, time_scale: float, budget: int
) -> tuple[int, int]:
    """Carries paths through operations that take steps or look at triggers, by about a `budget` of jumps at most.

    Returns how many operations are done; and FINISHED, UNFINISHED to be called again, or the column of a failed path.
    """
    paths, p = batch.paths, batch.scratch.p
    for done in range(len(operations)):
        operation = operations[done]
        start, span = operation[START], operation[COUNT] * operation[WIDTH]
        p[P_PHASE], stop = start + min(span / 2, time_scale), start + span
        if operation[KIND] != STEPS:
            p[P_PHASE], stop = start + operation[INDEX] * paths.triggers.instant, -math.inf
        for column in range(paths.size):
            path = _Path(jumps, batch.shared.inputs, paths.blocks[column // LANES], column % LANES, p)
            well, budget = _advance(path, watching, batch.shared.seed, paths.numbers[column], stop, budget)
            if not well:
                return done, column
            if budget <= 0:
                return done, UNFINISHED
    return len(operations), FINISHED
