"""Takes `max`, `min` and `abs` out of costs and budgets, since Newton's method cycles around a kink.

Where the optimiser only gains from a smaller max(a, b), a new unknown z with z >= a and z >= b can stand
for it, and the optimum is the same. Kinks that it gains from in the other direction repel it, and stay.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochepi.deterministic.open_loop import Setting
from stochepi.expressions.tree import PHASE, TIME, Expr, evaluate, fold, rebuild, var, walk

# A node's pressure: 1 if smaller is always better, -1 if larger is, 0 if neither is known.
_YIELDS_TO = {"max": 1, "abs": 1, "min": -1}
_PASSES_ON = {"+": (1, 1), "-": (1, -1), "neg": (-1,)}


@dataclass(frozen=True)
class Kink:
    """An unknown that stands for `node`, at every moment if `running` and else at the end."""

    name: str
    node: Expr
    excesses: tuple[Expr, ...]  # none may be positive
    running: bool
    size: float


class Smoothed:
    """A setting's integrands, excesses and terminal cost, with unknowns in place of their `kinks`."""

    def __init__(self, setting: Setting) -> None:
        self._setting, terms = setting, setting.terms
        # What no plan can change: time, and the parameters that are not decisions.
        self._known: dict[str, Any] = {k: v for k, v in setting.system.constants.items() if k not in setting.decisions}
        self._known |= dict.fromkeys([TIME.name, PHASE.name], np.linspace(0, setting.horizon, 1001))
        self.kinks: list[Kink] = []
        self.excesses = list(terms.excesses)
        budgets = [k for k, c in enumerate(terms.constraints) if not c.along_path]
        roots = [var("@integral0"), terms.terminal, *(terms.excesses[k] for k in budgets)]
        signs = [int(setting.goal.sign)] * 2 + [int(not terms.constraints[k].equality) for k in budgets]
        (_, self.terminal, *excesses), pressures = self._lift(roots, signs, running=False)
        for k, excess in zip(budgets, excesses, strict=True):
            self.excesses[k] = excess
        signs = [pressures.get(var(f"@integral{k}"), 0) for k in range(len(terms.integrands))]
        self.integrands, _ = self._lift(terms.integrands, signs, running=True)

    def _lift(self, roots: Sequence[Expr], signs: list[int], running: bool) -> tuple[list[Expr], dict[Expr, int]]:
        pressures = _pressures(roots, signs, self._sign)

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if _YIELDS_TO.get(node.op) != pressures[node] or node.names <= self._known.keys():
                return rebuild(node, args)
            z = var(f"@kink{len(self.kinks)}")
            branches = [args[0], -args[0]] if node.op == "abs" else args
            excesses = tuple((branch - z) * pressures[node] for branch in branches)
            self.kinks.append(Kink(z.name, node, excesses, running, self._size(node)))
            return z

        done: dict[Expr, Expr] = {}
        return [fold(root, visit, done) for root in roots], pressures

    def _size(self, node: Expr) -> float:
        setting = self._setting
        reach = [setting.values(arg, t, *t.fine.trajectory.scan(1)) for arg in node.args for t in setting.trials]
        return float(np.nanmax(abs(np.concatenate(reach)))) or 1.0

    def _sign(self, factor: Expr) -> int:
        """The sign of a factor that keeps one, and never vanishes, whatever the plan; else 0."""
        if not factor.names <= self._known.keys():
            return 0
        values = evaluate(factor, self._known)
        return int(np.all(values > 0)) - int(np.all(values < 0))


def _pressures(roots: Sequence[Expr], signs: Sequence[int], sign: Callable[[Expr], int]) -> dict[Expr, int]:
    """The pressure on every node, from that on the roots. A node pressed both ways has none."""
    pressures: dict[Expr, int] = {}

    def press(nodes: Sequence[Expr], amounts: Sequence[int]) -> None:
        for node, amount in zip(nodes, amounts, strict=True):
            pressures[node] = amount if pressures.get(node, amount) == amount else 0

    press(roots, signs)
    for node in reversed(list(walk(*roots))):
        own, factors = pressures[node], _PASSES_ON.get(node.op, (0,) * len(node.args))
        if own and node.op in ("*", "/"):
            factors = (sign(node.args[1]), sign(node.args[0]) if node.op == "*" else 0)
        elif node.op != "abs" and _YIELDS_TO.get(node.op) == own:
            factors = (1, 1)
        press(node.args, [own * factor for factor in factors])
    return pressures
