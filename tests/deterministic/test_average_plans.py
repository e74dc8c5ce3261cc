"""The one plan that is best on average over a sample.

Most tests steer x' = theta u from x0, at the cost u**2 and a final x**2, for one unit of time. The best plan is
constant, and costs E[x0**2] - E[theta x0]**2 / (1 + E[theta**2]).
"""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import stochepi as se
from tests.small_groups import AGES, STEERING

LINE = se.Model(
    states={"x": 1},
    parameters={"theta": 1, "tau": 0.5},
    controls={"u": (-5, 5)},
    drift={"x": "theta*u"},
    signed=["x"],
)
TO_ZERO = se.Problem(LINE, cost="u**2", terminal_cost="x**2", horizon=1)
GAINS = np.linspace(1, 2, 50)


def average(problem, seed=1, **sample):
    return se.solve(problem, method="direct", sample=sample, seed=seed)


def least_effort(*constraints):
    return se.Problem(LINE, cost="u**2", horizon=1, constraints=list(constraints))


def with_model(**changes):
    keywords = {"controls": {"u": (-5, 5)}, "drift": {"x": "theta*u"}, **changes}
    return TO_ZERO.replace(model=se.Model(states={"x": 1}, parameters=LINE.parameters, signed=["x"], **keywords))


@pytest.mark.parametrize("theta", [[-1, 2], [-1, 2] * 500, stats.rv_discrete(values=([-1, 2], [0.5, 0.5]))])
def test_two_equally_likely_gains_cost_13_14_however_they_are_given(theta):
    best = average(TO_ZERO, theta=theta)
    assert best.cost == pytest.approx(13 / 14, abs=1e-7)
    assert best.policy(t=0.3)["u"] == pytest.approx(-1 / 7, abs=1e-5)
    np.testing.assert_allclose(best.data.x, 1 - best.data.time / 14, atol=1e-5)


def test_arrays_of_one_length_are_joint_rows():
    random = np.random.default_rng(0)
    theta = random.normal(1, 1, 100)
    start = theta + random.normal(0, 1, 100)
    best = average(TO_ZERO, theta=theta, x=start)
    assert best.cost == pytest.approx(np.mean(start**2) - np.mean(theta * start) ** 2 / (1 + np.mean(theta**2)))
    assert best.converged


def test_arrays_of_different_lengths_are_independent_and_a_gain_can_be_maximised():
    problem = TO_ZERO.replace(cost="-u**2", terminal_cost="-x**2", maximize=True)
    assert average(problem, theta=[-1, 2], x=[1, 3, 2]).cost == pytest.approx(-(14 / 3 - 1 / 3.5))


def test_a_distribution_is_costed_within_its_error_and_repeats_from_its_seed(monkeypatch):
    monkeypatch.setattr("stochepi.deterministic.confirmation._DRAWS", 256)
    best = average(TO_ZERO, theta=stats.uniform(1, 1))
    assert abs(best.cost - (1 - 1.5**2 / (1 + 7 / 3))) <= best.error < 3e-3
    assert average(TO_ZERO, theta=stats.uniform(1, 1)) == best


def test_a_limit_on_a_mean_holds_on_average_and_has_its_price():
    # A constant u costs 1 + u + 3.5 u**2, and moves the mean by u/2.
    best = average(TO_ZERO.replace(constraints=[limit := "mean(final(x)) <= 0.5"]), theta=[-1, 2])
    assert best.cost == pytest.approx(3.5)
    assert best.shadow_prices[limit] == pytest.approx(12, rel=1e-4)
    assert best.violations == {limit: 0}


@pytest.mark.parametrize("theta", [[1, 2], GAINS])
def test_the_mean_of_a_peak_is_held_down(theta):
    best = average(least_effort("mean(peak(x)) <= 1.5").replace(cost="(u - 1)**2"), theta=theta)
    assert best.cost == pytest.approx(4 / 9, abs=max(best.error, 1e-6))
    assert best.data.x.max() <= 1.5


@pytest.mark.parametrize("limit", ["probability(final(x) > 0) <= 0.1", "probability(final(x) <= 0) >= 0.9"])
def test_a_risk_on_a_finite_sample_gives_up_exactly_its_worst_rows(limit):
    best = average(least_effort(limit), theta=GAINS)
    assert best.cost == pytest.approx(1 / GAINS[5] ** 2, rel=1e-5)
    assert best.shadow_prices[limit] == pytest.approx(2 / GAINS[5] ** 3, rel=0.05)


@pytest.mark.slow
def test_a_risk_under_a_distribution_is_met_with_room_for_the_draws_error():
    best = average(least_effort("probability(final(x) > 0) <= 0.1"), theta=stats.uniform(1, 1))
    assert 0.085 < 1 / np.sqrt(best.cost) - 1 < 0.1


def test_the_row_that_is_given_up_is_the_one_that_no_plan_shares():
    best = average(least_effort("probability(final(x) > 0) <= 0.25"), theta=[-3, -2, -1, 4])
    assert best.policy(t=0.5)["u"] == pytest.approx(1, abs=1e-4)


def test_an_impossible_risk_is_refused_with_the_least_that_was_found():
    with pytest.raises(se.InfeasibleError, match=r"least risk found is 0\.25") as refusal:
        average(least_effort("probability(final(x) > 0) <= 0.1"), theta=[-1, 2, 3, 4])
    assert refusal.value.violation == pytest.approx(0.15)


def test_limits_on_the_controls_hold_as_in_any_plan():
    best = average(TO_ZERO.replace(constraints=["integral(u**2) <= 0.01", "u >= -0.2"]), theta=[-1, 2])
    assert best.cost == pytest.approx(1 - 0.1 + 0.035)
    assert best.shadow_prices["u >= -0.2"] == 0
    assert best.check.mean == pytest.approx(best.cost)


def test_a_limit_on_a_control_that_reads_the_state_holds_in_every_row():
    best = average(TO_ZERO.replace(constraints=["u >= -0.3*x"]), theta=GAINS)
    np.testing.assert_allclose(best.data.u, -0.3 * np.exp(-0.6 * best.data.time), atol=2e-3)


def test_each_row_keeps_the_control_within_its_own_bounds():
    # The plan asks for -0.5, which is best where it is allowed.
    best = average(with_model(controls={"u": ("-tau", 5)}), tau=[0.1, 0.4, 1])
    assert best.cost == pytest.approx(np.mean([u**2 + (1 - u) ** 2 for u in (0.1, 0.4, 0.5)]))


def test_the_time_of_an_event_may_be_sampled():
    # x doubles at 0.25 or at 0.75, so u acts with the gains (2, 2), (1, 2) and (1, 1) in the three stretches.
    def cost(u):
        return lengths @ u**2 + np.mean((2 + np.array([[2, 1, 1], [2, 2, 1]]) @ (lengths * u)) ** 2)

    lengths = np.array([0.25, 0.5, 0.25])
    best = average(with_model(events=[{"at": "tau", "set": {"x": "2*x"}}]), tau=[0.25, 0.75])
    assert best.cost == pytest.approx(minimize(cost, np.zeros(3)).fun)


def test_decisions_are_shared_by_all_rows():
    problem = with_model(drift={"x": "theta*tau"}).replace(cost="tau**2 + u**2", decisions={"tau": (-1, 1)})
    assert average(problem, theta=[-1, 2]).decisions == pytest.approx({"tau": -1 / 7}, abs=1e-6)


def test_grouped_values_are_sampled_as_whole_rows():
    best = average(STEERING, x=[[1, 2], [3, 0]])
    weights, means, squares = np.array([1, 3]), np.array([2, 1]), np.array([5, 2])
    assert best.cost == pytest.approx(weights @ (squares - weights * means**2 / (1 + weights)))
    assert best.data.x.sel(age=AGES[1])[-1] == pytest.approx(1 / 4, abs=1e-5)


def test_a_saved_plan_is_checked_on_its_sample_and_serves_as_a_guess(tmp_path):
    best = average(TO_ZERO, theta=[-1, 2])
    best.save(tmp_path / "plan.nc")
    opened = se.open_solution(tmp_path / "plan.nc")
    assert opened == best
    assert opened.check.mean == pytest.approx(13 / 14)
    again = se.solve(TO_ZERO, method="direct", sample={"theta": [-1, 2]}, guess=opened.policy)
    assert again.cost == pytest.approx(13 / 14)


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ("x <= 2", r"probability\(peak\(x\) > 2\).*mean\(peak\(x\)\)"),
        ("mean(peak(x)) >= 2", r"can only hold peak\(x\) down"),
        ("probability(first_time(x < 0) < 0.5) <= 0.1", "cannot be steered by first_time"),
        ("probability(final(x) > 1) + probability(final(x) < 0) <= 0.1", "one probability against a number"),
        ("probability(final(x) > 0) <= 1e-6", "cannot confirm so small a risk"),
        ("u >= -x", "cannot be shown to keep it for every value"),
    ],
)
def test_a_constraint_that_a_plan_cannot_be_held_to_is_refused(limit, words):
    with pytest.raises(se.ModelError, match=words):
        average(least_effort(limit), theta=stats.uniform(1, 1))


def test_a_draw_that_is_no_number_is_refused():
    with pytest.raises(se.ModelError, match="not finite"):
        average(TO_ZERO, x=[1, np.nan])


@pytest.mark.slow
def test_an_outbreak_stays_under_its_cap_in_all_but_the_share_of_draws_that_is_allowed():
    model = se.Model(
        states={"S": 0.99, "I": 0.01},
        parameters={"beta": 0.4, "gamma": 0.15},
        controls={"u": (0, 0.8)},
        flows=["S -> I: beta*(1 - u)*S*I", "I ->: gamma*I"],
    )
    problem = se.Problem(model, cost="u**2", horizon=50, constraints=["probability(peak(I) > 0.15) <= 0.1"])
    beta, gamma = np.random.default_rng(0).lognormal(np.log([0.4, 0.15]), 0.1, (40, 2)).T
    best = average(problem, beta=beta, gamma=gamma)

    def slopes(t, y):
        s, i = y.reshape(2, -1)
        cases = beta * (1 - np.interp(t, best.policy.times, best.policy.values[0])) * s * i
        return np.append(-cases, cases - gamma * i)

    times = np.linspace(0, 50, 2001)
    ill = solve_ivp(slopes, (0, 50), np.repeat([0.99, 0.01], 40), t_eval=times, rtol=1e-9, atol=1e-12).y[40:]
    assert np.sort(ill.max(axis=1))[-5] == pytest.approx(0.15, rel=5e-3)
    assert np.sum(ill.max(axis=1) > 0.15 + 1e-6) <= 4
    np.testing.assert_allclose(best.data.I, np.interp(best.data.time, times, ill.mean(axis=0)), atol=1e-5)
