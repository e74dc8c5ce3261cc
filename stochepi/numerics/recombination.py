"""A few of many weighted rows, with new weights under which some features keep their means.

Any n means, that of 1 among them, are kept by some n rows with positive weights (Carathéodory's theorem). Those are
the corners of a linear programme. Its cost picks the corner whose rows are most typical in all that is not kept.
"""

import numpy as np

from stochepi.numerics.arrays import Array

_NO_DIRECTION = 1e-7  # of the largest spread: features that spread less than this in a direction do so by rounding
_NO_WEIGHT = 1e-12


def recombined(weights: Array, kept: Array, features: Array, count: int) -> tuple[list[int], Array]:
    """Up to `count` rows and their weights. Both arrays are over (row, feature).

    The means of `kept` stay as they are, with more rows if that takes more. So do those of as many principal
    components of the other `features` as there is room for.
    """
    from scipy.optimize import linprog, nnls

    kept, features = standardised(kept, weights), features - weights @ features
    exact = _components(kept, weights)
    features = features - exact @ (exact.T @ (weights[:, None] * features))
    leading = _components(features, weights)[:, : max(count - 1 - exact.shape[1], 0)]
    rest = features - leading @ (leading.T @ (weights[:, None] * features))
    equations = np.vstack([np.ones(len(weights)), exact.T, leading.T])
    oddness = (rest**2).sum(axis=1)
    corner = linprog(oddness / (weights @ oddness or 1), A_eq=equations, b_eq=equations @ weights, method="highs-ds")
    # Least squares gives the corner's weights to rounding, and a corner of its own if the programme found none.
    rows = np.flatnonzero(corner.x > _NO_WEIGHT) if corner.success else np.arange(len(weights))
    found, _ = nnls(equations[:, rows], equations @ weights, maxiter=10 * len(weights))
    used = found > _NO_WEIGHT
    return rows[used].tolist(), found[used] / found[used].sum()


def standardised(columns: Array, weights: Array) -> Array:
    """Columns with mean 0 and variance 1, or all zeros where they are constant."""
    centred = columns - weights @ columns
    spreads, sizes = np.sqrt(weights @ centred**2), np.sqrt(weights @ columns**2)
    return np.asarray(centred / np.where(spreads > _NO_DIRECTION * sizes, spreads, np.inf))


def _components(centred: Array, weights: Array) -> Array:
    """The principal components, over (row, component): the largest first, and each with variance 1."""
    if not centred.size:
        return centred
    _, spreads, directions = np.linalg.svd(np.sqrt(weights)[:, None] * centred, full_matrices=False)
    real = spreads > _NO_DIRECTION * max(spreads[0], 1.0)
    return np.asarray(centred @ directions[real].T / spreads[real])
