"""The default method of `solve` and its refusals follow from one table."""

import dataclasses

import pytest
from support import VACCINATION

import stochepi as se
from stochepi.verbs import features
from stochepi.verbs.methods import METHODS, choose_method

NOISY = se.load("sir-logistic")
WITH = {
    features.NOISE: VACCINATION.replace(model=VACCINATION.model.with_noise("demographic")),
    features.NO_HORIZON: VACCINATION.replace(horizon=None, discount=0.1),
    features.CONSTRAINTS: VACCINATION.replace(constraints=["I <= 1"]),
    features.DELAYS: VACCINATION.replace(cost="lag(I, 1)"),
    features.EVENTS: VACCINATION.replace(
        model=se.Model(**VACCINATION.model.to_dict(), events=[{"at": 1, "set": {"I": 0.1}}])
    ),
    features.DECISIONS: VACCINATION.replace(decisions={"beta": (0, 1)}),
    features.INTERVALS: VACCINATION.replace(intervals=2),
    features.MOVING_BOUNDS: VACCINATION.replace(
        model=se.Model(**VACCINATION.model.to_dict() | {"controls": {"u": (0, "S")}})
    ),
    features.MANY_STATES: se.load("sirvd-average"),
}
# In the order of WITH, as docs/methods.md gives them.
TAKEN = {
    "hjb": "xx..x..x.",
    "direct": "..xxxxxxx",
    "pontryagin": "........x",
    "penalty": "..x....xx",
    "network": "xxxxxx.xx",
    "rule": "xxxxxxxxx",
}
DRAWS = {"beta": [0.4, 0.6]}


@pytest.mark.parametrize("method", TAKEN)
def test_a_method_takes_what_the_manual_says_and_else_names_one_that_does(method):
    for problem, mark in zip(WITH.values(), TAKEN[method], strict=True):
        if mark == "x":
            assert choose_method(problem, method, None).name == method
            continue
        with pytest.raises(se.ModelError, match=f'^method="{method}"') as refusal:
            se.solve(problem, method=method)
        advised = [name for name in TAKEN if name != method and f'"{name}"' in str(refusal.value)]
        assert advised and all(choose_method(problem, name, None) for name in advised)


def test_the_default_is_a_plan_unless_there_is_noise_or_no_horizon():
    defaults = [choose_method(problem, None, None).name for problem in WITH.values()]
    assert defaults == ["hjb"] * 2 + ["direct"] * 7


def test_a_network_is_the_default_where_a_grid_cannot_take_the_noise_and_with_a_sample():
    noisy = [problem.replace(model=problem.model.with_noise("demographic")) for problem in WITH.values()]
    del noisy[6]  # intervals
    defaults = [choose_method(problem, None, None).name for problem in noisy]
    assert defaults == ["hjb", "hjb", "network", "network", "hjb", "network", "hjb", "network"]
    assert choose_method(VACCINATION, None, None, sample=DRAWS).name == "network"
    assert choose_method(WITH[features.INTERVALS], None, None, sample=DRAWS).name == "direct"
    assert choose_method(VACCINATION, None, None, sample={}).name == "direct"


def test_a_rule_is_tuned_if_one_is_given_or_if_only_thresholds_are_left_to_choose():
    assert choose_method(NOISY, None, None, rule={"Y": 1}).name == "rule"
    lockdown = se.load("hospital-lockdown")
    assert choose_method(lockdown.replace(decisions={"beta": (0, 1)}), None, None).name == "rule"


@pytest.mark.parametrize(
    ("problem", "settings", "words"),
    [
        (NOISY.replace(cost="lag(I, 1)"), {"method": "hjb"}, r'delays\. Use method="network"\.$'),
        (WITH[features.NOISE].replace(intervals=2), {}, r'intervals\..*policy=\{"u".*"direct" on the model without'),
        (NOISY, {"method": "hjb", "sample": DRAWS}, r'^sample: method="hjb" cannot.*method="network"'),
        (NOISY, {"method": "network", "grid": 9}, r'^grid: method="network" needs none.*method="hjb"'),
        (NOISY, {"method": "hjb", "policy": {"Y": 1}}, "Leave out `method` or `policy`"),
        (NOISY, {"sample": [1, 2]}, "^sample: expected a dict"),
        (NOISY, {"seed": -1}, "^seed"),
    ],
)
def test_a_refusal_shows_the_way_out(problem, settings, words):
    with pytest.raises(se.ModelError, match=words):
        se.solve(problem, **settings)


def test_a_new_row_changes_the_default_and_the_advice(monkeypatch):
    stepped = WITH[features.NOISE].replace(intervals=2)
    monkeypatch.setitem(METHODS, "new", dataclasses.replace(METHODS["hjb"], name="new", takes=features.FEATURES))
    assert [choose_method(problem, None, None).name for problem in (NOISY, stepped)] == ["hjb", "new"]
    with pytest.raises(se.ModelError, match=r'intervals\. Use method="new"\.$'):
        se.solve(stepped, method="hjb")


def test_a_cost_that_reads_no_state_has_a_plan():
    model = se.Model({"S": 0.99, "I": 0.01}, controls={"u": (0, 1)}, flows=["S -> I: (1 - u)*S*I", "I ->: 0.2*I"])
    assert se.solve(se.Problem(model, cost="1 + (u - 0.3)**2", horizon=2)).cost == pytest.approx(2)
