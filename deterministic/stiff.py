"""Telling that an ODE has turned stiff, and scipy's implicit Radau method for the stretches on which it is.

Its steps leave the same polynomials as explicit ones, so delays, switches, exits and output work as they do there.
"""

import functools
from typing import TYPE_CHECKING

import numpy as np

from stochepi.deterministic import runge_kutta as rk
from stochepi.deterministic.course import Course
from stochepi.deterministic.crossings import evaluate_at
from stochepi.deterministic.ode_run import COEFFICIENTS, HOLD_LOW, NEXT, NEXT_STOP, SMALLEST, STEPS
from stochepi.deterministic.sparse_jacobian import Pattern, fastest_decay, local_pattern
from stochepi.io.interrupts import check_cancelled
from stochepi.native.inputs import FIRST_STATE
from stochepi.numerics.arrays import Array

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_DENSE_UNKNOWNS = 300  # with more, a dense Jacobian's factors take longer than all the rest of a step
# Radau's estimate of its error is of third order and its steps of fifth, so this gives errors of about 1e-9.
_TOLERANCE = 1e-8
_NUDGE = 1e-5  # of an unknown, for the differences of the Jacobian
# Accuracy alone keeps a step near 0.04 of the fastest time scale. One that is held at more than this share of that
# scale follows something slower, and is held back by stability.
_STIFF_STEP = 0.3
_SHARES = np.linspace(0, 1, COEFFICIENTS)
_TO_COEFFICIENTS = np.linalg.inv(
    np.cumprod([np.ones(COEFFICIENTS), _SHARES, 1 - _SHARES, _SHARES, 1 - _SHARES], axis=0).T
)


class Stiffness:
    """The implicit side of one run, which the kernel has paused."""

    def __init__(self, course: Course) -> None:
        self.course = course
        self.is_dense = len(course.run.work.y) <= _DENSE_UNKNOWNS

    @np.errstate(all="ignore")
    def holds_back(self, step: float) -> bool:
        """Whether explicit steps of this length are held back by a decay that has long settled."""
        t, y = self.course.time, self.course.run.work.y
        if self.is_dense:
            return bool(-np.linalg.eigvals(self._jacobian(t, y)).real.min() * step > _STIFF_STEP)
        # In shares of each unknown, which leaves the eigenvalues as they are. Those still leaving zero are left out.
        here, nudges = self._slopes(t, y), np.where(abs(y) > self.course.run.work.least_size, _NUDGE * y, 0)
        start = np.random.default_rng(0).normal(size=len(y)) * (nudges != 0)
        return (
            fastest_decay(lambda shares: self._change(t, y, here, nudges * shares) / nudges, start) * step > _STIFF_STEP
        )

    @np.errstate(all="ignore")
    def take_steps(self, first_step: float, pause: int) -> int:
        """Goes on until the next stop, a crossing, a firing or `pause` steps in all, or until Radau gives up.

        It returns what the kernel last did.
        """
        from scipy.integrate import Radau

        course, run, firings = self.course, self.course.run, self.course.firings
        work, dense = run.work, run.dense
        start, stop = dense.times[work.counts[STEPS]], run.ode.stops[work.counts[NEXT_STOP]]
        solver = Radau(
            self._slopes,
            start,
            work.y.copy(),
            stop,
            first_step=min(first_step, stop - start),
            max_step=run.control.longest,
            rtol=_TOLERANCE,
            atol=np.maximum(_TOLERANCE * work.least_size + work.widths[NEXT] * work.noise.sum(axis=0), SMALLEST),
            jac=self._jacobian if self.is_dense else self._sparse_jacobian,
        )
        # In a large model, towns that an outbreak has yet to reach are zero only to the tolerance.
        slack = work.least_size if course.system.equations.is_large else SMALLEST
        status, lowest = rk.PAUSED, run.ode.limits[:, HOLD_LOW] - slack
        while status == rk.PAUSED and solver.status == "running" and (step := work.counts[STEPS]) < pause:
            check_cancelled()
            solver.step()
            if solver.status == "failed":
                break
            dense.widths[step] = width = solver.t - solver.t_old
            values = solver.dense_output()(solver.t_old + width * _SHARES).T
            values[:, course.still] = work.y[course.still]
            dense.pieces[step] = _TO_COEFFICIENTS @ (values - values[0])
            dense.pieces[step, 0] = values[0]
            status = course.integrate(int(step) + 1, float(solver.t))
            is_cut = dense.times[step + 1] < solver.t or course.firings > firings
            if is_cut or (solver.y < lowest).any():
                break
        return status

    def _slopes(self, t: float, y: Array) -> Array:
        run, y = self.course.run, y.copy()
        y[self.course.still] = run.work.y[self.course.still]
        evaluate_at(run, self.course.switching, float(t), y)
        return run.work.w[FIRST_STATE + len(y) : FIRST_STATE + 2 * len(y), 0].copy()

    def _jacobian(self, t: float, y: Array) -> Array:
        jacobian, here = np.zeros((len(y), len(y))), self._slopes(t, y)
        for j in np.flatnonzero(abs(y) > SMALLEST):
            nudge = np.zeros(len(y))
            nudge[j] = _NUDGE * y[j]
            jacobian[:, j] = self._change(t, y, here, nudge) / nudge[j]
        return np.nan_to_num(jacobian, posinf=0, neginf=0)

    def _sparse_jacobian(self, t: float, y: Array) -> "csc_array":
        from scipy.sparse import csc_array

        pattern, here = self._pattern, self._slopes(t, y)
        # Towns that an outbreak is about to reach need their columns too, and can be nudged only upwards.
        least, values = self.course.run.work.least_size, np.zeros(len(pattern.rows))
        nudges, is_tiny = _NUDGE * np.maximum(abs(y), least), (abs(y) < least)[pattern.columns]
        for colour in range(pattern.colours.max() + 1):
            entries = pattern.colours[pattern.columns] == colour
            rows, nudge = pattern.rows[entries], nudges * (pattern.colours == colour)
            upwards, change = self._slopes(t, y + nudge) - here, self._change(t, y, here, nudge)
            values[entries] = np.where(is_tiny[entries], upwards[rows], change[rows]) / nudges[pattern.columns[entries]]
        values = np.nan_to_num(values, posinf=0, neginf=0)
        return csc_array((values, (pattern.rows.astype(np.intc), pattern.columns.astype(np.intc))), (len(y), len(y)))

    @functools.cached_property
    def _pattern(self) -> Pattern:
        return local_pattern(self.course.system, len(self.course.run.work.y))

    def _change(self, t: float, y: Array, here: Array, nudge: Array) -> Array:
        """By central differences; but by the smaller of the two sides where they disagree, as across a jump."""
        forward, backward = self._slopes(t, y + nudge) - here, here - self._slopes(t, y - nudge)
        smaller = np.where(abs(forward) < abs(backward), forward, backward)
        agree = abs(forward - backward) < abs(smaller)
        return np.where(agree, (forward + backward) / 2, smaller)
