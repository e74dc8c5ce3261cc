"""The counter-based generator."""

import numpy as np
import pytest
import scipy.stats

from stochepi.montecarlo.philox import normals, philox, uniforms
from stochepi.native.jit import kernel


def plain_philox(counter, key):
    """Philox4x32-10 from its definition."""
    (a, b, c, d), (k0, k1) = counter, key
    for _ in range(10):
        (high0, low0), (high1, low1) = divmod(0xD2511F53 * a, 2**32), divmod(0xCD9E8D57 * c, 2**32)
        a, b, c, d = high1 ^ b ^ k0, low1, high0 ^ d ^ k1, low0
        k0, k1 = (k0 + 0x9E3779B9) % 2**32, (k1 + 0xBB67AE85) % 2**32
    return a, b, c, d


@kernel
def words(seed, path, index, stream):
    return philox(seed, path, index, stream)


def test_the_plain_version_gives_the_published_answers():
    assert plain_philox([0] * 4, [0] * 2) == (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)
    assert plain_philox([2**32 - 1] * 4, [2**32 - 1] * 2) == (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)


def test_philox_matches_the_plain_version():
    for k0, k1, path, low, high, stream in np.random.default_rng(0).integers(2**31, size=(200, 6)).tolist():
        found = words(np.uint64(k1 << 33 | k0), 2 * path, high << 32 | low, stream)
        assert tuple(w % 2**32 for w in found) == plain_philox((2 * path, low, high, stream), (k0, 2 * k1))


def test_normals_are_box_muller_of_those_words():
    for path, z in enumerate(normals(7, 0, 300, 2)):
        a, b, _, _ = plain_philox((path, 0, 0, 0), (7, 0))
        radius = np.sqrt(-2 * np.log((a % 2**31 + 0.5) / 2**31)) * (-1 if b >> 31 else 1)
        angle = np.pi * ((b + 2**30) % 2**31 - 2**30) / 2**31
        assert z == pytest.approx([radius * np.cos(angle), radius * np.sin(angle)], abs=1e-5)


@pytest.fixture(scope="module")
def z():
    return normals(1, 0, 20_000, 1000)


def test_normals_have_the_normal_distribution(z):
    x = z.ravel()
    counts = np.bincount((scipy.stats.norm.cdf(x[:4_000_000]) * 1000).astype(int))
    assert scipy.stats.chisquare(counts).pvalue > 0.001
    square = x * x
    scores = [x.mean(), (square.mean() - 1) / 2**0.5, (square * x).mean() / 15**0.5, ((square**2).mean() - 3) / 96**0.5]
    assert max(map(abs, scores)) * len(x) ** 0.5 < 4


@pytest.mark.parametrize("cut", [3, 4, 4.75])
def test_both_tails_are_as_heavy_as_they_should_be(z, cut):
    for count in ((z > cut).sum(), (z < -cut).sum()):
        assert scipy.stats.binomtest(int(count), z.size, scipy.stats.norm.sf(cut)).pvalue > 0.001


def test_normals_are_independent_across_steps_paths_and_seeds(z):
    x = z[:4000]
    pairs = [(x[:, lag:], x[:, :-lag]) for lag in (1, 2, 3, 4, 8)] + [(x[1:], x[:-1]), (x[256:], x[:-256])]
    for a, b in [*pairs, (x, normals(2, 0, 4000, 1000))]:
        for product in (a * b, (a * a - 1) * (b * b - 1) / 2):
            assert abs(product.mean()) * product.size**0.5 < 4


def test_a_path_does_not_depend_on_its_neighbours(z):
    assert np.array_equal(normals(1, 777, 3, 10, skip=5), z[777:780, 5:15])


def test_uniforms_are_uniform():
    assert scipy.stats.kstest(uniforms(3, 0, 200_000, 5), "uniform").pvalue > 0.001
