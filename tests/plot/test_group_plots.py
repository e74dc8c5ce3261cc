"""Figures of groups show the right numbers under the right labels, and the labels do not collide."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_rgb
from matplotlib.dates import date2num

import stochepi as se
from stochepi.plot.overview import overview

AGES = [f"{k}-{k + 4}" for k in range(0, 90, 5)]
ODD = ["_first", "$1 to $2", r"$\unknown$", "it's", *(f"{'very ' * 20}long, {end}" for end in ("north", "south"))]
DATES = pd.date_range("2021-02-19", periods=41).values
DOSES = se.Model(
    groups={"age": ["young", "old"]},
    start="2021-01-01",
    states={"S[age]": 100},
    parameters={"risk[age]": [1, 3]},
    controls={"v[age]": (0, 10)},
    inputs={"supply": pd.Series([1, 2, 2], [0, 55, 70])},
    flows=["S[a] ->: v[a]"],
    labels={"S": "Unprotected", "v": "Doses a day"},
).from_time(49)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def runs(labels):
    """Paths from day 49 on which group k stays near k + 1."""
    values = np.arange(1, len(labels) + 1) * np.random.default_rng(1).uniform(0.9, 1.1, (5, 41, len(labels)))
    variables = {
        "I": (("path", "time", "age"), values, {"long_name": "Ill ($)"}),
        "top": (("path", "age"), values[:, 0]),
    }
    return xr.Dataset(variables, {"time": 49.0 + np.arange(41), "date": ("time", DATES), "age": labels})


def tick_labels(axis):
    axis.figure.draw_without_rendering()
    texts = [text for text in axis.get_ticklabels() if text.get_text()]
    assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in itertools.pairwise(texts))
    return {text.get_position()[1]: text.get_text() for text in texts}


def heights(ax, day):
    """The top of each band of a stack."""
    x = date2num(np.datetime64(day))
    return [
        band[np.isclose(band[:, 0], x, 0, 1e-6), 1].max()
        for band in (c.get_paths()[0].vertices for c in ax.collections)
    ]


@pytest.mark.parametrize("labels", [AGES, list(range(1000))])
def test_a_heat_map_has_a_row_for_each_group_and_as_many_labels_as_fit(labels):
    result = runs(labels)
    ax = se.plot.heat_map(result)
    np.testing.assert_allclose(ax.collections[0].get_array(), result.I.mean("path").T)
    assert ax.get_xlim() == pytest.approx(date2num(DATES[[0, -1]])) and ax.get_xlabel() == "date"
    shown = tick_labels(ax.yaxis)
    assert 18 <= len(shown) <= 60 and all(str(labels[int(row)]) == text for row, text in shown.items())
    relative = se.plot.heat_map(result, statistic="q50", relative=True).collections[0].get_array()
    np.testing.assert_allclose(relative, (result.I.median("path") / result.I.median("path").max("time")).T)


@pytest.mark.parametrize(
    ("labels", "bands"), [(AGES, 18), (list(range(85)), 17), ([f"n{-k % 99}" for k in range(99)], 10)]
)
def test_a_stack_keeps_the_total_however_many_groups_it_joins(labels, bands):
    result = runs(labels)
    tops = heights(se.plot.allocation(result), "2021-02-19")
    assert len(tops) == bands and tops[-1] == pytest.approx(result.I.mean("path")[0].sum())


def test_ages_run_from_dark_to_pale():
    result = runs(AGES)
    ax = se.plot.fan_chart(result)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], result.I.median("path").T)
    assert (np.diff([np.dot(to_rgb(line.get_color()), [0.3, 0.6, 0.1]) for line in ax.lines]) > 0).all()
    assert list(tick_labels(ax.figure.axes[1].yaxis).values()) == AGES


def test_small_multiples_share_a_scale_and_say_what_they_leave_out():
    result = runs(list(range(30)))
    panels = se.plot.small_multiples(result)
    assert [ax.get_title("left") for ax in panels] == [str(k) for k in range(0, 30, 2)]
    np.testing.assert_allclose(panels[3].lines[0].get_ydata(), result.I.sel(age=6).median("path"))
    assert len({ax.get_ylim() for ax in panels}) == 1 and "one in 2 of the 30" in panels[0].figure.get_suptitle()


def test_two_groups_make_a_table_of_panels():
    result = runs(AGES[:3]).I.mean("path") * xr.DataArray([1, 10], {"region": ["north", "south"]})
    panels = se.plot.small_multiples(result)
    assert panels[0].get_gridspec().ncols == 2 and panels[3].get_title("left") == "5-9, south"
    np.testing.assert_allclose(panels[3].lines[0].get_ydata(), result.sel(age="5-9", region="south"))


def test_a_sweep_has_a_line_for_each_group():
    result = runs(AGES).top * xr.DataArray([1, 2, 4], {"beta": [0.1, 0.2, 0.3]})
    result["beta"].attrs["long_name"] = "Spread"
    ax = se.plot.sweep(result)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], result.mean("path"))
    assert ax.get_xlabel() == "Spread"


def test_a_fit_adds_up_only_the_groups_that_have_data():
    fitted = runs(AGES).I.mean("path")
    data = xr.Dataset({"ill": (fitted + 1).where(fitted.age != "0-4"), "ill_fitted": fitted})
    result = se.Fit({}, {}, 0, (), {}, DOSES, data.assign_attrs(observe='{"ill": "I[a]"}'), None)
    points, line = se.plot.fit(result).lines
    np.testing.assert_allclose([line.get_ydata(), points.get_ydata() - 17], [fitted[:, 1:].sum("age")] * 2)
    np.testing.assert_allclose(se.plot.fit(result, "ill['5-9']").lines[1].get_ydata(), fitted[:, 1])
    np.testing.assert_allclose(se.plot.small_multiples(result)[2].lines[1].get_ydata(), data.ill[:, 2])


def test_labels_are_shown_as_typed():
    result = runs(ODD)
    typed = ["_first", r"\$1 to \$2", r"\$\unknown\$", "it's"]  # matplotlib drops these backslashes before a $
    ax, _ = overview(result.assign(total=result.I.sum("age")))
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()][:4] == typed and ax.get_ylabel() == r"Ill (\$)"
    shown = list(tick_labels(se.plot.distribution(result).yaxis).values())
    assert shown[:4] == typed and shown[4].endswith("north") and shown[5].endswith("south")
    one = se.plot.fan_chart(result, "I['it''s']")
    np.testing.assert_allclose(one.lines[0].get_ydata(), result.I.sel(age="it's").median("path"))
    assert one.get_title("left") == "age: it's"


def test_what_cannot_be_drawn_is_refused_with_a_way_out():
    result = runs(AGES)
    for draw, words in [
        (lambda: se.plot.heat_map(result.sel(age="0-4")), "has no groups.*fan_chart"),
        (lambda: se.plot.fan_chart(result, "I['0-5']"), "unknown age '0-5'. Did you mean"),
        (lambda: se.plot.allocation(result - 2), "below zero.*heat_map"),
        (lambda: se.plot.small_multiples(result.expand_dims(beta=[0.1, 0.2])), r"\.sel\(beta="),
    ]:
        with pytest.raises(se.ModelError, match=words):
            draw()


def test_a_plan_gives_the_whole_supply_to_those_at_most_risk():
    limits = ["sum(v) <= supply", "S[a] <= 150"]
    solution = se.solve(se.Problem(DOSES, cost="sum(risk[a]*S[a] for a)", horizon=60, constraints=limits))
    doses, state, _, limit = se.plot.plan(solution)
    assert heights(doses, "2021-02-19") == pytest.approx([0, 1], abs=1e-3) and doses.get_ylabel() == "Doses a day"
    assert doses.lines[0].get_ydata()[[0, -1]] == pytest.approx([1, 2])
    assert [line.get_ydata()[-1] for line in state.lines] == pytest.approx([200 - 6 - 2 * 5, 200], rel=1e-4)
    assert [line.get_ydata()[-1] for line in limit.lines[:2]] == pytest.approx([-50, -66], rel=1e-3)
    given = se.plot.allocation(solution.data, supply="2*supply")
    assert given.lines[0].get_ydata()[[0, -1]] == pytest.approx([2, 4])
