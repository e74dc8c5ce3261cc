"""Small smooth programmes by scipy's SLSQP, with central differences for their slopes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from stochepi.numerics.arrays import Array

_DIFFERENCE = 1e-6  # for unknowns of order one, near where rounding and truncation balance
_STOPPING_GAIN = 1e-11  # about the noise in those differences
_LEAST_ITERATIONS, _ITERATIONS_PER_UNKNOWN = 30, 4  # a quasi-Newton method learns about one direction in each
_FEASIBLE = 1e-7  # under the slack that plans are allowed
_NO_DESCENT = 8  # the status of a line search that fails, which at _STOPPING_GAIN is the differences' own noise
_KEPT_VALUES, _KEPT_SLOPES = 4, 2  # scipy asks for the objective and each group of constraints in turn


class Minimum(NamedTuple):
    """Where a search ended."""

    x: Array
    value: float
    multipliers: Array  # per constraint
    failure: str = ""


class SmoothProgramme:
    """`function` gives the objective and then the constraints. Those marked `equal` must be 0, the rest at most 0."""

    def __init__(self, function: Callable[[Array], Array], low: Array, high: Array, equal: Array) -> None:
        self.function, self.low, self.high = function, low, high
        self.equalities, self.inequalities = 1 + np.flatnonzero(equal), 1 + np.flatnonzero(~equal)  # rows
        self.rows = 1 + len(equal)
        self.values = functools.lru_cache(_KEPT_VALUES)(lambda *x: function(np.array(x)))
        self.slopes = functools.lru_cache(_KEPT_SLOPES)(self._slopes)

    def minimum(self, start: Array) -> Minimum:
        """The least objective within the constraints."""
        constraints = []
        for kind, rows in (("eq", self.equalities), ("ineq", self.inequalities)):
            if len(rows):
                constraints.append(
                    {
                        "type": kind,
                        "fun": lambda x, rows=rows: -self.values(*x)[rows],
                        "jac": lambda x, rows=rows: -self.slopes(*x)[rows],
                    }
                )
        result = scipy.optimize.minimize(
            lambda x: self.values(*x)[0],
            start,
            method="SLSQP",
            jac=lambda x: self.slopes(*x)[0].copy(),
            bounds=list(zip(self.low, self.high, strict=True)),
            constraints=constraints,
            options=self._options(),
        )
        found, multipliers = self.values(*result.x), np.zeros(self.rows)
        multipliers[np.append(self.equalities, self.inequalities)] = getattr(result, "multipliers", 0)
        violation = np.append(abs(found[self.equalities]), found[self.inequalities]).max(initial=0)
        solved = violation < _FEASIBLE and (result.success or getattr(result, "status", None) == _NO_DESCENT)
        failure = "" if solved else f"SLSQP ended with: {result.message}"
        return Minimum(result.x, float(found[0]), multipliers[1:], failure)

    def least_violation(self, start: Array) -> Minimum:
        """The point whose worst violation is least. That violation is one more unknown, the last of y."""
        rows = np.append(np.arange(1, self.rows), self.equalities)  # an equality can be broken either way
        signs = np.repeat([1, -1], [self.rows - 1, len(self.equalities)])
        within = {
            "type": "ineq",
            "fun": lambda y: y[-1] - signs * self.values(*y[:-1])[rows],
            "jac": lambda y: np.column_stack([-signs[:, None] * self.slopes(*y[:-1])[rows], np.ones(len(rows))]),
        }
        result = scipy.optimize.minimize(
            lambda y: y[-1],
            np.append(start, max((signs * self.values(*start)[rows]).max(), 0)),
            method="SLSQP",
            jac=lambda y: np.eye(len(y))[-1],
            bounds=[*zip(self.low, self.high, strict=True), (0, np.inf)],
            constraints=within,
            options=self._options(),
        )
        x = result.x[:-1]
        return Minimum(x, float(self.values(*x)[0]), np.zeros(self.rows - 1))

    def _options(self) -> dict[str, float]:
        return {"ftol": _STOPPING_GAIN, "maxiter": _LEAST_ITERATIONS + _ITERATIONS_PER_UNKNOWN * len(self.low)}

    def _slopes(self, *x: float) -> Array:
        columns = []
        for shift in np.eye(len(x)) * _DIFFERENCE:
            above, below = np.minimum(x + shift, self.high), np.maximum(x - shift, self.low)
            columns.append((self.function(above) - self.function(below)) / ((above - below).sum() or 1))
        return np.column_stack(columns)
