"""A batch of paths as kernels take it: what all paths share, a worker's scratch, the paths' state, and the output.

A batch is a few blocks of LANES paths, small enough to stay in the processor's cache. A block has a column for
each path and a row for each name in the program's frame.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from stochepi.montecarlo.histogram import Histograms
from stochepi.native.cascade import Cascade
from stochepi.native.code import Code, shared_numbers
from stochepi.native.inputs import Inputs
from stochepi.native.source import LANES, Frame
from stochepi.numerics.arrays import Array, aligned_zeros

P_TIME, P_PHASE, P_STEP = range(3)  # the first elements of `Scratch.p`; the constants follow
STEPS_PER_DRAW = 4  # one Philox call gives four normals, which serve one noise for this many steps
BURST = 8 * STEPS_PER_DRAW  # steps between gatherings of finished paths: rarer wastes lanes, and oftener costs swaps
# A path's rows from `Triggers.own_row` on: how many conditions have changed, how often triggers have fired, its marks.
CHANGES, FIRINGS, FIRST_MARK = range(3)


class Shared(NamedTuple):
    """What is the same for every path. Kernels only read it."""

    seed: np.uint64
    noises: int
    coupled: bool  # whether each random number is made of the two that a run at half the step would take
    end: float
    inputs: Inputs
    step_times: Array  # when each step starts; empty without delays
    step: int  # the address of a generated function, as are the next two
    observe: int
    events: Array
    exit_row: int  # 0 if no path can finish early
    whole: Array  # whether each state takes whole values only
    stepwise_lags: Array  # whether each lag is of a state that triggers alone set, which has no values in between
    reported_rows: Array
    final_rows: Array


class Scratch(NamedTuple):
    """A worker's space. Nothing in it outlasts the paths that it serves."""

    p: Array  # the numbers that generated functions take: the clocks, which kernels set, and the constants
    normals: Array  # over (block, row, column), for the next few steps
    between: Array  # a block for states that are interpolated between steps


class Triggers(NamedTuple):
    """The `when` events of a batch."""

    cascade: Cascade  # its `look` serves one column
    watch: int  # the address of code that counts the CHANGES of a whole block
    track: int  # or 0; that of code which takes one column into the peaks and first times
    edges: int  # or 0; that of code which reflects and stops one column
    own_row: int
    instant: float  # how far to either side of a time a schedule is read
    seen: Array  # the marks of one path, as they were at the last look


class Paths(NamedTuple):
    """The state of some paths."""

    first: int  # the number of the first path
    size: int
    blocks: Array  # over (block, row, column)
    numbers: Array  # the path in each column; kernels may reorder them
    running: Array  # one number: the columns before it hold every unfinished path
    saved: Array  # the states before the last step
    past: Array  # a ring of past states, over (step, lag, path)
    triggers: Triggers


class Output(NamedTuple):
    """Where results go."""

    records: Array  # over (time, variable, path); empty if records go to `histograms`
    histograms: Histograms
    finals: Array  # over (final, path)


class Batch(NamedTuple):
    """Paths under way."""

    shared: Shared
    scratch: Scratch
    paths: Paths
    output: Output


def new_scratch(shared: Shared, paths: Paths, constants: Iterable[float], codes: Iterable[Code | None]) -> Scratch:
    """The space to advance `paths` in, by these `codes`."""
    # Coupled normals are made from twice as many, which lie behind them.
    rows = shared.noises * STEPS_PER_DRAW * (3 if shared.coupled else 1)
    return Scratch(
        p=shared_numbers([0.0, 0.0, 0.0, *constants], codes),
        normals=aligned_zeros((len(paths.blocks), rows, LANES), np.float32),
        between=aligned_zeros(paths.blocks.shape[1:], np.float64),
    )


def column_of(paths: Paths, column: int) -> Array:
    """A view of one path's rows."""
    return paths.blocks[column // LANES, :, column % LANES]


def values_in(paths: Paths, column: int, frame: Frame) -> dict[str, float]:
    """One path's rows by name."""
    return dict(zip(frame.rows, column_of(paths, column).tolist(), strict=True))


def rows_of(paths: Paths, rows: slice) -> Array:
    """Some rows of all the blocks, over (row, column)."""
    part = paths.blocks[:, rows, :LANES]
    return part.transpose(1, 0, 2).reshape(part.shape[1], -1)[:, : paths.size]
