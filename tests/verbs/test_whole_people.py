"""Demographic noise with default settings, against branching theory, master equations and the ODE."""

import itertools
import math

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse.linalg
from support import stat

import stochepi as se
from stochepi.verbs.few_people import warn_if_few_people


def seir(n, b, exposed, infectious, noise="demographic"):
    flows = ["S -> E: b*S*I/N", "E -> I: 0.3*E", "I -> R: 0.2*I"]
    states = {"S": "N - E - I", "E": exposed, "I": infectious, "R": 0}
    return se.Model(states, {"N": n, "b": b}, flows=flows, noise=noise)


def lockdown(n, infectious, noise="demographic", **problem):
    flows = ["S -> I: 0.5*(1 - u)*S*I/N", "I ->: 0.2*I"]
    model = se.Model({"S": n - infectious, "I": infectious}, {"N": n}, {"u": (0, 0.8)}, flows, noise=noise)
    return se.Problem(model, **{"cost": "I + N/10*u**2", "domain": {"I": (0, math.inf)}} | problem)


def assert_means(model, end, expected, **settings):
    outcomes = {f"x{k}": outcome for k, outcome in enumerate(expected)}
    result = se.ensemble(model, end, seed=1, outcomes=outcomes, **settings)
    for name, value in zip(outcomes, expected.values(), strict=True):
        assert abs(stat(result[name], "mean") - value) < 0.02 * value + 3 * stat(result[name], "sem")
    return result


@pytest.mark.parametrize(
    ("model", "end", "expected"),
    [
        (seir(1000, 0.4, 0, 1), 400, {"999 - final(S) > 100": 0.498}),
        (seir(1000, 0.4, 0, 3), 1000, {"997 - final(S) > 100": 0.872}),
        (seir(1e6, 0.16, 0, 1), 1000, {"N - 1 - final(S)": 4}),
        (seir(1e6, 0.16, 50, 50), 1000, {"N - 100 - final(S)": 400, "first_time(E + I == 0)": 142}),
    ],
    ids=["one case", "three cases", "subcritical", "dying out"],
)
def test_small_outbreaks_are_right(model, end, expected):
    result = assert_means(model, end, expected)
    assert result.attrs["method"] == "leap" and result.attrs["dt"] == 0


@pytest.mark.slow
def test_one_case_among_many_millions_takes_off_as_a_branching_process_does():
    expected = {"final(R) > 100": 0.5, "final(R)/N": 0.5 * 0.796812}
    assert assert_means(seir(1e8, 0.4, 0, 1), 500, expected).attrs["dt"] > 0


@pytest.mark.slow
def test_a_large_outbreak_near_its_threshold_has_the_size_of_its_branching_process():
    assert_means(seir(1e12, 0.18, 0, 1e4), 1000, {"N - 1e4 - final(S)": 9e4}, paths=512)


@pytest.mark.parametrize("n", [200, 1e6])
def test_neither_times_nor_paths_nor_outcomes_change_a_path(n, tmp_path):
    model = seir(n, 0.4, 0, n / 100)
    one = se.simulate(model, 30, paths=3, seed=1)
    two = se.simulate(model, 30, paths=300, seed=1, times=[1.2345, 15, 30], outcomes={"x": "integral(t*I) + peak(E)"})
    assert one.attrs["method"] == two.attrs["method"] == "leap" and (one.attrs["dt"] == 0) == (n == 200)
    assert (one.I.sel(time=[15, 30]) == two.I[:3, 1:]).all() and (two.I % 1 == 0).all()
    again = se.simulate(model, 30, paths=3, seed=1, method=one.attrs["method"], dt=one.attrs["dt"])
    assert again.equals(one)
    one.to_netcdf(tmp_path / "run.nc", engine="h5netcdf")


def lattice_cost(n, start, u, *, low=0, high=math.inf, wall=math.inf, exit_cost=None, discount=0.0, horizon=None):
    """The lockdown's cost from the backward equation of its jumps. `u` and `exit_cost` are functions of S and I."""
    inside = [(s, i) for s, i in itertools.product(range(n + 1), repeat=2) if s + i <= n and low < i < high]
    index = {state: k for k, state in enumerate(inside)}
    generator = scipy.sparse.lil_array((len(inside) + 1,) * 2)  # its last column holds what is paid per unit of time
    for (s, i), k in index.items():
        generator[k, k], generator[k, -1] = -discount, i + n / 10 * u(s, i) ** 2
        for rate, to in ((0.5 * (1 - u(s, i)) * s * i / n, (s - 1, min(i + 1, wall))), (0.2 * i, (s, i - 1))):
            generator[k, k] -= rate
            if to in index:
                generator[k, index[to]] += rate
            elif exit_cost:
                generator[k, -1] += rate * exit_cost(*to)
    generator = generator.tocsc()
    if horizon:
        return scipy.sparse.linalg.expm_multiply(generator * horizon, np.arange(len(inside) + 1) // len(inside))[
            index[start]
        ]
    return scipy.sparse.linalg.spsolve(-generator[:-1, :-1], generator[:-1, [-1]].toarray())[index[start]]


ENDINGS = {
    "extinction": ({}, {}),
    "two edges": (
        {"domain": {"I": (1.5, 9.2)}, "exit_cost": "S + 20*I"},
        {"low": 1, "high": 10, "exit_cost": lambda s, i: s + 20 * i},
    ),
    "a wall": ({"domain": {"I": (0, 6.7)}, "reflect": ["I.high"], "discount": 0.1}, {"wall": 6, "discount": 0.1}),
    "a horizon": ({"horizon": 8}, {"horizon": 8}),
}


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("settings", [{}, {"dt": 0.004, "paths": 10_000}], ids=["default", "leaps"])
def test_a_cost_is_that_of_the_backward_equation(ending, settings):
    keywords, lattice = ENDINGS[ending]
    result = se.evaluate(lockdown(40, 3, **keywords), {"u": "0.6*(I > 4)"}, seed=1, **settings)
    assert abs(result.mean - lattice_cost(40, (37, 3), lambda s, i: 0.6 * (i > 4), **lattice)) < 3.5 * result.sem


def test_exact_jumps_discount_a_cost_that_follows_time():
    model = se.Model({"X": 10}, flows=["X ->: X"], noise="demographic")
    result = se.evaluate(se.Problem(model, cost="t*X", discount=0.5), seed=1, paths=10_000, method="gillespie")
    assert abs(result.mean - 10 / 1.5**2) < 3.5 * result.sem


@pytest.mark.parametrize("settings", [{"dt": 0.01}, {"method": "gillespie"}])
def test_rounding_or_an_event_can_put_a_path_on_an_exit(settings):
    model = se.Model({"X": 1.25}, flows=["X ->: X*(t > 5)"], noise="demographic", events=[{"at": 3, "set": {"X": 0}}])
    problem = se.Problem(model, cost=1, domain={"X": (1, 9)}, exit_cost="10*X")
    result = se.evaluate(problem, seed=1, paths=10_000, **settings)
    assert result.duration == pytest.approx(0.25 * 3, abs=0.05) and result.mean == pytest.approx(10 + result.duration)


@pytest.mark.slow
def test_extrapolated_leaps_have_the_cost_of_the_jumps(monkeypatch):
    monkeypatch.setattr("stochepi.montecarlo.jump_work._DRAWS_PER_JUMP", 1e9)  # or exact jumps would be the faster
    result = se.evaluate(lockdown(100, 2), {"u": "0.6*(I > 4)"}, seed=1)
    assert result.attrs["method"] == "leap" and result.attrs["extrapolated_from_dt"] == 2 * result.attrs["dt"]
    assert abs(result.mean - lattice_cost(100, (98, 2), lambda s, i: 0.6 * (i > 4))) < 3.5 * result.sem


def test_the_cost_among_a_billion_is_that_of_the_ode():
    def slopes(t, x):
        u = 5 * x[1]
        return [-0.5 * (1 - u) * x[0] * x[1], (0.5 * (1 - u) * x[0] - 0.2) * x[1], x[1] + u**2 / 10]

    exact = 1e9 * scipy.integrate.solve_ivp(slopes, (0, 40), [0.999, 0.001, 0], rtol=1e-10, atol=1e-13).y[2, -1]
    result = se.evaluate(lockdown(1e9, 1e6, horizon=40), {"u": "5*I/N"}, seed=1, paths=4096)
    assert result.mean == pytest.approx(exact, rel=2.5e-4)


@pytest.mark.parametrize("cap", [0.05, 0.12])
def test_an_edge_that_all_paths_meet_at_once_is_not_rounded_to_a_step(cap):
    def slopes(t, x):
        return [-0.5 * x[0] * x[1], (0.5 * x[0] - 0.2) * x[1], x[1]]

    ode = scipy.integrate.solve_ivp(slopes, (0, 20), [0.99, 0.01, 0], rtol=1e-10, events=lambda t, x: x[1] - cap)
    result = se.evaluate(lockdown(1e9, 1e7, domain={"I": (0, 1e9 * cap)}), seed=1, paths=512)
    assert result.mean == pytest.approx(1e9 * ode.y_events[0][0, 2], rel=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("gap", [100, 400])
def test_edges_that_many_people_cross_back_and_forth_are_not_missed(gap):
    n, x = gap**2, gap**2 + np.arange(1 - gap, gap)
    generator = np.diag(-(n + x)) + np.diag(np.full(len(x) - 1, n), 1) + np.diag(x[1:], -1)
    model = se.Model({"X": n}, flows=[f"-> X: {n}", "X ->: X"], noise="demographic")
    result = se.evaluate(se.Problem(model, cost=1, domain={"X": (n - gap, n + gap)}), seed=1, paths=4000)
    assert abs(result.mean - np.linalg.solve(generator, -np.ones(len(x)))[gap - 1]) < 3.5 * result.sem


def test_a_bias_that_cannot_be_made_small_is_warned_of(monkeypatch):
    monkeypatch.setattr("stochepi.montecarlo.jump_pilot._ALLOWED_SHRINKING", 1)
    monkeypatch.setattr("stochepi.montecarlo.jump_pilot._MOST_WORK", 1)
    with pytest.warns(se.StochepiWarning, match="times the bias aimed for"):
        se.evaluate(lockdown(1e9, 1e5, cost="I**2", horizon=25), seed=1, paths=1024)


@pytest.mark.parametrize("method", [None, "gillespie"])
def test_a_process_that_never_exits_is_refused(method, monkeypatch):
    monkeypatch.setattr("stochepi.limits.OPEN_ENDED_STEPS", 2**14)
    model = se.Model({"X": 50}, flows=["-> X: 50", "X ->: X"], noise="demographic")
    with pytest.raises(se.SolveError, match="had not left the domain"):
        se.evaluate(se.Problem(model, cost=1, domain={"X": (0, math.inf)}), seed=1, method=method)


@pytest.mark.parametrize("n", [100, 1e5])
def test_comparisons_are_paired_and_do_not_depend_on_workers(n, tmp_path):
    def run(**settings):
        policies = {"a": {"u": 0.3}, "b": {"u": 0.31}}
        return se.compare(lockdown(n, n / 10, horizon=10), policies, paths=3000, seed=1, **settings)

    result = run(workers=1)
    assert result.difference_sem[1] < np.hypot(*result["sem"].values) / 3
    assert result.identical(run(workers=2, checkpoint=tmp_path / "run.npz"))
    assert result.identical(run(checkpoint=tmp_path / "run.npz"))
    result.to_netcdf(tmp_path / "result.nc", engine="h5netcdf")


@pytest.mark.parametrize(
    ("model", "end", "outcomes"),
    [
        (seir(1000, 0.4, 0, 3, "diffusion"), 400, None),
        (seir(1e6, 0.4, 0, 1, "diffusion"), 150, None),
        (seir(1e6, 0.16, 0, 1, "diffusion"), 1000, None),
        (seir(1e6, 0.16, 50, 50, "diffusion"), 400, None),
        (seir(1e6, 0.4, 0, 1e4, "diffusion"), 400, {"over": "first_time(E + I < 1)"}),
    ],
    ids=["few first cases", "one among many", "subcritical", "dying out", "the end of a large wave"],
)
def test_a_diffusion_of_few_people_warns(model, end, outcomes):
    settings = {"dt": 0.1, "paths": 8, "seed": 1, "outcomes": outcomes}
    with pytest.warns(se.StochepiWarning, match=r'E \+ I comes down to fewer than 5 .* use noise="demographic"'):
        se.simulate(model, end, **settings)
    with pytest.warns(se.StochepiWarning, match='use method="leap"'):
        se.ensemble(model.with_noise("demographic"), end, method="euler", **settings)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("infectious", "end"), [(100, 0.5), (100, 60), (1e4, 400)])
def test_a_diffusion_of_many_people_does_not_warn(infectious, end):
    assert se.ensemble(seir(1e6, 0.4, 0, infectious, "diffusion"), end, dt=0.1, paths=8).attrs["method"] == "euler"


def test_a_problem_warns_of_few_people_only_as_a_diffusion():
    for quiet in (lockdown(200, 2), lockdown(1e6, 1e4, "diffusion", horizon=30)):
        warn_if_few_people(quiet, {"u": 0.3})
    with pytest.warns(se.StochepiWarning, match="I comes down"):
        warn_if_few_people(lockdown(200, 2, "diffusion"), {"u": 0.3})
    with pytest.warns(se.StochepiWarning, match="I comes down"):
        se.evaluate(lockdown(200, 2), dt=0.1, paths=8, method="euler")
