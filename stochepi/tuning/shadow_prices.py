"""What each limit costs, from the balance of slopes at the optimum.

Along each decision that a limit holds back, the cost falls as fast as the limits, at their prices, rise. The slopes are
differences over steps that are just long enough to show through the noise.
"""

import numpy as np
from scipy.optimize import nnls

from stochepi.numerics.arrays import Array
from stochepi.tuning.trials import Ledger, Trial, moved

_ERRORS, _OF_SCALE = 10, 2e-3  # an excess must change by so many standard errors, and by this share of its scale
_OF_SCALE_OF_RELATION = 1e-4  # for a limit on decisions alone, which has no steps
_BINDING = 2  # such changes: a limit with more room has no price
_FIRST_STEP, _FIRST_NOISY_STEP = 1e-3, 1e-2  # of a decision's value or its range, whichever is less
_GROWTH, _MOST_STEPS = 2.5, 9


def prices_at(ledger: Ledger, best: Trial) -> Array:
    """By how much the cost falls for each unit that each limit is loosened."""
    standard, prices = ledger.standard, np.zeros(len(best.excess))
    shares = np.where(standard.is_simulated, _OF_SCALE, _OF_SCALE_OF_RELATION)
    visible = np.maximum(_ERRORS * best.excess_sem, shares * standard.excess_scales)
    near = np.flatnonzero(best.excess + standard.margins >= -_BINDING * visible)
    rows, binds = [], np.zeros(len(near), bool)
    for k in range(len(best.point) if len(near) else 0):
        if (sides := _either_side(ledger, best, k, near, visible[near])) is None:
            continue
        broken = np.any([(side.excess + standard.margins)[near] > 0 for side in sides], axis=0)
        rises = (sides[1].excess - sides[0].excess)[near] / visible[near]
        if broken.any() and np.isfinite(rises).all():
            rows.append(np.append(rises, sides[0].cost - sides[1].cost) / np.linalg.norm(rises))
            binds |= broken
    if rows:
        table = np.array(rows)
        prices[near[binds]] = nnls(table[:, :-1][:, binds], table[:, -1])[0] / visible[near[binds]]
    return prices


def _either_side(ledger: Ledger, best: Trial, k: int, near: Array, visible: Array) -> list[Trial] | None:
    """Trials below and above the best along a decision. None if its range holds it, or it moves no near limit."""
    value, low, high = best.point[k], ledger.ranges.low[k], ledger.ranges.high[k]
    if value in (low, high):
        return None
    step = (_FIRST_NOISY_STEP if best.excess_sem.any() else _FIRST_STEP) * min(abs(value) or high - low, high - low)
    for _ in range(_MOST_STEPS):
        probes = ledger.probed(moved(best.point, k, [max(value - step, low), min(value + step, high)]))
        below, above = (best if probe.failure else probe for probe in probes)
        with np.errstate(invalid="ignore"):
            if (abs(above.excess - below.excess)[near] >= visible).any():
                return [below, above]
        step *= _GROWTH
    return None
