"""The kernel that carries a batch of paths along a timeline. It knows no model.

A batch is a few blocks of LANES paths, small enough to stay in the processor's cache. All its blocks
pass each operation before any starts the next, so that one histogram at a time is in use.
"""

from typing import Any, NamedTuple

import numpy as np

from stochepi.montecarlo.histogram import Tally, add_values
from stochepi.montecarlo.philox import fill_normals
from stochepi.montecarlo.timeline import COUNT, EVENT, FINISH, INDEX, KIND, SAVE, START, STEPS, WIDTH
from stochepi.native.inputs import INPUT_ROWS, Inputs, cell_of, look_up
from stochepi.native.instructions import address_of, call, pointer
from stochepi.native.jit import inner, kernel
from stochepi.native.source import GROUP, LANES, STRIDE
from stochepi.numerics.arrays import Array

FIRST_STATE = len(INPUT_ROWS)
BURST = 32  # steps between gatherings of finished paths; a multiple of 4, the steps that share Philox calls


class Batch(NamedTuple):
    """Paths under way, and where their records go."""

    blocks: Array  # over (block, row, column)
    normals: Array  # over (block, row, column), for four steps; coupling needs as many again, twice
    paths: Array  # the path in each column
    first: int  # the lowest of them
    size: int
    running: Array  # one number: the columns before it hold every unfinished path
    saved: Array  # the states before the last step
    spare: Array  # a block for states between steps
    past: Array  # a ring of past states, over (step, lag, path)
    step_times: Array
    p: Array
    seed: Any
    noises: int
    coupled: bool
    exit_row: int  # 0 if no path can finish early
    step: int
    observe: int
    events: Array
    reported: Array
    finals: Array
    records: Array  # over (record, variable, path); empty if records go to the tally
    ends: Array  # over (final, path)


@inner
def _fill_inputs(batch: Batch, inputs: Inputs, w: Array, block: int, n: int, steps: int) -> None:
    """Fills the lags and table values of a block that has taken `steps` steps, or is within the last."""
    paths, slots, t = pointer(batch.paths, block * LANES), len(batch.past), batch.p[0]
    for j in range(len(inputs.lags)):
        then = max(t - inputs.lag_delays[j], 0.0)
        k = cell_of(batch.step_times, max(steps, 1), then)
        later = t if k + 1 >= steps else batch.step_times[k + 1]
        share = (then - batch.step_times[k]) / (later - batch.step_times[k]) if later > then else 1.0
        for i in range(n):
            path, now = min(paths[i] - batch.first, batch.size - 1), w[inputs.lags[j, 0], i]
            before = batch.past[k % slots, j, path] if steps else now
            after = now if k + 1 >= steps else batch.past[(k + 1) % slots, j, path]
            w[inputs.lags[j, 1], i] = before + share * (after - before)
    look_up(inputs, w, 0, n, t, batch.p[1])


@inner
def _draw(batch: Batch, block: int, groups: int, span: int) -> None:
    """The normals of a block's next four steps; coupled, each is made of two from a run of half steps."""
    z, m, paths = batch.normals[block], batch.noises, pointer(batch.paths, block * LANES)
    halves = 2 if batch.coupled else 1
    fill_normals(z, 4 * m * (halves - 1), batch.seed, paths, groups, halves * span * m, halves * m)
    for row in range(4 * m * (halves - 1)):
        out, fine = pointer(z, row * LANES), pointer(z, (4 * m + row + row // m * m) * LANES)
        for i in range(groups * GROUP):
            out[i] = (fine[i] + fine[m * LANES + i]) * np.float32(0.7071067811865476)


@inner
def _gather_finished(batch: Batch) -> None:
    """Swaps finished paths behind the running ones, so that blocks stay full."""
    blocks, column, last = batch.blocks, 0, batch.running[0]
    while column < last:
        if blocks[column // LANES, batch.exit_row, column % LANES] == 0:
            column += 1
            continue
        last -= 1
        a = pointer(blocks[column // LANES], column % LANES)
        b = pointer(blocks[last // LANES], last % LANES)
        for at in range(0, blocks.shape[1] * STRIDE, STRIDE):
            a[at], b[at] = b[at], a[at]
        batch.paths[column], batch.paths[last] = batch.paths[last], batch.paths[column]
    batch.running[0] = last


@inner
def _take_steps(batch: Batch, inputs: Inputs, first: int, count: int, start: float, h: float) -> None:
    p, k0 = batch.p, first
    needs_inputs = len(inputs.lags) + len(inputs.lookups) > 0
    while k0 < first + count:
        if batch.exit_row and k0 % BURST == 0:
            _gather_finished(batch)
        k1 = min((k0 // BURST + 1) * BURST, first + count)
        for block in range((batch.running[0] + LANES - 1) // LANES):
            w, n = batch.blocks[block], min(LANES, batch.running[0] - block * LANES)
            groups, z = (n + GROUP - 1) // GROUP, address_of(batch.normals[block])
            for k in range(k0, k1):
                # Times come from the step's number where they can, so that no record shifts their rounding.
                t = start + (k - first) * h
                grid = np.rint(t / h) * h
                p[0] = t = grid if abs(grid - t) < 1e-7 * h else t
                p[1], p[2] = t + h / 2, h
                if k % 4 == 0:
                    _draw(batch, block, groups, k // 4)
                if needs_inputs:
                    _fill_inputs(batch, inputs, w, block, groups * GROUP, k)
                for j in range(len(inputs.lags)):
                    for i in range(n):
                        path = batch.paths[block * LANES + i] - batch.first
                        batch.past[k % len(batch.past), j, path] = w[inputs.lags[j, 0], i]
                call(batch.step, address_of(w), z + k % 4 * batch.noises * LANES * 4, address_of(p), groups)
        k0 = k1


@inner
def _copy(out: Any, source: Any, size: int) -> None:
    for i in range(size):
        out[i] = source[i]


@kernel
def advance(batch: Batch, inputs: Inputs, tally: Tally, operations: Array) -> None:
    """Carries the batch through some operations of its timeline."""
    p, states, top = batch.p, batch.saved.shape[1] * STRIDE, FIRST_STATE * STRIDE
    for op in operations:
        kind, index = int(op[KIND]), int(op[INDEX])
        if kind == STEPS:
            _take_steps(batch, inputs, index, int(op[COUNT]), op[START], op[WIDTH])
            continue
        p[0] = p[1] = op[START]
        for block in range(len(batch.blocks)):
            w, n = batch.blocks[block], min(LANES, batch.size - block * LANES)
            groups, before = (n + GROUP - 1) // GROUP, pointer(batch.saved, block * states)
            if kind == SAVE:
                _copy(before, pointer(w, top), states)
                continue
            if kind != EVENT and op[WIDTH] < 1:
                _copy(pointer(batch.spare, 0), pointer(w, 0), w.size)
                w, x = batch.spare, pointer(batch.spare, top)
                for i in range(states):
                    x[i] = before[i] + op[WIDTH] * (x[i] - before[i])
            _fill_inputs(batch, inputs, w, block, groups * GROUP, int(op[COUNT]))
            call(batch.events[index] if kind == EVENT else batch.observe, address_of(w), 0, address_of(p), groups)
            if kind == FINISH:
                for v in range(len(batch.finals)):
                    for i in range(n):
                        batch.ends[v, batch.paths[block * LANES + i] - batch.first] = w[batch.finals[v], i]
            elif kind != EVENT:
                for v in range(len(batch.reported)):
                    values, series = pointer(w, batch.reported[v] * STRIDE), index * len(batch.reported) + v
                    if len(batch.records):
                        _copy(pointer(batch.records, series * batch.size + block * LANES), values, n)
                    else:
                        add_values(tally, series, values, n)


@kernel
def refresh_inputs(batch: Batch, inputs: Inputs, steps: int) -> None:
    """Fills in the lags and table values, for a scheme that steps outside the kernel."""
    for block in range(len(batch.blocks)):
        _fill_inputs(batch, inputs, batch.blocks[block], block, LANES, steps)
