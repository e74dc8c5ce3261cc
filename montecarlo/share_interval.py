"""Intervals for a share of paths. A standard error says nothing at a share of 0 or 1, and these do."""

import numpy as np
from numpy.typing import ArrayLike

from stochepi.numerics.arrays import Array

_TAIL = 0.025  # on each side, for 95 % in all
_ROUNDING = 1e-9


def share_interval(share: ArrayLike, paths: ArrayLike, tail: float = _TAIL) -> tuple[Array, Array]:
    """Clopper and Pearson's, which holds the true share whatever that is, but for a `tail` on each side."""
    from scipy.special import betaincinv

    n = np.asarray(paths, float)
    hits = np.clip(share, 0, 1) * n
    low = np.where(hits > 0, betaincinv(hits, n - hits + 1, tail), 0.0)
    return low, np.where(hits < n, betaincinv(hits + 1, n - hits, 1 - tail), 1.0)


def widest_interval(share: ArrayLike, paths: ArrayLike) -> tuple[float, float]:
    """One that spans the intervals of any number of shares, in the form that attributes take."""
    low, high = share_interval(share, paths)
    return float(low.min()), float(high.max())


def worth_in_paths(share: float, sem: float, paths: int) -> float:
    """How many plain paths an estimate of a share is worth. One that was extrapolated scatters more than a count."""
    variance = max(share * (1 - share), sem)  # near 0 and 1, the true share may be a standard error further in
    return min(variance / sem**2 + 1, paths) if sem else paths


def is_zero_or_one(mean: Array, std: Array, least: Array, most: Array, count: Array) -> bool:
    """Whether all the values behind these statistics were 0 or 1: no others between those two spread as widely."""
    if not np.isin([least, most], [0, 1]).all():
        return False
    widest = mean * (1 - mean) * count / np.maximum(count - 1, 1)
    return np.allclose(std**2, widest, rtol=_ROUNDING * count.max() ** 0.5, atol=0)
