"""The warning of a flow that runs backwards."""

import math
import re

import pytest
from support import stat

import stochepi as se

FLOWS = ["S -> I: 0.5*(1 - masks - u)*S*I/1000", "I ->: 0.1*I"]
CUTS = se.Model({"S": 900, "I": 100}, {"masks": 0.6}, {"u": (0, 0.9)}, FLOWS, noise={"W": {"I": "0.05*I"}})
RULE = {"u": "0.7*(t >= 4)"}


def backwards(when="4"):
    return pytest.warns(se.StochepiWarning, match=rf'flow "S -> I: .*turned negative on .* at t = {when}')


@pytest.mark.parametrize("method", ["euler", "milstein", "sri2"])
def test_cuts_that_add_to_more_than_all_are_named_with_their_time(method):
    with backwards():
        se.simulate(CUTS, 10, dt=0.1, seed=1, policy=RULE, method=method)


@pytest.mark.parametrize("dt", [0.1, None], ids=["leaps", "exact jumps"])
def test_whole_people_get_the_time_too(dt):
    with backwards():
        se.ensemble(CUTS.with_noise("demographic"), 10, dt=dt, paths=2000, seed=1, policy=RULE)


def test_one_policy_or_scenario_among_several_is_enough():
    with backwards():
        se.compare(se.Problem(CUTS, cost="I", horizon=10), {"none": None, "both": RULE}, paths=100, dt=0.1, seed=1)
    with backwards():
        se.ensemble(CUTS, 10, dt=0.1, paths=2000, seed=1, policy=RULE, sweep={"masks": [0, 0.6, 0.05]})


def test_a_rate_that_is_negative_from_the_start_has_the_time_zero():
    with backwards("0 on average"):
        se.simulate(CUTS, 1, dt=0.1, paths=10, seed=1, policy={"u": 0.7})


def test_a_few_paths_in_many_are_counted():
    model = se.Model({"S": 9, "I": 0, "b": 3}, flows=["S -> I: b"], noise={"W": {"b": 1}}, signed=["b"])
    with backwards("0.5") as caught:
        se.ensemble(model.replace(b=3 * 0.5**0.5), 1, dt=0.5, paths=100_000, seed=1)
    assert float(re.search(r"on (\S+) %", str(caught[0].message))[1]) == pytest.approx(0.135, abs=0.04)  # 3 deviations


def test_cuts_that_add_to_exactly_all_stop_the_flow_without_a_warning():
    result = se.simulate(CUTS.replace(masks=0.9), 10, dt=0.1, seed=1, policy={"u": 0.1})
    assert 1 - 0.9 - 0.1 < 0 and result.S[-1] == pytest.approx(900)


def test_logistic_births_may_turn_negative_but_births_that_are_cut_too_far_may_not():
    model = se.Model({"S": 150}, {"K": 100}, flows=["-> S: S*(1 - S/K)"], noise={"W": {"S": "0.01*S"}})
    assert stat(se.ensemble(model, 20, dt=0.05, paths=100, seed=1).S, "mean")[-1] == pytest.approx(100, rel=0.01)
    with pytest.warns(se.StochepiWarning, match="at t = 2"):
        se.simulate(se.Model({"S": 150}, flows=["-> S: (1 - t/2)*S"], noise=model.noise), 3, dt=0.001, seed=1)


@pytest.mark.parametrize("name", ["sir-logistic", "sir-logistic-shared", "sir-saturated"])
def test_the_noisy_models_of_the_catalogue_get_no_warning(name):
    assert se.ensemble(se.load(name).model, 100, dt=0.1, paths=500, seed=1).I.min() >= 0


def test_the_pilot_of_edges_takes_a_flow_that_may_turn_negative():
    model = se.Model({"x": 3}, flows=["-> x: 1.2 - 0.1*x"], drift={"x": 0}, noise="demographic")
    problem = se.Problem(model, cost="x", horizon=1, domain={"x": (0, 12)}, reflect=["x"])
    found = se.evaluate(problem, paths=1000, seed=1)
    assert found.mean == pytest.approx(12 - 90 * (1 - math.exp(-0.1)), abs=4 * found.sem)
