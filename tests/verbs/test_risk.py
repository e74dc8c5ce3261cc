"""Limits on risk and unknown values, in `evaluate`, `compare` and `Measurer`, against the laws of a Wiener process."""

import json
import math

import numpy as np
import pytest
from scipy import stats

import stochepi as se
from stochepi.verbs import measuring
from stochepi.verbs.measuring import Measurer

WALK = se.Model(
    states={"x": 0},
    signed=["x"],
    parameters={"theta": 1, "top": 1.96, "risk": 0.05, "most": 1, "T": 1},
    controls={"u": (0, 3)},
    drift={"x": "theta*u"},
    noise={"W": {"x": 1}},
)
OVERFLOW, RATIO = "probability(peak(x) > top) <= risk", "mean(final(x**2))/mean(integral(x**2)) <= 2.5"
RISKY = se.Problem(WALK, cost="x**2", horizon="T", constraints=[OVERFLOW, RATIO, "u <= most"])
STEERED = se.Problem(WALK.with_noise(None).replace(x=1), cost="u**2", terminal_cost="x**2", horizon=1)
STILL = {"u": 0}


def chance_of_passing(top, drift=0.0):
    return stats.norm.sf(top - drift) + math.exp(2 * drift * top) * stats.norm.sf(top + drift)


def estimates(result):
    return json.loads(result.attrs["constraint_estimates"]), json.loads(result.attrs["constraint_sems"])


def test_the_default_step_misses_nothing_of_a_rough_peak():
    found = se.evaluate(RISKY.replace(top=1, risk=0.5), STILL, paths=40_000, seed=1)
    values, sems = estimates(found)
    assert values[OVERFLOW] == pytest.approx(chance_of_passing(1), abs=3 * sems[OVERFLOW])
    assert sems[OVERFLOW] < 0.003  # 200 plain steps would miss by 0.02
    assert found.mean == pytest.approx(0.5, abs=3 * found.sem)
    assert found.violations == dict.fromkeys(RISKY.constraints, 0)


def test_the_error_of_a_ratio_of_means_allows_for_their_covariance():
    values, sems = estimates(se.evaluate(RISKY, STILL, paths=20_000, dt=0.005, seed=1))
    # W(1)**2 and the integral of W**2 have variances 2 and 1/3, and the covariance 2/3.
    assert sems[RATIO] == pytest.approx(2 * math.sqrt((2 - 4 * 2 / 3 + 4 / 3) / 20_000), rel=0.1)
    assert values[RATIO] == pytest.approx(2, abs=4 * sems[RATIO])


def test_compare_gives_each_violation_and_warns_only_of_the_clear_ones():
    policies = {"on the limit": STILL, "pushed": {"u": 1}, "over": {"u": "1.5*(x < -1)"}}
    with pytest.warns(se.StochepiWarning) as caught:
        found = se.compare(RISKY, policies, paths=4000, dt=0.002, seed=1)
    assert [str(warning.message).split(" by ")[0] for warning in caught] == [
        f"The policy 'pushed' breaks \"{OVERFLOW}\"",
        "The policy 'over' breaks \"u <= most\"",
    ]
    assert found.violation.values == pytest.approx([0, chance_of_passing(1.96, 1) - 0.05, 0.5], abs=0.025)
    assert len(estimates(found)[0][OVERFLOW]) == 3


def test_a_constraint_changes_no_cost_of_a_seed_and_step():
    plain, risky = (
        se.evaluate(own, STILL, paths=500, dt=0.01, seed=3) for own in (RISKY.replace(constraints=[]), RISKY)
    )
    assert plain.mean == risky.mean


def test_the_statistics_of_a_path_stop_at_its_exit():
    clocks = ["integral(1)", "final(t)", "peak(t)", "final(1e6*u)", "first_time(abs(x) >= 1)"]
    problem = se.Problem(WALK, cost=1, domain={"x": (-1, 1)}, constraints=[f"mean({clock}) <= 2" for clock in clocks])
    found = se.evaluate(problem, {"u": "1e-6*t"}, paths=2000, dt=0.005, seed=1)
    assert list(estimates(found)[0].values()) == pytest.approx([found.duration] * len(clocks), abs=0.006)
    assert found.duration == pytest.approx(1, abs=0.06)


def test_exact_jumps_measure_the_chance_that_whole_people_last():
    deaths = se.Model(states={"I": 5}, flows=["I ->: I"], noise="demographic")
    late = "probability(first_time(I <= 0) > 2) <= 0.6"
    measured = Measurer(se.Problem(deaths, cost="I", horizon=3, constraints=[late]), None, 1).measure(
        None, seed=1, paths=2000, target_error=0.04
    )
    assert measured.dt == 0
    assert abs(measured.cost - 5 * (1 - math.exp(-3))) < measured.error <= 0.04
    assert measured.excess == pytest.approx([0.4 - (1 - math.exp(-2)) ** 5], abs=3 * measured.excess_sem[0])


def test_without_noise_a_sample_of_few_rows_is_weighed_exactly():
    sample = {"theta": [-1, 2, 2], "x": [1, 3]}
    found = se.compare(STEERED, {"none": STILL, "half": {"u": 0.5}}, sample=sample)
    cost = 0.25 + np.mean([(x + theta / 2) ** 2 for theta in sample["theta"] for x in sample["x"]])
    assert found.cost.values == pytest.approx([5, cost], rel=1e-8)
    assert not found["sem"].any()
    joint = se.evaluate(STEERED, {"u": 1}, sample={"theta": [-1, 2], "x": [1, 3]})
    assert joint.mean == pytest.approx(1 + 25 / 2, rel=1e-8)


def test_without_noise_a_distribution_gives_a_mean_with_its_error():
    found = se.evaluate(STEERED, {"u": 1}, sample={"theta": stats.norm()}, seed=1)
    assert found.mean == pytest.approx(3, abs=3 * found.sem)
    assert found.sem == pytest.approx(math.sqrt(6 / 100_000), rel=0.05)


def test_integration_takes_the_draws_that_simulate_takes_and_lets_them_set_a_time():
    options = {"sample": {"T": stats.uniform()}, "paths": 20, "seed": 1}
    ends = se.simulate(STEERED.model, 1, **options)["T"].values
    found = se.evaluate(STEERED, {"u": "t < T"}, **options)
    assert found.mean == pytest.approx(np.mean(ends + (1 + ends) ** 2), rel=1e-7)


def test_policies_are_compared_on_common_draws():
    options = {"sample": {"x": stats.norm(0, 5)}, "paths": 2000, "dt": 0.01, "seed": 1}
    found = se.compare(RISKY.replace(constraints=[]), {"a": STILL, "b": {"u": 0.01}}, **options)
    assert found.cost[0].item() == pytest.approx(25.5, abs=3 * found["sem"][0].item())
    assert found.difference_sem[1] < found["sem"][1] / 100


@pytest.mark.parametrize(
    ("changes", "sample", "words"),
    [
        ({}, {"T": [1, 2]}, "sets the horizon"),
        ({}, {"risk": [0.1, 0.2]}, "Move it inside"),
        ({"decisions": {"theta": (0, 1)}}, {"theta": [0, 1]}, "is a decision"),
        ({"domain": {"x": (-1, 1)}}, {"x": stats.norm()}, "starts beyond"),
        ({"constraints": ["x <= top"]}, None, "paths differ"),
    ],
)
def test_what_cannot_follow_a_sample_is_refused(changes, sample, words):
    with pytest.raises(se.ModelError, match=words):
        se.evaluate(RISKY.replace(**changes), STILL, sample=sample)


def test_a_checkpoint_knows_its_sample_and_its_constraints(tmp_path):
    options = {"paths": 3000, "dt": 0.01, "seed": 1, "checkpoint": tmp_path / "run.npz"}
    first = se.evaluate(RISKY, STILL, **options)
    assert se.evaluate(RISKY, STILL, **options) == first
    for problem, sample in ((RISKY, {"theta": [0, 1]}), (RISKY.replace(constraints=[]), None)):
        with pytest.raises(se.DataError, match="different study"):
            se.evaluate(problem, STILL, sample=sample, **options)


def test_a_plan_keeps_a_limit_on_risk_as_the_plain_limit():
    limit = "probability(first_time(x > top) < 0.5) <= risk"
    plan = se.solve(STEERED.replace(terminal_cost="-2*x", top=1.25, constraints=[limit]))
    # u is 1/2 until x may pass 1.25, and then 1.
    assert plan.cost == pytest.approx(0.125 + 0.5 - 2 * 1.75, abs=1e-4)
    assert plan.shadow_prices[limit] == pytest.approx(1, abs=0.01)
    with pytest.warns(se.StochepiWarning, match="breaks"):
        assert se.evaluate(plan.problem, {"u": 1}).violations == {limit: pytest.approx(0.25)}


def test_the_bound_on_a_risk_that_was_never_seen_is_the_exact_binomial_one():
    measured = Measurer(RISKY.replace(top=9, risk=0.001), None, 1).measure(STILL, seed=1, paths=1000, dt=0.01)
    assert measured.excess_upper[0] == pytest.approx(1 - 0.05 ** (1 / 1000) - 0.001)
    assert not measured.meets
    assert not any(measured.violations.values())
    assert "the least risk found is 0 (at most 0.002991" in str(measured.infeasible())


def test_a_measurement_reaches_its_target_and_its_bounds_hold_for_the_true_process():
    measurer, true_excess = Measurer(RISKY, None, 1), [chance_of_passing(1.96, 1) - 0.05, 2 / (5 / 6) - 2.5]
    runs = [measurer.measure({"u": 1}, seed=seed, paths=500, target_error=0.06) for seed in range(20)]
    assert max(run.error for run in runs) <= 0.06
    assert sum(abs(run.cost - 5 / 6) <= run.error for run in runs) >= 17
    assert (np.sum([run.excess_upper >= true_excess for run in runs], axis=0) >= 17).all()
    assert np.mean([run.excess[0] for run in runs]) == pytest.approx(true_excess[0], abs=0.008)
    assert runs[0].infeasible().constraint == OVERFLOW


def test_a_measurement_that_cannot_reach_its_target_stops_and_says_how_far_it_got(monkeypatch):
    monkeypatch.setattr(measuring, "_BUDGET", 1e8)
    measured = Measurer(RISKY, None, 1).measure(STILL, seed=1, paths=100, target_error=1e-9)
    assert 1e-4 < measured.error < 0.02
    assert abs(measured.cost - 0.5) < 1.5 * measured.error
