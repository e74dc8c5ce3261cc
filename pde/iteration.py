"""Solving the equation on one grid: policy iteration on the monotone scheme, and then the second order.

Policy iteration (Howard, 1960) cannot cycle. A node changes its control only for one that lowers the same monotone
Hamiltonian, so each policy costs no more than the last, at every node. That holds as far as costs are found exactly;
they are found roughly while that makes progress, and more exactly whenever it does not.

The cost of those controls is then found to second order, by one linear solve. Their own error is of first order, and
at an optimum that changes their cost only at second order.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stochepi.errors import SolveError
from stochepi.numerics.arrays import Array
from stochepi.pde.equation import NOTHING, GridEquation
from stochepi.pde.krylov import root_mean_square

# The shares of its residual that the solve for a policy's cost may leave. The first is a single V-cycle.
_ACCURACIES = (1.0, 0.1, 1e-3, 1e-6)
_SLOW = 0.6  # a correction that is over this share of the least before it has made no progress
_PATIENCE = 2  # such corrections in a row, after which solves become more exact
# A rough correction that grows, and is over this share of the value, comes from a V-cycle that diverges. It would ruin
# the controls, so it is dropped and found again exactly.
_RUNAWAY_CORRECTION = 1.0
_MOST_POLICIES = 500  # a bound on time only: a switching curve may move by as little as one node per policy
_REBUILD_EVERY = 3  # iterations: coarse operators only precondition, so they may lag behind the controls
_POLISHING_ROUNDS = 4  # two are usually enough, and on a kink further ones only chase each other
_ROUNDING = 1e-13  # a relative correction that no iteration can improve on
_SAMPLED_NODES = 499  # for the typical size of v: plenty for a median, and cheap beside an iteration
_RUNAWAY_CONTROL = 1e12  # no model's own units make a control so large


@dataclass(frozen=True)
class Tolerance:
    """A change to v is small if it is within `share` of |v| + floor. The floor is the typical |v|, or `floor`."""

    share: float
    floor: float = math.inf

    def times(self, factor: float) -> "Tolerance":
        """A looser or tighter one."""
        return Tolerance(self.share * factor, self.floor)

    def scale(self, v: Array, e: Array) -> Array:
        """What the correction `e` is measured against."""
        sampled = slice(None, None, 1 + len(v) // _SAMPLED_NODES)
        sizes = np.sort(abs(v[sampled] + e[sampled]))
        typical = float(sizes[len(sizes) // 2]) or float(abs(e).max()) or 1.0
        scale: Array = abs(v)
        scale += min(typical, self.floor)
        return scale


def iterate_policies(
    equation: GridEquation, tolerance: Tolerance, frozen: Array = NOTHING, slow_exits: bool = False
) -> None:
    """Solves the monotone scheme. Second-order terms that are `frozen` at some value only add to its running cost.

    With `slow_exits`, a V-cycle misses the slowest part of the error, so solves are exact from the first.
    """
    operator, v, finest = equation.operator, equation.v, len(_ACCURACIES) - 1
    accuracy, least, stalls = finest if slow_exits else 0, math.inf, 0
    for k in range(_MOST_POLICIES):
        equation.improve(frozen)
        if operator.is_exact or accuracy or k % _REBUILD_EVERY == 0:
            operator.rebuild()
        e = operator.invert()
        scale = tolerance.scale(v, e)
        step = e / scale
        if not math.isfinite(step.sum()):
            raise equation.bad_coefficient() or _failure(equation)
        trusted = operator.is_exact
        if accuracy and not operator.is_exact:
            rough = root_mean_square(step)
            solved = equation.refine(step, scale, max(_ACCURACIES[accuracy] * rough, _ROUNDING), second_order=False)
            if not solved.converged:
                operator.prefer_lu()
            fell = root_mean_square(solved.residual) < _ACCURACIES[1] * rough
            trusted = solved.converged or (fell and not slow_exits)
            step, e = solved.x + solved.residual, (solved.x + solved.residual) * scale
        size = float(max(step.max(), -step.min()))
        if size > max(least, _RUNAWAY_CORRECTION) and not operator.is_exact and accuracy < finest:
            accuracy, least, stalls = finest, math.inf, 0
            continue
        v += e
        stalls = stalls + 1 if size > _SLOW * least else 0
        # A single V-cycle shows the whole error only while the corrections shrink quickly.
        trusted |= not accuracy and not stalls
        if size <= _ROUNDING or (trusted and size <= tolerance.share):
            return
        least = min(least, size)
        if stalls == _PATIENCE:
            accuracy, least, stalls = min(accuracy + 1, finest), math.inf, 0
    raise _failure(equation)


def raise_order(equation: GridEquation, tolerance: Tolerance) -> Array | None:
    """Finds the cost of the controls to second order, and returns how far each node may still be from that.

    On a grid that is too coarse for it, the solve fails or changes the value beyond recognition. The value then stays
    as it was, and None is returned.
    """
    equation.linearise(held=True)
    return _correct(equation, equation.operator.invert(), tolerance)


def polish(equation: GridEquation, tolerance: Tolerance, matters: Callable[[Array], bool]) -> Array:
    """Lets the second order choose the controls, a few times at most. Returns what they might still gain.

    The monotone scheme's controls lose more than its order suggests where a policy holds the state on a kink, and where
    noises are almost wholly correlated. The cost of the new ones is found again only while their gain `matters`.
    """
    for rounds_left in reversed(range(_POLISHING_ROUNDS + 1)):
        controls = equation.u.copy()
        equation.linearise(held=False)
        gain = equation.operator.invert().copy()
        if not rounds_left or not matters(gain):
            break
        if _correct(equation, gain, tolerance) is None:
            equation.u[:], equation.stale = controls, True
            break
    # Within the tolerance it is what the solves have left, and is taken. A larger gain may be the error of a kink.
    allowed = tolerance.share * tolerance.scale(equation.v, gain)
    equation.v += np.clip(gain, -allowed, allowed)
    return np.asarray(abs(gain))


def _correct(equation: GridEquation, rough: Array, tolerance: Tolerance) -> Array | None:
    scale = tolerance.scale(equation.v, rough)
    solved = equation.refine(rough / scale, scale, tolerance.share, second_order=True)
    step = solved.x + solved.residual
    if not (solved.converged and root_mean_square(step) < 1):
        return None
    equation.v += step * scale
    return np.asarray(abs(solved.residual) * scale)


def _failure(equation: GridEquation) -> SolveError:
    cause = "Add a horizon or a discount if the process seldom exits, and check that the cost is bounded below."
    if not np.abs(equation.u).max(initial=0) < _RUNAWAY_CONTROL:
        cause = (
            "A control grows without limit, so the problem has no finite optimum: "
            "bound it, or add its square to the cost."
        )
    return SolveError(f"The HJB iteration did not converge on a grid of {max(equation.grid.shape)}. {cause}")
