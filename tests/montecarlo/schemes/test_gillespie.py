"""Exact jumps, against the discrete stochastic suite and exact laws."""

import numpy as np
import pytest
from support import SIR, stat

import stochepi as se

SATURATED = se.load("sir-saturated").model


@pytest.mark.parametrize(
    ("case", "states", "flows"),
    [
        ("001-01", {"X": 100}, ["-> X: 0.1*X", "X ->: 0.11*X"]),
        ("002-01", {"X": 0}, ["-> X: 1", "X ->: 0.1*X"]),
        ("003-01", {"P": 100, "P2": 0}, ["2 P -> P2: 0.001*P*(P - 1)/2", "P2 -> 2 P: 0.01*P2"]),
    ],
)
@pytest.mark.parametrize("settings", [{"method": "gillespie"}, {"method": "leap", "dt": 0.01}, {"method": "leap"}])
def test_jumps_pass_the_discrete_stochastic_suite(shared, case, states, flows, settings):
    mean, sd = (
        se.read_series(shared / "dsmts" / f"dsmts-{case}-{kind}.csv").isel(time=slice(1, None))
        for kind in ("mean", "sd")
    )
    result = se.ensemble(se.Model(states, flows=flows), 50, paths=10_000, seed=1, times=mean.time, **settings)
    for name in states:
        assert (abs(100 * (stat(result[name], "mean") - mean[name]) / sd[name]) > 3).sum() <= 2
        assert (abs(5000**0.5 * ((stat(result[name], "std") / sd[name]) ** 2 - 1)) > 5).sum() <= 2


def test_jumps_are_exact_when_rates_follow_time_and_a_policy():
    model = se.Model({"X": 0}, controls={"u": (0, 9)}, flows=["-> X: u*(1 + sin(3*t))"])
    outcomes = {"first": "first_time(X > 0)"}
    result = se.simulate(
        model, 2, paths=20_000, seed=1, method="gillespie", policy={"u": "2*(t < 1.5)"}, outcomes=outcomes
    )

    def hazard(t):
        return 2 * (t + (1 - np.cos(3 * t)) / 3)

    assert result.X[:, -1].mean() == pytest.approx(hazard(1.5), abs=0.04)
    assert result.X[:, -1].var() == pytest.approx(hazard(1.5), rel=0.04)
    assert (result["first"] < 0.3).mean() == pytest.approx(1 - np.exp(-hazard(0.3)), abs=0.012)


def test_jumps_that_explode_are_stopped(monkeypatch):
    monkeypatch.setattr("stochepi.limits.JUMPS", 10**6)
    with pytest.raises(se.ModelError, match="grows without bound"):
        se.simulate(se.Model({"A": 10}, flows=["-> A: A**2"]), 5, method="gillespie")


def test_jumps_refuse_what_they_cannot_express():
    with pytest.raises(se.ModelError, match="explicit noise"):
        se.simulate(SATURATED, 1, method="gillespie")
    with pytest.raises(se.ModelError, match="whole number"):
        se.simulate(SIR.replace(S=0.5, I=0.5), 1, method="gillespie")
