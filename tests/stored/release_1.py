"""What the first release stored in this folder, through the public interface alone.

The files were written by running this script with commit 83488c2 installed. They are never written again.
"""

import inspect
import json
import os
import pickle
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

import stochepi as se

HERE = Path(__file__).parent
MODEL = se.Model(
    states={"S": 90, "I": 10},
    parameters={"beta": 0.004},
    controls={"u": (0, 0.1)},
    flows=["S -> I: beta*S*I", "I ->: 0.2*I", "S ->: u*S"],
    noise="demographic",
    observables={"N": "S + I"},
)
DELAYED = se.Model(
    states={"x": 1},
    parameters={"a": 1},
    drift={"x": "-a*lag(x, 0.5)"},
    noise={"W": {"x": "0.2*x"}},
    events=[{"at": 1.25, "set": {"x": "x + 1"}}],
    signed=["x"],
)
GROWTH = se.Model({"x": 1}, drift={"x": "0.5*x"}, noise={"W": {"x": "0.8*x"}})
PROBLEM = se.Problem(MODEL, cost="I + 500*u**2", domain={"I": (1, 100), "S": (0, 100)}, reflect=["S"], exit_cost="S")
RULE = {"u": "0.1*(I > 12)"}
PLAN = se.Policy(("u",), np.array([0, 2, 2, 4.0]), (), np.array([[0, 0.1, 0.02, 0.04]]), ("S", "I"))
OUTCOMES = {"mixed": "peak(I) + integral(u) + final(S)", "when": "first_time(I > 12)"}
SHORT = {"t_end": 4, "dt": 0.125, "seed": 7, "times": [4]}
QUIET = MODEL.with_noise(None)

# Each has two chunks or two scenarios, and was killed after the first.
CHECKPOINTED = {
    "euler": partial(se.ensemble, MODEL, paths=2048, policy=RULE, outcomes=OUTCOMES, sample={"I": [5, 10]}, **SHORT),
    "milstein": partial(se.ensemble, GROWTH, paths=2048, method="milstein", **SHORT),
    "sri2": partial(se.ensemble, DELAYED, paths=4, method="sri2", sweep={"a": [1, 2]}, **SHORT),
    "gillespie": partial(se.ensemble, MODEL, paths=2048, method="gillespie", policy=PLAN, outcomes=OUTCOMES, **SHORT),
    "ode": partial(se.ensemble, QUIET, paths=2048, policy=PLAN, outcomes=OUTCOMES, sweep={"I": [5, 10]}, **SHORT),
    "paths": partial(se.simulate, DELAYED, paths=2048, **SHORT),
    "compare": partial(se.compare, PROBLEM, {"rule": RULE, "plan": PLAN}, paths=2048, seed=7, dt=0.125),
}
SEEDED = {
    "euler": partial(se.simulate, MODEL, method="euler", policy=RULE, paths=3, **SHORT),
    "delayed": partial(se.simulate, DELAYED, method="euler", paths=3, **SHORT),
    "milstein": partial(se.simulate, GROWTH, method="milstein", paths=3, **SHORT),
    "sri2": partial(se.simulate, GROWTH, method="sri2", paths=3, **SHORT),
    "gillespie": partial(se.simulate, MODEL, method="gillespie", policy=RULE, paths=3, **SHORT),
}


def last_values(run):
    return run.to_dataarray().values.ravel().tolist()


def interface():
    """The parameters of every public function and method, and the flags of every command."""
    from typer.main import get_command

    from stochepi.cli import _app

    public = {name: getattr(se, name) for name in se.__all__}
    public |= {f"plot.{name}": getattr(se.plot, name) for name in se.plot.__all__}
    for name, kind in list(public.items()):
        if inspect.isclass(kind) and not issubclass(kind, Exception):
            public |= {f"{name}.{member}": getattr(kind, member) for member in dir(kind) if member[0] != "_"}
    found = {}
    for name, thing in public.items():
        function = thing.__init__ if inspect.isclass(thing) else thing
        parameters = inspect.signature(function).parameters.values() if inspect.isfunction(function) else []
        found[name] = [str(parameter.replace(annotation=parameter.empty)) for parameter in parameters]
    for name, command in get_command(_app).commands.items():
        found[f"stochepi {name}"] = [flag for option in command.params for flag in option.opts + option.secondary_opts]
    return found


def run_until_first_checkpoint(name):
    replace = os.replace

    def replace_and_die(draft, target):
        replace(draft, target)
        if Path(target).suffix == ".npz":
            os.kill(os.getpid(), signal.SIGKILL)

    os.replace = replace_and_die
    CHECKPOINTED[name](checkpoint=HERE / f"{name}-1.npz")


def write():
    for name in CHECKPOINTED:
        assert subprocess.run([sys.executable, __file__, name]).returncode == -signal.SIGKILL
    (HERE / "paths-1.json").write_text(json.dumps({k: last_values(run()) for k, run in SEEDED.items()}, indent=1))
    (HERE / "interface-1.json").write_text(json.dumps(interface(), indent=1))
    (HERE / "scenario-1.toml").write_text(se.dumps(PROBLEM))
    feedback = se.solve(PROBLEM, grid=17)
    reports = se.simulate(QUIET, 20, times=np.arange(21.0))[["I"]].round()
    objects = {
        "model": DELAYED,
        "problem": PROBLEM,
        "policy": feedback.policy,
        "feedback": feedback,
        "plan": se.solve(se.Problem(QUIET, cost="I + 500*u**2", horizon=20)),
        "evaluation": se.evaluate(PROBLEM, feedback.policy, paths=1000, seed=7, dt=0.125),
        "fit": se.fit(MODEL, reports, observe={"I": "I"}, free={"beta": (0, 0.1)}),
    }
    (HERE / "objects-1.pickle").write_bytes(pickle.dumps(objects))


if __name__ == "__main__":
    run_until_first_checkpoint(sys.argv[1]) if sys.argv[1:] else write()
