"""How far a change of step moves quantiles, from runs on the same random numbers.

A quantile moves by the mean change of the paths that lie near it. That is far less noisy than the difference between
two sample quantiles.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochepi.montecarlo.checkpoint import NamedArrays
from stochepi.montecarlo.histogram import QUANTILES
from stochepi.montecarlo.jobs import PairedMeans, paired_moments, series_of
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

    def work(self, first: int, count: int) -> NamedArrays:
        values = np.array([series_of(source, first, count) for source in self.sources])
        finals = values[:, -len(self.sources[0].finals) :]  # records are finite, or their run is refused
        defined = np.isfinite(finals)
        finals[~defined] = np.nan
        with np.errstate(all="ignore"):  # a step that is far too long may give values whose squares overflow
            return paired_moments(np.concatenate([values, defined], axis=1)) | {"values": values}

    def merge(self, total: NamedArrays, part: NamedArrays, first: int) -> bool:
        values = np.concatenate([total["values"], part["values"]], axis=2) if total else part["values"]
        super().merge(total, part, first)
        total["values"] = values
        return False

    def finish(self, total: NamedArrays) -> NamedArrays:
        with np.errstate(all="ignore"):
            return super().finish(total) | {"shifts": np.array(_shifts(*total["values"]))}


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
