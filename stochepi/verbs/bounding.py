"""`Solution.lower_bound`: what no policy can beat, from the engine in `network/relaxation.py`."""

import dataclasses
import math
from collections.abc import Mapping

from stochepi.expressions.adjoints import adjoints
from stochepi.expressions.expectations import has_expectation, split_expectations
from stochepi.expressions.intervals import Interval, interval_of
from stochepi.expressions.path_statistics import Final, Integral, split_statistics
from stochepi.expressions.tree import ONE, ZERO, evaluate, names_in, walk
from stochepi.frozen import FrozenDict
from stochepi.io.cores import thread_count
from stochepi.io.interrupts import interruptible
from stochepi.io.progress import progress
from stochepi.model.model import equations_of
from stochepi.model.parse_policy import system_of
from stochepi.model.problem import Problem, objective_of
from stochepi.montecarlo.sampling import Sampler
from stochepi.montecarlo.stopping import COST
from stochepi.network.planner import Goal
from stochepi.network.relaxation import relaxed_bound
from stochepi.network.stand_in import StandIn, stand_in_of
from stochepi.system.constraint_kinds import control_limits, expected_limits
from stochepi.system.equations import Equations
from stochepi.system.objective import Constraint, Objective
from stochepi.system.policy import Policy
from stochepi.verbs.bound_reasons import first_jump, obstacle_to_bound
from stochepi.verbs.sampled_problems import sampled_problem
from stochepi.verbs.varied import Sample


@interruptible
def bound_near(
    problem: Problem,
    policy: Policy,
    *,
    sample: Sample | None,
    prices: Mapping[str, float],
    seed: int,
    workers: int | None,
) -> float:
    """The bound on the cost as written, for a problem with no `obstacle_to_bound`. It may raise `NoBoundError`.

    It is tight if the `policy` is near the optimum, and the `prices` of the constraints are their shadow prices.
    """
    problem, sampled = sampled_problem(problem, sample)
    closed, sampler = system_of(problem.model, policy), Sampler(0, sampled)
    equations = equations_of(problem.model)
    objective = _relaxed(equations, objective_of(problem), prices)
    with progress("Bounding", None, ""):
        stand_in = stand_in_of(equations, objective, sampler.ranges)
        found = relaxed_bound(stand_in, _lagrangian(stand_in, prices), closed, sampler, seed, thread_count(workers))
    bound = max(found.bound, 0.0) if _is_never_negative(equations, objective, sampler.ranges) else found.bound
    return bound * objective.sign + 0.0  # which turns -0 into 0


def _is_never_negative(equations: Equations, objective: Objective, sampled: Mapping[str, Interval]) -> bool:
    """Whether the signs of its terms prove that of the cost to be minimised."""
    ranges = {name: Interval(value, value) for name, value in equations.constants.items()} | dict(sampled)
    ranges |= dict.fromkeys(equations.states.keys() - equations.signed, Interval(0.0, math.inf))
    for name, (low, high) in equations.controls.items():
        lowest, highest = interval_of(low, ranges), interval_of(high, ranges)
        ranges[name] = Interval(min(lowest.low, highest.low), highest.high)
    return all(interval_of(cost * objective.sign, ranges).low >= 0 for cost in objective.costs)


def _relaxed(equations: Equations, objective: Objective, prices: Mapping[str, float]) -> Objective:
    """Without the constraints that a planner cannot be charged for. Leaving one out only loosens the bound."""
    priced = [
        c for c in expected_limits(objective) if prices.get(c.text, 0) > 0 and _has_a_price(equations, objective, c)
    ]
    kept = (*control_limits(equations, objective), *priced)
    return dataclasses.replace(objective, constraints=kept, decisions=FrozenDict())


def _has_a_price(equations: Equations, objective: Objective, constraint: Constraint) -> bool:
    """Whether it is linear in means of outcomes that are smooth along a path."""
    if not has_expectation(constraint.excess) or any(node.op == "probability" for node in walk(constraint.excess)):
        return False
    outcomes, (excess,) = split_expectations([constraint.excess])
    statistics, trees = split_statistics(outcomes.values())
    operands = [statistic.operand for statistic in statistics]
    if not all(isinstance(statistic, Final | Integral) for statistic in statistics):
        return False
    if not names_in(adjoints([(excess, ONE)], outcomes).values()).isdisjoint(outcomes):
        return False
    # The states that only this constraint reads must be as smooth as the others, and as free of decisions.
    smooth_as_a_cost = dataclasses.replace(objective, cost=sum(operands, ZERO))
    moving = {*outcomes, *(statistic.variable.name for statistic in statistics)}
    return not (
        first_jump([excess, *trees], moving)
        or obstacle_to_bound(equations, smooth_as_a_cost, is_sampled=True)
        or not constraint.excess.names.isdisjoint(objective.decisions)
    )


def _lagrangian(stand_in: StandIn, prices: Mapping[str, float]) -> Goal:
    """The cost plus each price times its constraint's excess, which is no more than the cost for a feasible policy."""
    rows, constant = {COST.name: 1.0, **dict.fromkeys(stand_in.means, 0.0)}, 0.0
    at_zero = {**stand_in.system.constants, **dict.fromkeys(stand_in.means, 0.0)}
    for constraint, excess in zip(expected_limits(stand_in.objective), stand_in.excesses, strict=True):
        constant += prices[constraint.text] * float(evaluate(excess, at_zero))
        for name, slope in adjoints([(excess, ONE)], stand_in.means).items():
            rows[name] += prices[constraint.text] * float(evaluate(slope, at_zero))
    return Goal(rows, constant)
