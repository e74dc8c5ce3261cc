"""Quantiles of streams, against numpy's of the same values."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import stat

import stochepi as se
from stochepi.montecarlo.bins import choose_bins
from stochepi.montecarlo.chunks import run_jobs
from stochepi.montecarlo.histogram import QUANTILES
from stochepi.montecarlo.jobs import Summarise

LEVELS = list(QUANTILES.values())
N = 20_000
# Each kind of values, and the largest relative error that its quantiles may have.
KINDS = {
    "heavy tail": (lambda r: r.pareto(0.2, N), 1 / 128),
    "zero or millions": (lambda r: (r.random(N) < 0.7) * r.normal(8e6, 1e3, N), 1e-6),
    "small or millions": (lambda r: np.where(r.random(N) < 0.4, r.exponential(2, N), 8e6), 1 / 128),
    "signed and heavy": (lambda r: r.standard_cauchy(N) ** 3, 1 / 128),
    "about zero": (lambda r: r.normal(0, 1, N), 1 / 128),
    "six hundred decades": (lambda r: 10 ** r.uniform(-300, 300, N), 1 / 64),
    "signed decades": (lambda r: r.choice([-1, 0, 1], N) * 10 ** r.uniform(-150, 150, N), 1 / 64),
    "narrow": (lambda r: r.normal(1e9, 1, N), 1e-11),
    "narrow and negative": (lambda r: r.normal(-1e9, 1, N), 1e-11),
    "narrow with outliers": (lambda r: np.where(r.random(N) < 0.002, 1e3, r.normal(1e9, 1, N)), 1e-11),
    "whole": (lambda r: r.poisson(20, N) - 18.0, 0),
    "on a bound": (lambda r: np.where(r.random(N) < 0.97, 0.8, 0.8 * r.random(N)), 0),
}


@dataclass(frozen=True)
class Given:
    """A source whose paths end with given values."""

    values: np.ndarray

    def run(self, first, count, histograms):
        return None, self.values[None, first : first + count]


def summary(values, pilot, chunk=4096):
    (answer,) = run_jobs([Summarise(Given(values), choose_bins(pilot[None]))], len(values), chunk, workers=1)
    return answer["values"][0], answer["error"][0]


@pytest.mark.parametrize("kind", KINDS)
def test_quantiles_of_sorted_values_have_a_small_relative_error(kind):
    draw, most = KINDS[kind]
    values = np.sort(draw(np.random.default_rng(1)))
    model = se.Model({"x": 1}, noise={"W": {"x": 0}}, signed=["x"])
    settings = {"paths": N, "dt": 1, "seed": 1, "method": "euler", "times": [1], "outcomes": {"last": "final(x)"}}
    result, exact = se.ensemble(model, 1, sample={"x": values}, **settings), np.quantile(values, LEVELS)
    for x in (result.x[:, 0], result["last"]):
        np.testing.assert_allclose(stat(x, list(QUANTILES)), exact, rtol=most)
        assert abs(stat(x, list(QUANTILES)) - exact).max() <= x.attrs["quantile_error"]
        size = abs(values).max()
        assert stat(x, "std") == pytest.approx(np.std(values / size, ddof=1) * size, rel=1e-6)


magnitudes = st.floats(1e-70, 1e70)
clusters = st.lists(st.tuples(magnitudes | st.just(0.0), st.sampled_from([-1, 1]), st.floats(0, 3)), min_size=1)


def mixture(parts, size, seed):
    random = np.random.default_rng(seed)
    level, sign, width = np.array(parts)[random.integers(len(parts), size=size)].T
    return sign * level * np.exp(width * random.normal(size=size))


@settings(max_examples=150)
@given(clusters, clusters, st.integers(0, 100))
def test_the_error_is_small_and_bounded_however_wrong_the_pilot(parts, pilot_parts, seed):
    values, pilot = mixture(parts, 3001, seed), mixture(pilot_parts, 100, seed)
    (found, error), exact = summary(values, pilot, chunk=1024), np.quantile(values, LEVELS)
    np.testing.assert_allclose(found[5:], exact, rtol=1 / 64)
    assert abs(found[5:] - exact).max() <= error
    assert np.array_equal(summary(values[::-1], pilot, chunk=512)[0][5:], found[5:])


def test_a_chunk_may_put_more_values_in_a_bin_than_a_short_counter_holds():
    values = np.repeat([0.0, 1.5, 7.0], [70_000, 140_000, 70_000])
    assert list(summary(values, values[::300], chunk=2**19)[0][[5, 7, 9]]) == pytest.approx([0, 1.5, 7], rel=1 / 512)


def test_a_rising_sample_gives_the_median_of_its_paths_on_any_workers():
    model = se.Model({"S": 990, "I": 10}, {"b": 0.5}, flows=["S -> I: b*S*I/1000", "I ->: 0.2*I"], noise="demographic")
    settings = {"paths": N, "dt": 0.25, "seed": 1, "times": [20, 40], "sample": {"b": np.linspace(0.2, 0.8, N)}}
    exact, result = se.simulate(model, 40, **settings), se.ensemble(model, 40, workers=1, **settings)
    for name in ("S", "I"):
        np.testing.assert_allclose(stat(result[name], list(QUANTILES)), exact[name].quantile(LEVELS, "path"), 1 / 128)
    assert se.ensemble(model, 40, workers=3, **settings).identical(result)


def test_sampled_odes_give_the_quantiles_of_the_exact_solution():
    rates, model = np.linspace(1, -1, 1100), se.Model({"x": 1}, {"a": 0}, drift={"x": "a*x"})
    result = se.ensemble(model, 10, paths=len(rates), times=[10], sample={"a": rates})
    np.testing.assert_allclose(stat(result.x, list(QUANTILES))[:, 0], np.quantile(np.exp(10 * rates), LEVELS), 1 / 128)


def test_an_outcome_that_the_pilot_never_meets_still_has_good_quantiles():
    values = np.where(np.arange(N) % 500 == 0, np.geomspace(1e-3, 1e3, N), np.nan)
    found, _ = summary(values, pilot=np.full(1024, np.nan))
    np.testing.assert_allclose(found[5:], np.nanquantile(values, LEVELS), rtol=1 / 128)


def test_arrays_of_one_length_are_drawn_together_and_others_apart():
    model = se.Model({"x": 1}, {"a": 0, "b": 0, "c": 0}, drift={"x": "a*x"})
    drawn = se.simulate(model, 1, paths=200, seed=1, times=[1], sample={"a": [1, 2], "b": [3, 4], "c": [5, 6, 7]})
    assert set(zip(drawn.a.values, drawn.b.values, drawn.c.values, strict=True)) == {
        (a, a + 2, c) for a in (1, 2) for c in (5, 6, 7)
    }
