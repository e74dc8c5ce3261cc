"""The plans that searches start from. Simulating one costs far less than optimising it, so each is the best of many."""

import contextlib
from collections.abc import Iterable

import numpy as np

from stochepi.deterministic.open_loop import Candidate, OpenLoopProblem
from stochepi.errors import StochepiError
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
    low, high = problem.search_bounds
    groups = [[problem.constant(low + level * (high - low)) for level in levels] for levels in _LEVELS]
    values, decisions = np.column_stack([high, high, problem.idle, problem.idle]), dict(groups[0][0].decisions).values()
    groups.append([problem.plan(np.array([0, end, end, 1]) * problem.horizon, values, decisions) for end in _SPELLS])
    best = [plan for group in groups for plan in _best(problem, group, 1)]
    return sorted(best, key=problem.rank) or problem.constant_plans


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
