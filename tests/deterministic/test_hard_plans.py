"""Plans from small seeds, over several waves and through corners; and what is said when there is none."""

import dataclasses

import numpy as np
import pytest

import stochepi as se
from benchmarks.random_plans import outcome

LOCKDOWN = ["S -> I: 0.5*(1 - u)*S*I/N", "I ->: 0.2*I"]
OUTBREAK = ["S -> I: 0.5*S*I/N", "I ->: 0.2*I"]


def problem(flows, cost, horizon, top=0.8, seed=0.01, people=1, **keywords):
    states = {"S": (1 - seed) * people, "I": seed * people, "D": 0}
    return se.Problem(se.Model(states, {"N": people}, {"u": (0, top)}, flows), cost=cost, horizon=horizon, **keywords)


@pytest.mark.parametrize("people", [1, 6e7])
def test_a_small_seed_solves_in_any_units(people):
    plan = se.solve(problem(LOCKDOWN, "I/N + 0.1*u**2", 200, seed=1e-7, people=people))
    assert plan.converged and abs(plan.cost - 4.0337765) <= plan.error + 1e-7


def test_a_smaller_seed_only_delays_a_wave_that_is_let_through():
    """While cases are few they grow by 0.3 a day, so a thousand times fewer cost 23 days, and nothing else."""
    costs = [se.solve(problem(LOCKDOWN, "I + u**2", 200 + np.log(1e-9 / x) / 0.3, seed=x)).cost for x in (1e-9, 1e-12)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-5)


@pytest.mark.slow
def test_three_seasons():
    flows = ["S -> I: 0.5*(1 + 0.3*cos(2*pi*t/365))*(1 - u)*S*I", "I ->: 0.2*I", "-> S: (1 - S - I)/365"]
    plan = se.solve(problem(flows, "I + 0.1*u**2", 1095, seed=0.001))
    assert plan.converged and 10.5918 < plan.cost <= 10.591911


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 14, 22, 36])
def test_random_plans_agree_in_shares_and_in_head_counts(seed):
    shares, heads = outcome(seed, head_counts=False), outcome(seed, head_counts=True)
    assert shares.ending == heads.ending == "converged"
    assert abs(shares.cost - heads.cost) <= max(shares.error, heads.error)


def test_elimination_costs_the_same_in_any_units():
    limits = ["final(I) <= 1e-7*N", "I <= 0.02*N"]
    shares, heads = (se.solve(problem(LOCKDOWN, "u**2", 200, people=n, constraints=limits)) for n in (1, 1e7))
    assert shares.converged and abs(shares.cost - heads.cost) <= shares.error
    # A constant 0.6 keeps cases level, and each 0.01 more takes one e-fold off them in 200 days.
    assert shares.cost < 200 * (0.6 + np.log(1e5) / 100) ** 2


@pytest.mark.slow
def test_a_strain_that_arrives_later_is_the_same_problem_later():
    late = [{"at": 100, "set": {"I": 1e-7}}]
    model = se.Model({"S": 1 - 1e-7, "I": 0}, {"N": 1}, {"u": (0, 0.8)}, LOCKDOWN, events=late)
    assert se.solve(se.Problem(model, cost="I + 0.1*u**2", horizon=300)).cost == pytest.approx(4.0337765, rel=1e-5)


def vaccinating(rate, top, cost):
    """Nobody is infected, so the best plan is known: vaccinate until nobody is left."""
    model = se.Model({"S": 1}, controls={"u": (0, top)}, flows=[f"S ->: {rate}"])
    return se.solve(se.Problem(model, cost=cost, horizon=20))


# With the cost S + 5 u², u falls to zero in a line as S runs out. Under min(0.2, S), S reaches 0.2 on day 4.
@pytest.mark.parametrize(
    ("rate", "top", "cost", "exact"),
    [
        ("u", 1, "S + 5*u**2", 20**1.5 / 30),
        ("u*(S > 0)", 1, "S + 5*u**2", 20**1.5 / 30),
        ("min(u, S)", 0.2, "S", 2.6),
        ("u", "min(0.2, S)", "S", 2.6),
        ("0.1 + u", 0.1, "S", 2.5),
        ("0.2 - abs(u - 0.3)/2", 0.5, "S", 2.5),
    ],
)
def test_doses_stop_when_nobody_is_left(rate, top, cost, exact):
    plan = vaccinating(rate, top, cost)
    assert plan.converged and plan.cost == pytest.approx(exact, rel=2e-4)


def test_doses_go_to_newcomers_once_nobody_is_left():
    model = se.Model({"S": 1}, controls={"u": (0, 0.1)}, flows=["-> S: 0.05", "S ->: 0.15 + u"])
    plan = se.solve(se.Problem(model, cost="S", horizon=20))
    assert abs(plan.cost - 2.5) <= plan.error < 1e-3


@pytest.mark.parametrize("seed", [0.01, pytest.param(1e-9, marks=pytest.mark.slow)])
def test_deaths_beyond_capacity_are_a_cap_when_they_cost_enough(seed):
    deaths, horizon = "I -> D: max(I - 0.05, 0)", 100 + np.log(0.01 / seed) / 0.3
    priced = se.solve(problem([*LOCKDOWN, deaths], "u**2", horizon, seed=seed, terminal_cost="1000*D"))
    capped = se.solve(problem(LOCKDOWN, "u**2", horizon, seed=seed, constraints=["I <= 0.05"]))
    assert priced.converged and priced.cost == pytest.approx(capped.cost, rel=1e-3)


@pytest.mark.slow
def test_a_small_seed_is_followed_through_a_corner_whose_level_is_a_parameter():
    flows = ["S -> I: 0.5*(1 - u)*S*I", "I ->: 0.1*I", "I ->: 0.1*min(I, N)"]  # I stays under N, so all recover at 0.2
    assert se.solve(problem(flows, "I + 0.1*u**2", 200, seed=1e-7)).cost == pytest.approx(4.0337765, rel=1e-6)


def test_corners_in_constraints_are_the_limits_that_they_stand_for():
    short = se.solve(problem(LOCKDOWN, "u**2", 100, constraints=["max(I, 2*I - 0.02) <= 0.1", "abs(u - 0.2) <= 0.25"]))
    plain = se.solve(problem(LOCKDOWN, "u**2", 100, top=0.45, constraints=["I <= 0.06"]))
    assert abs(short.cost - plain.cost) <= short.error + plain.error


def test_sweeps_say_that_a_corner_may_stall_them():
    with pytest.warns(se.StochepiWarning, match=r"min\(u, 5\*S\)"):
        se.solve(problem([*OUTBREAK, "S ->: min(u, 5*S)"], "I + 0.01*u**2", 30, top=0.1), method="pontryagin")


@pytest.mark.slow
@pytest.mark.parametrize(("charge", "chord"), [("sqrt(u)", 0.5**-0.5), ("u**0.8", 0.5**-0.2), ("u**0.25", 0.5**-0.75)])
def test_a_charge_that_rises_ever_less_is_paid_in_full_or_not_at_all(charge, chord):
    flows = [*OUTBREAK, "S ->: u*S"]
    plan = se.solve(problem(flows, f"I + 0.3*{charge}", 100, top=0.5))
    assert abs(plan.cost - se.solve(problem(flows, f"I + 0.3*{chord}*u", 100, top=0.5)).cost) < 2 * plan.error < 2e-4


def consuming(cost, signed=("k",), **keywords):
    model = se.Model({"k": 1}, controls={"c": (0, np.inf)}, drift={"k": "0.3*k - c"}, signed=signed)
    return se.Problem(model, cost=cost, horizon=10, maximize=True, **keywords)


@pytest.mark.parametrize(
    ("unbounded", "method"),
    [
        (consuming("log(c)"), "direct"),
        (consuming("log(c)"), "pontryagin"),
        (consuming("log(1 + log(1 + c))"), "direct"),
        (consuming("c"), "direct"),
        pytest.param(consuming("c**2", constraints=["integral(c) <= 1"]), "direct", marks=pytest.mark.slow),
    ],
)
def test_a_problem_with_no_maximum_is_refused(unbounded, method):
    with pytest.raises(se.SolveError, match="no maximum: it is unbounded in the control 'c'"):
        se.solve(unbounded, method=method)


@pytest.mark.parametrize(
    "bounded", [consuming("log(c)", signed=()), consuming("log(c)", constraints=["final(k) >= 0"])]
)
def test_the_same_problem_with_a_limit_on_debt_is_solved(bounded):
    assert se.solve(bounded).cost == pytest.approx(10 * np.log(0.1) + 15, rel=1e-5)


def test_a_failure_names_the_expression():
    with pytest.raises(se.SolveError, match=r"In cost, log\(u\) has no finite slope where u is 0"):
        se.solve(problem(LOCKDOWN, "I + log(u)", 100))


@pytest.mark.slow
@pytest.mark.parametrize(("fine", "cap"), [(1, 0.05), (0.5, 0.1)])
def test_a_heavy_fine_costs_what_the_cap_does(fine, cap):
    capped = se.solve(problem(LOCKDOWN, "u**2", 100, constraints=[f"I <= {cap}"]))
    fined = se.solve(problem(LOCKDOWN, f"u**2 + {fine}*(I > {cap})", 100), tol=0.01)
    assert fined.converged and abs(fined.cost - capped.cost) <= fined.error


@pytest.mark.slow
def test_a_mesh_too_fine_for_a_jump_does_not_lose_the_plan():
    capped = se.solve(problem(LOCKDOWN, "u**2", 100, constraints=["I <= 0.08"]))
    with pytest.warns(se.StochepiWarning, match="tol=1e-06 was not met.*I > 0.08 jumps"):
        fined = se.solve(problem(LOCKDOWN, "u**2 + 3*(I > 0.08)", 100), tol=1e-6)
    assert fined.cost < capped.cost + fined.error < 1.05 * capped.cost


def test_another_formulation_is_tried_before_giving_up(monkeypatch):
    from stochepi.deterministic import collocation

    solve_programme = collocation.solve_programme

    def fails_without_logarithms(written, *arguments, **keywords):
        optimum = solve_programme(written, *arguments, **keywords)
        return optimum if any(written.logarithmic) else dataclasses.replace(optimum, failure="it was made to fail")

    easy = problem(LOCKDOWN, "I + u**2", 60)
    expected = se.solve(easy).cost
    monkeypatch.setattr(collocation, "solve_programme", fails_without_logarithms)
    assert se.solve(easy).cost == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("idle", [problem(LOCKDOWN, "I + 10*u", 100), problem(LOCKDOWN, "I + u**2", 100, seed=0)])
def test_a_control_that_is_not_worth_using_is_exactly_zero(idle):
    assert not se.solve(idle).policy.values.any()


def test_a_plan_that_is_all_or_nothing_rests_on_its_bounds():
    plan = se.solve(problem([*OUTBREAK, "S ->: u*S"], "I + 0.3*u", 100, top=0.5))
    assert plan.policy(t=np.array([1, 50, 100]))["u"].tolist() == [0.5, 0, 0]
