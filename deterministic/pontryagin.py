"""The pieces of Pontryagin's principle for one problem, derived symbolically by CasADi.

With H = L + costate · f, the states run forward by x' = f, the costates backward by costate' = -dH/dx, and
an optimal control minimises H at every moment. Constraints enter L and the terminal cost as shifted
quadratic penalties, (max(0, multiplier + weight g)² - multiplier²) / (2 weight).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi
import numpy as np

from stochepi.deterministic.algebra import Timetable, column, symbols
from stochepi.deterministic.cost_terms import COST_SO_FAR
from stochepi.deterministic.open_loop import OpenLoopProblem
from stochepi.expressions.tree import Expr
from stochepi.expressions.variables import internal

_PAID = internal("paid")  # the penalty so far
_WINDOW = 4  # times its size to each side of its present value, in which an unbounded control is sought
# Where H is not quadratic in a control, it is sampled evenly, and Newton's method goes on from the best sample.
# Only a move that lowers H is kept, so shorter steps between the full ones stand in for a line search.
_SAMPLES, _NEWTON_STEPS = 9, (1, 0.25, 1, 0.05, 1, 0.25, 1, 1)
_PASSES = 2  # over several controls, since the best value of each depends on the others


class Penalised(NamedTuple):
    """A constraint or a moving bound."""

    excess: Expr  # in units of its size
    equality: bool
    along_path: bool


@dataclass(frozen=True)
class SweepFunctions:
    """The unknowns y are the states, the integrals, and the penalty paid so far.

    What is `given` at a moment are the values of the `timetable`. A cell's data are those at its start, middle and
    end, its width, the weight, and the controls and then the multipliers at both its ends.
    """

    forward: casadi.Function  # (y, cell) -> y at the cell's end
    backward: casadi.Function  # (costate at the end, y at the start, y at the end, cell) -> costate at the start
    improve: casadi.Function  # (y, costate, given, weight, u, multipliers) -> best u, its drop in H, excesses
    finish: casadi.Function  # (y, given, weight, u, multipliers) -> penalised cost, its gradient, cost, excesses
    timetable: Timetable


def sweep_functions(problem: OpenLoopProblem, penalised: Sequence[Penalised]) -> SweepFunctions:
    """The functions of a problem."""
    terms, sym = problem.terms, casadi.SX.sym
    y, values = symbols([*problem.velocity, *(integral.variable.name for integral in terms.integrals), _PAID.name])
    u, controls = symbols(problem.controls)
    timetable, weight = Timetable(), sym("weight")
    excesses, slopes, terminal = (
        list(map(timetable.without_tables, trees))
        for trees in ([x.excess for x in penalised], [*problem.velocity.values(), *terms.integrands], [terms.terminal])
    )
    given, timed = symbols(timetable.names)
    multipliers, costate = sym("multiplier", len(penalised)), sym("costate", y.numel())
    values |= {**controls, **problem.system.constants, **timed}
    g = column(excesses, values)

    def penalty(along_path: bool) -> casadi.SX:
        result = 0
        for k, limit in enumerate(penalised):
            if limit.along_path == along_path:
                shifted = multipliers[k] + weight * g[k]
                active = shifted if limit.equality else casadi.fmax(shifted, 0)
                result += (active**2 - multipliers[k] ** 2) / (2 * weight)
        return result

    rates = column(slopes, values)
    f = casadi.vertcat(rates, penalty(along_path=True) / problem.horizon)
    hamiltonian = casadi.dot(costate, f)
    point = [y, given, weight, u, multipliers]
    slope = casadi.Function("f", point, [casadi.cse(f)])
    adjoint = casadi.Function("a", [costate, *point], [casadi.cse(-casadi.gradient(hamiltonian, y))])

    h, after, moments = sym("h"), sym("after", y.numel()), sym("given", given.numel(), 3)
    u_ends, multiplier_ends = sym("u", u.numel(), 2), sym("multiplier", len(penalised), 2)
    cell = casadi.vertcat(casadi.vec(moments), h, weight, casadi.vec(u_ends), casadi.vec(multiplier_ends))

    def at(share: float) -> list[casadi.SX]:
        """The rest of `point`, at a share of the way through the cell."""
        mix = casadi.DM([1 - share, share])
        return [moments[:, round(2 * share)], weight, u_ends @ mix, multiplier_ends @ mix]

    middle = (y + after) / 2 + h / 8 * (slope(y, *at(0)) - slope(after, *at(1)))  # by Hermite's cubic
    path = {0.0: y, 0.5: middle, 1.0: after}
    ahead = _rk4(lambda x, s: slope(x, *at(s)), y, h)
    behind = _rk4(lambda c, s: adjoint(c, path[1 - s], *at(1 - s)), costate, -h)

    cost = values[COST_SO_FAR.name] + column(terminal, values)
    total = cost * problem.objective.sign / problem.cost_size + values[_PAID.name] + penalty(along_path=False)
    best = _minimiser(problem, hamiltonian, u)
    drop = hamiltonian - casadi.substitute(hamiltonian, u, best)
    return SweepFunctions(
        forward=_function([y, cell], [ahead]),
        backward=_function([costate, y, after, cell], [behind]),
        improve=_function([y, costate, *point[1:]], [best, drop, g]),
        finish=_function(point, [total, casadi.gradient(total, y), cost, g]),
        timetable=timetable,
    )


def _function(inputs: list[casadi.SX], outputs: list[casadi.SX]) -> casadi.Function:
    return casadi.Function("f", inputs, casadi.cse([casadi.densify(output) for output in outputs]))


def _rk4(slope: Callable[[casadi.SX, float], casadi.SX], x: casadi.SX, h: casadi.SX) -> casadi.SX:
    a = slope(x, 0.0)
    b = slope(x + h / 2 * a, 0.5)
    c = slope(x + h / 2 * b, 0.5)
    return x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c, 1.0))


def _minimiser(problem: OpenLoopProblem, hamiltonian: casadi.SX, u: casadi.SX) -> casadi.SX:
    """The controls that minimise H, found one at a time."""
    best = casadi.SX(u)
    for _ in range(_PASSES if u.numel() > 1 else 1):
        for k in range(u.numel()):
            best = _improved(problem, hamiltonian, u, best, k)
    return best


def _improved(problem: OpenLoopProblem, hamiltonian: casadi.SX, u: casadi.SX, best: casadi.SX, k: int) -> casadi.SX:
    """`best`, with control `k` at the best of its bounds and of the stationary points that Newton's method reaches."""
    slope = casadi.gradient(hamiltonian, u[k])
    curvature = casadi.gradient(slope, u[k])
    quadratic = not casadi.depends_on(curvature, u[k])
    reach = _WINDOW * problem.control_sizes[k]
    low = problem.low[k] if np.isfinite(problem.low[k]) else best[k] - reach
    high = problem.high[k] if np.isfinite(problem.high[k]) else best[k] + reach
    lowest = casadi.substitute(hamiltonian, u, best)

    def keep_if_lower(value: casadi.SX) -> None:
        nonlocal best, lowest
        trial = casadi.SX(best)
        trial[k] = value
        reached = casadi.substitute(hamiltonian, u, trial)
        best, lowest = casadi.if_else(reached < lowest, trial, best), casadi.fmin(reached, lowest)

    for share in np.linspace(0, 1, 2 if quadratic else _SAMPLES):
        keep_if_lower(low + share * (high - low))
    for damping in (1,) if quadratic else _NEWTON_STEPS:
        step = casadi.substitute(casadi.if_else(curvature > 0, slope / curvature, 0), u, best)
        keep_if_lower(casadi.fmin(casadi.fmax(best[k] - damping * step, low), high))
    return best
