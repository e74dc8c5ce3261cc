"""The expression language."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stochepi as se


def value(text, **parameters):
    return se.Model({"x": 0}, {**parameters, "answer": text}).parameters["answer"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2**2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("1 - 2 - 3", -4),
        ("8/4/2", 1),
        ("1 < 2 <= 2", 1),
        ("3 > 2 > 2", 0),
        ("min(3, 1, 2) + max(1, 5)", 6),
        ("where(1 > 2, 7, 9)", 9),
        ("exp(log(2)) * sqrt(abs(-4)) + sin(0) + cos(0) + tanh(0)", 5),
        ("1e-3 + .5", 0.501),
    ],
)
def test_arithmetic_has_its_usual_meaning(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["E", "I", "N", "S", "lambda", "pi", "gamma", "β", "exp", "inf"])
def test_a_declared_name_wins(name):
    assert value(f"2*{name}", **{name: 21}) == 42


def test_a_typo_gets_its_place_and_the_nearest_name():
    with pytest.raises(se.ModelError, match=r"""flow "I -> R: gama\*I": unknown name 'gama'. Did you mean 'gamma'"""):
        se.Model({"I": 1, "R": 0}, {"gamma": 1}, flows=["I -> R: gama*I"])


@pytest.mark.parametrize(
    "text",
    [
        *('__import__("os")', "S.real", "9**9**9**9", "S[0]", "lambda: 1", "1 if S else 2", "S; S", "", "1/0"),
        *("(" * 10_000 + "S" + ")" * 10_000, "(" * 200 + "S" + ")" * 200, "-" * 5000 + "S", "S+" * 4000 + "S"),
    ],
    ids=lambda text: text[:20],
)
def test_text_that_is_not_arithmetic_is_refused(text):
    with pytest.raises(se.ModelError, match="drift of 'S'"):
        se.Model({"S": 1}, drift={"S": text})


def test_text_is_never_run(tmp_path):
    with pytest.raises(se.ModelError):
        se.Model({"S": f"open('{tmp_path}/ran', 'w')"})
    assert not list(tmp_path.iterdir())


def test_observables_cannot_blow_up_an_expression():
    doubling = {f"a{k + 1}": f"a{k}*a{k}" for k in range(60)}
    with pytest.raises(se.ModelError, match="too large"):
        se.Model({"a0": 1}, observables=doubling)


@settings(max_examples=300)
@given(st.text("Sxt012.e+-*/^(),<>=` minlagwhr", max_size=25))
def test_any_text_is_parsed_or_refused_as_a_model_error(text):
    try:
        model = se.Model({"S": 1}, {"x": 2}, drift={"S": text})
    except se.ModelError as error:
        assert "drift of 'S'" in str(error)
    else:
        assert model.drift["S"] == text


def test_a_name_in_backticks_may_be_defined_further_on():
    model = se.Model({"S": "100 - `I`", "I": "`c`"}, {"c": "2*`b`", "b": "3*a", "a": 1})
    assert model.states == {"S": 94, "I": 6}


def test_backticks_do_not_hide_a_circle():
    with pytest.raises(se.ModelError, match="defined in a circle"):
        value("-`answer`")


def test_a_delay_cannot_be_a_function_of_the_whole_path():
    with pytest.raises(se.ModelError, match="the delay cannot be a function of the whole path"):
        se.Problem(se.Model({"S": 1}, {"a": 1}), horizon=1, constraints=["lag(final(S), integral(a)) <= 1"])
