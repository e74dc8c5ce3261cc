"""The forward-backward sweep of Pontryagin's principle, and the penalty method on top of it.

Each sweep proposes the control that minimises the Hamiltonian, and a line search decides how much of it
to take: plain averaging can cycle for ever. The penalty's weight is doubled, and its pulls shifted, until
the constraints hold or more weight stops helping.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stochepi.deterministic.algebra import on_arrays
from stochepi.deterministic.mesh import Mesh, mesh_on
from stochepi.deterministic.open_loop import Attempt, Setting, Trial
from stochepi.deterministic.pontryagin import derive
from stochepi.numerics.anderson import Anderson
from stochepi.numerics.arrays import Array
from stochepi.system.schedule import distinct

_SWEEPS, _ROUNDS, _HELD = 150, 24, 5e-5


class Sweep:
    """Solves a setting on any mesh; with constraints, by penalties."""

    first_cells, most_cells, slack = 32, 256, 1e-4

    def __init__(self, setting: Setting) -> None:
        self.setting, terms = setting, setting.terms
        self.tolerance = 1e-3 if terms.constraints or setting.moving_bounds else 1e-4
        excesses = [e / float(size) for e, size in zip(terms.excesses, setting.constraint_sizes, strict=True)]
        excesses += [excess / float(setting.control_sizes[k]) for k, excess in setting.moving_bounds]
        equal = [c.equality for c in terms.constraints] + [False] * len(setting.moving_bounds)
        along = [c.along_path for c in terms.constraints] + [True] * len(setting.moving_bounds)
        self.equal, self.along = np.array(equal, bool)[:, None], np.array(along, bool)[:, None]
        self.functions = derive(setting, excesses, equal, along, setting.cost_size)
        self.start = np.append(list(setting.problem.model.states.values()), np.zeros(len(terms.integrands) + 1))
        # RK4 is explicit, so it also takes the steps that the fine integrator found necessary.
        self.steps = max((trial.fine.trajectory.times for trial in setting.trials), key=len)

        self.pulls = (np.zeros(1), np.zeros((len(equal), 1)))  # over time, from the last mesh that held
        self.weight = 10.0

    def starts(self) -> list[Trial]:
        """The plans to start from."""
        ranked = sorted(self.setting.trials, key=self.setting.rank)
        return ranked[:1] if self.setting.convex or len(self.equal) else ranked

    def solve(self, mesh: Mesh, guess: Trial, margins: Array, elastic: bool = False) -> Attempt:
        """The optimum with constraints tightened by `margins`, or the plan at which the penalties gave up."""
        setting, anchors = self.setting, self.setting.anchors()
        loose = distinct(np.append(mesh.nodes, self.steps), setting.horizon)
        loose = loose[abs(loose[:, None] - anchors).min(axis=1) > 1e-9 * setting.horizon]
        mesh = mesh_on(setting, np.union1d(loose, anchors))
        run = _Run(self, mesh, mesh.read(guess.policy)[:, mesh.ends.ravel()])
        shift = np.append(margins, np.zeros(len(setting.moving_bounds)))[:, None]
        times = mesh.nodes[run.nodes]
        pulls = np.array([np.interp(times, self.pulls[0], row) for row in self.pulls[1]]).reshape(run.pulls.shape)
        history, status, run.weight = [np.inf], "", self.weight
        for _ in range(_ROUNDS):
            run.pulls = pulls + run.weight * shift
            gap, excess = run.descend(self.tolerance * 1e-2)
            excess = excess + shift
            pushed = pulls + run.weight * excess
            moved = np.where(self.equal, pushed, np.maximum(pushed, 0))
            history.append(float(abs(moved - pulls).max(initial=0)) / run.weight)
            pulls = moved
            if history[-1] <= _HELD:
                break
            if run.weight > 1e5 and len(history) > 4 and history[-1] > 0.9 * history[-4]:
                break
            run.weight *= 2 if history[-1] > 0.25 * history[-2] else 1
        if np.where(self.equal, abs(excess), excess).max(initial=0) > self.tolerance and not elastic:
            status = "the penalties could not enforce the constraints"
        elif not elastic:
            self.pulls, self.weight = (times, pulls), run.weight
        prices = (pulls @ run.shares)[: len(margins)] * setting.cost_size / setting.constraint_sizes
        values = np.zeros((len(setting.controls), mesh.size))
        values[:, mesh.ends.ravel()] = run.u
        scale = setting.cost_size * setting.goal.sign
        costates = {name: (mesh.nodes, row * scale) for name, row in zip(setting.velocity, run.costates, strict=False)}
        return Attempt(
            mesh.write(setting, values, np.zeros(0)), run.cost, prices, status, gap * setting.cost_size, costates
        )


class _Run:
    """Sweeps on one mesh. Controls and pulls have two columns per cell, one for each end."""

    def __init__(self, sweep: Sweep, mesh: Mesh, u: Array) -> None:
        self.sweep, self.mesh, self.u, cells = sweep, mesh, u, len(mesh.widths)
        self.pulls, self.weight = np.zeros((len(sweep.equal), 2 * cells)), 10.0
        self.shares = np.repeat(mesh.widths, 2) / 2 / sweep.setting.horizon
        self.nodes = np.repeat(np.arange(cells + 1), 2)[1:-1]
        self.phases = np.repeat(mesh.nodes[:-1] + mesh.widths / 2, 2)
        functions = sweep.functions
        self.forward, self.backward = (on_arrays(f.mapaccum(cells)) for f in (functions.forward, functions.backward))
        self.improve, self.settle = on_arrays(functions.improve.map(2 * cells)), on_arrays(functions.settle)
        self.cost = 0.0
        self.costates: Any = None

    def _cells(self, u: Array) -> Array:
        cells = len(self.mesh.widths)
        ends = [part.T.reshape(cells, 2 * len(part)).T for part in (u, self.pulls)]
        return np.vstack([self.mesh.nodes[:-1], self.mesh.widths, np.full(cells, self.weight), *ends])

    def _simulate(self, u: Array) -> tuple[float, Array, list[Array]]:
        y = np.column_stack([self.sweep.start, self.forward(self.sweep.start, self._cells(u))[0]])
        end = (y[:, -1], self.mesh.nodes[-1], self.phases[-1], self.weight, u[:, -1], self.pulls[:, -1])
        value, *rest = self.settle(*end)
        return value.item(), y, rest

    def descend(self, enough: float) -> tuple[float, Array]:
        """Sweeps until the Hamiltonian promises less than `enough`. Returns that promise and the excesses."""
        value, y, (slope, cost, last) = self._simulate(self.u)
        share, history = 1.0, Anderson(10)
        low, high = self.sweep.setting.low[:, None], self.sweep.setting.high[:, None]
        weights = (np.sqrt(self.shares) / self.sweep.setting.control_sizes[:, None]).ravel()
        for _ in range(_SWEEPS):
            back = self.backward(slope, y[:, -2::-1], y[:, :0:-1], self._cells(self.u)[:, ::-1])[0]
            self.costates, self.cost = np.column_stack([back[:, ::-1], slope]), cost.item()
            point = (self.mesh.nodes[self.nodes][None], self.phases[None], self.weight, self.u, self.pulls)
            best, drop, excess = self.improve(y[:, self.nodes], self.costates[:, self.nodes], *point)
            drop, excess = drop.ravel(), np.where(self.sweep.along, excess, last)
            gains = drop * self.shares * self.sweep.setting.horizon
            gap = float(gains.sum())
            if not gap > enough * max(abs(self.cost) / self.sweep.setting.cost_size, 1e-3):
                break
            # Penalties make the sweep stiff, and then a mix of the last few sweeps goes much further.
            mixed = np.clip(
                self.u + history.step((best - self.u).ravel(), weights, share).reshape(best.shape), low, high
            )
            for u, promise, taken in self._candidates(mixed, best, drop, gains, share):
                outcome = self._simulate(u)
                if outcome[0] < value - promise:
                    history.took((u - self.u).ravel())
                    self.u, (value, y, (slope, cost, last)), share = u, outcome, taken
                    break
            else:
                break
        return gap, excess

    def _candidates(
        self, mixed: Array, best: Array, drop: Array, gains: Array, share: float
    ) -> Iterator[tuple[Array, float, float]]:
        """The line search: controls to try, the fall in cost that each must bring, and its share of the sweep."""
        if share < 1:
            yield mixed, 0.3 * share * gains.sum(), share
        share = min(2 * share, 1.0)
        while share > 1e-6:
            yield self.u + share * (best - self.u), 0.3 * share * gains.sum(), share
            if share < 0.2:  # where H is not convex, go all the way at the moments that gain most
                top = drop >= (1 - share) * drop.max()
                yield (np.where(top, best, self.u), max(0.3 * gains[top].sum(), 0.1 * share * gains.sum()), share)
            share /= 2
