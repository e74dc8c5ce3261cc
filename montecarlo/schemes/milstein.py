"""Milstein's step for commutative noise: Euler's, plus ½ Σ (g_j·∇g_k)(dW_j dW_k - δ_jk h)."""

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
from stochepi.system.policy import states_read
from stochepi.system.system import System

Coefficients = Mapping[str, Expr]  # of one Wiener process, by state

# Two expressions are taken for equal if they agree, but for rounding, at many random points. The points span these
# powers of ten, since a difference may show only near extinction or late in a run.
_PROBES, _ROUNDING = 500, 1e-9
_STATE_DECADES, _TIME_DECADES = (-4, 1), (-2, 4)
_MOST_SLOPES = 20_000  # of a coefficient along a Wiener process; each takes a millisecond or more to derive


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
        moving = _moving(noises)
        _check_commuting(system, noises, moving)

        def shock(g: Expr, k: int) -> Expr:
            correction = ZERO
            for j in _felt_by(g, moving):
                correction += _slope_along(noises[j], g) * (wiener(j) * wiener(k) - STEP * (j == k))
            return g * wiener(k) + correction * 0.5

        return euler_move(process, shock)


def _moving(noises: Sequence[Coefficients]) -> dict[str, list[int]]:
    """For each state, the Wiener processes that move it."""
    moving: dict[str, list[int]] = {}
    for k, noise in enumerate(noises):
        for name in noise:
            moving.setdefault(name, []).append(k)
    return moving


def _felt_by(g: Expr, moving: Mapping[str, list[int]]) -> list[int]:
    """The Wiener processes that move a state which a coefficient reads."""
    return sorted({k for name in g.names for k in moving.get(name, ())})


def _slope_along(noise: Coefficients, g: Expr) -> Expr:
    from stochepi.expressions.symbolic import derivative

    read = g.names
    slope = total(size * derivative(g, name) for name, size in noise.items() if name in read)
    # A square root has no slope at zero, where its noise has stopped anyway.
    return where(apply("!=", g, 0), slope, 0)


def _check_differentiable(system: System) -> None:
    """Refuses noise that follows the state through an input, of which there is no derivative."""
    follows_state = system.table is not None and bool(states_read(system.table))
    inputs = system.inputs if follows_state else [lag.variable.name for lag in system.lags]
    if not names_in(map(system.close, system.equations.noise_coefficients)).isdisjoint(inputs):
        raise ModelError('method="milstein": the noise depends on a lag or a policy table. Use method="euler".')


def _pairs_that_meet(noises: Sequence[Coefficients], moving: Mapping[str, list[int]]) -> list[tuple[int, int]]:
    """The pairs of Wiener processes of which one moves what the other's coefficients read."""
    pairs, slopes = set(), 0
    for k, noise in enumerate(noises):
        for g in noise.values():
            pairs |= {(min(j, k), max(j, k)) for j in _felt_by(g, moving) if j != k}
            slopes += sum(len(moving.get(name, ())) for name in g.names)
            if slopes > _MOST_SLOPES:
                raise ModelError(
                    f'method="milstein": the noise needs over {_MOST_SLOPES:,} derivatives. Use method="euler".'
                )
    return sorted(pairs)


def _check_commuting(system: System, noises: Sequence[Coefficients], moving: Mapping[str, list[int]]) -> None:
    for j, k in _pairs_that_meet(noises, moving):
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
    for name in sorted(names_in([a, b]) & system.varying):
        point[name] = size * 10 ** random.uniform(*_STATE_DECADES, _PROBES)
    point |= at_time(10 ** random.uniform(*_TIME_DECADES, _PROBES))
    return not np.allclose(evaluate(a, point), evaluate(b, point), rtol=_ROUNDING, atol=0, equal_nan=True)
