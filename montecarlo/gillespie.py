"""Exact jumps by Gillespie's direct method: each flow is an event that moves whole individuals.

A path jumps when its integrated total rate reaches a unit exponential. Where rates change between jumps,
that integral is taken by adaptive Gauss quadrature and inverted by Newton's method.
"""

import itertools
import math
from typing import Any, NamedTuple

from stochepi.errors import ModelError
from stochepi.expressions.tree import ONE, Expr, apply, var, where
from stochepi.montecarlo.philox import JUMPS, philox, unit
from stochepi.native.inputs import Inputs, logarithm, look_up
from stochepi.native.instructions import address_of, call, pointer
from stochepi.native.jit import inline, inner, kernel
from stochepi.native.source import LANES, STRIDE
from stochepi.numerics.arrays import Array
from stochepi.system.equations import lags_in
from stochepi.system.system import System

JUMP_ROWS = ("@now", "@clock", "@pick", "@draws")
_JUMPS_PER_CALL = 500_000


class Jumps(NamedTuple):
    """What the kernel needs to know of a model."""

    rates: int  # address; writes the running sums of the rates, then the integrands
    track: int  # address, or 0; updates peaks and first times
    changes: Array  # per flow: (row, change) pairs, padded with zero changes
    own_row: int  # the first of JUMP_ROWS
    rate_row: int
    integrals: Array  # the row of each integral
    longest: float  # of a quadrature panel; 0 if rates are constant between jumps and breakpoints


def cumulative_rates(system: System) -> list[Expr]:
    """Running sums of the flows' rates; NaN if one is negative. Refuses what jumps cannot express."""
    equations = system.equations
    extras = {
        "drift": equations.drift,
        "explicit noise": equations.noise and system.model.has_noise,
        "events": equations.events,
        "delays": system.lags or lags_in(system.closed),
        "no flows": not equations.flows,
    }
    for name, present in extras.items():
        if present:
            raise ModelError(f'method="gillespie" simulates flows alone, and this model has {name}. Use "euler".')
    rates = []
    for flow in equations.flows:
        possible = ONE
        for name, change in flow.change.items():
            if change < 0 and name not in equations.signed:
                possible = possible * apply(">=", var(name), -change)
        rate = system.close(flow.rate)
        rates.append(where(possible, where(apply("<", rate, 0), math.nan, rate), 0))
    return list(itertools.accumulate(rates))


@inline
def _rate(jumps: Jumps, inputs: Inputs, w: Array, lane: int, p: Array, t: float) -> float:
    p[0] = t
    if len(inputs.lookups):
        look_up(inputs, w, lane, 1, t, p[1])
    call(jumps.rates, address_of(w) + 8 * lane, 0, address_of(p), 1)
    rate: float = pointer(w, lane)[(jumps.rate_row + len(jumps.changes) - 1) * STRIDE]
    return rate


@inline
def _accumulate(jumps: Jumps, x: Any, span: float) -> None:
    for k in range(len(jumps.integrals)):
        x[jumps.integrals[k] * STRIDE] += span * x[(jumps.rate_row + len(jumps.changes) + k) * STRIDE]


@inner
def _hazard(jumps: Jumps, inputs: Inputs, w: Array, lane: int, p: Array, t: float, h: float, keep: bool) -> float:
    """The integrated rate over a panel, by three-point Gauss; `keep` advances the integrals too."""
    result = 0.0
    for k in range(3):
        weight = h * (8 / 18 if k == 1 else 5 / 18)
        result += weight * _rate(jumps, inputs, w, lane, p, t + h * (0.5 + (k - 1) * 0.3872983346207417))
        if keep:
            _accumulate(jumps, pointer(w, lane), weight)
    return result


@inner
def _panel(
    jumps: Jumps, inputs: Inputs, w: Array, lane: int, p: Array, t: float, h: float, clock: float
) -> tuple[float, float]:
    """How far to go, at most `h`, and the hazard spent on the way: `clock` itself if a jump is due."""
    start = _rate(jumps, inputs, w, lane, p, t)
    h = min(h, jumps.longest, 1.5 * clock / start if start > 0 else h)
    while True:
        spent = _hazard(jumps, inputs, w, lane, p, t, h, h < 0)
        middle = _rate(jumps, inputs, w, lane, p, t + h / 2)
        simpson = h / 6 * (start + 4 * middle + _rate(jumps, inputs, w, lane, p, t + h))
        if not abs(spent - simpson) > 1e-8:
            break
        h /= 2
    if not math.isfinite(spent + simpson):
        return h, math.nan
    if spent >= clock:
        low, high, h = 0.0, h, h * clock / spent
        for _ in range(60):
            miss = _hazard(jumps, inputs, w, lane, p, t, h, h < 0) - clock
            if abs(miss) < 1e-11:
                break
            low, high = (low, h) if miss > 0 else (h, high)
            h -= miss / _rate(jumps, inputs, w, lane, p, t + h)
            h = h if low < h < high else (low + high) / 2
        spent = clock
    if len(jumps.integrals):
        _hazard(jumps, inputs, w, lane, p, t, h, h >= 0)
    return h, spent


@kernel
def jump_until(
    jumps: Jumps, inputs: Inputs, blocks: Array, paths: Array, count: int, p: Array, seed: Any, stop: float
) -> int:
    """Advances paths to `stop`. Returns -1 when all are there, -2 to be called again, or a failed column."""
    budget, flows = _JUMPS_PER_CALL, len(jumps.changes)
    for column in range(count):
        w, lane = blocks[column // LANES], column % LANES
        x, own = pointer(w, lane), pointer(w, jumps.own_row * STRIDE + lane)
        sums = pointer(w, jumps.rate_row * STRIDE + lane)
        t, clock, pick, draws = own[0], own[STRIDE], own[2 * STRIDE], int(own[3 * STRIDE])
        while t < stop and budget > 0:
            budget -= 1
            if clock < 0:
                a, b, c, d = philox(seed, paths[column], draws, JUMPS)
                clock, pick, draws = -logarithm(unit(a, b)), unit(c, d), draws + 1
            rate = _rate(jumps, inputs, w, lane, p, t)
            if jumps.track:
                call(jumps.track, address_of(w) + 8 * lane, 0, address_of(p), 1)
            if jumps.longest > 0:
                budget -= 20
                wait, spent = _panel(jumps, inputs, w, lane, p, t, stop - t, clock)
                rate = _rate(jumps, inputs, w, lane, p, t + wait) if spent == spent else spent
            else:
                spent = rate * (stop - t)
                wait, spent = (clock / rate, clock) if spent > clock else (stop - t, spent)
                _accumulate(jumps, x, wait)
            if not rate < math.inf:
                return column
            t = stop if wait >= stop - t else t + wait
            if spent < clock:
                clock -= spent
                continue
            clock, flow = -1.0, 0
            for k in range(flows - 1):
                flow += sums[k * STRIDE] <= pick * rate
            for k in range(jumps.changes.shape[1] if rate > 0 else 0):
                x[jumps.changes[flow, k, 0] * STRIDE] += jumps.changes[flow, k, 1]
        own[0], own[STRIDE], own[2 * STRIDE], own[3 * STRIDE] = t, clock, pick, draws
        if budget <= 0:
            return -2
    return -1
