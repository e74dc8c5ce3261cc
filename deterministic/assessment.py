"""What a policy costs without noise, and how far it breaks each constraint, by fine integration."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.deterministic.cost_terms import COST_SO_FAR, cost_terms
from stochepi.deterministic.integration import Integrator
from stochepi.deterministic.thinning import Wanted
from stochepi.deterministic.trajectory import Trajectory, scalar
from stochepi.errors import ModelError, SolveError
from stochepi.expressions.path_statistics import FirstTime, Integral, PathStatistic, Peak
from stochepi.expressions.tree import Point, apply
from stochepi.numerics.arrays import Array
from stochepi.system.certainty import without_chance
from stochepi.system.objective import Constraint, Objective
from stochepi.system.policy import Policy
from stochepi.system.system import System
from stochepi.system.timescale import fastest_rate

_DISCOUNT_TIMES = 25  # a discounted run lasts this many times 1/discount, after which 1e-11 of the weight is left
# With no horizon or discount, a run's time scale is this many times the inverse of its fastest rate. A path that
# has not left after so many of those is taken never to leave.
_TIME_SCALE, _LONGEST_WAIT = 100, 1000


@dataclass(frozen=True)
class Violation:
    """By how much a constraint is broken at its worst; below zero, the room that it leaves."""

    constraint: Constraint  # with its sides closed
    amount: float
    time: float | None


@dataclass(frozen=True)
class Assessment:
    """A policy's trajectory, its cost as written, and the name of the edge that it left by, if any."""

    trajectory: Trajectory
    cost: float
    violations: tuple[Violation, ...]
    exit: str | None

    @property
    def amounts(self) -> Array:
        """The amount of each violation."""
        return np.array([violation.amount for violation in self.violations])

    @property
    def broken_by(self) -> dict[str, float]:
        """By how much each constraint is broken, under its text; 0 if it holds."""
        return {violation.constraint.text: max(violation.amount, 0.0) for violation in self.violations}


class Assessor:
    """Assesses a system's own policy, or any open-loop table of the same controls."""

    def __init__(self, system: System, objective: Objective, statistics: Sequence[PathStatistic] = ()) -> None:
        """Its trajectories can also give some further `statistics`, which it keeps with their operands closed."""
        system = system.including(*(statistic.operand for statistic in statistics), place="constraints")
        self.statistics = [statistic.of(system.close(statistic.operand)) for statistic in statistics]
        self.objective = objective = without_chance(objective)
        self.terms = cost_terms(system, objective)
        self.reported = self.terms.system.reported
        integrals = [*self.terms.integrals, *(own for own in self.statistics if isinstance(own, Integral))]
        self.integrator = Integrator(self.terms.system, integrals, objective.edges)

    def assess(self, table: Policy | None = None, *, forgetful: bool = False, drawn: Point | None = None) -> Assessment:
        """Integrates to the horizon or the exit; with neither, until the discount leaves nothing.

        A `forgetful` run cannot outgrow memory, but its trajectory may be exact only at the ends of its steps.
        `drawn` are other values for some constants.
        """
        pairs = zip(self.terms.constraints, self.terms.excesses, strict=True)
        sizes = [(each, apply("abs", excess) if each.equality else excess) for each, excess in pairs]
        peaks = [size for constraint, size in sizes if constraint.along_path]
        peaks += [own.operand for own in self.statistics if isinstance(own, Peak)]
        first_times = [own.operand for own in self.statistics if isinstance(own, FirstTime)]
        wanted = Wanted(np.zeros(0), peaks=peaks, first_times=first_times)
        trajectory = self._integrate(table, wanted if forgetful else None, drawn or {})
        last = trajectory.at(trajectory.end)
        violations = []
        for constraint, size in sizes:
            amount, time = trajectory.peak(size) if constraint.along_path else (scalar(size, last), None)
            violations.append(Violation(constraint, amount, time))
        cost = self.total_cost(trajectory, last)
        if not math.isfinite(cost + sum(violation.amount for violation in violations)):
            raise self._failure(trajectory, violations)
        left_by = None
        if trajectory.exited:
            left_by = max(self.objective.exits, key=lambda edge: scalar(edge.overshoot, last)).name
        return Assessment(trajectory, cost, tuple(violations), left_by)

    def total_cost(self, trajectory: Trajectory, last: Point) -> float:
        """The cost as written, from the values at the end."""
        return scalar(COST_SO_FAR + (self.terms.exit if trajectory.exited else self.terms.terminal), last)

    def _integrate(self, table: Policy | None, wanted: Wanted | None, drawn: Point) -> Trajectory:
        objective, decisions = self.objective, {**dict(table.decisions if table else ()), **drawn}
        if objective.horizon or objective.discount:
            end = objective.horizon or _DISCOUNT_TIMES / objective.discount
            return self.integrator.run(end, decisions, table=table, wanted=wanted)
        span = _TIME_SCALE / (fastest_rate(self.terms.system) or 1.0)
        schedule, constants = self.integrator.schedule, {**self.integrator.system.constants, **decisions}
        last = schedule.reach(constants, _LONGEST_WAIT * span)
        trajectory = self.integrator.run(last, decisions, table=table, span=min(span, last), wanted=wanted)
        if not trajectory.exited:
            schedule.check_covered(constants, _LONGEST_WAIT * span)
            when = self.terms.system.equations.clock.shown(trajectory.end, 3)
            raise SolveError(
                f"Under this policy the process has not left the domain by {when}, "
                "so its cost has no end. Add a horizon or a discount."
            )
        return trajectory

    def _failure(self, trajectory: Trajectory, violations: Sequence[Violation]) -> ModelError:
        times = [v.time for v in violations if math.isnan(v.amount) and v.time is not None]
        when = times[0] if times else trajectory.end
        values = {name: np.ravel(value)[0] for name, value in trajectory.at(when).items()}
        constraints = [(constraint.place, constraint.excess) for constraint in self.terms.constraints]
        return self.terms.system.blame(values, when, also=constraints)
