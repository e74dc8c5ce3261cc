"""A network answers a caller as any policy does, and says when it is out of its depth."""

import dataclasses
import pickle

import numpy as np
import pytest
from network_policies import CLINIC, clinic_policy, untrained_policy
from small_groups import AGES, STEERING

import stochepi as se
from stochepi.model.model import equations_of
from stochepi.model.parse_policy import system_of
from stochepi.model.problem import objective_of
from stochepi.system.network_policy import Seen, network_policy, trained_of

POLICY = clinic_policy()
S, I = np.meshgrid(np.linspace(0, 100, 7), np.linspace(0, 100, 5))


def test_controls_keep_their_bounds_and_their_limit():
    for t in (0, 3, 10):
        u, v = POLICY(S=S, I=I, t=t).values()
        assert u.shape == S.shape and min(u.min(), v.min()) >= 0 and u.max() <= 0.8 and v.max() <= 0.4
        assert (u + v).max() <= 0.3 + t / 20 + 1e-15
    assert sum(POLICY(S=90, I=10).values()) == pytest.approx(0.3)


def test_dates_are_times_and_a_state_that_is_not_read_may_be_left_out():
    assert POLICY(S=80, I=9, R=11, t="2021-03-06") == POLICY(S=80, I=9, t=5) != POLICY(S=80, I=9, t=6)
    with pytest.raises(se.ModelError, match=r"'I' is missing\. Call it with S=\.\.\., I=\.\.\."):
        POLICY(S=80)


def test_a_knot_that_is_given_twice_is_a_jump():
    before, at, after = (POLICY(S=80, I=9, t=4 + shift)["v"] for shift in (-1e-9, 0, 1e-9))
    assert abs(before - at) > 0.01 and after == pytest.approx(at)


def test_groups_go_in_and_come_out_by_label():
    policy = untrained_policy(STEERING)
    controls = policy(x={AGES[1]: 0.2, AGES[0]: 0.7})
    assert controls["v"].dims == ("age",) and controls["v"].equals(policy(x=[[0.1, 0.1], [0.7, 0.2]])["v"][1])
    assert repr(policy) == "<Policy v[age] of (x[age]), network of 2 x 32 units>"


def test_a_state_that_only_a_limit_reads_must_be_given():
    policy = clinic_policy(CLINIC.replace(constraints=["v*R <= 1"]))
    assert policy(S=40, I=10, R=50)["v"] == pytest.approx(1 / 50)
    with pytest.raises(se.ModelError, match="'R' is missing"):
        policy(S=40, I=10)


def test_a_limit_on_a_past_state_cannot_be_answered_from_one_state():
    with pytest.raises(se.ModelError, match="past value of 'I'"):
        clinic_policy(CLINIC.replace(constraints=["v*lag(I, 2) <= 1"]))(S=40, I=10)


def test_a_model_that_lacks_a_state_is_refused():
    model = se.Model(states={"I": 1}, controls={"u": (0, 1), "v": (0, 1)}, drift={"I": "-u*I"})
    with pytest.raises(se.ModelError, match="reads the state 'S', which this model lacks"):
        se.simulate(model, 1, policy=POLICY)


def test_policies_are_equal_if_their_weights_and_limits_are():
    assert POLICY == clinic_policy() == pickle.loads(pickle.dumps(POLICY))
    plan = se.Policy(POLICY.controls, POLICY.times, (), POLICY.values, POLICY.states)
    for other in (clinic_policy(seed=1), clinic_policy(CLINIC.replace(supply=0.2)), plan):
        assert other != POLICY and POLICY != other  # noqa: SIM300 (both ways round)


def test_the_deep_formulas_of_curved_limits_can_be_sent_to_a_worker():
    problem = CLINIC.replace(constraints=[f"u**2 + {k}*v**2 <= 0.1" for k in (1, 2, 3, 4)])
    policy = clinic_policy(problem)
    assert pickle.loads(pickle.dumps(policy)) == policy
    system = system_of(problem.model, policy)
    assert pickle.loads(pickle.dumps(system)).closed == system.closed


def test_a_state_far_beyond_training_gets_one_warning_that_names_it():
    POLICY(S=110, I=0)
    with pytest.warns(se.StochepiWarning, match="I = 150, but it was trained where I was between 0 and 100") as caught:
        POLICY(S=50, I=np.linspace(150, 300, 50))
    assert len(caught) == 1


def test_a_combination_that_training_never_met_gets_a_warning():
    trained, along = trained_of(POLICY), np.linspace(0, 100, 200)
    policy = network_policy(
        equations_of(CLINIC.model),
        objective_of(CLINIC),
        dataclasses.replace(trained.network, biases=trained.network.biases[:1]),
        knots=[0],
        scales=trained.scales,
        seen=Seen(np.zeros(2), np.full(2, 100), np.zeros(200), np.column_stack([along, 100 - along])),
        typical=np.full((1, 2), 50),
        decisions={},
    )
    policy(S=along, I=np.maximum(85 - along, 0))
    with pytest.warns(se.StochepiWarning, match=r"S = 95, I = 95, .* the nearest had S = (49|50)"):
        policy(S=95, I=95)


def test_the_initial_state_never_warns():
    assert clinic_policy(high=1)(S=90, I=10)["u"] >= 0


def test_a_network_is_no_guess_for_a_plan():
    with pytest.raises(se.ModelError, match="guess: expected"):
        se.solve(STEERING, guess=untrained_policy(STEERING, knots=(0, 1)))
