"""The draws against scipy's distributions, quantile by quantile."""

import numba
import numpy as np
import pytest
import scipy.stats

from stochepi.montecarlo.binomial import POISSON_TRIALS, WORK_ROWS, binomial_quantile, fill_binomials
from stochepi.native.instructions import pointer
from stochepi.native.source import LANES, STRIDE

SIZES = [1, 2, 3, 7, 13, 30, 100, 1000, 10**4, 10**6, 10**9]
CHANCES = [1e-12, 1e-9, 1e-6, 1e-3, 0.006, 0.02, 0.2, 0.4999, 0.5, 0.51, 0.9, 1 - 1e-3, 1 - 1e-8]
RANDOM = np.random.default_rng(1)
# The chance beyond each uniform number, and its side: evenly spread, and then out to 1e-15.
TAILS = np.concatenate([RANDOM.uniform(0, 0.5, 6 * LANES), 10 ** RANDOM.uniform(-15, -2, 2 * LANES)])
UPPER = RANDOM.random(len(TAILS)) < 0.5


@numba.njit
def fill(counts, trials, chances, words, finer, space):
    for start in range(0, len(counts), LANES):
        at = pointer(counts, start), pointer(trials, start), pointer(chances, start), pointer(words, start)
        if fill_binomials(at[0], at[1], at[2], at[3], pointer(space, 0), LANES):
            for i in range(start, start + LANES):
                if np.isnan(counts[i]):
                    counts[i] = binomial_quantile(trials[i], chances[i], words[i], finer[i])


def quantiles(trials, chances, tails=TAILS, upper=UPPER):
    whole, part = np.divmod(tails * 2.0**32, 1)
    words, finer = np.where(upper, 2**31 - 1 - whole, whole - 2**31).astype(np.int32), np.where(upper, 1 - part, part)
    counts, space = np.empty(len(tails)), np.zeros((WORK_ROWS, STRIDE), np.float32)
    fill(counts, trials + 0 * tails, chances + 0 * tails, words, finer, space)
    return counts


def assert_inverts(law, counts):
    """Each count's own share of the distribution holds its uniform number, but for single precision's rounding."""
    outer = np.where(UPPER, law.sf(counts), law.cdf(counts - 1))
    inner = np.where(UPPER, law.sf(counts - 1), law.cdf(counts))
    slack = np.where(TAILS > 2.0**-11, 1e-6, 1e-6 * TAILS)
    assert (counts % 1 == 0).all() and (outer <= TAILS + slack).all() and (inner >= TAILS - slack).all()


@pytest.mark.parametrize("n", SIZES)
def test_binomial_draws_invert_their_law_far_into_the_tails(n):
    for p in [*CHANCES, *(mean / n for mean in (0.5, 5.9, 6.1, 12, 40) if mean < n)]:
        assert_inverts(scipy.stats.binom(n, p), quantiles(n, p))


@pytest.mark.parametrize("mean", [1e-13, 1e-5, 0.3, 5.999, 6, 11, 300, 1e5])
def test_poisson_draws_invert_their_law(mean):
    assert_inverts(scipy.stats.poisson(mean), quantiles(POISSON_TRIALS, mean / POISSON_TRIALS))


def test_a_lane_does_not_depend_on_its_neighbours():
    random = np.random.default_rng(2)
    n, p = np.floor(10 ** random.uniform(-0.3, 6, len(TAILS))), random.permutation(np.resize(CHANCES, len(TAILS)))
    counts = quantiles(n, p)
    assert_inverts(scipy.stats.binom(n, p), counts)
    order = np.argsort(n * np.minimum(p, 1 - p))
    assert (quantiles(n[order], p[order], TAILS[order], UPPER[order]) == counts[order]).all()


def test_certain_and_impossible_draws_are_so_and_a_nan_is_passed_on():
    assert (quantiles(10**9, 1.0) == 10**9).all() and (quantiles(10**9, 0.0) == 0).all()
    assert (quantiles(0, np.nan) == 0).all() and np.isnan(quantiles(5, np.nan)).all()
