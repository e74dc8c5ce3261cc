"""Trees as text."""

import pytest

import stochepi as se
from stochepi.expressions.printing import text_of
from stochepi.model.model import equations_of

SCOPE = equations_of(se.Model({"a": 1, "b": 1, "c": 1}, drift={"a": "b"})).scope


@pytest.mark.parametrize(
    "text",
    ["a - (b - c)", "a/(b*c)", "(a + b)*c", "(-a)**2", "-a**2", "(a**b)**c", "a*(t < 1.5)", "max(a - 1, 0) + sqrt(b)"],
)
def test_a_tree_prints_as_it_was_written(text):
    assert text_of(SCOPE.parse(text, "test")) == text
