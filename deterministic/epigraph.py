"""Takes `max`, `min` and `abs` out of costs and budgets, since Newton's method cycles around a kink.

This is the epigraph form. Where the optimiser only gains from a smaller max(a, b), a new unknown z with z >= a and
z >= b can stand for it, and the optimum is the same. Kinks that it gains from the other way repel it, and stay.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.deterministic.cost_terms import COST_SO_FAR
from stochepi.deterministic.open_loop import OpenLoopProblem
from stochepi.expressions.polynomials import polynomial
from stochepi.expressions.tree import Expr, evaluate, fold, rebuild, replace_nodes, root_power, var, walk
from stochepi.expressions.variables import at_time, internal

# A node's pressure: 1 if smaller is always better, -1 if larger is, 0 if neither is known.
YIELDS_TO = {"max": 1, "abs": 1, "min": -1}
_PASSES_ON = {"+": (1, 1), "-": (1, -1), "neg": (-1,)}
_PROBED_TIMES = 1001  # at which a factor that follows time must keep its sign; about as many as the finest mesh has


@dataclass(frozen=True)
class Kink:
    """An unknown that stands for `node`, at every moment if `running` and else at the end."""

    variable: Expr
    node: Expr
    excesses: tuple[Expr, ...]  # none may be positive
    running: bool
    size: float
    pinned: bool = False  # whether a penalty has to hold it on a branch


def branches(op: str, operands: Sequence[Expr]) -> Sequence[Expr]:
    """The two expressions that a kink chooses between."""
    return [operands[0], -operands[0]] if op == "abs" else operands


class Epigraph:
    """A problem's integrals, excesses and terminal cost, with unknowns in place of their `kinks`."""

    def __init__(self, problem: OpenLoopProblem) -> None:
        self._problem, terms = problem, problem.terms
        middles = (problem.breakpoints[1:] + problem.breakpoints[:-1]) / 2
        # What no plan can change: time, and the parameters that are not decisions.
        self._known = at_time(np.append(np.linspace(0, problem.horizon, _PROBED_TIMES), middles))
        self._known |= {name: x for name, x in problem.system.constants.items() if name not in problem.decisions}
        self.kinks: list[Kink] = []

        # First what is read once, at the end. That shows the pressure on each integral, and so on its integrand.
        sign = int(problem.objective.sign)
        budgets = [constraint for constraint in terms.constraints if not constraint.along_path]
        roots = [(COST_SO_FAR, sign), (terms.terminal, sign)]
        roots += [(budget.excess, 0 if budget.equality else 1) for budget in budgets]
        lifted, pressures = self._lift(roots, running=False)
        self.terminal = lifted[terms.terminal]
        self.excesses = [c.excess if c.along_path else lifted[c.excess] for c in terms.constraints]

        roots = [(integral.operand, pressures.get(integral.variable, 0)) for integral in terms.integrals]
        lifted, pressures = self._lift(roots, running=True)
        integrands = self._with_chords([lifted[integral.operand] for integral in terms.integrals], pressures)
        self.integrals = [integral.of(tree) for integral, tree in zip(terms.integrals, integrands, strict=True)]

    def _with_chords(self, integrands: list[Expr], pressures: dict[Expr, int]) -> list[Expr]:
        """The integrands, with a charge such as `sqrt(u)` replaced by its chord if all else is linear in `u`.

        Switching between the bounds then does what any value between them does, at the chord's price. So the optimum
        is the same, and the root's infinite slope at zero is gone.
        """
        problem = self._problem
        for name, low, high in zip(problem.controls, problem.low, problem.high, strict=True):
            chords = {}
            for node in walk(*integrands):
                power = root_power(node)
                if power and node.args[0] is var(name) and pressures.get(node) == 1 and 0 <= low < high < np.inf:
                    chords[node] = (var(name) - low) * ((high**power - low**power) / (high - low)) + low**power
            straightened = [replace_nodes(tree, chords) for tree in integrands] if chords else []
            others = [*problem.velocity.values(), *problem.terms.excesses, *(b.excess for b in problem.moving_bounds)]
            if chords and all(len(polynomial(tree, name) or []) in (1, 2) for tree in [*straightened, *others]):
                integrands = straightened
        return integrands

    def _lift(self, roots: Sequence[tuple[Expr, int]], running: bool) -> tuple[dict[Expr, Expr], dict[Expr, int]]:
        """From trees and the pressure on each: every node with its kinks taken out, and the pressure on it."""
        pressures = pressures_on(roots, self._sign)

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if YIELDS_TO.get(node.op) != pressures[node] or node.names <= self._known.keys():
                return rebuild(node, args)
            z = internal(f"kink{len(self.kinks)}")
            excesses = tuple((branch - z) * pressures[node] for branch in branches(node.op, args))
            self.kinks.append(Kink(z, node, excesses, running, max(map(self._problem.size_of, node.args)) or 1.0))
            return z

        lifted: dict[Expr, Expr] = {}
        for root, _ in roots:
            fold(root, visit, lifted)
        return lifted, pressures

    def _sign(self, factor: Expr) -> int:
        """The sign of a factor that keeps one, and never vanishes, whatever the plan; else 0."""
        if not factor.names <= self._known.keys():
            return 0
        values = evaluate(factor, self._known)
        return int(np.all(values > 0)) - int(np.all(values < 0))


def pressures_on(roots: Sequence[tuple[Expr, int]], sign: Callable[[Expr], int]) -> dict[Expr, int]:
    """The pressure on every node, from that on the roots. A node pressed both ways has none."""
    pressures: dict[Expr, int] = {}

    def press(node: Expr, amount: int) -> None:
        pressures[node] = amount if pressures.get(node, amount) == amount else 0

    for root, amount in roots:
        press(root, amount)
    for node in reversed(list(walk(*(root for root, _ in roots)))):
        own, factors = pressures[node], _PASSES_ON.get(node.op, (0,) * len(node.args))
        if own and node.op in ("*", "/"):
            factors = (sign(node.args[1]), sign(node.args[0]) if node.op == "*" else 0)
        elif node.op == "sum":
            factors = (0, *np.sign(node.args[0].numbers).astype(int).tolist())
        elif node.op != "abs" and YIELDS_TO.get(node.op) == own:
            factors = (1, 1)
        for arg, factor in zip(node.args, factors, strict=True):
            press(arg, own * factor)
    return pressures
