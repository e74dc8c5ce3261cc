"""What a user of JAX would write in place of `solve(method="network")` on eight towns, in single precision.

The network is that of `system/network.py`, and its squashing that of `system/squashing.py`. Its biases at each step are
`basis @ biases`: hat functions give stochepi's knots, and the columns 1 and t make time one more input.
With `cores=2`, half of the paths go to each of two JAX devices. With 1, XLA shares out the work itself.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.known_feedback import HORIZON, MOST_DISTANCING, RECOVERY, TOWNS
from stochepi.system.network import Features

BETA, EPS, WEIGHT, ILL = np.array(TOWNS, np.float32).T
PATHS, STEPS, WIDTH = 128, 200, 32
STEP = HORIZON / STEPS
TIME_AS_INPUT = np.column_stack([np.ones(STEPS), np.linspace(-1, 1, STEPS, endpoint=False)]).astype(np.float32)
ROOT_OFFSET = 1e-5
TRIAL_DISTANCING = 0.3  # under which the features are scaled, and at which training starts
WARM_UP, MOMENTUM, MEMORY = 0.03, 0.9, 0.99  # of Adam; the first is a share of its updates


class Weights(NamedTuple):
    """As in a `Network`."""

    first: jax.Array
    second: jax.Array
    last: jax.Array
    biases: jax.Array


def bend(x):
    return (jnp.clip(x, -1, 1) + 1) ** 2 / 4 + jnp.maximum(x - 1, 0)


def distancing(weights, biases, features, s, i):
    """The controls over (path, town), from S and I over the same. The features are S, I and the root of I."""
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(i + np.float32(features.offsets))))
    x = (jnp.concatenate([s, i, root], axis=1) - np.float32(features.centres)) * np.float32(1 / features.scales)
    width = len(weights.second)
    b1, b2, b3 = jnp.split(biases, [width, 2 * width])
    hidden = bend(bend(x @ weights.first + b1) @ weights.second + b2)
    eighth = (hidden @ weights.last[:width] + x @ weights.last[width:] + b3) / 8
    odds = (eighth + jnp.sqrt(eighth**2 + 1)) ** 8
    return MOST_DISTANCING * odds / (odds + 1)


def moved(s, i, u, normals):
    infected = s * i * (BETA * (1 - u) * STEP + EPS * STEP**0.5 * normals)
    return jnp.maximum(s - infected, 0), jnp.maximum(i + infected - RECOVERY * STEP * i, 0)


def start(paths):
    i = jnp.tile(ILL, (paths, 1))
    return 1 - i, i


def mean_cost(weights, basis, features, normals):
    """Of the paths with these normals, which are over (step, path, town)."""

    # Computing a step again on the way back is a fifth faster than keeping its values. Unrolling is slower.
    @partial(jax.checkpoint, prevent_cse=False)
    def advance(state, given):
        biases, normals = given
        u = distancing(weights, biases, features, *state)
        return moved(*state, u, normals), (u**2 + WEIGHT * state[1] ** 2).sum()

    paths = normals.shape[1]
    return jax.lax.scan(advance, start(paths), (basis @ weights.biases, normals))[1].sum() * STEP / paths


def antithetic(key, paths):
    half = jax.random.normal(key, (STEPS, paths // 2, len(TOWNS)))
    return jnp.concatenate([half, -half], axis=1)


def mean_gradient(weights, basis, features, key, cores):
    normals = antithetic(key, PATHS // cores)
    return jax.lax.pmean(jax.grad(mean_cost)(weights, basis, features, normals), "core")


def on_cores(function, cores):
    """`function(weights, key)`, compiled, with a key of its own on each core."""
    mapped = jax.pmap(function, "core", in_axes=(None, 0), out_axes=None, devices=jax.devices()[:cores])
    return lambda weights, keys: jax.block_until_ready(mapped(weights, keys))


def keys_for(cores, seed=0):
    return jax.random.split(jax.random.PRNGKey(seed), cores)


def gradients(weights, basis, features, cores, count):
    """A function that takes so many gradients on fresh paths, all in one compiled call as training would."""

    def repeated(weights, key):
        def once(total, key):
            return jax.tree.map(jnp.add, total, mean_gradient(weights, basis, features, key, cores)), None

        return jax.lax.scan(once, jax.tree.map(jnp.zeros_like, weights), jax.random.split(key, count))[0]

    compiled, keys = on_cores(repeated, cores), keys_for(cores)
    return lambda: compiled(weights, keys)


def trial_features():
    """Those with mean 0 and spread 1 under constant distancing."""

    def advance(state, normals):
        return moved(*state, TRIAL_DISTANCING, normals), jnp.concatenate(state, axis=1)

    states = np.asarray(jax.lax.scan(advance, start(PATHS), antithetic(jax.random.PRNGKey(1), PATHS))[1], float)
    towns = np.arange(len(TOWNS))
    names = tuple(f"{letter}{k}" for letter in "SI" for k in towns)
    layout = names, len(towns) + towns, np.full(len(towns), ROOT_OFFSET)
    unscaled = Features(*layout, None, None).unscaled(states.reshape(-1, len(names)))
    return Features(*layout, unscaled.mean(axis=0), unscaled.std(axis=0))


def first_weights(bias_rows, last_size=0.0):
    """Random hidden layers, under a last one that gives about `TRIAL_DISTANCING`."""
    random, inputs, outputs = np.random.default_rng(0), 3 * len(TOWNS), len(TOWNS)
    shapes = (inputs, WIDTH), (WIDTH, WIDTH), (WIDTH + inputs, outputs)
    first, second, last = (random.normal(size=shape) / np.sqrt(shape[0]) for shape in shapes)
    biases = np.zeros((bias_rows, 2 * WIDTH + outputs))
    biases[0, 2 * WIDTH :] = np.log(TRIAL_DISTANCING / (MOST_DISTANCING - TRIAL_DISTANCING))
    return Weights(*(np.float32(array) for array in (first, second, last * last_size, biases)))


def adam(weights, gradient_at, keys, rate):
    """The weights after an update for each key, at a rate that warms up and then falls as a cosine."""
    updates = len(keys)

    def update(carried, given):
        (weights, means, squares), (key, number) = carried, given
        gradient = gradient_at(weights, key)
        means = jax.tree.map(lambda mean, g: MOMENTUM * mean + (1 - MOMENTUM) * g, means, gradient)
        squares = jax.tree.map(lambda square, g: MEMORY * square + (1 - MEMORY) * g**2, squares, gradient)
        now = rate * jnp.minimum(number / (WARM_UP * updates), 1) * (1 + jnp.cos(jnp.pi * number / updates)) / 2
        now *= jnp.sqrt(1 - MEMORY**number) / (1 - MOMENTUM**number)
        weights = jax.tree.map(lambda w, m, v: w - now * m / (jnp.sqrt(v) + 1e-8), weights, means, squares)
        return (weights, means, squares), None

    zeros = jax.tree.map(jnp.zeros_like, weights)
    return jax.lax.scan(update, (weights, zeros, zeros), (keys, jnp.arange(1.0, updates + 1)))[0][0]


def trained(updates, rate, cores):
    """A policy: the controls over (path, town) from the time, S and I. Each call compiles its training anew."""
    features = trial_features()

    def gradient_at(weights, key):
        return mean_gradient(weights, TIME_AS_INPUT, features, key, cores)

    def train(weights, key):
        return adam(weights, gradient_at, jax.random.split(key, updates), rate)

    weights = jax.device_get(on_cores(train, cores)(first_weights(bias_rows=2), keys_for(cores)))

    @jax.jit
    def policy(t, s, i):
        # A control in training lasts a whole step, so it belongs to that step's middle.
        lateness = 2 * (t - STEP / 2) / HORIZON - 1
        return distancing(weights, weights.biases[0] + lateness * weights.biases[1], features, s, i)

    return policy
