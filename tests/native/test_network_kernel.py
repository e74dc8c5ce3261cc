import numpy as np
import pytest
from random_networks import random_network

from stochepi.native import network_kernel
from stochepi.native.instructions import address_of, pointer
from stochepi.native.jit import kernel
from stochepi.native.network_kernel import activations_at, apply_network


@kernel
def apply_to_rows(layers, w, places, n, knot, later, kept, scratch):
    room = activations_at(layers, address_of(kept))
    apply_network(layers, address_of(w), pointer(places, 0), n, knot, later, room, address_of(scratch))


@pytest.mark.parametrize(("states", "outputs", "columns"), [(1, 1, 1), (3, 2, 64), (21, 17, 37)])
def test_the_kernel_gives_what_numpy_gives(states, outputs, columns):
    network = random_network([f"x{k}" for k in range(states)], outputs, knots=3, seed=states)
    layers, _arrays = network_kernel.packed_network(network)
    w = np.random.default_rng(1).uniform(0, 2, (states + outputs, 64))
    kept = network_kernel.aligned_floats(network_kernel.activation_floats(layers))
    scratch = network_kernel.aligned_floats(network_kernel.scratch_floats(layers))
    apply_to_rows(layers, w, 64 * np.arange(len(w)), columns, 1, 0.25, kept, scratch)
    expected = network.outputs(w[:states, :columns].T, np.array(1.25))
    assert abs(w[states:, :columns].T - expected).max() < 2e-5
