"""What a programme in stages computes at one point, with its derivatives.

They are built once, for a single point, and serve every mesh. A point's inputs are in units of their sizes, and some
states are the logarithm of that. Its data are numbers that no plan changes.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import casadi
import numpy as np

from stochepi.deterministic.algebra import column, symbols
from stochepi.deterministic.cost_terms import COST_SO_FAR
from stochepi.deterministic.epigraph import Kink
from stochepi.deterministic.programme import LEAST_AMOUNT, NO_CONSTRAINT
from stochepi.deterministic.stages import Counts
from stochepi.deterministic.transcription import Transcription
from stochepi.expressions.tree import Expr, substitute, var
from stochepi.io.interrupts import check_cancelled
from stochepi.numerics.arrays import Array


class Row(NamedTuple):
    """A limit: its value must be zero if `equal`, and else not positive."""

    value: casadi.SX
    equal: bool = False
    owner: int = NO_CONSTRAINT  # the number of the user's constraint


class Data(NamedTuple):
    """Those of points, over (point, ...), or the symbols that stand for them."""

    given: Array | casadi.SX  # the values of `Transcription.given`, then the widths of rounded corners
    width: Array | casadi.SX  # of the cell
    span: Array | casadi.SX  # the time that the point stands for in an integral
    weights: Array | casadi.SX  # of the cost, and of what pins corners
    is_logarithm: Array | casadi.SX  # per state
    in_logarithms: Array | casadi.SX  # per state: whether its equation is


class Terms:
    """The changes of the states, a cost and some limits, as functions of a point's data and inputs."""

    def __init__(self, inputs: casadi.SX, data: Data, changes: casadi.SX, cost: casadi.SX, rows: Sequence[Row]) -> None:
        check_cancelled()
        self.equal, self.owners = (
            np.array([row.equal for row in rows], bool),
            np.array([row.owner for row in rows], int),
        )
        limits, point = casadi.vertcat(casadi.SX(0, 1), *(row.value for row in rows)), [casadi.vertcat(*data), inputs]
        changes, cost, limits = casadi.cse([casadi.densify(casadi.SX(part)) for part in (changes, cost, limits)])
        multipliers, prices, stiffness = (casadi.SX.sym("y", part.numel()) for part in (changes, limits, limits))
        lagrangian = cost - casadi.dot(multipliers, changes) + casadi.dot(prices, limits)
        hessian, gradient = casadi.hessian(lagrangian, inputs)
        of_changes, of_limits = casadi.jacobian(changes, inputs), casadi.jacobian(limits, inputs)
        hessian = casadi.triu(hessian + of_limits.T @ casadi.diag(stiffness) @ of_limits)
        matrices = [of_changes, of_limits.T, hessian]
        # Each over (entry, 2): its row and its column.
        self.jacobian, self.of_limits, self.hessian = (
            np.array(matrix.sparsity().get_triplet(), int).T.reshape(-1, 2) for matrix in matrices
        )
        slopes = [casadi.gradient(cost, inputs), gradient, *(matrix.nz[:] for matrix in matrices)]
        slopes = casadi.cse([casadi.densify(casadi.vec(part)) for part in slopes])
        self.values = casadi.Function("values", point, [changes, cost, limits])
        self.slopes = casadi.Function("slopes", [*point, multipliers, prices, stiffness], slopes)


class PointTerms:
    """All the terms of a transcription. If `elastic`, the constraints share a slack, which is charged for.

    The integrals that constraints read follow the states, as further ones. The unknowns of the whole run are the
    decisions, the kinks at the end, and the slack.
    """

    def __init__(self, written: Transcription, elastic: bool) -> None:
        self.written, self.elastic, problem, sizes = written, elastic, written.problem, written.sizes
        self.integrals = [integral for integral in written.integrals if integral.variable is not COST_SO_FAR]
        self.states = [*written.states, *(integral.variable.name for integral in self.integrals)]
        totals = [problem.size_of(integral.variable) or 1.0 for integral in self.integrals]
        self.state_sizes = np.append(sizes.states, totals)
        self.final_kinks = [kink for kink in written.kinks if not kink.running]
        self.kinks = [kink for kink in written.kinks if kink.running]
        n, wholes = len(self.states), len(problem.decisions) + len(self.final_kinks) + elastic
        self.counts = Counts(n, wholes, len(problem.controls), len(self.kinks))

        sym = casadi.SX.sym
        given, self._values = symbols([*written.given, *written.smoother.scales])
        self._data = Data(given, sym("h"), sym("span"), sym("weight", 2), sym("log", n), sym("in_log", n))
        self._inputs = inputs = sym("y", sum(self.counts))
        self._slack = inputs[n + wholes - 1] if elastic else casadi.SX(0)
        self._may_be_logarithm = [*written.logarithmic, *(False for _ in self.integrals)]
        self._amounts = [
            casadi.if_else(self._data.is_logarithm[k], casadi.exp(inputs[k]), inputs[k]) if chosen else inputs[k]
            for k, chosen in enumerate(self._may_be_logarithm)
        ]
        units = dict(zip(problem.decisions, sizes.decisions, strict=True))
        units |= {kink.variable.name: kink.size for kink in self.final_kinks} | ({"": 1.0} if elastic else {})
        units |= dict(zip(problem.controls, sizes.controls, strict=True))
        units |= {kink.variable.name: kink.size for kink in self.kinks}
        self._values |= problem.system.constants
        self._values |= {name: self._amounts[k] * self.state_sizes[k] for k, name in enumerate(self.states)}
        self._values |= {name: inputs[n + k] * size for k, (name, size) in enumerate(units.items())}
        self._jumps: dict[tuple[Expr, ...], Terms] = {}

    @functools.cached_property
    def inside(self) -> Terms:
        """Those of a cell's three points. Its rows begin with the two branches of each pinned corner."""
        written, data = self.written, self._data
        cost = next(integral.operand for integral in written.integrals if integral.variable is COST_SO_FAR)
        trees = [*(written.velocity[name] for name in written.states), *(i.operand for i in self.integrals), cost]
        rates = self._column(trees)
        changes = rates[:-1] * data.width / self.state_sizes
        for k in np.flatnonzero(self._may_be_logarithm).tolist():
            changes[k] *= casadi.if_else(data.in_logarithms[k], 1 / (self._amounts[k] + LEAST_AMOUNT), 1)
        pinned = self._branches(kink for kink in self.kinks if kink.pinned)
        loose = sum(a.value * b.value for a, b in zip(pinned[::2], pinned[1::2], strict=True))
        rows = pinned + self._branches(kink for kink in self.kinks if not kink.pinned)
        return self._terms(rows, data.weights[0] * data.span * rates[-1] + data.weights[1] * loose, changes)

    @functools.cached_property
    def along_path(self) -> Mapping[tuple[bool, bool], Terms]:
        """The limits, by whether they are equalities, and whether a plan can change them at the start."""
        problem, written = self.written.problem, self.written
        free = {*problem.controls, *problem.decisions}
        rows: dict[tuple[bool, bool], list[Row]] = {}
        for k, constraint in enumerate(problem.terms.constraints):
            if constraint.along_path:
                movable = bool(problem.equations.events) or not constraint.excess.names.isdisjoint(free)
                rows.setdefault((constraint.equality, movable), []).extend(self._constraint(k))
        for control, excess in written.bounds:
            rows.setdefault((False, True), []).append(Row(self._column([excess]) / problem.control_sizes[control]))
        return {key: self._terms(some) for key, some in rows.items()}

    @functools.cached_property
    def at_end(self) -> Terms:
        """The terminal cost, and the limits that hold once."""
        constraints = self.written.problem.terms.constraints
        rows = [row for k, limit in enumerate(constraints) if not limit.along_path for row in self._constraint(k)]
        cost = self._data.weights[0] * self._column([self.written.terminal]) + self._slack
        return self._terms(rows + self._branches(self.final_kinks), cost)

    def jump(self, events: Sequence[int]) -> Terms:
        """Those of some events at one time; with none, those of the start."""
        written = self.written
        values = tuple(
            var(name) if events else written.problem.equations.states[name].initial for name in written.states
        )
        for event in events:
            before = dict(zip(written.states, values, strict=True))
            values = tuple(substitute(tree, before) for tree in written.events[event])
        if values not in self._jumps:
            changes = casadi.SX.zeros(len(self.states))
            for k, amount in enumerate(casadi.vertsplit(self._column(values) / written.sizes.states)):
                changes[k] = amount - self._amounts[k]
                if self._may_be_logarithm[k]:
                    growth = casadi.log(amount + LEAST_AMOUNT) - self._inputs[k]
                    changes[k] = casadi.if_else(self._data.in_logarithms[k], growth, changes[k])
            self._jumps[values] = self._terms([], changes=changes)
        return self._jumps[values]

    def _constraint(self, k: int) -> list[Row]:
        problem = self.written.problem
        excess = self._column([self.written.excesses[k]]) / problem.constraint_sizes[k]
        if not problem.terms.constraints[k].equality:
            return [Row(excess - self._slack, owner=k)]
        if self.elastic:
            return [Row(excess - self._slack), Row(-excess - self._slack)]
        return [Row(excess, equal=True, owner=k)]

    def _branches(self, kinks: Iterable[Kink]) -> list[Row]:
        return [Row(self._column([excess]) / kink.size) for kink in kinks for excess in kink.excesses]

    def _column(self, trees: Iterable[Expr]) -> casadi.SX:
        return column(trees, self._values)

    def _terms(self, rows: Sequence[Row], cost: casadi.SX | float = 0.0, changes: casadi.SX | None = None) -> Terms:
        return Terms(self._inputs, self._data, casadi.SX(0, 1) if changes is None else changes, cost, rows)
