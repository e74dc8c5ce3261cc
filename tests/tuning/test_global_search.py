"""The search for a rule's numbers, on functions whose minima are known."""

import numpy as np
import pytest

from stochepi.tuning.global_search import Search
from stochepi.tuning.ranges import Ranges, Relation
from stochepi.tuning.shadow_prices import prices_at
from stochepi.tuning.trials import Trial


def searched(cost, low, high, excess=lambda x: [], relations=()):
    def costing(points):
        return [Trial(x, float(cost(x)), np.array(excess(x), float), np.zeros(len(excess(x)))) for x in points]

    ranges = Ranges(np.array(low, float), np.array(high, float), relations)
    search = Search(costing, ranges, np.full(len(excess(ranges.low)), not relations), 1e-4, seed=1)
    search.explore(ranges.low)
    return search.ledger


def ramp(x, middle, half_width):
    return np.clip((x - middle) / half_width, -1, 1)


def test_a_narrow_part_between_two_plateaus_is_found():
    ledger = searched(lambda x: 1 + (ramp(x[0], 5003, 5) - 0.4) ** 2, [0], [1e6])
    assert ledger.best.point == pytest.approx([5005], abs=0.05)


def test_two_narrow_parts_are_found_together():
    def cost(x):
        first, second = ramp(x[0], 500, 50), ramp(x[1], 7e5, 50)
        return 1 + (first - 0.3) ** 2 + (first + second) ** 2

    assert searched(cost, [0, 0], [1e6, 1e6]).best.point == pytest.approx([515, 699_985], abs=1)


def test_the_least_of_a_thousand_minima_is_found():
    ledger = searched(lambda x: 1 + ((x - 1.3) ** 2 + 3 - 3 * np.cos(2 * np.pi * (x - 1.3))).sum(), [-5] * 3, [5] * 3)
    assert ledger.best.point == pytest.approx([1.3] * 3, abs=0.01)


def test_six_stepped_thresholds_are_found_in_wide_ranges():
    best = np.array([50, 80, 120, 200, 300, 500])
    ledger = searched(lambda x: 1 + (np.log(np.clip(np.floor(x), 5, 2000) / best) ** 2).sum(), [0] * 6, [1e5] * 6)
    assert ledger.best.point == pytest.approx(best, rel=0.02)


def test_a_curved_limit_is_followed_and_has_the_price_of_lagrange():
    ledger = searched(lambda x: x[0] + 4 * x[1], [0, 0], [50, 50], lambda x: [1 - x[0] * x[1], x[0] - 40])
    assert ledger.best.point == pytest.approx([2, 0.5], rel=0.01) and (ledger.best.excess <= 0).all()
    assert prices_at(ledger, ledger.best) == pytest.approx([2, 0], rel=0.02)


def test_shares_that_must_add_up_to_one_do():
    whole = Relation(lambda points: points.sum(axis=1) - 1, equality=True)
    ledger = searched(
        lambda x: x**2 @ [1, 2, 2], [0] * 3, [1] * 3, lambda x: np.array([1, -1]) * (x.sum() - 1) - 1e-9, [whole]
    )
    assert ledger.best.point == pytest.approx([0.5, 0.25, 0.25], abs=0.01)
    assert prices_at(ledger, ledger.best) == pytest.approx([0, 1], rel=0.03)


def test_thresholds_that_must_rise_are_sorted_and_kept_apart():
    rising = [Relation(lambda points, k=k: points[:, k] - points[:, k + 1], equality=False) for k in range(5)]
    points = np.random.default_rng(1).random((20, 6))
    assert Ranges(np.zeros(6), np.ones(6), rising).allowed(points) == pytest.approx(np.sort(points), abs=1e-6)
