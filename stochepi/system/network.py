"""A small neural network of the state and of time, as plain arrays.

    x  = features of the states
    h1 = bend(x @ first + b1(t))
    h2 = bend(h1 @ second + b2(t))
    y  = [h2, x] @ last + b3(t)

Time enters through the biases alone, which are given at some knots and run straight between them. So a network can
follow any plan exactly, and time costs nothing for each path. `squashing.py` turns the outputs y into controls.
"""

from dataclasses import dataclass

import numpy as np

from stochepi.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Features:
    """What a network reads: each of its states, and then the eighth root of some, centred and scaled.

    The root stands in for the logarithm of a compartment that grows a hundredfold, and stays finite at zero.
    """

    states: tuple[str, ...]
    rooted: Array  # the positions, among `states`, of those that have a root
    offsets: Array  # what is added under each root, which bounds its slope
    centres: Array  # of each feature
    scales: Array

    def unscaled(self, states: Array) -> Array:
        """From states over (..., state), the features before they are centred and scaled."""
        roots = (np.maximum(states[..., self.rooted], 0) + self.offsets) ** 0.125
        return np.concatenate([states, roots], axis=-1)

    def of(self, states: Array) -> Array:
        """The features of states over (..., state)."""
        return np.asarray((self.unscaled(states) - self.centres) / self.scales)


@dataclass(frozen=True, eq=False)
class Network:
    """Two hidden layers of one width, and a direct link from the features to the outputs."""

    features: Features
    first: Array  # over (feature, unit)
    second: Array  # over (unit, unit)
    last: Array  # over (unit and then feature, output)
    biases: Array  # over (knot, first layer's unit and then second's and then output)

    @property
    def width(self) -> int:
        """The units in a hidden layer."""
        return len(self.second)

    def outputs(self, states: Array, position: Array) -> Array:
        """At states over (..., state), and at times that are given as fractional positions among the knots."""
        knot = np.clip(np.floor(position).astype(int), 0, len(self.biases) - 1)
        before, after = self.biases[knot], self.biases[np.minimum(knot + 1, len(self.biases) - 1)]
        biases = before + np.asarray(position - knot)[..., None] * (after - before)
        b1, b2, b3 = np.split(biases, [self.width, 2 * self.width], axis=-1)
        x = self.features.of(states)
        hidden = bend(bend(x @ self.first + b1) @ self.second + b2)
        return np.asarray(hidden @ self.last[: self.width] + x @ self.last[self.width :] + b3)


def bend(x: Array) -> Array:
    """max(x, 0), with a parabola in place of the corner between -1 and 1. It takes no division and no exponential."""
    return np.asarray((np.clip(x, -1, 1) + 1) ** 2 / 4 + np.maximum(x - 1, 0))
