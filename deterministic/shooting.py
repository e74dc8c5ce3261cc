"""Lutoshkin and Rybina's parameterisation method, for decisions that move an event, a switch or a delay.

No fixed mesh can hold a moving breakpoint. So the plan is a short list of numbers, each trial is one RK4
run that stops at the breakpoints wherever they are, and SLSQP moves the numbers.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.optimize

from stochepi.deterministic.mesh import Mesh
from stochepi.deterministic.open_loop import Attempt, Setting, Trial
from stochepi.errors import StochepiError
from stochepi.expressions.tree import evaluate
from stochepi.numerics.arrays import Array
from stochepi.system.policy import Policy
from stochepi.system.system import values_of

_STEPS_PER_CELL, _WATCHES_PER_CELL, _DIFFERENCE = 32, 8, 1e-6


class Shooting:
    """Solves a setting on any mesh."""

    first_cells, tolerance, slack = 8, 1e-5, 1e-6

    def __init__(self, setting: Setting) -> None:
        self.setting, self.most_cells = (setting, 256 if setting.problem.intervals or not setting.controls else 64)

    def starts(self) -> list[Trial]:
        """The plans to start from."""
        return [self.setting.trials[0], *self.setting.scattered(2 + 4 * len(self.setting.decisions))]

    def solve(self, mesh: Mesh, guess: Trial, margins: Array, elastic: bool = False) -> Attempt:
        """The optimum with constraints tightened by `margins`; if `elastic`, the plan that breaks them least."""
        setting, assessor, terms = self.setting, self.setting.assessor, self.setting.assessor.terms
        ranges = np.vstack(
            [
                np.repeat(np.column_stack([setting.low, setting.high]), mesh.size, axis=0),
                *setting.goal.decisions.values(),
            ]
        )
        split = len(setting.controls) * mesh.size
        sizes = np.append(
            np.repeat(setting.control_sizes, mesh.size), np.maximum(abs(ranges[split:]).max(axis=1), 1e-300)
        )
        low, high = ranges.T / sizes
        grid, watched = (mesh.points(np.arange(1, n + 1) / n).ravel() for n in (_STEPS_PER_CELL, _WATCHES_PER_CELL))
        for violation in guess.fine.violations:
            if violation.time is not None:
                near = violation.time + np.linspace(-1, 1, 41) * setting.horizon / len(watched)
                watched = np.append(watched, near[(near > 0) & (near < setting.horizon)])
        cost_size = max(abs(guess.fine.cost), 1e-3 * setting.cost_size)

        def plan(x: Array) -> Policy:
            values = np.clip(x, low, high) * sizes
            return mesh.write(setting, values[:split].reshape(-1, mesh.size), values[split:])

        def rows(x: Array) -> list[Array]:
            policy = plan(x)
            path = assessor.integrator.run(setting.horizon, dict(policy.decisions), policy, grid)
            events = np.clip(values_of((e.at for e in setting.system.equations.events), path.constants), 0, path.end)
            times = np.minimum(np.concatenate([watched, events, events, [path.end]]), path.end)
            point = path.at(times, np.repeat([-1, 1], [len(watched) + len(events), len(events) + 1]))
            result = [np.array([assessor.total(path, point) * setting.goal.sign / cost_size])]
            for constraint, excess, size, margin in zip(
                terms.constraints, terms.excesses, setting.constraint_sizes, margins, strict=True
            ):
                values = np.broadcast_to(evaluate(excess, point), times.shape) / size + margin
                result.append(values if constraint.along_path else values[-1:])
            return result

        start = np.clip(np.append(mesh.read(guess.policy), [v for _, v in guess.policy.decisions]) / sizes, low, high)
        try:
            owners = np.repeat(np.arange(-1, len(margins)), [len(part) for part in rows(start)])
            equal = np.array([c.equality for c in terms.constraints] + [False])[owners]
            x, value, pulls, status = _minimise(lambda x: np.concatenate(rows(x)), start, low, high, equal, elastic)
        except StochepiError as error:
            return Attempt(guess.policy, guess.fine.cost, 0 * margins, f"a trial plan failed ({error})")
        prices = np.bincount(owners[1:], pulls, len(margins)) * cost_size / setting.constraint_sizes
        return Attempt(plan(x), value * cost_size * setting.goal.sign, prices, status)


def _minimise(
    function: Callable[[Array], Array], start: Array, low: Array, high: Array, equal: Array, elastic: bool
) -> tuple[Array, float, Array, str]:
    """Minimises the first row of `function`, keeping the others at (if `equal`) or under zero."""

    @functools.lru_cache(4)
    def values(*x: float) -> Array:
        return function(np.array(x))

    @functools.lru_cache(2)
    def slopes(*x: float) -> Array:
        columns = []
        for shift in np.eye(len(x)) * _DIFFERENCE:
            above, below = np.minimum(x + shift, high), np.maximum(x - shift, low)
            columns.append((function(above) - function(below)) / ((above - below).sum() or 1))
        return np.column_stack(columns)

    under = np.flatnonzero(~equal)[1:]
    options = {"method": "SLSQP", "options": {"ftol": 1e-11, "maxiter": 30 + 4 * len(start)}}
    if elastic:
        rows, signs = (np.r_[1 : len(equal), np.flatnonzero(equal)], np.repeat([1, -1], [len(equal) - 1, equal.sum()]))
        within = {
            "type": "ineq",
            "fun": lambda y: y[-1] - signs * values(*y[:-1])[rows],
            "jac": lambda y: np.column_stack([-signs[:, None] * slopes(*y[:-1])[rows], np.ones(len(rows))]),
        }
        y = np.append(start, max((signs * values(*start)[rows]).max(), 0))
        bounds = [*zip(low, high, strict=True), (0, np.inf)]
        result = scipy.optimize.minimize(
            lambda y: y[-1], y, jac=lambda y: np.eye(len(y))[-1], bounds=bounds, constraints=within, **options
        )
        return result.x[:-1], float(values(*result.x[:-1])[0]), np.zeros(len(equal) - 1), ""
    groups = [(kind, rows) for kind, rows in (("eq", np.flatnonzero(equal)), ("ineq", under)) if len(rows)]
    result = scipy.optimize.minimize(
        lambda x: values(*x)[0],
        start,
        jac=lambda x: slopes(*x)[0].copy(),
        bounds=list(zip(low, high, strict=True)),
        constraints=[
            {"type": kind, "fun": lambda x, r=rows: -values(*x)[r], "jac": lambda x, r=rows: -slopes(*x)[r]}
            for kind, rows in groups
        ],
        **options,
    )
    pulls, found = np.zeros(len(equal)), values(*result.x)
    pulls[np.r_[np.flatnonzero(equal), under]] = getattr(result, "multipliers", 0)
    feasible = np.where(equal, abs(found), found)[1:].max(initial=0) < 1e-7
    # Status 8 is a line search that finds no descent, which at this ftol is the differences' own noise.
    solved = feasible and (result.success or getattr(result, "status", None) == 8)
    return result.x, float(found[0]), pulls[1:], "" if solved else f"SLSQP ended with: {result.message}"
