"""The order of work along a path: steps, events and records.

Steps are the multiples of dt, with breakpoints and the end put in. Records never move a step: one that
falls inside a step is interpolated between its ends.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stochepi import limits
from stochepi.errors import ModelError
from stochepi.numerics.arrays import Array
from stochepi.system.schedule import SAME_TIME, distinct

# The kinds of operation. SAVE keeps the states before a step that has a record inside it.
STEPS, EVENT, SAVE, RECORD, FINISH = range(5)
KIND, INDEX, COUNT, START, WIDTH = range(5)  # the fields of `Operation`, as the columns of a timeline

_LONGEST_RUN = 512  # steps in one operation, which is as a rule the least that a kernel is handed at a time
_SAME_STEP = 1e-4  # of a step: times further apart than this are never taken for one, however long the run


class Operation(NamedTuple):
    """One row of a timeline."""

    kind: int
    number: int  # of the first step, the event or the record
    steps: int  # to take, or else those taken so far
    start: float
    width: float = 1.0  # of each step; for a record, its share of the way through the last step


def timeline(end: float, dt: float, breaks: Array, events: Sequence[float], records: Array, split: int = 1) -> Array:
    """One row per operation. `split` cuts each step into equal parts, for coupling with the uncut run."""
    if end / dt * split > limits.STEPS:
        raise ModelError(f"dt: {end / dt:.3g} steps of {dt:g} is over the limit of {limits.STEPS:,}. Use a larger dt.")
    near = min(SAME_TIME * end, _SAME_STEP * dt)
    rows: list[Operation] = []
    # A stack with the next event on top. Events at one time keep the order in which they were written.
    pending = sorted(range(len(events)), key=lambda k: (round(events[k] / near), k), reverse=True)
    stops = [*breaks.tolist(), end]
    t, steps, record, stop = 0.0, 0, 0, 0
    while True:
        while pending and events[pending[-1]] <= t + near:
            rows.append(Operation(EVENT, pending.pop(), steps, t))
        while record < len(records) and records[record] <= t + near:
            rows.append(Operation(RECORD, record, steps, records[record]))
            record += 1
        if t >= end - near:
            operations = np.array([*rows, Operation(FINISH, 0, steps, end)], dtype=float)
            return _in_short_runs(operations, dt, split)
        while stops[stop] <= t + near:
            stop += 1
        due = records[record] if record < len(records) else math.inf
        node = math.floor((t + near) / dt)
        full_steps = math.floor((min(stops[stop], due) + near) / dt) - node
        if pending:  # with no end, a late event may not be among the stops, and is seen only between runs
            full_steps = min(full_steps, _LONGEST_RUN)
        if full_steps > 0 and abs(t - node * dt) <= near:
            count, width, after = full_steps, dt, (node + full_steps) * dt
        else:
            after = min((node + 1) * dt, stops[stop])
            count, width = 1, dt if abs(after - t - dt) <= near else after - t
        if due < after - near:
            rows.append(Operation(SAVE, 0, 0, t, 0))
        rows.append(Operation(STEPS, steps, count * split, t, width / split))
        steps += count * split
        while record < len(records) and records[record] < after - near:
            rows.append(Operation(RECORD, record, steps, records[record], (records[record] - t) / width))
            record += 1
        t = after


def timeline_with_knots(
    end: float, dt: float, breaks: Array, events: Sequence[float], records: Array, split: int = 1
) -> Array:
    """As `timeline`, for a model with inputs, whose breakpoints are thousands.

    One that falls where a step ends anyway interrupts no run of steps. An event reads the inputs at its very own time,
    which that of a step may miss by rounding.
    """
    near = min(SAME_TIME * end, _SAME_STEP * dt)
    on_grid = abs(np.rint(breaks / dt) * dt - breaks) <= near
    due = [t for t in events if near < t < end - near]
    operations = timeline(end, dt, distinct(np.append(breaks[~on_grid], due), end), events, records, split)
    rows = np.flatnonzero(operations[:, KIND] == EVENT)
    operations[rows, START] = np.maximum(np.take(events, operations[rows, INDEX].astype(int)), 0)
    return operations


def _in_short_runs(operations: Array, dt: float, split: int) -> Array:
    """Cuts long runs of steps into pieces. A path with no end has thousands of those, too many for a loop."""
    longest = _LONGEST_RUN * split
    pieces = np.where(operations[:, KIND] == STEPS, np.ceil(operations[:, COUNT] / longest), 1).astype(int)
    cut = np.repeat(operations, pieces, axis=0)
    place = np.arange(len(cut)) - np.repeat(np.cumsum(pieces) - pieces, pieces)  # among the pieces of one run
    runs, later = cut[:, KIND] == STEPS, place > 0
    cut[:, INDEX] += place * longest
    cut[runs, COUNT] = np.minimum(cut[runs, COUNT] - place[runs] * longest, longest)
    cut[later, START] = (np.rint(cut[later, START] / dt) + place[later] * _LONGEST_RUN) * dt
    return cut


def one_by_one(operations: Array) -> Iterator[Array]:
    """The same operations, with each run of steps cut into single ones."""
    for row in operations:
        yield from in_parts(row, 1)


def in_parts(row: Array, most: int) -> Iterator[Array]:
    """One operation, as several of at `most` so many steps."""
    if row[KIND] != STEPS:
        yield row
        return
    for k in range(0, int(row[COUNT]), most):
        steps = min(most, row[COUNT] - k)
        yield np.array(Operation(STEPS, row[INDEX] + k, steps, row[START] + k * row[WIDTH], row[WIDTH]))


def step_times(operations: Array) -> Array:
    """The time at which each step starts, and the last one ends."""
    runs = operations[operations[:, KIND] == STEPS]
    starts = [run[START] + run[WIDTH] * np.arange(run[COUNT]) for run in runs]
    return np.concatenate([*starts, operations[-1:, START]])
