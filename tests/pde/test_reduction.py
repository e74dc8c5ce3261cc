"""Conserved totals, ceilings, and the states that no path can reach."""

import numpy as np
import pytest
from support import lockdown

import stochepi as se
from benchmarks.lattice import exact_cost
from stochepi.model.model import equations_of
from stochepi.model.problem import objective_of
from stochepi.pde.reduction import highest, reduce_problem

START = {"S": 90, "I": 10, "R": 0}
WANING = ["S -> I: 0.5*(1 - u)*S*I/100", "I -> R: 0.2*I", "R -> S: 0.02*R"]
TURNOVER = [*WANING, "-> S: 1", *(f"{name} ->: 0.01*{name}" for name in START)]


def problem_of(states=START, flows=WANING, noise="demographic", ending=None, **more):
    model = se.Model(states, controls={"u": (0, 0.8)}, flows=flows, noise=noise, **more)
    return se.Problem(model, cost="I + 30*u**2", **(ending or {"horizon": 30}))


def reduced(problem):
    return reduce_problem(equations_of(problem.model), objective_of(problem))


@pytest.mark.parametrize(
    ("keywords", "states"),
    [
        ({}, "SI"),
        ({"states": {"R": 0, "S": 90, "I": 10}}, "RI"),
        ({"states": {"S": 90, "I": 10}, "flows": [WANING[0], "I -> S: 0.2*I"]}, "I"),
        (
            {
                "states": START | {"E": 0},
                "flows": [WANING[0].replace("-> I", "-> E"), "E -> I: 0.3*E", *WANING[1:]],
            },
            "SIE",
        ),
        (
            {
                "states": {"S": 90, "I": 10, "M": 500, "Z": 0},
                "flows": ["S -> I: 0.001*S*Z", "I -> S: 0.1*I", "M -> Z: 0.002*M*I", "Z -> M: (0.1 + u)*Z"],
            },
            "IZ",
        ),
        ({"flows": TURNOVER, "noise": None}, "SI"),
        ({"noise": {"W": {"S": "-0.001*S*I", "I": "0.001*S*I"}}}, "SI"),
        ({"flows": [], "noise": None, "drift": {"S": "R - u*S*I", "I": "u*S*I - I", "R": "I - R"}}, "SI"),
        ({"events": [{"at": 5, "set": {"S": "S/2", "R": "R + S/2"}}]}, "SI"),
        ({"ending": {"horizon": 9, "domain": {"R": (0, 50)}, "reflect": ["R.low"]}}, "IR"),
        # None of these is conserved.
        ({"flows": TURNOVER}, "SIR"),
        ({"flows": TURNOVER, "noise": None, "states": START | {"S": 80}}, "SIR"),
        ({"flows": [*WANING, "-> I: 5*(20 <= t < 20.001)"], "noise": None}, "SIR"),
        ({"noise": {"W": {"S": "-0.001*S*I"}, "V": {"I": "0.001*S*I"}}}, "SIR"),
        ({"noise": {"W": {"S": "-0.1*S", "I": "0.1*S"}}}, "SIR"),
        ({"events": [{"at": 5, "set": {"I": "I + 1"}}]}, "SIR"),
        ({"events": [{"at": 5, "set": {"S": "S - 50", "R": "R + 50"}}]}, "SIR"),
        ({"ending": {"horizon": 9, "domain": {"I": (0, 50)}, "reflect": ["I"]}}, "SIR"),
    ],
)
def test_each_conserved_total_drops_a_state_that_is_not_infected(keywords, states):
    assert reduced(problem_of(**keywords)).states == tuple(states)


@pytest.mark.parametrize(
    ("inflow", "most"),
    [
        ("-> S: 0", 100),
        ("-> S: 0.1*(150 - S - I)", 150),
        ("-> S: 0.1*(t > 29.99)", np.inf),
        ("-> 2 S: 150 - S - I", np.inf),
    ],
)
def test_a_sum_that_cannot_pass_a_level_bounds_its_states(inflow, most):
    problem = problem_of({"S": 90, "I": 10}, [WANING[0], "I ->: 0.2*I", inflow])
    assert highest(reduced(problem).ceilings, "I") == most


@pytest.fixture(scope="module")
def waning():
    return se.solve(problem_of())


def test_a_closed_population_is_solved_in_two_states(waning):
    assert (
        list(waning.box) == ["S", "I"]
        and abs(waning.cost - exact_cost(waning.problem)) <= waning.error < 1e-3 * waning.cost
    )
    assert waning.value(S=90, I=10, R=0) == waning.value(S=90, I=10) == waning.cost
    assert waning.policy(S=50, I=10, R=40) == waning.policy(S=50, I=10)


def test_a_closed_population_without_noise_costs_what_its_plan_does():
    problem = problem_of(noise=None)
    solution = se.solve(problem, method="hjb")
    assert list(solution.box) == ["S", "I"] and abs(solution.cost - se.solve(problem).cost) <= solution.error


def test_impossible_states_are_left_out(waning, tmp_path):
    data = waning.data.isel(time=0)
    assert data.value.where(data.S + data.I > 102).isnull().all() and data.u.where(data.S + data.I > 102).isnull().all()
    assert (data.value.notnull() | (data.S + data.I > 100)).all()
    with pytest.raises(se.ModelError, match="R = -30"):
        waning.value(S=80, I=50)
    with pytest.warns(se.StochepiWarning, match="R is what the others leave"):
        waning.value(S=50, I=10, R=0)
    assert np.isfinite(waning.policy(S=100, I=100)["u"])
    waning.save(tmp_path / "s.nc")
    assert se.open_solution(tmp_path / "s.nc") == waning


@pytest.mark.parametrize("draw", [se.plot.policy_map, se.plot.value_map])
@pytest.mark.parametrize("closed", [True, False])
def test_maps_draw_nothing_where_no_path_can_be(waning, draw, closed):
    ax = draw(waning if closed else se.solve(lockdown(100, 10, "I + N*u**2")))
    mesh = ax.collections[0]
    s, i = np.moveaxis(mesh.get_coordinates(), -1, 0)
    np.testing.assert_array_equal(np.ma.getmaskarray(mesh.get_array()), (s + i > 100) | (s > (100 if closed else 90)))
    for lines in ax.collections[1:]:
        assert all((path.vertices.sum(axis=1) <= 100 + 1e-9).all() for path in lines.get_paths())
