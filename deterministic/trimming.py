"""Keeping a shared supply between the points of a mesh, as in `sum(u[a]*S[a] for a) <= supply`.

Where one group takes over from another, such a sum bulges between the points at which a solver holds it, and finer
cells shrink the bulge only slowly. A margin at all times would waste supply, so the controls are cut back just there.
"""

import dataclasses

import numpy as np

from stochepi.deterministic.open_loop import ROUNDING, Candidate, OpenLoopProblem
from stochepi.deterministic.trajectory import AFTER, BEFORE
from stochepi.expressions.tree import substitute
from stochepi.numerics.arrays import Array

_PROBES = 9  # per cell; the curvature between them bounds what they miss
_ROUNDS = 12  # a cut leaves more people for later, so that later cells need smaller cuts in their turn
_SPARE = 1e-6  # of a limit: what a cut leaves unused, so that those rounds come to an end


def trimmed(problem: OpenLoopProblem, plan: Candidate) -> Candidate:
    """The plan within the limits that its controls share, if cutting them back achieves that."""
    names = {problem.controls[k] for k in problem.shared}
    constraints = problem.terms.constraints
    limits = [k for k, c in enumerate(constraints) if c.along_path and not c.equality and c.excess.names & names]
    if not limits or problem.objective.intervals:
        return plan
    best = plan
    for _ in range(_ROUNDS):
        broken = [k for k in limits if problem.relative_violations(plan)[k] > ROUNDING]
        if not broken:
            break
        values = plan.policy.values.copy()
        for k in broken:
            own = [j for j in problem.shared if problem.controls[j] in constraints[k].excess.names]
            values[own] -= (values[own] - problem.idle[own, None]) * _cuts(problem, plan, k, own)
        plan = problem.assess(dataclasses.replace(plan.policy, values=values), plan.needs)
        best = min(best, plan, key=problem.infeasibility)
    return best


def _cuts(problem: OpenLoopProblem, plan: Candidate, k: int, own: list[int]) -> Array:
    """For each time of the plan's table: the share by which constraint k needs these controls nearer to idle."""
    knots, excess = plan.policy.times, problem.terms.excesses[k]
    cells = np.flatnonzero(np.diff(knots) > 0)
    times = np.linspace(knots[cells], knots[cells + 1], _PROBES, axis=1).ravel()
    sides = np.tile([AFTER] * (_PROBES - 1) + [BEFORE], len(cells))
    idle = substitute(excess, {problem.controls[j]: problem.idle[j] for j in own})
    over, used = (problem.values(tree, plan, times, sides).reshape(-1, _PROBES) for tree in (excess, excess - idle))
    over = over + np.pad(np.maximum(-np.diff(over, 2), 0) / 8, [(0, 0), (1, 1)])
    spare = _SPARE * problem.constraint_sizes[k]
    shares = np.divide(over + spare, used, out=np.zeros(over.shape), where=(over > -spare / 2) & (used > 0))
    cuts = np.zeros(len(knots))
    for ends in (cells, cells + 1):
        cuts[ends] = np.maximum(cuts[ends], np.minimum(shares.max(axis=1), 1))
    return cuts
