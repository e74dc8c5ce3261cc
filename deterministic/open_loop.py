"""What every method for plans starts from: the problem's terms, some constant plans, and the sizes of things.

Sizes come from simulating those plans, so that people and roubles solve as well as fractions.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochepi.deterministic.assessment import Assessment, Assessor
from stochepi.deterministic.cost_terms import cost_terms
from stochepi.deterministic.outbreak import Outbreak
from stochepi.deterministic.plan_limits import refuse_unplannable
from stochepi.deterministic.trajectory import Trajectory
from stochepi.errors import StochepiError
from stochepi.expressions.polynomials import polynomial
from stochepi.expressions.tree import (
    COMPARISONS,
    NUMPY,
    TABLES,
    Expr,
    Point,
    evaluate,
    evaluate_all,
    substitute,
    values_of,
    var,
    walk,
)
from stochepi.expressions.variables import CLOCK, at_time
from stochepi.numerics.arrays import TINY, Array, Numbers
from stochepi.system.certainty import without_chance
from stochepi.system.equations import Equations
from stochepi.system.objective import Constraint, Objective, is_fixed
from stochepi.system.policy import Policy
from stochepi.system.schedule import distinct, interior
from stochepi.system.system import closed_loop, open_loop

ROUNDING = 1e-9  # a violation, as a share of its constraint's size, that is no more than rounding
NEARLY_FEASIBLE = 1e-3  # a violation, as a share of its constraint's size, that tightening can remove
_LEAST_COST_SIZE = 1e-3  # of the constant plans' cost: scaling by an optimum near zero would magnify rounding
# An unbounded control is tried at these powers of ten, from shares of a large population to national budgets. Its
# size is the first that changes some outcome by this share.
_PROBED_DECADES, _TELLING_CHANGE = range(-9, 19), 0.5
# From so many states and controls, or breakpoints, a general sparse solver takes longer than compiling our own.
_MANY_UNKNOWNS, _MANY_BREAKPOINTS = 12, 100
_ALIKE = 10  # an entry of a grouped control is probed from this many times under the size of the one before
_PROBED_TIMES = 21  # a state's mean over time is needed only roughly


class Needs(NamedTuple):
    """What a solver has learnt of where a finer mesh should have its cells."""

    nodes: Array
    per_cell: Array


@dataclass(frozen=True)
class Candidate:
    """A plan, with what fine integration says of it."""

    policy: Policy
    assessment: Assessment
    needs: Needs | None = None  # if it is the optimum of a solver that tells them

    @property
    def cost(self) -> float:
        """Its cost as written."""
        return self.assessment.cost

    @property
    def trajectory(self) -> Trajectory:
        """The states under it."""
        return self.assessment.trajectory


class MovingBound(NamedTuple):
    """A bound on a control that follows the states, time or a decision."""

    control: int
    excess: Expr  # must not be positive


class OpenLoopProblem:
    """A problem without noise and with a horizon, prepared for the methods that find plans."""

    def __init__(self, equations: Equations, objective: Objective) -> None:
        objective = without_chance(objective)
        refuse_unplannable(equations, objective)
        self.equations, self.objective = equations, objective
        self.horizon = float(objective.horizon or 0)
        self.controls, self.decisions = tuple(equations.controls), tuple(objective.decisions)
        self.terms = cost_terms(open_loop(equations), objective)
        self.system = self.terms.system
        self.velocity = {name: self.system.close(tree) for name, tree in equations.velocity.items()}
        self.schedule = self.system.schedule()
        self.low, self.high, self.moving_bounds = self._bounds()
        self.assessor = Assessor(closed_loop(equations, table=self.constant(self.idle)), objective)

        self.control_sizes = np.maximum(abs(self.low), abs(self.high))
        self.control_sizes[self.control_sizes == 0] = 1
        self.supplied = self._supplied()
        self._size_unbounded_controls()
        self.constant_plans = self._constant_plans()
        self.state_sizes, self.constraint_sizes = (np.where(s > 0, s, 1.0) for s in self._sizes(self.constant_plans))
        self.cost_size = min((abs(plan.cost) for plan in self.constant_plans if plan.cost), default=1.0)
        self.outbreak = Outbreak(self.system, [plan.trajectory for plan in self.constant_plans], self.size_of)

    @property
    def idle(self) -> Array:
        """Each control at the allowed value nearest zero."""
        return np.asarray(np.clip(0.0, self.low, self.high))

    @property
    def search_bounds(self) -> tuple[Array, Array]:
        """Finite bounds within which to look for starts."""
        low = np.where(np.isfinite(self.low), self.low, self.idle - self.control_sizes)
        return low, np.where(np.isfinite(self.high), self.high, self.idle + self.control_sizes)

    @property
    def decision_bounds(self) -> Array:
        """Over (decision, side)."""
        return np.array(list(self.objective.decisions.values())).reshape(-1, 2)

    @property
    def decision_sizes(self) -> Array:
        """The size of each decision, which is never zero."""
        return np.asarray(np.maximum(abs(self.decision_bounds).max(axis=1), TINY))

    @property
    def decisions_move_breakpoints(self) -> bool:
        """Whether a decision sets the time of an event or a switch, or a delay."""
        return not self.schedule.names.isdisjoint(self.decisions)

    @functools.cached_property
    def convex(self) -> bool:
        """Whether the Hamiltonian is strictly convex in the controls, and one start is therefore enough."""
        if self.decisions or self.system.lags or self._jumps:
            return False
        for name in self.controls:
            cost = polynomial(self.terms.integrands[0], name) or []
            curvature = substitute(cost[2], self.system.constants).value if len(cost) == 3 else 0
            affine = all(len(polynomial(tree, name) or []) in (1, 2) for tree in self.velocity.values())
            if not (affine and curvature * self.objective.sign > 0):
                return False
        return True

    @functools.cached_property
    def is_large(self) -> bool:
        """Whether collocation needs a solver that goes stage by stage. That cannot reach back over a delay."""
        many = len(self.velocity) + len(self.controls) >= _MANY_UNKNOWNS or len(self.breakpoints) > _MANY_BREAKPOINTS
        return many and not (self.system.lags or self.decisions_move_breakpoints)

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether the rates and the cost are linear in each control. Such controls jump from one bound to another."""
        trees = [self.terms.integrands[0], *self.velocity.values()]
        return all(len(polynomial(tree, x) or []) in (1, 2) for x in self.controls for tree in trees if x in tree.names)

    @functools.cached_property
    def shared(self) -> list[int]:
        """The numbers of the controls that share a limit at every moment, such as a supply."""
        names = set[str]()
        for constraint in self.terms.constraints:
            if constraint.along_path and len(read := constraint.excess.names.intersection(self.controls)) > 1:
                names |= read
        return [k for k, name in enumerate(self.controls) if name in names]

    @property
    def is_allocation(self) -> bool:
        """Whether several groups compete for something, as for doses."""
        return len(self.outbreak.drained_by) > 1 or (self.is_linear and bool(self.shared))

    @property
    def names(self) -> frozenset[str]:
        """Those that `values` knows."""
        return frozenset([*self.system.varying, *self.system.constants, *CLOCK])

    def size_of(self, tree: Expr) -> float:
        """The largest that an expression closed by `system` gets under the constant plans."""
        return max(float(np.nan_to_num(np.abs(evaluate(tree, point)), posinf=0).max()) for point in self._scans)

    @functools.cached_property
    def _scans(self) -> list[Point]:
        return [self._point(plan, *plan.trajectory.scan(pieces=1)) for plan in self.constant_plans]

    @property
    def _jumps(self) -> bool:
        """Whether a rate or a cost jumps with the state, which makes an optimum of each side."""
        nodes = walk(*self.velocity.values(), *self.terms.integrands, self.terms.terminal)
        return any(node.op in COMPARISONS and not node.names.isdisjoint(self.system.varying) for node in nodes)

    def plan(self, times: Array, values: Array, decisions: Iterable[float]) -> Policy:
        """The plan with `values` over (control, time)."""
        chosen = tuple(zip(self.decisions, map(float, decisions), strict=True))
        return Policy(self.controls, times, (), values, tuple(self.equations.states), chosen)

    def constant(self, values: Array) -> Policy:
        """The plan that holds each control at one value, and each decision as near the model's own as it may be."""
        declared = [np.clip(self.equations.constants[name], *ends) for name, ends in self.objective.decisions.items()]
        return self.plan(np.zeros(1), values[:, None], declared)

    def assess(self, policy: Policy, needs: Needs | None = None) -> Candidate:
        """A plan with its fine assessment."""
        return Candidate(policy, self.assessor.assess(policy), needs)

    def relative_violations(self, plan: Candidate) -> Array:
        """Each violation, as a share of its constraint's size."""
        return np.asarray(plan.assessment.amounts / self.constraint_sizes)

    def infeasibility(self, plan: Candidate) -> float:
        """The worst of those, or 0."""
        return float(np.max(self.relative_violations(plan), initial=0))

    def rank(self, plan: Candidate) -> tuple[float, float]:
        """Orders plans: feasible before infeasible, then by cost."""
        return max(self.infeasibility(plan), NEARLY_FEASIBLE), self.objective.sign * plan.cost

    def cost_size_near(self, plan: Candidate) -> float:
        """What to scale the cost by in a search that starts from `plan`."""
        return max(abs(plan.cost), _LEAST_COST_SIZE * self.cost_size)

    def values(self, tree: Expr, plan: Candidate, times: Array, sides: Array) -> Array:
        """An expression closed by `system`, in which controls are inputs, along a plan."""
        return np.broadcast_to(evaluate(tree, self._point(plan, times, sides)), times.shape)

    def _point(self, plan: Candidate, times: Array, sides: Array) -> Point:
        path, reported = plan.trajectory, self.assessor.reported
        times = np.minimum(times, path.end)
        point = path.at(times, sides)
        point |= self.applied(point)
        for lag in self.system.lags:
            earlier = np.maximum(times - evaluate(lag.delay, point), 0)
            point[lag.variable.name] = path.values(reported[lag.name], earlier, sides)
        return point

    def applied(self, point: Point) -> dict[str, Numbers]:
        """The controls at a point of a plan's trajectory, within their bounds."""
        trees = [self.assessor.reported[name] for name in self.controls]
        return dict(zip(self.controls, evaluate_all(trees, point), strict=True))

    @functools.cached_property
    def breakpoints(self) -> Array:
        """The times at which an optimal control may jump, with 0 and the horizon."""
        end, constants = self.horizon, self.system.constants
        times = list(np.linspace(0, end, (self.objective.intervals or 1) + 1))
        if not self.decisions_move_breakpoints:
            times += list(self.schedule.times(constants, end))
            # A control stops mattering through a delay when that delay reaches past the horizon.
            times += list(end - values_of(self.schedule.delays, constants))
        return np.concatenate([[0], interior(distinct(np.array(times), end), end), [end]])

    @property
    def stretches(self) -> int:
        """The fewest cells that a mesh can have, if the controls follow it; else 1."""
        return len(self.breakpoints) - 1 if self.controls and not self.objective.intervals else 1

    def _bounds(self) -> tuple[Array, Array, list[MovingBound]]:
        """The fixed low and high bounds as numbers, and the others."""
        ends, moving = np.tile([-np.inf, np.inf], (len(self.controls), 1)), []
        for k, (name, bounds) in enumerate(self.equations.controls.items()):
            for side, (bound, tightest) in enumerate(zip(bounds, ("max", "min"), strict=True)):
                for end in _operands(bound, tightest):
                    if is_fixed(end, self.equations, self.objective):
                        ends[k, side] = NUMPY[tightest](ends[k, side], evaluate(end, self.system.constants))
                    else:
                        excess = var(name) - end if side else end - var(name)
                        moving.append(MovingBound(k, self.system.close(excess)))
        return ends[:, 0], ends[:, 1], moving

    def _constant_plans(self) -> list[Candidate]:
        """Those that can be simulated among: idle, half way, all high and all low."""
        low, high = self.search_bounds
        plans, failure = [], None
        for values in dict.fromkeys(map(tuple, (self.idle, (low + high) / 2, high, low))):
            try:
                plans.append(self.assess(self.constant(np.array(values))))
            except StochepiError as error:
                failure = failure or error
        if failure and not plans:
            raise failure
        return plans

    def _sizes(self, plans: list[Candidate]) -> tuple[Array, Array]:
        """Those of the states and of the constraints, along some plans."""
        points = [plan.trajectory.at(plan.trajectory.times) for plan in plans]

        def size(tree: Expr) -> float:
            return max(float(np.nanmax(np.abs(evaluate(tree, point)))) for point in points)

        def size_of_limit(constraint: Constraint) -> float:
            """That of its one constant side, if it has one that is not zero."""
            sides = (constraint.large, constraint.small)
            fixed = [size(side) for side in sides if side.names <= self.system.constants.keys()]
            return (fixed[0] if len(fixed) == 1 else 0) or size(constraint.large) or size(constraint.small)

        states = np.array([size(var(name)) for name in self.equations.states])
        return states, np.array([size_of_limit(constraint) for constraint in self.assessor.terms.constraints])

    def _supplied(self) -> dict[int, float]:
        """By the number of a control whose only way to grow is bounded by an input: the most that this allows."""
        times, found = np.union1d(self.breakpoints, (self.breakpoints[1:] + self.breakpoints[:-1]) / 2), {}
        known = at_time(times) | {name: x for name, x in self.system.constants.items() if name not in self.decisions}
        for k, bounds in enumerate(self.equations.controls.values()):
            end = self.system.close(bounds.high)
            if np.isfinite(self.low[k]) and end.names <= known.keys() and any(n.op in TABLES for n in walk(end)):
                found[k] = float(np.max(evaluate(end, known)))
        return found

    def _size_unbounded_controls(self) -> None:
        for family in self.equations.families.values():
            least = 0.0  # the entries of one name are alike, which spares most of the probes
            for k in (self.controls.index(name) for name in family.entries if name in self.controls):
                if np.isinf(self.control_sizes[k]):
                    supplied = max(abs(self.supplied[k]), abs(self.low[k])) if k in self.supplied else 0.0
                    self.control_sizes[k] = supplied or self._size_of_unbounded(k, least)
                    least = self.control_sizes[k] / _ALIKE

    def _size_of_unbounded(self, k: int, least: float) -> float:
        """The first power of ten from `least` at which an unbounded control makes a telling change."""

        def outcomes(amount: float) -> tuple[Candidate, Array]:
            values = self.idle
            values[k] += amount if math.isinf(self.high[k]) else -amount
            plan = self.assess(self.constant(values))
            point = plan.trajectory.at(np.linspace(0, self.horizon, _PROBED_TIMES))
            states = [np.abs(point[name]).mean() for name in self.equations.states]
            return plan, np.array([plan.cost, *states, *plan.assessment.amounts])

        size = 1.0
        try:
            plan, base = outcomes(0)
            # A violation changes tellingly when it does so against its constraint's size.
            scales = np.maximum(abs(base), np.append(np.zeros(1 + len(self.velocity)), self._sizes([plan])[1]))
            for size in (float(10**power) for power in _PROBED_DECADES if 10**power >= least):
                plan, changed = outcomes(size)
                if ((abs(changed - base) > _TELLING_CHANGE * scales) & (scales > 0)).any():
                    return size
                control = self.assessor.reported[self.controls[k]]
                applied = float(np.abs(plan.trajectory.values(control, plan.trajectory.times)).max())
                if applied < size / 2:  # a moving bound holds it back
                    return applied or 1.0
        except StochepiError:  # the last size that could be simulated
            return size / 10
        return 1.0


def _operands(tree: Expr, op: str) -> list[Expr]:
    """The a, b and c of `min(a, min(b, c))`, if `op` is "min"."""
    return [part for arg in tree.args for part in _operands(arg, op)] if tree.op == op else [tree]
