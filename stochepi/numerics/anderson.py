"""Anderson's acceleration of a fixed-point iteration."""

import numpy as np

from stochepi.numerics.arrays import Array

_LEAST_SINGULAR_VALUE = 1e-10  # relative; remembered steps soon become dependent, and their mix would be noise


class Anderson:
    """Remembers some steps, and proposes the mix of them whose corrections cancel best."""

    def __init__(self, memory: int) -> None:
        self.memory = memory
        self.steps: list[Array] = []
        self.corrections: list[Array] = []

    def step(self, correction: Array, weights: Array, damping: float) -> Array:
        """The step to take, given the plain iteration's `correction`. Report the one taken to `took`."""
        self.corrections = [*self.corrections[-self.memory :], correction.copy()]
        if not self.steps:
            return damping * correction
        changes = np.diff(self.corrections, axis=0)
        scaled = changes * weights
        # einsum, since a threaded BLAS would make the sums depend on the machine's thread count.
        gram = np.einsum("in,jn->ij", scaled, scaled)
        target = np.einsum("in,n->i", scaled, correction * weights)
        mix = (
            np.linalg.lstsq(gram, target, rcond=_LEAST_SINGULAR_VALUE)[0]
            if np.isfinite(gram).all()
            else np.zeros(len(gram))
        )
        step: Array = damping * correction - np.einsum("i,in->n", mix, damping * changes + self.steps)
        return step

    def took(self, step: Array) -> Array:
        """Records a step, and returns it."""
        self.steps = [*self.steps[1 - self.memory :], step]
        return step
