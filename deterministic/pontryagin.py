"""The pieces of Pontryagin's principle for one problem, derived symbolically by CasADi.

With H = L + costate · f, the states run forward by x' = f, the costates backward by costate' = -dH/dx, and
an optimal control minimises H at every moment. Constraints enter L and the terminal cost as shifted
quadratic penalties, (max(0, pull + weight g)² - pull²) / (2 weight).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from stochepi.deterministic.algebra import column, symbols
from stochepi.deterministic.open_loop import Setting
from stochepi.expressions.tree import PHASE, TIME


@dataclass(frozen=True)
class Hamiltonian:
    """CasADi functions. The unknowns y are the states, the integrals, and the penalty paid so far.

    A cell's data are its start, its width, the weight, and the controls and then the pulls at both its ends.
    """

    forward: Any  # (y, cell) -> y at the cell's end
    backward: Any  # (costate at the end, y at the start, y at the end, cell) -> costate at the start
    improve: Any  # (y, costate, t, phase, weight, u, pulls) -> the best u, how much it lowers H, the excesses
    settle: Any  # (y, t, phase, weight, u, pulls) -> penalised cost, its gradient, cost as written, excesses


def derive(
    setting: Setting, excesses: list[Any], equal: list[bool], along: list[bool], cost_size: float
) -> Hamiltonian:
    """The functions for scaled `excesses`, each an equation or not, and along the path or not."""
    terms, sym = setting.terms, casadi.SX.sym
    y, values = symbols([*setting.velocity, *(f"@integral{k}" for k in range(len(terms.integrands))), "@paid"])
    u, controls = symbols(setting.controls)
    t, phase, weight, pulls, costate = (
        sym("t"),
        sym("phase"),
        sym("weight"),
        sym("pull", len(equal)),
        sym("c", y.numel()),
    )
    values |= controls | setting.system.constants | {TIME.name: t, PHASE.name: phase}
    g = column(excesses, values)

    def penalty(on_path: bool) -> Any:
        pushed = [(k, pulls[k] + weight * g[k]) for k in range(len(equal)) if along[k] == on_path]
        return sum(((p if equal[k] else casadi.fmax(p, 0)) ** 2 - pulls[k] ** 2) / (2 * weight) for k, p in pushed)

    f = casadi.vertcat(column([*setting.velocity.values(), *terms.integrands], values), penalty(True) / setting.horizon)
    energy = casadi.dot(costate, f)
    point = [y, t, phase, weight, u, pulls]
    slope = casadi.Function("f", point, [casadi.cse(f)])
    adjoint = casadi.Function("a", [costate, *point], [casadi.cse(-casadi.gradient(energy, y))])

    h, after = sym("h"), sym("after", y.numel())
    u_ends, pull_ends = sym("u", u.numel(), 2), sym("pull", len(equal), 2)
    cell = casadi.vertcat(t, h, weight, casadi.vec(u_ends), casadi.vec(pull_ends))

    def at(share: float) -> list[Any]:
        mix = casadi.DM([1 - share, share])
        return [t + share * h, t + h / 2, weight, u_ends @ mix, pull_ends @ mix]

    middle = (y + after) / 2 + h / 8 * (slope(y, *at(0)) - slope(after, *at(1)))
    path = {0.0: y, 0.5: middle, 1.0: after}
    ahead = _rk4(lambda x, s: slope(x, *at(s)), y, h)
    behind = _rk4(lambda c, s: adjoint(c, path[1 - s], *at(1 - s)), costate, -h)

    cost = values["@integral0"] + column([terms.terminal], values)
    penalised = cost * setting.goal.sign / cost_size + values["@paid"] + penalty(False)
    best = _minimiser(setting, energy, u)
    drop = energy - casadi.substitute(energy, u, best)

    def function(inputs: list[Any], *outputs: Any) -> Any:
        return casadi.Function("f", inputs, casadi.cse([casadi.densify(output) for output in outputs]))

    return Hamiltonian(
        forward=function([y, cell], ahead),
        backward=function([costate, y, after, cell], behind),
        improve=function([y, costate, *point[1:]], best, drop, g),
        settle=function(point, penalised, casadi.gradient(penalised, y), cost, g),
    )


def _rk4(slope: Callable[[Any, float], Any], x: Any, h: Any) -> Any:
    a = slope(x, 0.0)
    b = slope(x + h / 2 * a, 0.5)
    c = slope(x + h / 2 * b, 0.5)
    return x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c, 1.0))


def _minimiser(setting: Setting, energy: Any, u: Any) -> Any:
    """Control by control, the best of the bounds and the stationary points that Newton's method reaches."""
    best = casadi.SX(u)
    for k in list(range(u.numel())) * min(u.numel(), 2):
        size, slope = setting.control_sizes[k], casadi.gradient(energy, u[k])
        curvature = casadi.gradient(slope, u[k])
        quadratic = not casadi.depends_on(curvature, u[k])
        low = setting.low[k] if np.isfinite(setting.low[k]) else best[k] - 4 * size
        high = setting.high[k] if np.isfinite(setting.high[k]) else best[k] + 4 * size
        lowest = casadi.substitute(energy, u, best)
        moves = [("to", s) for s in np.linspace(0, 1, 2 if quadratic else 9)]
        moves += [("newton", damping) for damping in ([1] if quadratic else [1, 0.25, 1, 0.05, 1, 0.25, 1, 1])]
        for kind, amount in moves:
            trial = casadi.SX(best)
            if kind == "to":
                trial[k] = low + amount * (high - low)
            else:
                step = casadi.substitute(casadi.if_else(curvature > 0, slope / curvature, 0), u, best)
                trial[k] = casadi.fmin(casadi.fmax(best[k] - amount * step, low), high)
            value = casadi.substitute(energy, u, trial)
            best, lowest = casadi.if_else(value < lowest, trial, best), casadi.fmin(value, lowest)
    return best
