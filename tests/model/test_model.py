"""Models and problems."""

import math

import pytest
from support import SIR

import stochepi as se


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"states": {"S": -1}}, "initial value of 'S': -1 is negative"),
        ({"states": {"S": math.nan}}, "finite"),
        ({"controls": {"u": (2, 1)}}, r"bounds of 'u': \(2, 1\) is empty"),
        ({"controls": {"u": 3}}, r"expected \(low, high\)"),
        ({"flows": ["S -> X: 1"]}, "unknown state 'X'"),
        ({"flows": ["S to I 1"]}, "write it as"),
        ({"parameters": {"S": 1}}, "already in states"),
        ({"parameters": {"a": "b", "b": "a"}}, "circle"),
        ({"parameters": {"a": "S"}}, "cannot depend on 'S'"),
        ({"noise": "demografic"}, "Did you mean 'demographic'"),
        ({"events": [{"at": 1, "sett": {}}]}, "event 1: unknown key 'sett'"),
        ({"drift": {"S": "lag(S, -1)"}}, "delay is -1"),
    ],
)
def test_a_bad_model_is_refused_with_its_place(keywords, words):
    with pytest.raises(se.ModelError, match=words):
        se.Model(**{"states": {"S": 1}} | keywords)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"domain": {"I": (2, 9)}}, "domain of 'I': the start, 1, is outside"),
        ({"domain": {"I": (1, 1)}}, "empty"),
        ({"reflect": ["I.low"]}, "reflect: unknown edge"),
        ({"horizon": -1}, "horizon"),
        ({"discount": ""}, "discount: ends where"),
        ({"terminal_cost": "I"}, "Add horizon"),
        ({"constraints": ["I + 1"]}, "write a comparison"),
        ({"constraints": ["I <= integral(I)"]}, "mixes"),
        ({"decisions": {"bta": (0, 1)}}, "Did you mean 'beta'"),
    ],
)
def test_a_bad_problem_is_refused_with_its_place(keywords, words):
    with pytest.raises(se.ModelError, match=words):
        se.Problem(SIR, cost="I", **keywords)


def test_replace_follows_definitions_and_leaves_the_original():
    model = se.Model({"S": "N - I", "I": 1}, {"N": 100, "half": "N/2"})
    changed = model.replace(N=10, I=3)
    assert (changed.states["S"], changed.parameters["half"], model.states["S"]) == (7, 5, 99)
    with pytest.raises(AttributeError):
        model.states = {}
    with pytest.raises(TypeError):
        model.parameters["N"] = 3


def test_a_notebook_shows_the_equations():
    assert r"\beta" in SIR._repr_latex_() and "dW_{2}" in SIR._repr_latex_()
