"""Ctrl-C ends every verb and all its threads, and the next call is right."""

import contextlib

import casadi
import numpy as np
import pandas as pd
import pytest
from ctrl_c import at_call, interrupted, press
from numba.core.typed_passes import NativeLowering, NopythonTypeInference
from support import SIR, VACCINATION, study

import stochepi as se
from stochepi.deterministic import derivatives, pacing, runge_kutta, trajectory
from stochepi.deterministic.algebra import OnArrays
from stochepi.deterministic.integration import Integrator
from stochepi.deterministic.programme import forget_programmes
from stochepi.deterministic.watch import Watch
from stochepi.montecarlo import simulator
from stochepi.montecarlo.schemes import gillespie
from stochepi.native import cache
from stochepi.native.jit import kernel
from stochepi.pde.multigrid import Operator

pytestmark = pytest.mark.filterwarnings("ignore::stochepi.errors.StochepiWarning")

ENDEMIC = se.Model(
    {"S": 9e5, "I": 1e5}, {"beta": 0.5}, flows=["S -> I: beta*S*I/1e6", "I -> S: 0.2*I"], noise="demographic"
)
WAVES = se.Model({"x": 1}, {"a": 1}, drift={"x": "2 + sin(a*t) - x"})
LOGISTIC = se.load("sir-logistic")
SLICE = (simulator.Simulator, "_advance")
COUNTS = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=40), "I": 100.0, "R": range(40), "D": range(40)})


@pytest.mark.parametrize("method", ["euler", "sri2", "leap", "gillespie"])
def test_ctrl_c_ends_the_threads_of_an_ensemble_of_hours(method, monkeypatch):
    at_call(monkeypatch, simulator.Simulator, "_advance")
    with interrupted():
        se.simulate(ENDEMIC, 1e5, dt=0.01, paths=20_000, seed=1, method=method, workers=2)


def test_an_ensemble_is_right_after_ctrl_c(monkeypatch):
    expected = study(3000)
    at_call(monkeypatch, simulator.Simulator, "_check_finished", number=2)
    with interrupted():
        study(10**9)
    assert study(3000).identical(expected)


@pytest.mark.parametrize(
    ("owner", "name", "verb"),
    [
        (*SLICE, lambda: se.step_check(SIR, 30, dt=0.05, paths=10**9, seed=1)),
        (*SLICE, lambda: se.evaluate(LOGISTIC, {"Y": 2}, paths=10**9, seed=1)),
        (*SLICE, lambda: se.compare(LOGISTIC, {"2": {"Y": 2}}, paths=10**9, seed=1)),
        (*SLICE, lambda: se.best_constant(LOGISTIC, paths=10**6, dt=1e-4)),
        (Integrator, "run", lambda: se.simulate(WAVES, 1e5)),
        (Integrator, "run", lambda: se.sensitivity(VACCINATION, ["beta"])),
        (Integrator, "run", lambda: se.fit(WAVES, COUNTS, observe={"I": "x"}, free={"a": (0, 5)})),
        (Integrator, "run", lambda: se.forecast(COUNTS, population=1e5)),
        (Integrator, "run", lambda: se.backtest(COUNTS, population=1e5)),
        (OnArrays, "__call__", lambda: se.solve(VACCINATION, method="pontryagin")),
    ],
    ids=["step_check", "evaluate", "compare", "constant", "ode", "elasticity", "fit", "forecast", "backtest", "sweeps"],
)
def test_every_verb_ends_even_if_ctrl_c_was_swallowed(owner, name, verb, monkeypatch):
    def press_unheard():
        with contextlib.suppress(KeyboardInterrupt):
            press()

    calls = at_call(monkeypatch, owner, name, press_unheard)
    with interrupted():
        verb()
    assert owner is simulator.Simulator or len(calls) == 1


def test_ctrl_c_while_ipopt_runs_stops_it_and_spoils_no_later_solve(monkeypatch):
    expected, solvers = se.solve(VACCINATION, grid=128).cost, at_call(monkeypatch, casadi.Function, "call", list)
    with interrupted() as press_and_stay:
        at_call(monkeypatch, Watch, "eval", press_and_stay)
        se.solve(VACCINATION, grid=128)
    assert solvers[-1][0].stats()["return_status"] == "User_Requested_Stop"
    assert se.solve(VACCINATION, grid=128).cost == expected


def test_ctrl_c_while_derivatives_are_built_leaves_the_rest_unbuilt(monkeypatch):
    forget_programmes()
    monkeypatch.setattr(derivatives, "_PIECE_NODES", 1)
    with interrupted() as press_and_stay:
        calls = at_call(monkeypatch, casadi, "hessian", press_and_stay)
        se.solve(VACCINATION)
    assert len(calls) == 1


def test_ctrl_c_during_a_factorisation_stops_a_grid_and_spoils_no_later_one(logistic, monkeypatch):
    with interrupted() as press_and_stay:
        calls = at_call(monkeypatch, Operator, "_factorised", press_and_stay)
        se.solve(LOGISTIC, grid=4097)
    assert len(calls) == 1 and se.solve(LOGISTIC).cost == logistic.cost


def test_ctrl_c_stops_the_compiling_of_a_model_which_then_compiles_well(tmp_path, monkeypatch):
    se.simulate(WAVES, 1)
    monkeypatch.setenv("STOCHEPI_CACHE", str(tmp_path))
    unseen, compiled = se.Model({"x": 1}, drift={"x": "-0.7071*x"}), len(cache.compiled)
    with interrupted() as press_and_stay:
        at_call(monkeypatch, NativeLowering, "run_pass", press_and_stay)
        se.simulate(unseen, 1)
    assert len(cache.compiled) == compiled and not list(tmp_path.iterdir())
    assert se.simulate(unseen, 1).x[-1] == pytest.approx(np.exp(-0.7071))


def test_ctrl_c_stops_the_compiling_of_a_kernel_which_then_compiles_well(tmp_path, monkeypatch):
    @kernel
    def doubled(x):
        return 2 * x

    monkeypatch.setenv("STOCHEPI_CACHE", str(tmp_path))
    with interrupted() as press_and_stay:
        at_call(monkeypatch, NopythonTypeInference, "run_pass", press_and_stay)
        doubled(1.5)
    assert not doubled.signatures and doubled(1.5) == 3


@pytest.mark.parametrize("method", ["euler", "leap", "gillespie"])
def test_paths_do_not_depend_on_how_often_kernels_return(method, monkeypatch):
    def paths():
        return se.simulate(SIR, 30, dt=0.05, paths=300, seed=1, method=method, times=[0, 7.01, 30])

    calls = at_call(monkeypatch, *((gillespie, "jump_through") if method == "gillespie" else SLICE), list)
    expected, usual = paths(), len(calls)
    monkeypatch.setattr(simulator, "_SLICE_NANOSECONDS", 200_000)
    monkeypatch.setattr(gillespie, "_CALL_NANOSECONDS", 5000)
    assert paths().identical(expected) and len(calls) > 5 * usual


def test_an_ode_does_not_depend_on_how_often_kernels_return(monkeypatch):
    steps, samples = (at_call(monkeypatch, runge_kutta, name, list) for name in ("integrate", "sample"))
    expected, usual = se.simulate(WAVES, 100), (len(steps), len(samples))
    monkeypatch.setattr(pacing, "_MEASUREMENTS_PER_CALL", 1)
    monkeypatch.setattr(trajectory, "_TIMES_PER_CALL", 7)
    assert se.simulate(WAVES, 100).x.identical(expected.x)
    assert len(steps) > 5 * usual[0] and len(samples) > 5 * usual[1]
