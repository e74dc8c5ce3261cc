"""Plans with groups, with inputs, and with so many unknowns that they are solved stage by stage."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stochepi as se
from examples.vaccine_sharing import RULES
from stochepi.deterministic import open_loop
from stochepi.deterministic.collocation import Collocation

DAYS = 400
PRICES = np.random.default_rng(0).uniform(0.5, 2, DAYS + 1)
BUYER = se.Model(
    {"x": 0}, {"d": 1}, {"u": (0, 10)}, drift={"x": "u"}, inputs={"w": {"times": range(DAYS + 1), "values": PRICES}}
)
BUYING = se.Problem(BUYER, cost="w*u**2/2", terminal_cost="-x", horizon=DAYS)  # at best u = 1/w


@pytest.mark.parametrize(("method", "horizon"), [("direct", 5), ("direct", DAYS), ("pontryagin", DAYS)])
def test_a_plan_follows_a_daily_price(method, horizon):
    solution = se.solve(BUYING.replace(horizon=horizon), method=method)
    assert abs(solution.cost + np.sum(0.5 / PRICES[:horizon])) <= solution.error
    assert solution.policy(t=np.arange(horizon) + 0.5)["u"] == pytest.approx(1 / PRICES[:horizon], rel=0.01)


def test_a_budget_over_daily_prices_has_its_shadow_price():
    solution = se.solve(BUYING.replace(constraints=["integral(u) <= 100"]))
    level = 100 / np.sum(1 / PRICES[:DAYS])  # u = level/w
    assert abs(solution.cost - 100 * (level / 2 - 1)) <= solution.error
    assert solution.shadow_prices["integral(u) <= 100"] == pytest.approx(1 - level, rel=1e-3)


def test_an_impossible_limit_over_daily_prices_is_reported():
    with pytest.raises(se.InfeasibleError) as caught:
        se.solve(BUYING.replace(horizon=120, constraints=["final(x) == 1500"]))
    assert caught.value.violation == pytest.approx(300, rel=1e-3)


def test_stages_agree_with_ipopt_on_events_decisions_and_corners(monkeypatch):
    model = se.Model(
        {"S": "1 - seed", "I": "seed"},
        {"seed": 0.01, "k": 0.1},
        {"u": (0, 0.5)},
        ["S -> I: 0.5*(1 - u)*S*I", "I ->: 0.2*I + min(I, 0.02)*k"],
        events=[{"at": 10, "set": {"I": "I + 0.01*S"}}],
    )
    problem = se.Problem(
        model,
        cost="I + 0.3*u**2 + max(I - 0.05, 0) + k**2/10",
        terminal_cost="abs(S - 0.5) - 10*seed",
        horizon=40,
        constraints=["I <= 0.1"],
        decisions={"k": (0, 1), "seed": (0.005, 0.02)},
    )
    monkeypatch.setattr(Collocation, "starts", lambda self: self.problem.constant_plans[:1])
    by_ipopt = se.solve(problem, tol=1e-3)
    monkeypatch.setattr(open_loop, "_MANY_UNKNOWNS", 1)
    in_stages = se.solve(problem, tol=1e-3)
    assert abs(in_stages.cost - by_ipopt.cost) <= in_stages.error + by_ipopt.error


@pytest.mark.parametrize("cost", ["floor(x) + u**2", "mod(u, 2)", "ceil(d)*u**2"])
def test_steps_in_what_a_plan_chooses_are_refused(cost):
    with pytest.raises(se.ModelError, match=r"cost: .*no useful slope"):
        se.solve(BUYING.replace(cost=cost, decisions={"d": (0, 3)}))


def test_a_plan_for_thousands_of_states_is_refused_at_once():
    model = se.Model({"x[i]": 1}, controls={"u": (0, 1)}, flows=["x[i] ->: u*x[i]"], groups={"i": 2000})
    with pytest.raises(se.ModelError, match=r"2,000.*Merge groups"):
        se.solve(se.Problem(model, cost="sum(x) + u**2", horizon=1))


def test_in_a_fast_outbreak_the_best_plan_gives_doses_to_the_oldest_first():
    problem = se.load("vaccine-sharing").replace(beta=0.028)
    solution = se.solve(problem)
    assert abs(solution.cost - se.evaluate(problem, RULES["oldest first"]).mean) <= solution.error
    assert solution.data.v.sel(age="70+").interp(time=45) == pytest.approx(25000, rel=1e-3)


def test_doses_per_head_keep_a_shared_supply_between_the_points_of_the_mesh():
    model = se.Model(
        groups={"age": 3},
        states={"S[age]": 1e6},
        parameters={"risk[age]": [3, 2, 1]},
        controls={"u[age]": (0, 0.5)},
        flows=["S[a] ->: u[a]*S[a]"],
    )
    solution = se.solve(se.Problem(model, cost="sum(risk*S)", horizon=20, constraints=["sum(u*S) <= 1e5"]), tol=1e-3)

    def in_turn(_, y):
        wanted = np.minimum(np.cumsum(0.5 * y[:3]), 1e5)
        return [*-np.diff(wanted, prepend=0), y[:3] @ [3, 2, 1]]

    by_risk = solve_ivp(in_turn, (0, 20), [1e6, 1e6, 1e6, 0], rtol=1e-9).y[3, -1]
    assert 0.99 * by_risk < solution.cost < by_risk + solution.error
    assert solution.violations["sum(u*S) <= 1e5"] <= 0.1
