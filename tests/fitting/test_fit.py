"""Fits and their intervals."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr

import stochepi as se
from examples.boarding_school import COUNTS

SCHOOL = se.Model({"S": "763 - I", "I": 1}, {"beta": 1, "gamma": 1}, flows=["S -> I: beta*S*I/763", "I ->: gamma*I"])
TOWN = se.Model(
    {"S": "N - I", "I": 20}, {"beta": 0.4, "gamma": 0.2, "N": 10_000}, flows=["S -> I: beta*S*I/N", "I ->: gamma*I"]
)
RATES = {"beta": (0, 5), "gamma": (0, 5)}
TRUTH = se.simulate(TOWN, 60, times=np.arange(61))
NEW = -TRUTH.S.diff("time")


def test_the_boarding_school_fit():
    result = se.fit(SCHOOL, COUNTS, observe={"in_bed": "I"}, free=RATES, start="1978-01-21")
    assert result.parameters == pytest.approx({"beta": 1.669226, "gamma": 0.443450}, rel=1e-5)
    assert (
        result.loss == pytest.approx(4121.94, rel=1e-5) and result.model.parameters["beta"] == result.parameters["beta"]
    )


def test_the_eyam_fit(shared):
    model = se.Model({"S": 254, "I": 7}, {"beta": 0.5, "gamma": 1}, flows=["S -> I: beta*S*I", "I ->: gamma*I"])
    result = se.fit(
        model, shared / "eyam_1666.csv", observe={"S": "S", "I": "I"}, free={"beta": (0, 1), "gamma": (0, 10)}
    )
    assert result.parameters == pytest.approx({"beta": 0.01773098, "gamma": 2.847175}, rel=1e-5)


@pytest.mark.parametrize("observed", ["incidence(S -> I)", "incidence(beta*S*I/N)"])
def test_weekly_incidence_and_an_initial_value_are_recovered_from_a_bad_start(observed):
    weekly = pd.DataFrame({"date": pd.date_range("2021-01-10", periods=8, freq="7D"), "cases": -np.diff(TRUTH.S[::7])})
    result = se.fit(
        TOWN.replace(beta=0.01, gamma=4, I=1), weekly, observe={"Cases": observed}, free=RATES | {"I": (0, 500)}
    )
    assert result.parameters == pytest.approx({"beta": 0.4, "gamma": 0.2, "I": 20}, rel=1e-5)
    assert result.attrs["start"] == "2021-01-03" and result.model.states["S"] == pytest.approx(9980)


def test_missing_reports_are_left_out_and_named():
    table = pd.DataFrame({"date": pd.date_range("2020-03-01", periods=60), "n": NEW.values}).drop(3)
    table.loc[2, "n"] = None
    with pytest.warns(se.StochepiWarning, match="2020-03-03, 2020-03-04"):
        result = se.fit(TOWN.replace(beta=1), table, observe={"n": "incidence(S -> I)"}, free=RATES)
    assert result.parameters == pytest.approx({"beta": 0.4, "gamma": 0.2}, rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The counts scatter")
@pytest.mark.parametrize("loss", ["least_squares", "poisson", "negative_binomial"])
def test_intervals_cover_the_truth_as_often_as_they_say(loss):
    random, covered = np.random.default_rng(1), []
    mean = NEW.values
    for _ in range(200):
        draws = {"least_squares": random.normal(mean, 20), "poisson": random.poisson(mean)}
        counts = draws.get(loss, random.negative_binomial(8, 8 / (8 + mean)))
        data = xr.Dataset({"n": NEW.copy(data=counts)})
        result = se.fit(TOWN, data, observe={"n": "incidence(S -> I)"}, free=RATES, loss=loss, starts=1)
        covered.append([low <= TOWN.parameters[name] <= high for name, (low, high) in result.intervals.items()])
    assert all(0.9 <= share <= 0.99 for share in np.mean(covered, axis=0))


def test_count_losses_are_the_likelihoods_and_excess_scatter_is_named():
    settings = {"observe": {"in_bed": "I"}, "free": RATES, "start": "1978-01-21"}
    with pytest.warns(se.StochepiWarning, match="negative_binomial"):
        result = se.fit(SCHOOL, COUNTS, loss="poisson", **settings)
    assert result.loss == pytest.approx(
        -scipy.stats.poisson.logpmf(result.data.in_bed, result.data.in_bed_fitted).sum()
    )
    result = se.fit(SCHOOL, COUNTS, loss="negative_binomial", **settings)
    k, mean = result.dispersion["in_bed"], result.data.in_bed_fitted
    assert result.loss == pytest.approx(-scipy.stats.nbinom.logpmf(result.data.in_bed, k, k / (k + mean)).sum())


def test_values_that_the_data_cannot_tell_apart_are_named():
    model = se.Model(SCHOOL.states, {"beta": 1, "c": 1, "gamma": 1}, flows=["S -> I: c*beta*S*I/763", "I ->: gamma*I"])
    with pytest.warns(se.StochepiWarning, match="cannot tell beta and c apart"):
        result = se.fit(model, COUNTS, observe={"in_bed": "I"}, free=RATES | {"c": (0, 9)}, start="1978-01-21")
    assert result.intervals["c"] == (0, 9) and 0.4 < result.intervals["gamma"][0] < result.intervals["gamma"][1] < 0.49
    with pytest.raises(se.SolveError, match="beta, c"):
        result.sample()


def test_a_fit_and_its_uncertainty_go_into_an_ensemble():
    result = se.fit(SCHOOL.with_noise("demographic"), COUNTS, observe={"in_bed": "I"}, free=RATES, start="1978-01-21")
    paths = se.simulate(result.model, 14, dt=0.05, paths=4000, seed=1, sample=result.sample())
    assert paths.attrs["method"] == "leap"
    assert np.quantile(paths.beta, [0.015, 0.985]) == pytest.approx(result.intervals["beta"], rel=0.01)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"observe": {"in_bad": "I"}}, "Did you mean 'in_bed'"),
        ({"observe": {"in_bed": "incidence(I -> S)"}}, "no flow I -> S"),
        ({"observe": {"in_bed - 5": "I"}, "loss": "poisson"}, "negative on 1978-01-22"),
        ({"free": {"bta": (0, 1)}}, "Did you mean 'beta'"),
        ({"free": {"beta": (1, 0)}}, "empty"),
        ({"start": "01/02/1978"}, "not clearly a date"),
        ({"start": "1980-01-01"}, "no report"),
        ({"end": "1978-01-23"}, "2 observations cannot fix 2"),
    ],
)
def test_a_bad_fit_is_refused_with_its_place(changes, words):
    with pytest.raises(se.StochepiError, match=words):
        se.fit(SCHOOL, COUNTS, **{"observe": {"in_bed": "I"}, "free": RATES} | changes)
