"""Networks against HJB, on seeded random problems with two free states."""

import time
import warnings
from typing import NamedTuple

import numpy as np

import stochepi as se
from benchmarks.harness import THREADS, report

CASES = tuple(map(str, range(30)))  # the seeds
CLOSE, SHARE_CLOSE = 0.01, 28 / 30
NOISES = ("demographic", "wiener", "diffusion")
SHAPES = ("SIR", "SIS", "SIR", "SIRS")
ENDINGS = ("horizon", "extinction", "horizon", "discount", "capacity")
CONTROLS = ("distancing", "vaccination", "treatment", "distancing", "vaccination", "distancing", "treatment")
STRONGEST = {"distancing": (0.5, 0.9), "treatment": (0.1, 0.4), "vaccination": (0.02, 0.1)}
FIRST_CASES = {"demographic": (3, 40), "diffusion": (10, 50)}


class Kind(NamedTuple):
    """What sort of problem a seed gives."""

    noise: str
    shape: str
    ending: str
    control: str
    price: str


def kind_of(seed):
    """The lengths of these lists have no common factor, so that the seeds run through their combinations."""
    noise, shape, ending, control = (names[seed % len(names)] for names in (NOISES, SHAPES, ENDINGS, CONTROLS))
    if shape == "SIS" and control == "vaccination":
        shape = "SIRS"
    return Kind(noise, shape, ending, control, "linear" if seed % 11 % 3 == 2 else "quadratic")


def random_model(kind, random):
    """In shares with a Wiener term, and in head counts with the other noises."""
    if kind.noise == "wiener":
        size, ill = 1, 10 ** random.uniform(-2.3, -1.3)
    else:
        size = round(100 * 20 ** random.random())
        fewest, most = FIRST_CASES[kind.noise]
        ill = min(round(fewest * (most / fewest) ** random.random()), size // 10)
    gamma = random.uniform(0.1, 0.25)
    values = {"N": size, "gamma": gamma, "beta": gamma * random.uniform(1.5, 3), "sigma": random.uniform(0.3, 0.8)}
    values |= {"waning": random.uniform(0.005, 0.02), "top": random.uniform(*STRONGEST[kind.control])}

    infection = "beta*(1 - u)*S*I/N" if kind.control == "distancing" else "beta*S*I/N"
    recovery = "(gamma + u)*I" if kind.control == "treatment" else "gamma*I"
    states, removed = {"S": size - ill, "I": ill}, {"SIRS": "R", "SIS": "S", "SIR": ""}[kind.shape]
    flows = [f"S -> I: {infection}", f"I -> {removed}: {recovery}"]
    if kind.shape == "SIRS":
        states["R"] = 0
        flows.append("R -> S: waning*R")
    if kind.control == "vaccination":
        flows.append(f"S -> {removed}: u*S")
    wiener = {"W": {"S": "-sigma*beta*S*I", "I": "sigma*beta*S*I"}}
    return se.Model(states, values, {"u": (0, "top")}, flows, noise=wiener if kind.noise == "wiener" else kind.noise)


def random_problem(seed):
    kind, random = kind_of(seed), np.random.default_rng(seed)
    model = random_model(kind, random)
    # Only whole people reach zero, and an endemic disease may outlast any number.
    last = {"demographic": 0, "diffusion": 1, "wiener": 0.001}[kind.noise]
    lasting = 0.0 if kind.shape == "SIR" else 0.03
    endings = {
        "horizon": {"horizon": round(random.uniform(30, 60))},
        "extinction": {"domain": {"I": (last, np.inf)}, "discount": lasting},
        "discount": {"discount": random.uniform(0.03, 0.06)},
        "capacity": {"domain": {"I": (last, "0.2*N")}, "exit_cost": "25*I", "discount": lasting},
    }
    harm = "I" if random.random() < 0.6 else "10*I**2/N"
    effort = "u/top" if kind.price == "linear" else "(u/top)**2"
    weight = 10 ** random.uniform(-1.7, -0.7)  # full control for a month costs from a sixth to twice an outbreak
    return se.Problem(model, cost=f"{harm} + {weight:.3g}*N*{effort}", **endings[kind.ending])


def timed_solve(problem, method, **options):
    began = time.perf_counter()
    best = se.solve(problem, method=method, workers=THREADS, **options)
    doubt = "" if best.converged else ", short of tol"
    return best, f"{method} {best.cost:.5g} ± {best.error:.2g} ({time.perf_counter() - began:.0f} s{doubt})"


def trial(seed):
    """Prints a line. Gives whether the network is close to HJB, and whether its bound holds, or None if it has none."""
    problem = random_problem(seed)
    label = f"  {seed:>2} {' '.join(kind_of(seed)):<49} N {problem.model.parameters['N']:<5g}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", se.StochepiWarning)  # the line says which solves were short of tol
        try:
            hjb, hjb_words = timed_solve(problem, "hjb")
            network, network_words = timed_solve(problem, "network", seed=1)
            bound = network.lower_bound
        except se.SolveError as error:
            print(f"{label} FAILED: {error}", flush=True)
            return False, None
    miss = network.cost / hjb.cost - 1
    is_close = abs(miss) <= CLOSE
    holds = None if bound is None else bound <= hjb.cost + hjb.error  # the bound already allows for its own error
    bound_words = "" if bound is None else f"; bound {bound / hjb.cost - 1:+.2%}{'' if holds else ' ABOVE'}"
    print(f"{label} {miss:+7.2%} {'   ' if is_close else 'FAR'} {hjb_words}; {network_words}{bound_words}", flush=True)
    return is_close, holds


def run(names=CASES):
    close, holding = zip(*(trial(int(name)) for name in names), strict=True)
    report(f"of {len(close)} problems, within 1 % of HJB", sum(close), least=round(SHARE_CLOSE * len(close)))
    bounded = len(holding) - holding.count(None)
    report(f"of {bounded} bounds, above HJB's value by more than the two errors", holding.count(False), most=0)
