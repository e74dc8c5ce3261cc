"""The best constant policy, and the work of finding it."""

import math

import numpy as np
import pytest
import scipy.optimize

import stochepi as se
from stochepi.montecarlo.jobs import KeepPaths
from stochepi.montecarlo.stopping import Payoff
from stochepi.montecarlo.timeline import WIDTH

FLOWS = ["-> I: 0.5*(1 - u)*I*(200 - I)/200", "I ->: (0.2 + v)*I"]
ENDEMIC = se.Problem(
    se.Model({"I": 10}, controls={"u": (0, 0.8), "v": (0, 0.2)}, flows=FLOWS, noise="demographic"),
    cost="I + 20*u**2 + 200*v**2",
    domain={"I": (0, math.inf)},
)


def exact_cost(u, v):
    """Of a birth-death chain, by the cost of each step down from the top."""
    down = total = 0.0
    for i in range(200, 0, -1):
        down = (i + 20 * u**2 + 200 * v**2 + 0.5 * (1 - u) * i * (200 - i) / 200 * down) / ((0.2 + v) * i)
        total += down * (i <= 10)
    return total


@pytest.fixture
def path_steps(monkeypatch):
    """The steps that the paths of each run took."""
    taken, work = [], KeepPaths.work

    def counting(job, first, count):
        part = work(job, first, count)
        taken.append(part["values"][job.source.finals.index(Payoff.DURATION)].sum() / job.source.operations[0, WIDTH])
        return part

    monkeypatch.setattr(KeepPaths, "work", counting)
    return taken


@pytest.mark.parametrize("reward", [0, 1000])
def test_the_best_of_two_controls_is_found_cheaply_though_most_values_never_exit(reward, path_steps):
    found = se.best_constant(ENDEMIC.replace(exit_cost=-reward))()
    best = scipy.optimize.minimize(lambda x: exact_cost(*x), [0.7, 0.1], bounds=[(0, 0.8), (0, 0.2)])
    assert exact_cost(**found) < 1.01 * best.fun
    assert sum(path_steps) < 1e8  # one value that never exits would take 1e10 on all its paths


def test_a_target_and_a_step_spare_work(path_steps):
    se.best_constant(ENDEMIC, dt=0.1)
    full = sum(path_steps)
    path_steps.clear()
    found = se.best_constant(ENDEMIC, dt=0.1, target_sem=5)()
    assert sum(path_steps) < 0.8 * full and exact_cost(**found) < 1.05 * exact_cost(0.7, 0.15)


def test_a_slow_exit_wins_if_it_is_the_cheapest():
    model = se.Model({"X": 3}, controls={"u": (0.001, 1)}, flows=["X ->: u*X"], noise="demographic")
    found = se.best_constant(se.Problem(model, cost="u**2", domain={"X": (0, 9)}), dt=0.1, paths=256)
    assert found()["u"] == pytest.approx(0.001)


def test_no_exit_at_all_is_refused():
    model = se.Model({"X": 50}, controls={"u": (0, 1)}, flows=["-> X: 50 + u", "X ->: X"], noise="demographic")
    with pytest.raises(se.SolveError, match="No constant policy leaves"):
        se.best_constant(se.Problem(model, cost="X", domain={"X": (0, np.inf)}))
