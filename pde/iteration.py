"""Policy iteration with defect correction: one equation H(v) - decay·v + source = 0 on one grid.

Each iteration chooses the controls, takes the second-order residual, and corrects the value by the
monotone operator. It stops on that corrected residual, so controls that tie do not hold it up.
"""

import enum
import functools
import math
from dataclasses import dataclass
from enum import Enum

import numpy as np

from stochepi.native.instructions import pointer, reinterpret
from stochepi.native.jit import address, kernel
from stochepi.numerics.anderson import Anderson
from stochepi.numerics.arrays import Array, Numbers
from stochepi.pde.grid import Grid
from stochepi.pde.hamiltonian import BEND, SLOPE, WALL, Hamiltonian, X
from stochepi.pde.multigrid import Operator
from stochepi.pde.residual import DiscreteEquation, Iterate, improve, slab_scratch
from stochepi.pde.threads import ThreadPool

# By the number of states: the most nodes on which sparse LU is quick enough to fall back on. In one state a cycle
# is already exact.
_LU_NODES = {1: 0, 2: 300_000, 3: 5_000}
_OFF_ZERO = 1e-30  # of an axis's top: its first node is moved this far, so that S*I/(S + I) has its limit there

_MOST_ITERATIONS = 150  # a bound on time only, since a stall is noticed long before
_REBUILD_EVERY = 3  # iterations: the coarse operators only precondition, so they may lag behind the controls
_DAMPING = 0.85  # of a correction while the second-order terms follow v, since the monotone operator overshoots them
_MEMORY = 5  # corrections that Anderson's acceleration mixes; each costs two arrays of the grid's size
_PLAIN_ITERATIONS = 3  # before acceleration may start: the first corrections change the controls most
_SLOW = 0.7  # corrections that shrink by less than this are accelerated; over a longer stretch, they have stalled
_RECENT = 3  # the corrections whose least is taken for the present size, since single ones go up and down
_PATIENCE = 8  # iterations before a stall is looked for, and over which it must last
_PATIENCE_FACTOR = 3  # a mode without live terms is a last resort, and is given this many times as long
_FEW = 0.01  # of the nodes: so many may keep flipping on a kink or a switch, and have their controls held
_MOVING = 3  # times the tolerance, above which a node's correction counts as still moving

_SAMPLED_NODES = 499  # for the typical size of v: plenty for a median, and cheap beside an iteration
# What is left after a correction follows from the rate at which corrections shrink. That rate is taken to be a half
# at first, and is never taken to be within this of 1.
_FIRST_RATIO, _LEAST_CONTRACTION = 0.5, 0.1
_ROUNDING = 1e-13  # a relative correction that no iteration can improve on


class SecondOrder(Enum):
    """What the second-order terms are taken from."""

    LIVE = enum.auto()  # the present value
    FROZEN = enum.auto()  # the value at the start of the attempt
    ABSENT = enum.auto()  # nothing, which leaves the monotone scheme


@dataclass(frozen=True)
class IterationMode:
    """How to iterate."""

    exact: bool  # whether corrections come from LU, and not from a multigrid cycle
    terms: SecondOrder
    held: bool = False  # whether the controls stay as they are


class PolicyIteration:
    """The discrete equation on a grid, with its present value `v` and controls `u` as flat arrays."""

    def __init__(self, hamiltonian: Hamiltonian, grid: Grid, pool: ThreadPool) -> None:
        self.system, self.hamiltonian, self.grid, self.pool = hamiltonian.system, hamiltonian, grid, pool
        self.operator = Operator(grid, hamiltonian.correlated, pool)
        self.v, self.u = np.zeros(grid.nodes), np.zeros((hamiltonian.controls, grid.nodes))
        self.trials, self.source, self.stale = hamiltonian.trials.copy(), np.zeros(0), True
        self.unsettled = 1.0  # the share of nodes that were still moving when the last attempt stalled
        self.correction: Numbers = 0.0  # by how much each of them moved
        self.unclaimed_gain: Numbers = 0.0  # what better controls might still have gained where they were held
        self.scratch = [slab_scratch(hamiltonian.rows) for _ in self.operator.slabs]
        self.geometry = np.zeros((len(grid.axes), WALL + 1, grid.shape[0]))
        for rows, axis in zip(self.geometry, grid.axes, strict=True):
            rows[X] = np.where(axis.nodes == 0, _OFF_ZERO * axis.high * (axis.low == 0), axis.nodes)
            inverse = 1.0 if axis.origin is None else 1 / (axis.nodes - axis.origin)
            rows[SLOPE], rows[BEND] = inverse / axis.step, 0.0 if axis.origin is None else -inverse
            rows[WALL, [0, -1]] = -1, 1

    def pose(self, decay: float, source: Array | None = None, t: float = 0.0, phase: float = 0.0) -> None:
        """Sets the terms that change from one time step to the next."""
        self.operator.decay, self.trials[:, :2] = decay, (t, phase)
        self.source = self.source if source is None else source
        self.stale |= self.hamiltonian.timed_correlation

    def improve(self, smooth: Array, held: bool = False) -> None:
        """Updates the controls unless they are `held`, the operator and its right side, the residual."""
        steered = self.hamiltonian.steered_correlation
        equation = DiscreteEquation(
            function=address(self.hamiltonian.source),
            trials=self.trials[-1:] if held else self.trials,
            geometry=self.geometry,
            source=self.source,
            redo_wide=self.stale or (steered and not held),
            mixed=steered,
        )
        work = functools.partial(improve, equation, Iterate(self.v, smooth, self.u), self.operator.system)
        slabs = zip(self.scratch, self.operator.slabs, strict=True)
        self.pool.run([functools.partial(work, scratch, *slab) for scratch, slab in slabs])
        self.stale = False

    def solve(self, tolerance: float, monotone: bool = False) -> bool:
        """Iterates to a relative `tolerance`, by ever safer modes. Returns False if none converges."""
        methods = [False, True] if self.grid.nodes <= _LU_NODES[len(self.grid.axes)] else [False]
        if monotone:
            return self._iterate(IterationMode(methods[-1], SecondOrder.ABSENT), tolerance)
        start = self.v.copy()
        if self._iterate(IterationMode(False, SecondOrder.LIVE), tolerance):
            return True
        # A few nodes on a kink or a switch may flip between two controls for ever. Either will do.
        moving = self.correction
        if self.unsettled < _FEW and self._cost_of_controls(False, tolerance):
            self.unclaimed_gain = self.unclaimed_gain + moving
            return True
        # Where controls nearly tie, they chase the errors of the second-order terms. Then the monotone scheme
        # chooses them: its first-order error in the controls is one of second order in their cost.
        for exact in methods:
            self.v[:] = start
            settled = self._iterate(IterationMode(exact, SecondOrder.ABSENT), tolerance)
            if not settled and self.unsettled >= _FEW:
                continue
            start, moving = self.v.copy(), 0.0 if settled else self.correction
            if not self._cost_of_controls(exact, tolerance):
                self.v[:] = start
                if not self._iterate(IterationMode(exact, SecondOrder.ABSENT, held=True), tolerance):
                    continue
            self.unclaimed_gain = self.unclaimed_gain + moving
            return True
        return False

    def _cost_of_controls(self, exact: bool, tolerance: float) -> bool:
        for terms in (SecondOrder.LIVE, SecondOrder.FROZEN):
            if self._iterate(IterationMode(exact, terms, held=True), tolerance):
                return True
        return False

    def _iterate(self, mode: IterationMode, tolerance: float) -> bool:
        v, op = self.v, self.operator
        smooth = v if mode.terms is SecondOrder.LIVE else v * (mode.terms is SecondOrder.FROZEN)
        damping = _DAMPING if mode.terms is SecondOrder.LIVE else 1.0
        sizes: list[float] = []
        history = Anderson(_MEMORY)
        for k in range(_MOST_ITERATIONS):
            self.improve(smooth, mode.held)
            if not mode.exact and k % _REBUILD_EVERY == 0:
                op.rebuild()
            e = op.factorised()(op.rhs) if mode.exact else op.cycle()
            sampled = slice(None, None, 1 + len(v) // _SAMPLED_NODES)
            floor = float(np.median(abs(v[sampled] + e[sampled]))) or float(abs(e).max()) or 1.0
            size = _relative_size(e, v, floor)
            if not math.isfinite(size):
                if k == 0:
                    self._refuse_bad_coefficients()
                break
            ratio = size / sizes[-1] if sizes else _FIRST_RATIO
            sizes.append(size)
            if size <= tolerance * max(1 - ratio, _LEAST_CONTRACTION) / (1 - _FIRST_RATIO) or size < _ROUNDING:
                _add(v, e, damping)
                return True
            patience = _PATIENCE * (1 if mode.terms is SecondOrder.LIVE else _PATIENCE_FACTOR)
            if k > _PATIENCE and _stalled(sizes, _RECENT):
                self.correction = abs(e)
                self.unsettled = float(np.mean(self.correction > _MOVING * tolerance * (abs(v) + floor)))
                stalled = k > patience and _stalled(sizes, patience)
                if (self.unsettled < _FEW and not mode.held) or (
                    stalled and mode != IterationMode(True, SecondOrder.ABSENT)
                ):
                    return False
            if mode.terms is not SecondOrder.ABSENT and (history.steps or (k >= _PLAIN_ITERATIONS and ratio > _SLOW)):
                v += history.took(history.step(e, 1 / (abs(v) + floor), damping))
            else:
                in_time_step = len(self.source) > 0  # which is short, and cannot overshoot
                _add(v, e, 1.0 if in_time_step and k < _PLAIN_ITERATIONS else damping)
        self.unsettled = 1.0
        return False

    def _refuse_bad_coefficients(self) -> None:
        bad = np.flatnonzero(~np.isfinite(self.operator.rhs))
        if not len(bad) or not np.isfinite(self.v).all():
            return
        index = np.unravel_index(bad[0], self.grid.shape)
        values = {**self.system.constants, **self.system.equations.start}
        values |= {axis.name: self.geometry[k, X, index[k]] for k, axis in enumerate(self.grid.axes)}
        values |= dict(zip(self.system.equations.controls, self.u[:, bad[0]], strict=True))
        raise self.system.blame(values, self.trials[0, 0])


def _stalled(sizes: list[float], iterations: int) -> bool:
    """Whether the last few iterations have brought no correction much smaller than the least before them."""
    return min(sizes[-iterations:]) > _SLOW * min(sizes[:-iterations])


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
