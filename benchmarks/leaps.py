"""Whole people by leaps, beside the same chain written by hand.

The peer keeps running sums for the mean and spread at the 101 recorded times, and computes no quantiles.
"""

import math
from functools import partial

import numpy as np

import stochepi as se
from benchmarks.ensemble_peers import fast, on_threads
from benchmarks.harness import THREADS, in_turns, report

BETA, SIGMA, GAMMA = 0.4, 0.3, 0.2
DT, STEPS_PER_RECORD, END = 0.1, 10, 100
INFECTED_SHARE = 0.01


@fast
def seir_by_hand(random, paths, population):
    sums = np.zeros((101, 2, 4))
    onset, recovery = -math.expm1(-SIGMA * DT), -math.expm1(-GAMMA * DT)
    for _ in range(paths):
        i = int(INFECTED_SHARE * population)
        s, e, r = population - i, 0, 0
        for record in range(1, 101):
            for _ in range(STEPS_PER_RECORD):
                exposed = random.binomial(s, 1 - math.exp(-BETA * DT / population * i))
                ill, recovered = random.binomial(e, onset), random.binomial(i, recovery)
                s, e, i, r = s - exposed, e + exposed - ill, i + ill - recovered, r + recovered
            for k, x in enumerate((s, e, i, r)):
                sums[record, 0, k] += x
                sums[record, 1, k] += x * x
    return sums


def seir(population):
    infected = int(INFECTED_SHARE * population)
    return se.Model(
        {"S": population - infected, "E": 0, "I": infected, "R": 0},
        {"beta": BETA, "sigma": SIGMA, "gamma": GAMMA, "N": population},
        flows=["S -> E: beta*S*I/N", "E -> I: sigma*E", "I -> R: gamma*I"],
        noise="demographic",
    )


def ours(model, paths):
    return se.ensemble(model, END, dt=DT, paths=paths, seed=1, method="leap", workers=THREADS)


def run(paths=65_536):
    for population, target in ((10**6, 8), (1000, 2.5)):
        model = seir(population)
        mine, theirs = ours(model, 20_000), on_threads(seir_by_hand, 20_000, population)
        for k, name in enumerate(model.states):
            mean, sem, std = mine[name].isel(time=50).sel(statistic=["mean", "sem", "std"]).values
            their_mean, their_square = theirs[50, :, k]
            same = abs(their_mean - mean) < 6 * sem and abs(math.sqrt(their_square - their_mean**2) / std - 1) < 0.05
            assert same, "the peer computes something else"
        us, them = in_turns(partial(ours, model, paths), partial(on_threads, seir_by_hand, paths, population))
        rates = f"{paths / us / 1e3:,.0f} and {paths / them / 1e3:,.1f} million path-steps/s"
        report(
            f"SEIR by leaps, N = {population:,}: hand-written numba / ours", them / us, "x", least=target, detail=rates
        )
