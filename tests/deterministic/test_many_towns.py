"""ODEs with too many states for dense matrices, or for every step to be kept."""

import numpy as np
from scipy.integrate import solve_ivp

import stochepi as se
from stochepi.deterministic import pacing

TOWNS = 120
SIZES = np.linspace(900, 1500, TOWNS)
ROAD = se.Model(
    {"S[a]": SIZES, "I[a]": np.eye(TOWNS)[0], "H[a]": 0},
    {"M[a, a]": np.eye(TOWNS, k=1) + np.eye(TOWNS, k=-1), "stay": 1, "doses": 0},
    flows=[
        "S[a] -> I[a]: 4e-4*S[a]*(I[a] + sum(M[a, b]*I[b] for b)/4)",
        "I[a] -> H[a]: 0.1*I[a]",
        "H[a] ->: H[a]/stay",
        "S[a] -> S[b]: 1e-3*M[a, b]*S[a]",
        "S[a] ->: doses",
    ],
    groups={"a": TOWNS},
)


def road_by_scipy(times):
    """S and I over (time, town), with no doses."""
    neighbours = np.eye(TOWNS, k=1) + np.eye(TOWNS, k=-1)

    def slopes(_, y):
        s, i = y.reshape(2, -1)
        new = 4e-4 * s * (i + neighbours @ i / 4)
        return np.append(1e-3 * (neighbours @ s - neighbours.sum(axis=1) * s) - new, new - 0.1 * i)

    start = np.append(SIZES, np.eye(TOWNS)[0])
    run = solve_ivp(slopes, (0, times[-1]), start, "DOP853", times, rtol=1e-12, atol=1e-20)
    return run.y.reshape(2, TOWNS, -1).transpose(0, 2, 1)


def test_an_outbreak_travels_down_a_long_road():
    result = se.simulate(ROAD, 40, times=[0, 20, 40]).transpose("time", "a")
    np.testing.assert_allclose([result.S, result.I], road_by_scipy([0, 20, 40]), rtol=1e-6, atol=1e-14)


def test_forgetting_steps_changes_no_result(monkeypatch):
    outcomes = {"top": "peak(I[3])", "reached": "first_time(I[5] > 1)"}
    keywords = {"times": [0, 7, 25, 60], "outcomes": outcomes}
    whole = se.simulate(ROAD.replace(doses=20), 60, **keywords)
    monkeypatch.setattr(pacing, "_ROOM_BYTES", 1_000_000)
    thinned = se.simulate(ROAD.replace(doses=20), 60, **keywords)
    assert 0 < (whole.S.isel(time=-1) == 0).sum() < TOWNS
    for name in ("S", "I", *outcomes):
        np.testing.assert_allclose(thinned[name], whole[name], rtol=1e-8, atol=1e-14)
