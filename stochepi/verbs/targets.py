"""The `target_sem` of an ensemble: checking it, and warning if the run fell short of it."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.errors import warn
from stochepi.expressions.intervals import interval_of
from stochepi.expressions.path_statistics import Final, Peak, split_statistics
from stochepi.expressions.tree import Expr
from stochepi.montecarlo.jobs import Target
from stochepi.numerics.arrays import Array
from stochepi.verbs.request import Request


def targets_of(request: Request, target_sem: Mapping[str, float] | None) -> dict[str, Target]:
    """By outcome. A lone outcome's standard error may be given as a number."""
    if target_sem is not None and not isinstance(target_sem, Mapping) and len(request.outcomes) == 1:
        target_sem = dict.fromkeys(request.outcomes, target_sem)
    targets = {}
    for name, value in checks.table(target_sem, "target_sem").items():
        checks.known(name, request.outcomes, "target_sem", "outcome")
        span = _span(request.outcome_trees[name]) if request.paths_differ else 0.0
        targets[name] = Target(checks.positive(value, f"target_sem of {name!r}"), span)
    return targets


def _span(outcome: Expr) -> float:
    """How far apart an outcome's values can lie, by its form alone: 1 for a condition, and mostly infinite."""
    statistics, (tree,) = split_statistics([outcome])
    ranges = {s.variable.name: interval_of(s.operand, {}) for s in statistics if isinstance(s, Final | Peak)}
    low, high = interval_of(tree, ranges)
    return high - low


def warn_if_short_of(target: Target, outcome: xr.DataArray, counts: Array, paths: int) -> None:
    """`counts` are those of the outcome's values, by scenario."""
    sems, least, most = (outcome.sel(statistic=name).values.ravel() for name in ("sem", "min", "max"))
    place = f"target_sem of {outcome.name!r}"
    if not (reached := float(np.max(sems))) <= target.sem:
        warn(f"{place}: {paths:,} paths reached {reached:.3g}, not {target.sem:g}. Allow more paths.")
        return
    for low, high, count in zip(least, most, counts, strict=True):
        if low == high and target.cautious_sem(0, low, high, count) > target.sem:
            way_out = "Allow more paths" + (", or leave it out if it cannot vary." if math.isinf(target.span) else ".")
            warn(f"{place}: it was {low:g} on all {count:,.0f} paths, which leaves room for a rarer event. {way_out}")
            return
