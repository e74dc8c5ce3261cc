"""The kernel that carries a batch of paths along a timeline. It knows no model and no scheme.

All the blocks of a batch pass each operation before any starts the next, so that one histogram at a time is in use.
"""

import numpy as np

from stochepi.montecarlo.batch import (
    BURST,
    CHANGES,
    P_PHASE,
    P_STEP,
    P_TIME,
    STEPS_PER_DRAW,
    Batch,
    Output,
    Paths,
    Scratch,
    Shared,
)
from stochepi.montecarlo.histogram import add_values, fetch_counters
from stochepi.montecarlo.looks import LOOK
from stochepi.montecarlo.philox import fill_normals
from stochepi.montecarlo.timeline import COUNT, EVENT, FINISH, INDEX, KIND, RECORD, SAVE, START, STEPS, WIDTH
from stochepi.montecarlo.trigger_kernel import fire_round
from stochepi.native.inputs import FIRST_STATE, TOWARDS_PHASE, cell_of, look_up
from stochepi.native.instructions import Pointer, address_of, call, pointer
from stochepi.native.jit import inline, inner, kernel, part
from stochepi.native.source import GROUP, LANES, STRIDE
from stochepi.numerics.arrays import Array

_ON_GRID = 1e-7  # of a step: a time this near a multiple of the step differs from it by rounding alone
_SQRT_HALF = 0.7071067811865476


@part
def _typed(number: int) -> int:
    """A plain integer. numba would compile a callee again for each literal."""
    return int(np.int64(number))


@inner
def _fill_inputs(shared: Shared, paths: Paths, p: Array, w: Array, block: int, first: int, n: int, steps: int) -> None:
    """Fills the lags and table values of `n` columns that have taken `steps` steps, or are within the last."""
    inputs, times = shared.inputs, shared.step_times
    numbers, slots, t = pointer(paths.numbers, block * LANES), len(paths.past), p[P_TIME]
    for j in range(len(inputs.lags)):
        then = max(t - inputs.lag_delays[j], 0.0)
        k = cell_of(times, max(steps, 1), then)
        later = t if k + 1 >= steps else times[k + 1]
        share = (then - times[k]) / (later - times[k]) if later > then else 1.0
        if shared.stepwise_lags[j]:
            share = np.floor(share + _ON_GRID)
        for i in range(first, first + n):
            path, now = min(numbers[i] - paths.first, paths.size - 1), w[inputs.lags[j, 0], i]
            before = paths.past[k % slots, j, path] if steps else now
            after = now if k + 1 >= steps else paths.past[(k + 1) % slots, j, path]
            w[inputs.lags[j, 1], i] = before + share * (after - before)
    look_up(inputs, w, first, n, t, p[P_PHASE])


@inner
def _fire_triggers(shared: Shared, paths: Paths, p: Array, block: int, n: int, steps: int, side: int) -> None:
    """Fires all that is due among the first `n` columns of a block, on one `side` of the time in `p`."""
    triggers, w, t = paths.triggers, paths.blocks[block], p[P_TIME]
    groups, changes = (n + GROUP - 1) // GROUP, pointer(w, (triggers.own_row + CHANGES) * STRIDE)
    has_inputs = len(shared.inputs.lags) + len(shared.inputs.lookups) > 0
    near = t + side * triggers.instant
    far = t + side * triggers.instant / TOWARDS_PHASE  # a table is read only that share of the way to the phase
    if has_inputs:
        p[P_PHASE] = far
        _fill_inputs(shared, paths, p, w, block, _typed(0), groups * GROUP, steps)
    p[P_PHASE] = near
    call(triggers.watch, address_of(w), 0, address_of(p), groups)
    changed = 0
    for i in range(n):
        changed += changes[i] != 0
    for i in range(n if changed else 0):
        rounds = _typed(0)
        while changes[i]:
            call(triggers.cascade.look, address_of(w) + w.itemsize * i, 0, address_of(p), 1)
            if not fire_round(triggers, w, i, p, shared.seed, paths.numbers[block * LANES + i], rounds):
                break
            rounds += 1
            if has_inputs:
                p[P_PHASE] = far
                _fill_inputs(shared, paths, p, w, block, i, _typed(1), steps)
                p[P_PHASE] = near


@inline
def _on_grid(t: float, h: float) -> float:
    """Times come from the step's number where they can, so that no record shifts their rounding."""
    on_grid: float = np.rint(t / h) * h
    return on_grid if abs(on_grid - t) < _ON_GRID * h else t


@part
def _remember(paths: Paths, lags: Array, block: int, n: int, step: int) -> None:
    """Keeps the states that delays will read."""
    for j in range(len(lags)):
        for i in range(n):
            path = paths.numbers[block * LANES + i] - paths.first
            paths.past[step % len(paths.past), j, path] = paths.blocks[block, lags[j, 0], i]


@inner
def _draw(z: Array, seed: np.uint64, numbers: Pointer, groups: int, draw: int, noises: int, coupled: bool) -> None:
    """The normals of a block's next STEPS_PER_DRAW steps; coupled, each is made of two from a run of half steps."""
    halves = 2 if coupled else 1
    made = STEPS_PER_DRAW * noises * (halves - 1)  # the rows that are made from the drawn ones behind them
    fill_normals(z, made, seed, numbers, groups, halves * draw * noises, halves * noises)
    for row in range(made):
        step = row // noises
        out, fine = pointer(z, row * LANES), pointer(z, (made + row + step * noises) * LANES)
        for i in range(groups * GROUP):
            out[i] = (fine[i] + fine[noises * LANES + i]) * np.float32(_SQRT_HALF)


@inner
def gather_marked(paths: Paths, row: int, last: int) -> int:
    """Swaps the paths with a mark in `row` behind the others, among the first `last`. Returns how many have none."""
    blocks, column = paths.blocks, 0
    while column < last:
        if blocks[column // LANES, row, column % LANES] == 0:
            column += 1
            continue
        last -= 1
        if blocks[last // LANES, row, last % LANES] != 0 and last > column:
            continue  # it is in place already
        for rows in (blocks, paths.saved):
            a, b = pointer(rows[column // LANES], column % LANES), pointer(rows[last // LANES], last % LANES)
            for at in range(0, rows.shape[1] * STRIDE, STRIDE):
                a[at], b[at] = b[at], a[at]
        paths.numbers[column], paths.numbers[last] = paths.numbers[last], paths.numbers[column]
    return last


@part
def begin_step(shared: Shared, paths: Paths, p: Array, operation: Array, k: int, block: int, n: int) -> None:
    """Before step `k` of the run: sets the clocks, and fires triggers and fills inputs in `n` columns of a block."""
    inputs, h = shared.inputs, operation[WIDTH]
    p[P_TIME] = t = _on_grid(operation[START] + (k - int(operation[INDEX])) * h, h)
    if paths.triggers.watch:
        _fire_triggers(shared, paths, p, block, n, k, _typed(1))
    p[P_PHASE], p[P_STEP] = t + h / 2, h
    if len(inputs.lags) + len(inputs.lookups) > 0:
        _fill_inputs(shared, paths, p, paths.blocks[block], block, _typed(0), (n + GROUP - 1) // GROUP * GROUP, k)
        _remember(paths, inputs.lags, block, n, k)


@part
def _take_steps(shared: Shared, scratch: Scratch, paths: Paths, operation: Array) -> None:
    burst_start, p = int(operation[INDEX]), scratch.p
    stop = burst_start + int(operation[COUNT])
    bytes_per_step = shared.noises * LANES * scratch.normals.itemsize
    while burst_start < stop:
        if shared.exit_row and burst_start % BURST == 0:
            paths.running[0] = gather_marked(paths, shared.exit_row, paths.running[0])  # so that blocks stay full
        burst_stop = min((burst_start // BURST + 1) * BURST, stop)
        for block in range((paths.running[0] + LANES - 1) // LANES):
            w, z, numbers = paths.blocks[block], scratch.normals[block], pointer(paths.numbers, block * LANES)
            n = min(LANES, paths.running[0] - block * LANES)
            groups = (n + GROUP - 1) // GROUP
            for k in range(burst_start, burst_stop):
                if k % STEPS_PER_DRAW == 0:
                    _draw(z, shared.seed, numbers, groups, k // STEPS_PER_DRAW, shared.noises, shared.coupled)
                begin_step(shared, paths, p, operation, k, block, n)
                normals_at = address_of(z) + k % STEPS_PER_DRAW * bytes_per_step
                call(shared.step, address_of(w), normals_at, address_of(p), groups)
        burst_start = burst_stop


@inner
def _copy(out: Pointer, source: Pointer, size: int) -> None:
    for i in range(size):
        out[i] = source[i]


@part
def _interpolate(between: Array, w: Array, saved: Array, share: float, whole: Array) -> None:
    """Copies a block, with its states moved back to this share of the last step; `whole` ones, to its nearer end."""
    _copy(pointer(between, 0), pointer(w, 0), w.size)
    for state in range(len(saved)):
        x, before = pointer(between, (FIRST_STATE + state) * STRIDE), pointer(saved, state * STRIDE)
        way = np.rint(share) if whole[state] else share
        for i in range(LANES):
            x[i] = before[i] + way * (x[i] - before[i])


@part
def _record(output: Output, paths: Paths, rows: Array, w: Array, record: int, block: int, n: int) -> None:
    for v in range(len(rows)):
        values, series = pointer(w, rows[v] * STRIDE), record * len(rows) + v
        if len(output.records):
            out = pointer(output.records, series * output.records.shape[2])
            for i in range(n):
                out[paths.numbers[block * LANES + i] - paths.first] = values[i]
        else:
            if block == 0:
                fetch_counters(output.histograms, series)
            add_values(output.histograms, series, values, n)


@part
def pass_operation(batch: Batch, operation: Array) -> None:
    """Carries the batch through an operation that takes no step."""
    shared, scratch, paths, output = batch
    p, kind, index = scratch.p, int(operation[KIND]), int(operation[INDEX])
    p[P_TIME] = p[P_PHASE] = operation[START]
    for block in range(len(paths.blocks)):
        w, saved, n = paths.blocks[block], paths.saved[block], min(LANES, paths.size - block * LANES)
        groups = (n + GROUP - 1) // GROUP
        if kind == LOOK:
            p[P_TIME] = _on_grid(operation[START], operation[WIDTH])
            _fire_triggers(shared, paths, p, block, n, int(operation[COUNT]), index)
            continue
        if kind == SAVE:
            _copy(pointer(saved, 0), pointer(w, FIRST_STATE * STRIDE), saved.size)
            continue
        if kind == RECORD and operation[WIDTH] < 1:
            _interpolate(scratch.between, w, saved, operation[WIDTH], shared.whole)
            w = scratch.between
        _fill_inputs(shared, paths, p, w, block, _typed(0), groups * GROUP, int(operation[COUNT]))
        call(shared.events[index] if kind == EVENT else shared.observe, address_of(w), 0, address_of(p), groups)
        if kind == RECORD:
            _record(output, paths, shared.reported_rows, w, index, block, n)
        elif kind == FINISH:
            for v in range(len(shared.final_rows)):
                for i in range(n):
                    output.finals[v, paths.numbers[block * LANES + i] - paths.first] = w[shared.final_rows[v], i]


@kernel
def run_operations(batch: Batch, operations: Array) -> None:
    """Carries the batch through some operations of its timeline."""
    for operation in operations:
        if int(operation[KIND]) == STEPS:
            _take_steps(batch.shared, batch.scratch, batch.paths, operation)
        else:
            pass_operation(batch, operation)


@kernel
def refresh_inputs(batch: Batch, steps: int) -> None:
    """Fires triggers and fills in the lags and table values, for a scheme that steps outside the kernel."""
    paths, p = batch.paths, batch.scratch.p
    for block in range(len(paths.blocks)):
        if paths.triggers.watch:
            phase = p[P_PHASE]
            _fire_triggers(batch.shared, paths, p, block, min(LANES, paths.size - block * LANES), steps, _typed(1))
            p[P_PHASE] = phase
        _fill_inputs(batch.shared, paths, p, paths.blocks[block], block, _typed(0), _typed(LANES), steps)
