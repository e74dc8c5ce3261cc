"""The warning of an unstable step. Euler's is unstable where |1 + rate*dt| > 1 for a mode that should decay."""

import numpy as np
import pytest

import stochepi as se

NOISE = {"W": {"I": "0.01*I"}}
LOGISTIC = se.Model({"I": 10}, {"r": 5}, {"u": (0, 1)}, drift={"I": "r*(1 - u)*I*(1 - I/980)"}, noise=NOISE)
SIR = se.Model({"S": 990, "I": 10}, drift={"S": "-5*S*I/1000", "I": "5*S*I/1000 - 0.02*I"}, noise=NOISE)
PROBLEM = se.Problem(LOGISTIC, cost="I", horizon=20)
FAST_STAGE = ["S -> E: 0.3*S*I", "E -> I: 24*E", "I ->: 0.1*I"]
SPIRAL = {"I": "-0.1*I + 3*y", "y": "-3*I - 0.1*y"}


def unstable(words=""):
    return pytest.warns(se.StochepiWarning, match=f"is unstable for method=.*{words}")


@pytest.mark.parametrize(
    "run",
    [
        lambda dt: se.simulate(LOGISTIC, 20, dt=dt, seed=1),
        lambda dt: se.simulate(LOGISTIC, 20, dt=dt, seed=1, method="milstein"),
        lambda dt: se.simulate(LOGISTIC, 20, dt=dt, seed=1, method="sri2"),
        lambda dt: se.ensemble(LOGISTIC, 20, dt=dt, paths=2000, seed=1),
        lambda dt: se.evaluate(PROBLEM, dt=dt, paths=100, seed=1),
        lambda dt: se.compare(PROBLEM, {"slow": {"u": 0.9}, "fast": {"u": 0}}, dt=dt, paths=100, seed=1),
    ],
    ids=["simulate", "milstein", "sri2", "ensemble", "evaluate", "compare"],
)
def test_every_verb_warns_past_the_limit_of_stability_and_not_before(run):
    with unstable("'I' changes at a rate of"):
        run(0.5)
    run(0.3)  # any warning is an error here


@pytest.mark.parametrize(
    ("model", "dt", "words"),
    [
        (SIR, 0.5, "'S'"),
        (LOGISTIC.replace(I=1e-30, r=40), 0.1, "'I'"),
        (se.Model({"S": 0.99, "E": 0, "I": 0.01}, flows=FAST_STAGE, noise=NOISE), 0.1, "'E' changes at a rate of 24"),
        (se.Model({"I": 1, "y": 0}, drift=SPIRAL, noise=NOISE, signed=["I", "y"]), 0.05, "oscillates at a rate of 3"),
        (se.Model({"I": 1}, drift={"I": "1 - (1 + 30*(t > 70.3)*(t < 70.9))*I"}, noise=NOISE), 0.1, "t = 70"),
    ],
    ids=["cut off at zero", "dead in one step", "fast stage", "spiral", "late pulse"],
)
def test_instability_is_found_wherever_it_is(model, dt, words):
    with unstable(words):
        se.simulate(model, 100, dt=dt, seed=1)
    se.simulate(model, 100, dt=dt / 10, seed=1)


def test_a_step_that_overflows_is_blamed_before_the_error():
    model = se.Model({"I": 1}, drift={"I": "-5*I"}, noise=NOISE, signed=["I"])
    with unstable("rate of 5"), pytest.raises(se.ModelError, match="infinite"):
        se.simulate(model, 2000, dt=0.5, seed=1)


def test_long_leaps_get_a_warning_unless_they_only_drain_a_compartment_which_is_exact():
    with pytest.warns(se.StochepiWarning, match="far too long .*'I' changes at a rate of 5"):
        se.simulate(se.Model({"I": 0}, flows=["-> I: 4900", "I ->: 5*I"], noise="demographic"), 20, dt=0.5, seed=1)
    left = se.simulate(se.Model({"I": 10**9}, flows=["I ->: 5*I"], noise="demographic"), 1, dt=0.5, seed=1).I[-1]
    assert left == pytest.approx(1e9 * np.exp(-5), rel=0.01)


@pytest.mark.parametrize("varied", ["sweep", "sample"])
def test_one_unstable_value_among_many_is_found(varied):
    rates = np.where(np.arange(100) == 37, 5, np.linspace(0.5, 1, 100))
    with unstable():
        se.simulate(LOGISTIC, 20, dt=0.5, paths=100, seed=1, **{varied: {"r": rates}})


@pytest.mark.parametrize(
    "flows",
    [
        ["S -> I: 0.4*(1 - 0.8*(I > 0.05))*S*I", "I ->: 0.1*I"],
        ["S -> I: 0.4*S*I", "I ->: 0.1*I", "S ->: 0.02*S/(S + 1e-9)"],
        ["S -> I: 0.4*S*I", "I ->: 0.02*sqrt(I)"],
        ["S -> I: 0.4*S*I", "I ->: 0.1*I", "Q ->: 100*Q"],
        ["S -> I: 0.4*(1 + 0.2*cos(t/58))*S*I", "I ->: 0.1*I", "-> S: (1 - S - I)/365"],
    ],
    ids=["threshold", "doses that run out", "root", "fast but empty", "seasons"],
)
def test_a_sound_step_gets_no_warning(flows):
    model = se.Model({"S": 0.99, "I": 0.01, "Q": 0}, flows=flows, noise=NOISE)
    result = se.simulate(model, 2000, dt=0.2, seed=1, times=[10])
    assert result.I.item() == pytest.approx(se.simulate(model, 10, dt=0.002, seed=1).I[-1].item(), rel=0.15)
