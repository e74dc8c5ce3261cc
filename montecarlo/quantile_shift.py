"""How far a change of step moves quantiles, from runs on the same random numbers.

A quantile moves by the mean change of the paths that lie near it. That is far less noisy than the difference between
two sample quantiles.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stochepi.montecarlo.checkpoint import NamedArrays
from stochepi.montecarlo.histogram import QUANTILES
from stochepi.montecarlo.jobs import PairedMeans, joined, paired_moments
from stochepi.numerics.arrays import Array

_LEVELS = np.array(list(QUANTILES.values()))
_NEAR = 0.5 * _LEVELS * (1 - _LEVELS)  # the share of paths on each side that count as near: fewer in the tails


class Shifts(NamedTuple):
    """Each field is over (series, quantile), and is NaN for a series with too few values."""

    value: Array  # of the quantile
    spread: Array  # its standard error, times the root of the number of paths
    shift: Array
    shift_sem: Array


@dataclass(frozen=True)
class PairedQuantiles(PairedMeans):
    """The means of two sources, and their "shifts". A further mean for each final is its defined share."""

    watched: Array = field(kw_only=True)  # whether the shifts of each series are wanted; those of the others are NaN

    def work(self, first: int, count: int) -> NamedArrays:
        moments, kept, row = [], [], 0
        for values in self.pieces(first, count):
            watched, row = self.watched[row : row + values.shape[1]], row + values.shape[1]
            # Records are finite, or their run is refused.
            finals = values[:, values.shape[1] - len(self.sources[0].finals) * (row == len(self.watched)) :]
            defined = np.isfinite(finals)
            finals[~defined] = np.nan
            with np.errstate(all="ignore"):  # a step that is far too long may give values whose squares overflow
                moments += [paired_moments(values), paired_moments(defined.astype(float))]
            kept.append(values if watched.all() else values[:, watched])
        return joined(moments) | {"values": np.concatenate(kept, axis=1) if len(kept) > 1 else kept[0]}

    def merge(self, total: NamedArrays, part: NamedArrays, first: int) -> bool:
        values = np.concatenate([total["values"], part["values"]], axis=2) if total else part["values"]
        super().merge(total, part, first)
        total["values"] = values
        return False

    def finish(self, total: NamedArrays) -> NamedArrays:
        shifts = np.full((len(Shifts._fields), len(self.watched), len(_LEVELS)), np.nan)
        with np.errstate(all="ignore"):
            shifts[:, self.watched] = _shifts(*total["values"])
            return super().finish(total) | {"shifts": shifts}


def _shifts(one: Array, other: Array) -> Shifts:
    middle, change = (one + other) / 2, other - one
    shifts = Shifts(*np.full((len(Shifts._fields), len(middle), len(_LEVELS)), np.nan))
    counts = np.isfinite(middle).sum(axis=1)
    for count in np.unique(counts[counts * _NEAR.min() >= 1]):
        rows = np.flatnonzero(counts == count)
        order = np.argsort(middle[rows], axis=1)  # NaN comes last
        ordered, changes = (np.take_along_axis(x[rows], order, axis=1) for x in (middle, change))
        for k, (level, near) in enumerate(zip(_LEVELS, _NEAR, strict=True)):
            low, high = int((level - near) * count), int((level + near) * count)
            slope = (ordered[:, high] - ordered[:, low]) / (2 * near)
            shifts.value[rows, k] = ordered[:, int(level * count)]
            shifts.spread[rows, k] = slope * np.sqrt(level * (1 - level))
            shifts.shift[rows, k] = changes[:, low:high].mean(axis=1)
            shifts.shift_sem[rows, k] = changes[:, low:high].std(axis=1) / np.sqrt(high - low - 1)
    return shifts
