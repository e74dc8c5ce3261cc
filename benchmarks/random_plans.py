"""Do plans solve whatever the units, the seed and the number of waves? Seeded random problems, each written twice."""

import time
import warnings
from typing import NamedTuple

import joblib
import numpy as np

import stochepi as se
from benchmarks.harness import THREADS, report

PROBLEMS = 60
# The lengths of these lists have no common factor, so that the seeds run through their combinations.
CONTROLS = ("lockdown", "vaccination", "treatment")
SHAPES = ("SIR", "SEIR", "SIRS", "seasonal", "SEIRS")
GOALS = ("quadratic", "linear", "quadratic", "cap", "discounted", "budget", "quadratic")


def kinds(seed):
    return tuple(names[seed % len(names)] for names in (CONTROLS, SHAPES, GOALS))


def random_plan(seed, head_counts):
    """A problem, and the number of people by which its cost is to be divided."""
    random = np.random.default_rng(seed)
    control, shape, goal = kinds(seed)
    people = round(10 ** random.uniform(4, 9.1))
    people = people if head_counts else 1
    gamma = random.uniform(0.1, 0.3)
    values = {"N": people, "gamma": gamma, "beta": gamma * random.uniform(1.4, 3), "w": 10 ** random.uniform(-2, -0.5)}
    values |= {"ill": 10 ** random.uniform(-9, -1), "waning": 1 / random.uniform(180, 700)}
    values["top"] = random.uniform(
        *{"lockdown": (0.7, 0.9), "vaccination": (0.01, 0.05), "treatment": (0.3, 0.7)}[control]
    )
    horizon = round(random.uniform(100, 1826))

    contact = "beta" + "*(1 + 0.25*cos(2*pi*t/365))" * (shape == "seasonal") + "*(1 - u)" * (control == "lockdown")
    states = {"S": "N - I", "I": "ill*N", "R": 0}
    flows = [f"S -> I: {contact}*S*I/N", f"I -> R: {'(gamma + u)' if control == 'treatment' else 'gamma'}*I"]
    if "E" in shape:
        states["E"], flows[:1] = 0, [f"S -> E: {contact}*S*I/N", "E -> I: 0.25*E"]
    if shape not in ("SIR", "SEIR"):
        flows.append("R -> S: waning*R")
    if control == "vaccination":
        flows.append("S -> R: u*S")
    model = se.Model(states, values, {"u": (0, "top")}, flows)

    goals = {
        "quadratic": {"cost": "I + w*N*(u/top)**2"},
        "linear": {"cost": "I + w*N*u/top"},
        "cap": {"cost": "I + w*N*(u/top)**2", "constraints": ["I <= max(0.03, 3*ill)*N"]},
        "discounted": {"cost": "I + I**2/(0.05*N) + w*N*(u/top)**2", "discount": 0.002},
        "budget": {"cost": "I + w*N*(u/top)**2/10", "constraints": [f"integral(u/top) <= {horizon / 10}"]},
    }
    return se.Problem(model, horizon=horizon, **goals[goal]), people


class Outcome(NamedTuple):
    ending: str
    cost: float  # per head
    error: float
    seconds: float


def outcome(seed, head_counts):
    (problem, people), began = random_plan(seed, head_counts), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", se.StochepiWarning)
        try:
            plan = se.solve(problem)
        except se.SolveError:
            return Outcome("failed", np.nan, np.nan, time.process_time() - began)
    ending = "converged" if plan.converged else "short of tol"
    return Outcome(ending, plan.cost / people, plan.error / people, time.process_time() - began)


def run():
    cases = [(seed, head_counts) for seed in range(PROBLEMS) for head_counts in (False, True)]
    found = joblib.Parallel(THREADS)(joblib.delayed(outcome)(*case) for case in cases)
    seconds = [one.seconds for one in found]
    detail = f"{sum(one.ending == 'failed' for one in found)} failed; "
    detail += f"median {np.median(seconds):.1f} s, longest {max(seconds):.0f} s"
    solved = sum(one.ending == "converged" for one in found)
    report(f"random plans that reach tol, of {len(found)}", solved, least=len(found), detail=detail)
    apart = np.array(
        [abs(a.cost - b.cost) / max(a.error, b.error) for a, b in zip(found[::2], found[1::2], strict=True)]
    )
    detail = f"difference / error: worst {apart.max():.2g}, at seed {apart.argmax()}"
    report("those whose two units agree within .error", np.sum(apart <= 1), least=PROBLEMS, detail=detail)
