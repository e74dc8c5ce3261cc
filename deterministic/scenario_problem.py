"""The problem of a few weighted scenarios together, as an ordinary problem for a plan.

Its cost is the weighted sum of theirs, and so is each mean. A limit on a risk becomes plain constraints on some
scenarios, its guards, which may have no weight.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochepi.deterministic.open_loop import OpenLoopProblem
from stochepi.deterministic.sample_limits import Gap, MeanLimit
from stochepi.deterministic.sample_runs import Runs
from stochepi.expressions.lags import lags_in
from stochepi.expressions.path_statistics import PATH_STATISTICS
from stochepi.expressions.tree import ZERO, Expr, apply, replace_nodes, substitute, walk, weighted_sum
from stochepi.expressions.variables import TIME, internal
from stochepi.frozen import FrozenDict
from stochepi.numerics.arrays import Array
from stochepi.system.equations import Equations
from stochepi.system.objective import Constraint, Objective
from stochepi.system.policy import Policy
from stochepi.system.scenario_copies import Scenario, extended, side_by_side

_REACH = 10  # a decision of ours may go to so many times what is known of its size
_SPANS = 20  # a rounded peak is as high as the true one if that lasts for one of so many parts of the horizon
_END_WEIGHT = 100  # of the final value in it, where a path peaks at the end. Late controls would else count too little
_SHORTFALL = internal("shortfall")  # by which the limits are broken, as a share of their sizes
_ROOM_SOUGHT = 0.25  # a search for the least shortfall ends once the limits have this much room
_TIE_BREAKER = 1e-4  # the weight of the cost in that search


@dataclass(frozen=True)
class Guard:
    """A comparison that has to hold in one row, by `margin` times its `size`."""

    constraint: Constraint
    row: int
    gap: Gap
    size: float
    margin: float


@dataclass(frozen=True, eq=False)
class HeldMean:
    """A limit on means, which has to hold by `margin` times its `size`."""

    limit: MeanLimit
    size: float
    margin: float
    bias: float  # what the sample's excess is known to be above that of the scenarios


class Scenarios(NamedTuple):
    """Rows of a sample, and what is asked of them."""

    weights: Mapping[int, float]  # by row
    sure: Sequence[Constraint]
    means: Sequence[HeldMean]
    guards: Sequence[Guard]
    sharpness: float  # of the peaks in means, if they are rounded off; else 0


Owner = Constraint | HeldMean | Guard | None


class ScenarioProblem:
    """That of some scenarios, among the rows of `runs`, whose plan is near the one that is sought.

    With a `shortfall`, which is about that plan's, it asks instead for the plan that breaks means and guards least.
    """

    def __init__(
        self,
        equations: Equations,
        objective: Objective,
        uncertain: frozenset[str],
        scenarios: Scenarios,
        runs: Runs,
        shortfall: float | None = None,
    ) -> None:
        rows = list(dict.fromkeys([*scenarios.weights, *(guard.row for guard in scenarios.guards)]))
        self._copies = {row: Scenario(equations, uncertain, k) for k, row in enumerate(rows)}
        self._runs, self._parameters, self._own_decisions = runs, equations.constants.keys(), objective.decisions.keys()
        # Weights are constants like any other, so that new ones compile nothing.
        self._weights = {row: internal(f"weight{k}") for k, row in enumerate(scenarios.weights)}
        self._constants = {self._weights[row].name: weight for row, weight in scenarios.weights.items()}
        self._decisions = dict(objective.decisions)
        self._constraints: list[tuple[Constraint, Owner]] = [(constraint, constraint) for constraint in scenarios.sure]
        self._ceilings: dict[tuple[int, Expr], Expr] = {}
        self._trackers: dict[str, tuple[Expr, Expr]] = {}  # by state of ours: its initial value and its drift
        self._equations, self._sharpness = equations, scenarios.sharpness
        self._give = ZERO if shortfall is None else _SHORTFALL

        for mean in scenarios.means:
            self._hold_mean(mean)
        for guard in scenarios.guards:
            self._hold_guard(guard)
        cost, terminal, sign = self._mean(objective.cost), self._mean(objective.terminal_cost), objective.sign
        if shortfall is not None:
            self._constants[_SHORTFALL.name] = shortfall
            self._decisions[_SHORTFALL.name] = (-_ROOM_SOUGHT, _REACH * (1 + abs(shortfall)))
            share = sign * _TIE_BREAKER / (abs(runs.cost) or 1.0)
            cost, terminal, sign = cost * share, terminal * share + _SHORTFALL / objective.discount_factor, 1.0

        together = side_by_side(equations, list(self._copies.values()), runs.draws.values_in(rows))
        together = extended(together, self._constants, self._trackers)
        averaged = dataclasses.replace(
            objective,
            cost=cost,
            terminal_cost=terminal,
            exit_cost=ZERO,
            edges=(),
            constraints=tuple(constraint for constraint, _ in self._constraints),
            decisions=FrozenDict(self._decisions),
            sign=sign,
        )
        self.problem = OpenLoopProblem(together, averaged)

    @property
    def start(self) -> Policy:
        """The plan of `runs`, with our own decisions at values that suit it."""
        plan = self._runs.policy
        chosen = self._constants | dict(plan.decisions)
        return self.problem.plan(plan.times, plan.values, [chosen[name] for name in self._decisions])

    def as_asked(self, policy: Policy) -> Policy:
        """A plan for this problem, as one for the model as written."""
        decisions = tuple((name, value) for name, value in policy.decisions if name in self._own_decisions)
        return dataclasses.replace(self._runs.policy, times=policy.times, values=policy.values, decisions=decisions)

    def shortfall_of(self, policy: Policy) -> float:
        """That of a plan for this problem."""
        return dict(policy.decisions)[_SHORTFALL.name]

    def by_owner(self, values: Array) -> dict[Owner, float]:
        """From a number for each of the problem's constraints: by what that stands for."""
        return {owner: float(value) for (_, owner), value in zip(self._constraints, values, strict=True)}

    def _mean(self, tree: Expr, copies: Sequence[Expr] | None = None) -> Expr:
        copies = copies or [self._copies[row].tree(tree) for row in self._weights]
        if all(copy is tree for copy in copies):
            return tree
        if tree.op == "integral" and copies[0].op == "integral":  # one integral then does for all the scenarios
            return apply("integral", self._mean(tree.args[0]))
        terms = [weight * copy for weight, copy in zip(self._weights.values(), copies, strict=True)]
        return weighted_sum([1.0] * len(terms), terms)

    def _hold_mean(self, mean: HeldMean) -> None:
        limit, means = mean.limit, {}
        for name, tree in limit.outcomes.items():
            rounded = [self._with_rounded_peaks(tree, row) for row in self._weights]
            copies = [
                self._without_peaks(own, row, limit.constraint, mean.size)
                for own, row in zip(rounded, self._weights, strict=True)
            ]
            means[name] = self._mean(tree, copies)
        small, large = substitute(limit.small, means), substitute(limit.large, means)
        self._hold(mean, limit.constraint, small, large, along_path=False, bias=mean.bias)

    def _hold_guard(self, guard: Guard) -> None:
        sides, copy = (guard.gap.small, guard.gap.large), self._copies[guard.row]
        statistics = [node for node in walk(*sides) if node.op in PATH_STATISTICS]
        if len(statistics) == 1 and (peak := statistics[0]).op == "peak":
            small, large = (copy.tree(replace_nodes(side, {peak: peak.args[0]})) for side in sides)
            self._hold(guard, guard.constraint, small, large, along_path=True)
        else:
            small, large = (self._without_peaks(side, guard.row, guard.constraint, guard.size) for side in sides)
            self._hold(guard, guard.constraint, small, large, along_path=False)

    def _hold(
        self,
        owner: HeldMean | Guard,
        written: Constraint,
        small: Expr,
        large: Expr,
        along_path: bool,
        bias: float = 0.0,
    ) -> None:
        """A side that is one number gives a constraint its size, so the margin goes on the other."""
        margin = (-self._give + owner.margin) * owner.size + bias
        is_number = small.names <= self._parameters
        small, large = (small, large - margin) if is_number else (small + margin, large)
        self._constraints.append((Constraint(written.text, small, large, False, along_path), owner))

    def _with_rounded_peaks(self, tree: Expr, row: int) -> Expr:
        """An outcome in which each peak of the states, x, is log(integral(exp(b x))) / b. A state of ours follows that.

        A plan could shave the true peaks of a few scenarios one by one, which would do nothing for the other rows.
        """
        copy, equations, rounded = self._copies[row], self._equations, {}
        at_start = {name: state.initial for name, state in equations.states.items()} | {TIME.name: ZERO}
        for peak in (node for node in walk(tree) if node.op == "peak" and self._sharpness):
            x, heights = peak.args[0], self._runs.outcomes[peak]
            size = math.sqrt(self._runs.draws.weights @ heights**2)
            if size and x.names.isdisjoint(equations.controls) and not lags_in([x]):
                tracker, width = (internal(f"{role}{len(self._trackers)}") for role in ("tracker", "width"))
                self._constants[width.name] = size / self._sharpness
                rise = apply("exp", (copy.tree(x) - tracker) / width) * width * (_SPANS / self._runs.times[-1])
                self._trackers[tracker.name] = copy.tree(substitute(x, at_start)), rise
                rounded[peak] = apply("final", tracker)
                if self._runs.peak_times[peak][row] == self._runs.times[-1]:
                    earlier = apply("exp", apply("final", tracker - x) / width) / _END_WEIGHT
                    rounded[peak] = apply("final", x) + width * apply("log", earlier + 1)
        return replace_nodes(tree, rounded)

    def _without_peaks(self, tree: Expr, row: int, written: Constraint, size: float) -> Expr:
        """A row's copy of an outcome. Each peak becomes a decision, under which the path has to stay."""
        copy, ceilings = self._copies[row], {}
        for peak in (node for node in walk(tree) if node.op == "peak"):
            if (row, peak) not in self._ceilings:
                self._ceilings[row, peak] = ceiling = internal(f"ceiling{len(self._ceilings)}")
                reach = _REACH * max(float(np.abs(self._runs.outcomes[peak]).max()), size)
                self._constants[ceiling.name] = float(self._runs.outcomes[peak][row])
                self._decisions[ceiling.name] = (-reach, reach)
                self._constraints.append(
                    (Constraint(written.text, copy.tree(peak.args[0]), ceiling, False, True), None)
                )
            ceilings[peak] = self._ceilings[row, peak]
        return copy.tree(replace_nodes(tree, ceilings))
