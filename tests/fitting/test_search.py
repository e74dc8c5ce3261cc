"""The search of a fit: change points, small values, starts that disagree, and reports that cannot be."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from outbreaks import NEW_CASES, daily, model, sir

import stochepi as se

LOSSES = ["least_squares", "poisson", "negative_binomial"]
STEP = model("b1*(t < tau) + b2*(t >= tau)", b1=0.5, b2=0.5, tau=10)
STEP_FREE = {"b1": (0, 2), "b2": (0, 2), "tau": (0, 90)}
STEP_TRUTH = {"b1": 0.35, "b2": 0.07, "tau": 27.4}
STEP_CASES = np.diff(sir(range(91), [0.35, 0.07], [27.4])[2])


def noisy(mean, loss):
    random = np.random.default_rng(3)
    if loss == "least_squares":
        return random.normal(mean, 0.03 * mean.max())
    return random.poisson(mean) if loss == "poisson" else random.negative_binomial(15, 15 / (15 + mean))


def assert_covered(result, truth):
    for name, (low, high) in result.intervals.items():
        assert low <= truth[name] <= high < 3 * low, name


@pytest.mark.slow
def test_a_change_point_is_found_with_both_rates():
    result = se.fit(STEP, daily(STEP_CASES), observe=NEW_CASES, free=STEP_FREE)
    assert result.parameters == pytest.approx(STEP_TRUTH, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
def test_a_change_point_is_found_in_noisy_counts_under_infinite_bounds(loss):
    free = dict.fromkeys(STEP_FREE, (0, np.inf))
    result = se.fit(STEP, daily(noisy(STEP_CASES, loss)), observe=NEW_CASES, free=free, loss=loss, level=0.99)
    assert_covered(result, STEP_TRUTH)


@pytest.mark.slow
def test_two_change_points_are_found():
    waves = model("where(t < t1, b1, where(t < t2, b2, b3))", b1=0.3, b2=0.3, b3=0.3, t1=50, t2=60)
    cases = np.diff(sir(range(121), [0.33, 0.06, 0.19], [24.6, 71.2])[2])
    free = dict.fromkeys(["b1", "b2", "b3"], (0, 2)) | dict.fromkeys(["t1", "t2"], (0, 120))
    result = se.fit(waves, daily(cases), observe=NEW_CASES, free=free)
    assert result.parameters == pytest.approx({"b1": 0.33, "b2": 0.06, "b3": 0.19, "t1": 24.6, "t2": 71.2}, rel=1e-6)


@pytest.mark.slow
def test_the_time_of_an_event_is_found_though_the_stock_jumps():
    campaign = model(beta=0.5, p=0.2, tau=5, events=[{"at": "tau", "set": {"S": "S*(1 - p)"}}])
    left = sir(range(1, 81), [0.3, 0.3], [41.3], vaccinated=0.6)[0]
    result = se.fit(campaign, daily(left), observe={"cases": "S"}, free={"beta": (0, 2), "p": (0, 1), "tau": (0, 365)})
    assert result.parameters == pytest.approx({"beta": 0.3, "p": 0.6, "tau": 41.3}, rel=1e-5)


def test_a_delay_is_found():
    beds = 0.3 * sir(np.maximum(np.arange(1, 101) - 16.5, 0), [0.3])[1]
    free = {"beta": (0, 2), "p": (0, 1), "d": (1, 60)}
    result = se.fit(model(beta=0.8, p=0.9, d=2), daily(beds), observe={"cases": "p*lag(I, d)"}, free=free)
    assert result.parameters == pytest.approx({"beta": 0.3, "p": 0.3, "d": 16.5}, rel=1e-5)


def pairs(beta):
    return se.Model({"S": 1.3e9 - 10, "I": 10}, {"beta": beta}, flows=["S -> I: beta*S*I", "I ->: 0.2*I"])


def nation(beta):
    return np.diff(sir(range(91), [beta * 1.3e9], gamma=0.2, people=1.3e9, seed=10)[2])


@pytest.mark.parametrize(("declared", "bounds"), [(0.05, (0, 0.1)), (0, (0, np.inf)), (1, (-np.inf, np.inf))])
def test_a_rate_many_decades_below_its_bound_is_found(declared, bounds):
    result = se.fit(pairs(declared), daily(nation(4e-10)), observe=NEW_CASES, free={"beta": bounds})
    assert result.parameters["beta"] == pytest.approx(4e-10, rel=1e-6, abs=0)


def test_the_interval_of_a_small_rate_is_that_of_fishers_information():
    slope = (nation(4.00001e-10) - nation(3.99999e-10)) / 2e-15
    error = np.sum(slope**2 / nation(4e-10)) ** -0.5
    result = se.fit(pairs(0.05), daily(nation(4e-10)), observe=NEW_CASES, free={"beta": (0, 0.1)}, loss="poisson")
    assert np.ptp(result.intervals["beta"]) / (2 * 1.96 * error) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_seed_many_decades_below_its_bound_is_found(loss):
    cases = noisy(1e8 * np.diff(sir(range(121), [0.3], people=1, seed=1e-7)[2]), loss)
    free, observe = {"beta": (0, 2), "I": (0, 1)}, {"cases": "1e8*incidence(S -> I)"}
    result = se.fit(model(beta=1, N=1, seed=0.01), daily(cases), observe=observe, free=free, loss=loss, level=0.99)
    assert_covered(result, {"beta": 0.3, "I": 1e-7})


def test_a_value_whose_best_is_zero_reaches_it_and_has_an_interval():
    days = np.arange(1, 21)
    line = se.Model({"X": 5}, {"r": 1}, flows=["-> X: r"])
    with pytest.warns(se.StochepiWarning, match="r ended on its bound 0"):
        result = se.fit(line, daily(5 - 0.1 * days), observe={"cases": "X"}, free={"r": (0, 10)})
    assert result.intervals["r"] == pytest.approx((0, scipy.stats.t.ppf(0.975, 19) * 0.1 / 19**0.5), abs=1e-5)


def test_two_optima_that_fit_equally_are_both_named():
    days = np.arange(1, 31)
    chain = se.Model({"A": 1000, "B": 0, "C": 0}, {"a": 0.4, "b": 0.2}, flows=["A -> B: a*A", "B -> C: b*B"])
    arrived = 1000 * (1 - (0.5 * np.exp(-0.1 * days) - 0.1 * np.exp(-0.5 * days)) / 0.4)  # the same with a, b swapped
    with pytest.warns(se.StochepiWarning, match="disagree: a = 0.1, b = 0.5 fits about as well as a = 0.5, b = 0.1"):
        se.fit(chain, daily(arrived), observe={"cases": "C"}, free={"a": (0, 1), "b": (0, 1)})


@pytest.mark.slow
def test_a_rugged_loss_gets_a_warning_until_the_bounds_are_narrowed():
    cases = daily(np.diff(sir(range(201), [lambda t: 0.13 * (1 + 0.4 * np.sin(2 * np.pi * t / 3.3))])[2]))
    seasonal = model("0.13*(1 + 0.4*sin(2*pi*t/P))", P=30)
    with pytest.warns(se.StochepiWarning, match="The starts disagree.*Narrow the bounds"):
        se.fit(seasonal, cases, observe=NEW_CASES, free={"P": (1, 1000)}, starts=2)
    assert se.fit(seasonal, cases, observe=NEW_CASES, free={"P": (3, 3.6)}).parameters["P"] == pytest.approx(3.3)


def test_starts_that_differ_only_by_rounding_do_not_disagree():
    with pytest.warns(se.StochepiWarning, match="beta ended on its bound 0") as caught:
        se.fit(model(beta=0.3), daily([0] * 20), observe=NEW_CASES, free={"beta": (0, 1)})
    assert len(caught) == 1


def test_a_count_is_named_as_impossible_if_nobody_is_infected():
    with pytest.raises(se.DataError, match=r"'cases': the count of 3 at time 14 is impossible.*somebody infected"):
        se.fit(
            model(beta=0.3, seed=0), daily([0] * 13 + [3, 0]), observe=NEW_CASES, free={"beta": (0, 1)}, loss="poisson"
        )


def test_a_count_before_the_first_case_can_arrive_is_named_by_its_date():
    late = model(beta=0.3, seed=0, events=[{"at": 10, "set": {"I": 2}}])
    cases = np.append(np.zeros(10), np.diff(sir(range(41), [0.3])[2]).round())
    cases[3] = 1
    table = pd.DataFrame({"date": pd.date_range("2020-03-01", periods=50), "cases": cases})
    settings = {"observe": NEW_CASES, "free": {"beta": (0, 1)}, "loss": "negative_binomial"}
    with pytest.raises(se.DataError, match="'cases': the count of 1 on 2020-03-04 is impossible"):
        se.fit(late, table, **settings)
    result = se.fit(late, table, **settings | {"observe": {"cases": "incidence(S -> I) + 0.05"}})
    assert_covered(result, {"beta": 0.3})


def test_a_count_that_is_all_but_impossible_is_not_blamed_on_the_loss():
    decay = se.Model({"I": 1e6}, {"gamma": 0.5}, flows=["I ->: gamma*I"])
    cases = (1e6 * np.exp(-np.arange(1, 31))).round()
    cases[-1] = 5
    with pytest.warns(se.StochepiWarning, match="the count of 5 at time 30 is all but impossible") as caught:
        se.fit(decay, daily(cases), observe={"cases": "I"}, free={"gamma": (0, 5)}, loss="poisson")
    assert len(caught) == 1
