"""Policies of untrained networks, for testing what runs, saves and draws them."""

import numpy as np
from random_networks import random_network

import stochepi as se
from stochepi.model.model import equations_of
from stochepi.model.problem import objective_of
from stochepi.system.network_policy import Seen, network_policy
from stochepi.system.policy import on_user_clock
from stochepi.verbs.attributes import attributes
from stochepi.verbs.path_bands import bands_under
from stochepi.verbs.solution import solution_of


def untrained_policy(problem, states=None, knots=(0,), low=0.0, high=1.0, seed=0, decisions=None):
    """It reads some `states`, and has seen points spread evenly from `low` to `high`."""
    equations = equations_of(problem.model)
    states = list(equations.states if states is None else states)
    low, high = (np.full(len(states), end, float) for end in (low, high))
    network = random_network(states, len(equations.controls), len(knots), seed, size=high.max(initial=1))
    rng = np.random.default_rng(seed)
    seen = Seen(low, high, rng.uniform(0, knots[-1], 200), rng.uniform(low, high, (200, len(states))))
    policy = network_policy(
        equations,
        objective_of(problem),
        network,
        knots=knots,
        scales=[1.0] * len(equations.controls),
        seen=seen,
        typical=np.tile((low + high) / 2, (len(knots), 1)),
        decisions=decisions or {},
    )
    return on_user_clock(policy, equations)


def solution_with(problem, policy, sample=None):
    """As if a solve had given that policy."""
    attrs = attributes(problem, method="network", cost=1.0, error=0.1, converged=True, seed=1)
    return solution_of(problem, policy, bands_under(problem, policy, sample, 1, 1).assign_attrs(attrs), sample)


# Two controls share a supply, which grows with the time on the user's clock.
CLINIC = se.Problem(
    se.Model(
        states={"S": 90, "I": 10, "R": 0},
        parameters={"beta": 0.006, "gamma": 0.2, "supply": 0.3},
        controls={"u": (0, 0.8), "v": (0, 0.4)},
        flows=["S -> I: beta*(1 - u)*S*I", "I -> R: (gamma + v)*I"],
        noise="demographic",
        start="2021-03-01",
    ),
    cost="I + 10*u**2 + 10*v**2",
    horizon=10,
    constraints=["u + v <= supply + t/20"],
)
KNOTS = (0, 4, 4, 10)


def clinic_policy(problem=CLINIC, **changes):
    return untrained_policy(problem, **{"states": ["S", "I"], "knots": KNOTS, "high": 100, **changes})
