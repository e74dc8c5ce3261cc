"""Firing the triggers of one path, for every scheme. It knows no model."""

import numpy as np

from stochepi.montecarlo.batch import FIRINGS, Triggers
from stochepi.montecarlo.philox import TRIGGER_STREAM, philox, unit
from stochepi.native.cascade import DUE, END_TARGET, FIRST_TARGET, IS_WHOLE, STATE_ROW, choose_due, new_value
from stochepi.native.instructions import address_of, call, floor, pointer
from stochepi.native.jit import inner
from stochepi.native.source import STRIDE
from stochepi.numerics.arrays import Array


@inner
def fire_round(triggers: Triggers, w: Array, lane: int, p: Array, seed: np.uint64, path: int, rounds: int) -> int:
    """After a look at one column of a block, fires the triggers that are due, and returns their number.

    Whole people are rounded as in `rounded_together`, with a fresh uniform number for each firing.
    """
    cascade, x, column = triggers.cascade, pointer(w, lane), address_of(w) + w.itemsize * lane
    stride, firings = w.shape[1], (triggers.own_row + FIRINGS) * STRIDE
    due = choose_due(cascade, x, stride, rounds, p[0])
    if due and triggers.track:
        call(triggers.track, column, 0, address_of(p), 1)
    for place in range(due):
        k = cascade.triggers[DUE, place]
        a, b, _, _ = philox(seed, path, int(x[firings]), TRIGGER_STREAM)
        carried = unit(a, b)
        x[firings] += 1
        for target in range(cascade.triggers[FIRST_TARGET, k], cascade.triggers[END_TARGET, k]):
            value = new_value(cascade, x, stride, target)
            if cascade.targets[IS_WHOLE, target]:
                carried += value - floor(value)
                value, carried = floor(value) + floor(carried), carried - floor(carried)
            x[cascade.targets[STATE_ROW, target] * STRIDE] = value
    if due and triggers.edges:
        call(triggers.edges, column, 0, address_of(p), 1)
    return due
