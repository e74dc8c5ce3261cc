"""SEIR by age as a modeller would write it in numba, with running sums for the mean and spread at each day."""

import math

import numpy as np

from benchmarks.ensemble_peers import fast

BETA, SIGMA, GAMMA = 0.04, 0.3, 0.2
DT, STEPS_PER_RECORD, END = 0.1, 10, 100


@fast
def _fill_forces(forces, shares, contacts, infectious, per_person):
    for b in range(len(shares)):
        shares[b] = infectious[b] * per_person[b]
    for a in range(len(forces)):
        force = 0.0
        for b in range(len(shares)):
            force += contacts[a, b] * shares[b]
        forces[a] = BETA * force


@fast
def _record(sums, x):
    for k in range(4):
        for a in range(x.shape[1]):
            sums[0, k, a] += x[k, a]
            sums[1, k, a] += x[k, a] * x[k, a]


@fast
def by_leaps(random, paths, contacts, start):
    ages, per_person = len(contacts), 1 / start.sum(axis=0)
    sums, forces, shares = np.zeros((END + 1, 2, 4, ages)), np.empty(ages), np.empty(ages)
    onset, recovery = -math.expm1(-SIGMA * DT), -math.expm1(-GAMMA * DT)
    for _ in range(paths):
        x = start.astype(np.int64)
        for record in range(1, END + 1):
            for _ in range(STEPS_PER_RECORD):
                _fill_forces(forces, shares, contacts, x[2], per_person)
                for a in range(ages):
                    exposed = random.binomial(x[0, a], 1 - math.exp(-forces[a] * DT))
                    ill, recovered = random.binomial(x[1, a], onset), random.binomial(x[2, a], recovery)
                    x[0, a] -= exposed
                    x[1, a] += exposed - ill
                    x[2, a] += ill - recovered
                    x[3, a] += recovered
            _record(sums[record], x)
    return sums


@fast
def by_euler(random, paths, contacts, start):
    """The normals are drawn first, so that the loops over ages vectorise."""
    ages, per_person = len(contacts), 1 / start.sum(axis=0)
    sums, forces, shares = np.zeros((END + 1, 2, 4, ages)), np.empty(ages), np.empty(ages)
    means, normals = np.empty((3, ages)), np.empty(ages)
    for _ in range(paths):
        x = start.copy()
        for record in range(1, END + 1):
            for _ in range(STEPS_PER_RECORD):
                _fill_forces(forces, shares, contacts, x[2], per_person)
                for a in range(ages):
                    means[0, a] = forces[a] * x[0, a] * DT
                    means[1, a], means[2, a] = SIGMA * DT * x[1, a], GAMMA * DT * x[2, a]
                for k in range(3):
                    mean, source, target = means[k], x[k], x[k + 1]
                    for a in range(ages):
                        normals[a] = random.standard_normal()
                    for a in range(ages):
                        moved = max(min(mean[a] + math.sqrt(mean[a]) * normals[a], source[a]), -target[a])
                        source[a] -= moved
                        target[a] += moved
            _record(sums[record], x)
    return sums
