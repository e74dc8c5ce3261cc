"""Ensembles beside their peers."""

import re
from functools import partial

import numpy as np

import stochepi as se
from benchmarks import ensemble_peers as peers
from benchmarks.harness import THREADS, in_new_process, in_turns, report, seconds

SATURATED = se.load("sir-saturated").model
SEVEN = se.Model(
    {"S": 99_000, "E": 500, "I": 400, "R": 0, "H": 80, "C": 20, "D": 0},
    flows=[
        *("S -> E: 3e-6*S*I", "E -> I: 0.2*E", "I -> R: 0.085*I", "I -> H: 0.015*I", "H -> R: 0.18*H"),
        *("H -> C: 0.02*H", "C -> H: 0.05*C", "C -> D: 0.02*C", "R -> S: 0.008*R"),
    ],
    noise="demographic",
)


def ours(model, paths, workers=THREADS):
    return se.ensemble(model, 100, dt=0.1, paths=paths, seed=1, method="euler", workers=workers)


def against_numba(note="", targets=(5, 3, 3)):
    cases = (
        ("sir-saturated", SATURATED, peers.saturated, 10**6),
        ("seven states, demographic", SEVEN, peers.seven_states, 200_000),
    )
    for (label, model, kernel, paths), target in zip(cases, targets, strict=False):
        mine = ours(model, 50_000).S.isel(time=-1)
        gap = peers.on_threads(kernel, 50_000, 0.1)[-1, 0, 0] - mine.sel(statistic="mean")
        assert abs(gap) < 6 * mine.sel(statistic="sem"), "the peer computes something else"
        us, them = in_turns(partial(ours, model, paths), partial(peers.on_threads, kernel, paths, 0.1))
        rates = f"{paths / us / 1e3:,.0f} and {paths / them / 1e3:,.0f} million path-steps/s"
        report(f"{label}: hand-written numba / ours{note}", them / us, "x", least=target, detail=rates)
    problem = se.load("sir-logistic")
    policy = se.solve(problem, grid=257).policy
    assert abs(peers.on_threads(peers.logistic_cost, 50_000, 0.02, policy.values[0, 0]) - 292) < 5
    us, them = in_turns(
        partial(se.evaluate, problem, policy, paths=200_000, dt=0.02, seed=1, workers=THREADS),
        partial(peers.on_threads, peers.logistic_cost, 200_000, 0.02, policy.values[0, 0]),
    )
    report(
        f"evaluate, grid policy and exits: hand-written numba / ours{note}",
        them / us,
        "x",
        least=targets[2],
        detail=f"{us:.2f} and {them:.2f} s",
    )


def vector_share():
    """Of the arithmetic instructions in the generated step, the share that are packed, and their widest register."""
    from stochepi.model.parse_policy import system_of
    from stochepi.montecarlo.program import build_program
    from stochepi.montecarlo.schemes import EULER
    from stochepi.native.code import compile_function

    step = build_program(system_of(SATURATED, None), EULER, {}).stepper.step.source
    source = step + f"# {np.random.default_rng().random()}\n"
    assembly = compile_function(source)._library.get_asm_str()
    loops = [
        re.findall(r"\bv?(?:mul|add|sub|div|min|max|fn?m\w+?)([ps])d\b", block) for block in assembly.split("\n.LBB")
    ]
    kinds = max(
        loops, key=lambda found: found.count("p")
    )  # the other copy serves arrays that overlap, which ours never do
    return kinds.count("p") / max(len(kinds), 1), next((r for r in ("zmm", "ymm", "xmm") if r in assembly), "no x86")


def without_avx512():
    import llvmlite.binding as llvm

    features = ",".join(
        f"{'+' if on and 'avx512' not in k and 'avx10' not in k else '-'}{k}"
        for k, on in llvm.get_host_cpu_features().items()
    )
    code = (
        "from benchmarks.ensembles import *\nagainst_numba(', no AVX-512', [None] * 3)\nprint('  widest "
        "register:', vector_share()[1])"
    )
    print(in_new_process(code, NUMBA_CPU_FEATURES=features)[0])


def run():
    against_numba()
    share, register = vector_share()
    report("packed share of the generated step's arithmetic", 100 * share, "%", detail=f"widest register {register}")
    without_avx512()
    two, one = in_turns(partial(ours, SATURATED, 10**6), partial(ours, SATURATED, 10**6, 1))
    report("one thread / two threads", one / two, "x", least=1.7)
    others = {
        "vectorised numpy": (lambda: peers.with_numpy(16_384, 0.1), 16_384),
        "diffrax": (peers.with_diffrax(16_384, 0.1), 16_384),
        "sdeint": (lambda: peers.with_sdeint(50, 0.1), 50),
    }
    for label, (work, paths) in others.items():
        report(f"sir-saturated, time per path: {label} / ours", seconds(work, 2) / paths / (two / 10**6), "x")

    sir = se.Model({"S": 990, "I": 10, "R": 0}, flows=["S -> I: 0.0003*S*I", "I -> R: 0.1*I"])
    times = np.linspace(0, 100, 11)
    us = seconds(lambda: se.simulate(sir, 100, paths=20_000, seed=1, times=times, method="gillespie", workers=1))
    them = seconds(peers.with_gillespy2(20_000), 2)
    report(
        "exact jumps, one thread each: GillesPy2's C++ solver / ours",
        them / us,
        "x",
        least=1,
        detail=f"{us:.2f} and {them:.2f} s",
    )

    code = (
        "import stochepi as se\nse.ensemble(se.load('sir-saturated').model, 100, dt=0.1, paths={}, seed=1, workers=2)"
    )
    million, ten = (in_new_process(code.format(n))[1] for n in (10**6, 10**7))
    report("peak memory of a million paths", million, "MB", most=500)
    report("peak memory of ten million / one million", ten / million, "x", most=1.2)
