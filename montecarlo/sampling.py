"""Parameter uncertainty: one value per path, drawn from the path's own counter."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochepi.errors import ModelError
from stochepi.montecarlo.philox import uniforms
from stochepi.numerics.arrays import Array


@dataclass(frozen=True)
class Sampler:
    """Distributions or arrays, by the name of the constant that they replace.

    An array as long as the run gives its values to the paths in order. From shorter or longer ones each
    path draws a row, the same in all arrays of that length, so that joint samples stay together.
    """

    sources: Mapping[str, Any]
    paths: int

    def draw(self, seed: int, first: int, count: int) -> dict[str, Array]:
        """The values of some paths."""
        values = {}
        for name, source in self.sources.items():
            if not isinstance(source, np.ndarray):
                stream = int.from_bytes(hashlib.sha256(name.encode()).digest()[:7]) + 1
                values[name] = _quantiles(source, uniforms(seed, first, count, stream))
            elif len(source) == self.paths:
                values[name] = source[np.arange(first, first + count) % self.paths]
            else:
                values[name] = source[(uniforms(seed, first, count, 0) * len(source)).astype(int)]
            if not np.isfinite(values[name]).all():
                raise ModelError(
                    f"sample of {name.removeprefix('@start.')!r}: a draw is not finite. Check its arguments."
                )
        return values

    def describe(self) -> dict[str, str]:
        """Each source in words."""
        return {
            name.removeprefix("@start."): f"{len(source)} values"
            if isinstance(source, np.ndarray)
            else _distribution(source)
            for name, source in self.sources.items()
        }

    def fingerprint(self) -> list[Any]:
        """Numbers that tell this sampler from another."""
        probes = np.linspace(0.001, 0.999, 41)
        return [(k, v if isinstance(v, np.ndarray) else _quantiles(v, probes)) for k, v in self.sources.items()]


def _quantiles(source: Any, shares: Array) -> Array:
    return np.asarray(source.ppf(shares) if hasattr(source, "ppf") else source.icdf(shares), float)


def _distribution(source: Any) -> str:
    if not hasattr(source, "ppf"):
        return str(source)
    name = getattr(getattr(source, "dist", source), "name", "distribution")
    return f"{name} {getattr(source, 'args', '')} {getattr(source, 'kwds', '')}"


def sample_source(source: Any, place: str) -> Any:
    """A frozen scipy distribution as it is, and anything else as an array of numbers."""
    if hasattr(source, "ppf") or hasattr(source, "icdf"):
        return source
    try:
        values = np.asarray(source, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not values.size:
        raise ModelError(f"{place}: expected a list of numbers, or a distribution such as scipy.stats.gamma(2).")
    return values
