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
TAKEN = {"hjb": "xx..x..x.", "direct": "..xxxxxxx", "pontryagin": "........x", "penalty": "..x....xx"}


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


def test_a_new_row_changes_the_default_and_the_advice(monkeypatch):
    delayed = NOISY.replace(cost="lag(I, 1)")
    with pytest.raises(se.ModelError, match=r'delays\. Use method="direct" on the model without noise'):
        se.solve(delayed)
    monkeypatch.setitem(METHODS, "new", dataclasses.replace(METHODS["hjb"], name="new", takes=features.FEATURES))
    assert [choose_method(problem, None, None).name for problem in (NOISY, delayed)] == ["hjb", "new"]
    with pytest.raises(se.ModelError, match=r'delays\. Use method="new"\.$'):
        se.solve(delayed, method="hjb")
