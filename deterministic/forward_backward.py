"""The forward-backward sweep of Pontryagin's principle, on one mesh.

Each sweep proposes the control that minimises the Hamiltonian, and a line search decides how much of it
to take: plain averaging can cycle for ever.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stochepi.deterministic.algebra import OnArrays
from stochepi.deterministic.mesh import Mesh
from stochepi.deterministic.open_loop import OpenLoopProblem
from stochepi.deterministic.pontryagin import Penalised, SweepFunctions
from stochepi.numerics.anderson import Anderson
from stochepi.numerics.arrays import Array
from stochepi.system.policy import Policy

_MOST_SWEEPS = 150  # what is still to gain after them counts towards the error
_MEMORY = 10  # sweeps that Anderson's acceleration mixes
_LEAST_COST = 1e-3  # of the cost's size: what a relative gain is a share of, where the optimum is about zero
_SUFFICIENT = 0.3  # Armijo's share of the promised gain that a step must bring
_LEAST_STEP = 1e-6  # as a share of the sweep: a line search that needs a shorter one has met rounding
# A step this short suggests that H is not convex. Then a full step at the best moments is tried too, and must bring
# at least this share of what the short one promised.
_SHORT_STEP, _SUFFICIENT_SPIKE = 0.2, 0.1


class Penalty(NamedTuple):
    """What broken constraints cost."""

    weight: float
    multipliers: Array  # over (constraint, end of a cell)


class Descent(NamedTuple):
    """Where some sweeps ended."""

    cost: float  # as written
    gap: float  # what the Hamiltonian still promises, in units of the cost's size
    excess: Array  # over (constraint, end of a cell)
    costates: Array  # over (unknown, node)


class _Forward(NamedTuple):
    """A run of the states under some controls."""

    y: Array  # over (unknown, node)
    total: float  # the scaled cost with its penalties
    gradient: Array  # of that, in the last y
    cost: float
    final_excess: Array


class _Step(NamedTuple):
    """Controls for the line search to try."""

    u: Array
    required_gain: float
    share: float  # of the sweep's proposal


class ForwardBackward:
    """The controls `u` on a mesh, which sweeps improve. They have two columns per cell, one for each end."""

    def __init__(
        self,
        problem: OpenLoopProblem,
        functions: SweepFunctions,
        limits: Sequence[Penalised],
        mesh: Mesh,
        start: Policy,
    ) -> None:
        self.problem, self.mesh, cells = problem, mesh, len(mesh.widths)
        self.u = mesh.read(start)[:, mesh.ends.ravel()]
        self.along_path = np.array([limit.along_path for limit in limits], bool)[:, None]
        self.initial = np.append(list(problem.equations.start.values()), np.zeros(len(problem.terms.integrals) + 1))
        # For each column: its node, its time, and its share of the horizon.
        self.nodes = np.repeat(np.arange(cells + 1), 2)[1:-1]
        self.times = mesh.nodes[self.nodes]
        self.shares = np.repeat(mesh.widths, 2) / 2 / problem.horizon
        moments = mesh.points(np.array([0, 0.5, 1]))
        given = functions.timetable.values(problem.system.constants, moments, moments[:, 1:2])
        # Over (moment and name, cell), and over (name, column).
        self.given_in_cells, self.given = (
            np.vstack(list(np.moveaxis(given, 2, 0))),
            given[..., ::2].reshape(len(given), -1),
        )
        self.forward = OnArrays(functions.forward.mapaccum(cells))
        self.backward = OnArrays(functions.backward.mapaccum(cells))
        self.improve, self.finish = OnArrays(functions.improve.map(2 * cells)), OnArrays(functions.finish)

    def plan(self) -> Policy:
        """The present controls."""
        values = np.zeros((len(self.problem.controls), self.mesh.size))
        values[:, self.mesh.ends.ravel()] = self.u
        return self.mesh.write(self.problem, values, np.zeros(0))

    def descend(self, penalty: Penalty, enough: float) -> Descent:
        """Sweeps until the Hamiltonian promises less than `enough`, as a share of the cost."""
        problem, run = self.problem, self._run(self.u, penalty)
        share, history = 1.0, Anderson(_MEMORY)
        weights = (np.sqrt(self.shares) / problem.control_sizes[:, None]).ravel()
        for _ in range(_MOST_SWEEPS):
            costates = self._costates(run, penalty)
            point = (self.given, penalty.weight, self.u, penalty.multipliers)
            best, drop, excess = self.improve(run.y[:, self.nodes], costates[:, self.nodes], *point)
            gains = drop.ravel() * self.shares * problem.horizon
            excess = np.where(self.along_path, excess, run.final_excess)
            descent = Descent(run.cost, float(gains.sum()), excess, costates)
            if not descent.gap > enough * max(abs(run.cost) / problem.cost_size, _LEAST_COST):
                break
            # Penalties make the sweep stiff, and then a mix of the last few sweeps goes much further.
            mixed = self.u + history.step((best - self.u).ravel(), weights, share).reshape(best.shape)
            mixed = np.clip(mixed, problem.low[:, None], problem.high[:, None])
            for step in self._line_search(mixed, best, drop.ravel(), gains, share):
                trial = self._run(step.u, penalty)
                if trial.total < run.total - step.required_gain:
                    history.took((step.u - self.u).ravel())
                    self.u, run, share = step.u, trial, step.share
                    break
            else:
                break
        return descent

    def _cells(self, u: Array, penalty: Penalty) -> Array:
        """The data of each cell, as `SweepFunctions` takes them."""
        cells = len(self.mesh.widths)
        ends = [part.T.reshape(cells, 2 * len(part)).T for part in (u, penalty.multipliers)]
        return np.vstack([self.given_in_cells, self.mesh.widths, np.full(cells, penalty.weight), *ends])

    def _run(self, u: Array, penalty: Penalty) -> _Forward:
        (later,) = self.forward(self.initial, self._cells(u, penalty))
        y = np.column_stack([self.initial, later])
        end = (self.given[:, -1], penalty.weight, u[:, -1], penalty.multipliers[:, -1])
        total, gradient, cost, excess = self.finish(y[:, -1], *end)
        return _Forward(y, total.item(), gradient, cost.item(), excess)

    def _costates(self, run: _Forward, penalty: Penalty) -> Array:
        starts, ends, cells = run.y[:, :-1], run.y[:, 1:], self._cells(self.u, penalty)
        (earlier,) = self.backward(run.gradient, starts[:, ::-1], ends[:, ::-1], cells[:, ::-1])
        return np.column_stack([earlier[:, ::-1], run.gradient])

    def _line_search(self, mixed: Array, best: Array, drop: Array, gains: Array, share: float) -> Iterator[_Step]:
        """Ever shorter steps, from twice the `share` that was taken last."""
        if share < 1:
            yield _Step(mixed, _SUFFICIENT * share * gains.sum(), share)
        share = min(2 * share, 1.0)
        while share > _LEAST_STEP:
            yield _Step(self.u + share * (best - self.u), _SUFFICIENT * share * gains.sum(), share)
            if share < _SHORT_STEP:
                top = drop >= (1 - share) * drop.max()
                required = max(_SUFFICIENT * gains[top].sum(), _SUFFICIENT_SPIKE * share * gains.sum())
                yield _Step(np.where(top, best, self.u), required, share)
            share /= 2
