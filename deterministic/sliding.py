"""The slopes of an ODE with switches, and sliding along a threshold that both sides push towards.

A rule that is applied ever more often holds the path on such a threshold, and spends a share of the time on each
side. The slopes are then the mix of the two sides' that keeps the gap still (Filippov's solution). Where the rule
acts through another compartment, as on I through E, the path swings about the threshold ever faster. It is followed
until the swing is negligible, and then the mix is the one that damps the gap's acceleration.
"""

import math
from typing import NamedTuple

import numpy as np

from stochepi.deterministic.ode_run import MIXING, Workspace
from stochepi.deterministic.switches import ABOVE, AS_WRITTEN, BELOW
from stochepi.native.inputs import FIRST_STATE
from stochepi.native.instructions import call
from stochepi.native.jit import inline, inner, part
from stochepi.numerics.arrays import Array

GAP, SPEED, ACCELERATION, MODE = range(4)  # the rows of `Switching.now`
# Those of `Switching.state`. The share is 0 for a switch that the path does not slide along.
SHARE, DAMPING_TIME, LAST_GAP = range(3)
START, MIDDLE, END, ELSEWHERE = range(4)  # those of `Switching.rooms`

_NEGLIGIBLE_SWING = 1e-3  # of a step: a swing this brief moves the states by about 1e-4, and the gap by 1e-8
_ON_TRIAL = 1e-300  # a share that puts its switch last in the order
_MIXING_NOISE = 1e-14  # of the difference between two sides' slopes


class Switching(NamedTuple):
    """The switches of a run. A run without any has None instead, and compiles none of this."""

    function: int  # the address of the slopes, and then those of its two arrays
    w: int
    p: int
    slopes: Array  # a part of `w`
    now: Array  # another, over (row, switch)
    noise: Array  # per unknown: what mixing left in its slope
    orders: Array  # per switch: see `Motion`
    state: Array  # over (row, switch), as at the start of the step
    shares: Array  # per switch: the share of the time spent above it, at the last evaluation
    # Scratch.
    rooms: Array  # over (probe, switch)
    order: Array
    corners: Array  # over (corner, unknown and then switch)
    matrix: Array


def switching_for(function: int, work: Workspace, orders: Array) -> Switching:
    """Switches of these orders, whose rows follow the slopes in `w`."""
    size, count = len(work.y), len(orders)
    slopes, rest = np.split(work.w[FIRST_STATE + size :, 0], [size])
    state = np.zeros((LAST_GAP + 1, count))
    state[LAST_GAP] = np.nan
    return Switching(
        function=function,
        w=work.w.ctypes.data,
        p=work.p.ctypes.data,
        slopes=slopes,
        now=rest[: (MODE + 1) * count].reshape(-1, count),
        noise=work.noise[MIXING],
        orders=orders,
        state=state,
        shares=np.zeros(count),
        rooms=np.zeros((ELSEWHERE + 1, count)),
        order=np.zeros(count, np.int64),
        corners=np.empty((count + 1, size + count)),
        matrix=np.empty((count, count + 1)),
    )


@inner
def _in_order(state: Array, order: Array) -> int:
    """Lists the switches that the path slides along, by falling share, and returns their number."""
    count = 0
    for k in range(len(order)):
        if state[SHARE, k] > 0:
            place = count
            while place > 0 and state[SHARE, order[place - 1]] < state[SHARE, k]:
                order[place] = order[place - 1]
                place -= 1
            order[place] = k
            count += 1
    return count


@inner
def _solve(matrix: Array, count: int) -> None:
    """Gauss-Jordan elimination, with the right side and then the answer in column `count`.

    A pivot that is not negative belongs to a switch that repels the path, and gives NaN.
    """
    for j in range(count):
        pivot = matrix[j, j] if matrix[j, j] < 0 else math.nan
        for column in range(j, count + 1):
            matrix[j, column] /= pivot
        for row in range(count):
            factor = matrix[row, j]
            if row != j and factor != 0:
                for column in range(j, count + 1):
                    matrix[row, column] -= factor * matrix[j, column]


@inner
def mix_sides(switching: Switching) -> None:
    """The slopes at the state in `w`, and the share of each switch that the path slides along.

    The corners that are mixed start with all those switches below, and turn them one by one.
    """
    now, order, corners, matrix = switching.now, switching.order, switching.corners, switching.matrix
    n, count = len(switching.slopes), _in_order(switching.state, order)
    for corner in range(count + 1):
        for j in range(count):
            now[MODE, order[j]] = ABOVE if j < corner else BELOW
        call(switching.function, switching.w, 0, switching.p, 1)
        for i in range(n):
            corners[corner, i] = switching.slopes[i]
        for j in range(count):
            k, time = order[j], switching.state[DAMPING_TIME, order[j]]
            damped = now[ACCELERATION, k] + (2 * now[SPEED, k] + now[GAP, k] / time) / time
            corners[corner, n + j] = damped if switching.orders[k] == 2 else now[SPEED, k]  # what the mix makes zero
    for row in range(count):
        for j in range(count):
            matrix[row, j] = corners[j + 1, n + row] - corners[j, n + row]
        matrix[row, count] = -corners[0, n + row]
    _solve(matrix, count)
    for j in range(count):
        switching.shares[order[j]] = matrix[j, count]
    for i in range(n):
        slope, jumps = corners[0, i], 0.0
        for j in range(count):
            slope += matrix[j, count] * (corners[j + 1, i] - corners[j, i])
            jumps += abs(corners[j + 1, i] - corners[j, i])
        switching.slopes[i], switching.noise[i] = slope, _MIXING_NOISE * jumps


@inline
def find_slopes(switching: Switching) -> None:
    """As `mix_sides`, without the cost of calling it while the path slides along nothing."""
    slides = False
    for k in range(len(switching.orders)):
        slides |= switching.state[SHARE, k] > 0
    if slides:
        mix_sides(switching)
    else:
        call(switching.function, switching.w, 0, switching.p, 1)
        switching.noise.fill(0.0)


@inline
def _side(gap: float) -> float:
    """On the threshold itself `<` and `<=` differ, so there the comparisons are evaluated as written."""
    return ABOVE if gap > 0 else BELOW if gap < 0 else AS_WRITTEN


@part
def choose_modes(switching: Switching, step: float) -> None:
    """From an evaluation at its start: the side of each switch for a step, and which of them it slides along."""
    now, state, met = switching.now, switching.state, switching.rooms[ELSEWHERE]
    for k in range(len(met)):
        gap = now[GAP, k]
        if gap != state[LAST_GAP, k]:  # an event or a breakpoint has moved the state or the threshold
            state[SHARE, k] = 0.0
        crossed = gap == state[LAST_GAP, k] and now[MODE, k] == _side(-gap)
        met[k] = state[SHARE, k] == 0 and (crossed or gap == 0)
        now[MODE, k] = _side(gap)
    for k in range(len(met)):
        if met[k] and switching.orders[k]:
            _start_sliding(switching, k, step)
            now[MODE, k] = _side(now[GAP, k])
    _stop_sliding(switching)


@part
def _start_sliding(switching: Switching, k: int, step: float) -> None:
    """Lets the path slide along a switch that it is on, if both sides push towards it."""
    state, corners = switching.state, switching.corners
    state[SHARE, k], state[DAMPING_TIME, k] = _ON_TRIAL, step
    mix_sides(switching)
    slides = 0 < switching.shares[k] < 1
    if switching.orders[k] == 2:
        last, n = _in_order(state, switching.order) - 1, len(switching.slopes)
        pull = corners[last, n + last] - corners[last + 1, n + last]
        slides &= abs(switching.now[SPEED, k]) < _NEGLIGIBLE_SWING * step * pull
    state[SHARE, k] = switching.shares[k] if slides else 0.0


@part
def _stop_sliding(switching: Switching) -> None:
    """Leaves, one at a time, the switches that no mix can hold the path on any longer."""
    state, shares = switching.state, switching.shares
    while _in_order(state, switching.order):
        mix_sides(switching)
        leaving = -1
        for k in range(len(shares)):
            if state[SHARE, k] > 0 and not 0 < shares[k] < 1:
                leaving = k
        if leaving < 0:
            break
        state[SHARE, leaving], switching.now[MODE, leaving] = 0.0, _side(switching.now[GAP, leaving])
    for k in range(len(shares)):
        if state[SHARE, k] > 0:
            state[SHARE, k] = shares[k]


@inline
def measure_rooms(switching: Switching, rooms: Array) -> bool:
    """After an evaluation: numbers that turn negative when each switch must change its mode. Says if one has."""
    crossed = False
    for k in range(len(rooms)):
        gap, mode, share = switching.now[GAP, k], switching.now[MODE, k], switching.shares[k]
        rooms[k] = gap if mode == ABOVE else -gap if mode == BELOW else 1.0
        if switching.state[SHARE, k] > 0:
            rooms[k] = share * (1 - share)
        crossed |= rooms[k] < 0
    return crossed


@inline
def copy_rows(rows: Array, out: Array) -> None:
    """`out[:] = rows`, which a kernel cannot write without allocating."""
    for row in range(len(rows)):
        for k in range(rows.shape[1]):
            out[row, k] = rows[row, k]


@inner
def report_shares(switching: Switching, state: Array) -> None:
    """Puts in each mode the switch's share at the state in `w`, given the `state` of that step, or else AS_WRITTEN."""
    copy_rows(state, switching.state)
    switching.now[MODE].fill(AS_WRITTEN)
    mix_sides(switching)
    for k in range(len(switching.shares)):
        switching.now[MODE, k] = min(max(switching.shares[k], 0.0), 1.0) if state[SHARE, k] > 0 else AS_WRITTEN
