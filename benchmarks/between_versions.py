"""Our own timings, in turns with those of another checkout: `python -m benchmarks.between_versions OTHER [name ...]`.

OTHER is a clone whose `.venv` is set up. Each version serves the workloads from processes of its own, through the
public interface alone, and the ratio is that of the best times. One process can be slow throughout, by where its
memory happens to lie, so each version gets several.
"""

import os
import random
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

ROUNDS, SECONDS_EACH = 4, 3
MOST_RATIO = 1.05
MOST_FOR_WHOLE_PEOPLE = 2


def workloads():
    """Our side of every benchmark, and of the engines that they leave out."""
    import stochepi as se
    from benchmarks import ensembles, hjb, plans, startup

    logistic, saturated = se.load("sir-logistic"), se.load("sir-saturated")
    policy = se.solve(logistic, grid=257).policy
    sir = se.Model({"S": 990, "I": 10, "R": 0}, {"b": 3e-4}, flows=["S -> I: b*S*I", "I -> R: 0.1*I"])
    days = np.linspace(0, 100, 11)
    reports = se.simulate(sir.replace(b=4e-4), 100, times=days)[["I"]]

    def lockdown(ill, cost):
        """Release 0.1.0 solves its diffusion, and later ones the jump process."""
        flows = ["S -> I: 0.5*(1 - u)*S*I/1e6", "I ->: 0.2*I"]
        model = se.Model({"S": 1e6 - ill, "I": ill}, controls={"u": (0, 0.8)}, flows=flows, noise="demographic")
        return se.Problem(model, cost=cost, domain={"I": (0, 1e6)})

    def command(scenario, cache=None):
        startup.python("-m", "stochepi", "solve", scenario, "--json", cache=cache)

    def new_model():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "new.toml"
            path.write_text(se.dumps(logistic).replace("beta*S*I", f"beta*S*I/(1 + {random.random() / 1e4}*I)"))
            command(path)

    def empty_cache():
        with tempfile.TemporaryDirectory() as folder:
            command("sir-logistic", cache=folder)

    return {
        "saturated": lambda: ensembles.ours(ensembles.SATURATED, 10**6),
        "saturated-one-thread": lambda: ensembles.ours(ensembles.SATURATED, 300_000, 1),
        "seven-states": lambda: ensembles.ours(ensembles.SEVEN, 200_000),
        "evaluate": lambda: se.evaluate(logistic, policy, paths=200_000, dt=0.02, seed=1, workers=2),
        "gillespie": lambda: se.simulate(sir, 100, paths=20_000, seed=1, times=days, method="gillespie", workers=1),
        "sweep": lambda: se.simulate(saturated, 10, dt=0.1, seed=1, sweep={"beta": np.linspace(0.1, 1, 200)}),
        "hjb-default": lambda: se.solve(logistic),
        "hjb-million-suppress": lambda: se.solve(lockdown(10, "I + 1e5*u**2")),
        "hjb-million-soften": lambda: se.solve(lockdown(100, "I + 1e6*u**2")),
        "hjb-65": lambda: hjb.ours(65),
        "hjb-513": lambda: hjb.ours(513),
        "hjb-1025": lambda: hjb.ours(1025),
        "hjb-2049": lambda: hjb.ours(2049),
        "hjb-horizon": lambda: se.solve(saturated, grid=65),
        "hjb-three-states": lambda: se.solve(hjb.SEIR, grid=129),
        "measles": plans.ours,
        "pontryagin": lambda: se.solve(se.load("measles-isolation"), method="pontryagin"),
        "economy": lambda: se.solve(se.load("economy-ulyanovsk")),
        "fit": lambda: se.fit(sir, reports, observe={"I": "I"}, free={"b": (0, 1e-3), "I": (1, 50)}),
        "second-solve": lambda: command("sir-logistic"),
        "new-model": new_model,
        "empty-cache": empty_cache,
    }


def serve():
    """Prints the workloads' names, and then the time of each that is named on standard input."""
    work = workloads()
    print(*work, flush=True)
    for name in sys.stdin:
        with ThreadPoolExecutor(1) as fresh:  # a new thread has kept no programmes, so plans pay for building theirs
            began = time.perf_counter()
            fresh.submit(work[name.strip()]).result()
            print(time.perf_counter() - began, flush=True)


def server(checkout, cache):
    code = f"import runpy; runpy.run_path({__file__!r})['serve']()"
    return subprocess.Popen(
        [Path(checkout).resolve() / ".venv" / "bin" / "python", "-c", code],
        cwd=checkout,
        env=os.environ | {"STOCHEPI_CACHE": str(cache)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def timed(process, name):
    print(name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def one_round(other, names, caches, times):
    """Adds to `times`, which holds ours and theirs for each workload."""
    with server(Path(__file__).parent.parent, caches / "ours") as ours, server(other, caches / "theirs") as theirs:
        offered = ours.stdout.readline().split()
        theirs.stdout.readline()
        for name in names or offered:
            us, them = times.setdefault(name, ([], []))
            began = time.perf_counter()
            while time.perf_counter() - began < 2 * SECONDS_EACH:
                turns = [(ours, us), (theirs, them)]
                for process, taken in reversed(turns) if len(us) % 2 else turns:
                    taken.append(timed(process, name))


def main(other, *names):
    from benchmarks.harness import report

    times = {}
    with tempfile.TemporaryDirectory() as caches:
        for _ in range(ROUNDS):
            one_round(other, names, Path(caches), times)
    for name, (us, them) in times.items():
        detail = f"{min(us):.3g} and {min(them):.3g} s, best of {len(us)}"
        most = MOST_FOR_WHOLE_PEOPLE if "million" in name else MOST_RATIO
        report(f"{name}: this version / the other", min(us) / min(them), "x", most=most, detail=detail)


if __name__ == "__main__":
    main(*sys.argv[1:])
