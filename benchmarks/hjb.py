"""The HJB solver beside its peers, by grid and by time to a given error."""

import time
import warnings
from functools import partial

import stochepi as se
from benchmarks import hjb_peers as peers
from benchmarks.harness import THREADS, in_new_process, in_turns, report, seconds

REFERENCE = 291.415
LOGISTIC = se.load("sir-logistic")
SEIR = se.Problem(
    se.Model(
        {"S": 900, "E": 20, "I": 20},
        controls={"u": (0, 0.1)},
        flows=["S -> E: 0.5*S*I/1000", "E -> I: 0.3*E", "I ->: 0.2*I", "S ->: u*S"],
        noise="demographic",
    ),
    cost="I + 5000*u**2",
    discount=0.02,
)


def ours(n):
    return se.solve(LOGISTIC, grid=n, workers=THREADS).cost


def lockdown(people, ill, cost, noise):
    flows = ["S -> I: 0.5*(1 - u)*S*I/N", "I ->: 0.2*I"]
    model = se.Model({"S": people - ill, "I": ill}, {"N": people}, {"u": (0, 0.8)}, flows, noise=noise)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", se.StochepiWarning)  # that the diffusion misjudges the last few cases
        return se.solve(se.Problem(model, cost=cost, domain={"I": (0, "N")}), workers=THREADS)


def whole_people():
    for label, ill, cost in (("suppresses", 10, "I + N/10*u**2"), ("softens the wave", 100, "I + N*u**2")):
        jumps, diffusion = (partial(lockdown, 1e6, ill, cost, noise) for noise in ("demographic", "diffusion"))
        grids = f"grids {jumps().attrs['grid']} and {diffusion().attrs['grid']}"
        us, them = in_turns(jumps, diffusion)
        detail = f"{us:.2f} and {them:.2f} s, {grids}"
        report(f"N = 1e6, a lockdown that {label}: whole people / diffusion", us / them, "x", most=2, detail=detail)


def first_within(solver, share, sizes):
    """The time of the coarsest grid that is right to `share`, or of the finest tried; and a word on it."""
    solver(sizes[0])
    for n in sizes:
        began = time.perf_counter()
        error = abs(solver(n) / REFERENCE - 1)
        taken = time.perf_counter() - began
        if error <= share:
            break
    return taken, f"grid {n}, {error:.2%} wrong in {taken:.3g} s"


def run():
    us = seconds(lambda: ours(513), 5)
    them, words = first_within(peers.sparse_lu, 0, [33, 513])
    report(
        "grid 513: sparse-LU policy iteration / ours",
        them / us,
        "x",
        least=60,
        detail=f"ours {us:.3f} s; theirs: {words}",
    )
    mine, words = first_within(ours, 0.01, [33, 65, 129])
    print(f"  to 1 % of the reference, ours: {words}")
    for label, solver in (("sparse LU", peers.sparse_lu), ("QuantEcon's DiscreteDP", peers.discrete_dp)):
        theirs, words = first_within(solver, 0.01, [33, 65, 129, 257, 513])
        report(f"time to 1 % (or to grid 513): {label} / ours", theirs / mine, "x", detail=words)
    whole_people()
    small, large = in_turns(lambda: ours(1025), lambda: ours(2049), 3)
    report("time of grid 2049 / grid 1025", large / small, "x", most=6, detail=f"{large:.2f} and {small:.2f} s")
    report("peak memory of grid 2049", in_new_process("from benchmarks.hjb import *\nours(2049)")[1], "MB", most=2000)
    code = (
        "from benchmarks.hjb import *\nse.solve(SEIR, grid=17)\nprint(seconds(lambda: "
        "se.solve(SEIR, grid=129), 1, False))"
    )
    taken, memory = in_new_process(code)
    report("three-state SEIR with demographic noise, grid 129^3", float(taken), "s", detail=f"{memory:,.0f} MB")
