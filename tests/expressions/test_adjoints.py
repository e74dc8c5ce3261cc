import numpy as np
import pytest

import stochepi as se
from stochepi.expressions.adjoints import adjoints
from stochepi.expressions.tree import ONE, evaluate, num, var, weighted_sum
from stochepi.model.model import equations_of

SCOPE = equations_of(se.Model(states={"x": 1, "y": 1})).scope


def slopes(tree, **point):
    return [evaluate(slope, point) for slope in adjoints([(tree, ONE)], ["x", "y"]).values()]


@pytest.mark.parametrize(
    "text",
    [
        "x*y - x/y + -x",
        "x**y + x**2 + y**-1.5 + sqrt(x*y)",
        "exp(x)*log(y) + sin(x)*cos(y) + tanh(x*y)",
        "abs(x - y) + min(x, y) + max(x*x, y) + where(x < y, x*y, y)",
        "mod(5*x, y) + floor(y)*x + (x < y)*y",
    ],
)
def test_slopes_are_those_of_differences(text):
    tree, h = SCOPE.parse(text, "test"), 1e-6
    along = [evaluate(tree, {"x": 0.7 + a, "y": 1.3 + b}) for a, b in [(h, 0), (-h, 0), (0, h), (0, -h)]]
    assert slopes(tree, x=0.7, y=1.3) == pytest.approx(np.subtract(along[::2], along[1::2]) / (2 * h), rel=1e-7)


def test_the_slopes_through_a_matrix_are_its_transpose():
    matrix = np.random.default_rng(0).normal(size=(12, 2))
    rows = [(weighted_sum(row, [var("x"), var("y")]), num(k)) for k, row in enumerate(matrix)]
    assert [evaluate(tree, {}) for tree in adjoints(rows, ["x", "y"]).values()] == pytest.approx(np.arange(12) @ matrix)


@pytest.mark.parametrize("text", ["where(x > 0, y*log(x), 0) + y", "where(x > 0, y/x, y)", "sqrt(x) + x**0.3 + y"])
def test_an_empty_compartment_gives_no_infinite_slope(text):
    assert slopes(SCOPE.parse(text, "test"), x=np.float64(0), y=np.float64(2)) == [0, 1]
