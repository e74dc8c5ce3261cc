"""What a scheme is asked to advance, and the terms in which it writes a step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from stochepi.expressions.intervals import Interval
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
        return {**fixed, **self.sampled, **dict.fromkeys([*compartments, *past, *CLOCK], Interval(0.0, math.inf))}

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
