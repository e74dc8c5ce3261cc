"""The optimal plan over time: any method, on finer and finer meshes, each checked by fine integration."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn, Protocol

import numpy as np

from stochepi.deterministic.assessment import scalar
from stochepi.deterministic.mesh import Mesh, adapted_mesh
from stochepi.deterministic.open_loop import Attempt, Setting, Trial
from stochepi.errors import InfeasibleError, ModelError, SolveError, StochepiError, warn
from stochepi.expressions.tree import evaluate, names_in, var
from stochepi.model.problem import Problem
from stochepi.numerics.arrays import Array
from stochepi.system.policy import Policy

_ROUNDING = 1e-9  # a violation, as a share of its constraint's size, that is no more than rounding
_LEAST_ERROR = 1e-7  # as a share of the cost: the optimisers stop no nearer than this
_NEARLY = 1e-3  # a violation small enough to remove by tightening


class Method(Protocol):
    """A way to solve a setting on a mesh."""

    first_cells: int
    most_cells: int
    tolerance: float
    slack: float  # the violation that it may leave, as a share of a constraint's size

    def starts(self) -> list[Trial]: ...
    def solve(self, mesh: Mesh, guess: Trial, margins: Array, elastic: bool = False) -> Attempt: ...


@dataclass(frozen=True)
class Plan:
    """An optimum: the method's answer, the fine check of it, and the error that the two leave."""

    setting: Setting
    attempt: Attempt
    trial: Trial
    error: float
    allowed: float  # the error that `tol` stands for
    converged: bool
    cells: int
    tol: float


def optimal_plan(
    problem: Problem,
    name: str,
    tol: float | None = None,
    cells: int | None = None,
    guess: Policy | None = None,
    advance: Callable[[float], None] = lambda amount: None,
) -> Plan:
    """Doubles the mesh from `cells` until two meshes agree within `tol` and the constraints hold between nodes."""
    setting = Setting(problem)
    method = _method(setting, name)
    _refuse_broken_start(setting)
    tol, cells = tol or method.tolerance, cells or method.first_cells
    starts = [setting.try_plan(guess)] if guess else method.starts()
    margins = np.zeros(len(setting.terms.constraints))
    costs: list[float] = []
    shortfall, failures = math.inf, 0
    # Two coarse meshes can agree by both missing a jump, unless the controls are smooth or ignore the mesh.
    regular = bool(setting.convex or problem.intervals or not setting.controls)
    while True:
        last = 2 * cells > method.most_cells and bool(costs)
        results = [_attempt(setting, method, adapted_mesh(setting, start, cells), start, margins) for start in starts]
        attempt, trial, mesh = min(results, key=lambda r: (bool(r[0].status), _order(setting, *r[:2])))
        advance(1)
        breach = setting.breach(trial)
        if attempt.status:
            failures += 1
            if failures > 1 and breach > 10 * method.slack and (breach > 0.8 * shortfall or failures > 3):
                _infeasible(setting, trial)
            if failures > 3:
                raise SolveError(
                    f"No optimum was found: {attempt.status}. Check that the cost is bounded below and its "
                    "terms are smooth, bound the controls, or try another method."
                )
            shortfall = breach
        else:
            size = max(abs(trial.fine.cost), 1e-6 * setting.cost_size)
            error = _mesh_error([*costs, trial.fine.cost], regular) + abs(trial.fine.cost - attempt.cost) + attempt.gap
            trusted = regular or len(costs) >= 2
            if ((trusted and error <= tol * size) or last) and _ROUNDING < breach < _NEARLY:
                tight = _tightened(setting, method, mesh, attempt, trial)
                error += abs(tight[1].fine.cost - trial.fine.cost)
                attempt, trial = tight
            feasible = setting.breach(trial) <= method.slack
            if (trusted and error <= tol * size and feasible) or last:
                met, error = bool(error <= tol * size), max(error, _LEAST_ERROR * size)
                return _finish(Plan(setting, attempt, trial, error, tol * size, met, cells, tol), method.slack)
            costs.append(trial.fine.cost)
        starts, cells = [trial], 2 * cells


def _mesh_error(costs: list[float], regular: bool) -> float:
    """What finer meshes could still change, given the cost on each mesh so far.

    The last change bounds all later ones together only if each is at most half of the one before. Around
    a jump in the controls coarse meshes gain more slowly, so without a sign of halving it counts threefold.
    """
    changes = abs(np.diff(costs))
    if not len(changes):
        return math.nan
    halving = changes[-1] <= changes[-2] / 2 if len(changes) > 1 else regular
    return float(changes[-1]) * (1 if halving else 3)


def _order(setting: Setting, attempt: Attempt, trial: Trial) -> float:
    return (
        setting.breach(trial)
        if attempt.status
        else setting.goal.sign * trial.fine.cost + (setting.breach(trial) > 0.1) * 1e3 * setting.cost_size
    )


def _attempt(setting: Setting, method: Method, mesh: Mesh, start: Trial, margins: Array) -> tuple[Attempt, Trial, Mesh]:
    """The optimum on a mesh; failing that, with its status, the plan that comes nearest to feasible."""
    attempt = method.solve(mesh, start, margins)
    if attempt.status and len(margins):
        start = _checked(setting, method.solve(mesh, start, margins, elastic=True), start)
        if setting.breach(start) < _NEARLY:
            attempt = method.solve(mesh, start, margins)
    return attempt, start if attempt.status else setting.try_plan(attempt.policy), mesh


def _checked(setting: Setting, attempt: Attempt, fallback: Trial) -> Trial:
    with contextlib.suppress(StochepiError):
        return min(setting.try_plan(attempt.policy), fallback, key=setting.breach)
    return fallback


def _tightened(setting: Setting, method: Method, mesh: Mesh, attempt: Attempt, trial: Trial) -> tuple[Attempt, Trial]:
    """Backs each inequality off by what fine integration found it to miss."""
    margins = np.zeros(len(setting.constraint_sizes))
    for _ in range(3):
        misses = [0 if v.constraint.equality else max(v.amount, 0) for v in trial.fine.violations]
        if max(misses / setting.constraint_sizes) <= _ROUNDING:
            break
        margins += 1.5 * (misses / setting.constraint_sizes)
        again = method.solve(mesh, trial, margins)
        if again.status:
            break
        attempt, trial = again, setting.try_plan(again.policy)
    return attempt, trial


def _finish(plan: Plan, slack: float) -> Plan:
    setting, fine, path = plan.setting, plan.trial.fine, plan.trial.fine.trajectory
    if setting.breach(plan.trial) > slack:
        worst = fine.violations[int(np.argmax([v.amount for v in fine.violations] / setting.constraint_sizes))]
        raise SolveError(
            f'On {plan.cells} cells the best plan still breaks "{worst.constraint.text}" by {worst.amount:.3g}. '
            'Use method="direct", with a larger grid.'
        )
    for edge in setting.goal.edges:
        inside = (var(edge.state) - edge.position) * (1 if edge.high else -1)
        if fine.exit or (edge.reflects and evaluate(edge.position, path.constants) != 0 and path.peak(inside)[0] >= 0):
            raise SolveError(
                f'The plan meets the edge {fine.exit or edge.name} of the domain, which only method="hjb" can take.'
            )
    if setting.goal.exits:
        warn('This plan stays inside the domain. Plans that stop early by leaving it need method="hjb".')
    if not plan.converged:
        warn(f"tol={plan.tol:g} was not met on {plan.cells} cells: the cost is {fine.cost:.6g} ± {plan.error:.2g}.")
    return plan


def _method(setting: Setting, name: str) -> Method:
    system = setting.system
    if name == "direct":
        if setting.schedule.names.isdisjoint(setting.decisions):
            from stochepi.deterministic.collocation import Collocation

            return Collocation(setting)
        from stochepi.deterministic.shooting import Shooting

        return Shooting(setting)
    extras = {
        "delays": system.lags,
        "events": system.equations.events,
        "decisions": setting.decisions,
        "intervals": setting.problem.intervals,
    }
    for feature, present in extras.items():
        if present:
            raise ModelError(f'method="{name}" cannot take {feature}. Use method="direct".')
    if name == "pontryagin" and (setting.terms.constraints or setting.moving_bounds):
        raise ModelError(
            'method="pontryagin" cannot take constraints or moving bounds. Use method="direct" or "penalty".'
        )
    from stochepi.deterministic.forward_backward import Sweep

    return Sweep(setting)


def _refuse_broken_start(setting: Setting) -> None:
    """A constraint that no control or decision touches at time 0 cannot be mended by solving."""
    equations, free = setting.system.equations, {*setting.system.inputs, *setting.decisions}
    if names_in([*equations.initial.values(), *(e.at for e in equations.events)]) & free:
        return
    start = setting.trials[0].fine.trajectory.at(0)
    at_once = any(evaluate(event.at, start) == 0 for event in equations.events)
    for constraint, excess, size in zip(
        setting.terms.constraints, setting.terms.excesses, setting.constraint_sizes, strict=True
    ):
        if constraint.along_path and excess.names.isdisjoint(free) and not at_once:
            amount = abs(scalar(excess, start)) if constraint.equality else scalar(excess, start)
            if amount > _ROUNDING * size:
                message = (
                    f"No plan keeps {constraint.text}: the initial state breaks it by {amount:.4g} at t = 0. Loosen it."
                )
                raise InfeasibleError(message, constraint.text, 0.0, amount)


def _infeasible(setting: Setting, trial: Trial) -> NoReturn:
    shares = [v.amount for v in trial.fine.violations] / setting.constraint_sizes
    k, path = int(np.argmax(shares)), trial.fine.trajectory
    worst = trial.fine.violations[k]
    point = path.at(path.end if worst.time is None else worst.time)
    small, large = (scalar(side, point) for side in setting.assessor.terms.sides[k])
    message = f"No plan keeps {worst.constraint.text}: the best found has {small:.4g} against {large:.4g}"
    if worst.time is not None:
        message += f" at t = {worst.time:.4g}"
        for name, size, *ends in zip(setting.controls, setting.control_sizes, setting.low, setting.high, strict=True):
            value = scalar(setting.assessor.reported[name], path.at(worst.time * 0.9))
            message += "".join(
                f", with {name} at its bound {end:g}" for end in set(ends) if abs(value - end) < 1e-3 * size
            )
    others = [
        v.constraint.text
        for v, share in zip(trial.fine.violations, shares, strict=True)
        if v is not worst and share > 0.5 * shares[k]
    ]
    message += f". The least violation found is {worst.amount:.4g}"
    message += (
        f", and it breaks {' and '.join(others)} too. Loosen one of them."
        if others
        else ". Loosen it, or widen the controls."
    )
    raise InfeasibleError(message, worst.constraint.text, worst.time, worst.amount)
