"""What every open-loop method starts from: the problem's terms, trial plans, and the sizes of things.

Sizes come from simulating a few constant plans, so that people and roubles solve as well as fractions.
"""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from stochepi.deterministic.assessment import Assessment, Assessor, Terms
from stochepi.errors import StochepiError
from stochepi.expressions.tree import Expr, evaluate, polynomial, substitute, var
from stochepi.model.problem import Problem
from stochepi.numerics.arrays import Array
from stochepi.system.policy import Policy
from stochepi.system.schedule import SAME_TIME, distinct
from stochepi.system.system import OpenSystem, values_of


@dataclass(frozen=True)
class Trial:
    """A plan, with what fine integration says of it."""

    policy: Policy
    fine: Assessment


@dataclass(frozen=True)
class Attempt:
    """What a method made of one mesh."""

    policy: Policy
    cost: float  # as written, by the method's own integration
    prices: Array  # per constraint: how much one more unit on its larger side improves the cost
    status: str = ""  # why it is no optimum, if it is none
    gap: float = 0.0  # how far from the mesh's optimum it may be
    costates: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)


class Setting:
    """An open-loop problem, prepared."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.goal, model = problem, problem._goal, problem.model
        self.horizon = float(self.goal.horizon or 0)
        self.controls, self.decisions = tuple(model.controls), tuple(self.goal.decisions)
        self.system = OpenSystem(model)
        self.terms = Terms(problem, self.system)
        self.velocity = {k: self.system.close(tree) for k, tree in model._equations.velocity.items()}
        self.low, self.high, self.moving_bounds = self._bounds()
        self.declared = np.array([np.clip(model.parameters[k], *ends) for k, ends in self.goal.decisions.items()])
        self.schedule = self.system.schedule()
        self.assessor = Assessor(problem, self.constant(self.rest))
        self.control_sizes = np.maximum(abs(self.low), abs(self.high))
        self.control_sizes[self.control_sizes == 0] = 1
        for k in np.flatnonzero(np.isinf(self.control_sizes)):
            self.control_sizes[k] = self._probe(int(k))
        self.trials = self._trials()
        self.state_sizes, self.constraint_sizes = (np.where(s > 0, s, 1.0) for s in self._sizes(self.trials))
        self.cost_size = min((abs(t.fine.cost) for t in self.trials if t.fine.cost), default=1.0)

    @property
    def rest(self) -> Array:
        """Each control at the allowed value nearest zero."""
        return np.asarray(np.clip(0.0, self.low, self.high))

    @property
    def reach(self) -> tuple[Array, Array]:
        """Finite bounds within which to look for starts."""
        low = np.where(np.isfinite(self.low), self.low, self.rest - self.control_sizes)
        return low, np.where(np.isfinite(self.high), self.high, self.rest + self.control_sizes)

    @property
    def convex(self) -> bool:
        """Whether the Hamiltonian is strictly convex in the controls, and one start is therefore enough."""
        if self.decisions or self.system.lags:
            return False
        for name in self.controls:
            cost = polynomial(self.terms.integrands[0], name) or []
            curvature = substitute(cost[2], self.system.constants).value if len(cost) == 3 else 0
            affine = all(len(polynomial(tree, name) or []) in (1, 2) for tree in self.velocity.values())
            if not (affine and curvature * self.goal.sign > 0):
                return False
        return True

    def plan(self, times: Array, values: Array, decisions: Array) -> Policy:
        """The plan with `values` over (control, time)."""
        chosen = tuple(zip(self.decisions, map(float, decisions), strict=True))
        return Policy(self.controls, times, (), values, tuple(self.problem.model.states), chosen)

    def constant(self, values: Array) -> Policy:
        """The plan that holds each control at one value."""
        return self.plan(np.zeros(1), values[:, None], self.declared)

    def try_plan(self, policy: Policy) -> Trial:
        """A plan with its fine assessment."""
        return Trial(policy, self.assessor.assess(policy))

    def scattered(self, count: int) -> list[Trial]:
        """The best `count` of many constant plans and decisions, spread evenly over their ranges."""
        if not count:
            return []
        from scipy.stats import qmc

        ranges = np.vstack([np.column_stack(self.reach), *self.goal.decisions.values()])
        trials, split = [], len(self.controls)
        for shares in qmc.Halton(len(ranges), rng=0).random(12 * count):
            point = ranges[:, 0] + shares * (ranges[:, 1] - ranges[:, 0])
            with contextlib.suppress(StochepiError):
                trials.append(self.try_plan(self.plan(np.zeros(1), point[:split, None], point[split:])))
        return sorted(trials, key=self.rank)[:count]

    def breach(self, trial: Trial) -> float:
        """The worst violation, as a share of its constraint's size."""
        return float(np.max([v.amount for v in trial.fine.violations] / self.constraint_sizes, initial=0))

    def rank(self, trial: Trial) -> tuple[float, float]:
        """Orders plans: feasible before infeasible, then by cost."""
        return max(self.breach(trial), 1e-3), self.goal.sign * trial.fine.cost

    def values(self, tree: Expr, trial: Trial, times: Array, sides: Array) -> Array:
        """An expression closed by `system`, in which controls are inputs, along a trial."""
        path, reported = trial.fine.trajectory, self.assessor.reported
        times = np.minimum(times, path.end)
        point = path.at(times, sides)
        point |= {name: evaluate(reported[name], point) for name in self.controls}
        for (name, delay), slot in self.system.lags.items():
            point[slot] = path.values(reported[name], np.maximum(times - evaluate(delay, point), 0), sides)
        return np.broadcast_to(evaluate(tree, point), times.shape)

    def anchors(self) -> Array:
        """The times at which an optimal control may jump, between 0 and the horizon."""
        end, constants = self.horizon, self.system.constants
        times = [0.0, *np.linspace(0, end, (self.problem.intervals or 1) + 1)]
        if self.schedule.names.isdisjoint(self.decisions):
            # A control stops mattering through a delay when that delay reaches past the horizon.
            times += [*self.schedule.times(constants, end), *(end - values_of(self.schedule.delays, constants))]
        inner = distinct(np.array(times), end)
        return np.concatenate([[0], inner[(inner > SAME_TIME * end) & (inner < end * (1 - SAME_TIME))], [end]])

    def _bounds(self) -> tuple[Array, Array, list[tuple[int, Expr]]]:
        """Fixed bounds as numbers, and the others as (control, an excess that must not be positive)."""
        fixed = self.system.constants.keys() - set(self.decisions)
        ends, moving = np.tile([-np.inf, np.inf], (len(self.controls), 1)), []
        for k, name in enumerate(self.controls):
            for high, end in enumerate(self.system.equations.bounds[name]):
                if end.names <= fixed:
                    ends[k, high] = evaluate(end, self.system.constants)
                else:
                    moving.append((k, self.system.close(var(name) - end if high else end - var(name))))
        return ends[:, 0], ends[:, 1], moving

    def _trials(self) -> list[Trial]:
        low, high = self.reach
        trials, failure = [], None
        for values in dict.fromkeys(map(tuple, (self.rest, (low + high) / 2, high, low))):
            try:
                trials.append(self.try_plan(self.constant(np.array(values))))
            except StochepiError as error:
                failure = failure or error
        if failure and not trials:
            raise failure
        return trials

    def _sizes(self, trials: list[Trial]) -> tuple[Array, Array]:
        points = [trial.fine.trajectory.at(trial.fine.trajectory.times) for trial in trials]

        def size(tree: Expr) -> float:
            return max(float(np.nanmax(np.abs(evaluate(tree, point)))) for point in points)

        def limit(small: Expr, large: Expr) -> float:
            fixed = [size(side) for side in (large, small) if side.names <= self.system.constants.keys()]
            return (fixed[0] if len(fixed) == 1 else 0) or size(large) or size(small)

        states = np.array([size(var(name)) for name in self.problem.model.states])
        return states, np.array([limit(*sides) for sides in self.assessor.terms.sides])

    def _probe(self, k: int) -> float:
        """The least power of ten at which an unbounded control changes the outcome by half."""

        def outcome(value: float) -> tuple[Trial, Array]:
            values = self.rest
            values[k] += value if math.isinf(self.high[k]) else -value
            trial = self.try_plan(self.constant(values))
            path = trial.fine.trajectory.at(np.linspace(0, self.horizon, 21))
            states = [np.abs(path[name]).mean() for name in self.problem.model.states]
            return trial, np.array([trial.fine.cost, *states, *(v.amount for v in trial.fine.violations)])

        size = 1.0
        with contextlib.suppress(StochepiError):
            trial, base = outcome(0)
            sizes = np.maximum(abs(base), [0] * (1 + len(self.velocity)) + list(self._sizes([trial])[1]))
            for size in (float(10**power) for power in range(-9, 19)):
                trial, changed = outcome(size)
                if ((abs(changed - base) > 0.5 * sizes) & (sizes > 0)).any():
                    return size
                path = trial.fine.trajectory
                applied = float(np.abs(path.values(self.assessor.reported[self.controls[k]], path.times)).max())
                if applied < size / 2:  # a moving bound holds it back
                    return applied or 1.0
            return 1.0
        return size / 10
