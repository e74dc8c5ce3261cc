"""Outbreaks with known values, integrated by scipy."""

import itertools

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import stochepi as se

NEW_CASES = {"cases": "incidence(S -> I)"}


def sir(days, betas, changes=(), *, gamma=0.1, people=1e5, seed=2.0, vaccinated=0.0):
    """S, I and the infections so far on some days. At each of `changes` beta moves on, and a share is `vaccinated`."""
    days, state = np.asarray(days, float), np.array([people - seed, seed, 0])
    result = np.empty((3, len(days)))
    for beta, (begin, end) in zip(betas, itertools.pairwise([0, *changes, days[-1]]), strict=True):

        def slopes(t, y, beta=beta):
            new = (beta(t) if callable(beta) else beta) * y[0] * y[1] / people
            return [-new, new - gamma * y[1], new]

        run = solve_ivp(slopes, (begin, end), state, "DOP853", rtol=1e-12, atol=1e-12 * seed, dense_output=True)
        within = (days >= begin) & (days <= end)
        result[:, within], state = run.sol(days[within]), run.y[:, -1] * [1 - vaccinated, 1, 1]
    return result


def daily(values):
    """A table of `cases` on days 1, 2, and so on."""
    return pd.DataFrame({"day": np.arange(1, len(values) + 1), "cases": values})


def model(contact="beta", *, seed=2, events=(), **parameters):
    """The model of `sir`, with an expression in place of beta."""
    return se.Model(
        {"S": "N - I", "I": seed},
        {"N": 1e5, "gamma": 0.1} | parameters,
        flows=[f"S -> I: ({contact})*S*I/N", "I ->: gamma*I"],
        events=events,
    )
