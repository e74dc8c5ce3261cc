"""The axes in which a policy is trained: whitened features, shapes in time, and outputs of like effect.

Whitening makes training blind to any rotation or change of units of the states. The axes only turn gradients and
steps, so each round may take new ones from where the paths now go.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.network.training_paths import Candidate, Slopes
from stochepi.numerics.arrays import Array

_LEAST_VARIANCE = 3e-3  # of a feature's: paths that lie on a curve would otherwise magnify every step off it
_DECISION_GAIN = 0.2  # of a decision's range, for a step that moves an output by 1


@dataclass(frozen=True)
class DescentAxes:
    """A policy is four matrices here: one for each layer, with its biases as further rows, and the decisions."""

    centre: Array  # of the features
    whitening: Array
    basis: Array  # over (knot, shape)
    gains: Array  # of the outputs

    def matrices(self, slopes: Slopes) -> list[Array]:
        """A gradient in these axes."""
        first, second, last, biases = (array.astype(float) for array in slopes.network)
        width = len(second)
        in_time, at_all_times = self.basis.T @ biases, biases.sum(axis=0)
        first = self.whitening @ (first - np.outer(self.centre, at_all_times[:width]))
        direct = self.whitening @ (last[width:] - np.outer(self.centre, at_all_times[2 * width :]))
        return [
            np.vstack([first, in_time[:, :width]]),
            np.vstack([second, in_time[:, width : 2 * width]]),
            np.vstack([last[:width], direct, in_time[:, 2 * width :]]) * self.gains,
            slopes.decisions[:, None] * _DECISION_GAIN,
        ]

    def moved(self, candidate: Candidate, step: Sequence[Array]) -> Candidate:
        """After a step in these axes."""
        network, features = candidate.network, len(self.centre)
        width, of_last = network.width, step[2] * self.gains
        first, direct = self.whitening @ step[0][:features], self.whitening @ of_last[width : width + features]
        biases = self.basis @ np.hstack([step[0][features:], step[1][width:], of_last[width + features :]])
        biases -= np.concatenate([self.centre @ first, np.zeros(width), self.centre @ direct])
        network = dataclasses.replace(
            network,
            first=network.first + first,
            second=network.second + step[1][:width],
            last=network.last + np.vstack([of_last[:width], direct]),
            biases=network.biases + biases,
        )
        decisions = np.clip(candidate.decisions + step[3][:, 0] * _DECISION_GAIN, 0, 1)
        return dataclasses.replace(candidate, network=network, decisions=decisions)

    def with_hidden_units(self, candidate: Candidate, rng: np.random.Generator) -> Candidate:
        """The same policy, with random hidden layers for the last one to draw on."""
        width, features, shapes = candidate.network.width, len(self.centre), self.basis.shape[1]
        first, second = np.zeros((features + shapes, width)), np.zeros((width + shapes, width))
        first[:features] = rng.normal(size=(features, width)) / np.sqrt(features)
        first[features : features + 2] = rng.normal(size=(min(shapes, 2), width)) * 0.6  # the constant, and time
        second[:width] = rng.normal(size=(width, width)) * np.sqrt(2 / width)
        last = np.zeros((width + features + shapes, len(self.gains)))
        return self.moved(candidate, [first, second, last, np.zeros((len(candidate.decisions), 1))])


def descent_axes(features: Array, weights: Array, basis: Array, gains: Array) -> DescentAxes:
    """From the features of visited states over (point, feature), and each point's share."""
    centre = weights @ features
    covariance = (features - centre).T @ ((features - centre) * weights[:, None])
    variances, directions = np.linalg.eigh(covariance)
    least = _LEAST_VARIANCE * max(variances.mean(), 1.0)
    return DescentAxes(centre, directions / np.sqrt(np.maximum(variances, 0) + least) @ directions.T, basis, gains)
