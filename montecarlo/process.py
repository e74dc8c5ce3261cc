"""What a scheme is asked to advance, and the terms in which it writes a step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from stochepi.expressions.intervals import Interval, interval_of
from stochepi.expressions.path_statistics import Extreme, Integral, PathStatistic
from stochepi.expressions.tree import ZERO, Expr, apply, at_least
from stochepi.expressions.variables import CLOCK, internal
from stochepi.system.objective import Objective
from stochepi.system.system import System

STEP = internal("h")  # the length of the step
# Sums over a path: of what was held back from flows whose source ran out, and of what was cut off at zero.
LIMITED, CUT = internal("limited"), internal("cut")


@dataclass(frozen=True, eq=False)
class Process:
    """A system, and all that is followed along each of its paths."""

    system: System
    states: tuple[str, ...]  # those that have to be advanced
    whole: tuple[str, ...]  # the states that take whole values only, in declared order
    sampled: Mapping[str, Interval]  # the constants that differ between paths, and where they lie
    statistics: tuple[PathStatistic, ...]  # with their operands closed
    objective: Objective | None  # if paths pay costs and stop at edges

    @property
    def extremes(self) -> list[Extreme]:
        """The peaks and first times."""
        return [statistic for statistic in self.statistics if isinstance(statistic, Extreme)]

    @property
    def integrals(self) -> list[Integral]:
        """The statistics that grow with time."""
        return [statistic for statistic in self.statistics if isinstance(statistic, Integral)]

    @property
    def has_exits(self) -> bool:
        """Whether a path can end before the run does."""
        return bool(self.objective and self.objective.exits)

    @property
    def is_open_ended(self) -> bool:
        """Whether a path ends only by leaving the domain."""
        return self.objective is not None and not (self.objective.horizon or self.objective.discount)

    @property
    def ranges(self) -> dict[str, Interval]:
        """Where the names in closed expressions are known to lie."""
        system, equations = self.system, self.system.equations
        compartments = equations.states.keys() - equations.signed
        past = [lag.variable.name for lag in system.lags if lag.name in compartments]
        fixed = {name: Interval(value, value) for name, value in system.constants.items()}
        fixed |= system.undecided
        ranges = {**fixed, **self.sampled, **dict.fromkeys([*compartments, *past, *CLOCK], Interval(0.0, math.inf))}
        return ranges | self._switch_ranges(ranges) if equations.triggers else ranges

    def _switch_ranges(self, ranges: Mapping[str, Interval]) -> dict[str, Interval]:
        """Those of the states that only events move. They show that a factor such as `1 - closed` keeps its sign."""
        equations = self.system.equations
        moving = {*equations.counted, *equations.drift}.union(*equations.noise.values())
        moving.update(edge.state for edge in (self.objective.edges if self.objective else ()))
        switches = {name for trigger in equations.triggers for name in trigger.assignments} - moving
        values = {name: [equations.states[name].initial] for name in switches}
        timed = [event.assignments for event in equations.events]
        for assignments in timed + [trigger.assignments for trigger in equations.triggers]:
            for name in assignments.keys() & switches:
                values[name].append(assignments[name])
        found: dict[str, Interval] = {}
        known: dict[Expr, Interval] = {}
        for name, trees in values.items():
            lows, highs = zip(*(interval_of(tree, ranges, known) for tree in trees), strict=True)
            found[name] = Interval(min(lows) if name in equations.signed else max(min(lows), 0.0), max(highs))
        return found

    def updated_extremes(self) -> dict[str, Expr]:
        """The assignments that take the present state into the peaks and first times."""
        return {extreme.variable.name: extreme.updated() for extreme in self.extremes}

    def floored(self, name: str, value: Expr) -> Expr:
        """A state's new value, cut off at zero unless the state is signed."""
        return value if name in self.system.equations.signed else at_least(value, ZERO)


def normal(k: int) -> Expr:
    """The step's standard normal number for Wiener process `k`."""
    return internal(f"z{k}")


def wiener(k: int) -> Expr:
    """The step's increment of Wiener process `k`."""
    return normal(k) * apply("sqrt", STEP)
