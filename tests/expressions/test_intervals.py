"""Interval arithmetic."""

import numpy as np
import pytest

from stochepi.expressions.intervals import Interval, interval_of
from stochepi.expressions.scope import Scope
from stochepi.expressions.tree import evaluate, var

RANGES = {"x": Interval(0, 3), "y": Interval(-2, 1), "u": Interval(0, 0.8)}
SCOPE = Scope({name: var(name) for name in RANGES}, frozenset(RANGES))


@pytest.mark.parametrize(
    ("text", "signed"),
    [
        ("(1 - u)*x/(x + 1)", False),
        ("y**2 + abs(y) + sqrt(x)", False),
        ("x*(1 + 0.5*cos(y))*(y > 0)", False),
        ("max(y, 0)*exp(y)/x", False),
        ("y**3", True),
        ("1/y", True),
        ("where(u, y, x) - min(x, u)", True),
        ("log(x)*tanh(y)", True),
        ("x**y - u/(y - 2) - 1", True),
    ],
)
def test_an_interval_holds_every_value_and_proves_plain_signs(text, signed):
    tree, random = SCOPE.parse(text, "test"), np.random.default_rng(1)
    values = evaluate(tree, {name: random.uniform(*ends, 10_000) for name, ends in RANGES.items()})
    low, high = interval_of(tree, RANGES)
    assert low <= values.min() and values.max() <= high and (low < 0) == signed
