"""Ten years of daily values in each engine, beside the same model with a constant in their place."""

from functools import partial

import numpy as np
import pandas as pd

import stochepi as se
from benchmarks.harness import cpu_seconds, report

DAYS, PATHS, DT = 3650, 2048, 0.25
NOISE = 0.2 * np.random.default_rng(1).standard_normal(DAYS + 1)
CONTACT = pd.Series(np.exp(NOISE), pd.date_range("2015-01-01", periods=DAYS + 1))


def sirs(contact, people, noise=None):
    """`contact` is a number, which becomes a parameter, or an input."""
    constant = {"contact": contact} if isinstance(contact, float) else {}
    return se.Model(
        {"S": 0.6 * people, "I": 0.05 * people, "R": 0.35 * people},
        {"N": people, **constant},
        flows=["S -> I: 0.3*contact*S*(I + 1)/N", "I -> R: 0.15*I", "R -> S: 0.02*R"],
        noise=noise,
        inputs={} if constant else {"contact": contact},
        start="2015-01-01",
    )


def sis_control(contact):
    constant = {"contact": contact} if isinstance(contact, float) else {}
    model = se.Model(
        {"I": 0.1},
        constant,
        controls={"u": (0, 1)},
        drift={"I": "0.3*contact*(1 - u)*I*(1 - I) - 0.15*I + 0.001*(1 - I)"},
        noise={"W": {"I": "0.1*I*(1 - I)"}},
        inputs={} if constant else {"contact": contact},
        start="2015-01-01",
    )
    return se.Problem(model, cost="I + u**2", horizon=DAYS, domain={"I": (0, 1)}, reflect=["I.low", "I.high"])


def ensemble(people, noise, **options):
    return lambda contact: partial(se.ensemble, sirs(contact, people, noise), DAYS, seed=1, **options)


WORKLOADS = {
    "building the model": lambda contact: partial(sirs, contact, 1e6),
    "ODE": lambda contact: partial(se.simulate, sirs(contact, 1e6), DAYS),
    f"euler, dt = {DT}": ensemble(1e6, "diffusion", paths=PATHS, dt=DT),
    "euler, dt = 0.3": ensemble(1e6, "diffusion", paths=PATHS, dt=0.3),
    f"leap, dt = {DT}": ensemble(1e6, "demographic", paths=PATHS, dt=DT),
    "gillespie, 200 people": ensemble(200, "demographic", paths=256, method="gillespie"),
    "gillespie, two paths": ensemble(200, "demographic", paths=2, method="gillespie"),
    "HJB, one state": lambda contact: partial(se.solve, sis_control(contact)),
}


def run():
    forms = {"held": CONTACT, "interpolated": {"values": CONTACT, "between": "linear"}}
    for name, workload in WORKLOADS.items():
        repeats = 1 if name.startswith("HJB") else 3  # which steps through each day, and takes seconds
        constant = cpu_seconds(workload(1.0))
        for form, contact in forms.items():
            taken = cpu_seconds(workload(contact), repeats)
            report(f"{name}: {form} / constant", taken / constant, "x", detail=f"{taken:.3f} and {constant:.3f} CPU s")
