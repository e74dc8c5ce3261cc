"""Refusing a plan that breaks a constraint or meets an edge, in words that say what to loosen."""

import numpy as np

from stochepi.deterministic.open_loop import ROUNDING, Candidate, OpenLoopProblem
from stochepi.deterministic.trajectory import scalar
from stochepi.errors import InfeasibleError, SolveError, warn
from stochepi.expressions.tree import Point, evaluate, names_in
from stochepi.system.objective import Objective

_LEAD_UP = 0.9  # controls are read at this share of the time of the worst violation, when they could still prevent it
_AT_BOUND = 1e-3  # of a control's size: an interior-point method stops just short of a bound
_MOST_NAMED = 4  # controls or constraints in a message, of which groups may have hundreds
_ALSO_BROKEN = 0.5  # of the worst violation: a constraint that is broken by more is named beside it


def refuse_broken_start(problem: OpenLoopProblem) -> None:
    """A constraint that no control or decision touches at time 0 cannot be mended by solving."""
    equations, free = problem.equations, {*problem.system.inputs, *problem.decisions}
    event_times = [event.at for event in equations.events]
    if names_in([*(state.initial for state in equations.states.values()), *event_times]) & free:
        return
    start = problem.constant_plans[0].trajectory.at(0)
    if any(evaluate(time, start) == 0 for time in event_times):
        return
    for constraint, size in zip(problem.terms.constraints, problem.constraint_sizes, strict=True):
        if constraint.along_path and constraint.excess.names.isdisjoint(free):
            excess = scalar(constraint.excess, start)
            amount = abs(excess) if constraint.equality else excess
            if amount > ROUNDING * size:
                message = f"No plan keeps {constraint.text}: the initial state breaks it by {amount:.4g}"
                message += f" at {equations.clock.shown(0)}. Loosen it."
                raise InfeasibleError(message, constraint.text, float(equations.clock.origin), amount)


def check_feasible(problem: OpenLoopProblem, plan: Candidate, slack: float, cells: int) -> None:
    """Refuses the plan from the last mesh if it breaks a constraint by more than `slack`."""
    if problem.infeasibility(plan) > slack:
        worst = plan.assessment.violations[int(np.argmax(problem.relative_violations(plan)))]
        raise SolveError(
            f'On {cells} cells the best plan still breaks "{worst.constraint.text}" by {worst.amount:.3g}. '
            'Use method="direct", with a larger grid.'
        )


def check_inside_domain(problem: OpenLoopProblem, plan: Candidate) -> None:
    """Refuses a plan that meets an edge, since no solver for plans knows of edges."""
    path, met = plan.trajectory, plan.assessment.exit
    for edge in problem.objective.edges:
        if not met and edge.reflects and evaluate(edge.position, path.constants) != 0:
            met = edge.name if path.peak(edge.overshoot)[0] >= 0 else None
    judge_domain(problem.objective, met)


def judge_domain(objective: Objective, met: str | None) -> None:
    """Refuses a plan that `met` an edge, and warns of one that met none if leaving might have been better."""
    if met:
        raise SolveError(f'The plan meets the edge {met} of the domain, which only method="hjb" can take.')
    if objective.exits:
        warn('This plan stays inside the domain. Plans that stop early by leaving it need method="hjb".')


def infeasible(problem: OpenLoopProblem, plan: Candidate) -> InfeasibleError:
    """The error for a problem on which `plan` comes nearest to feasible."""
    shares, violations, path = problem.relative_violations(plan), plan.assessment.violations, plan.trajectory
    worst, clock = violations[int(np.argmax(shares))], problem.equations.clock
    point = path.at(path.end if worst.time is None else worst.time)
    small, large = scalar(worst.constraint.small, point), scalar(worst.constraint.large, point)
    message = f"No plan keeps {worst.constraint.text}: the best found has {small:.4g} against {large:.4g}"
    if worst.time is not None:
        message += f" at {clock.shown(worst.time, 4)}" + _controls_at_bounds(problem, path.at(worst.time * _LEAD_UP))
    message += f". The least violation found is {worst.amount:.4g}"
    others = []
    for violation, share in zip(violations, shares, strict=True):
        if violation is not worst and share > _ALSO_BROKEN * shares.max():
            others.append(violation.constraint.text)
    if others[_MOST_NAMED:]:
        others[_MOST_NAMED:] = [f"{len(others) - _MOST_NAMED} more"]
    if others:
        message += f", and it breaks {' and '.join(others)} too. Loosen one of them."
    else:
        message += ". Loosen it, or widen the controls."
    time = None if worst.time is None else worst.time + clock.origin
    return InfeasibleError(message, worst.constraint.text, time, worst.amount)


def _controls_at_bounds(problem: OpenLoopProblem, point: Point) -> str:
    words = []
    for k, name in enumerate(problem.controls):
        value = scalar(problem.assessor.reported[name], point)
        for end in {problem.low[k], problem.high[k]}:
            if abs(value - end) < _AT_BOUND * problem.control_sizes[k]:
                words.append(f", with {name} at its bound {end:g}")
    return "".join(words[:_MOST_NAMED]) + (
        f" and {len(words) - _MOST_NAMED} more at theirs" if words[_MOST_NAMED:] else ""
    )
