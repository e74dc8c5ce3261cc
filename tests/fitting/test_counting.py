"""Incidence counts who moved."""

import numpy as np
import pandas as pd
import pytest

import stochepi as se

DAYS = 10 * np.arange(1, 7)


def rate_from(flows, observed, doses, states=None, **parameters):
    model = se.Model({"S": 1000, "V": 0} | (states or {}), {"r": 5} | parameters, flows=flows)
    result = se.fit(model, pd.DataFrame({"day": DAYS, "n": doses}), observe={"n": observed}, free={"r": (0, 100)})
    assert result.data.n_fitted.values == pytest.approx(doses, abs=1e-3)
    return result.parameters["r"]


@pytest.mark.parametrize(("observed", "flows"), [("S -> V", 4), ("S[0] -> V", 2), ("S[0] -> V[1]", 1), ("S -> S", 1)])
def test_a_name_without_indices_counts_the_moves_of_all_its_entries(observed, flows):
    routes = ["S[a] -> V[b]: r", "S[a] -> S[a + 1]: r"]
    model = se.Model({"S[g]": 1e6, "V[g]": 0}, {"r": 5}, flows=routes, groups={"g": 2})
    data = pd.DataFrame({"day": DAYS, "n": 120})
    result = se.fit(model, data, observe={"n": f"incidence({observed})"}, free={"r": (0, 100)}, starts=1)
    assert result.parameters["r"] == pytest.approx(12 / flows)


@pytest.mark.parametrize("observed", ["incidence(S -> V)", "incidence(S → V)", "incidence(r)"])
def test_nobody_moves_out_of_an_empty_compartment(observed):
    assert rate_from(["S -> V: r"], observed, [300, 300, 300, 100, 0, 0]) == pytest.approx(30, rel=1e-6)


def test_an_empty_compartment_passes_on_what_it_receives():
    doses = [450, 450, 250, 50, 50, 50]  # S falls by 40 a day until day 25
    assert rate_from(["-> S: 5", "S -> V: r"], "incidence(S -> V)", doses) == pytest.approx(45, rel=1e-6)


@pytest.mark.parametrize(
    ("observed", "share"),
    [
        ("incidence(S -> V)", 1),
        ("incidence(r*c + extra)", 1),
        ("incidence(c*r)", 2 / 3),
        ("incidence(0.5*c*r)", 1 / 3),
        ("incidence((extra + r*c)/2)", 1 / 2),
    ],
)
def test_several_flows_on_a_route_stop_together(observed, share):
    doses = share * np.array([300, 300, 300, 100, 0, 0])
    assert rate_from(["S -> V: r*c", "S -> V: extra"], observed, doses, c=2, extra=10) == pytest.approx(10, rel=1e-6)


def test_a_running_total_of_a_route_stops_too():
    totals = [300, 600, 900, 1000, 1000, 1000]
    assert rate_from(["S -> V: r"], "integral(S -> V)", totals) == pytest.approx(30, rel=1e-6)


def test_another_quantity_that_uses_the_same_parameter_goes_on():
    assert rate_from(["S -> V: r"], "incidence(r*X)", [600] * 6, {"X": 2}) == pytest.approx(30, rel=1e-6)


def test_a_rate_that_two_flows_share_is_refused_if_they_stop_at_different_times():
    with pytest.raises(se.ModelError, match=r"S -> V: r.*R -> V: r.*Name the route"):
        rate_from(["S -> V: r", "R -> V: r"], "incidence(r)", [1] * 6, {"R": 50})
