"""Figures show the numbers that they are given, on labelled axes."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import SIR

import stochepi as se
from benchmarks.hjb import SEIR
from examples.boarding_school import COUNTS, MODEL
from examples.forecast import simulated


@pytest.fixture(autouse=True)
def drawn():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def labels(ax):
    return ax.get_xlabel(), ax.get_ylabel()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_maps_show_the_policy_and_the_value(logistic):
    given = plt.subplots()[1]
    assert se.plot.policy_map(logistic, ax=given) is given and labels(given) == ("S", "I")
    np.testing.assert_allclose(given.collections[0].get_array(), logistic.data.Y.T, atol=1e-9)
    assert {"equal value", "Y meets its upper bound", "Y meets its lower bound", "controlled paths"} < set(
        legend(given)
    )
    np.testing.assert_allclose(se.plot.value_map(logistic).collections[0].get_array(), logistic.data.value.T, atol=1e-7)


def test_policies_over_time_and_in_one_and_three_states():
    assert labels(se.plot.policy_over_time(se.solve(se.load("sir-saturated"), grid=33))) == ("time", "I")
    panels = se.plot.slices(se.solve(SEIR, grid=17), values=[5, 50])
    assert [ax.get_title("left") for ax in panels] == ["Optimal u at E = 5", "Optimal u at E = 50"]
    sis = se.Model(
        {"I": 10},
        controls={"u": (0, 1)},
        flows=["-> I: 0.3*I*max(1 - I/100, 0)", "I ->: (0.2 + u)*I"],
        noise="demographic",
    )
    solution = se.solve(se.Problem(sis, cost="I + 50*u**2", discount=0.1), grid=129)
    curve = se.plot.policy_map(solution)
    np.testing.assert_allclose(curve.lines[0].get_ydata(), solution.data.u, atol=1e-9)
    assert curve.get_xticks()[:6].tolist() == [0, 1, 2, 5, 10, 20]


def test_maps_take_long_names_and_dates():
    problem = se.load("sir-saturated")
    model = se.Model(**problem.model.to_dict(), start="2021-01-01", labels={"I": "Ill"})
    solution = se.solve(problem.replace(model=model), grid=33)
    assert labels(se.plot.policy_over_time(solution)) == ("date", "Ill")
    ax = se.plot.policy_map(solution, t="2021-01-11")
    assert ax.get_title("left") == "Optimal Y at t = 10 (2021-01-11)"
    np.testing.assert_array_equal(*(a.collections[0].get_array() for a in (ax, se.plot.policy_map(solution, t=10))))


def test_a_plan_shows_controls_states_and_constraints(logistic):
    solution = se.solve(se.load("seir-hcd"))
    control, state, limit = se.plot.plan(solution, ["H"])
    assert labels(control) == ("time", "u") and legend(state) == ["optimal", "no control"]
    np.testing.assert_allclose(limit.lines[0].get_ydata(), solution.data.spend)
    with pytest.raises(se.ModelError, match="policy_map"):
        se.plot.plan(logistic)


@pytest.mark.parametrize("verb", [se.simulate, se.ensemble])
def test_studies_are_drawn_from_paths_or_statistics(verb):
    settings = {"dt": 0.1, "paths": 200, "seed": 1, "outcomes": {"$top$": "peak(I)"}}
    paths, swept = (
        se.simulate(SIR, 9, **settings),
        verb(SIR, 9, sweep={"beta": [0.3, 0.5], "gamma": [0.2, 0.3, 0.4]}, **settings),
    )
    first = swept.isel(beta=0, gamma=0)
    np.testing.assert_allclose(se.plot.fan_chart(first, "I").lines[0].get_ydata(), paths.I.median("path"))
    assert se.plot.distribution(first).get_xlabel() == r"\$top\$"
    heat = se.plot.sweep(swept)
    assert labels(heat) == ("beta", "gamma") and heat.collections[0].get_array()[0, 0] == pytest.approx(
        paths["$top$"].mean()
    )
    with pytest.raises(se.ModelError, match=r"\.sel\(beta="):
        se.plot.fan_chart(swept)


def test_strategies_stand_side_by_side(logistic):
    result = se.compare(logistic.problem, {"none": {}, "best": logistic.policy}, paths=500, seed=1, dt=0.05)
    assert list(se.plot.strategies(result).lines[0].get_xdata()) == list(result.cost.values)
    assert se.plot.strategies(result, paired=True).lines[0].get_xdata()[1] == result.difference[1]


def test_fits_and_forecasts_are_drawn_over_their_data():
    ax = se.plot.fit(se.fit(MODEL, COUNTS, observe={"in_bed": "I"}, free={"beta": (0, 5)}, start="1978-01-21"))
    assert labels(ax) == ("date", "in_bed") and list(ax.lines[0].get_ydata()) == list(COUNTS.in_bed)
    assert {"observed", "optimistic", "average", "pessimistic"} < set(
        legend(se.plot.forecast(se.forecast(simulated(), population=1e6)))
    )
