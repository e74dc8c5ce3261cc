"""Running an integration to its end: finding room for its steps, and another way to step where it crawls."""

from collections.abc import Callable

import numpy as np

from stochepi import limits
from stochepi.deterministic import runge_kutta as rk
from stochepi.deterministic.course import Course
from stochepi.deterministic.firing import OWN, WATCHED
from stochepi.deterministic.ode_run import CHATTER, COEFFICIENTS, ROUGH_STEPS, DenseOutput
from stochepi.deterministic.sliding import Switching
from stochepi.deterministic.stiff import Stiffness
from stochepi.errors import SolveError
from stochepi.io.interrupts import check_cancelled
from stochepi.native.cascade import ACCUMULATING, CULPRIT, FAILED_AT, FAILURE
from stochepi.numerics.arrays import Array

_FIRST_ROOM = 2000  # steps, beside two per stop; it doubles when it is full
_ROOM_BYTES = 400_000_000  # at first; a run that may forget steps does so before it takes more
_FULL = 0.75  # the share of its room at which it does
_PAUSES_PER_DOUBLING = 4  # of the number of steps: how often the pace is looked at
# A run crawls if it would take this many more steps at its present pace. Fewer explicit steps than that cost less
# than implicit ones, which go through Python.
_CRAWL = 200_000
_IMPLICIT_STEPS = 300  # after which Radau starts again, with tolerances that suit the state
_IMPLICIT_COST = 300  # explicit steps that take as long as an implicit one
# A run chatters if it crawls after this many rough steps. It then takes steps of this share of its span, which
# average the sides of the switch.
_CHATTERING_STEPS, _CHATTER_STEP = 50_000, 1e-5
_MOSTLY_FIRING = 0.25  # a run with too many steps is blamed on its triggers if they fired after this share of them
# Between returns to Python, where Ctrl-C is heard, the kernel measures its noise so many times: about a second. It
# starts afresh at each measurement anyway.
_MEASUREMENTS_PER_CALL = 128
# The constants above are for up to about so many unknowns. With more, each step costs more and Python costs no more. So
# a run crawls and chatters sooner, implicit steps are worth more, and averaging steps are longer; within these limits.
_USUAL_UNKNOWNS = 300
_LEAST_CRAWL, _LEAST_IMPLICIT_COST, _ROUGH_STEPS_PER_SWITCH, _LONGEST_CHATTER = 10_000, 20, 8, 10


def empty_record(stops: int, unknowns: int, switching: Switching | None) -> DenseOutput:
    """Room for the steps of a run that has not begun."""
    room = min(2 * stops + _FIRST_ROOM, _ROOM_BYTES // (8 * COEFFICIENTS * unknowns))
    pieces = np.empty((room, COEFFICIENTS, unknowns))
    sliding = np.empty((room + 1, *(switching.state.shape if switching else (0, 0))))
    return DenseOutput(np.zeros(room + 1), np.empty(room), pieces, sliding)


def run_to_end(course: Course, span: float, most_steps: int, jumps: bool, forget: Callable[[], None] | None) -> int:
    """Finishes a run, and returns how the kernel ended.

    `jumps` says whether its slopes can jump with the state. `forget` thins its record, if that may be done.
    """
    work, end = course.run.work, course.run.ode.stops[-1]
    stretch = min(_FIRST_ROOM, len(course.run.dense.widths))
    crawl = min(max(_CRAWL // _bulk(course), _LEAST_CRAWL), most_steps)
    begun, forgotten, implicit, stiffness = 0, 0, False, Stiffness(course)
    status = _step_until(course, len(course.run.dense.widths))
    while status == rk.PAUSED:
        steps, recent = forgotten + course.steps, (course.steps - begun + 1) // 2
        step = (course.time - course.run.dense.times[course.steps - recent]) / max(recent, 1)
        if steps > most_steps or not _make_room(course, stretch, forget):
            _give_up(course, steps, is_full=steps <= most_steps)
            return rk.MISFIRED
        forgotten, begun, room = steps - course.steps, course.steps, len(course.run.dense.widths)
        crawls = end - course.time > crawl * step or steps > crawl
        if implicit:
            implicit = stiffness.holds_back(step / max(_IMPLICIT_COST / _bulk(course), _LEAST_IMPLICIT_COST))
        elif crawls and not work.widths[CHATTER]:
            implicit = stiffness.holds_back(step)
            if jumps and not implicit and work.counts[ROUGH_STEPS] > min(_patience(course), most_steps / 2):
                work.widths[CHATTER] = _CHATTER_STEP * span * min(_bulk(course), _LONGEST_CHATTER)
                if course.triggering:
                    course.triggering.counts[WATCHED] = course.triggering.counts[OWN]
        if implicit:
            status = stiffness.take_steps(step, min(begun + _IMPLICIT_STEPS, room))
        else:
            status = _step_until(course, min(begun + max(stretch, steps // _PAUSES_PER_DOUBLING), room))
    return status


def _bulk(course: Course) -> int:
    """How many times the work of a step exceeds that for which the constants here were chosen; at least 1."""
    return max(len(course.run.work.y) // _USUAL_UNKNOWNS, 1)


def _patience(course: Course) -> int:
    """The rough steps after which a run that crawls is taken to chatter."""
    orders = course.switching.orders if course.switching else np.zeros(0)
    if _bulk(course) > 1:
        return max(_CHATTERING_STEPS // _bulk(course), _ROUGH_STEPS_PER_SWITCH * len(orders))
    return _CHATTERING_STEPS * (1 + int(np.count_nonzero(orders == 2)))


def _make_room(course: Course, stretch: int, forget: Callable[[], None] | None) -> bool:
    """For about a `stretch` of further steps. Says whether there is any."""
    dense = course.run.dense
    if course.steps + stretch <= len(dense.widths):
        return True
    if forget and dense.pieces.nbytes > _ROOM_BYTES / 2:
        if course.steps > len(dense.widths) * _FULL:
            forget()
        if course.steps < len(dense.widths) * _FULL:
            return True
    if dense.pieces.nbytes <= limits.RESULT_BYTES / 2:
        course.run = course.run._replace(dense=DenseOutput(*map(_doubled, dense)))
    return course.steps < len(course.run.dense.widths)


def _give_up(course: Course, steps: int, is_full: bool) -> None:
    """Raises the error for a run with too many steps, unless its triggers are to blame: then it notes that."""
    reached = f"{steps:,} steps reached only {course.system.equations.clock.shown(course.time)}"
    if is_full and _bulk(course) > 1:
        raise SolveError(
            f"The path of {len(course.run.work.y):,} states is too large to hold: {reached}. "
            "Shorten the run or its delays, or ask for fewer times."
        )
    if course.triggering and course.firings > _MOSTLY_FIRING * steps:
        course.triggering.cascade.notes[[FAILURE, CULPRIT, FAILED_AT]] = ACCUMULATING, 0, course.time
        return
    raise SolveError(
        f"The model changes too fast to follow: {reached}. "
        "Shorten the run, or replace its fastest oscillations and shortest delays by their averages."
    )


def _doubled(part: Array) -> Array:
    """The same with as much room again. That is left untouched, since filling a gigabyte would keep Ctrl-C waiting."""
    longer = np.zeros((2 * len(part), *part.shape[1:]))
    longer[: len(part)] = part
    return longer


def _step_until(course: Course, pause: int) -> int:
    """Takes explicit steps until there are `pause` in all, or the run ends. Returns how the kernel ended."""
    steps, per_call = course.steps, max(_MEASUREMENTS_PER_CALL // _bulk(course), 1) * rk.STEPS_PER_MEASUREMENT
    for soon in range(steps + per_call - (steps + 1) % per_call, pause, per_call):
        check_cancelled()
        if (status := course.integrate(soon)) != rk.PAUSED:
            return status
    check_cancelled()
    return course.integrate(pause)
