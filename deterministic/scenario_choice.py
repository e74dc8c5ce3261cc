"""The few rows that stand for a whole sample, chosen by how the rows fared under the latest plans."""

from collections.abc import Sequence

import numpy as np

from stochepi.deterministic.sample_runs import Runs
from stochepi.expressions.tree import Expr
from stochepi.numerics.arrays import Array
from stochepi.numerics.recombination import recombined, standardised

_PLANS = 2  # the latest. What differs between two tells how the rows answer to a change of plan
_ROWS_PER_COST = 4  # a plan's cost is kept exactly only where there are so many rows for each such cost
# The values themselves count for this much beside the paths. They tell rows apart that an idle plan treats alike.
_VALUE_WEIGHT = 0.1


def scenario_weights(history: Sequence[Runs], outcomes: Sequence[Expr], count: int) -> dict[int, float]:
    """By row: about `count` weights that keep the last plan's mean cost and `outcomes`, and nearly its mean paths."""
    draws, latest = history[-1].draws, history[-_PLANS:]
    if len(draws) <= count:
        return dict(enumerate(draws.weights.tolist()))
    kept = [runs.costs for runs in history[-max(count // _ROWS_PER_COST, 1) :]]
    kept += [history[-1].outcomes[tree] for tree in outcomes]
    features = [_of_paths(runs) for runs in latest]
    features.append(_VALUE_WEIGHT * _of_values(np.column_stack(list(draws.values.values())), draws.weights, count))
    rows, weights = recombined(draws.weights, np.column_stack(kept), np.hstack(features), count)
    return dict(zip(rows, weights.tolist(), strict=True))


def typical_row(runs: Runs, among: Sequence[int]) -> int:
    """The one whose values are nearest their means."""
    values = standardised(np.column_stack(list(runs.draws.values.values())), runs.draws.weights)
    return among[int(np.argmin((values[list(among)] ** 2).sum(axis=1)))]


def _of_paths(runs: Runs) -> Array:
    """Over (row, feature), with variances that add up to 1 at most. Each state counts alike, whatever its units."""
    weights, (rows, states, times) = runs.draws.weights, runs.snapshots.shape
    scaled = standardised(runs.snapshots.reshape(rows, -1), weights).reshape(rows, states, times)
    return np.asarray(scaled.reshape(rows, -1) / np.sqrt(states * times))


def _of_values(values: Array, weights: Array, count: int) -> Array:
    """Each value, and ever faster and fainter waves in its rank, enough of them to tell `count` rows apart."""
    columns = [standardised(values, weights)]
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) + 0.5 for column in values.T]) / len(values)
    for order in range(2, 3 + count // values.shape[1]):
        columns.append(np.cos(order * np.pi * ranks) / order**2)
    return np.asarray(np.hstack(columns) / np.sqrt(values.shape[1]))
