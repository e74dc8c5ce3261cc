"""A network is drawn through typical states, and only where its paths went."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
from network_policies import CLINIC, clinic_policy, solution_with, untrained_policy
from stored.release_1 import HERE as STORED

import stochepi as se
from stochepi.plot.picking import name_of
from stochepi.system.network_policy import trained_of


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def clinic():
    problem = CLINIC.replace(model=CLINIC.model.with_noise(None))
    return solution_with(problem, clinic_policy(problem, states=["S", "I", "R"]))


@pytest.fixture(scope="module")
def grouped():
    return se.open_solution(STORED / "network-4.nc")


def test_a_map_shows_the_policy_with_the_other_states_at_their_medians(clinic):
    ax = se.plot.policy_map(clinic, "v", t="2021-03-06", states=["I", "S"])
    (x, y), shown = ax.collections[0].get_coordinates()[40, 50], ax.collections[0].get_array()[40, 50]
    assert shown == pytest.approx(clinic.policy(I=x, S=y, R=50, t=5)["v"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("I", "S")
    assert ax.get_title("left") == "v at t = 5 (2021-03-06); median R = 50"


def test_a_state_without_influence_is_not_drawn(clinic):
    policy = clinic_policy(clinic.problem, states=["S", "I", "R"])
    network = trained_of(policy).network
    network.first[1] = network.last[network.width + 1] = 0
    ax = se.plot.policy_map(dataclasses.replace(clinic, policy=policy))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("S", "R")


def test_one_state_gives_a_curve(clinic):
    policy = untrained_policy(clinic.problem.replace(constraints=[]), ["I"], high=100)
    ax = se.plot.policy_map(dataclasses.replace(clinic, policy=policy))
    x, y = ax.lines[0].get_data()
    assert y[48] == pytest.approx(policy(I=x[48])["u"]) and len(ax.patches) > 0


def test_slices_run_over_time_or_a_state_or_the_entries_of_a_control(clinic, grouped):
    def titles(panels):
        return [ax.get_title("left") for ax in panels]

    assert len(set(titles(se.plot.slices(clinic)))) == 3
    assert ["R = 20" in title for title in titles(se.plot.slices(clinic, state="R", values=[20, 70]))] == [True, False]
    assert [title.split(" at")[0] for title in titles(se.plot.slices(grouped))] == ["v['0-19']", "v['20+']"]


def test_the_course_over_time_shows_the_solutions_means(clinic, grouped):
    panels = se.plot.plan(clinic)
    assert [ax.get_ylabel() for ax in panels] == ["u", "v", "S", "I", "R"]
    np.testing.assert_array_equal(panels[3].lines[0].get_ydata(), clinic.data.I)
    assert len(se.plot.plan(grouped)) == 2 and se.plot.fan_chart(grouped, "x").get_ylabel() == name_of(grouped.data.x)
    assert se.plot.policy_over_time(grouped, state="x['20+']").get_ylabel() == "x['20+']"


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda best: se.plot.value_map(best), "hjb"),
        (lambda best: se.plot.policy_map(best, states=["S", "S"]), "different states"),
        (lambda best: se.plot.policy_map(best, at={"S": 1, "I": 1, "R": 1}), "every state"),
        (lambda best: se.plot.policy_map(best, "w"), "unknown control"),
    ],
)
def test_what_cannot_be_drawn_is_refused(clinic, draw, words):
    with pytest.raises(se.ModelError, match=words):
        draw(clinic)
