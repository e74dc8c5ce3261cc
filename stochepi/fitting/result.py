"""The answer of `fit`."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from stochepi import checks
from stochepi.errors import SolveError
from stochepi.fitting.uncertainty import Uncertainty
from stochepi.model.model import Model
from stochepi.numerics.arrays import Array

_MOST_DRAWS = 10**7


@dataclass(frozen=True, eq=False)
class Fit:
    """Fitted values, and how well the data fix them.

    Attributes:
        parameters: the free parameters and initial values. A grouped name is a DataArray over its groups.
        intervals: a confidence interval (low, high) for each; its bounds, if the data cannot fix it.
        loss: the sum of squares, or minus the log-likelihood.
        unidentified: the names, or entries, that the data cannot fix or tell apart.
        dispersion: for the negative binomial, each series' k; the variance is mean + mean**2/k.
        model: the model with the fitted values.
        data: each observed series, and beside it `<name>_fitted`, over time and its groups.
    """

    parameters: Mapping[str, Any]
    intervals: Mapping[str, tuple[Any, Any]]
    loss: float
    unidentified: tuple[str, ...]
    dispersion: Mapping[str, Any]
    model: Model = dataclasses.field(repr=False)
    data: xr.Dataset = dataclasses.field(repr=False)
    _uncertainty: Uncertainty = dataclasses.field(repr=False)
    _entries: tuple[str, ...] = dataclasses.field(default=(), repr=False)  # of those values; older pickles lack them

    @property
    def attrs(self) -> Mapping[str, Any]:
        """The model, settings and version, and the times that were left out as `missing`."""
        return self.data.attrs

    def sample(self, size: int = 10_000, seed: int = 0) -> dict[str, Array]:
        """Joint draws of the fitted values within their bounds, for `ensemble(..., sample=fit.sample())`.

        Each entry of a grouped name has its own key, such as "beta['40+']".
        """
        if self.unidentified:
            raise SolveError(
                f"sample: the data do not fix {', '.join(self.unidentified)}, so there is nothing to draw from. "
                "Take one of them out of free, and fit again."
            )
        random = np.random.default_rng(checks.count(seed, "seed", least=0))
        draws = self._uncertainty.draw(checks.count(size, "size", most=_MOST_DRAWS), random)
        return dict(zip(self._entries or self.parameters, draws.T, strict=True))
