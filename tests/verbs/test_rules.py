"""`solve(problem, policy=rule)` finds the best numbers of a rule."""

import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import stochepi as se
from stochepi.model.rule_policy import rule_policy
from stochepi.verbs import rule_costing

# A reserve pays out at a rate of up to 2 until it is empty. The best of all policies pays in full above a threshold,
# and nothing below it (Jeanblanc and Shiryaev; Asmussen and Taksar).
RESERVE = se.Model({"x": 1}, {"level": 0}, {"u": (0, 2)}, drift={"x": "1 - u"}, noise={"W": {"x": 1}}, signed=["x"])
PAYOUT = se.Problem(
    RESERVE, "u", domain={"x": (0, np.inf)}, discount=0.5, maximize=True, decisions={"level": (0, 1000)}
)
THRESHOLD = {"u": "2*(x > level)"}
STEADY = {"u": "level"}
RISKY = se.Problem(
    RESERVE,
    "u",
    horizon=1,
    maximize=True,
    decisions={"level": (0, 2)},
    constraints=["probability(final(x) < 0) <= 0.1"],
)

# Without noise: x = 1 - rate*(t - day) once the day has come.
DRAIN = se.Model(
    states={"x": 1, "begun": 0},
    parameters={"rate": 0, "day": 1, "goal": 0, "idle": 3},
    controls={"u": (0, 2)},
    drift={"x": "-u"},
    events=[{"at": "day", "set": {"begun": 1}}],
    signed=["x"],
)
DRAINING = se.Problem(DRAIN, "u**2", "(x - goal)**2", horizon=2, decisions={"rate": (0, 2)})
LATER = {"u": "rate*begun"}


def payout_under(level):
    """The exact value of a threshold, from the initial reserve."""
    up, down, paying = -1 + np.sqrt(2), -1 - np.sqrt(2), 1 - np.sqrt(2)
    below, slope = (up**k * np.exp(up * level) - down**k * np.exp(down * level) for k in (0, 1))
    at_level = 4 * paying * below / (paying * below - slope)
    if level < 1:
        return 4 + (at_level - 4) * np.exp(paying * (1 - level))
    return at_level * (np.exp(up) - np.exp(down)) / below


@pytest.fixture(scope="module")
def payout():
    return se.solve(PAYOUT, policy=THRESHOLD, seed=1, tol=0.01, workers=1)


def test_the_threshold_that_is_the_best_of_all_policies_is_found(payout):
    best = optimize.minimize_scalar(lambda level: -payout_under(level), bounds=(0, 5))
    assert payout_under(payout.decisions["level"]) > 0.995 * -best.fun
    assert payout.cost == pytest.approx(-best.fun, abs=1.5 * payout.error)
    assert payout.method == "rule" and payout.converged and payout.error < 0.01 * payout.cost


def test_any_workers_give_the_same_answer(payout, monkeypatch):
    monkeypatch.setattr(rule_costing, "_WORK_FOR_WORKERS", 1e7)
    assert se.solve(PAYOUT, policy=THRESHOLD, seed=1, tol=0.01, workers=2) == payout


def test_the_policy_gives_the_paths_of_the_rule_written_by_hand(payout):
    level = payout.decisions["level"]
    assert payout.policy(x=[level - 0.01, level + 0.01])["u"].tolist() == [0, 2]
    by_hand = {"u": f"2*(x > {level!r})"}
    tuned, written = (se.simulate(RESERVE, 5, paths=8, dt=0.01, seed=1, policy=p) for p in (payout.policy, by_hand))
    assert tuned.equals(written)
    with pytest.raises(se.ModelError, match="'x' is missing"):
        payout.policy()


def test_a_tuned_rule_is_saved_and_pickled(payout, tmp_path):
    payout.save(tmp_path / "rule.nc")
    for copy in (se.open_solution(tmp_path / "rule.nc"), pickle.loads(pickle.dumps(payout))):
        assert copy == payout and copy.policy(x=9) == {"u": 2} and copy.attrs["format_version"] == 4


def test_a_limit_on_a_risk_is_kept_with_little_slack_and_has_its_price():
    best = se.solve(RISKY, policy=STEADY, seed=1, tol=0.02)
    assert 0.09 < stats.norm.cdf(best.decisions["level"] - 2) <= 0.1
    assert best.violations == {RISKY.constraints[0]: 0}
    assert best.shadow_prices[RISKY.constraints[0]] == pytest.approx(1 / stats.norm.pdf(stats.norm.ppf(0.1)), rel=0.3)


def test_a_risk_is_kept_where_a_step_misses_by_more_than_the_paths_differ():
    # The logarithm of x is normal. Euler's steps make it grow too slowly, by many times its spread.
    growth = se.Model({"x": 1}, {"level": 0}, drift={"x": "level*x"}, noise={"W": {"x": "x/2000"}})
    limit = "probability(final(x) > 20) <= 0.1"
    problem = se.Problem(growth, "level", horizon=1, maximize=True, decisions={"level": (0, 5)}, constraints=[limit])
    level = se.solve(problem, policy={}, seed=1, tol=0.02).decisions["level"]
    assert np.log(20) - 0.01 < level < np.log(20) - stats.norm.ppf(0.9) / 2000


def test_a_risk_that_no_value_meets_is_refused_with_the_least_found():
    with pytest.raises(se.InfeasibleError, match=r"least risk found is 0\.1[56]"):
        se.solve(RISKY.replace(decisions={"level": (1, 2)}), policy=STEADY, seed=1, tol=0.02)


def test_without_noise_a_rate_and_a_time_are_found_under_a_constraint():
    best = se.solve(
        DRAINING.replace(decisions={"rate": (0, 2), "day": (0, 2)}, constraints=["day >= 1"]), policy=LATER, seed=1
    )
    # Over a time s the least cost is 1/(1 + s), at a rate of the same.
    assert best.decisions == pytest.approx({"rate": 0.5, "day": 1}, abs=0.005)
    assert best.cost == pytest.approx(0.5, rel=1e-4)
    assert best.shadow_prices["day >= 1"] == pytest.approx(0.25, rel=0.02)


def test_a_limit_on_the_controls_is_kept():
    best = se.solve(DRAINING.replace(constraints=["u <= 0.25"]), policy=LATER, seed=1)
    assert best.decisions["rate"] == pytest.approx(0.25, abs=1e-4) and best.violations == {"u <= 0.25": 0}
    assert best.shadow_prices["u <= 0.25"] == pytest.approx(1, rel=0.02)


def test_with_a_sample_the_rule_is_best_on_average():
    best = se.solve(DRAINING, policy=LATER, sample={"goal": [-1, 0.5]}, seed=1)
    assert best.decisions["rate"] == pytest.approx(0.625, abs=0.005)
    assert best.cost == pytest.approx(2 * 0.625**2 + 0.75**2, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "words", "chosen"),
    [
        ({"decisions": {"rate": (0, 0.3)}}, "Values beyond it may do better", {"rate": 0.3}),
        ({"decisions": {"idle": (0, 5)}}, "'idle': no effect", {"idle": 3}),
        ({"decisions": {"day": (0, 9)}, "rate": 2, "goal": 1}, "does just the same", {"day": 9}),
    ],
)
def test_a_value_that_cannot_be_taken_at_its_face_is_warned_of(changes, words, chosen):
    with pytest.warns(se.StochepiWarning, match=words):
        best = se.solve(DRAINING.replace(**changes), policy=LATER, seed=1)
    assert best.decisions == pytest.approx(chosen, abs=0.005)


def test_the_threshold_of_an_event_is_tuned_with_no_policy():
    # A tank fills at rate 1, and is emptied for a fee whenever it reaches `top`.
    events = [{"when": "x > top", "set": {"x": 0, "fees": "fees + 2"}}]
    tank = se.Model({"x": 0, "fees": 0}, {"top": 1}, drift={"x": 1}, events=events)
    best = se.solve(se.Problem(tank, "x + fees", discount=1, decisions={"top": (0.5, 20)}), seed=1)
    exact = optimize.minimize_scalar(lambda top: 1 + (2 - top) / np.expm1(top), bounds=(0.5, 20))
    assert best.cost == pytest.approx(exact.fun, rel=1e-5) and best.decisions["top"] == pytest.approx(exact.x, rel=0.02)


def test_a_rule_is_called_by_groups_and_dates_within_moving_bounds():
    model = se.Model(
        {"H[a]": 1}, {"level[a]": 0}, {"u[a]": (0, "H[a]/10")}, groups={"a": ["x", "y"]}, start="2021-01-01"
    ).from_time("2021-01-05")
    policy = rule_policy(model, {"u[a]": "(H[a] > level[a])*(t > 2021-02-01)"}, {"level['x']": 3, "level['y']": 30})
    assert policy(H=[5, 20], t="2021-02-02")["u"].values.tolist() == [0.5, 0]
    assert policy(H={"y": 40, "x": 4}, t="2021-01-31")["u"].values.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("problem", "settings", "words"),
    [
        (PAYOUT.replace(decisions={}), {"policy": THRESHOLD}, "no decisions"),
        (PAYOUT.replace(decisions={"level": (1, 1)}), {"policy": THRESHOLD}, "nothing to tune"),
        (PAYOUT, {"policy": rule_policy(RESERVE, THRESHOLD, {"level": 1})}, "not a solution's policy"),
        (PAYOUT, {"policy": "x > level"}, "expected a dict"),
        (PAYOUT, {"method": "rule"}, "needs a rule"),
        (PAYOUT, {"policy": {"u": "x > levle"}}, "Did you mean 'level'"),
        (PAYOUT, {"policy": {"u": "__import__('os')"}}, "policy for 'u'"),
        (PAYOUT, {"policy": THRESHOLD, "sample": {"level": [1, 2]}}, "it is a decision"),
        (PAYOUT.replace(constraints=["x <= 3"]), {"policy": THRESHOLD}, "probability"),
    ],
)
def test_what_cannot_be_tuned_is_refused(problem, settings, words):
    with pytest.raises(se.ModelError, match=words):
        se.solve(problem, **settings)
