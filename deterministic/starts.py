"""The plans that searches start from. Simulating one costs far less than optimising it, so each is the best of many."""

import contextlib
from collections.abc import Iterable

import numpy as np

from stochepi.deterministic.open_loop import Candidate, OpenLoopProblem
from stochepi.errors import StochepiError
from stochepi.expressions.tree import names_in
from stochepi.numerics.arrays import Array
from stochepi.system.policy import Policy

_PLANS_PER_START = 12
_HELD_BACK = 3  # controls that lower a peak so many times over may make it worth stopping the outbreak altogether
# Each group gives one start: constant plans by their share of the way from the low bounds to the high, and plans that
# are high for a share of the horizon and then idle.
_LEVELS = ((0,), (1 / 64, 1 / 16, 1 / 8, 1 / 4), (3 / 8, 1 / 2), (5 / 8, 3 / 4, 7 / 8, 1))
_SPELLS = (1 / 8, 1 / 4, 3 / 8, 1 / 2, 5 / 8, 3 / 4)


def has_rival_optima(problem: OpenLoopProblem) -> bool:
    """Whether an outbreak may be let through, softened, delayed or stamped out, each of which can be an optimum."""
    infected = sorted(problem.outbreak.never_empty)
    growths = []  # per constant plan: how many times over the infection has grown by its peak
    for plan in problem.constant_plans if infected else ():
        cases = np.sum([plan.trajectory.sizes_at_steps[name] for name in infected], axis=0)
        growths.append(cases.max() / cases[np.argmax(cases > 0)])
    return problem.outbreak.has_waves or bool(max(growths, default=0) > _HELD_BACK * min(growths, default=0))


def rival_plans(problem: OpenLoopProblem) -> list[Candidate]:
    """A plan for each of those ways to meet an outbreak, the best first."""
    if not problem.controls:
        return problem.constant_plans
    low, high = _shared_out(problem)
    groups = [[problem.constant(low + level * (high - low)) for level in levels] for levels in _LEVELS]
    if np.array_equal(low, high):
        return _best(problem, groups[0], 1) or problem.constant_plans
    idle = np.clip(problem.idle, low, high)
    values, decisions = np.column_stack([high, high, idle, idle]), dict(groups[0][0].decisions).values()
    groups.append([problem.plan(np.array([0, end, end, 1]) * problem.horizon, values, decisions) for end in _SPELLS])
    best = [plan for group in groups for plan in _best(problem, group, 1)]
    return sorted(best, key=problem.rank) or problem.constant_plans


def _shared_out(problem: OpenLoopProblem) -> tuple[Array, Array]:
    """The range of the controls, with those that share a supply held to even parts of it.

    If they cost nothing, there is no rival to using it all, and their range is that one value.
    """
    (low, high), shared = problem.search_bounds, problem.shared
    if not (shared and problem.is_allocation):
        return low, high
    least, most = low.copy(), low.copy()
    most[shared] = high[shared]
    ends = [_best(problem, [problem.constant(values)], 1) for values in (least, most)]
    if not all(ends):
        return low, high
    share, names = 1.0, {problem.controls[k] for k in shared}
    for constraint, excess in zip(problem.terms.constraints, problem.assessor.terms.excesses, strict=True):
        if constraint.along_path and constraint.excess.names & names:
            under, over = (plan.trajectory.values(excess, plan.trajectory.times) for (plan,) in ends)
            under, over = under.mean(), over.max()
            if under < 0 < over:
                share = min(share, under / (under - over))
    high[shared] = low[shared] + share * (high - low)[shared]
    charged = names_in([*problem.terms.integrands, problem.terms.terminal])
    free = [k for k in shared if problem.controls[k] not in charged]
    low[free] = high[free]
    return low, high


def scattered_plans(problem: OpenLoopProblem, count: int) -> list[Candidate]:
    """The best `count` of many constant plans and decisions, spread evenly over their ranges."""
    if not count:
        return []
    from scipy.stats import qmc

    low, high = np.vstack([np.column_stack(problem.search_bounds), problem.decision_bounds]).T
    policies = []
    for shares in qmc.Halton(len(low), rng=0).random(_PLANS_PER_START * count):
        controls, decisions = np.split(low + shares * (high - low), [len(problem.controls)])
        policies.append(problem.plan(np.zeros(1), controls[:, None], decisions))
    return _best(problem, policies, count)


def _best(problem: OpenLoopProblem, policies: Iterable[Policy], count: int) -> list[Candidate]:
    """The best `count` of those that can be simulated."""
    plans = []
    for policy in policies:
        with contextlib.suppress(StochepiError):
            plans.append(problem.assess(policy))
    return sorted(plans, key=problem.rank)[:count]
