"""Feedback problems whose optima are known, in up to a hundred states."""

from typing import NamedTuple

import numpy as np

import stochepi as se


class Town(NamedTuple):
    """An SIR outbreak in shares, with its own noise and its own distancing."""

    beta: float
    eps: float  # noise in transmission
    weight: float  # of I**2 in the cost
    ill: float  # at first


TOWNS = (
    Town(0.4, 0.2, 300, 0.002),
    Town(0.5, 0.25, 200, 0.001),
    Town(0.45, 0.3, 400, 0.005),
    Town(0.6, 0.2, 100, 0.002),
    Town(0.35, 0.3, 500, 0.01),
    Town(0.55, 0.15, 250, 0.001),
    Town(0.5, 0.3, 150, 0.003),
    Town(0.42, 0.25, 350, 0.004),
)
RECOVERY, MOST_DISTANCING, HORIZON = 0.2, 0.8, 100
# The towns are independent, so the optimum of the first few is the sum of their two-state HJB values.
TOWN_OPTIMA = {1: 16.178, 4: 88.655, 8: 173.238}
HUNDRED_STATE_OPTIMA = {1: 4.59016, 20: 4.36714}  # by lam: -log E exp(-lam g)/lam for the terminal cost g
RISK, RISK_OPTIMUM = 0.05, 1.155  # by dynamic programming with a price on the risk, at dt 0.005
THETAS, BEST_PLAN_FOR_THETAS = [-1, 2], 13 / 14


def towns(count):
    """The first so many towns as one problem. Its states are S0, I0, S1, I1 and so on."""
    states, flows, noise = {}, [], {}
    for k, town in enumerate(TOWNS[:count]):
        states |= {f"S{k}": 1 - town.ill, f"I{k}": town.ill}
        flows += [f"S{k} -> I{k}: {town.beta}*(1 - u{k})*S{k}*I{k}", f"I{k} ->: {RECOVERY}*I{k}"]
        noise[f"W{k}"] = {f"S{k}": f"-{town.eps}*S{k}*I{k}", f"I{k}": f"{town.eps}*S{k}*I{k}"}
    controls = {f"u{k}": (0, MOST_DISTANCING) for k in range(count)}
    cost = " + ".join(f"u{k}**2 + {town.weight}*I{k}**2" for k, town in enumerate(TOWNS[:count]))
    return se.Problem(se.Model(states, controls=controls, flows=flows, noise=noise), cost=cost, horizon=HORIZON)


def rotated_towns(count):
    """The same problem in the states y = Q x, for a random rotation Q. No state then belongs to one town."""
    plain = towns(count)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(2 * count, 2 * count)))[0]
    names = [f"y{row}" for row in range(2 * count)]
    start = rotation @ np.ravel([(1 - town.ill, town.ill) for town in TOWNS[:count]])
    observables = {name: _weighted(column, names) for name, column in zip(plain.model.states, rotation.T, strict=True)}

    # What one infection and one recovery in each town add to each y, over (y, town).
    by_infection, by_recovery = rotation[:, 1::2] - rotation[:, ::2], -rotation[:, 1::2]
    rates = [f"{town.beta}*(1 - u{k})*S{k}*I{k}" for k, town in enumerate(TOWNS[:count])]
    rates += [f"{RECOVERY}*I{k}" for k in range(count)]
    changes = np.hstack([by_infection, by_recovery])
    drift = {name: _weighted(row, rates) for name, row in zip(names, changes, strict=True)}
    noise = {
        f"W{k}": {name: f"{by_infection[row, k] * town.eps:.17g}*S{k}*I{k}" for row, name in enumerate(names)}
        for k, town in enumerate(TOWNS[:count])
    }
    model = se.Model(
        dict(zip(names, start, strict=True)),
        controls=plain.model.controls,
        signed=names,
        observables=observables,
        drift=drift,
        noise=noise,
    )
    return se.Problem(model, cost=plain.cost, horizon=HORIZON)


def _weighted(weights, terms):
    return " + ".join(f"({weight:.17g})*{term}" for weight, term in zip(weights, terms, strict=True))


def hundred_states(lam):
    """The problem of Han, Jentzen and E: steer a Brownian motion towards the origin."""
    axes = range(100)
    states = {f"x{k}": 0 for k in axes}
    model = se.Model(
        states,
        {"lam": lam},
        {f"u{k}": (-np.inf, np.inf) for k in axes},
        signed=list(states),
        drift={f"x{k}": f"2*sqrt(lam)*u{k}" for k in axes},
        noise={f"W{k}": {f"x{k}": "sqrt(2)"} for k in axes},
    )
    effort, distance = (" + ".join(f"{letter}{k}**2" for k in axes) for letter in "ux")
    return se.Problem(model, cost=effort, terminal_cost=f"log((1 + {distance})/2)", horizon=1)


def limited_risk():
    """Push a Brownian motion as little as will make it end above zero on all but a few paths."""
    model = se.Model({"x": 0}, controls={"u": (0, 3)}, signed=["x"], drift={"x": "u"}, noise={"W": {"x": 1}})
    return se.Problem(model, cost="u**2", horizon=1, constraints=[f"probability(final(x) < 0) <= {RISK}"])


def unknown_theta():
    """Steer to zero without knowing which way the control acts. Feedback can learn that from the state."""
    model = se.Model({"x": 1}, {"theta": 1}, {"u": (-5, 5)}, signed=["x"], drift={"x": "theta*u"})
    return se.Problem(model, cost="u**2", terminal_cost="x**2", horizon=1)
