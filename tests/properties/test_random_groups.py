"""A model with groups equals the same model written out by hand, in every engine. One group equals none."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from random_groups import END, SWITCHES, twins
from random_models import effort, examples

import stochepi as se

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*where the diffusion misjudges")]


@pytest.mark.parametrize(
    ("noise", "settings"),
    [
        (None, {}),
        ("diffusion", {"method": "euler", "dt": 0.25}),
        ("wiener", {"method": "euler", "dt": 0.25}),
        ("demographic", {"method": "leap", "dt": 0.25}),
        ("demographic", {"method": "gillespie"}),
    ],
    ids=["ode", "diffusion", "wiener", "leap", "gillespie"],
)
@examples(2, 60)
@given(twins(effort(1, 12)))
def test_the_same_seed_gives_the_same_paths(noise, settings, pair):
    grouped, by_hand = (
        se.simulate(model, END, paths=3, seed=pair.seed, policy=rule, workers=1, **settings)
        for model, rule in zip((pair.grouped(noise), pair.by_hand(noise)), pair.rules(), strict=True)
    )
    for name in ("S", "I", "R", "closed", "u"):
        assert grouped[name].dims == ("path", "time", "g")
        np.testing.assert_allclose(grouped[name], pair.stacked(by_hand, name), rtol=1e-7, atol=1e-7)
    np.testing.assert_array_equal(grouped.shut, by_hand.shut)


@pytest.mark.parametrize(("method", "without"), [("direct", ()), ("pontryagin", ("pulse",))])
@examples(1, 24)
@given(st.data())
def test_the_best_plan_is_the_same(method, without, data):
    pair = data.draw(twins(effort(1, 8), without=(*without, *SWITCHES, *effort(["weekends", "doses"], []))))
    grouped, by_hand = (se.solve(problem, method=method) for problem in pair.problems())
    assert grouped.cost == pytest.approx(by_hand.cost, abs=grouped.error + by_hand.error)
    plan = [[by_hand.policy(t=t)[f"u{a}"] for a in range(pair.size)] for t in (3, 15, 31)]
    np.testing.assert_allclose([grouped.policy(t=t)["u"] for t in (3, 15, 31)], plan, atol=0.02)


@examples(1, 12)
@given(st.integers(0, 10**6), st.sampled_from(effort([2], [2, 1, 3])))
def test_the_best_feedback_is_the_same(seed, n):
    contacts = np.random.default_rng(seed).uniform(0.1, 0.4, (n, n)).round(3)
    grouped = se.Model(
        {"I[g]": 0.1},
        {"C[g, g]": contacts},
        {"u": (0, 0.9)},
        ["-> I[a]: (1 - u)*(1 - I[a])*sum(C[a, b]*I[b] for b)", "I[a] ->: 0.2*I[a]"],
        noise={"W[a]": {"I[a]": "0.2*I[a]*(1 - I[a])"}},
        groups={"g": n},
    )
    names = [f"I{a}" for a in range(n)]
    forces = [" + ".join(f"{weight}*{name}" for weight, name in zip(row, names, strict=True)) for row in contacts]
    flows = [f"-> {name}: (1 - u)*(1 - {name})*({force})" for name, force in zip(names, forces, strict=True)]
    by_hand = se.Model(
        dict.fromkeys(names, 0.1),
        controls={"u": (0, 0.9)},
        flows=[*flows, *(f"{name} ->: 0.2*{name}" for name in names)],
        noise={f"W{name}": {name: f"0.2*{name}*(1 - {name})"} for name in names},
    )
    problems = [
        se.Problem(model, f"{cost} + u**2", discount=0.1, domain=dict.fromkeys(keys, (0, 1)), reflect=keys)
        for model, cost, keys in ((grouped, "sum(I)", ["I"]), (by_hand, " + ".join(names), names))
    ]
    ours, theirs = (se.solve(problem, grid=33, workers=1) for problem in problems)
    state = [0.3, 0.05, 0.2][:n]
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-6)
    assert ours.policy(I=state)["u"] == pytest.approx(theirs.policy(**dict(zip(names, state, strict=True)))["u"], 1e-5)


@examples(1, 12)
@given(twins(effort(1, 6), without=("pulse", *SWITCHES)))
def test_a_fit_is_the_same(pair):
    days, groups = np.arange(1, END + 1), range(pair.size)
    ill = se.simulate(pair.by_hand().replace(beta=0.5), END, times=days)
    counts = np.random.default_rng(pair.seed).poisson(pair.stacked(ill, "I"))
    labelled = xr.Dataset({"ill": (("time", "g"), counts)}, {"time": days, "g": list(groups)})
    wide = pd.DataFrame({"day": days} | {f"ill{a}": counts[:, a] for a in groups})
    free = {"beta": (0.1, 1)}
    grouped = se.fit(pair.grouped(), labelled, observe={"ill[a]": "I[a]"}, free=free)
    by_hand = se.fit(pair.by_hand(), wide, observe={f"ill{a}": f"I{a}" for a in groups}, free=free)
    assert grouped.parameters["beta"] == pytest.approx(by_hand.parameters["beta"], rel=1e-5)
    assert grouped.parameters["beta"] == pytest.approx(0.5, rel=0.1)
