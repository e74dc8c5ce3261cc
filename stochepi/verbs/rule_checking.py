"""Measuring a search's best trial on fresh paths, and searching again for as long as it misjudged a limit.

The search's own paths are few and its step has a bias. Each measurement shows what those hide at one point, and the
search then adds as much to all its trials.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stochepi.errors import StochepiError
from stochepi.expressions.expectations import EXPECTATIONS
from stochepi.numerics.arrays import Array
from stochepi.tuning.global_search import Search
from stochepi.tuning.range_ends import plainest_best
from stochepi.tuning.trials import Costing, Ledger, Trial
from stochepi.verbs.measuring import Measurement
from stochepi.verbs.risk_gaps import Shift
from stochepi.verbs.rule_costing import ByPaths, OpenRule

_MEASUREMENTS, _MOST_MEASUREMENTS = 5, 8  # the more, while none has confirmed the limits
# In margins of a 95 % bound. Two measurements differ by chance, so the search aims so far inside a limit that the next
# confirms it four times in five; and one that finds so much slack is followed by another search.
_AIM, _NEEDLESS = 1.75, 3.2
_BINDING = 2  # standard errors of the search's own paths: a limit with more room did not hold it back


class Checked(NamedTuple):
    """A trial, the ledger in which it was the best, and what fresh paths said of it."""

    trial: Trial
    ledger: Ledger
    measurement: Measurement

    @property
    def meets(self) -> bool:
        """An integration is the search's own, which also knows by how little an equality may miss."""
        is_exact = not isinstance(self.ledger.costing, ByPaths)
        return self.measurement.meets or (is_exact and not self.ledger.violation(self.trial))

    @property
    def is_hopeless(self) -> bool:
        """Whether it clearly breaks a limit, and the search knows of nothing that keeps them."""
        is_broken = (self.measurement.verdict.lower > 0).any() or self.measurement.worst_excess.any()
        return bool(is_broken and self.ledger.violation(self.trial))

    @property
    def has_needless_slack(self) -> bool:
        """Whether a limit may have held the search back, and fresh paths keep it with room to spare."""
        standard, trial, measured = self.ledger.standard, self.trial, self.measurement
        reach = _BINDING * trial.excess_sem + standard.tolerance * standard.excess_scales
        is_binding = standard.is_simulated & (trial.excess + standard.margins + reach > 0)
        with np.errstate(invalid="ignore"):
            has_room = measured.excess < -_NEEDLESS * (measured.excess_upper - measured.excess)
        return bool((is_binding[: len(has_room)] & has_room).any())

    @property
    def miss(self) -> float:
        """How far it is from being confirmed."""
        excess = np.concatenate([self.measurement.excess_upper, self.measurement.worst_excess])
        return float((np.maximum(excess, 0) / self.ledger.standard.excess_scales[: len(excess)]).sum())


class Checker:
    """`measure` takes a trial and the number of the attempt, which gives it paths of its own."""

    def __init__(
        self, search: Search, rule: OpenRule, start: Array, measure: Callable[[Trial, int], Measurement]
    ) -> None:
        self.search, self.rule, self.start, self.measure = search, rule, start, measure
        self.shifts: dict[str, Shift] = defaultdict(Shift)

    def without_bias(self, costing: Costing) -> Costing:
        """The same, with a first guess at what its step does to the risks near the best trial."""
        if not (isinstance(costing, ByPaths) and costing.dt and self.rule.gaps):
            return costing
        point, halved = self.search.ledger.best.point, dataclasses.replace(costing, dt=costing.dt / 2)
        try:
            gaps, finer = costing.gaps_at(point), halved.gaps_at(point)
        except StochepiError:  # the search will find that this point fails
            return costing
        for name in gaps:
            self.shifts[name].extrapolate(gaps[name], finer[name])
        return self._shifted(costing)

    def confirmed(self) -> Checked:
        """The cheapest trial that meets the limits. If there is none, the error tells of the nearest."""
        checked: list[Checked] = []
        following: tuple[Trial, Ledger] | None = self._best_of_search()
        while following:
            trial, ledger = following
            checked.append(Checked(trial, ledger, self.measure(trial, len(checked))))
            following = self._after(checked)
        if best := _cheapest_confirmed(checked):
            return best
        raise min(checked, key=lambda each: each.miss).measurement.infeasible()

    def _best_of_search(self) -> tuple[Trial, Ledger]:
        return plainest_best(self.search.ledger, self.start, self.search.resolution), self.search.ledger

    def _after(self, checked: Sequence[Checked]) -> tuple[Trial, Ledger] | None:
        """What to measure next, if anything."""
        last, safe, costing = checked[-1], _cheapest_confirmed(checked), self.search.ledger.costing
        if not isinstance(costing, ByPaths) or len(checked) >= (_MEASUREMENTS if safe else _MOST_MEASUREMENTS):
            return None
        if (safe and not safe.has_needless_slack) or (not safe and last.is_hopeless):
            return None
        broken = [each for each in checked if not each.meets]
        following = _between(safe, min(broken, key=lambda each: each.miss)) if safe and broken else None
        if following is None:
            self.search.go_on_with(*self._corrected(costing, last))
            following = self._best_of_search()
        # Slack may be of no use, as where a threshold counts whole people.
        return None if safe and safe.trial.cost - following[0].cost <= self.search.resolution else following

    def _corrected(self, costing: ByPaths, checked: Checked) -> tuple[ByPaths, Array]:
        """A costing and margins that see in a trial what fresh paths saw, and aim a little inside each limit."""
        measured, point, caution = checked.measurement, checked.trial.point, _caution(checked.measurement)
        if costing.dt and self.rule.gaps:
            self._match_risks(costing, point, measured, caution)
            costing = self._shifted(costing)
        (trial,), standard, once = costing(point[None]), checked.ledger.standard, len(caution)
        margins = standard.margins.copy()
        with np.errstate(invalid="ignore"):
            unseen = measured.excess + caution - trial.excess[:once]
        margins[:once] = np.where(standard.is_simulated[:once] & np.isfinite(unseen), unseen, 0)
        for k, amount in enumerate(measured.worst_excess.tolist(), once):
            if amount > 0 > trial.excess[k]:  # the worst of other paths may be worse again, so it goes as far once more
                margins[k] = 2 * (amount - trial.excess[k])
        return costing, margins

    def _match_risks(self, costing: ByPaths, point: Array, measured: Measurement, caution: Array) -> None:
        limits, gaps = self.rule.limits, costing.gaps_at(point)
        names, verdict = list(limits.averaged), measured.verdict
        for k, (constraint, read) in enumerate(zip(limits.once, limits.read, strict=True)):
            if len(read) == 1 and (name := names[read[0]]) in gaps:
                if constraint.small.op in EXPECTATIONS:
                    self.shifts[name].match(gaps[name], costing.weights, verdict.small[k] + caution[k])
                elif constraint.large.op in EXPECTATIONS:
                    self.shifts[name].match(gaps[name], costing.weights, verdict.large[k] - caution[k])

    def _shifted(self, costing: ByPaths) -> ByPaths:
        return dataclasses.replace(costing, shifts={name: shift.amount for name, shift in self.shifts.items()})


def _cheapest_confirmed(checked: Sequence[Checked]) -> Checked | None:
    return min((each for each in checked if each.meets), key=lambda each: each.trial.cost, default=None)


def _between(safe: Checked, broken: Checked) -> tuple[Trial, Ledger] | None:
    """The trial at which two measurements put the edge of the limits; None if it lies in another basin of the cost."""
    with np.errstate(invalid="ignore", divide="ignore"):
        inside, outside = (each.measurement.excess + _caution(each.measurement) for each in (safe, broken))
        crossed = np.flatnonzero((inside < 0) & (outside > 0) & np.isfinite(inside - outside))
        shares = (inside / (inside - outside))[crossed]
    if not len(crossed) or broken.measurement.worst_excess.any():
        return None
    known = safe.ledger
    standard = dataclasses.replace(known.standard, margins=known.standard.margins.copy())
    ledger = Ledger(known.costing, known.ranges, standard)
    (trial,) = ledger.tried([safe.trial.point + shares.min() * (broken.trial.point - safe.trial.point)])
    if not trial.cost < safe.trial.cost:
        return None
    binding = crossed[np.argmin(shares)]
    standard.margins[binding] = -trial.excess[binding]
    return trial, ledger


def _caution(measured: Measurement) -> Array:
    """How far inside each limit to aim."""
    with np.errstate(invalid="ignore"):
        return np.asarray(_AIM * (measured.excess_upper - measured.excess))
