"""Takes `min`, `max` and `abs` out of rates, where an optimum often rests on their corner.

As in the epigraph form, an unknown z with z >= a and z >= b stands for max(a, b). But in a rate the optimiser may gain
from a larger z. So the product (z - a)(z - b) is added to the cost, with a weight that is raised until z lies on one
of its branches. This is the penalty method for complementarity constraints, and it rounds nothing off.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from stochepi.deterministic.epigraph import YIELDS_TO, Kink, branches
from stochepi.deterministic.open_loop import Candidate, OpenLoopProblem
from stochepi.expressions.tree import ONE, Expr, fold, rebuild, substitute, terms_of, total, var, walk
from stochepi.expressions.variables import internal

_NO_DIVISOR = 1e-150  # keeps a compartment that has not yet been seeded from dividing zero by zero


def corners_of(problem: OpenLoopProblem, trees: Iterable[Expr]) -> frozenset[Expr]:
    """The kinks of some closed trees that a plan can move."""
    changing = problem.system.varying | set(problem.decisions)
    return frozenset(node for node in walk(*trees) if node.op in YIELDS_TO and not node.names.isdisjoint(changing))


def is_met(problem: OpenLoopProblem, corner: Expr, plans: Sequence[Candidate]) -> bool:
    """Whether each branch is taken at some time under these plans. That of a guard, as in `max(N, 1e-9)`, is not."""
    a, b = branches(corner.op, corner.args)
    gaps = np.concatenate([problem.values(a - b, plan, *plan.trajectory.scan(pieces=1)) for plan in plans])
    return bool((gaps < 0).any() and (gaps > 0).any())


class Pinner:
    """Puts unknowns in place of some corners, and collects them in `kinks`."""

    def __init__(self, problem: OpenLoopProblem, corners: frozenset[Expr], logarithmic: frozenset[str]) -> None:
        self.problem, self.corners, self.logarithmic = problem, corners, logarithmic
        self.kinks: list[Kink] = []
        self._done: dict[Expr, Expr] = {}

    def pin(self, tree: Expr) -> Expr:
        """`tree` without those corners."""
        return fold(tree, self._visit, self._done) if self.corners else tree

    def _visit(self, node: Expr, args: list[Expr]) -> Expr:
        if node not in self.corners:
            return rebuild(node, args)
        # A rate that vanishes with the infection is held per case, or it would lose its digits in a trough.
        cases = sorted(node.names & self.logarithmic)
        per = total(map(var, cases)) + _NO_DIVISOR if cases and self._vanishes(node) else ONE
        z, excesses = internal(f"corner{len(self.kinks)}"), []
        size = self.problem.size_of(node / per) or 1.0
        for written, branch in zip(branches(node.op, node.args), branches(node.op, args), strict=True):
            if per is ONE or self._vanishes(written):
                excess = branch / per - z
            else:
                nearby = min(filter(None, map(self.problem.size_of, terms_of(written))))
                excess = (branch - z * per) * (size / nearby)
            excesses.append(excess * YIELDS_TO[node.op])
        self.kinks.append(Kink(z, node / per, tuple(excesses), running=True, size=size, pinned=True))
        return z * per

    def _vanishes(self, tree: Expr) -> bool:
        return self.problem.size_of(substitute(tree, dict.fromkeys(self.logarithmic, 0.0))) == 0
