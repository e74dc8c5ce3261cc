"""How a plan stands against the limits on means and risks, over the rows of a sample."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stochepi.deterministic.open_loop import ROUNDING
from stochepi.deterministic.sample_limits import Failure, Gap, MeanLimit, RiskLimit, gaps_in
from stochepi.deterministic.sample_runs import Runs
from stochepi.expressions.tree import Point, evaluate, walk
from stochepi.numerics.arrays import Array
from stochepi.system.draws import standard_error

_SUM_ROUNDING = 1e-12  # weights that add up to a limit may pass it by this
_ON_CONTROLS = 1e-6  # of its size: what a limit on controls may be missed by, as in any plan
_NEAR_LIMIT = 1.5  # times the risk that is allowed
_PERIODS = 32  # of the horizon. Rows that peak in different ones hold a plan back in different ways


@dataclass(frozen=True)
class MeanStanding:
    """The two sides of a limit on means, and the standard error of their difference."""

    small: float
    large: float
    sem: float

    @property
    def excess(self) -> float:
        """By how much it is broken."""
        return self.small - self.large

    @property
    def size(self) -> float:
        """What to measure that against."""
        return max(abs(self.small), abs(self.large)) or 1.0


def mean_standing(limit: MeanLimit, runs: Runs, constants: Point) -> MeanStanding:
    """That of a plan."""
    batches = {name: runs.draws.batch_means(runs.outcomes[tree]) for name, tree in limit.outcomes.items()}
    known = {**constants, **dict(runs.policy.decisions)}
    means = known | {name: values.mean() for name, values in batches.items()}
    sem = standard_error(np.atleast_1d(evaluate(limit.small - limit.large, known | batches)))
    return MeanStanding(float(evaluate(limit.small, means)), float(evaluate(limit.large, means)), sem)


def gap_sizes(limit: RiskLimit, runs: Runs) -> dict[Gap, float]:
    """What to measure each comparison against: the side that is one number, or else the larger side."""
    sizes = {}
    for gap in gaps_in(limit.failure):
        sides = [runs.outcomes[side] for side in (gap.large, gap.small)]
        numbers = [abs(float(side[0])) for side in sides if np.ptp(side) == 0 and side[0]]
        sizes[gap] = numbers[0] if numbers else float(np.abs(sides).max()) or 1.0
    return sizes


@dataclass(frozen=True)
class RiskStanding:
    """A plan's rows under a limit on a risk, when the worst of them are given up, to a weight of `allowed`."""

    limit: RiskLimit
    runs: Runs
    sizes: Mapping[Gap, float]
    allowed: float
    record: Array | None = None  # the mean breach of each row under the plans so far

    @functools.cached_property
    def breaches(self) -> Array:
        """How far each row is beyond failing, as a share of the size; below zero, its room."""
        return self._breaches(self.limit.failure)

    @functools.cached_property
    def risk(self) -> float:
        """The weight of the rows that fail."""
        failed = self.runs.outcomes[self.limit.failed] != 0 if self.limit.failed else self.breaches > _ON_CONTROLS
        return min(float(self.runs.draws.weights @ failed), 1.0)

    @property
    def holds(self) -> bool:
        """Whether no more fails than is allowed."""
        return self.risk <= self.allowed + _SUM_ROUNDING

    @functools.cached_property
    def kept(self) -> list[int]:
        """The rows that are not given up, the worst first.

        A plan that is far from its limit fails the rows that it has not heard of, and those need not be hard to keep.
        So until one is near, the rows that are given up are those with the worst record.
        """
        is_near = self.risk <= _NEAR_LIMIT * self.allowed
        hardness = self.breaches if is_near or self.record is None else self.record
        weights, spare, kept = self.runs.draws.weights, self.allowed + _SUM_ROUNDING, []
        for row in np.argsort(-hardness, kind="stable").tolist():
            if weights[row] <= spare:
                spare -= weights[row]
            else:
                kept.append(row)
        return sorted(kept, key=lambda row: -self.breaches[row])

    @property
    def miss(self) -> float:
        """The breach of the worst row that is kept."""
        return float(self.breaches[self.kept[0]]) if self.kept else 0.0

    @property
    def is_blind(self) -> bool:
        """Whether the rows fare alike, as they may under an idle plan, so that their order says nothing."""
        return bool(np.ptp(self.breaches) <= ROUNDING)

    def frontier(self) -> list[int]:
        """The worst kept row of each kind, the worst first. Kinds differ in which comparison fails, and when."""
        kinds: dict[tuple[Gap, int], int] = {}
        for row in self.kept:
            gap = max(self.gaps_to_hold(row), key=lambda gap: self._by_gap[gap][row])
            kinds.setdefault((gap, int(self._periods[gap][row])), row)
        return list(kinds.values())

    def gaps_to_hold(self, row: int, failure: Failure | None = None) -> list[Gap]:
        """Comparisons that keep a row from failing. Where any one would do, it is the nearest to holding."""
        failure = failure or self.limit.failure
        if isinstance(failure, Gap):
            return [failure]
        parts = [min(failure.parts, key=lambda part: self._breaches(part, row))] if failure.all_of else failure.parts
        return [gap for part in parts for gap in self.gaps_to_hold(row, part)]

    def breach_per_risk(self) -> float:
        """By how much the worst kept row improves for each unit of risk that is allowed, about the present one."""
        order = np.argsort(-self.breaches)
        weights = self.runs.draws.weights[order]
        reach = max(min(self.allowed, 1 - self.allowed) / 2, float(weights.max()))
        risks = np.clip([self.allowed - reach, self.allowed + reach], 0, 1)
        less, more = np.interp(risks, np.cumsum(weights) - weights, self.breaches[order])
        return float((less - more) / (risks[1] - risks[0]))

    @functools.cached_property
    def _by_gap(self) -> dict[Gap, Array]:
        outcomes = self.runs.outcomes
        return {gap: (outcomes[gap.small] - outcomes[gap.large]) / size for gap, size in self.sizes.items()}

    @functools.cached_property
    def _periods(self) -> dict[Gap, Array]:
        runs, periods = self.runs, {}
        for gap in self.sizes:
            peaks = [runs.peak_times[node] for node in walk(gap.small, gap.large) if node in runs.peak_times]
            periods[gap] = np.floor(_PERIODS * peaks[0] / runs.times[-1]) if peaks else np.zeros(len(runs.draws))
        return periods

    def _breaches(self, failure: Failure, rows: int | slice = slice(None)) -> Array:
        if isinstance(failure, Gap):
            return np.asarray(self._by_gap[failure][rows])
        parts = np.array([self._breaches(part, rows) for part in failure.parts])
        return np.asarray(parts.min(axis=0) if failure.all_of else parts.max(axis=0))
