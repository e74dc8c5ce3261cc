"""Every simulator applies a network, and gets the controls that a caller does."""

import numpy as np
import pytest
from network_policies import CLINIC, clinic_policy
from scipy.integrate import quad, solve_ivp

import stochepi as se
from stochepi.verbs.path_bands import bands_under

POLICY = clinic_policy()
MODEL, WITHOUT_NOISE = CLINIC.model, CLINIC.model.with_noise(None)


def assert_controls_follow(paths, error, policy=POLICY):
    for name, wanted in policy(S=paths.S.values, I=paths.I.values, t=paths.time.values).items():
        np.testing.assert_allclose(paths[name], wanted, atol=error, rtol=0)


def test_leaps_follow_it_with_the_same_bits_on_any_number_of_workers():
    one, two = (se.simulate(MODEL, 10, policy=POLICY, paths=601, dt=0.1, seed=1, workers=n) for n in (1, 2))
    assert_controls_follow(one, 1e-6)
    assert one.identical(two) and one.attrs["outside_share"] == 0
    assert np.array_equal(se.simulate(MODEL, 10, policy=POLICY, dt=0.1, seed=1).u, one.u[0])


def test_paths_that_pass_the_states_of_training_are_counted():
    policy = clinic_policy(high=[100, 15])  # with its margin, I may reach 18
    paths = se.simulate(MODEL, 10, policy=policy, paths=500, dt=0.1, seed=1)
    assert 0 < paths.attrs["outside_share"] == pytest.approx(float((paths.I.max("time") > 18).mean()))


def test_exact_jumps_follow_its_changes_in_time():
    policy = clinic_policy(states=[])
    survival = np.exp(-quad(lambda t: 0.2 + policy(t=t)["v"], 0, 6, points=[4])[0])
    model = MODEL.replace(beta=0, I=100)
    left = se.simulate(model, 6, policy=policy, method="gillespie", paths=200, times=[6], seed=1).I
    assert left.mean() == pytest.approx(100 * survival, abs=3.5 * np.sqrt(100 * survival / 200))


def test_the_ode_keeps_its_accuracy():
    def slopes(t, y):
        u, v = POLICY(S=y[0], I=y[1], t=t).values()
        infections = 0.006 * (1 - u) * y[0] * y[1]
        return [-infections, infections - (0.2 + v) * y[1]]

    wanted = solve_ivp(slopes, (0, 3), [90, 10], rtol=1e-11, atol=1e-11).y[:, -1]
    last = se.simulate(WITHOUT_NOISE, 3, policy=POLICY).isel(time=-1)
    assert pytest.approx(wanted, rel=1e-8) == [last.S, last.I]


def test_a_restarted_model_reads_it_at_the_users_times():
    later = WITHOUT_NOISE.from_time(2.5, S=70, I=12)
    assert_controls_follow(se.simulate(later, 10, policy=POLICY), 1e-12)
    trained_later = clinic_policy(CLINIC.replace(model=WITHOUT_NOISE.from_time(1)), knots=(0, 9))
    paths = se.simulate(later, 10, policy=trained_later)
    assert_controls_follow(paths, 1e-12, trained_later)
    assert paths.u[0] + paths.v[0] == pytest.approx(0.3 + 2.5 / 20)


def test_a_sampled_supply_is_honoured():
    paths = se.simulate(MODEL, 1, policy=POLICY, paths=3, dt=0.1, seed=1, sample={"supply": [0, 0.1, 0.2]})
    np.testing.assert_allclose((paths.u + paths.v).isel(time=0), [0, 0.1, 0.2], atol=1e-15)


def test_a_limit_reads_the_models_own_input_or_else_that_of_training():
    def with_supply(values):
        keywords = WITHOUT_NOISE.to_dict() | {"parameters": {"beta": 0.006, "gamma": 0.2}}
        return se.Model(**keywords | {"inputs": values and {"supply": {"times": [0, 3, 12], "values": values}}})

    policy = clinic_policy(CLINIC.replace(model=with_supply([0.1, 0.2, 0.2]), constraints=["u + v <= supply"]))
    for model, wanted in ((with_supply([0.05, 0.15, 0]), [0.05, 0.15]), (with_supply(None), [0.1, 0.2])):
        paths = se.simulate(model, 4, policy=policy, times=[2, 4])
        np.testing.assert_allclose(paths.u + paths.v, wanted)


def test_a_delayed_control_is_the_one_that_was_set_then():
    keywords = {"observables": {"earlier": "lag(v, 1)"}, "noise": {"W": {"I": "0.1*I"}}}
    keywords["events"] = [{"when": "I < 9", "set": {"I": "I + 3"}}]
    paths = se.simulate(
        se.Model(**MODEL.to_dict() | keywords), 10, policy=POLICY, paths=40, dt=0.125, seed=1, times=range(11)
    )
    assert_controls_follow(paths, 1e-6)
    np.testing.assert_allclose(paths.earlier[:, 1:], paths.v[:, :-1], atol=1e-6)


def test_bands_leave_out_the_paths_that_have_ended():
    problem = CLINIC.replace(model=WITHOUT_NOISE.replace(beta=0), horizon=None, domain={"I": (5, 100)})
    bands = bands_under(problem, {"u": 0, "v": 0}, {"gamma": [0.1, 0.4]}, 1, 1)
    assert bands.time[-1] == pytest.approx(np.log(2) / 0.1)
    alone = bands.time > np.log(2) / 0.4
    np.testing.assert_allclose(bands["I.high"], 10 * np.exp(-0.1 * bands.time), rtol=1e-6)
    np.testing.assert_allclose(bands.I[alone], bands["I.high"][alone])
    assert bands["paths.running"][0] == 1 and bands["paths.running"][-1] == pytest.approx(0.5, abs=0.12)
