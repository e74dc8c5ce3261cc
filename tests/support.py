"""Models and measures that several test files use."""

import subprocess
import sys

import numpy as np
import pytest

import stochepi as se

FEW_PEOPLE = pytest.mark.filterwarnings("ignore:.*where the diffusion misjudges")
SIR = se.Model(
    {"S": 99, "I": 1, "R": 0},
    {"beta": 0.3, "gamma": 0.2, "N": 100},
    flows=["S -> I: beta*S*I/N", "I -> R: gamma*I"],
    noise="demographic",
)
GBM = se.Model({"x": 1}, {"a": 0.5, "s": 0.8}, drift={"x": "a*x"}, noise={"W": {"x": "s*x"}}, signed=["x"])
VACCINATION = se.Problem(
    se.Model(
        {"S": 0.99, "I": 0.01},
        {"beta": 0.5, "top": 0.9},
        {"u": (0, "top")},
        ["S -> I: beta*S*I", "I ->: 0.1*I", "S ->: u*S"],
    ),
    cost="I + u**2/2",
    horizon=100,
)


def study(paths=30_000, **settings):
    return se.ensemble(SIR, 30, dt=0.05, paths=paths, seed=1, outcomes={"top": "peak(I)"}, **settings)


def observed_order(errors):
    """The slope of errors that belong to steps halved each time."""
    return -np.polyfit(np.arange(len(errors)), np.log2(errors), 1)[0]


def stat(values, name):
    return values.sel(statistic=name).values


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=400, **options
    )


def lockdown(people, ill, cost, noise="demographic"):
    flows = ["S -> I: 0.5*(1 - u)*S*I/N", "I ->: 0.2*I"]
    model = se.Model({"S": people - ill, "I": ill}, {"N": people}, {"u": (0, 0.8)}, flows, noise=noise)
    return se.Problem(model, cost=cost, domain={"I": (0, "N")})
