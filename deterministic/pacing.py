"""Running an integration to its end: finding room for its steps, and another way to step where it crawls."""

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
# Steps between returns to Python, where Ctrl-C is heard: about a second for the largest models. The kernel starts
# afresh one step before each multiple of this anyway, to measure its noise.
_STEPS_PER_CALL = 128 * rk.STEPS_PER_MEASUREMENT


def empty_record(stops: int, unknowns: int, switching: Switching | None) -> DenseOutput:
    """Room for the steps of a run that has not begun."""
    room = 2 * stops + _FIRST_ROOM
    pieces = np.empty((room, COEFFICIENTS, unknowns))
    sliding = np.empty((room + 1, *(switching.state.shape if switching else (0, 0))))
    return DenseOutput(np.zeros(room + 1), np.empty(room), pieces, sliding)


def run_to_end(course: Course, span: float, most_steps: int, jumps: bool) -> int:
    """Finishes a run, and returns how the kernel ended. `jumps` says whether its slopes can jump with the state."""
    work, switching, end = course.run.work, course.switching, course.run.ode.stops[-1]
    swinging = np.count_nonzero(switching.orders == 2) if switching else 0
    crawl, patience = min(_CRAWL, most_steps), min(_CHATTERING_STEPS * (1 + swinging), most_steps / 2)
    begun, implicit, stiffness = 0, False, Stiffness(course)
    status = _step_until(course, len(course.run.dense.widths))
    while status == rk.PAUSED:
        steps, dense = course.steps, course.run.dense
        if steps > most_steps or dense.pieces.nbytes > limits.RESULT_BYTES / 2:
            _give_up(course)
            return rk.MISFIRED
        if steps + _FIRST_ROOM > len(dense.widths):
            course.run = course.run._replace(dense=DenseOutput(*map(_doubled, dense)))
        recent = (steps - begun + 1) // 2
        step = (course.time - dense.times[steps - recent]) / max(recent, 1)
        crawls = end - course.time > crawl * step or steps > crawl
        if implicit:
            implicit = stiffness.holds_back(step / _IMPLICIT_COST)
        elif crawls and not work.widths[CHATTER]:
            implicit = stiffness.holds_back(step)
            if jumps and not implicit and work.counts[ROUGH_STEPS] > patience:
                work.widths[CHATTER] = _CHATTER_STEP * span
                if course.triggering:
                    course.triggering.counts[WATCHED] = course.triggering.counts[OWN]
        if implicit:
            status = stiffness.take_steps(step, steps + _IMPLICIT_STEPS)
        else:
            pause = steps + max(_FIRST_ROOM, steps // _PAUSES_PER_DOUBLING)
            status = _step_until(course, min(pause, len(course.run.dense.widths)))
        begun = steps
    return status


def _give_up(course: Course) -> None:
    """Raises the error for a run with too many steps, unless its triggers are to blame: then it notes that."""
    if course.triggering and course.firings > _MOSTLY_FIRING * course.steps:
        course.triggering.cascade.notes[[FAILURE, CULPRIT, FAILED_AT]] = ACCUMULATING, 0, course.time
        return
    raise SolveError(
        f"The model changes too fast to follow: {course.steps:,} steps reached only "
        f"{course.system.equations.clock.shown(course.time)}. "
        "Shorten the run, or replace its fastest oscillations and shortest delays by their averages."
    )


def _doubled(part: Array) -> Array:
    """The same with as much room again. That is left untouched, since filling a gigabyte would keep Ctrl-C waiting."""
    longer = np.zeros((2 * len(part), *part.shape[1:]))
    longer[: len(part)] = part
    return longer


def _step_until(course: Course, pause: int) -> int:
    """Takes explicit steps until there are `pause` in all, or the run ends. Returns how the kernel ended."""
    steps = course.steps
    for soon in range(steps + _STEPS_PER_CALL - (steps + 1) % _STEPS_PER_CALL, pause, _STEPS_PER_CALL):
        check_cancelled()
        if (status := course.integrate(soon)) != rk.PAUSED:
            return status
    check_cancelled()
    return course.integrate(pause)
