"""The default step, against exact distributions."""

import numpy as np
import pytest
from scipy.stats import norm
from support import GBM, stat

import stochepi as se
from stochepi.montecarlo.histogram import QUANTILES

LEVELS = np.array(list(QUANTILES.values()))
QUANTILE_SEM = np.sqrt(LEVELS * (1 - LEVELS) / 10_000) / norm.pdf(norm.ppf(LEVELS))  # of a standard normal
WALK = se.Model({"x": 0}, noise={"W": {"x": 1}}, signed=["x"])


@pytest.mark.parametrize(("a", "s", "end"), [(0.1, 0.5, 40), (0.1, 0.8, 20), (0, 1, 40)])
def test_the_quantiles_of_geometric_brownian_motion_are_right_within_sampling_error(a, s, end):
    model = se.Model({"I": 1}, {"a": a, "s": s}, drift={"I": "a*I"}, noise={"W": {"I": "s*I"}})
    found = stat(se.ensemble(model, end, seed=1).I.sel(time=end), list(QUANTILES))
    standard = (np.log(found) - (a - s**2 / 2) * end) / (s * end**0.5)
    assert (abs(standard - norm.ppf(LEVELS)) < 3 * QUANTILE_SEM).all()


def test_a_spread_about_a_mean_that_never_moves_is_right():
    model = se.Model({"x": 1000}, drift={"x": "1000 - x"}, noise={"W": {"x": 1}})
    assert stat(se.ensemble(model, 50, seed=1).x, "std")[20:].mean() == pytest.approx(0.5**0.5, rel=0.01)


def test_a_peak_is_right_although_the_states_have_no_bias_at_any_step():
    top = se.ensemble(WALK, 1, seed=1, times=[1], outcomes={"top": "peak(x)"}).top
    assert abs(stat(top, "mean") - (2 / np.pi) ** 0.5) < 3 * stat(top, "sem")  # at the states' step it is 9 short


def test_the_share_of_paths_that_reach_a_level_is_right():
    when = se.ensemble(WALK, 1, seed=1, times=[1], outcomes={"when": "first_time(x > 1)"}).when
    assert when.attrs["defined_share"] == pytest.approx(2 * norm.sf(1), abs=0.014)


def test_leaps_are_shortened_for_an_outcome_too():
    model, outcomes = se.Model({"I": 10**6}, flows=["I ->: I"], noise="demographic"), {"early": "integral(exp(-5*t))"}
    result = se.ensemble(model, 10, paths=100, seed=1, times=[10], outcomes=outcomes)
    assert stat(result.early, "mean") == pytest.approx(0.2, rel=0.005)


def test_the_step_does_not_depend_on_the_order_of_a_sample():
    rates = np.linspace(0, 3, 8192)
    up, down = (
        se.simulate(GBM.replace(s=0.1), 2, paths=len(a), seed=1, times=[2], sample={"a": a}).attrs["dt"]
        for a in (rates, rates[::-1])
    )
    assert 0.5 < up / down < 2  # the first quarter alone would allow several times as much


def test_an_outcome_that_no_affordable_step_can_serve_is_named():
    with pytest.warns(se.StochepiWarning, match="times the bias aimed for in outcome 'early'"):
        se.simulate(WALK, 1, seed=1, outcomes={"early": "integral(exp(-1000*t))"})
