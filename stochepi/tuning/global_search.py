"""The course of the search: everywhere on a few paths, and then among the contenders on ever more."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from stochepi.numerics.arrays import Array
from stochepi.tuning.evolution import evolve
from stochepi.tuning.line_scan import Scan, scan_line
from stochepi.tuning.ranges import Ranges
from stochepi.tuning.trials import Costing, Ledger, Standard, Trial, gap_sem, moved

# Each of these counts is the first number, and the second more for each decision.
_FIRST_POINTS, _CROWDED_POINTS = (8, 8), (48, 24)
_WIDE_MEMBERS, _WIDE_GENERATIONS = (10, 6), (25, 8)
_NARROW_MEMBERS, _NARROW_GENERATIONS = (6, 2), (6, 2)
_MOST_MEMBERS = 80
_SMALL_SHARE, _DECADES = 1 / 3, 5  # of the first values lie near the low end, spread over so many powers of ten
_MOST_RESTARTS, _MOST_NARROWINGS = 4, 3
_LEAST_DISTANCE = 1e-9  # of a range
_OF_RESTART = 2e-3  # of the cost: a restart need only show whether there is a better basin
_CLEARLY = 3  # standard errors of a paired difference, by which a trial must be dearer to drop out
_NEAR = 0.01  # of the cost. What is dearer by less stays in, since shorter steps may reverse so small a gap
_LEAST_SIZE = 1e-4  # of what there is to gain: the size of a cost that happens to be near zero
_OF_TOLERANCE = 0.1  # members agree to less than the tolerance, since all of them may still be short of the optimum


class Search:
    """Its `ledger` is that of the latest costing."""

    def __init__(self, costing: Costing, ranges: Ranges, is_simulated: Array, tolerance: float, seed: int) -> None:
        standard = Standard(np.zeros(len(is_simulated)), np.ones(len(is_simulated)), is_simulated, tolerance)
        self.ledger, self.ranges, self.rng = Ledger(costing, ranges, standard), ranges, np.random.default_rng(seed)
        self.size, self.to_gain = len(ranges.low), 0.0
        self.has_settled = False  # whether the last restart of `explore` found nothing better

    def explore(self, start: Array) -> None:
        """Searches all the ranges. If every trial fails, it raises the error of the first."""
        ledger = self.ledger
        ledger.tried([start, *self._first_points()])
        self._set_scales()
        scan_line(ledger, self.ranges.low, self.ranges.high)
        scans = self._scan_each()
        if failure := ledger.best.failure:
            raise failure
        for restart in range(1 + _MOST_RESTARTS):
            before = ledger.best
            crowd = ledger.tried(self._crowded_points(scans))
            self._set_scales()
            # A restart leaves out what is known, or it would go the same way again.
            members = ledger.distinct(crowd if restart else ledger.trials)[: self._members(_WIDE_MEMBERS)]
            resolution = max(self.resolution, _OF_RESTART * self.cost_size if restart else 0)
            evolve(ledger, members or [before], self._count(_WIDE_GENERATIONS), resolution, self.rng)
            scans = self._scan_each()
            self.has_settled = bool(restart) and not self._gains_on(before)
            if self.has_settled:
                break
        self._narrow()

    def go_on_with(self, costing: Costing, margins: Array | None = None) -> None:
        """Tries the contenders on other paths, or under other margins, and goes on from there."""
        earlier, standard = self.ledger, self.ledger.standard
        points = [trial.point for trial in [*self._contenders(), *self._outliers()]]
        standard = standard if margins is None else dataclasses.replace(standard, margins=margins)
        self.ledger = ledger = Ledger(costing, self.ranges, standard)
        ledger.tried(points)
        if ledger.violation(ledger.best) and not earlier.violation(earlier.best):
            self._scan_each()
        if failure := ledger.best.failure:
            raise failure
        self._narrow()

    def _narrow(self) -> None:
        """Searches among the contenders, and again if that took them far."""
        for _ in range(_MOST_NARROWINGS):
            before = self.ledger.best
            generations = self._count(_NARROW_GENERATIONS)
            if evolve(self.ledger, self._contenders(), generations, self.resolution, self.rng):
                return
            if not self._gains_on(before):
                return

    def _outliers(self) -> list[Trial]:
        """Trials from the farther half. A limit's edge may lie well beyond the contenders on other paths."""
        ledger = self.ledger
        if not ledger.standard.is_simulated.any():
            return []
        trials = ledger.distinct(ledger.trials)
        steps = abs(np.array([trial.point for trial in trials]) - trials[0].point)
        distances = (steps / np.maximum(np.median(steps, axis=0), _LEAST_DISTANCE * self.ranges.width)).max(axis=1)
        order = np.argsort(distances, kind="stable")
        places = np.linspace(len(order) // 2, len(order) - 1, self._members(_NARROW_MEMBERS)).astype(int)
        return [trials[k] for k in order[places]]

    @property
    def narrowing_trials(self) -> int:
        """About as many as `go_on_with` takes."""
        return self._members(_NARROW_MEMBERS) * self._count(_NARROW_GENERATIONS)

    @property
    def cost_size(self) -> float:
        """That of the best, but no more than there is to gain: a large fixed cost must not end the search."""
        return float(np.clip(abs(self.ledger.best.cost), _LEAST_SIZE * self.to_gain, self.to_gain))

    @property
    def resolution(self) -> float:
        """The difference in cost that is not worth a search."""
        return _OF_TOLERANCE * self.ledger.standard.tolerance * self.cost_size

    @property
    def is_decided(self) -> bool:
        """Whether more paths could move the best cost by no more than the tolerance."""
        ledger, best = self.ledger, self.ledger.best
        if (best.excess + ledger.standard.margins + _CLEARLY * best.excess_sem)[best.excess_sem > 0].max(initial=0) > 0:
            return False
        rivals = ((trial.cost - best.cost, gap_sem(trial, best)) for trial in ledger.trials if not trial.failure)
        # A rival counts by how much cheaper it might yet prove. One that is cheaper already has broken a limit.
        doubt = max(_CLEARLY * sem - gap for gap, sem in rivals if gap >= 0)
        return doubt <= _CLEARLY * ledger.standard.tolerance * self.cost_size

    def _count(self, counts: tuple[int, int]) -> int:
        return counts[0] + counts[1] * self.size

    def _members(self, counts: tuple[int, int]) -> int:
        return min(self._count(counts), _MOST_MEMBERS)

    def _levels(self, count: int) -> Array:
        """A Latin hypercube, over (point, decision)."""
        strata = np.array([self.rng.permutation(count) for _ in range(self.size)]).T
        return np.asarray((strata + self.rng.random(strata.shape)) / count)

    def _first_points(self) -> Array:
        levels = self._levels(self._count(_FIRST_POINTS))
        is_small = self.rng.random(levels.shape) < _SMALL_SHARE
        return self.ranges.at(np.where(is_small, 10 ** (-_DECADES * levels), levels))

    def _crowded_points(self, scans: Sequence[Scan]) -> Array:
        levels = self._levels(self._count(_CROWDED_POINTS))
        return self.ranges.at(np.column_stack([scan.quantiles(own) for scan, own in zip(scans, levels.T, strict=True)]))

    def _scan_each(self) -> list[Scan]:
        scans = []
        for k, ends in enumerate(zip(self.ranges.low, self.ranges.high, strict=True)):
            scans.append(scan_line(self.ledger, *moved(self._best_off_plateaus().point, k, ends)))
        return scans

    def _best_off_plateaus(self) -> Trial:
        """A rule that never acts may be the best so far, but from there no single decision shows its effect."""
        ledger = self.ledger
        ranked = sorted(ledger.trials, key=ledger.rank)
        for k, trial in enumerate(ranked):
            twins = (other for other in ranked[max(k - 1, 0) : k + 2] if other is not trial)
            if not (trial.failure or any(ledger.are_alike(trial, other) for other in twins)):
                return trial
        return ranked[0]

    def _set_scales(self) -> None:
        ledger, is_simulated = self.ledger, self.ledger.standard.is_simulated
        if not (trials := ledger.distinct(ledger.trials)):
            return
        costs = np.array([trial.cost for trial in trials])
        self.to_gain = max(self.to_gain, float(np.median(costs) - costs.min()))
        # Candidates are moved to keep the limits on decisions alone, so only other points show the size of those.
        unmoved = [] if is_simulated.all() else ledger.probed(self.ranges.at(np.eye(self.size) / 4 + 1 / 3))
        for j, is_of_paths in enumerate(is_simulated):
            excess = np.array([trial.excess[j] for trial in (trials if is_of_paths else unmoved)])
            sizes = abs(excess[np.isfinite(excess) & (excess != 0)])
            ledger.standard.excess_scales[j] = np.median(sizes) if len(sizes) else 1.0

    def _gains_on(self, earlier: Trial) -> bool:
        ledger, best = self.ledger, self.ledger.best
        if missed := ledger.violation(earlier):
            return ledger.violation(best) < missed * (1 - _NEAR)
        worth = max(ledger.standard.tolerance * self.cost_size, _CLEARLY * gap_sem(earlier, best))
        return earlier.cost - best.cost > worth

    def _contenders(self) -> list[Trial]:
        """The best, and others that may yet prove so, as far apart as can be."""
        ledger, count, near = self.ledger, self._members(_NARROW_MEMBERS), _NEAR * self.cost_size
        ranked = ledger.distinct(ledger.trials)
        least = ledger.violation(ranked[0]) and ledger.violation(ranked[0], _CLEARLY)
        safe = next((trial for trial in ranked if not ledger.violation(trial, _CLEARLY)), None)

        def may_win(trial: Trial) -> bool:
            if ledger.violation(trial, -_CLEARLY) > least + _NEAR:
                return False
            return safe is None or trial.cost - safe.cost <= _CLEARLY * gap_sem(trial, safe) + near

        rivals = list(dict.fromkeys([ranked[0], *filter(may_win, ranked)]))
        if len(rivals) < count:
            rivals = list(dict.fromkeys([*rivals, *ranked]))[:count]
        return [rivals[k] for k in _far_apart(np.array([trial.point for trial in rivals]), count)]


def _far_apart(ranked: Array, count: int) -> list[int]:
    """The first point, and then in turn the one that is farthest from those taken. A good one counts as farther."""
    # By their order along each decision, in part, since one far plateau would make all the rest seem one point.
    spans = np.ptp(ranked, axis=0)
    places = np.argsort(np.argsort(ranked, axis=0, kind="stable"), axis=0) / len(ranked)
    places += (ranked - ranked[0]) / np.where(spans > 0, spans, 1)
    favour, distances, taken = 1 / np.sqrt(1 + np.arange(len(ranked)) / count), np.full(len(ranked), np.inf), [0]
    while len(taken) < min(count, len(ranked)):
        distances = np.minimum(distances, np.linalg.norm(places - places[taken[-1]], axis=1))
        taken.append(int(np.argmax(distances * favour)))
    return taken
