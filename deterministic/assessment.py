"""What a policy costs without noise, and how far it breaks each constraint, by fine integration."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochepi.deterministic.integration import Integrator, Trajectory
from stochepi.errors import SolveError
from stochepi.expressions.tree import TIME, Expr, apply, evaluate, substitute, var
from stochepi.model.problem import Constraint, Problem
from stochepi.numerics.arrays import Array
from stochepi.system.policy import Policy
from stochepi.system.system import PolicyLike, System, split_aggregates
from stochepi.system.timescale import fastest_rate


class Terms:
    """A problem's cost and constraints, closed by a system. The cost is the first integral."""

    def __init__(self, problem: Problem, system: System) -> None:
        goal = problem._goal
        discount = apply("exp", TIME * -goal.discount)
        self.constraints = goal.constraints
        self.integrands = [system.close(goal.cost, "cost") * discount]
        self.terminal = system.close(goal.terminal_cost, "terminal_cost") * discount
        self.exit = system.close(goal.exit_cost, "exit_cost") * discount
        wholes, sides = split_aggregates(side for c in self.constraints for side in (c.small, c.large))
        at_end: dict[str, Expr] = {}
        for k, node in enumerate(wholes):
            at_end[f"@whole{k}"] = inside = system.close(node.args[0], "constraints")
            if node.op == "integral":
                at_end[f"@whole{k}"] = var(f"@integral{len(self.integrands)}")
                self.integrands.append(inside)
        closed = [substitute(system.close(side), at_end) for side in sides]
        self.sides = list(zip(closed[::2], closed[1::2], strict=True))
        self.excesses = [small - large for small, large in self.sides]


@dataclass(frozen=True)
class Violation:
    """By how much a constraint is broken at its worst; below zero, the room that it leaves."""

    constraint: Constraint
    amount: float
    time: float | None


@dataclass(frozen=True)
class Assessment:
    """A policy's trajectory, its cost as written, and the edge that it left by, if any."""

    trajectory: Trajectory
    cost: float
    violations: tuple[Violation, ...]
    exit: str | None


class Assessor:
    """Assesses one policy, or any open-loop tables of the same controls."""

    def __init__(self, problem: Problem, policy: PolicyLike) -> None:
        self.goal, self.system = problem._goal, System(problem.model, policy)
        self.terms = Terms(problem, self.system)
        self.reported = self.system.reported
        self.integrator = Integrator(self.system, self.terms.integrands, self.goal.edges)

    def assess(self, table: Policy | None = None, changes: Mapping[str, Any] | None = None) -> Assessment:
        """Integrates to the horizon or the exit; with neither, until the discount leaves nothing."""
        goal, changes = self.goal, {**dict(table.decisions if table else ()), **(changes or {})}
        if goal.horizon or goal.discount:
            trajectory = self.integrator.run(goal.horizon or 25 / goal.discount, changes, table)
        else:
            span = 100 / (fastest_rate(self.system) or 1.0)
            trajectory = self.integrator.run(1000 * span, changes, table, span=span)
            if not trajectory.exited:
                raise SolveError(
                    f"Under this policy the process has not left the domain by t = {trajectory.end:.3g}, "
                    "so its cost has no end. Add a horizon or a discount."
                )
        last = trajectory.at(trajectory.end)
        violations = []
        for constraint, excess in zip(self.terms.constraints, self.terms.excesses, strict=True):
            size = apply("abs", excess) if constraint.equality else excess
            amount, time = trajectory.peak(size) if constraint.along_path else (scalar(size, last), None)
            violations.append(Violation(constraint, amount, time))
        cost = self.total(trajectory, last)
        if not math.isfinite(cost + sum(v.amount for v in violations)):
            when = next((v.time for v in violations if math.isnan(v.amount) and v.time is not None), trajectory.end)
            self.system.places += [
                (f'constraint "{c.text}"', e) for c, e in zip(goal.constraints, self.terms.excesses, strict=True)
            ]
            raise self.system.blame({k: np.ravel(v)[0] for k, v in trajectory.at(when).items()}, when)
        edge = None
        if trajectory.exited:
            edge = max(goal.exits, key=lambda e: scalar(var(e.state) - e.position, last) * (1 if e.high else -1)).name
        return Assessment(trajectory, cost, tuple(violations), edge)

    def total(self, trajectory: Trajectory, last: Mapping[str, Array]) -> float:
        """The cost as written, from the values at the end."""
        return scalar(var("@integral0") + (self.terms.exit if trajectory.exited else self.terms.terminal), last)


def scalar(tree: Expr, point: Mapping[str, Any]) -> float:
    """An expression at the last of some times."""
    return float(np.ravel(evaluate(tree, point))[-1])
