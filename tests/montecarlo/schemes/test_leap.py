"""Euler-multinomial steps, against their exact law and against exact jumps."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from support import SIR, stat

import stochepi as se
from stochepi.system.whole_people import rounded_together

JUMPS = ["leap", "gillespie"]


def people(states, *flows, **keywords):
    return se.Model(states, flows=flows, noise="demographic", **keywords)


def last(model, end, paths=20_000, **settings):
    return se.simulate(model, end, paths=paths, seed=1, times=[end], **settings).isel(time=0)


def follows(sample, law):
    """Whether whole numbers pass Kolmogorov's test at a level of about 1e-4."""
    values = np.unique(sample)
    seen = np.searchsorted(np.sort(sample), values, side="right") / len(sample)
    return abs(seen - law.cdf(values)).max() < 2.2 / np.sqrt(len(sample))


@pytest.mark.filterwarnings("ignore:.*is far too long")
@pytest.mark.parametrize(("n", "dt"), [(3, 0.7), (200, 0.1), (200, 4), (10**9, 0.7)])
def test_one_step_is_multinomial_at_the_rates_of_its_start(n, dt):
    flows = "X -> A: 0.2*X", "X -> B: 0.5*X", "X -> C: 0.1*n", "A -> B: 9*A", "-> D: 3 + A"
    x = last(people({"X": "n", "A": 0, "B": 0, "C": 0, "D": 0}, *flows, parameters={"n": n}), dt, dt=dt)
    leaving = 1 - np.exp(-0.8 * dt)
    assert x.attrs["method"] == "leap" and (n == x.X + x.A + x.B + x.C).all()
    for counts, share in ((x.A, 0.2), (x.B, 0.5), (x.C, 0.1), (x.A + x.C, 0.3), (n - x.X, 0.8)):
        assert follows(counts.values, scipy.stats.binom(n, leaving * share / 0.8))
    assert follows(x.D.values, scipy.stats.poisson(3 * dt))


def test_steps_follow_the_chain_and_the_step_check_finds_its_bias():
    def mean_infected(dt):
        """By the chain's own transition probabilities, over (S, I)."""
        law, s, i = np.zeros((21, 21)), *np.ogrid[:21, :21]
        law[18, 2] = 1
        for _ in range(round(6 / dt)):
            after = np.zeros((21, 21))
            for a, b in np.argwhere(law > 0):
                caught = scipy.stats.binom.pmf(np.arange(a + 1), a, 1 - np.exp(-0.04 * b * dt))
                stay = scipy.stats.binom.pmf(np.arange(b + 1), b, np.exp(-0.3 * dt))
                for k, chance in enumerate(caught):
                    after[a - k, k : k + b + 1] += law[a, b] * chance * stay
            law = after
        return (law * i).sum(), (law * s).sum()

    model = people({"S": 18, "I": 2}, "S -> I: 0.04*S*I", "I ->: 0.3*I")
    check = se.step_check(model, 6, dt=1, paths=200_000, seed=1, times=[6]).isel(time=0)
    assert check.attrs["method"] == "leap"
    for x, coarse, fine in zip((check.I, check.S), mean_infected(1), mean_infected(0.5), strict=True):
        assert abs(stat(x, "mean") - coarse) < 4 * stat(x, "sem")
        assert abs(stat(x, "bias") - 2 * (coarse - fine)) < 4 * stat(x, "bias_sem")
        assert stat(x, "bias_sem") < 1.8 * stat(x, "sem")  # independent runs would give 2.8


@pytest.mark.parametrize("seed", range(4))
def test_leaps_agree_with_exact_jumps_on_random_models(seed):
    random = np.random.default_rng(seed)
    kinds = ["{0} -> {1}: {k}*{0}", "{0} -> {1}: {k}*{0}*{1}/20", "{0} + {1} -> {2}: {k}*{0}*{1}/20", "-> {0}: 9*{k}"]
    kinds += [
        "2 {0} -> {1}: {k}*{0}*({0} - 1)/30",
        "{0} -> 2 {1}: {k}*{0}/2",
        "{0} ->: 5*{k}",
        "{0} ->: {k}*{0}*{2}/20",
    ]
    flows = [
        kinds[(2 * seed + j) % 8].format(*random.permutation(list("ABC")), k=random.uniform(0.2, 1)) for j in range(5)
    ]
    model = people(dict(zip("ABC", random.integers(1, 40, 3).tolist(), strict=True)), *flows)
    leaps, exact = last(model, 2, 10_000, dt=0.002), last(model, 2, 10_000, method="gillespie")
    for name in "ABC":
        assert scipy.stats.ks_2samp(leaps[name], exact[name], method="asymp").pvalue > 1e-3


@pytest.mark.filterwarnings("ignore:.*is far too long")
@pytest.mark.filterwarnings("ignore:.*ran backwards")
@given(st.floats(0, 50), st.floats(0.01, 5), st.integers(0, 2**40))
def test_people_stay_whole_and_counted_whatever_the_flows_and_the_step(k, dt, seed):
    flows = "2 A -> B: k*A*A", "A + B -> C: k", "C -> 3 A: k*C", "B -> 2 A: 30", "A + C -> 2 B: k*(A - 1)"
    model = people({"A": 11, "B": 2, "C": 0}, *flows, parameters={"k": k})
    x = se.simulate(model, 10, dt=dt, paths=64, seed=seed)
    assert (x.A + 2 * x.B + 3 * x.C == 15).all() and x.to_dataarray().min() >= 0 and (x.to_dataarray() % 1 == 0).all()


def test_signed_states_never_run_out_and_other_states_stay_real():
    flows = "X ->: 4", "S + K -> K: lag(y, 1)*S*K"
    model = people({"X": 1, "S": 1000, "K": 1, "y": 0.25}, *flows, drift={"y": 0.1}, signed=["X"])
    x = se.simulate(model, 2, dt=0.01, paths=20_000, seed=1, times=[0.123, 2])
    assert follows(1 - x.X.values[:, 1], scipy.stats.poisson(8)) and (x.K == 1).all()
    assert follows(x.S.values[:, 1], scipy.stats.binom(1000, np.exp(-0.5 - 0.1 * 0.99 / 2)))
    np.testing.assert_allclose(x.y[0], 0.25 + 0.1 * x.time)


def test_an_infinite_rate_is_blamed():
    with pytest.raises(se.ModelError, match=r'flow "A -> B: A/B": became infinite'):
        se.simulate(people({"A": 5, "B": 0}, "A -> B: A/B"), 1, dt=0.1)


@pytest.mark.parametrize("method", JUMPS)
def test_starts_and_events_are_rounded_by_one_rule(method):
    events = [{"at": 1, "set": {"C": "C + 0.5*A", "A": "0.3*A", "B": "B + 0.2*A", "y": "y/2"}}]
    parts = {"A": 6.5, "B": 2.2, "C": 1.3}
    model = people({**parts, "y": 0.5}, "A -> B: 1e-12*A", "B -> C: 1e-12*B", events=events)
    x = se.simulate(model, 2, dt=0.5, paths=20_000, seed=1, times=[0, 2], method=method)
    assert (x.A + x.B + x.C == 10).all() and (x.y == [0.5, 0.25]).all()
    start, uniforms = x.isel(time=0), (np.arange(1000) + 0.5) / 1000
    after = x.isel(time=1, path=(start.A == 7).values & (start.B == 2).values)
    for run, values in ((start, parts.values()), (after, [2.1, 3.4, 4.5])):
        seen = np.unique([run.A, run.B, run.C], axis=1, return_counts=True)
        expected = np.unique(rounded_together(list(values), uniforms), axis=1, return_counts=True)
        assert (seen[0] == expected[0]).all()
        np.testing.assert_allclose(seen[1] / run.sizes["path"], expected[1] / 1000, atol=0.02)


@pytest.mark.parametrize("method", JUMPS)
def test_sampled_starts_are_rounded_and_paths_go_on_from_an_event(method):
    model = people({"X": 1}, "X ->: X", events=[{"at": 1, "set": {"X": "X + 40"}}])
    sample = {"X": scipy.stats.uniform(0, 3)}
    x = se.simulate(model, 2, dt=0.1, paths=20_000, seed=1, times=[0, 2], method=method, sample=sample)
    assert (x.X % 1 == 0).all() and (abs(x.X[:, 0] - x.initial_X) < 1).all()
    np.testing.assert_allclose(x.X.mean("path"), [1.5, 1.5 * np.exp(-2) + 40 * np.exp(-1)], rtol=0.015)


@pytest.mark.parametrize("dt", [0.01, None])
def test_a_negative_rate_runs_its_flow_backwards_and_is_named(dt):
    model = people({"A": 5, "B": 30}, "A -> B: -B*(t >= 1)")
    with pytest.warns(se.StochepiWarning, match=r'flow "A -> B: .*negative on 100 % of paths'):
        x = last(model, 2, dt=dt)
    assert follows(x.B.values, scipy.stats.binom(30, np.exp(-1))) and (x.A + x.B == 35).all()
    with pytest.raises(se.ModelError, match="cannot be negative"):
        last(model, 2, method="gillespie")


def test_a_step_past_the_zero_of_a_rate_is_no_reason_to_warn_unless_jumps_could_pass_it():
    logistic = people({"X": 5}, "-> X: 2*X*(K - X)/K", "X ->: 0.01*X", parameters={"K": 100})
    assert last(logistic, 20, 2000, dt=0.2, outcomes={"top": "peak(X)"}).top.max() > 100
    for model in (logistic.replace(K=100.5), people({"X": 5}, "-> X: 2*X*(100 - X)/100", "-> X: 1")):
        with pytest.warns(se.StochepiWarning, match="backwards"):
            last(model, 20, 2000, dt=0.2)


@pytest.mark.parametrize(
    ("changes", "settings", "why"),
    [
        ({"S": 0.9, "I": 0.1}, {}, "look like shares"),
        ({"d": 1}, {}, "drift of 'S'"),
        ({}, {"sweep": {"d": [0, 1]}}, "drift of 'S'"),
        ({}, {"sample": {"d": [0, 0, 0, 1]}}, "drift of 'S'"),
        ({}, {"sample": {"b": scipy.stats.norm(0.3, 0.2)}}, "starts at a rate of -"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*ran backwards")
def test_a_model_that_jumps_cannot_mean_gets_the_diffusion_and_the_reason(changes, settings, why):
    model = people({"S": 90, "I": 10}, "S -> I: b*S*I/100", parameters={"b": 0.3, "d": 0}, drift={"S": "d"})
    assert last(model, 1, 8, dt=0.1).attrs["method"] == "leap"
    with pytest.warns(se.StochepiWarning, match=why):
        assert last(model.replace(**changes), 1, 8, dt=0.1, **settings).attrs["method"] == "euler"
    with pytest.raises(se.ModelError, match=why):
        last(model.replace(**changes), 1, 8, dt=0.1, method="leap", **settings)


def test_scenarios_share_their_random_numbers():
    runs = last(SIR.replace(S=9900, I=100, N=10_000), 30, 2000, dt=0.1, sweep={"beta": [0.3, 0.301]})
    assert np.corrcoef(runs.R)[0, 1] > 0.99
