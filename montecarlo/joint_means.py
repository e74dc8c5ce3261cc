"""Means of several numbers per path with their covariances, which arithmetic on those means needs for its error."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from stochepi.errors import ModelError
from stochepi.montecarlo.checkpoint import NamedArrays
from stochepi.montecarlo.jobs import PairedMeans, paired_moments
from stochepi.montecarlo.stopping import payoff_not_finite
from stochepi.numerics.arrays import Array


@dataclass(frozen=True)
class JointMeans(PairedMeans):
    """`PairedMeans` of sources that have finals alone.

    It also gives the "covariance" of the means of the first so many series, over (own value or difference, source,
    series, series), and the "largest" value of each series, over (source, series).
    """

    joint: int = 0
    refusals: Mapping[str, str] = field(default_factory=dict)  # what to say of an outcome that is not finite

    def work(self, first: int, count: int) -> NamedArrays:
        (values,) = self.pieces(first, count)
        self.check_finite(values)
        moments = paired_moments(values)
        own = values[:, : self.joint]
        centred = np.array([own, own - own[0]]) - moments["mean"][..., : self.joint, None]
        return {**moments, "products": centred @ centred.swapaxes(-1, -2), "largest": values.max(axis=-1)}

    def check_finite(self, values: Array) -> None:
        """Refuses values over (source, series, path) among which one is not."""
        for series in np.flatnonzero(~np.isfinite(values).all(axis=(0, 2))):
            key = self.sources[0].finals[series]
            raise ModelError(self.refusals[key]) if isinstance(key, str) else payoff_not_finite()

    def merge(self, total: NamedArrays, part: NamedArrays, first: int) -> bool:
        products, largest = part["products"], part["largest"]
        if total:
            before, added = float(total["count"].max()), float(part["count"].max())
            gap = (part["mean"] - total["mean"])[..., : self.joint]
            between = gap[..., :, None] * gap[..., None, :] * (before * added / (before + added))
            products, largest = total["products"] + products + between, np.maximum(total["largest"], largest)
        is_enough = super().merge(total, part, first)
        total.update(products=products, largest=largest)
        return is_enough

    def finish(self, total: NamedArrays) -> NamedArrays:
        answer, n = super().finish(total), float(total["count"].max())
        return {**total, **answer, "covariance": total["products"] / max(n * (n - 1), 1)}


def covariance_of_own(answer: NamedArrays, source: int) -> Array:
    """That of the means of one source."""
    return np.asarray(answer["covariance"][0, source])


def covariance_of_difference(answer: NamedArrays, source: int) -> Array:
    """That of the mean differences between one source and the first."""
    return np.asarray(answer["covariance"][1, source])
