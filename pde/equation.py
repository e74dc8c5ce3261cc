"""The discrete equation H(v) - decay·v + source = 0 on one grid: its state, its residual, and linear solves."""

import functools

import numpy as np

from stochepi.errors import ModelError
from stochepi.native.code import address
from stochepi.numerics.arrays import Array
from stochepi.numerics.axes import WholeAxis
from stochepi.pde.grid import Grid
from stochepi.pde.hamiltonian import BEND, SLOPE, WALL, Hamiltonian, X
from stochepi.pde.jumps import landings, links_needed
from stochepi.pde.krylov import Progress, gmres
from stochepi.pde.multigrid import Operator
from stochepi.pde.node_block import DiscreteEquation, Iterate, slab_scratch
from stochepi.pde.opposed_jumps import opposed_jumps
from stochepi.pde.residual import improve
from stochepi.pde.second_order import SecondOrderTerms, sweep
from stochepi.pde.threads import ThreadPool

# A node at zero is held this far above it, so that S*I/(S + I) has its limit there. The first is a share of the
# axis's top. The second is in people, and so small that even a high root of it is nothing.
_OFF_ZERO, _OFF_NOBODY = 1e-30, 1e-150
NOTHING = np.zeros(0)


class GridEquation:
    """The equation, with its present value `v` and controls `u` as flat arrays."""

    def __init__(self, hamiltonian: Hamiltonian, grid: Grid, pool: ThreadPool) -> None:
        self.system, self.hamiltonian, self.grid = hamiltonian.system, hamiltonian, grid
        self.operator = Operator(grid, hamiltonian.correlated, links_needed(hamiltonian.changes), pool)
        self.v, self.u = np.zeros(grid.nodes), np.zeros((hamiltonian.controls, grid.nodes))
        self.fixed = False  # whether the controls always stay as they are, so that v is their cost
        self.trials, self.source, self.stale = hamiltonian.trials.copy(), NOTHING, True
        self.scratch = [slab_scratch(hamiltonian.rows, len(self.u), max(grid.shape)) for _ in grid.outer_slabs]
        self.geometry, self.opposed = _geometry(grid), opposed_jumps(grid, hamiltonian.changes)
        real = np.array([not isinstance(axis, WholeAxis) for axis in grid.axes])
        self.terms = SecondOrderTerms(
            real=real,
            diffusion=np.zeros((len(real), grid.nodes), np.float32),
            shares=np.zeros((len(real), 3, grid.nodes), np.float32),
            landings=landings(grid, hamiltonian.changes),
            rates=np.zeros((len(hamiltonian.changes), grid.nodes)),
        )

    @property
    def can_choose(self) -> bool:
        """Whether there are controls to improve."""
        return len(self.u) > 0 and not self.fixed

    def pose(self, decay: float, source: Array = NOTHING, t: float = 0.0, phase: float = 0.0) -> None:
        """Sets the terms that change from one time step to the next."""
        self.operator.decay, self.source, self.trials[:, :2] = decay, source, (t, phase)
        self.stale |= self.hamiltonian.timed_correlation

    def improve(self, smooth: Array = NOTHING, held: bool = False) -> None:
        """Updates the controls unless they are `held`, the monotone operator, and its right side, the residual.

        The second-order terms are taken from `smooth`. Without it the scheme is the monotone one.
        """
        equation = DiscreteEquation(
            function=address(self.hamiltonian.source),
            trials=self.trials[-1:] if held or self.fixed else self.trials,
            geometry=self.geometry,
            real=self.terms.real,
            landings=self.terms.landings,
            source=self.source,
            stale=self.stale,
            steered=self.hamiltonian.steered_correlation and not (held or self.fixed),
        )
        now = Iterate(self.v, smooth, self.u, self.terms.diffusion, self.terms.rates)
        work = functools.partial(improve, equation, now, self.operator.system)
        slabs = zip(self.scratch, self.grid.outer_slabs, strict=True)
        self.operator.pool.run([functools.partial(work, scratch, *slab) for scratch, slab in slabs])
        self.stale = False

    def linearise(self, held: bool) -> None:
        """As `improve` with the second-order terms of the present value, which it then makes linear."""
        operator = self.operator
        self.improve(self.v, held)
        if self.terms.real.any():
            operator.over(self.grid.outer_slabs, functools.partial(sweep, self.terms, operator.system, self.v))
        for jumps in self.opposed:
            jumps.centre(operator.weights, self.v, operator.rhs)
        if operator.is_exact or self.opposed:
            operator.rebuild()

    def refine(self, rough: Array, scale: Array, tolerance: float, second_order: bool) -> Progress:
        """The solution of M e = r, or of (M + C) e = r, from the `rough` one that the operator's inverse gave.

        All three of `rough`, the result and `tolerance` are in shares of `scale`.
        """
        return gmres(functools.partial(self.preconditioned, scale=scale, second_order=second_order), rough, tolerance)

    def preconditioned(self, x: Array, scale: Array, second_order: bool) -> Array:
        """M, or M + C, and then the operator's inverse, applied to shares of `scale`."""
        operator = self.operator
        np.multiply(x, scale, out=operator.e)
        operator.multiply()
        if second_order:
            operator.over(self.grid.outer_slabs, functools.partial(sweep, self.terms, operator.system, NOTHING))
            for jumps in self.opposed:
                operator.rhs += jumps.unread(operator.e)
        result: Array = operator.invert() / scale
        return np.negative(result, out=result)

    def bad_coefficient(self) -> ModelError | None:
        """The error for a residual that is not finite though the value is, if there is one."""
        bad = np.flatnonzero(~np.isfinite(self.operator.rhs))
        if not len(bad) or not np.isfinite(self.v).all():
            return None
        index = np.unravel_index(bad[0], self.grid.shape)
        values = {**self.system.constants, **self.system.equations.start}
        values |= {axis.name: self.geometry[k, X, index[k]] for k, axis in enumerate(self.grid.axes)}
        values |= dict(zip(self.system.equations.controls, self.u[:, bad[0]], strict=True))
        return self.system.blame(values, self.trials[0, 0])


def _geometry(grid: Grid) -> Array:
    """The rows from X to WALL, over (axis, row, node)."""
    geometry = np.zeros((len(grid.axes), WALL + 1, max(grid.shape)))
    for padded, axis in zip(geometry, grid.axes, strict=True):
        rows, whole = padded[:, : axis.size], isinstance(axis, WholeAxis)
        rows[X] = axis.nodes
        if axis.low == 0:
            rows[X, 0] = _OFF_NOBODY if whole else _OFF_ZERO * axis.high
        if not whole:
            inverse = 1.0 if axis.origin is None else 1 / (axis.nodes - axis.origin)
            rows[SLOPE], rows[BEND] = inverse / axis.step, 0.0 if axis.origin is None else -inverse
        rows[WALL, [0, -1]] = -1, 1
    return geometry
