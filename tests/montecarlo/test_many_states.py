"""Models with so many states that their Jacobians are sparse, their pilots small and their records streamed."""

import tracemalloc

import numpy as np
import pytest

import stochepi as se
from stochepi.model.model import equations_of
from stochepi.model.parse_policy import system_of
from stochepi.montecarlo.many_series import worst_excess
from stochepi.system.infection import infected_classes
from stochepi.system.timescale import fastest_rate, turnover_rate

N = 110
ONE_TOWN = np.arange(N) == 37
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
TOWNS = se.Model(
    groups={"town": N},
    states={"S[town]": 1000, "I[town]": 50},
    parameters={"beta[town]": np.linspace(2e-4, 5e-4, N), "gamma[town]": 0.2, "mixing": 0.1},
    flows=["S[a] -> I[a]: beta[a]*S[a]*(I[a] + mixing*sum(I)/110)", "I[a] ->: gamma[a]*I[a]"],
    noise="demographic",
)
FAST_TOWN = TOWNS.replace(gamma=np.where(ONE_TOWN, 6, 0.2))


@pytest.mark.parametrize("model", [TOWNS, FAST_TOWN], ids=["alike", "one fast"])
def test_rates_are_the_spectral_radii_of_the_matrices_written_out(model):
    beta, gamma = (np.diag(model.parameters[name]) for name in ("beta", "gamma"))
    by_s, by_i = 55 * beta, 1000 * beta @ (np.eye(N) + 0.1 / N)
    net, gross = ([[sign * by_s, sign * by_i], [by_s, by_i + sign * gamma]] for sign in (-1, 1))
    net, gross = (abs(np.linalg.eigvals(np.block(matrix))).max() for matrix in (net, gross))
    relative = abs(1000 * by_s - 50 * gamma).max() / 50
    assert fastest_rate(system_of(model, None)) == pytest.approx(max(net, relative), rel=0.04)
    assert turnover_rate(system_of(model, None)) == pytest.approx(gross, rel=0.04)


def test_one_town_that_a_step_cannot_follow_is_named():
    with pytest.warns(se.StochepiWarning, match=r"far too long .*'I\[37\]' changes at a rate of 5\.[5-9]") as caught:
        se.simulate(FAST_TOWN, 40, dt=0.5, seed=1)
    assert len(caught) == 1
    se.simulate(FAST_TOWN, 40, dt=0.25, seed=1)


@pytest.mark.parametrize("paths", [300, 1100])
def test_an_ensemble_has_the_statistics_of_its_paths_with_any_workers(paths):
    outcomes = {"late[a]": "first_time(I[a] > 200)"}
    options = {"dt": 0.5, "paths": paths, "seed": 1, "times": np.linspace(0, 9.9, 40), "outcomes": outcomes}
    every, result = se.simulate(TOWNS, 10, **options), se.ensemble(TOWNS, 10, workers=1, **options)
    assert result.equals(se.ensemble(TOWNS, 10, workers=2, **options))
    for values, found in [(every.I, result.I), (every.late[:, -30:], result.late[:, -30:])]:
        moments = [values.mean("path"), values.std("path", ddof=1), values.min("path"), values.max("path")]
        np.testing.assert_allclose(found.sel(statistic=["mean", "std", "min", "max"]), moments, rtol=1e-10)
        assert abs(found[5:].values - np.nanquantile(values, LEVELS, axis=0)).max() <= found.quantile_error + 1e-12
    assert result.I.quantile_error <= (0 if paths <= 1024 else 3)
    assert 0 < every.late[:, -30:].isnull().mean() < 0.5


def test_an_ensemble_holds_far_less_than_its_paths():
    se.ensemble(TOWNS, 1, dt=0.5, paths=2, seed=1)
    tracemalloc.start()
    se.ensemble(TOWNS, 50, dt=0.5, paths=1000, seed=1)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 0.3 * 8 * 2 * N * 101 * 1000


def test_an_ensemble_that_cannot_fit_is_refused_with_the_way_out():
    with pytest.raises(se.ModelError, match=r"4,400,000 series .* GB.*fewer times, or take at most 1,024 paths"):
        se.ensemble(TOWNS, 10, times=np.linspace(0, 10, 20_000))


def test_the_automatic_step_follows_the_one_town_that_needs_it():
    # Without infection, Euler's steps leave a bias of at most I gamma dt / (2 e).
    alike = TOWNS.replace(beta=0, I=1e6)
    for model, gamma in [(alike, 0.2), (alike.replace(gamma=np.where(ONE_TOWN, 1, 0.2)), 1)]:
        dt = se.simulate(model, 10, method="euler", seed=1).attrs["dt"]
        assert 0.0001 < gamma * dt / (2 * np.e) < 0.002


def test_noise_alone_does_not_pass_for_a_bias():
    equations, sem = equations_of(TOWNS), np.full((30, 2 * N), 2.0)
    noise, aims = np.random.default_rng(1).normal(0, sem), np.ones(2 * N)
    assert worst_excess(equations, noise, sem, aims, errors=0) < 0.3 * abs(noise).max()
    assert worst_excess(equations, noise + 30, sem, aims, errors=0) == pytest.approx(30, rel=0.1)


def test_too_few_people_in_many_towns_get_one_warning():
    apart = se.Model(
        groups={"town": N},
        states={"S[town]": 1e6, "I[town]": np.where(np.arange(N) < 100, 1e4, 1)},
        flows=["S[a] -> I[a]: 4e-7*S[a]*I[a]", "I[a] ->: 0.2*I[a]"],
        noise="diffusion",
    )
    with pytest.warns(se.StochepiWarning, match=r"^I\[100\] \(and 9 more like it\) comes down") as caught:
        se.simulate(apart, 30, dt=0.1, seed=1)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("force", "more", "expected"),
    [
        ("I[a]", [], [[0], [1], [2]]),
        ("I[a] + 0.1*sum(I)", [], [[0, 1, 2]]),
        ("sum(C[a, b]*I[b] for b)/sum(S + R)", [], [[0, 1], [1], [2]]),
        ("I[a]*(1 + sum(-C[a, b]*R[b] for b) + sum(D[a, b]*R[b] for b))", [], [[0], [1], [2]]),
        ("I[a]", ["I[i] -> I[j]: C[i, j]*I[i]"], [[0], [0, 1], [2]]),
    ],
    ids=["apart", "a total", "a matrix", "negative weights", "travel"],
)
def test_infected_classes_follow_sums_and_travel(force, more, expected):
    contacts = np.array([[1, 1, 0], [0, 1, 0], [0, 0, 1]])
    model = se.Model(
        groups={"g": 3},
        states={"S[g]": 100, "E[g]": 0, "I[g]": 1, "R[g]": 0},
        parameters={"C[g, g]": contacts, "D[g, g]": -np.ones((3, 3))},
        flows=[f"S[a] -> E[a]: S[a]*({force})", "E[a] -> I[a]: E[a]", "I[a] -> R[a]: I[a]", *more],
    )
    classes = [{f"{name}[{k}]" for name in "EI" for k in towns} for towns in expected]
    assert infected_classes(equations_of(model)) == classes
