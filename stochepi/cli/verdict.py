"""What `stochepi solve` says of a solution: its check, its bound, and its saving against the best constant policy."""

import json
from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict

import stochepi as se
from stochepi.cli.summary import nested
from stochepi.model.model_keywords import name_of
from stochepi.model.problem import objective_of
from stochepi.montecarlo.program import Incident
from stochepi.verbs.evaluation import Evaluation
from stochepi.verbs.limit_reports import estimates_in
from stochepi.verbs.methods import METHODS, Gives
from stochepi.verbs.solution import Solution, bracket_of, contradicts_bound, find_bound, has_bands, is_feedback

_SEARCH_PATHS = 1024  # for the best constant: its trials share their paths, so few are enough to rank them
_MOST_SEARCHED = 16  # controls, beside a network: each takes 20 trials, and more would outlast the training
_STANDARD_ERRORS = 3  # a right answer then fails its check about once in 400 runs
_MOST_LISTED = 8  # values, edges or constraints of one kind, which then fit a screen; `--json` has them all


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
    outside_share: float
    violations: dict[str, float]
    estimates: dict[str, tuple[float, float]]  # of each limited probability or mean, with its standard error


class Constant(TypedDict):
    """The best constant policy."""

    controls: dict[str, Any]  # a grouped one is a table by label
    cost: float
    sem: float
    saving: float


class Bracket(TypedDict):
    """Where the optimum lies: between the bound, and the cost with its error."""

    low: float
    high: float
    agrees: bool


class Verdict(TypedDict):
    """The facts, as `--json` prints them."""

    cost: float
    error: float
    converged: bool
    method: str
    grid: int | None  # a network or a rule has none
    check: Check | None
    box: dict[str, tuple[float, float]]
    decisions: dict[str, Any]
    solver_cost: float
    violations: dict[str, float]
    shadow_prices: dict[str, float]
    constant: Constant | None
    no_constant: NotRequired[str]
    lower_bound: float | None
    bracket: Bracket | None
    no_bound_reason: str | None  # with no bound and no reason, it was skipped or stopped
    version: str
    maximize: bool


def unchecked(solution: Solution) -> Verdict:
    """What a solution says of itself."""
    return Verdict(
        cost=solution.cost,
        error=solution.error,
        converged=solution.converged,
        method=solution.method,
        grid=None if has_bands(solution) else int(solution.attrs["grid"]),
        check=None,
        box=solution.box,
        decisions=_plain(solution.decisions),
        solver_cost=solution.attrs.get("solver_cost", solution.cost),
        violations=solution.violations,
        shadow_prices=solution.shadow_prices,
        constant=None,
        lower_bound=None,
        bracket=None,
        no_bound_reason=solution.no_bound_reason,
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
        outside_share=found.attrs.get(Incident.OUTSIDE.value, 0.0),
        violations=dict(found.violations),
        estimates=estimates_in(found.attrs),
    )
    if _has_baseline(solution):
        try:
            report["constant"] = _best_constant(solution, paths=max(paths // 2, 2), seed=seed, dt=check["dt"])
        except se.StochepiError as error:
            report["no_constant"] = str(error)


def _has_baseline(solution: Solution) -> bool:
    """Whether the best constant policy is another one, which can be found under the same limits and choices."""
    problem, count = solution.problem, len(solution.policy.controls)
    if has_bands(solution) and (problem.constraints or problem.decisions or count > _MOST_SEARCHED):
        return False
    return count > 0 and problem.intervals != 1


def add_bound(report: Verdict, solution: Solution, workers: int | None) -> None:
    """Brackets the optimum, or says why that cannot be done."""
    report["lower_bound"] = find_bound(solution, workers)
    report["no_bound_reason"] = solution.no_bound_reason
    if report["lower_bound"] is not None:
        low, high = bracket_of(solution)
        report["bracket"] = Bracket(low=low, high=high, agrees=not contradicts_bound(solution))


def _best_constant(solution: Solution, paths: int, seed: int, dt: float | None) -> Constant:
    problem = solution.problem
    policy = se.best_constant(problem, near=solution.policy, paths=_SEARCH_PATHS, seed=seed + 1)
    cost = se.evaluate(problem, policy, paths=paths, seed=seed, dt=dt)
    saving = objective_of(problem).sign * (cost.mean - solution.cost)
    if not cost.sem and abs(saving) <= solution.error:  # the optimum is itself constant
        saving = 0.0
    return Constant(controls=_plain(policy()), cost=cost.mean, sem=cost.sem, saving=saving)


def _plain(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: nested(value) if hasattr(value, "dims") else value for name, value in values.items()}


def _numbers(value: Any) -> list[float]:
    """Those of a number, or of tables by label."""
    return [x for inner in value.values() for x in _numbers(inner)] if isinstance(value, Mapping) else [value]


def _value_in_words(name: str, value: Any, digits: int) -> str:
    numbers = _numbers(value)
    if len(numbers) > _MOST_LISTED:
        return f"{name} from {min(numbers):.{digits}g} to {max(numbers):.{digits}g} ({len(numbers):,} entries)"
    listed = ", ".join(f"{x:.{digits}g}" for x in numbers)
    return f"{name} = [{listed}]" if isinstance(value, Mapping) else f"{name} = {listed}"


def _agrees(solution: Solution, check: Evaluation) -> bool:
    if is_feedback(solution):
        return abs(check.mean - solution.cost) <= _STANDARD_ERRORS * check.sem + solution.error
    # A plan's `.cost` is itself the fine integration, and its `.error` holds the gap to the solver's own figure.
    return bool(abs(check.mean - solution.attrs["solver_cost"]) <= solution.attrs["allowed_error"])


def cost_in_words(solution: Solution, report: Verdict) -> list[tuple[str, str]]:
    """The cost and its error, as labelled lines."""
    mesh = f"{report['grid']} {'nodes per axis' if is_feedback(solution) else 'cells'}"
    if has_bands(solution):
        paths = solution.attrs.get("paths", 1)
        mesh = f"on {paths:,} fresh paths, seed {solution.attrs['seed']}" if paths > 1 else "by fine integration"
    if not report["converged"]:
        mesh += ", tol not met"
    # Nothing proves the best network or rule that was found to be the optimum.
    names = ("Cost of this policy", "Value of this policy") if has_bands(solution) else ("Optimal cost", "Maximum")
    return [
        (names[report["maximize"]], f"{report['cost']:.7g}"),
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


def _bound_in_words(report: Verdict) -> list[tuple[str, str]]:
    """Nothing for a plan, whose reader expects no bound."""
    label, bracket = "Upper bound" if report["maximize"] else "Lower bound", report["bracket"]
    if not bracket:
        is_plan = Gives.FEEDBACK not in METHODS[report["method"]].gives
        return [] if is_plan or not report["no_bound_reason"] else [(label, f"none: {report['no_bound_reason']}")]
    bound = f"{report['lower_bound']:.7g} for any policy"
    if not bracket["agrees"]:
        return [(label, f"{bound} (DISAGREES: see docs/bound.md)")]
    width = bracket["high"] - bracket["low"]
    share = f" ({100 * width / abs(report['cost']):.2g} %)" if report["cost"] else ""
    inside = f"[{bracket['low']:.7g}, {bracket['high']:.7g}], so at most {width:.2g}{share} is left to gain"
    return [(label, f"{bound} (agrees)"), ("Optimum lies in", inside)]


def rest_in_words(report: Verdict) -> list[tuple[str, str]]:
    """The other facts, as labelled lines."""
    check, constant = report["check"], report["constant"]
    lines = [_check_in_words(check, report["solver_cost"]), *_bound_in_words(report)]
    if constant:
        values = ", ".join(_value_in_words(name, value, 3) for name, value in constant["controls"].items())
        spread = f" ± {constant['sem']:.2g}" if constant["sem"] else ""
        share = f" ({100 * constant['saving'] / abs(constant['cost']):.3g} %)" if constant["cost"] else ""
        lines.append(("Best constant policy", f"{values}, which gives {constant['cost']:.6g}{spread}"))
        lines.append(("Saving against it", f"{constant['saving']:.4g}{spread}{share}"))
    elif "no_constant" in report:
        lines.append(("Best constant policy", f"none found. With constant controls: {report['no_constant']}"))
    if check and any(check["exits"].values()):
        exits = {edge: share for edge, share in check["exits"].items() if share}
        listed = _largest(exits)
        shares = ", ".join(f"{edge} {100 * exits[edge]:.3g} %" for edge in listed)
        shares += f" and {len(exits) - len(listed):,} more" if len(listed) < len(exits) else ""
        lines.append(("Ends by", f"{shares}; mean duration {check['duration']:.4g}"))
        lines.append(("", "If leaving by one of these edges is no real end, charge for it with exit_cost."))
    if report["box"]:
        lines.append(("Trained on" if report["grid"] is None else "Grid", _box_in_words(report["box"])))
    if report["grid"] is None and check and check["outside_share"]:
        lines.append(("", f"{100 * check['outside_share']:.2g} % of the check's paths went well beyond that."))
    lines += [("Decision", _value_in_words(name, value, 6)) for name, value in report["decisions"].items()]
    return lines + _constraints_in_words(
        report["violations"], report["shadow_prices"], check["estimates"] if check else {}
    )


def _box_in_words(box: Mapping[str, tuple[float, float]]) -> str:
    """Of many states, the entries of each name share one range."""
    ranges: dict[str, list[float]] = {}
    for entry, ends in box.items():
        ranges.setdefault(entry if len(box) <= _MOST_LISTED else name_of(entry), []).extend(ends)
    words = [f"{name} in [{min(ends):.4g}, {max(ends):.4g}]" for name, ends in ranges.items()]
    rest = f" and {len(words) - _MOST_LISTED:,} more" if len(words) > _MOST_LISTED else ""
    return ", ".join(words[:_MOST_LISTED]) + rest


def _largest(sizes: Mapping[str, Any]) -> list[str]:
    """The keys of the few largest, in their own order."""
    kept = set(sorted(sizes, key=sizes.__getitem__, reverse=True)[:_MOST_LISTED])
    return [key for key in sizes if key in kept]


def _constraints_in_words(
    violations: Mapping[str, float], prices: Mapping[str, float], estimates: Mapping[str, tuple[float, float]]
) -> list[tuple[str, str]]:
    """Of many, those with the highest prices."""
    lines, listed = [], _largest({text: (abs(prices.get(text, 0)), amount) for text, amount in violations.items()})
    for text in listed:
        price = f", shadow price {prices[text]:.4g}" if text in prices else ""
        held = f"worst violation {violations[text]:.2g}{price}"
        if text in estimates:
            held = f"{estimates[text][0]:.4g} ± {estimates[text][1]:.2g} in the check{price}"
        lines.append(("Constraint", f"{json.dumps(text, ensure_ascii=False)}: {held}"))
    if rest := [amount for text, amount in violations.items() if text not in listed]:
        lines.append(("", f"and {len(rest):,} more, with lower prices: worst violation {max(rest):.2g}"))
    return lines
