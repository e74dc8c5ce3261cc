"""A guess at the optimum from quadratics that are fitted to the trials around the best.

Where the cost is smooth this saves most of the search, and it follows a limit's edge, which random steps seldom do.
Elsewhere its guesses lose their trials, and no harm is done.
"""

import warnings

import numpy as np
from scipy.optimize import minimize

from stochepi.numerics.arrays import Array
from stochepi.tuning.trials import Ledger

_TRIALS_PER_TERM = 2
_MOST_FOR_PRODUCTS = 12  # decisions. More would have too many products for the trials that there are
_MOST_ITERATIONS = 30
_INSIDE = np.array([1e-4, 3e-2])  # of the change in an excess over the trials: a bold guess, and a safe one


def guesses(ledger: Ledger, spread: Array) -> list[Array]:
    """`spread` is a unit for each decision, in which the nearest trials are found."""
    best = ledger.best
    trials = [trial for trial in ledger.trials if not trial.failure]
    if best not in trials or len(trials) <= 2 * len(spread) + 1:
        return []
    steps = np.array([trial.point for trial in trials]) - best.point
    with_products = len(spread) <= _MOST_FOR_PRODUCTS and len(trials) > (len(spread) + 1) * (len(spread) + 2) / 2
    pairs = np.triu_indices(len(spread)) if with_products else np.diag_indices(len(spread))
    count = _TRIALS_PER_TERM * (len(spread) + len(pairs[0]) + 1)
    nearest = np.argsort(((steps / spread) ** 2).sum(axis=1), kind="stable")[:count]
    reach = abs(steps[nearest]).max(axis=0)
    steps = steps[nearest] / np.where(reach > 0, reach, 1)

    outcomes = np.array([[trials[k].cost, *trials[k].excess] for k in nearest])
    if not np.isfinite(outcomes).all():
        return []
    sizes = np.where(np.ptp(outcomes, axis=0) > 0, np.ptp(outcomes, axis=0), 1)
    terms = np.column_stack([np.ones(len(steps)), steps, steps[:, pairs[0]] * steps[:, pairs[1]]])
    fitted = np.linalg.lstsq(terms, (outcomes - outcomes[0]) / sizes, rcond=None)[0]
    slopes, curvatures = fitted[1 : 1 + len(spread)].T, np.zeros((len(sizes), len(spread), len(spread)))
    curvatures[:, pairs[0], pairs[1]] = fitted[1 + len(spread) :].T
    curvatures += curvatures.swapaxes(1, 2).copy()

    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.nan_to_num((np.array([ledger.ranges.low, ledger.ranges.high]) - best.point) / reach)
    bounds = np.clip(ends, -1, 1).T
    room = -(best.excess + ledger.standard.margins) / sizes[1:]
    rooms = [room - inside for inside in _INSIDE] if len(room) else [room]
    found = [_minimum(slopes, curvatures, own, bounds) for own in rooms]
    return [best.point + reach * step for step in found if np.isfinite(step).all()]


def _minimum(slopes: Array, curvatures: Array, room: Array, bounds: Array) -> Array:
    """That of the first quadratic, where each other rises by no more than its `room`."""

    def rises(step: Array) -> Array:
        return np.asarray((slopes + curvatures @ step / 2) @ step)

    def gradients(step: Array) -> Array:
        return np.asarray(slopes + curvatures @ step)

    limits = {"type": "ineq", "fun": lambda step: room - rises(step)[1:], "jac": lambda step: -gradients(step)[1:]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # some versions of scipy tell of a step beyond the bounds
        result = minimize(
            lambda step: (rises(step)[0], gradients(step)[0]),
            np.zeros(len(bounds)),
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=[limits] if len(room) else [],
            options={"maxiter": _MOST_ITERATIONS, "ftol": 1e-9},
        )
    return np.asarray(result.x)
