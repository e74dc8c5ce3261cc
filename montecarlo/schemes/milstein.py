"""Milstein's step for commutative noise: Euler's, plus ½ Σ (g_j·∇g_k)(dW_j dW_k - δ_jk h)."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from stochepi.errors import ModelError
from stochepi.expressions.tree import ZERO, Expr, apply, evaluate, names_in, total, where
from stochepi.expressions.variables import at_time
from stochepi.montecarlo.process import STEP, Process, wiener
from stochepi.montecarlo.schemes.euler import euler_move
from stochepi.montecarlo.schemes.stepping import Move, SteppingScheme
from stochepi.numerics.arrays import Numbers
from stochepi.system.equations import Equations
from stochepi.system.system import System

Coefficients = Mapping[str, Expr]  # of one Wiener process, by state

# Two expressions are taken for equal if they agree, but for rounding, at many random points. The points span these
# powers of ten, since a difference may show only near extinction or late in a run.
_PROBES, _ROUNDING = 500, 1e-9
_STATE_DECADES, _TIME_DECADES = (-4, 1), (-2, 4)


class Milstein(SteppingScheme):
    """Milstein's scheme. Of the noises that it is given, it refuses those that would need Lévy areas."""

    name = "milstein"
    strong_order = 1.0

    def derived_expressions(self, equations: Equations) -> list[Expr]:
        return equations.noise_coefficients

    def move(self, process: Process) -> Move:
        system = process.system
        noises = []
        for coefficients in system.equations.diffusion:
            noises.append({name: system.close(g) for name, g in coefficients.items()})
        _check_differentiable(system)
        _check_commuting(system, noises)

        def shock(g: Expr, k: int) -> Expr:
            correction = ZERO
            for j, noise in enumerate(noises):
                correction += _slope_along(noise, g) * (wiener(j) * wiener(k) - STEP * (j == k))
            return g * wiener(k) + correction * 0.5

        return euler_move(process, shock)


def _slope_along(noise: Coefficients, g: Expr) -> Expr:
    from stochepi.expressions.symbolic import derivative

    slope = total(size * derivative(g, name) for name, size in noise.items())
    # A square root has no slope at zero, where its noise has stopped anyway.
    return where(apply("!=", g, 0), slope, 0)


def _check_differentiable(system: System) -> None:
    """Refuses noise that follows the state through an input, of which there is no derivative."""
    follows_state = system.table is not None and bool(system.table.axes)
    inputs = system.inputs if follows_state else [lag.variable.name for lag in system.lags]
    if not names_in(map(system.close, system.equations.noise_coefficients)).isdisjoint(inputs):
        raise ModelError('method="milstein": the noise depends on a lag or a policy table. Use method="euler".')


def _check_commuting(system: System, noises: Sequence[Coefficients]) -> None:
    for j, k in itertools.combinations(range(len(noises)), 2):
        for name in noises[j].keys() | noises[k].keys():
            one_way = _slope_along(noises[j], noises[k].get(name, ZERO))
            other_way = _slope_along(noises[k], noises[j].get(name, ZERO))
            if _differ(system, one_way, other_way):
                raise ModelError(
                    f'method="milstein": Wiener processes {j + 1} and {k + 1} do not commute, so the scheme '
                    'would need Lévy areas. Use method="sri2" or "euler".'
                )


def _differ(system: System, a: Expr, b: Expr) -> bool:
    """Whether two expressions differ anywhere among states and times of many sizes."""
    if a is b:
        return False
    random = np.random.default_rng(0)
    size = max(map(abs, system.equations.start.values())) or 1.0
    point: dict[str, Numbers] = dict(system.constants)
    for name in sorted(system.varying):
        point[name] = size * 10 ** random.uniform(*_STATE_DECADES, _PROBES)
    point |= at_time(10 ** random.uniform(*_TIME_DECADES, _PROBES))
    return not np.allclose(evaluate(a, point), evaluate(b, point), rtol=_ROUNDING, atol=0, equal_nan=True)
