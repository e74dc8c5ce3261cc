"""What `evaluate` and `compare` say of constraints where paths differ: estimates, and warnings of clear breaches."""

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from stochepi.errors import warn
from stochepi.expressions.expectations import has_expectation
from stochepi.montecarlo.watched_limits import ERRORS_IN_TAIL, Verdict, WatchedLimits

_ESTIMATES, _SEMS = "constraint_estimates", "constraint_sems"
_CLEARLY = 3  # standard errors. A policy that only just keeps a limit is then warned of once in 700 runs
_MOST_WARNINGS = 10  # for one policy; a limit in each of a thousand towns would give a thousand


def limit_estimates(limits: WatchedLimits, verdict: Verdict) -> dict[str, dict[str, float]]:
    """The attributes that give the estimated side of each limit; if both are, the small less the large."""
    estimates, sems = {}, {}
    for k, constraint in enumerate(limits.once):
        small, large = has_expectation(constraint.small), has_expectation(constraint.large)
        if small or large:
            estimated = verdict.excess if small and large else verdict.small if small else verdict.large
            estimates[constraint.text], sems[constraint.text] = float(estimated[k]), float(verdict.sem[k])
    return {_ESTIMATES: estimates, _SEMS: sems}


def estimates_in(attrs: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """Each limit's estimate and its standard error, from the attributes of an evaluation."""
    estimates, sems = (json.loads(attrs.get(name, "{}")) for name in (_ESTIMATES, _SEMS))
    return {text: (estimate, sems[text]) for text, estimate in estimates.items()}


def joined_estimates(attrs: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    """The same attributes for several policies, with a list under each constraint."""
    joined = {}
    for name in (_ESTIMATES, _SEMS) if _ESTIMATES in attrs[0] else ():
        tables = [json.loads(own[name]) for own in attrs]
        joined[name] = json.dumps({text: [table[text] for table in tables] for text in tables[0]}, ensure_ascii=False)
    return joined


def warn_of_breaches(subject: str, limits: WatchedLimits, verdict: Verdict, worst: Mapping[str, float]) -> None:
    """Warns of each constraint that a policy breaks by more than chance explains."""
    for text, amount in itertools.islice(_clear_breaches(limits, verdict, worst), _MOST_WARNINGS):
        warn(
            f'{subject} breaks "{text}" by {amount}, so its cost cannot be set beside that of one which keeps it. '
            "`.violations` of its evaluation has every constraint."
        )


def _clear_breaches(limits: WatchedLimits, verdict: Verdict, worst: Mapping[str, float]) -> Iterator[tuple[str, str]]:
    violations = limits.violations(verdict, worst)
    for constraint in limits.always.values():
        if amount := violations[constraint.text]:
            yield constraint.text, f"{amount:.4g} at the worst moment of any path"
    for constraint, excess, lower, sem in zip(limits.once, verdict.excess, verdict.lower, verdict.sem, strict=True):
        if (amount := violations[constraint.text]) > _CLEARLY * (excess - lower) / ERRORS_IN_TAIL:
            yield constraint.text, f"{amount:.4g} ± {sem:.2g}" if sem else f"{amount:.4g}"
