"""Untrained networks, for testing what runs them."""

import numpy as np

from stochepi.system.network import Features, Network


def random_network(states, outputs, knots=1, seed=0, width=32, size=1.0):
    """Every other state has a root, and states of about this `size` give features of about 1."""
    rng = np.random.default_rng(seed)
    rooted = np.arange(0, len(states), 2)
    sizes = np.append(np.full(len(states), float(size)), np.full(len(rooted), size**0.125))
    features = Features(tuple(states), rooted, np.full(len(rooted), size / 100), sizes / 2, sizes / 2)

    def weights(rows, columns):
        return rng.normal(size=(rows, columns)) / np.sqrt(rows)

    count = len(sizes)
    biases = rng.normal(size=(knots, 2 * width + outputs)) / 2
    return Network(features, weights(count, width), weights(width, width), weights(width + count, outputs), biases)
