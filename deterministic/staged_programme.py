"""The nonlinear programme of collocation, laid out in stages for `interior_point`.

It is the programme of `programme.py`, without delays. Nothing symbolic is built for a mesh: the terms of one point
are computed at all the points that they belong to.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi
import numpy as np
import scipy.sparse

from stochepi.deterministic import riccati
from stochepi.deterministic.algebra import OnArrays
from stochepi.deterministic.interior_point import Gradients, Programme, Values
from stochepi.deterministic.point_terms import Data, PointTerms, Terms
from stochepi.deterministic.programme import NO_CONSTRAINT
from stochepi.deterministic.radau import SLOPES
from stochepi.deterministic.riccati import POINTS
from stochepi.deterministic.stages import Stages
from stochepi.native.jit import kernel
from stochepi.numerics.arrays import Array

# In one step the cases at a point may fall by this share, unless they are under the second share of their peak.
_MOST_FALL, _NO_CASES = 0.8, 1e-6
_JUMP = np.column_stack([-np.ones(3), np.eye(3)])  # in place of SLOPES: all three points lie beyond the jump


class _Mapped:
    """A function of a point's data and more, at many points. Its arrays run over the points first."""

    def __init__(self, function: casadi.Function, data: Array) -> None:
        self.on_arrays = OnArrays(function.map(len(data)))
        self.on_arrays.inputs[0][:] = data.T

    def __call__(self, *arguments: Array) -> list[Array]:
        """The results, which the next call overwrites."""
        for array, argument in zip(self.on_arrays.inputs[1:], arguments, strict=True):
            array.T[:] = argument
        self.on_arrays.trigger()
        return [array.T for array in self.on_arrays.outputs]


class _Placed:
    """Some terms at some points."""

    def __init__(self, terms: Terms, points: Array, data: Array) -> None:
        self.terms, self.points = terms, points
        self.values, self.slopes = (_Mapped(f, data[points]) for f in (terms.values, terms.slopes))
        self.count = len(points) * len(terms.equal)  # of its limits, which run over (point, row)
        self.moves = terms.values.size1_out(0) > 0


class Bounds(NamedTuple):
    """Per unknown."""

    low: Array
    high: Array


class StagedProgramme(Programme):
    """Its limits are those of the terms, and then the finite bounds. `owners` has the user's constraint for each."""

    def __init__(
        self, terms: PointTerms, stages: Stages, data: Data, is_empty: Array, bounds: Bounds, margins: Array
    ) -> None:
        """`is_empty` tells, over (stage, state, equation), where a state is known to stay at zero."""
        self.stages, self.reader, (count, n) = stages, stages.reader(), (len(stages.cell), stages.counts.states)
        self.spreader = self.reader.T.tocsr()
        self.placed = [_Placed(some, points, np.hstack(data)) for some, points in _placements(terms, stages)]
        self.mixes = np.where(stages.is_cell[:, None, None], SLOPES, _JUMP)[:, None]
        self.live, self.free = ~is_empty, slice(stages.states.size, None)
        infected = np.array([name in terms.written.problem.outbreak.never_empty for name in terms.states])
        self.cases = np.zeros(stages.states.shape, bool)  # over (row of the states, state): those not in logarithms
        self.cases[stages.rows.ravel()] = infected & (data.is_logarithm == 0)
        # Over (stage, state, point): the logarithms in an equation that is written for the amounts.
        self.undone = self._by_stage((data.is_logarithm > 0) & (data.in_logarithms == 0))

        lower, upper = np.flatnonzero(np.isfinite(bounds.low)), np.flatnonzero(np.isfinite(bounds.high))
        self.bounded, self.sides = np.append(lower, upper), np.repeat([-1.0, 1.0], [len(lower), len(upper)])
        self.ends = np.append(bounds.low[lower], bounds.high[upper])
        self.cuts = np.cumsum([placed.count for placed in self.placed])
        self.equal = self._per_limit([placed.terms.equal for placed in self.placed], False)
        self.owners = self._per_limit([placed.terms.owners for placed in self.placed], NO_CONSTRAINT)
        self.margins = np.append(margins, 0)[self.owners]  # NO_CONSTRAINT picks the 0
        self.of_limits = self._pattern_of_limits()

        jacobian, self.in_jacobian = _united([placed.terms.jacobian for placed in self.placed])
        hessian, self.in_hessian = _united([placed.terms.hessian for placed in self.placed])
        self.layout = riccati.Layout(
            n, stages.slots, stages.kept, stages.reads, stages.shares, stages.kinds, jacobian, hessian
        )
        slots, inputs = stages.slots.shape[1], sum(stages.counts)
        self.factors = riccati.Factors(
            a=np.zeros((count, 3 * n, 3 * n)),
            swaps=np.zeros((count, 3 * n), np.int64),
            z=np.zeros((count, 3 * n, slots)),
            q=np.zeros((count, slots, slots)),
            eliminated=np.zeros((count, slots, slots)),
            inputs=np.zeros((inputs, slots)),
            product=np.zeros((inputs, slots)),
        )
        self.slopes = riccati.Slopes(
            mixes=np.zeros((count, n, 3, POINTS)),
            changes=np.zeros((count, POINTS, len(jacobian))),
            hessian=np.zeros((count, POINTS, len(hessian))),
            diagonal=np.zeros(stages.size),
        )
        self.column = np.zeros(inputs)
        self.pressure = np.zeros(0)  # over (collocated point, input): the slope of the Hamiltonian, times its span

    def values(self, x: Array) -> Values:
        inputs, n = self._inputs(x), self.stages.counts.states
        changes, cost, limits = np.zeros((len(inputs), n)), 0.0, []
        for placed in self.placed:
            moved, costs, rows = placed.values(inputs[placed.points])
            if placed.moves:
                changes[placed.points] = moved
            cost += costs.sum()
            limits.append(rows.ravel())
        held, changes = self._by_stage(inputs[:, :n]), self._by_stage(changes)
        held = np.exp(held, out=held.copy(), where=self.undone)
        defects = held @ self.mixes[:, 0].swapaxes(1, 2) - changes[..., :1] - np.where(self.live, changes[..., 1:], 0)
        limits.append(self.sides * (x[self.bounded] - self.ends))
        return Values(float(cost), defects.ravel(), np.concatenate(limits) + self.margins)

    def linearise(self, x: Array, multipliers: Array, prices: Array, stiffness: Array) -> Gradients:
        inputs, slopes, n = self._inputs(x), self.slopes, self.stages.counts.states
        multipliers = multipliers.reshape(self.live.shape)
        of_changes = np.concatenate([multipliers.sum(axis=2, keepdims=True), multipliers * self.live], axis=2)
        of_changes = of_changes.swapaxes(1, 2).reshape(-1, n)
        of_cost, of_lagrangian, of_limits = np.zeros(inputs.shape), np.zeros(inputs.shape), []
        changes, hessian = (part.reshape(len(inputs), -1) for part in (slopes.changes, slopes.hessian))
        changes[:] = hessian[:] = 0
        price_parts, stiffness_parts = np.split(prices, self.cuts), np.split(stiffness, self.cuts)
        for k, placed in enumerate(self.placed):
            points = placed.points
            per_row = [part[k].reshape(len(points), -1) for part in (price_parts, stiffness_parts)]
            found = placed.slopes(inputs[points], of_changes[points, : n * placed.moves], *per_row)
            of_cost[points] += found[0]
            of_lagrangian[points] += found[1]
            _add_at(changes, points, self.in_jacobian[k], found[2])
            of_limits.append(found[3].ravel())
            _add_at(hessian, points, self.in_hessian[k], found[4])
            if not k:
                self.pressure = found[1]
        if not self.live.all():
            slopes.changes[:, 1:] *= self.live[:, self.layout.jacobian[:, 0]].swapaxes(1, 2)
        self.of_limits.data[:] = np.concatenate(of_limits)

        held = self._by_stage(inputs[:, :n])
        slopes.mixes[:] = self.mixes * np.exp(held, out=np.ones(held.shape), where=self.undone)[:, :, None]
        pulls = np.einsum("ksj,ksjp->kps", multipliers, slopes.mixes).reshape(-1, n)
        of_lagrangian[:, :n] += pulls
        bending = np.zeros(inputs.shape)
        bending[:, :n] = pulls * self.undone.swapaxes(1, 2).reshape(-1, n)
        slopes.diagonal[:] = self.spreader @ bending.ravel() + np.bincount(self.bounded, stiffness_parts[-1], len(x))
        slopes.diagonal[-1] = 1
        riccati.condense(self.layout, slopes, self.factors, self.column)
        lagrangian = self.spreader @ of_lagrangian.ravel() + np.bincount(
            self.bounded, self.sides * price_parts[-1], len(x)
        )
        lagrangian[:n] = 0  # what the first jump starts from is no unknown
        return Gradients(self.spreader @ of_cost.ravel(), lagrangian)

    def longest_step(self, x: Array, step: Array) -> float:
        """Below zero an infection would grow downwards, and the cost would fall without end."""
        cases, changes = (np.where(self.cases, part[self.stages.states], 0).sum(axis=1) for part in (x, step))
        present = cases > _NO_CASES * cases.max()
        return _MOST_FALL / float((-changes[present] / cases[present]).max(initial=_MOST_FALL))

    def limits_along(self, step: Array) -> Array:
        return np.append(self.of_limits @ (self.reader @ step), self.sides * step[self.bounded])

    def gradient_of_limits(self, weights: Array) -> Array:
        of_terms, of_bounds = np.split(weights, self.cuts[-1:])
        bounds = np.bincount(self.bounded, self.sides * of_bounds, self.stages.size)
        return np.asarray(self.spreader @ (self.of_limits.T @ of_terms) + bounds)

    def factorise(self, shift: float) -> bool:
        return riccati.eliminate(self.layout, self.factors, self.column, shift)

    def solve(self, gradient: Array, defects: Array) -> tuple[Array, Array]:
        (count, slots), rows = self.stages.slots.shape, 3 * self.stages.counts.states
        shapes = [gradient.shape, (count, rows), (count, rows), (count, slots), (2, slots), (2, len(self.column))]
        step = riccati.Step(*(np.zeros(shape) for shape in shapes))
        riccati.substitute(self.layout, self.slopes, self.factors, gradient, defects.reshape(count, rows), step)
        return step.unknowns, step.multipliers.ravel()

    def _inputs(self, x: Array) -> Array:
        """Over (point, input)."""
        return np.asarray(self.reader @ x).reshape(-1, sum(self.stages.counts))

    def _by_stage(self, values: Array) -> Array:
        """From (point, state) to (stage, state, point)."""
        return values.reshape(-1, POINTS, self.stages.counts.states).swapaxes(1, 2)

    def _per_limit(self, per_row: Sequence[Array], of_bounds: int) -> Array:
        parts = [np.tile(values, len(placed.points)) for values, placed in zip(per_row, self.placed, strict=True)]
        return np.concatenate([*parts, np.full(len(self.bounded), of_bounds)])

    def _pattern_of_limits(self) -> scipy.sparse.csr_matrix:
        """The slopes of the terms' limits in the inputs, with its entries in the order in which they are computed."""
        columns, lengths, width = [], [], sum(self.stages.counts)
        for placed in self.placed:
            read, row = placed.terms.of_limits.T
            columns.append((placed.points[:, None] * width + read).ravel())
            lengths.append(np.tile(np.bincount(row, minlength=len(placed.terms.equal)), len(placed.points)))
        indices, starts = np.concatenate(columns), np.append(0, np.cumsum(np.concatenate(lengths)))
        return scipy.sparse.csr_matrix((np.ones(len(indices)), indices, starts), (self.cuts[-1], self.reader.shape[0]))


def bytes_per_cell(states: int, controls: int) -> int:
    """About what the factors of a cell take, and its derivatives if they are dense."""
    slots = states + 2 * controls
    return 8 * (9 * states**2 + 3 * states * slots + 2 * slots**2 + 4 * states**2)


def _placements(terms: PointTerms, stages: Stages) -> list[tuple[Terms, Array]]:
    """Each of the terms with its points, those inside the cells first."""
    placements = [(terms.inside, stages.collocated), (terms.at_end, np.array([stages.last]))]
    for (equality, movable), limits in terms.along_path.items():
        placements.append((limits, stages.watched(nodes_only=equality)[0 if movable else 1 :]))
    jumps: dict[Terms, list[int]] = {}
    for stage, events in stages.events.items():
        jumps.setdefault(terms.jump(events), []).append(POINTS * stage)
    return placements + [(jump, np.array(points)) for jump, points in jumps.items()]


@kernel
def _add_at(target: Array, rows: Array, columns: Array, values: Array) -> None:
    for i in range(len(rows)):
        for j in range(len(columns)):
            target[rows[i], columns[j]] += values[i, j]


def _united(patterns: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The entries that any of some patterns has, and where those of each are among them."""
    entries, places = np.unique(np.vstack(patterns), axis=0, return_inverse=True)
    return np.ascontiguousarray(entries), np.split(
        places.ravel(), np.cumsum([len(pattern) for pattern in patterns])[:-1]
    )
