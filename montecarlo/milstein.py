"""Milstein's step for commutative noise: Euler's, plus ½ Σ (g_j·∇g_k)(dW_j dW_k - δ_jk h)."""

import itertools

import numpy as np

from stochepi.errors import ModelError
from stochepi.expressions.tree import PHASE, TIME, ZERO, Expr, apply, evaluate, names_in, total, where
from stochepi.montecarlo.euler import STEP, Move, euler, wiener
from stochepi.system.system import System

STRONG_ORDER = 1.0


def milstein(system: System) -> Move:
    """One step, refused where the noise would need Lévy areas."""
    from stochepi.model.latex import derivative

    columns = [{name: system.close(g) for name, g in column.items()} for column in system.equations.diffusion]
    used = names_in(g for column in columns for g in column.values())
    if not used.isdisjoint(system.lags.values()) or (system.table and system.table.axes and used & set(system.inputs)):
        raise ModelError('method="milstein": the noise depends on a lag or a policy table. Use method="euler".')

    def along(j: int, g: Expr) -> Expr:
        slope = total(size * derivative(g, name) for name, size in columns[j].items())
        # A square root has no slope at zero, where its noise has stopped anyway.
        return where(apply("!=", g, 0), slope, 0)

    for j, k in itertools.combinations(range(len(columns)), 2):
        for name in columns[j].keys() | columns[k].keys():
            if _differ(system, along(j, columns[k].get(name, ZERO)), along(k, columns[j].get(name, ZERO))):
                raise ModelError(
                    f'method="milstein": Wiener processes {j + 1} and {k + 1} do not commute, so the scheme '
                    'would need Lévy areas. Use method="sri2" or "euler".'
                )

    def shock(g: Expr, k: int) -> Expr:
        pairs = (along(j, g) * (wiener(j) * wiener(k) - STEP * (j == k)) for j in range(len(columns)))
        return g * wiener(k) + total(pairs) * 0.5

    return euler(system, shock)


def _differ(system: System, a: Expr, b: Expr) -> bool:
    """Whether two expressions differ anywhere among states and times of many sizes."""
    if a is b:
        return False
    random = np.random.default_rng(0)
    size = max(map(abs, system.model.states.values())) or 1.0
    point = {name: size * 10 ** random.uniform(-4, 1, 500) for name in sorted(system.varying)}
    point |= dict.fromkeys([TIME.name, PHASE.name], 10 ** random.uniform(-2, 4, 500))
    left, right = (evaluate(tree, system.constants | point) for tree in (a, b))
    return not np.allclose(left, right, rtol=1e-9, atol=0, equal_nan=True)
