"""Looking at paths for triggers that are due: the generated code, and the places in a timeline.

A scheme with steps looks before each step, and so after the one before. Exact jumps look after each jump, and wherever
a mark changes: see `jump_kernel.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.expressions.polynomials import polynomial
from stochepi.expressions.readers import nodes_reading
from stochepi.expressions.tree import COMPARISONS, Expr, apply, floor, fold, rebuild, where
from stochepi.expressions.variables import PHASE, TIME, internal
from stochepi.montecarlo.batch import Triggers
from stochepi.montecarlo.process import Process
from stochepi.montecarlo.stopping import RUNNING, stopped_at_once
from stochepi.montecarlo.timeline import COUNT, EVENT, FINISH, KIND, RECORD, START, STEPS, WIDTH
from stochepi.native.cascade import Cascade, no_cascade, packed, started
from stochepi.native.code import Code, address
from stochepi.native.source import Frame
from stochepi.numerics.arrays import Array
from stochepi.system.schedule import SAME_TIME
from stochepi.system.trigger_set import TriggerSet, marks_in, trigger_set

LOOK = FINISH + 1  # one more kind of operation. Its INDEX is the side of the time on which it reads schedules: 1 or -1
_CHANGES, _FIRINGS = internal("changes"), internal("firings")


@dataclass(frozen=True)
class Conditions:
    """The triggers of a process, as one scheme reads them."""

    triggers: TriggerSet
    stepwise: bool
    marks: Sequence[Expr]

    @property
    def variables(self) -> list[Expr]:
        """All that needs a row, in the order that kernels rely on."""
        marks = [internal(f"mark{j}") for j in range(len(self.marks))]
        return [_CHANGES, _FIRINGS, *marks, *self.triggers.variables]


@dataclass(frozen=True)
class Looks:
    """The code that fires a process's triggers. Each part is described in `Triggers`."""

    conditions: Conditions
    cascade: Cascade
    own_row: int
    look: Code
    watch: Code | None
    track: Code | None
    edges: Code | None

    @property
    def codes(self) -> list[Code | None]:
        """All its generated code."""
        return [self.look, self.watch, self.track, self.edges]


def conditions_of(process: Process, stepwise: bool) -> Conditions | None:
    """None if no trigger sets a state that is followed."""
    system = process.system
    if not system.equations.triggers:
        return None
    triggers = trigger_set(system, process.whole, set(process.states))
    if not triggers.triggers:
        return None
    return Conditions(triggers, stepwise, () if stepwise else _marks_of_time(triggers))


def build_looks(conditions: Conditions, process: Process, frame: Frame) -> Looks:
    """For a frame that has a row for each of the variables of the `conditions`."""
    triggers, objective = conditions.triggers, process.objective
    truths = triggers.conditions
    if conditions.stepwise:  # `t > since + 14` then turns at the step that ends on that time, whatever the rounding
        later = {TIME: PHASE}
        truths = [fold(truth, rebuild, later) for truth in truths]
    if process.has_exits:
        truths = [where(RUNNING, truth, 0) for truth in truths]
    changes = {_CHANGES.name: triggers.changes(truths)}
    look = triggers.look(truths)
    if not conditions.stepwise:
        look |= changes | {v.name: mark for v, mark in zip(conditions.variables[2:], conditions.marks, strict=False)}
    track = process.updated_extremes()
    edges = stopped_at_once(process, objective, {}) if process.whole and objective and objective.edges else {}
    return Looks(
        conditions=conditions,
        cascade=packed(triggers, frame.rows, set(process.whole)),
        own_row=frame.rows[_CHANGES.name],
        look=frame.source(look, loop=False),
        watch=frame.source(changes) if conditions.stepwise else None,
        track=frame.source(track, loop=False) if track else None,
        edges=frame.source(edges, loop=False) if edges else None,
    )


def ready(looks: Looks | None, end: float) -> Triggers:
    """What the kernels take, for one batch of a run that has this `end`."""
    if looks is None:
        return Triggers(no_cascade(), 0, 0, 0, 0, 0.0, np.zeros(0))
    look, watch, track, edges = (address(code) if code else 0 for code in looks.codes)
    seen = np.zeros(len(looks.conditions.marks))
    return Triggers(started(looks.cascade, look), watch, track, edges, looks.own_row, 2 * SAME_TIME * end, seen)


def with_looks(operations: Array, stepwise: bool) -> Array:
    """A timeline with a LOOK wherever a state is read before the next step would look at it.

    That is before events, records and the end. A record inside a step lies before the firings at the step's end.
    """
    kinds = operations[:, KIND]
    steps = kinds == STEPS
    in_step = steps | ((kinds == RECORD) & (operations[:, WIDTH] < 1))
    taken = np.cumsum(np.where(steps, operations[:, COUNT], 0))
    is_event, follows_step = kinds == EVENT, np.append(False, in_step[:-1])
    is_first = np.append(True, is_event[:-1]) | follows_step
    places = np.flatnonzero(np.where(is_event, follows_step, is_first & ~in_step))
    # Its time is that of the next step, to the last bit, so that records change no path.
    upcoming = np.append(np.flatnonzero(steps), len(operations) - 1)
    following = operations[upcoming[np.searchsorted(upcoming, places)]]
    widths = np.where(following[:, KIND] == STEPS, following[:, WIDTH] * stepwise, 0)
    sides = np.where(is_event[places], -1, 1)
    looks = np.column_stack([np.full(len(places), LOOK), sides, taken[places], following[:, START], widths])
    return np.insert(operations, places, looks, axis=0)


def _marks_of_time(triggers: TriggerSet) -> list[Expr]:
    """Those that may change between jumps. With the turns of each gap among them, none can change and change back."""
    system = triggers.system
    tabled = [output.name for lookup in system.lookups for output in lookup.outputs if len(system.knots) > 1]
    marks = marks_in(system, triggers.conditions, {TIME.name, *tabled})
    turns = []
    for mark in marks:
        gap = mark.args[0] - mark.args[1] if mark.op in COMPARISONS else mark.args[0]
        line = polynomial(gap, TIME.name)
        if line is None or len(line) > 2:
            from stochepi.expressions.symbolic import derivative  # sympy is slow to import

            turns.append(apply(">", derivative(gap, TIME.name), 0))
    waves = [node for node in nodes_reading(marks, TIME.names) if node.op in ("sin", "cos")]
    return list(dict.fromkeys([*marks, *turns, *(floor(wave.args[0] * (2 / np.pi)) for wave in waves)]))
