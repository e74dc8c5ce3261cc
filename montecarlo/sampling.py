"""Parameter uncertainty: one value per path, drawn from the path's own counter."""

import hashlib
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from stochepi.errors import ModelError
from stochepi.expressions.intervals import Interval
from stochepi.montecarlo.philox import uniforms
from stochepi.numerics.arrays import Array

_STREAM_BYTES = 7  # of a name's hash, which then fits the counter's signed 64-bit index


@runtime_checkable
class ClassicDistribution(Protocol):
    """A frozen distribution such as `scipy.stats.gamma(2)`."""

    def ppf(self, shares: Array, /) -> ArrayLike: ...


@runtime_checkable
class RandomVariable(Protocol):
    """One of scipy's newer kind, such as `scipy.stats.Normal()`."""

    def icdf(self, shares: Array, /) -> ArrayLike: ...


Distribution = ClassicDistribution | RandomVariable


@dataclass(frozen=True)
class Sampled:
    """A parameter or initial value that differs between paths."""

    name: str  # as the user wrote it
    constant: str  # its name in the equations
    source: Distribution | Array

    def quantiles(self, shares: ArrayLike) -> Array:
        """Those of its source."""
        if isinstance(self.source, np.ndarray):
            return np.asarray(np.quantile(self.source, np.asarray(shares, float)))
        return inverse_cdf(self.source, np.asarray(shares, float))

    def describe(self) -> str:
        """Its source in words."""
        source = self.source
        if isinstance(source, np.ndarray):
            return f"{len(source)} values"
        if not isinstance(source, ClassicDistribution):
            return str(source)
        family = getattr(getattr(source, "dist", source), "name", "distribution")
        return f"{family} {getattr(source, 'args', '')} {getattr(source, 'kwds', '')}"


@dataclass(frozen=True)
class Sampler:
    """Draws the sampled values of a run of so many `paths`.

    An array as long as the run gives its values to the paths in order. From shorter or longer ones each
    path draws a row, the same in all arrays of that length, so that joint samples stay together.
    Arrays of other lengths are independent of those.
    """

    paths: int
    sampled: tuple[Sampled, ...] = ()

    @property
    def constants(self) -> tuple[str, ...]:
        """The constants that it replaces."""
        return tuple(entry.constant for entry in self.sampled)

    @property
    def in_order(self) -> bool:
        """Whether some array gives its values in order, so that the first paths need not be typical."""
        return any(isinstance(entry.source, np.ndarray) and len(entry.source) == self.paths for entry in self.sampled)

    @property
    def shuffled(self) -> "Sampler":
        """One that draws from every array at random, for a pilot."""
        return Sampler(0, self.sampled)

    @property
    def ranges(self) -> dict[str, Interval]:
        """Where each of those constants lies."""
        return {entry.constant: Interval(*entry.quantiles([0, 1]).tolist()) for entry in self.sampled}

    def draw(self, seed: int, first: int, count: int) -> dict[str, Array]:
        """The values of some paths, by constant."""
        values = {}
        lengths = {len(entry.source) for entry in self.sampled if isinstance(entry.source, np.ndarray)}
        shortest = min(lengths - {1, self.paths}, default=0)  # released seeds draw its rows from stream 0
        for entry in self.sampled:
            source = entry.source
            if not isinstance(source, np.ndarray):
                stream = int.from_bytes(hashlib.sha256(entry.constant.encode()).digest()[:_STREAM_BYTES]) + 1
                drawn = inverse_cdf(source, uniforms(seed, first, count, stream))
            elif len(source) == self.paths:
                drawn = source[np.arange(first, first + count) % self.paths]
            else:
                stream = 0 if len(source) == shortest else len(source)
                drawn = source[(uniforms(seed, first, count, stream) * len(source)).astype(int)]
            if not np.isfinite(drawn).all():
                raise ModelError(f"sample of {entry.name!r}: a draw is not finite. Check its arguments.")
            values[entry.constant] = drawn
        return values


def inverse_cdf(source: Distribution, shares: Array) -> Array:
    """A distribution's quantiles."""
    return np.asarray(source.ppf(shares) if isinstance(source, ClassicDistribution) else source.icdf(shares), float)


def sample_source(source: Distribution | ArrayLike, place: str) -> Distribution | Array:
    """A scipy distribution as it is, and anything else as an array of numbers."""
    if isinstance(source, ClassicDistribution | RandomVariable):
        return source
    try:
        values = np.asarray(source, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not values.size:
        raise ModelError(f"{place}: expected a list of numbers, or a distribution such as scipy.stats.gamma(2).")
    return values
