"""`solve(method="network")` against exact answers. benchmarks/feedback.py has the large ones."""

import pytest
from scipy.stats import norm

import stochepi as se
from stochepi.network import rounds
from stochepi.verbs import network_feedback

pytestmark = pytest.mark.slow

WALK = se.Model(
    states={"x": 0},
    signed=["x"],
    parameters={"push": 1, "noise": 1, "least": 0, "most": 3, "level": 0, "risk": 0.05, "w": 0},
    controls={"u": ("least", "most")},
    drift={"x": "push*u"},
    noise={"W": {"x": "noise"}},
)
QUADRATIC = se.Problem(
    WALK.replace(x=1, least=-50, most=50, w=1), cost="u**2 + w*x**2", terminal_cost="x**2", horizon=1
)
RISKY = se.Problem(WALK, cost="u**2", horizon=1, constraints=["probability(final(x) < level) <= risk"])


@pytest.fixture(autouse=True)
def no_plan_to_start_from(monkeypatch):
    monkeypatch.setattr(network_feedback, "_LARGEST_PLAN", 0)


def solved(problem, **keywords):
    return se.solve(problem, **{"method": "network", "seed": 1, "tol": 0.02, "workers": 1} | keywords)


def test_it_finds_riccatis_feedback_within_wide_bounds_on_any_number_of_threads():
    best = solved(QUADRATIC)
    # The value is x**2 + 1 - t, and the best control is -x.
    assert best.converged and abs(best.cost - 2) < best.error + 0.005 < 0.05
    assert best.policy(t=0.5, x=[-0.3, 0.6, 1.5])["u"] == pytest.approx([0.3, -0.6, -1.5], abs=0.1)
    assert solved(QUADRATIC, workers=2) == best


def test_feedback_keeps_a_risk_at_under_half_the_cost_of_the_best_plan():
    best = se.solve(RISKY, seed=1, tol=0.01, workers=1)
    assert best.method == "network" and best.converged and 1.13 < best.cost < 1.3 < norm.ppf(0.95) ** 2 / 2
    runs = se.ensemble(WALK, 1, policy=best.policy, dt=0.005, paths=20_000, seed=2, outcomes={"lost": "final(x) < 0"})
    assert 0.035 < runs.lost.sel(statistic="mean") < 0.052
    assert not any(best.violations.values()) and 5 < best.shadow_prices[RISKY.constraints[0]] < 15


def test_a_risk_that_cannot_be_kept_is_refused_with_the_least_found():
    with pytest.raises(se.InfeasibleError, match="least risk found") as raised:
        solved(RISKY.replace(most=1))
    assert raised.value.violation + 0.05 == pytest.approx(norm.cdf(-1), abs=0.015)


def test_feedback_learns_an_unknown_value_from_the_state():
    problem = QUADRATIC.replace(noise=0, w=0, least=-5, most=5)
    best = solved(problem, sample={"push": [-1, 2]})
    assert 0.35 <= best.cost < 0.45 and best.check.mean == pytest.approx(best.cost)


def test_training_that_is_cut_short_warns(monkeypatch):
    monkeypatch.setattr(rounds, "ROUNDS", tuple(how._replace(steps=12, rate=0.01) for how in rounds.ROUNDS[:2]))
    with pytest.warns(se.StochepiWarning, match="still gained"):
        assert not solved(QUADRATIC, tol=0.005).converged


def test_training_that_diverges_is_an_error(monkeypatch):
    monkeypatch.setattr(rounds, "ROUNDS", tuple(how._replace(steps=12, rate=1e30) for how in rounds.ROUNDS))
    with pytest.raises(se.SolveError, match="diverged"):
        solved(QUADRATIC)
