"""The catalogue's entries with groups and events, without their noise, against plain rewrites for scipy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stochepi as se
from examples.towns import with_towns

TOWNS = se.load("towns").model


def test_the_towns_catch_the_infection_from_one_another():
    people, trips = TOWNS.parameters["N"].values, TOWNS.parameters["trips"].values

    def slope(t, x):
        s, i = x.reshape(2, -1)
        infections = 0.4 * s / people * (i + 0.5 * (trips + trips.T) @ (i / people))
        return np.r_[-infections, infections - 0.2 * i]

    first = 5.0 * (np.arange(12) == 0)
    exact = solve_ivp(slope, (0, 60), np.r_[people - first, first], rtol=1e-10, atol=1e-14).y[12:, -1]
    result = se.simulate(TOWNS.with_noise(None), 60, policy={"cut": 0.5})
    assert result.I[-1].values == pytest.approx(exact, rel=1e-4) and np.count_nonzero(trips) == 13


def test_the_example_takes_its_towns_from_a_table(tmp_path):
    (tmp_path / "trips.csv").write_text("name,population,02,01\n01,500,7,9\n02,300,9,4\n")
    model = with_towns(TOWNS, tmp_path / "trips.csv")
    assert model.groups["town"] == ("01", "02") and model.parameters["trips"].values.tolist() == [[0, 7], [4, 0]]
    (tmp_path / "places.csv").write_text("name,population,lat,lon\n" + "".join(f"t{k},500,50,{k}\n" for k in range(6)))
    trips = with_towns(TOWNS, tmp_path / "places.csv").parameters["trips"]
    assert trips.sel(town="t0").values.tolist() == [0, 1, 1, 1, 0, 0]


def test_the_lockdown_lasts_from_one_threshold_to_the_other():
    def slope(t, x, closed):
        s, e, i, h, _ = x
        infections = 0.36 * (1 - 0.7 * closed) * s * i / 1e6
        return [-infections, infections - e / 4, e / 4 - i / 5, 0.03 * i / 5 - h / 10, 0.15 * h / 10]

    def switch(t, x, closed):
        return 100 - x[3] if closed else x[3] - 300

    switch.terminal = True
    t, x, closed, days = 0, [1e6 - 80, 40, 40, 0, 0], 0, 0
    while t < 365:
        stretch = solve_ivp(slope, (t, 365), x, events=switch, args=[closed], rtol=1e-10, atol=1e-10)
        t, x, closed, days = stretch.t[-1], stretch.y[:, -1], 1 - closed, days + closed * (stretch.t[-1] - t)
    model = se.load("hospital-lockdown").model
    result = se.simulate(model, "2022-01-01", outcomes={"days": "integral(closed)"})
    assert [result.D[-1], result.days] == pytest.approx([x[4], days], rel=1e-5) and 100 < days < 200
