"""Policy iteration with defect correction: one equation H(v) - decay·v + source = 0 on one grid.

Each iteration chooses the controls, takes the second-order residual, and corrects the value by the
monotone operator. It stops on that corrected residual, so controls that tie do not hold it up.
"""

import math
from dataclasses import dataclass

import numpy as np

from stochepi.native.instructions import pointer, reinterpret
from stochepi.native.jit import address, kernel
from stochepi.numerics.anderson import Anderson
from stochepi.numerics.arrays import Array
from stochepi.pde.grid import Grid, Team
from stochepi.pde.hamiltonian import Hamiltonian
from stochepi.pde.multigrid import Operator
from stochepi.pde.residual import Pass, improve, scratch
from stochepi.system.system import System

_LU_NODES = {1: 0, 2: 300_000, 3: 5_000}
_PATIENCE, _MOST_ITERATIONS, _MEMORY = 8, 150, 5
_FEW = 0.01  # of the nodes


@dataclass(frozen=True)
class Tactic:
    """How to iterate: by LU or multigrid, and with second-order terms that are live, frozen or absent."""

    exact: bool
    terms: str
    held: bool = False  # whether the controls stay as they are


class Equation:
    """The discrete equation on a grid, with its present value `v` and controls `u` as flat arrays."""

    def __init__(self, system: System, hamiltonian: Hamiltonian, grid: Grid, team: Team) -> None:
        self.system, self.hamiltonian, self.grid, self.team = system, hamiltonian, grid, team
        self.operator = Operator(grid, hamiltonian.correlated, team)
        self.v, self.u = np.zeros(grid.nodes), np.zeros((hamiltonian.controls, grid.nodes))
        self.moves, self.source, self.stale = hamiltonian.moves.copy(), np.zeros(0), True
        self.unsettled = 1.0  # the share of nodes that were still moving when the last attempt stalled
        self.correction: Array | float = 0.0  # by how much each of them moved
        self.doubt: Array | float = 0.0  # what better controls might still have gained where they were held
        self.scratch = [scratch(hamiltonian.rows) for _ in self.operator.slabs[2]]
        self.geometry = np.zeros((len(grid.axes), 4, grid.shape[0]))
        for rows, axis in zip(self.geometry, grid.axes, strict=True):
            # Just off zero, so that a rate such as S*I/(S + I) has its limit in the corner.
            rows[0] = np.where(axis.nodes == 0, 1e-30 * axis.high * (axis.low == 0), axis.nodes)
            inverse = 1.0 if axis.origin is None else 1 / (axis.nodes - axis.origin)
            rows[1], rows[2] = inverse / axis.step, 0.0 if axis.origin is None else -inverse
            rows[3, [0, -1]] = -1, 1

    def pose(self, decay: float, source: Array | None = None, t: float = 0.0, phase: float = 0.0) -> None:
        """Sets the terms that change from one time step to the next."""
        self.operator.decay, self.moves[:, :2] = decay, (t, phase)
        self.source = self.source if source is None else source
        self.stale |= self.hamiltonian.timed_correlation

    def improve(self, smooth: Array, held: bool = False) -> None:
        """Updates the controls unless they are `held`, the operator and its right side, the residual."""
        h, op = self.hamiltonian, self.operator
        task = Pass(
            address(h.source),
            self.moves[-1:] if held else self.moves,
            self.grid.layout,
            self.geometry,
            self.v,
            smooth,
            self.source,
            op.decay,
            self.u,
            op.rhs,
            op.weights,
            op.wide,
            op.offsets,
            self.stale or (h.steered_correlation and not held),
            h.steered_correlation,
        )
        column = int(len(self.grid.axes) < 3)
        self.team.run(
            improve, ((task, *space, column, *slab) for space, slab in zip(self.scratch, op.slabs[2], strict=True))
        )
        self.stale = False

    def solve(self, tolerance: float, monotone: bool = False) -> bool:
        """Iterates to a relative `tolerance`, by ever safer tactics. Returns False if none converges."""
        methods = [False, True] if self.grid.nodes <= _LU_NODES[len(self.grid.axes)] else [False]
        if monotone:
            return self._iterate(Tactic(methods[-1], "absent"), tolerance)
        start = self.v.copy()
        if self._iterate(Tactic(False, "live"), tolerance):
            return True
        # A few nodes on a kink or a switch may flip between two controls for ever. Either will do.
        moving = self.correction
        if self.unsettled < _FEW and self._cost_of_controls(False, tolerance):
            self.doubt = self.doubt + moving
            return True
        # Where controls nearly tie, they chase the errors of the second-order terms. Then the monotone scheme
        # chooses them: its first-order error in the controls is one of second order in their cost.
        for exact in methods:
            self.v[:] = start
            settled = self._iterate(Tactic(exact, "absent"), tolerance)
            if not settled and self.unsettled >= _FEW:
                continue
            start, moving = self.v.copy(), 0.0 if settled else self.correction
            if not self._cost_of_controls(exact, tolerance):
                self.v[:] = start
                if not self._iterate(Tactic(exact, "absent", held=True), tolerance):
                    continue
            self.doubt = self.doubt + moving
            return True
        return False

    def _cost_of_controls(self, exact: bool, tolerance: float) -> bool:
        return any(self._iterate(Tactic(exact, terms, held=True), tolerance) for terms in ("live", "frozen"))

    def _iterate(self, tactic: Tactic, tolerance: float) -> bool:
        v, op = self.v, self.operator
        smooth = v if tactic.terms == "live" else v * (tactic.terms == "frozen")
        damping = 0.85 if tactic.terms == "live" else 1.0
        sizes: list[float] = []
        history = Anderson(_MEMORY)
        for k in range(_MOST_ITERATIONS):
            self.improve(smooth, tactic.held)
            if not tactic.exact and k % 3 == 0:
                op.rebuild()
            e = op.factorised()(op.rhs) if tactic.exact else op.cycle()
            floor = (
                float(np.median(abs(v[:: 1 + len(v) // 499] + e[:: 1 + len(v) // 499]))) or float(abs(e).max()) or 1.0
            )
            size = _relative_size(e, v, floor)
            if not math.isfinite(size):
                if k == 0:
                    self._refuse_bad_coefficients()
                break
            ratio = size / sizes[-1] if sizes else 0.5
            sizes.append(size)
            if size <= tolerance * max(1 - ratio, 0.1) * 2 or size < 1e-13:
                _add(v, e, damping)
                return True
            patience = _PATIENCE * (1 if tactic.terms == "live" else 3)
            if k > _PATIENCE and min(sizes[-3:]) > 0.7 * min(sizes[:-3]):
                self.correction = abs(e)
                self.unsettled = float(np.mean(self.correction > 3 * tolerance * (abs(v) + floor)))
                stalled = k > patience and min(sizes[-patience:]) > 0.7 * min(sizes[:-patience])
                if (self.unsettled < _FEW and not tactic.held) or (stalled and tactic != Tactic(True, "absent")):
                    return False
            if tactic.terms != "absent" and (history.steps or (k >= 3 and ratio > 0.7)):
                v += history.took(history.step(e, 1 / (abs(v) + floor), damping))
            else:
                _add(v, e, 1.0 if len(self.source) and k < 3 else damping)  # a short time step cannot overshoot
        self.unsettled = 1.0
        return False

    def _refuse_bad_coefficients(self) -> None:
        bad = np.flatnonzero(~np.isfinite(self.operator.rhs))
        if not len(bad) or not np.isfinite(self.v).all():
            return
        index = np.unravel_index(bad[0], self.grid.shape)
        values = {**self.system.constants, **self.system.model.states}
        values |= {axis.name: self.geometry[k, 0, index[k]] for k, axis in enumerate(self.grid.axes)}
        values |= dict(zip(self.system.model.controls, self.u[:, bad[0]], strict=True))
        raise self.system.blame(values, self.moves[0, 0])


@kernel
def _relative_size(e: Array, v: Array, floor: float) -> float:
    """The largest |e| / (|v| + floor), or NaN."""
    a, b, worst = pointer(e, 0), pointer(v, 0), 0
    for i in range(len(e)):
        worst = max(worst, reinterpret(abs(a[i] / (abs(b[i]) + floor))))
    size: float = reinterpret(worst)
    return size


@kernel
def _add(v: Array, e: Array, factor: float) -> None:
    a, b = pointer(v, 0), pointer(e, 0)
    for i in range(len(v)):
        a[i] += factor * b[i]
