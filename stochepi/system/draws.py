"""`Draws`: values of a model's unknown constants, each row with a weight."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stochepi.numerics.arrays import Array


@dataclass(frozen=True)
class Draws:
    """A whole finite sample; or else equal `batches`, one after another, each of which stands for a larger one."""

    values: Mapping[str, Array]  # by constant, over row
    weights: Array  # they add up to 1
    batches: int = 0

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def is_whole(self) -> bool:
        """Whether a mean over the rows is exact."""
        return not self.batches

    def row(self, k: int) -> dict[str, float]:
        """The constants in one row."""
        return {name: float(column[k]) for name, column in self.values.items()}

    def values_in(self, rows: Sequence[int]) -> dict[str, Array]:
        """Those of each constant in some rows."""
        return {name: column[list(rows)] for name, column in self.values.items()}

    def batch_means(self, outcome: Array) -> Array:
        """The mean of an outcome in each batch; of a whole sample, its one mean."""
        if self.is_whole:
            return np.array([self.weights @ outcome])
        return np.asarray(outcome.reshape(self.batches, -1).mean(axis=1))


def standard_error(batch_means: Array) -> float:
    """That of the mean of independent batches; 0 for the one mean of a whole sample."""
    count = len(batch_means)
    return float(np.std(batch_means, ddof=1)) / math.sqrt(count) if count > 1 else 0.0
