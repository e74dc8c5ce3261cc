"""The order of work along a path: steps, events and records.

Steps are the multiples of dt, with breakpoints and the end put in. Records never move a step: one that
falls inside a step is interpolated between its ends.
"""

import math
from collections.abc import Sequence

import numpy as np

from stochepi import limits
from stochepi.errors import ModelError
from stochepi.numerics.arrays import Array
from stochepi.system.schedule import SAME_TIME

STEPS, EVENT, SAVE, RECORD, FINISH = range(5)
# The columns of a timeline. INDEX is the first step, the event or the record; COUNT is the steps to take, or
# else those taken so far; for a record, WIDTH is its share of the way through the last step.
KIND, INDEX, COUNT, START, WIDTH = range(5)
_LONGEST_RUN = 512


def timeline(end: float, dt: float, breaks: Array, events: Sequence[float], records: Array, split: int = 1) -> Array:
    """One row per operation. `split` cuts each step into equal parts, for coupling with the uncut run."""
    if end / dt * split > limits.STEPS:
        raise ModelError(f"dt: {end / dt:.3g} steps of {dt:g} is over the limit of {limits.STEPS:,}. Use a larger dt.")
    near = min(SAME_TIME * end, 1e-4 * dt)
    rows: list[tuple[float, ...]] = []
    pending = sorted(range(len(events)), key=lambda k: (round(events[k] / near), k), reverse=True)
    stops = [*breaks.tolist(), end]
    t, steps, record, stop = 0.0, 0, 0, 0
    while True:
        while pending and events[pending[-1]] <= t + near:
            rows.append((EVENT, pending.pop(), steps, t, 1))
        while record < len(records) and records[record] <= t + near:
            rows.append((RECORD, record, steps, records[record], 1))
            record += 1
        if t >= end - near:
            return np.array([*rows, (FINISH, 0, steps, end, 1)], dtype=float)
        while stops[stop] <= t + near:
            stop += 1
        due = records[record] if record < len(records) else math.inf
        node = math.floor((t + near) / dt)
        whole = min(math.floor((min(stops[stop], due) + near) / dt) - node, _LONGEST_RUN)
        if whole > 0 and abs(t - node * dt) <= near:
            count, width, after = whole, dt, (node + whole) * dt
        else:
            after = min((node + 1) * dt, stops[stop])
            whole_step = abs(after - t - dt) <= near
            count, width = 1, dt if whole_step else after - t
        if due < after - near:
            rows.append((SAVE, 0, 0, t, 0))
        rows.append((STEPS, steps, count * split, t, width / split))
        steps += count * split
        while record < len(records) and records[record] < after - near:
            rows.append((RECORD, record, steps, records[record], (records[record] - t) / width))
            record += 1
        t = after


def step_times(operations: Array) -> Array:
    """The time at which each step starts, and the last one ends."""
    runs = operations[operations[:, KIND] == STEPS]
    starts = [run[START] + run[WIDTH] * np.arange(run[COUNT]) for run in runs]
    return np.concatenate([*starts, operations[-1:, START]])
