"""Networks against known optima."""

import time
from functools import partial

import stochepi as se
from benchmarks import known_feedback as known
from benchmarks.harness import THREADS, report

CHECKING_PATHS, CHECKING_STEP = 200_000, 0.002


def solved(problem, method="network", **options):
    """The solution, and its cost and time in words."""
    began = time.perf_counter()
    best = se.solve(problem, method=method, seed=1, workers=THREADS, **options)
    return best, f"{best.cost:.6g} ± {best.error:.2g} in {time.perf_counter() - began:.0f} s"


def report_miss(label, cost, optimum, most, words):
    report(f"{label}: distance from {optimum:g}", abs(cost / optimum - 1) * 100, "%", most=most, detail=words)


def towns(name, make_problem, count):
    optimum = known.TOWN_OPTIMA[count]
    best, words = solved(make_problem(count))
    report_miss(name, best.cost, optimum, 0.3, words)
    began = time.perf_counter()
    low, high = best.lower_bound, best.cost + best.error
    if low is None:
        report(f"{name}: the bracket holds the optimum", 0, least=1, detail=best.no_bound_reason)
        return
    words = f"{low:.6g} to {high:.6g} in {time.perf_counter() - began:.0f} s"
    report(f"{name}: the bracket holds the optimum", low <= optimum <= high, least=1, detail=words)
    report(f"{name}: width of the bracket", (high - low) / optimum * 100, "%", most=1)


def hundred_states(name, lam, most):
    optimum = known.HUNDRED_STATE_OPTIMA[lam]
    best, words = solved(known.hundred_states(lam))
    report(f"{name}: distance from {optimum:g}", abs(best.cost - optimum), most=most, detail=words)


def limited_risk(name):
    problem = known.limited_risk()
    best, words = solved(problem)
    report_miss(name, best.cost, known.RISK_OPTIMUM, 8, words)
    risk = se.ensemble(
        problem.model,
        problem.horizon,
        policy=best.policy,
        outcomes={"below": "final(x) < 0"},
        dt=CHECKING_STEP,
        paths=CHECKING_PATHS,
        seed=2,
        workers=THREADS,
    ).below
    mean, sem = (risk.sel(statistic=statistic).item() for statistic in ("mean", "sem"))
    report(f"{name}: the risk in another ensemble", mean, most=known.RISK, detail=f"standard error {sem:.1g}")


def theta_by_plan(name):
    best, words = solved(known.unknown_theta(), "direct", sample={"theta": known.THETAS})
    report_miss(name, best.cost, known.BEST_PLAN_FOR_THETAS, 0.01, words)


def theta_by_feedback(name):
    best, words = solved(known.unknown_theta(), sample={"theta": known.THETAS})
    report(f"{name}: cost, which cannot be under 0.35", best.cost, most=0.45, detail=words)


CASES = {
    **{f"towns-{n}": partial(towns, make_problem=known.towns, count=n) for n in known.TOWN_OPTIMA},
    **{f"rotated-{n}": partial(towns, make_problem=known.rotated_towns, count=n) for n in known.TOWN_OPTIMA},
    "hundred-1": partial(hundred_states, lam=1, most=0.002),
    "hundred-20": partial(hundred_states, lam=20, most=0.005 * known.HUNDRED_STATE_OPTIMA[20]),
    "risk": limited_risk,
    "theta-plan": theta_by_plan,
    "theta-feedback": theta_by_feedback,
}


def run(names=CASES):
    for name in names:
        try:
            CASES[name](name)
        except se.SolveError as error:
            report(f"{name}: solved", 0, least=1, detail=str(error))
