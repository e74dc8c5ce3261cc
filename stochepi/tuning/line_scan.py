"""Finding the part of a line along which anything happens.

A threshold that is never reached has one cost, and one that is always passed has another. However narrow the part
between them is, halving the intervals over which the cost changes most leads there.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.numerics.arrays import Array
from stochepi.tuning.trials import Ledger, Trial

# Of the line. Small values often matter in a range that starts at zero, as do those near the whole population.
_FIRST_SHARES = np.array([*np.linspace(0, 1, 9), 1e-6, 1e-4, 1e-3, 1e-2, 0.04, 0.99, 0.9999])
_MOST_ROUNDS = 22  # which come to a part of 3e-8 of the line
_HALVED_AT_ONCE, _LARGE_CHANGE = 2, 0.2  # intervals, if they hold over this share of the change in the cost or a limit
_ROUNDS_AT_THE_BEST = 4  # in which the intervals on both sides of the best are halved too
_EVEN_SHARE = 0.1  # of later draws are spread evenly, for the other decisions may wake a part that slept


@dataclass(frozen=True)
class Scan:
    """Some shares of a line in rising order, and how much the intervals between them are worth a closer look."""

    shares: Array
    weights: Array

    def quantiles(self, levels: Array) -> Array:
        """Turns even levels between 0 and 1 into shares that crowd where something happens."""
        return np.asarray(np.interp(levels, np.append(0, np.cumsum(self.weights)), self.shares))


def scan_line(ledger: Ledger, start: Array, end: Array) -> Scan:
    """Tries points between two, ever closer where they differ."""
    found: dict[float, Trial] = {}
    new = _FIRST_SHARES
    for round_number in range(_MOST_ROUNDS + 1):
        points = np.where(start == end, start, np.outer(1 - new, start) + np.outer(new, end))
        found.update(zip(new.tolist(), ledger.tried(points), strict=True))
        shares = np.array(sorted(found))
        trials = [found[share] for share in shares.tolist()]
        changes = _changes(ledger, trials)
        halved = {k for k in np.argsort(-changes, kind="stable")[:_HALVED_AT_ONCE] if changes[k] > _LARGE_CHANGE}
        if round_number < _ROUNDS_AT_THE_BEST:
            best = trials.index(min(trials, key=ledger.rank))
            halved.update(k for k in (best - 1, best) if 0 <= k < len(changes) and changes[k])
        if not halved:
            break
        new = np.array([(shares[k] + shares[k + 1]) / 2 for k in sorted(halved)])
    return Scan(shares, _weights(ledger, trials, changes, np.diff(shares)))


def _changes(ledger: Ledger, trials: Sequence[Trial]) -> Array:
    """For each interval, the largest share that it holds of the span of the cost or of an excess."""
    changes = np.zeros(len(trials) - 1)
    outcomes = np.array([[trial.cost, *trial.excess[ledger.standard.is_simulated]] for trial in trials])
    for values in outcomes.T:
        changes = np.maximum(changes, abs(np.diff(_levels(values))))
    return np.where(list(map(ledger.are_alike, trials, trials[1:])), 0, changes)


def _levels(values: Array) -> Array:
    """From 0 to 1, so squeezed that a few huge values do not hide the rest. A failure counts as the highest."""
    finite = np.unique(values[np.isfinite(values)])
    if len(finite) < 2:
        return np.asarray(values == np.inf, float)
    gaps = np.clip(values, finite[0], finite[-1]) - finite[0]
    levels = np.arcsinh(gaps / np.median(finite[1:] - finite[0]))
    return np.asarray(levels / levels.max())


def _weights(ledger: Ledger, trials: Sequence[Trial], changes: Array, lengths: Array) -> Array:
    """They favour the intervals that change, and among those the ones with a good end. They add up to 1."""
    ranks = np.argsort(sorted(range(len(trials)), key=lambda k: ledger.rank(trials[k]))) / len(trials)
    is_jump = changes > _LARGE_CHANGE  # it has been halved to nothing
    weights = np.sqrt(np.where(is_jump, 0, changes)) * (1 - np.minimum(ranks[1:], ranks[:-1]))
    if not weights.any():
        return lengths
    return np.asarray((1 - _EVEN_SHARE) * weights / weights.sum() + _EVEN_SHARE * lengths)
