"""Open-loop control: known answers, infeasible problems, and the three methods against each other."""

import numpy as np
import pytest
from support import VACCINATION

import stochepi as se

FREE = {"u": (-np.inf, np.inf)}
DISTANCING = se.Model(
    {"S": 0.99, "I": 0.01},
    {"gamma": 0.25, "B": 10, "cap": 0.1},
    {"v": (0, 0.5)},
    ["S -> I: 0.5*(1 - v)*S*I", "I ->: gamma*I"],
)
BUDGET = se.Problem(DISTANCING, terminal_cost="0.99 - S", horizon=100, constraints=["integral(v) <= B"])
CAPPED = se.Problem(DISTANCING, cost="v", horizon=100, constraints=["I <= cap"])
REGULATOR = se.Problem(se.Model({"x": 1}, controls=FREE, drift={"x": "u"}, signed=["x"]), cost="x**2 + u**2", horizon=2)


def test_bryson_denham():
    model = se.Model({"x": 0, "v": 1}, {"l": 1 / 9}, FREE, drift={"x": "v", "v": "u"}, signed=["x", "v"])
    constraints = ["x <= l", "final(x) == 0", "final(v) == -1"]
    solution = se.solve(se.Problem(model, cost="u**2/2", horizon=1, constraints=constraints))
    assert abs(solution.cost - 4) <= solution.error < 1e-3
    assert solution.shadow_prices["x <= l"] == pytest.approx(36, rel=0.01)  # the cost is 4 / (9 l)


def test_goellmann_kern_maurer():
    model = se.Model(
        {"x": 1}, controls=FREE, drift={"x": "lag(x, 1)*lag(u, 2)"}, history={"x": 1, "u": 0}, signed=["x"]
    )
    assert se.solve(se.Problem(model, cost="x**2 + u**2", horizon=3)).cost == pytest.approx(2 + np.tanh(1), rel=1e-5)


def test_a_budget_is_spent_in_one_block_and_priced():
    solution = se.solve(BUDGET)
    assert solution.cost == pytest.approx(0.59490, rel=1e-4)
    assert solution.policy(t=np.array([13, 15.5, 33, 35.5]))["v"] == pytest.approx([0, 0.5, 0.5, 0], abs=0.01)
    saved = solution.cost - se.solve(BUDGET.replace(B=10.2)).cost
    assert solution.shadow_prices["integral(v) <= B"] == pytest.approx(saved / 0.2, rel=0.05)


@pytest.mark.parametrize("grid", [None, 4])
def test_a_cap_holds_between_the_nodes(grid):
    solution = se.solve(CAPPED, grid=grid)
    assert solution.cost == pytest.approx(2.3381, rel=2e-4) and solution.attrs["grid"] > 4
    assert se.simulate(DISTANCING, 100, policy=solution.policy, times=np.linspace(0, 100, 20_001)).I.max() <= 0.1 + 1e-7


@pytest.mark.parametrize("method", ["direct", "pontryagin", "penalty"])
def test_every_method_settles_where_plain_averaging_cycles(method):
    assert se.solve(VACCINATION, method=method).cost == pytest.approx(
        0.71116, rel=1e-4 if method != "penalty" else 1e-3
    )


LEVEL = se.Model({"x": 1}, {"price": 1}, {"u": (-1, 1)}, drift={"x": "u"}, signed=["x"])
LATE = se.Model({"x": 1}, controls={"u": (-1, 1)}, drift={"x": "lag(u, 0.5)"}, history={"u": 0}, signed=["x"])


# Each optimum rests on its kink: x falls at full speed, or as the budget allows, and then stays.
@pytest.mark.parametrize(
    ("model", "goal", "exact"),
    [
        (LEVEL, {"cost": "abs(x)"}, 0.5),
        (LEVEL, {"cost": "price*max(x, 0) + abs(u)/4"}, 0.75),
        (LEVEL, {"cost": "max(abs(x) - 0.5, 0) - x/10"}, 0.125 - 0.1625),
        (LEVEL, {"cost": "min(x, -x)*price", "maximize": True}, -0.5),
        (LEVEL, {"cost": "abs(x)", "discount": 1}, np.exp(-1)),
        (LEVEL, {"cost": "u**2", "terminal_cost": "2*abs(x)"}, 1 / 3),
        (LEVEL, {"cost": "x", "constraints": ["integral(abs(u)) <= 0.5"]}, 1.625),
        (LATE, {"cost": "abs(x) + abs(lag(u, 0.5))/4"}, 1.25),
    ],
)
def test_an_optimum_on_a_kink(model, goal, exact):
    solution = se.solve(se.Problem(model, horizon=3, **goal))
    assert solution.converged and solution.cost == pytest.approx(exact, rel=1e-4)


def test_a_kink_that_repels_the_optimum_stays_in_the_cost():
    problem = se.Problem(LEVEL, cost="price*abs(x)", horizon=3)
    assert se.solve(problem).cost == pytest.approx(0.5, rel=1e-4)
    assert se.solve(problem.replace(price=-1)).cost == pytest.approx(-7.5, rel=1e-4)


def test_a_high_price_on_overflow_is_a_cap():
    priced = se.solve(CAPPED.replace(cost="v + 100*max(I - cap, 0)", constraints=[]))
    assert priced.cost == pytest.approx(2.3381, rel=2e-3)


def test_a_kink_in_the_cost_does_not_hide_an_infeasible_cap():
    with pytest.raises(se.InfeasibleError, match="I <= cap"):
        se.solve(CAPPED.replace(cost="abs(v - 0.1)", gamma=0.1))


def test_costates_are_the_slope_of_the_remaining_cost():
    solution = se.solve(REGULATOR, method="pontryagin")
    assert solution.cost == pytest.approx(np.tanh(2), rel=1e-4)
    np.testing.assert_allclose(solution.costates.x, 2 * np.tanh(2 - solution.data.time) * solution.data.x, atol=0.01)


@pytest.mark.parametrize("method", ["direct", "pontryagin"])
def test_discounting_and_maximising(method):
    problem = REGULATOR.replace(cost="-x**2 - u**2", maximize=True, discount=0.3, horizon=15)
    assert se.solve(problem, method=method).cost == pytest.approx(-(np.sqrt(4.09) - 0.3) / 2, rel=1e-4)


def test_intervals_hold_the_controls_constant():
    solution = se.solve(REGULATOR.replace(intervals=1))
    assert solution.policy(t=np.array([0, 2]))["u"] == pytest.approx([-3 / 7] * 2, rel=1e-4)


def test_a_decision_may_be_an_event_time_or_a_plain_parameter():
    model = se.Model({"x": 0}, {"when": 0.2, "a": 1}, drift={"x": "a"}, events=[{"at": "when", "set": {"x": 0}}])
    problem = se.Problem(model, cost="x", horizon=2, decisions={"when": (0, 2)})
    assert se.solve(problem).decisions == pytest.approx({"when": 1}, abs=1e-4)
    steady = problem.replace(cost="(a - 3)**2 + x", decisions={"a": (0, 9)}, when=1)
    assert se.solve(steady).decisions == pytest.approx({"a": 2.75}, abs=1e-4)


def test_a_plan_does_not_step_over_a_schedule():
    model = se.Model({"S": 1000}, controls={"u": (0, 0.5)}, flows=["S ->: u*S*(100 <= t < 101)"])
    for method in ("direct", "pontryagin"):
        assert se.solve(se.Problem(model, terminal_cost="S", horizon=365), method=method).cost == pytest.approx(
            606.53, abs=0.01
        )


def test_a_cap_broken_at_the_start_is_refused_before_solving():
    with pytest.raises(se.InfeasibleError, match="I <= cap: the initial state") as caught:
        se.solve(CAPPED.replace(cap=0.005))
    assert (caught.value.time, caught.value.violation) == (0, pytest.approx(0.005))


@pytest.mark.parametrize("method", ["direct", "penalty"])
def test_an_infeasible_cap_is_explained(method):
    with pytest.raises(se.InfeasibleError, match=r"I <= cap.*at t = .*least violation") as caught:
        se.solve(CAPPED.replace(gamma=0.1, cap=0.05), method=method)
    peak = 1 - 0.4 * (1 + np.log(0.99 / 0.4))
    assert caught.value.violation == pytest.approx(peak - 0.05, rel=0.02) and 20 < caught.value.time < 45


def test_a_cost_with_no_minimum_is_no_answer():
    with pytest.raises(se.SolveError):
        se.solve(REGULATOR.replace(cost="u"))


@pytest.mark.parametrize(
    ("problem", "method", "way"),
    [
        (CAPPED, "pontryagin", "penalty"),
        (se.load("economy-russia"), "penalty", "direct"),
        (se.load("sir-saturated"), "direct", "hjb"),
    ],
)
def test_a_method_that_cannot_says_which_can(problem, method, way):
    with pytest.raises(se.ModelError, match=f'Use method=.*"{way}"'):
        se.solve(problem, method=method)


def test_a_plan_drives_a_noisy_model():
    plan = se.solve(VACCINATION)
    noisy = VACCINATION.replace(model=VACCINATION.model.with_noise({"W": {"I": "0.01*I"}}))
    assert se.evaluate(noisy, plan.policy, paths=2000, seed=1).mean == pytest.approx(plan.cost, rel=0.005)
    result = se.simulate(noisy.model, 100, dt=0.1, seed=1, policy=plan.policy)
    np.testing.assert_allclose(result.u, plan.policy(t=result.time)["u"], atol=1e-9)


def test_elasticities_are_those_of_the_exact_optimum():
    table = se.sensitivity(REGULATOR, ["x"], [-0.1, 0.01])
    assert table.cost.values[0] == pytest.approx([1.9, 2.01], rel=1e-3)
    assert table.u.values[0] == pytest.approx([1, 1], rel=0.01)
