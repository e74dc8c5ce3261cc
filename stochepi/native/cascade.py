"""Choosing the triggers that fire, inside a kernel. `system/trigger_set.py` states the rule."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.native.instructions import Pointer
from stochepi.native.jit import inline, inner
from stochepi.numerics.arrays import Array
from stochepi.system.trigger_set import TriggerSet

# The rows of `Cascade.triggers`. The first three are given: its group, and the range of its entries in `targets`.
# LAST_ROUND is that in which it last fired, and GROUP_ROUND the same for the group that it stands for. DUE lists
# those that fire in this round.
GROUP_OF, FIRST_TARGET, END_TARGET, LAST_ROUND, GROUP_ROUND, DUE = range(6)
STATE_ROW, IS_WHOLE, IS_SIGNED = range(3)  # those of `Cascade.targets`
ROUND, FAILURE, CULPRIT, FAILED_AT = range(4)  # the entries of `Cascade.notes`
ENDLESS, ACCUMULATING, NOT_A_NUMBER = range(1, 4)  # the failures
# A cascade is endless after this many rounds, and a few more for each trigger, so that it may pass through them all.
_MOST_ROUNDS, _ROUNDS_PER_TRIGGER = 20_000, 4
_PARTNER_ROUNDS = 100  # those that fired in so many last rounds take part in an accumulation


class Cascade(NamedTuple):
    """What kernels need to know of some triggers, and what they note while firing them."""

    look: int  # address, or 0 if there are none; it evaluates the conditions and the new values
    first_row: int  # of `TriggerSet.variables`
    triggers: Array  # over (row, trigger)
    targets: Array  # over (row, assignment)
    notes: Array


def no_cascade() -> Cascade:
    """That of a model without triggers."""
    return Cascade(0, 0, np.zeros((DUE + 1, 0), np.int64), np.zeros((3, 0), np.int64), np.zeros(FAILED_AT + 1))


def packed(triggers: TriggerSet, rows: Mapping[str, int], whole: Collection[str] = ()) -> Cascade:
    """Some triggers in a frame with these rows. It has yet to be `started`."""
    if not triggers.triggers:
        return no_cascade()
    signed = triggers.system.equations.signed
    targets = np.array([(rows[name], name in whole, name in signed) for _, name in triggers.targets], np.int64)
    table = np.zeros((DUE + 1, len(triggers.triggers)), np.int64)
    table[GROUP_OF] = triggers.groups
    table[END_TARGET] = np.cumsum([len(trigger.assignments) for trigger in triggers.triggers])
    table[FIRST_TARGET, 1:] = table[END_TARGET, :-1]
    first_row = rows[triggers.variables[0].name]
    return Cascade(0, first_row, table, np.ascontiguousarray(targets.T), np.zeros(FAILED_AT + 1))


def started(cascade: Cascade, look: int) -> Cascade:
    """A copy for one thread to write in, which looks by the code at this address."""
    return cascade._replace(look=look, triggers=cascade.triggers.copy(), notes=cascade.notes.copy())


@inline
def fail(cascade: Cascade, failure: int, culprit: int, t: float) -> None:
    """Notes a failure, after which nothing fires."""
    cascade.notes[FAILURE], cascade.notes[CULPRIT], cascade.notes[FAILED_AT] = failure, culprit, t


@inline
def new_value(cascade: Cascade, x: Pointer, stride: int, target: int) -> float:
    """What the last look found for an assignment, cut off at zero unless its state is signed."""
    value: float = x[(cascade.first_row + 2 * cascade.triggers.shape[1] + target) * stride]
    return 0.0 if value < 0 and not cascade.targets[IS_SIGNED, target] else value


@inner
def choose_due(cascade: Cascade, x: Pointer, stride: int, rounds: int, t: float) -> int:
    """After a look at the path whose column `x` points at: lists the triggers that fire now, and returns their number.

    So many `rounds` have fired at this instant already. The caller gives the states their new values.
    """
    table, notes, count, due = cascade.triggers, cascade.notes, cascade.triggers.shape[1], 0
    if notes[FAILURE]:
        return 0
    this_round = int(notes[ROUND]) + 1
    for k in range(count):
        held = (cascade.first_row + count + k) * stride
        if x[held - count * stride] == 0:
            x[held] = 0.0
        elif x[held] == 0 and table[GROUP_ROUND, table[GROUP_OF, k]] != this_round:
            x[held], table[DUE, due] = 1.0, k
            table[GROUP_ROUND, table[GROUP_OF, k]] = table[LAST_ROUND, k] = this_round
            due += 1
            for target in range(table[FIRST_TARGET, k], table[END_TARGET, k]):
                if not math.isfinite(new_value(cascade, x, stride, target)):
                    notes[FAILURE], notes[CULPRIT] = NOT_A_NUMBER, target
    notes[ROUND] += due > 0
    if due and rounds > _MOST_ROUNDS + _ROUNDS_PER_TRIGGER * count:
        notes[FAILURE], notes[CULPRIT] = ENDLESS, rounds
    notes[FAILED_AT] = t
    return 0 if notes[FAILURE] else due


def check_cascade(cascade: Cascade, triggers: TriggerSet) -> None:
    """Raises the error for any failure that a kernel has noted."""
    failure, culprit = cascade.notes[FAILURE], int(cascade.notes[CULPRIT])
    if not failure:
        return
    when = triggers.system.equations.clock.shown(float(cascade.notes[FAILED_AT]))
    if failure == NOT_A_NUMBER:
        k, name = triggers.targets[culprit]
        raise ModelError(
            f"{triggers.triggers[k].place}: its new value of {name!r} is not finite at {when}. "
            "Guard divisions, roots and logarithms with max()."
        )
    if failure == ENDLESS:
        raise ModelError(
            f"{_lately_fired(cascade, triggers, culprit // 2)}: these events trigger each other for ever at {when}. "
            "Change a condition or a new value, so that the others' conditions stay false after it."
        )
    raise ModelError(
        f"{_lately_fired(cascade, triggers, culprit or _PARTNER_ROUNDS)}: firing ever faster, for ever, near {when}. "
        "Leave a gap between the thresholds that switch on and off, or a least time between firings. "
        "To hold a state on a threshold, put the condition in a rate or a rule."
    )


def _lately_fired(cascade: Cascade, triggers: TriggerSet, rounds: int) -> str:
    lately = np.flatnonzero(cascade.triggers[LAST_ROUND] > max(cascade.notes[ROUND] - rounds, 0))
    places = dict.fromkeys(triggers.triggers[k].place for k in lately)
    return checks.shorten(" and ".join(places), checks.LIST_WIDTH)
