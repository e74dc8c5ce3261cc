"""Forgetting the steps of a run that has outgrown memory, as thousands of towns do when each passes a threshold.

The caller says beforehand what it will read. Steps that hold those times stay, and so do those that delays can reach.
Each stretch of the others becomes one straight line.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.deterministic.ode_run import STEPS, Run
from stochepi.expressions.tree import Expr
from stochepi.numerics.arrays import Array
from stochepi.system.schedule import SAME_TIME

_SIDES = 4 * SAME_TIME  # of the run: a time may be read from this far to either side


@dataclass(frozen=True)
class Wanted:
    """All that will be read from a trajectory beside its end: some times, and statistics of closed expressions."""

    times: Array
    peaks: Sequence[Expr] = ()
    first_times: Sequence[Expr] = ()


def thin(run: Run, wanted: Array) -> None:
    """Leaves fewer steps in a run's record, which give the same values at the `wanted` times."""
    dense, steps = run.dense, int(run.work.counts[STEPS])
    times, side = dense.times[: steps + 1], _SIDES * run.ode.stops[-1]
    delays = np.unique(np.append(run.ode.inputs.lag_delays, 0.0))
    read = np.sort(np.subtract.outer(wanted, delays).ravel())
    kept = np.searchsorted(read, times[1:] + side) > np.searchsorted(read, times[:-1] - side)
    kept |= times[1:] >= times[-1] - delays[-1] - side
    firsts = np.flatnonzero(kept | np.append(True, kept[:-1]))
    for new, (old, following) in enumerate(zip(firsts, [*firsts[1:], steps], strict=True)):
        if following > old + 1:
            dense.widths[old] = times[following] - times[old]
            dense.pieces[old, 1] = dense.pieces[following, 0] - dense.pieces[old, 0]
            dense.pieces[old, 2:] = 0
        for part in dense:
            part[new] = part[old]
    dense.times[len(firsts)], dense.sliding[len(firsts)] = dense.times[steps], dense.sliding[steps]
    run.work.counts[STEPS] = len(firsts)
