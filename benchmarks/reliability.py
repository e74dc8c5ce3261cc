"""Does HJB converge, and does `.error` cover the truth? Seeded random problems, each against a better answer."""

import collections
import warnings

import joblib
import numpy as np

import stochepi as se
from benchmarks.harness import THREADS, report
from benchmarks.lattice import exact_cost

PROBLEMS = 300
CONTROLS = ("lockdown", "treatment", "vaccination")
NOISES = ("demographic", "none", "independent", "demographic", "shared", "diffusion", "demographic")
ENDINGS = ("extinction", "discount", "horizon", "walls", "capacity")
SHAPES = ("SIR", "SIR", "SIRS", "SIS", "births", "SIR", "SIS", "SEIR")
HARMS = ("I", "I", "I**2/(0.1*N) + 0.1*I", "max(I - 0.05*N, 0) + 0.1*I")
# The most people for whom the plain lattice is solved: without a horizon, and with one.
LATTICE_PEOPLE = {"SIS": (30_000, 1000), "SIR": (800, 150), "SIRS": (400, 150), "births": (300, 100), "SEIR": (60, 40)}


def kinds(seed):
    """The lengths of these lists have no common factor, so that the seeds run through their combinations."""
    control, noise, ending, shape = (names[seed % len(names)] for names in (CONTROLS, NOISES, ENDINGS, SHAPES))
    if shape == "SIS" and control == "vaccination":
        shape = "SIRS"
    if shape == "SEIR" and (noise != "demographic" or ending == "horizon"):  # no finer grid would be within reach
        shape = "SIR"
    return control, noise, ending, shape


def random_problem(seed):
    random = np.random.default_rng(seed)
    control, noise, ending, shape = kinds(seed)
    # Half of the populations are under 2,000, where exact answers are.
    size = round(20 * (100 if random.random() < 0.5 else 5e6) ** random.random())
    size = 20 + size % 41 if shape == "SEIR" else size
    gamma = random.uniform(0.1, 0.3)
    values = {"N": size, "gamma": gamma, "beta": gamma * random.uniform(1.3, 3.5), "w": 10 ** random.uniform(-2, 0)}
    values |= {"eps": random.choice([0.003, 0.03, 0.1, 0.3]), "waning": random.uniform(0.002, 0.02)}
    top = {"lockdown": (0.4, 0.9), "treatment": (0.1, 0.5), "vaccination": (0.02, 0.1)}[control]
    values["top"] = random.uniform(*top)
    ill = max(round(size * 10 ** random.uniform(-3, -1.3)), 2)
    ill = min(ill, int(random.integers(2, 50))) if noise == "demographic" and random.random() < 0.5 else ill

    infection = "beta*(1 - u)*S*I/N" if control == "lockdown" else "beta*S*I/N"
    recovery = "(gamma + u)*I" if control == "treatment" else "gamma*I"
    states, removed = {"S": size - ill, "I": ill}, {"SIRS": "R", "SIS": "S"}.get(shape, "")
    flows = [f"S -> I: {infection}", f"I -> {removed}: {recovery}"]
    if shape == "SEIR":
        states, flows[:1] = {"S": size - ill, "E": 0, "I": ill}, [f"S -> E: {infection}", "E -> I: 0.3*E"]
    if shape == "SIRS":
        states, flows = states | {"R": 0}, [*flows, "R -> S: waning*R"]
    if shape == "births":
        flows += ["-> S: waning*max(N - S - I, 0)", "S ->: waning*S/10"]
    if control == "vaccination":
        flows.append(f"S -> {removed}: u*S")
    shock = f"eps*{infection}/beta"
    shared, independent = {"W": {"S": f"-{shock}", "I": shock}}, {"A": {"S": f"-{shock}"}, "B": {"I": shock}}
    # Independent noises would not keep a closed population's total.
    noises = {"none": None, "shared": shared, "independent": shared if removed else independent}
    model = se.Model(states, values, {"u": (0, "top")}, flows, noise=noises.get(noise, noise))

    # Only whole people reach zero, and an endemic disease may outlast any number.
    last, lasting = int(noise != "demographic"), 0.0 if shape in ("SIR", "SEIR") else 0.005
    endings = {
        "extinction": {"domain": {"I": (last, np.inf)}, "discount": lasting},
        "discount": {"discount": 0.05},
        "horizon": {"horizon": random.uniform(30, 100), "terminal_cost": "5*I"},
        "walls": {"domain": {"S": (0, "1.5*N"), "I": (1, "1.5*N")}, "reflect": ["S", "I.high"], "discount": 0.01},
        "capacity": {"domain": {"I": (last, "0.3*N")}, "exit_cost": "20*N*(I > 1)", "discount": lasting},
    }
    price = "w*N*u/top" if random.random() < 0.5 else "w*N*(u/top)**2"
    return se.Problem(model, cost=f"{HARMS[random.integers(len(HARMS))]} + {price}", **endings[ending])


def better_cost(seed, solution, finest):
    """That of the exact lattice, or else of a solve with two to eight times the nodes per axis."""
    _, noise, ending, shape = kinds(seed)
    problem, nodes = solution.problem, solution.attrs["grid"]
    small = problem.model.parameters["N"] <= LATTICE_PEOPLE[shape][ending == "horizon"]
    claims_to_be_exact = solution.attrs["order"] == np.inf  # then a finer solve would be the same one
    if noise == "demographic" and (small or claims_to_be_exact):
        return exact_cost(problem), "lattice"
    if shape == "SIS":
        finest = 16 * (finest - 1) + 1
    if ending == "horizon":
        finest = (finest - 1) // 4 + 1
    return se.solve(problem, method="hjb", grid=max(min(8 * nodes - 7, finest), 2 * nodes - 1), workers=1).cost, "finer"


def trial(seed, tol=3e-3, finest=1025):
    """How the solve ended, its distance from a better answer as a share of `.error`, and the kind of that answer."""
    problem = random_problem(seed)
    tol = max(tol, 1e-2) if problem.horizon else tol  # or the finer solves would take hours
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", se.StochepiWarning)
        try:
            solution = se.solve(problem, method="hjb", tol=tol, workers=1)
        except se.SolveError:
            return "failed", np.inf, "none"
        truth, source = better_cost(seed, solution, finest)
    return "converged" if solution.converged else "short of tol", abs(solution.cost - truth) / solution.error, source


def run():
    results = joblib.Parallel(THREADS)(joblib.delayed(trial)(seed) for seed in range(PROBLEMS))
    endings, shares, sources = zip(*results, strict=True)
    detail = ", ".join(f"{count} {word}" for word, count in collections.Counter(endings).items())
    report(f"random problems that fail, of {PROBLEMS}", endings.count("failed"), most=0, detail=detail)
    detail = f"{sources.count('lattice')} against an exact lattice; "
    detail += f"distance / error: median {np.median(shares):.2f}, worst {max(shares):.2f}"
    report(
        "those whose .error covers a better answer", 100 * np.mean(np.array(shares) <= 1), "%", least=98, detail=detail
    )
