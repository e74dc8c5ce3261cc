"""The smooth stand-in and its gradients."""

import contextlib
import dataclasses

import numpy as np
import pytest
from random_networks import random_network
from scipy.stats import norm

import stochepi as se
from stochepi import limits
from stochepi.expressions.tree import evaluate
from stochepi.model.model import equations_of
from stochepi.model.problem import objective_of
from stochepi.montecarlo.sampling import Sampler
from stochepi.network.half_counts import with_half_counts
from stochepi.network.policy_chain import policy_chain
from stochepi.network.stand_in import stand_in_of
from stochepi.network.sweeps import sweeper_of
from stochepi.network.time_grid import even_pace
from stochepi.network.training_paths import Candidate, TrainingPaths

# Delays of a state and of a control, an event at a decided time, a threshold, an exit, a discount and a limit.
EVERYTHING = se.Problem(
    se.Model(
        states={"S": 0.9, "I": 0.1, "Z": 0.1},
        parameters={"tau": 3.3, "beta": 0.5, "gamma": 0.2, "shrink": 0.8, "back": 0.1},
        controls={"u": (0, "S"), "v": (0, np.inf)},
        flows=["S -> I: beta*(1 - u)*S*I", "I ->: gamma*I*(1 + Z)", "-> S: back*lag(I, 2)"],
        drift={"Z": "lag(v, 1.5) - Z"},
        noise={"W": {"I": "0.2*I"}},
        events=[{"at": "tau", "set": {"S": "S*shrink"}}],
    ),
    cost="u**2 + v**2 + I + 0.2*(I > 0.12)",
    terminal_cost="I",
    horizon=10,
    discount=0.05,
    domain={"I": (0.05, 1)},
    exit_cost="S",
    decisions={"tau": (0, 9)},
    constraints=["u + v <= 0.9", "probability(peak(I) > 0.15) <= 0.05"],
)
PACE = even_pace(10, 50)


@contextlib.contextmanager
def paths_of(problem):
    stand_in = stand_in_of(equations_of(problem.model), objective_of(problem), {})
    with sweeper_of(policy_chain(stand_in), 1) as sweeper:
        paths = TrainingPaths(stand_in, sweeper, Sampler(0), 1)
        paths.widths[:] = 0.02
        network = random_network(stand_in.states, 2, knots=3)
        yield paths, Candidate(network, np.array([0, 5.0, 10]), np.ones(2), np.array([0.41]))


def test_gradients_are_those_of_differences():
    prices, rng = np.array([1.0, 0.3, 2.0]), np.random.default_rng(0)
    with paths_of(EVERYTHING) as (paths, candidate):

        def priced(**changes):
            ends = paths.ends(dataclasses.replace(candidate, **changes), PACE, [0], hard=False)
            return prices @ np.mean([ends.cost, ends.overreach, *ends.soft], axis=1)

        _, (slopes,) = paths.slopes(candidate, PACE, [0], prices)
        for name, gradient in slopes.network._asdict().items():
            weights, way = getattr(candidate.network, name), rng.normal(size=gradient.shape) * 1e-4
            up, down = (
                priced(network=dataclasses.replace(candidate.network, **{name: weights + w})) for w in (way, -way)
            )
            assert (gradient * way).sum() == pytest.approx((up - down) / 2, rel=0.01), name
        up, down = (priced(decisions=candidate.decisions + by) for by in (2e-4, -2e-4))
        assert slopes.decisions[0] == pytest.approx((up - down) / 4e-4, rel=0.15)  # delays put kinks in it


def test_the_chance_of_an_exit_and_of_a_peak_are_those_of_brownian_motion():
    # With no flows, log I is Brownian with drift -0.02 and deviation 0.2, whatever the controls do.
    def passes(distance, drift):
        spread = 0.2 * np.sqrt(10)
        mirrored = np.exp(2 * drift * distance / 0.04) * norm.cdf((-distance - 10 * drift) / spread)
        return norm.cdf((10 * drift - distance) / spread) + mirrored

    with paths_of(EVERYTHING.replace(beta=0, gamma=0)) as (paths, candidate):
        ends = paths.ends(candidate, even_pace(10, 100), paths.fresh(8192))
    assert 1 - ends.alive.mean() == pytest.approx(passes(np.log(2), 0.02), abs=0.012)
    # A peak is seen at the steps alone, as if its level were 0.58 of a step's deviation higher.
    assert ends.hard.mean() == pytest.approx(passes(np.log(1.5) + 0.58 * 0.2 * 0.1**0.5, -0.02), abs=0.025)


@pytest.mark.parametrize("text", ["I > 0", "I >= 2", "1.5 < I", "I + E <= 2", "I == 0", "I != 1", "I < n"])
def test_thresholds_on_people_keep_their_answers_and_move_off_whole_numbers(text):
    scope = equations_of(se.Model(states={"I": 1, "E": 1}, parameters={"n": 3})).scope
    tree, counts = scope.parse(text, "test"), np.arange(5.0)
    (moved,) = with_half_counts({"test": tree}, ["I", "E"], ["n"]).values()
    for off in (-0.4, 0, 0.4):
        point = {"E": 0.0, "n": 3.0}
        assert evaluate(moved, point | {"I": counts + off}).tolist() == evaluate(tree, point | {"I": counts}).tolist()


def test_paths_that_would_not_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "TAPE_BYTES", 10**6)
    with paths_of(EVERYTHING) as (paths, candidate), pytest.raises(se.SolveError, match="Merge groups"):
        paths.ends(candidate, PACE, [0])
