"""`Solution.lower_bound`, against problems whose optimum is known exactly."""

import dataclasses
import json
import math
import pickle
import sys

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import lsq_linear

import stochepi as se
from stochepi.cli import main, verdict
from stochepi.network import relaxation
from stochepi.network.box_descent import descend
from stochepi.network.planner import Scenario
from stochepi.network.relaxation import NoBoundError
from stochepi.verbs.bounding import bound_near
from stochepi.verbs.solution import find_bound

# With x' = push*u + noise*dW, and these costs, the value is x**2 + noise**2*(1 - t), and the best control is -x.
WALK = se.Model(
    states={"x": 1},
    signed=["x"],
    parameters={"push": 1, "noise": 1},
    controls={"u": (-8, 8)},
    drift={"x": "push*u"},
    noise={"W": {"x": "noise"}},
)
QUADRATIC = se.Problem(WALK, cost="u**2 + x**2", terminal_cost="x**2", horizon=1)


def bound(problem, rule, sample=None, prices=None):
    return bound_near(problem, rule, sample=sample, prices=prices or {}, seed=1, workers=1)


def without_bound(solution, **attrs):
    return se.Solution(solution.problem, solution.policy, solution.data.assign_attrs(attrs))


@pytest.fixture(scope="module", autouse=True)
def little_work():
    """Less training and fewer paths than a user gets, which may loosen a bound and must never break it."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"_SPARE_WORK": 0, "_REGRESSION_STEPS": 120, "_ASCENT_STEPS": 20, "_POOL": 8}.items():
            patch.setattr(relaxation, name, value)
        yield


@pytest.fixture(scope="module")
def best():
    solution = se.solve(QUADRATIC, grid=65)
    find_bound(solution, 1)
    return solution


@pytest.mark.slow
def test_the_bracket_holds_the_exact_optimum_closely(best):
    assert 0.997 * 2 < best.lower_bound < 2 and best.no_bound_reason is None
    assert f"optimum in [{best.lower_bound:.7g}, {best.cost + best.error:.7g}]" in repr(best)
    assert "optimum" not in repr(without_bound(best))


@pytest.mark.slow
def test_a_bound_repeats_on_other_threads_and_exposes_a_value_that_is_too_low(best):
    wrong = without_bound(best, cost=1.9, error=0.01)
    with pytest.warns(se.StochepiWarning, match="better than any policy"):
        assert find_bound(wrong, 2) == best.lower_bound


@pytest.mark.slow
def test_a_bound_is_kept_in_pickles_and_files(best, tmp_path):
    best.save(tmp_path / "best.nc")
    for copy in (pickle.loads(pickle.dumps(best)), se.open_solution(tmp_path / "best.nc")):
        assert repr(copy) == repr(best) and copy.lower_bound == best.lower_bound and copy == without_bound(best)


@pytest.mark.slow
def test_the_command_line_prints_the_bracket_unless_it_is_told_not_to(best, monkeypatch, capsys):
    def printed(*flags):
        monkeypatch.setattr(sys, "argv", ["stochepi", "solve", "sir-logistic", *flags])
        with pytest.raises(SystemExit):
            main()
        return capsys.readouterr().out

    monkeypatch.setattr(se, "solve", lambda *_, **__: best)
    monkeypatch.setattr(verdict, "add_checks", lambda *_: None)
    assert f"Optimum lies in       [{best.lower_bound:.7g}," in printed()
    assert json.loads(printed("--json"))["bracket"] == {
        "low": best.lower_bound,
        "high": best.cost + best.error,
        "agrees": True,
    }
    assert json.loads(printed("--json", "--no-bound"))["lower_bound"] is None
    endless = dataclasses.replace(best, problem=se.Problem(WALK, cost="x**2", discount=1))
    monkeypatch.setattr(se, "solve", lambda *_, **__: endless)
    assert "none: the problem has no horizon" in printed()


@pytest.mark.slow
def test_a_poor_policy_gives_a_looser_bound_that_still_holds():
    assert 1.75 < bound(QUADRATIC, {"u": 0}) < 2  # this policy costs 3.5


@pytest.mark.slow
def test_a_path_that_blows_up_halves_the_step_and_is_never_left_out(monkeypatch):
    cost, lengths = Scenario.cost, set()

    def blowing_up(self, levers, **options):
        lengths.add(len(levers))
        is_hit = len(levers) == 100 and 400 in lengths  # late, once the fit and the gap are done
        return cost(self, levers, **options) + np.where(is_hit & (np.arange(64) == 0), np.inf, 0)

    monkeypatch.setattr(Scenario, "cost", blowing_up)
    assert 1.99 < bound(QUADRATIC, {"u": "-x"}) < 2 and 800 in lengths


@pytest.mark.slow
def test_a_reward_is_bounded_from_above_where_the_control_sets_the_noise():
    """Merton's portfolio: the best share is 1.25, whatever the wealth."""
    wealth = se.Model(
        states={"x": 1},
        controls={"u": (0, "most")},
        parameters={"most": 2},
        drift={"x": "0.1*u*x"},
        noise={"W": {"x": "0.4*u*x"}},
    )
    problem = se.Problem(wealth, terminal_cost="2*sqrt(x)", maximize=True, horizon=2)
    # A planner gains much from any flaw in the penalty here: three seeds gave 1.01, 1.14 and 1.34.
    assert 1 < bound(problem, {"u": 1.25}) / (2 * math.exp(1 / 16)) < 1.5
    with pytest.raises(NoBoundError, match="without limit"):
        bound(problem.replace(most=1e9), {"u": 1.25})


@pytest.mark.slow
def test_limits_on_a_mean_and_on_the_controls_raise_the_bound_to_their_optimum():
    """To move the mean by 1 with u <= 1/4 takes v = 3/4, and more of it costs 3/2 for each unit."""
    model = se.Model(**WALK.to_dict() | {"controls": {"u": (-8, 8), "v": (-8, 8)}, "drift": {"x": "u + v"}})
    limits = ["mean(final(x)) >= 2", "u <= 0.25", "probability(final(x) < -9) <= 0.5"]
    problem = se.Problem(model, cost="u**2 + v**2", horizon=1, constraints=limits)
    assert 0.99 * 0.625 < bound(problem, {"u": 0.25, "v": 0.75}, prices={limits[0]: 1.5, limits[2]: 1}) <= 0.625


def test_a_cost_that_is_never_negative_has_no_bound_below_zero():
    problem = se.Problem(WALK.with_noise(None), cost="u**2", terminal_cost="(x - 1)**2", horizon=1)
    assert bound(problem, {"u": "x - 2"}, sample={"push": [-1, 2]}) == 0


def test_a_planner_who_knows_the_draw_pays_the_mean_of_each_draws_optimum():
    problem = se.Problem(WALK.with_noise(None), cost="u**2", terminal_cost="x**2", horizon=1)
    assert 0.3 < bound(problem, {"u": 0}, sample={"push": [-1, 2]}) < (1 / 2 + 1 / 5) / 2


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"horizon": None, "discount": 1}, "no horizon"),
        ({"cost": "u**2 + (x > 2)"}, '"x > 2" makes the cost of a path jump'),
        ({"decisions": {"push": (0, 2)}}, "the decision 'push'"),
        ({"model": WALK.with_noise(None)}, "no noise"),
        ({"model": se.Model(**WALK.to_dict() | {"events": [{"when": "x > 2", "set": {"x": 0}}]})}, "`when` event"),
        (
            {"model": se.Model(states={"x": 9}, controls={"u": (0, 1)}, flows=["x ->: u*x"], noise="demographic")},
            "whole",
        ),
    ],
)
def test_without_a_bound_there_is_a_reason(changes, words):
    problem = se.Problem(**{"model": WALK, "cost": "u**2 + x**2", "horizon": 1} | changes)
    solution = se.Solution(problem, None, xr.Dataset(attrs={"method": "hjb"}))
    assert solution.lower_bound is None and words in solution.no_bound_reason


def test_each_column_descends_to_its_own_least_squares_within_the_box():
    random = np.random.default_rng(0)
    matrix, targets = random.normal(size=(30, 20)), 3 * random.normal(size=(30, 5))

    def squares(x):
        return ((matrix @ x - targets) ** 2).sum(axis=0) / 2, matrix.T @ (matrix @ x - targets)

    found = descend(squares, np.zeros((20, 5)), (np.array(-0.3), np.array(1.0)), first_scale=1, iterations=100)
    assert found.value == pytest.approx([lsq_linear(matrix, b, (-0.3, 1), tol=1e-12).cost for b in targets.T])
