"""The noisy version of each paper: feedback against the paper's plan, on the same paths."""

import json
import time
import warnings

import stochepi as se
from benchmarks.harness import THREADS, report

# The paths for each. The economy's profit varies so little that a few give it well, and each takes thousands of steps.
CASES = {
    "measles-vaccination": 20_000,
    "measles-isolation": 20_000,
    "sirvd-optimistic": 100_000,
    "seir-hcd": 100_000,
    "economy-russia": 10_000,
}


def papers_plan(name, problem):
    """The best plan without the noise. It is constant if the paper's is."""
    changes = {"model": problem.model.with_noise(None), "intervals": se.load(name).intervals}
    return se.solve(se.Problem(**problem.to_dict() | changes)).policy


def against_plan(name):
    problem = se.load(f"{name}-noisy")
    began = time.perf_counter()
    feedback = se.solve(problem, method="network", seed=1, workers=THREADS)
    taken = time.perf_counter() - began
    policies = {"plan": papers_plan(name, problem), "feedback": feedback.policy}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The policy .* breaks", se.StochepiWarning)  # the lines below say so
        result = se.compare(problem, policies, paths=CASES[name], seed=2, workers=THREADS)
    plan, ours = (row for _, row in result.to_dataframe().iterrows())

    to_percent = 100 / abs(plan["cost"])
    gain = ours["difference"] * to_percent * (1 if problem.maximize else -1)
    error = 2 * ours["difference_sem"] * to_percent
    breach = ", breaking a limit" if problem.constraints and plan["violation"] else ""
    detail = f"± {error:.2g} %; plan {plan['cost']:.7g}{breach}; feedback {ours['cost']:.7g} in {taken:.0f} s"
    report(f"{name}: gain of feedback on the plan", gain, "%", least=0, detail=detail)
    if problem.constraints:
        report(f"{name}: most by which feedback breaks a limit", ours["violation"], most=0)
        for text, (of_plan, of_ours) in json.loads(result.attrs["constraint_estimates"]).items():
            print(f"    {text}: plan {of_plan:.4g}, feedback {of_ours:.4g}", flush=True)


def run(names=CASES):
    for name in names:
        try:
            against_plan(name)
        except se.SolveError as error:
            report(f"{name}: solved", 0, least=1, detail=str(error))
