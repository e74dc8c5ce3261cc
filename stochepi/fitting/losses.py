"""The losses of `fit`. Each is a sum of squared residuals, so one least-squares solver serves them all.

For counts the residuals are deviance residuals. Poisson is the negative binomial with infinite dispersion
k, where the variance is mean + mean²/k.
"""

import numpy as np
import scipy.optimize
from scipy.special import gammaln, xlogy

from stochepi.numerics.arrays import Array

LOSSES = ("least_squares", "poisson", "negative_binomial")
LEAST_MEAN = 1e-9  # keeps the loss finite where the model predicts nobody
_LOG_DISPERSIONS = (-7, 16)  # k from 0.001 to ten million, beyond which counts cannot be told from Poisson


def deviance_residuals(y: Array, mean: Array, k: Array) -> Array:
    """The signed roots of twice the log-likelihood lost by predicting `mean` in place of `y`."""
    mean = np.maximum(mean, LEAST_MEAN)
    finite = np.where(np.isinf(k), 1.0, k)
    rest = np.where(np.isinf(k), y - mean, (y + finite) * np.log1p((y - mean) / (mean + finite)))
    return np.asarray(np.sign(mean - y) * np.sqrt(np.maximum(2 * (xlogy(y, y / mean) - rest), 0)))


def variance(mean: Array, k: Array | float) -> Array:
    """That of a count."""
    return np.asarray(np.maximum(mean, LEAST_MEAN) + mean**2 / k)


def log_likelihood(y: Array, mean: Array, k: Array | float) -> float:
    """That of some counts."""
    mean = np.maximum(mean, LEAST_MEAN)
    if np.all(np.isinf(k)):
        return float(np.sum(xlogy(y, mean) - mean - gammaln(y + 1)))
    ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
    return float(np.sum(ways + xlogy(y, mean / (mean + k)) - k * np.log1p(mean / k)))


def dispersion(y: Array, mean: Array, leverage: Array) -> float:
    """The k of one series, with Cox and Reid's allowance for the parameters that were fitted to it."""

    def loss(log_k: float) -> float:
        k = np.exp(log_k)
        return -log_likelihood(y, mean, k) - 0.5 * float(leverage @ np.log(variance(mean, k)))

    return float(np.exp(scipy.optimize.minimize_scalar(loss, bounds=_LOG_DISPERSIONS, method="bounded").x))
