"""Correcting a search's risks for the bias of its step.

In a large population all paths peak within a few patients of each other. A step that misses the peak by more than that
turns a risk of 5 % into 0 or 100 %, and nothing that is added to the probability can mend it. So the search also keeps
each path's gap, the amount by which its condition holds, and shifts the gaps until they give the measured risk.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from stochepi.expressions.tree import ONE, Expr, apply, maximum, minimum
from stochepi.numerics.arrays import Array

_FEWEST_VALUES = 12  # gaps that take fewer, as those of a switch do, cannot be shifted by a little
_CLEARLY = 3  # standard errors, by which a shorter step must move the gaps
_ERROR_OF_MEDIAN = 1.25  # as a multiple of that of the mean
_QUARTILES_APART = 1.35  # standard deviations


def gap_of(condition: Expr) -> Expr | None:
    """An outcome that is above zero where a condition holds; None if its form shows none."""
    op, args = condition.op, condition.args
    if op in (">", ">=", "<", "<="):
        return args[0] - args[1] if op in (">", ">=") else args[1] - args[0]
    if op == "-" and args[0] is ONE:
        opposite = gap_of(args[1])
        return None if opposite is None else -opposite
    if op not in ("*", "min", "max", "peak", "final"):
        return None
    gaps = [gap for gap in map(gap_of, args) if gap is not None]
    if len(gaps) < len(args):
        return None
    return (
        apply(op, gaps[0]) if op in ("peak", "final") else functools.reduce(maximum if op == "max" else minimum, gaps)
    )


@dataclass
class Shift:
    """What is added to the gaps of one condition."""

    amount: float = 0.0
    push: float = 0.0  # its last move beyond all the gaps, where a measurement told only the direction

    def extrapolate(self, gaps: Array, at_half_the_step: Array) -> None:
        """A first guess, for a bias that falls in proportion to the step."""
        if _can_shift(gaps) and _can_shift(at_half_the_step):
            change = float(np.median(at_half_the_step) - np.median(gaps))
            if _CLEARLY * _ERROR_OF_MEDIAN * _spread(gaps) * math.sqrt(2 / len(gaps)) < abs(change) < math.inf:
                self.amount = 2 * change

    def match(self, gaps: Array, weights: Array | None, share: float) -> None:
        """Makes the condition hold on this share of the paths."""
        if not _can_shift(gaps):
            return
        order = np.argsort(-gaps)
        falling, weights = gaps[order], np.full(len(gaps), 1 / len(gaps)) if weights is None else weights[order]
        holding = int(np.searchsorted(np.cumsum(weights) - weights / 2, share))
        if 0 < holding < len(gaps):
            beside = falling[holding - 1 : holding + 1]
            self.amount = -float(beside.mean()) if np.isfinite(beside).all() else self.amount
            return
        # On none of them, or on all. The strides grow until they pass the right shift, and then close in on it.
        direction, finite = 1 if holding else -1, falling[np.isfinite(falling)]
        stride = abs(self.push) * (2 if self.push * direction > 0 else 1 / 2) or _spread(gaps)
        self.push = direction * stride
        self.amount = float(self.push - finite[-1 if holding else 0])


def _can_shift(gaps: Array) -> bool:
    return not np.isnan(gaps).any() and len(np.unique(gaps)) >= _FEWEST_VALUES


def _spread(gaps: Array) -> float:
    finite = gaps[np.isfinite(gaps)]
    return float(np.ptp(np.quantile(finite, [0.25, 0.75])) / _QUARTILES_APART or finite.std())
