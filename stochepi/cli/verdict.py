"""What `stochepi solve` says of a solution: its check, and its saving against the best constant policy."""

import json
from typing import NotRequired, TypedDict

import stochepi as se
from stochepi.model.problem import objective_of
from stochepi.verbs.evaluation import Evaluation
from stochepi.verbs.solution import Solution, is_feedback

_SEARCH_PATHS = 1024  # for the best constant: its trials share their paths, so few are enough to rank them
_STANDARD_ERRORS = 3  # a right answer then fails its check about once in 400 runs


class Check(TypedDict):
    """The policy's cost, found again by another engine."""

    mean: float
    sem: float
    agrees: bool
    paths: int
    seed: int
    method: str
    dt: float | None
    exits: dict[str, float]
    duration: float


class Constant(TypedDict):
    """The best constant policy."""

    controls: dict[str, float]
    cost: float
    sem: float
    saving: float


class Verdict(TypedDict):
    """The facts, as `--json` prints them."""

    cost: float
    error: float
    converged: bool
    method: str
    grid: int
    check: Check | None
    box: dict[str, tuple[float, float]]
    decisions: dict[str, float]
    solver_cost: float
    violations: dict[str, float]
    shadow_prices: dict[str, float]
    constant: Constant | None
    no_constant: NotRequired[str]
    version: str
    maximize: bool


def unchecked(solution: Solution) -> Verdict:
    """What a solution says of itself."""
    return Verdict(
        cost=solution.cost,
        error=solution.error,
        converged=solution.converged,
        method=solution.method,
        grid=int(solution.attrs["grid"]),
        check=None,
        box=solution.box,
        decisions=solution.decisions,
        solver_cost=solution.attrs.get("solver_cost", solution.cost),
        violations=solution.violations,
        shadow_prices=solution.shadow_prices,
        constant=None,
        version=se.__version__,
        maximize=solution.problem.maximize,
    )


def add_checks(report: Verdict, solution: Solution, paths: int, seed: int, workers: int | None) -> None:
    """Checks a solution, and sets it against the best constant policy. If it is stopped, what it has found stays."""
    problem = solution.problem
    found = se.evaluate(problem, solution.policy, paths=paths, seed=seed, workers=workers)
    report["check"] = check = Check(
        mean=found.mean,
        sem=found.sem,
        agrees=_agrees(solution, found),
        paths=found.attrs.get("paths", 0),
        seed=seed,
        method=found.attrs["method"],
        dt=found.attrs.get("dt"),
        exits=dict(found.exits),
        duration=found.duration,
    )
    if problem.model.controls and problem.intervals != 1:
        try:
            report["constant"] = _best_constant(solution, paths=max(paths // 2, 2), seed=seed, dt=check["dt"])
        except se.StochepiError as error:
            report["no_constant"] = str(error)


def _best_constant(solution: Solution, paths: int, seed: int, dt: float | None) -> Constant:
    problem = solution.problem
    policy = se.best_constant(problem, near=solution.policy, paths=_SEARCH_PATHS, seed=seed + 1)
    cost = se.evaluate(problem, policy, paths=paths, seed=seed, dt=dt)
    saving = objective_of(problem).sign * (cost.mean - solution.cost)
    if not cost.sem and abs(saving) <= solution.error:  # the optimum is itself constant
        saving = 0.0
    return Constant(controls=policy(), cost=cost.mean, sem=cost.sem, saving=saving)


def _agrees(solution: Solution, check: Evaluation) -> bool:
    if is_feedback(solution):
        return abs(check.mean - solution.cost) <= _STANDARD_ERRORS * check.sem + solution.error
    # A plan's `.cost` is itself the fine integration, and its `.error` holds the gap to the solver's own figure.
    return bool(abs(check.mean - solution.attrs["solver_cost"]) <= solution.attrs["allowed_error"])


def cost_in_words(solution: Solution, report: Verdict) -> list[tuple[str, str]]:
    """The cost and its error, as labelled lines."""
    mesh = f"{report['grid']} {'nodes per axis' if is_feedback(solution) else 'cells'}"
    if not report["converged"]:
        mesh += ", tol not met"
    return [
        ("Maximum" if report["maximize"] else "Optimal cost", f"{report['cost']:.7g}"),
        ("Error", f"{report['error']:.2g} ({report['method']}, {mesh})"),
    ]


def _check_in_words(check: Check | None, solver_cost: float) -> tuple[str, str]:
    if check is None:
        return "Check", "not finished"
    agreement = "agrees" if check["agrees"] else "DISAGREES: see docs/failures.md"
    if check["paths"]:
        words = f"{check['mean']:.6g} ± {check['sem']:.2g} on {check['paths']:,} paths ({agreement})"
        return "Monte Carlo check", words
    gap = abs(check["mean"] - solver_cost)
    words = f"{check['mean']:.7g} by fine integration, {gap:.2g} from the solver's own figure ({agreement})"
    return "Independent check", words


def rest_in_words(report: Verdict) -> list[tuple[str, str]]:
    """The other facts, as labelled lines."""
    check, constant = report["check"], report["constant"]
    lines = [_check_in_words(check, report["solver_cost"])]
    if constant:
        values = ", ".join(f"{name} = {value:.3g}" for name, value in constant["controls"].items())
        spread = f" ± {constant['sem']:.2g}" if constant["sem"] else ""
        share = f" ({100 * constant['saving'] / abs(constant['cost']):.3g} %)" if constant["cost"] else ""
        lines.append(("Best constant policy", f"{values}, which gives {constant['cost']:.6g}{spread}"))
        lines.append(("Saving against it", f"{constant['saving']:.4g}{spread}{share}"))
    elif "no_constant" in report:
        lines.append(("Best constant policy", f"none found. With constant controls: {report['no_constant']}"))
    if check and any(check["exits"].values()):
        shares = ", ".join(f"{edge} {100 * share:.3g} %" for edge, share in check["exits"].items() if share)
        lines.append(("Ends by", f"{shares}; mean duration {check['duration']:.4g}"))
        lines.append(("", "If leaving by one of these edges is no real end, charge for it with exit_cost."))
    if report["box"]:
        lines.append(("Grid", ", ".join(f"{k} in [{a:.4g}, {b:.4g}]" for k, (a, b) in report["box"].items())))
    lines += [("Decision", f"{name} = {value:.6g}") for name, value in report["decisions"].items()]
    for text, amount in report["violations"].items():
        held = f"worst violation {amount:.2g}, shadow price {report['shadow_prices'][text]:.4g}"
        lines.append(("Constraint", f"{json.dumps(text, ensure_ascii=False)}: {held}"))
    return lines
