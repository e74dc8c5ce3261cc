"""The stepping schemes, against sdeint, exact solutions and the reference tables."""

import numpy as np
import pytest
import sdeint
from hypothesis import given
from hypothesis import strategies as st
from support import FEW_PEOPLE, GBM, SIR, observed_order, stat

import stochepi as se
from stochepi.montecarlo.philox import normals
from stochepi.montecarlo.schemes import SCHEMES

SATURATED = se.load("sir-saturated").model


def test_euler_equals_sdeint_on_the_same_increments():
    def drift(x, t):
        s, i, _ = x
        return np.array([-0.5 * s * i, 0.5 * s * i - 0.005 * i - 0.02 * i / (0.01 + i), 0.005 * i])

    def noise(x, t):
        return 0.3 * x[0] * x[1] * np.array([[-1.0, 0], [0, 1], [0, 0]])

    times = np.linspace(0, 10, 201)
    ours = se.simulate(SATURATED, 10, dt=0.05, paths=5, seed=4, times=times).to_dataarray().values[:3]
    for path, z in enumerate(normals(4, 0, 5, 400)):
        theirs = sdeint.itoEuler(drift, noise, [0.9, 0.05, 0.0], times, dW=z.reshape(-1, 2) * 0.05**0.5)
        np.testing.assert_allclose(ours[:, path].T, theirs, rtol=1e-11)


@pytest.mark.parametrize(
    ("model", "policy", "expected"),
    [
        (SATURATED, None, (0.2847, 0.04570, 0.3826)),
        (SATURATED.replace(S=0.8), None, (0.3733, 0.02520, 0.2402)),
        (SATURATED, {"Y": 0.005}, (0.1021, 0.03484, 0.3260)),
        (SATURATED.with_noise({"W": {"S": "-eps*S*I", "I": "eps*S*I"}}), None, (0.2687, 0.04261, 0.3701)),
    ],
    ids=["none", "before", "during", "shared noise"],
)
def test_the_saturated_table_holds(model, policy, expected):
    outcomes = {"s": "final(S)", "d": "final(D)", "peak": "peak(I)"}
    result = se.ensemble(model, 100, dt=0.02, paths=50_000, seed=1, policy=policy, outcomes=outcomes, times=[100])
    for name, reference, error in zip(outcomes, expected, (0.001, 0.00015, 0.001), strict=True):
        assert abs(stat(result[name], "mean") - reference) < 3 * np.hypot(error, stat(result[name], "sem"))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "paths"), [("euler", 4000), ("milstein", 4000), ("sri2", 120)])
def test_strong_order_is_as_declared(method, paths):
    errors = []
    for steps in (8, 16, 32, 64):
        wiener = normals(1, 0, paths, steps).sum(axis=1) / steps**0.5
        exact = np.exp(0.5 - 0.32 + 0.8 * wiener)
        x = se.simulate(GBM, 1, dt=1 / steps, paths=paths, seed=1, method=method, times=[1]).x.values[:, 0]
        errors.append(np.mean(abs(x / exact - 1)))
    assert observed_order(errors) == pytest.approx(SCHEMES[method].strong_order, abs=0.15)
    assert errors[-1] < 0.06


def test_weak_order_is_one_and_the_step_check_measures_it():
    model, biases = GBM.replace(s=0.2, a=1), []
    for steps in (8, 16, 32):
        check = se.step_check(model, 1, dt=1 / steps, paths=20_000, seed=1, times=[1]).x
        biases.append(-stat(check, "bias").item())
        assert biases[-1] == pytest.approx(np.e - (1 + 1 / steps) ** steps, rel=0.08)
    assert observed_order(biases) == pytest.approx(1, abs=0.15)


def test_the_automatic_step_meets_its_aim_and_only_an_outcome_that_needs_less_moves_it():
    model = GBM.replace(s=0.2, a=3)
    result = se.ensemble(model, 1, paths=2000, seed=1)
    dt = result.attrs["dt"]
    assert np.e**3 - (1 + 3 * dt) ** (1 / dt) < 1.2 * (0.01 * 4.06 + 0.002 * 20.1)
    assert se.simulate(model, 1, seed=2, times=[0.5], outcomes={"p": "peak(x)"}).attrs["dt"] == dt


def test_milstein_is_refused_where_it_needs_levy_areas():
    with pytest.raises(se.ModelError, match="Lévy areas"):
        se.simulate(SATURATED, 1, method="milstein")


@FEW_PEOPLE
def test_demographic_noise_conserves_the_total_and_zero_absorbs():
    result = se.simulate(SIR, 50, dt=0.1, paths=2000, seed=1, times=np.linspace(0, 50, 501), method="euler")
    assert result.to_dataarray().min() == 0
    np.testing.assert_allclose(result.S + result.I + result.R, 100, rtol=1e-12)
    gone = np.maximum.accumulate(result.I.values == 0, axis=1)
    assert gone[:, -1].mean() > 0.5 and (result.I.values[gone] == 0).all()
    assert result.attrs["limited_share"] > 0.5


def test_limits_are_reported_only_when_they_act():
    calm = se.ensemble(SATURATED.replace(eps=0.01), 5, dt=0.01, paths=2000, seed=1).attrs
    wild = se.ensemble(SATURATED.replace(eps=3), 50, dt=0.5, paths=2000, seed=1).attrs
    assert calm["limited_share"] == calm["cut_share"] == 0 < wild["cut_share"]


@FEW_PEOPLE
@pytest.mark.filterwarnings("ignore:.*is unstable")
@given(st.floats(0, 30), st.floats(0, 30), st.floats(0.01, 2), st.integers(0, 2**40))
def test_flows_conserve_the_total_and_no_state_goes_negative(beta, gamma, dt, seed):
    x = se.simulate(SIR.replace(beta=beta, gamma=gamma), 10, dt=dt, paths=50, seed=seed, method="euler").to_dataarray()
    assert x.min() >= 0
    np.testing.assert_allclose(x.sum("variable"), 100, rtol=1e-12)


@pytest.mark.parametrize(("end", "dt"), [(0.3, 0.1), (10, 0.3), (1, 7)])
def test_a_run_ends_exactly_at_its_end(end, dt):
    result = se.simulate(se.Model({"x": 0}, drift={"x": 1}), end, dt=dt, method="euler")
    assert result.time[-1] == end
    np.testing.assert_allclose(result.x, result.time, atol=1e-12)


def test_recording_more_often_changes_no_path():
    few, many = (se.simulate(SIR, 9, dt=0.07, paths=40, seed=1, times=np.linspace(0, 9, n)) for n in (4, 1000))
    assert np.array_equal(few.to_dataarray(), many.isel(time=[0, 333, 666, 999]).to_dataarray())


@pytest.mark.parametrize(("method", "error"), [("ode", 1e-7), ("euler", 1e-3)])
def test_outcomes_see_every_step(method, error):
    model = se.Model({"x": 0}, drift={"x": "cos(t)"}, signed=["x"])
    outcomes = {"top": "peak(x)", "area": "integral(x)", "when": "first_time(x >= 0.5)", "never": "first_time(x > 2)"}
    result = se.simulate(model, np.pi, dt=1e-4, method=method, times=[0], outcomes=outcomes)
    assert [result[k].item() for k in outcomes] == pytest.approx([1, 2, np.pi / 6, np.nan], abs=error, nan_ok=True)


@pytest.mark.parametrize("method", ["ode", "euler", "gillespie"])
@pytest.mark.parametrize("verb", [se.simulate, se.ensemble])
def test_a_rate_that_becomes_nan_is_named(method, verb):
    model = se.Model({"S": 10, "I": 0}, flows=["-> I: 1", "S ->: sqrt(3 - I)"])
    with pytest.raises(se.ModelError, match=r'flow "S ->: sqrt\(3 - I\)": became NaN at t = '):
        verb(model, 5, dt=0.1, paths=2000, seed=1, method=method)


@pytest.mark.parametrize(("method", "paths"), [("gillespie", 4000), ("milstein", 4000), ("sri2", 60)])
def test_every_scheme_takes_a_policy_table(method, paths):
    model = se.Model({"X": 200}, controls={"u": (0, 1)}, flows=["X ->: u*X"])
    plan = se.solve(se.Problem(model, cost="(u - t/2)**2", horizon=2)).policy
    noisy = model if method == "gillespie" else model.with_noise({"W": {"X": "0.05*X"}})
    x = se.ensemble(
        noisy, 2, dt=0.02 if method == "sri2" else 0.001, paths=paths, seed=1, method=method, policy=plan, times=[2]
    ).X
    assert abs(stat(x, "mean") - 200 / np.e) < 3.5 * stat(x, "sem")
