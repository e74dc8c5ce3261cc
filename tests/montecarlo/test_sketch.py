"""Sketches against numpy's statistics of the same values."""

import numpy as np
import pytest

from stochepi.montecarlo.histogram import QUANTILES
from stochepi.montecarlo.sketch import add_rows, empty_sketch, merge_sketches, moments_of, quantiles_of

N = 3000
# Each with the most that the bound may be, as a share of the range.
SAMPLES = {
    "normal": (lambda r: r.normal(5, 1, N), 1 / 64),
    "about zero": (lambda r: r.normal(0, 1, N), 1 / 64),
    "narrow": (lambda r: r.normal(-1e9, 1, N), 1 / 64),
    "rising": (lambda r: np.sort(r.lognormal(0, 3, N)), 1 / 64),
    "huge": (lambda r: 1e300 * r.random(N), 1 / 64),
    "tiny": (lambda r: 1e-300 * r.random(N), 1 / 64),
    "signed decades": (lambda r: r.choice([-1, 0, 1], N) * 10 ** r.uniform(-150, 150, N), 1 / 64),
    "dying out or large": (lambda r: (r.random(N) < 0.6) * r.poisson(80_000, N) * 1.0, 1 / 64),
    "a few people": (lambda r: r.poisson(20, N) * 1.0, 1e-13),
    "on a bound": (lambda r: np.where(r.random(N) < 0.97, 0.8, 0.8 * r.random(N)), 0),
    "zero": (lambda r: np.zeros(N), 0),
    "two": (lambda r: np.array([1.5, -2.0]), 1e-13),
    "three": (lambda r: np.array([1.5, 0.3, -2.0]), 1 / 64),
}


def sketch_of(values, chunk):
    total = empty_sketch(1, 256, 2**32)
    for start in range(0, len(values), chunk):
        part = empty_sketch(1, 256, chunk)
        add_rows(part, 0, values[None, start : start + chunk])
        merge_sketches(total, part)
    return total


@pytest.mark.parametrize("name", SAMPLES)
def test_a_sketch_gives_the_moments_and_bounds_the_error_of_its_quantiles(name):
    draw, share = SAMPLES[name]
    values = draw(np.random.default_rng(1))
    sketch, size = sketch_of(values, 700), abs(values).max() or 1.0
    found, bound = (x[:, 0] for x in quantiles_of(sketch))
    assert (abs(found - np.quantile(values, list(QUANTILES.values()))) <= bound).all()
    assert bound.max() <= share * np.ptp(values)
    mean, std, _, least, most = moments_of(sketch.moments)[:, 0]
    assert mean / size == pytest.approx((values / size).mean(), abs=1e-14)
    assert std / size == pytest.approx((values / size).std(ddof=1), rel=1e-6, abs=1e-15)
    assert (least, most) == (values.min(), values.max())
    assert np.array_equal(sketch.counts, sketch_of(values[::-1], 1100).counts)


def test_a_series_without_values_has_no_statistics():
    sketch = sketch_of(np.zeros(0), 10)
    assert np.isnan(quantiles_of(sketch)).all()
    assert np.isnan(moments_of(sketch.moments)).all()
