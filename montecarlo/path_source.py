"""Anything that gives paths by number, and the order of what it gives.

A series is one variable at one recorded time, or one final. Series are in the order of time, then of the
variables, with the finals last.
"""

from typing import Protocol

import numpy as np

from stochepi.montecarlo.histogram import Histograms
from stochepi.montecarlo.program import FinalKey
from stochepi.numerics.arrays import Array


class PathSource(Protocol):
    """`Simulator` documents the members."""

    @property
    def times(self) -> Array: ...
    @property
    def reported(self) -> list[str]: ...
    @property
    def finals(self) -> list[FinalKey]: ...
    def run(self, first: int, count: int, histograms: Histograms | None = None) -> tuple[Array, Array]: ...


def series_of(source: PathSource, first: int, count: int) -> Array:
    """Some paths, over (series, path)."""
    records, finals = source.run(first, count)
    return np.concatenate([records.reshape(-1, count), finals])


def series_count(source: PathSource) -> int:
    """How many it has."""
    return len(source.times) * len(source.reported) + len(source.finals)
