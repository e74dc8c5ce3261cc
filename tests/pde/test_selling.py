"""Selling's decomposition of a covariance."""

import numpy as np
import pytest

from stochepi.native.jit import kernel
from stochepi.pde.selling import decompose


@kernel
def selling(a, room, base, weights, offsets):
    decompose(a, len(a), room, base, weights, offsets)


@pytest.mark.parametrize("d", [2, 3])
def test_wide_offsets_carry_the_correlation_with_no_negative_weight(d):
    for factor in np.random.default_rng(d).normal(size=(50, d, d + 3)):
        a, weights, offsets = factor @ factor.T, np.zeros(6), np.zeros((6, d), np.int8)
        selling(a.copy(), np.full(3, 4), np.zeros((4, 3), np.int64), weights, offsets)
        left = a - np.einsum("k,ki,kj->ij", weights, offsets, offsets)
        assert weights.min() >= 0 and np.diag(left).min() > -1e-9
        np.testing.assert_allclose(left, np.diag(np.diag(left)), atol=1e-9)
