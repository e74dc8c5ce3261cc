"""How fast a system moves, which sets first steps and spans of time."""

from collections.abc import Iterable, Mapping

import numpy as np

from stochepi.expressions.tree import ZERO, Expr, evaluate_all, fold, rebuild, total, var
from stochepi.expressions.variables import at_time
from stochepi.numerics.arrays import Array, Numbers
from stochepi.numerics.spectra import spectral_radii
from stochepi.system.equations import Equations
from stochepi.system.model_size import has_many_states
from stochepi.system.slopes import Slopes, slopes_of
from stochepi.system.system import System

_NUDGE = 1e-6  # of a state's size, for differences: well above rounding, and far below any curvature
_ROUNDS = 128  # of the power method, which then has the radius to a few per cent, whatever the states' units


def fastest_rate(system: System) -> float:
    """The largest rate of relative change, by drift or by noise, near the initial state."""
    equations = system.equations
    x = np.array(list(equations.start.values()))
    size = np.where(x != 0, abs(x), abs(x).max() or 1.0)
    points = x[:, None] if has_many_states(equations) else _nudged_in_turn(x, _NUDGE * size)
    values = _values(system, points)

    def at_points(trees: Iterable[Expr]) -> Array:
        return np.nan_to_num(_at_points(system, trees, values, points), posinf=0, neginf=0)

    drift, variance = at_points(equations.velocity.values()), at_points(_variances(equations))
    if has_many_states(equations):
        rows = [([1.0], [system.close(tree)]) for tree in equations.velocity.values()]
        radius = _radius(slopes_of(rows, values, _by_state(equations, _NUDGE * size), together=False))
    else:
        radius = abs(np.linalg.eigvals((drift[:, 1:] - drift[:, :1]) / (_NUDGE * size))).max()
    return float(max(radius, *(abs(drift[:, 0]) / size), *(variance[:, 0] / size**2)))


def turnover_rate(system: System) -> float:
    """The rate at which one more person at the start sets off jumps, and those set off others.

    Unlike `fastest_rate`, it sees births and deaths that cancel, and does not grow where a compartment is nearly empty.
    It is the spectral radius of the gross slopes, which does not depend on the states' units.
    """
    equations, counted = system.equations, set(system.equations.counted)
    x = np.array(list(equations.start.values()))
    nudges = np.where([name in counted for name in equations.states], 1.0, _NUDGE * np.maximum(abs(x), 1))
    points = x[:, None] if has_many_states(equations) else _nudged_in_turn(x, nudges)
    values = _values(system, points)
    values.update({lag.variable.name: values[lag.name] for lag in system.lags})
    drifts = [equations.drift.get(name, ZERO) for name in equations.states]
    if has_many_states(equations):
        return _radius(abs(_sparse_gross(system, drifts, values, nudges)))

    at_points = _at_points(system, [*drifts, *equations.rates], values, points)
    slopes = np.nan_to_num(abs(at_points[:, 1:] - at_points[:, :1]) / nudges, posinf=0)
    gross = dict(zip(equations.states, slopes[: len(x)], strict=True))  # over (state that changes, that is nudged)
    for flow, slope in zip(equations.flows, slopes[len(x) :], strict=True):
        for name, change in flow.change.items():
            gross[name] += abs(change) * slope
    return float(abs(np.linalg.eigvals(np.array(list(gross.values())))).max())


def _sparse_gross(system: System, drifts: Iterable[Expr], values: Mapping[str, Numbers], nudges: Array) -> Slopes:
    """The slopes of each state's drift and flows. A past state moves with the present one."""
    equations, present = system.equations, {lag.variable: var(lag.name) for lag in system.lags}

    def closed(tree: Expr) -> Expr:
        return fold(system.close(tree), rebuild, present) if system.lags else system.close(tree)

    rates, rows = [closed(rate) for rate in equations.rates], []
    for (name, flows), drift in zip(equations.flows_of.items(), drifts, strict=True):
        changes = [equations.flows[k].change[name] for k in flows]
        rows.append(([1.0, *changes], [closed(drift), *(rates[k] for k in flows)]))
    return slopes_of(rows, values, _by_state(equations, nudges), together=False)


def _variances(equations: Equations) -> list[Expr]:
    """Those of the states. Of many, each looks only at the noises that move it."""
    if equations.demographic or not has_many_states(equations):
        return [equations.variance(name) for name in equations.states]
    squares: dict[str, list[Expr]] = {name: [] for name in equations.states}
    for process in equations.noise.values():
        for name, coefficient in process.items():
            squares[name].append(coefficient * coefficient)
    return [total(own) for own in squares.values()]


def _nudged_in_turn(x: Array, nudges: Array) -> Array:
    """Over (state, point): the start, and then the start with each state nudged."""
    return np.asarray(x[:, None] + np.column_stack([np.zeros(len(x)), np.diag(nudges)]))


def _values(system: System, points: Array) -> dict[str, Numbers]:
    states = dict(zip(system.equations.states, points, strict=True))
    return {**system.constants, **at_time(0.0), **dict.fromkeys(system.inputs, 0.0), **states}


def _at_points(system: System, trees: Iterable[Expr], values: Mapping[str, Numbers], points: Array) -> Array:
    zero = 0 * points[0]
    return np.array([row + zero for row in evaluate_all(map(system.close, trees), values)])


def _by_state(equations: Equations, nudges: Array) -> dict[str, Array]:
    return dict(zip(equations.states, nudges[:, None], strict=True))


def _radius(slopes: Slopes) -> float:
    return float(spectral_radii(slopes.times, (len(slopes.outputs), 1), _ROUNDS)[0])
