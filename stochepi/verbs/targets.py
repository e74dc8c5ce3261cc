"""The `target_sem` of an ensemble: checking it, and warning if the run fell short of it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochepi import checks
from stochepi.errors import ModelError, warn
from stochepi.expressions.intervals import interval_of
from stochepi.expressions.path_statistics import Final, Peak, split_statistics
from stochepi.expressions.tree import Expr
from stochepi.model.model import equations_of
from stochepi.model.model_keywords import name_of
from stochepi.montecarlo.histogram import STATISTICS
from stochepi.montecarlo.jobs import Target
from stochepi.montecarlo.path_source import PathSource
from stochepi.numerics.arrays import Array
from stochepi.system.labelled_arrays import groups_last
from stochepi.verbs.labelling import final_columns
from stochepi.verbs.request import Request
from stochepi.verbs.varied import named_part


def targets_of(request: Request, target_sem: Mapping[str, ArrayLike] | None) -> dict[str, Target]:
    """By entry of an outcome. A lone outcome's standard error may be given as a number."""
    families = {family.name: family for family in request.outcome_families}
    if target_sem is not None and not isinstance(target_sem, Mapping) and len(families) == 1:
        target_sem = dict.fromkeys(families, target_sem)
    parts, scope = [], equations_of(request.model).scope
    for key, value in checks.table(target_sem, "target_sem").items():
        parts.append((named_part(scope, families, key, "target_sem", "outcome"), value, f"target_sem of {key!r}"))
    targets = {}
    for part, value, place in sorted(parts, key=lambda item: not item[0].groups):  # an entry overrides its group
        sems: list[Any] = [value]
        if part.groups and len(sems := groups_last(part, value, place).ravel().tolist()) > len(part.entries):
            raise ModelError(f"{place}: expected one number, or one for each entry, got {checks.shown(value)}.")
        for entry, sem in zip(part.entries, sems, strict=True):
            span = _span(request.outcome_trees[entry]) if request.paths_differ else 0.0
            targets[entry] = Target(checks.positive(sem, place), span)
    return targets


def _span(outcome: Expr) -> float:
    """How far apart an outcome's values can lie, by its form alone: 1 for a condition, and mostly infinite."""
    statistics, (tree,) = split_statistics([outcome])
    ranges = {s.variable.name: interval_of(s.operand, {}) for s in statistics if isinstance(s, Final | Peak)}
    low, high = interval_of(tree, ranges)
    return high - low


def warn_if_short_of(
    targets: Mapping[str, Target], source: PathSource, statistics: Array, counts: Array, paths: int
) -> None:
    """Warns once for each outcome. The arrays are over (scenario, series, statistic) and (scenario, series)."""
    shortfalls: dict[str, list[str]] = {}
    for (entry, target), k in zip(targets.items(), final_columns(source, targets), strict=True):
        if words := _shortfall(target, statistics[:, k], counts[:, k], paths):
            shortfalls.setdefault(name_of(entry), []).append(f"target_sem of {entry!r}: {words}")
    for first, *others in shortfalls.values():
        warn(first + (f" Of its other entries, {len(others)} fell short too." if others else ""))


def _shortfall(target: Target, statistics: Array, counts: Array, paths: int) -> str:
    """How one entry missed its target, or ""."""
    sems, least, most = (statistics[:, STATISTICS.index(name)] for name in ("sem", "min", "max"))
    if not (reached := float(np.max(sems))) <= target.sem:
        return f"{paths:,} paths reached {reached:.3g}, not {target.sem:g}. Allow more paths."
    for low, high, count in zip(least, most, counts, strict=True):
        if low == high and target.cautious_sem(0, low, high, count) > target.sem:
            way_out = "Allow more paths" + (", or leave it out if it cannot vary." if math.isinf(target.span) else ".")
            return f"it was {low:g} on all {count:,.0f} paths, which leaves room for a rarer event. {way_out}"
    return ""
