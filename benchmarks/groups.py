"""Models with groups: how compiling and running grow with their size, and SEIR by age beside hand-written numba.

The contact and travel matrices are invented.
"""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import stochepi as se
from benchmarks import group_peers
from benchmarks.ensemble_peers import on_threads
from benchmarks.group_peers import BETA, DT, END, GAMMA, SIGMA
from benchmarks.harness import THREADS, in_new_process, in_turns, report

NOISES = {"ode": None, "euler": "diffusion", "leap": "demographic"}
PEERS = {"euler": group_peers.by_euler, "leap": group_peers.by_leaps}
PATHS = {"euler": 8192, "leap": 1280}  # the peer takes about 20 s for each
NEIGHBOURS = 10


def contacts_by_age(ages):
    """About ten a day: most with one's own age, some with another generation, and a few with anyone."""
    apart = abs(np.subtract.outer(*[np.linspace(0, 85, ages)] * 2))
    contacts = np.exp(-apart / 5) + 0.3 * np.exp(-(((apart - 28) / 8) ** 2)) + 0.05
    return 10 * contacts / contacts.sum(axis=1).mean()


def travel(towns):
    """Each town meets itself, and ten others from anywhere."""
    random, contacts = np.random.default_rng(1), 8 * np.eye(towns)
    for town in range(towns):
        others = (town + 1 + random.choice(towns - 1, NEIGHBOURS, replace=False)) % towns
        contacts[town, others] = random.uniform(0.1, 0.3, NEIGHBOURS)
    return contacts


def start_of(groups):
    """S, E, I and R."""
    people = np.linspace(120_000, 40_000, groups).round(-2)
    return np.array([0.99 * people, 0 * people, 0.01 * people, 0 * people]).round()


def seir(contacts, method):
    start = start_of(len(contacts))
    return se.Model(
        groups={"g": len(contacts)},
        states={f"{name}[g]": values for name, values in zip("SEIR", start, strict=True)},
        parameters={"N[g]": start.sum(axis=0), "C[g, g]": contacts, "beta": BETA, "sigma": SIGMA, "gamma": GAMMA},
        flows=[
            "S[a] -> E[a]: beta*S[a]*sum(C[a, b]*I[b]/N[b] for b)",
            "E[a] -> I[a]: sigma*E[a]",
            "I[a] -> R[a]: gamma*I[a]",
        ],
        noise=NOISES[method],
    )


def ours(model, method, paths):
    return se.ensemble(model, END, dt=DT, paths=paths, seed=1, method=method, workers=THREADS)


def first_run(ages, method):
    """Prints the seconds from `Model(...)` to the end of a small run."""
    contacts, began = contacts_by_age(ages), time.perf_counter()
    options = {} if method == "ode" else {"method": method, "dt": DT, "seed": 1}
    se.simulate(seir(contacts, method), 1, **options)
    print(time.perf_counter() - began)


def seconds_to_compile(ages, method, cache):
    """In a fresh process, which finds the hand-written kernels in the cache and no generated code."""
    for path in Path(cache).glob("generated-*"):
        path.unlink()
    code = f"from benchmarks.groups import first_run; first_run({ages}, {method!r})"
    return float(in_new_process(code, STOCHEPI_CACHE=cache)[0])


def compiling():
    with tempfile.TemporaryDirectory() as cache:
        for method in NOISES:
            seconds_to_compile(3, method, cache)
            timings = [[seconds_to_compile(ages, method, cache) for ages in (3, 85)] for _ in range(3)]
            few, many = np.min(timings, axis=0)
            detail = f"{many:.2f} and {few:.2f} s"
            report(f"first run of SEIR by {method}: 85 ages / 3 ages", many / few, "x", most=1.5, detail=detail)


def beside_numba(methods=PEERS):
    contacts = contacts_by_age(85)
    for method in methods:
        paths = PATHS[method]
        model, theirs = seir(contacts, method), partial(on_threads, PEERS[method], paths, contacts, start_of(85))
        result, sums = ours(model, method, paths), theirs()
        for k, name in enumerate("SEIR"):
            mean, sem, std = (result[name].isel(time=50).sel(statistic=s).values for s in ("mean", "sem", "std"))
            their_mean, their_square = sums[50, :, k]
            same = (abs(their_mean - mean) < 7 * sem) & (abs(np.sqrt(their_square - their_mean**2) / std - 1) < 0.1)
            assert same.all(), "the peer computes something else"
        us, them = in_turns(partial(ours, model, method, paths), theirs, repeats=2)
        detail = f"{them:.1f} and {us:.1f} s"
        report(f"SEIR with 85 ages by {method}: hand-written numba / ours", them / us, "x", least=3, detail=detail)


def towns(paths=2048):
    for method in PEERS:
        small, large = (partial(ours, seir(travel(count), method), method, paths) for count in (100, 1000))
        small()
        few, many = in_turns(small, large, repeats=2)
        detail = f"{many:.1f} and {few:.2f} s"
        report(f"towns with ten neighbours by {method}: 1,000 / 100", many / few, "x", most=12, detail=detail)


def run():
    compiling()
    beside_numba()
    towns()
