"""Scenarios that step together on common random numbers, as those of a sweep or a comparison do."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from stochepi import limits
from stochepi.errors import ModelError
from stochepi.expressions.tree import values_of
from stochepi.montecarlo.program import Program
from stochepi.montecarlo.sampling import Sampler
from stochepi.montecarlo.simulator import Simulator
from stochepi.montecarlo.timeline import timeline, timeline_with_knots
from stochepi.numerics.arrays import Array
from stochepi.system.schedule import distinct, repeated
from stochepi.system.system import System
from stochepi.system.timescale import fastest_rate, turnover_rate

# A first step is short against the fastest rate at the start, and gives a run at least as many steps as it has
# default times.
_FIRST_STEP_SHARE, LEAST_STEPS = 0.2, 100
_SCHEDULED_STEPS = 2**14  # with no end, breakpoints are sought this many first steps ahead
_OPEN_ENDED_JUMPS = 4  # exact jumps wait so many times longer for an exit than first steps would, which may be hastier

# A first step is no longer than this quantile of the gaps between an input's knots. Steps end at each knot, so a longer
# dt would not be the step that is taken, and a pilot would misjudge what shortening it gains. A few gaps may be pulses.
_USUAL_GAP = 0.75


@dataclass(frozen=True)
class Experiment:
    """The programs of some scenarios, and the breakpoints of them all."""

    programs: Sequence[Program]
    breaks: Array
    end: float | None  # None runs until every path has left the domain
    sampler: Sampler
    knotted: bool = False  # whether it reads inputs, or `mod`, `floor` or `ceil` of time
    reach: float = math.inf  # with no end: how far those are known, which is as far as a path can be followed

    @property
    def systems(self) -> list[System]:
        """That of each scenario."""
        return [program.system for program in self.programs]

    def has_pulses(self, dt: float) -> bool:
        """Whether some knots are so close that the step between them would stay as it is if `dt` were halved."""
        return self.knotted and bool((np.diff(self.breaks, prepend=0) < dt / 2).any())

    def simulators(self, dt: float | None, times: Array, seed: int, split: int = 1) -> list[Simulator]:
        """One per scenario, which records at `times`. `dt` is None for a scheme that needs none."""
        timelines: dict[tuple[float, ...], Array] = {}  # scenarios differ at most in the times of their events
        simulators = []
        for program in self.programs:
            system = program.system
            events = tuple(values_of((event.at for event in system.equations.events), system.constants))
            if events not in timelines:
                timelines[events] = self._timeline(dt, events, times, split)
            simulators.append(Simulator(program, timelines[events], times, seed, self.sampler, self.end is None))
        return simulators

    def _timeline(self, dt: float | None, events: Sequence[float], times: Array, split: int) -> Array:
        build = timeline_with_knots if self.knotted else timeline
        if dt is not None:
            end = self.end or min(dt * limits.OPEN_ENDED_STEPS, self.reach)
            return build(end, dt, self.breaks[self.breaks < end], events, times, split)
        # With no steps to interpolate in, every record is a stop, and so is every knot of a policy's table.
        end = self.end or min(_longest_wait(first_leap(self.systems, None)), self.reach)
        knots = {id(system.table): system.knots for system in self.systems}
        stops = distinct(np.concatenate([self.breaks, times, () if self.end else events, *knots.values()]), end)
        return build(end, end, stops[stops < end], events, times)


def plan_experiment(programs: Sequence[Program], end: float | None, sampler: Sampler) -> Experiment:
    """Finds the breakpoints that the programs will share."""
    systems = [program.system for program in programs]
    first = 0.0 if end else (first_leap if programs[0].process.whole else first_step)(systems, end)
    schedules = []
    for system in systems:
        if end is None:  # released seeds stop at the switches in every state's noise when there is no end
            system = system.including(*map(system.equations.variance, system.equations.states))
        schedule = system.schedule()
        for name in sorted(schedule.names.intersection(sampler.constants)):
            raise ModelError(f"sample of {name!r}: it sets a time or a delay, which all paths share. Use sweep.")
        schedules.append((schedule, system))
    knotted, reach = any(schedule.knotted for schedule, _ in schedules), math.inf
    span = end or first * _SCHEDULED_STEPS
    if knotted and end is None:
        span = reach = min(schedule.reach(system.constants, _longest_wait(first)) for schedule, system in schedules)
    breaks = np.zeros(0)
    for schedule, system in schedules:
        own = schedule.times(system.constants, span, repeated(system.knots).tolist())
        breaks = breaks if np.array_equal(own, breaks) else np.union1d(breaks, own)
    return Experiment(programs, distinct(breaks, span), end, sampler, knotted, reach)


def _longest_wait(first: float) -> float:
    """For an exit, by exact jumps, given the length of a `first` step."""
    return first * limits.OPEN_ENDED_STEPS * _OPEN_ENDED_JUMPS


def first_leap(systems: Iterable[System], end: float | None) -> float:
    """As `first_step`, for whole people."""
    return first_step(systems, end, turnover_rate)


def first_step(
    systems: Iterable[System], end: float | None, rate_of: Callable[[System], float] = fastest_rate
) -> float:
    """A step that is short against the run and against the fastest rate at the start, and fits between knots."""
    systems, candidates = list(systems), []
    if rate := max(map(rate_of, systems)):
        candidates.append(_FIRST_STEP_SHARE / rate)
    if end:
        candidates.append(end / LEAST_STEPS)
    step = min(candidates, default=1.0)
    return min(step, _usual_gap(systems[0], end or step * _SCHEDULED_STEPS))


def _usual_gap(system: System, span: float) -> float:
    """Between the breakpoints of a model with knots; infinite for any other."""
    schedule = system.schedule()
    if not schedule.knotted:
        return math.inf
    span = schedule.reach(system.constants, span)
    gaps = np.diff(schedule.times(system.constants, span), prepend=0, append=span)
    return float(np.quantile(gaps, _USUAL_GAP, method="higher"))
