"""How soon Ctrl-C stops each verb: `python -m benchmarks.interrupts [name ...]`.

A child process runs a workload, and gets SIGINT at each of several moments. After each it waits until it is idle,
and begins again. After the last it exits. A cold workload has a new child and an empty kernel cache each time.
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from benchmarks.harness import report

MOST_SECONDS = 2
MOMENTS = (0.3, 1.1, 2.7, 6.1)  # seconds into a workload
LATE_MOMENTS = (0.3, 2.7, 6.1, 13.0, 29.0)  # for those that go through long stages
COLD_MOMENTS = (1.1, 6.1, 13.0, 19.0)
IDLE_SHARE, IDLE_WINDOW = 0.05, 0.2  # a process is idle once it takes under this share of a core, for so many seconds


def workloads():
    """Each is a function of a flag, and is short if that is false, which compiles what it needs."""
    import joblib
    import numpy as np
    import pandas as pd
    import scipy.stats

    import stochepi as se
    from benchmarks.hjb import SEIR

    def sirs(noise=None, people=1e6, rate="beta*(1 + 0.3*sin(t))"):
        flows = [f"S -> I: {rate}*S*I/{people}", "I -> R: 0.2*I", "R -> S: 0.05*R"]
        return se.Model({"S": 0.9 * people, "I": 0.1 * people, "R": 0}, {"beta": 0.5}, flows=flows, noise=noise)

    def stages(count):
        states = {"S": 0.99, "I0": 0.01} | {f"I{k}": 0 for k in range(1, count)}
        flows = [f"I{k} -> I{k + 1}: {count / 7}*I{k}" for k in range(count - 1)]
        ill = " + ".join(list(states)[1:])
        flows += [f"S -> I0: 0.3*(1 - u)*S*({ill})", f"I{count - 1} ->: {count / 7}*I{count - 1}"]
        return se.Problem(se.Model(states, controls={"u": (0, 0.8)}, flows=flows), cost=f"{ill} + u**2", horizon=100)

    def paths(model, method, count, verb=se.ensemble, workers=None, dt=0.01):
        settings = {"dt": dt, "paths": count, "seed": 1, "method": method, "workers": workers}
        return lambda long: verb(model, 9e5 if long else 0.02, **settings)

    def on(backend, work):
        def configured(long):
            with joblib.parallel_config(backend=backend, n_jobs=2):
                work(long)

        return configured

    def solve(problem, grid, **settings):
        return lambda long: se.solve(problem, grid=grid if long else 17, **settings)

    def cost(verb, *arguments):
        return lambda long: verb(logistic, *arguments, paths=10**9 if long else 100, seed=1)

    logistic, saturated, measles = map(se.load, ("sir-logistic", "sir-saturated", "measles-vaccination"))
    diffusion, people = sirs("diffusion"), sirs("demographic")
    costly = sirs("diffusion", rate=" * ".join(f"(1 + abs(sin({k}*I/S))**2.5/999)" for k in range(1, 40)))
    shaken = se.Model({"x": 1}, drift={"x": "1 - x"}, noise={"W": {"x": "0.3*x"}})
    stiff = se.Model({"x": 1, "y": 1}, drift={"x": "2 + sin(t) - x", "y": "1e7*(x - y)"})
    switching = sirs(rate="where(I > 1e5, 0.3, 0.6)*(1 + 0.3*sin(t))")
    capped = se.Problem(stages(2).model, cost="u**2", horizon=100, constraints=["I0 <= 0.02"])
    rare_exits = se.Problem(sirs("demographic", 500, "beta").replace(beta=0.25), cost="I", domain={"I": (0, 500)})
    days = np.arange(2000.0)
    reports = se.Model({"I": 1e5}, drift={"I": "1e3*sin(t)"})
    counts = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=2000), "I": 1e3 + days, "R": 90 * days})
    counts["D"] = days

    def fit(long):
        data = se.simulate(reports, 2000, times=days if long else days[:9])
        se.fit(sirs(), data, observe={"I": "I"}, free={"beta": (0, 5), "I": (1, 1e6)}, starts=1000 if long else 1)

    drawn = {"beta": scipy.stats.uniform(0.3, 0.3)}
    return {
        "ode": lambda long: se.simulate(sirs(), 2e5 if long else 1, outcomes={"top": "peak(I)"}),
        "ode-stiff": lambda long: se.simulate(stiff, 1e4 if long else 1),
        "ode-switching": lambda long: se.simulate(switching, 2e5 if long else 1),
        "ode-sampled": lambda long: se.ensemble(sirs(), 1000, paths=10**6 if long else 2, seed=1, sample=drawn),
        "euler": paths(diffusion, "euler", 10**5),
        "euler-one-path": paths(diffusion, "euler", 1, se.simulate),
        "euler-costly-rates": paths(costly, "euler", 10**5, workers=1),
        "euler-loky": on("loky", paths(diffusion, "euler", 10**5)),
        "euler-multiprocessing": on("multiprocessing", paths(diffusion, "euler", 10**5)),
        "milstein": paths(shaken, "milstein", 10**5),
        "sri2": paths(diffusion, "sri2", 2000),
        "leap": paths(people, "leap", 10**5, workers=1),
        "leap-one-path": paths(people, "leap", 1, se.simulate),
        "gillespie": paths(people, "gillespie", 10**5),
        "gillespie-one-path": paths(people, "gillespie", 1, se.simulate),
        "pilot": lambda long: se.ensemble(diffusion, 2e4 if long else 1, seed=1),
        "pilot-of-leaps": lambda long: se.ensemble(people, 2e4 if long else 1, seed=1),
        "step_check": paths(diffusion, "euler", 10**5, se.step_check, dt=0.02),
        "evaluate": cost(se.evaluate, {"Y": 2}),
        "compare": cost(se.compare, {"2": {"Y": 2}, "3": {"Y": 3}}),
        "best_constant": lambda long: se.best_constant(logistic, paths=10**6, dt=1e-4 if long else 0.5),
        "sensitivity": lambda long: se.sensitivity(measles, ["U"], changes=np.linspace(0.1, 1, 999 if long else 1)),
        "hjb-two-states": solve(logistic, 4097),
        "hjb-three-states": solve(SEIR, 257),
        "hjb-horizon": solve(saturated, 257),
        "hjb-rare-exits": solve(rare_exits, 513),
        "direct": solve(measles, 10_000),
        "direct-many-states": solve(stages(20), 1000),
        "pontryagin": solve(stages(60), 10_000, method="pontryagin"),
        "penalty": solve(capped, 10_000, method="penalty"),
        "shooting": solve(se.load("economy-ulyanovsk"), 1000),
        "fit": fit,
        "forecast": lambda long: [se.forecast(counts, population=1e7, horizon=90) for _ in range(999 if long else 1)],
        "backtest": lambda long: se.backtest(counts, population=1e7, origins=250 if long else 1),
        "cold-ode": lambda _: se.simulate(switching, 2e5),
        "cold-leap": lambda _: se.ensemble(people, 2e4, seed=1),
        "cold-hjb": lambda _: se.solve(logistic, grid=4097),
    }


def serve(name, rounds):
    """The child. It prints when it begins, how and when that ended, and when it was idle again."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
    warnings.simplefilter("ignore")
    work = workloads()[name]
    if not name.startswith("cold"):
        work(False)
    for left in reversed(range(rounds)):
        try:
            print("begun", flush=True)
            while True:  # so that a workload that is too short for a moment is still at work then
                work(True)
        except BaseException as error:
            print(type(error).__name__, time.monotonic(), flush=True)
        if left:
            print(when_idle(), flush=True)


def when_idle():
    while True:
        now, used = time.monotonic(), time.process_time()
        time.sleep(IDLE_WINDOW)
        if time.process_time() - used < IDLE_SHARE * IDLE_WINDOW:
            return now


def interrupted(name, moments, **environment):
    """The delays until each KeyboardInterrupt, until the child was idle after all but the last, and until its exit."""
    command = [sys.executable, "-c", f"from benchmarks.interrupts import serve; serve({name!r}, {len(moments)})"]
    root, raised, idle = Path(__file__).parent.parent, [], []
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with contextlib.ExitStack() as stack:
        child = stack.enter_context(subprocess.Popen(command, cwd=root, env=os.environ | environment, **pipes))
        stack.callback(child.kill)
        for k, moment in enumerate(moments, 1):
            if not child.stdout.readline():
                raise RuntimeError(f"{name} failed before it began")
            time.sleep(moment)
            sent = time.monotonic()
            child.send_signal(signal.SIGINT)
            outcome, when = child.stdout.readline().split()
            if outcome != "KeyboardInterrupt":
                raise RuntimeError(f"{name} ended in {outcome} after {moment} s")
            raised.append(float(when) - sent)
            if k < len(moments):
                idle.append(float(child.stdout.readline()) - sent)
        if child.wait():
            raise RuntimeError(f"{name} exited with status {child.returncode}")
        return raised, idle, [time.monotonic() - sent]


def from_cold(name):
    """As `interrupted`, with an empty cache for each moment, which comes twice: to fall idle, and to exit."""
    raised, idle, exited = [], [], []
    for moment in COLD_MOMENTS:
        with tempfile.TemporaryDirectory() as cache:
            for total, more in zip(
                (raised, idle, exited), interrupted(name, [moment] * 2, STOCHEPI_CACHE=cache), strict=True
            ):
                total += more
    return raised, idle, exited


def run(*names):
    for name in names or workloads():
        moments = LATE_MOMENTS if name.startswith(("hjb", "direct")) else MOMENTS
        raised, idle, exited = from_cold(name) if name.startswith("cold") else interrupted(name, moments)
        detail = f"idle after {max(idle):.1f} s, exited after {max(exited):.1f} s"
        report(
            f"{name}: from SIGINT to KeyboardInterrupt, at worst", max(raised), "s", most=MOST_SECONDS, detail=detail
        )


if __name__ == "__main__":
    run(*sys.argv[1:])
