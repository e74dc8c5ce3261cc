"""Projected L-BFGS within a box, for many separate problems at once. Each is a column, with its own memory."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochepi.io.interrupts import check_cancelled
from stochepi.numerics.arrays import Array

Function = Callable[[Array], tuple[Array, Array]]  # from points over (variable, column), the values and gradients

_MEMORY = 8  # pairs of steps and changes in the gradient
_SUFFICIENT = 1e-4  # of the fall that the gradient promises, for a step to be taken
_SHRINKING, _GROWTH = 0.3, 3.0  # of a column's step length, after a step that failed or that succeeded
_LEAST_CURVATURE = 1e-6  # the cosine between a step and its change in the gradient, for the pair to be remembered
_WINDOW = 10  # iterations over which progress is judged


class Minimum(NamedTuple):
    """Where a descent ended."""

    point: Array
    value: Array
    late_fall: Array  # during the second half of the iterations. If errors fall as 1/k or faster, less is left
    settled: bool

    def or_better(self, other: "Minimum") -> "Minimum":
        """With the point and value of another in the columns where that is lower."""
        is_lower = other.value < self.value
        return self._replace(point=np.where(is_lower, other.point, self.point), value=np.fmin(self.value, other.value))


def descend(
    function: Function,
    start: Array,
    box: tuple[Array, Array],
    *,
    first_scale: float,
    iterations: int,
    is_settled: Callable[[Array, Array], bool] | None = None,
) -> Minimum:
    """Takes one evaluation for each iteration: a column whose step fails stays where it is, and tries a shorter one.

    `first_scale` is a guess at the inverse of the curvature. `is_settled` gets the values and their recent fall.
    """
    x = np.clip(start, *box)
    value, gradient = _finite(function, x)
    memory, length, history = _Memory(np.full(len(value), first_scale)), np.ones(len(value)), [value]
    settled, failures = False, np.zeros(len(value))
    while len(history) <= iterations and not settled:
        check_cancelled()
        free = ~(((x <= box[0]) & (gradient > 0)) | ((x >= box[1]) & (gradient < 0)))
        trial = np.clip(x - length * (memory.times(gradient * free) * free), *box)
        new_value, new_gradient = _finite(function, trial)
        step = trial - x
        promise = np.maximum(-_dot(gradient, step), 0)
        is_better = new_value <= value - _SUFFICIENT * promise
        is_finite = np.isfinite(new_value)
        memory.learn(step * is_finite, (new_gradient - gradient) * (step != 0), is_better)
        x, gradient = np.where(is_better, trial, x), np.where(is_better, new_gradient, gradient)
        value = np.where(is_better, new_value, value)
        length = np.where(is_better, np.minimum(length * _GROWTH, 1), length * _SHRINKING)
        history.append(value)
        failures = np.where(is_better, 0, failures + 1)
        if is_settled and len(history) > _WINDOW:
            # A column whose steps are still too long to succeed has not fallen, but it has all their promise left.
            unmet = np.where(failures >= _WINDOW / 2, promise, 0)
            settled = is_settled(value, _fall(history[-1 - _WINDOW], value) + unmet)
    return Minimum(x, value, _fall(history[len(history) // 2], value), settled)


def _fall(before: Array, after: Array) -> Array:
    return np.where(before == after, 0, before - after)


def _finite(function: Function, x: Array) -> tuple[Array, Array]:
    """A point at which the function has no value or no gradient counts as infinitely high."""
    value, gradient = function(x)
    is_usable = np.isfinite(value) & np.isfinite(gradient.sum(axis=0))
    if is_usable.all():
        return value, gradient
    return np.where(is_usable, value, np.inf), np.where(is_usable, gradient, 0)


def _dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("vc,vc->c", a, b))


class _Memory:
    """The inverse of each column's Hessian, as its last steps show it. Single precision is enough, and quicker."""

    def __init__(self, scale: Array) -> None:
        self._scale = scale
        self._pairs: list[tuple[Array, Array]] = []

    def learn(self, step: Array, change: Array, succeeded: Array) -> None:
        product, squares = _dot(step, change), _dot(change, change)
        is_curved = product > _LEAST_CURVATURE * np.sqrt(_dot(step, step) * squares)
        # Where the function is straight or bends down, only longer steps can tell how far to go.
        longer = self._scale * np.where(succeeded & step.any(axis=0), _GROWTH, 1)
        self._scale = np.divide(product, squares, out=longer, where=is_curved)
        weight = 1 / np.sqrt(np.where(is_curved, product, np.inf))  # so that the product of each pair is 1
        step, change = ((x * weight).astype(np.float32) for x in (step, change))
        self._pairs = [*self._pairs[1 - _MEMORY :], (step, change)]

    def times(self, gradient: Array) -> Array:
        q, shares = gradient.astype(np.float32), []
        for step, change in reversed(self._pairs):
            shares.append(_dot(step, q))
            q -= shares[-1] * change
        q *= self._scale.astype(np.float32)
        for (step, change), share in zip(self._pairs, reversed(shares), strict=True):
            q += (share - _dot(change, q)) * step
        return np.asarray(np.nan_to_num(q, copy=False))
