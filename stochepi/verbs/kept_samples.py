"""The `sample` of a solve as plain arrays, which a solution keeps for its check and a file can hold."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from stochepi.io.netcdf import UnreadableError
from stochepi.model.model import Model
from stochepi.montecarlo.sampling import Distribution, inverse_cdf
from stochepi.numerics.arrays import Array
from stochepi.verbs.varied import Sample, sample_of

# A distribution is cut into equal cells, which move no chance by over 0.0002. The two at the ends are cut further,
# down to a chance that no check's paths would meet.
_CELLS, _TAIL_CELLS, _RAREST = 4096, 32, 1e-7


@dataclass(frozen=True, eq=False)
class Quantiles:
    """A distribution as the median of each of many cells. Unlike an array, it is drawn apart from all others."""

    cuts: Array  # the chances at which one cell gives way to the next
    values: Array

    name = "quantiles of a distribution"

    def ppf(self, shares: Array, /) -> Array:
        """As scipy's."""
        return np.asarray(self.values[np.searchsorted(self.cuts, shares)])


KeptSample = Mapping[str, Quantiles | Array]  # by entry; verbs take it as their `sample`


def kept_sample(model: Model, sample: Sample | None) -> KeptSample:
    """Entries that shared a source still do."""
    kept: dict[str, Quantiles | Array] = {}
    copies: dict[int, Quantiles | Array] = {}
    for key in sample_of(model, sample, ()):
        for entry, source in zip(key.varied.family.entries, key.sources, strict=True):
            if id(source) not in copies:
                copies[id(source)] = source.copy() if isinstance(source, np.ndarray) else _quantiles_of(source)
            kept[entry] = copies[id(source)]
    return kept


def same_samples(a: KeptSample, b: KeptSample) -> bool:
    """Whether two give the same draws."""

    def arrays(source: Quantiles | Array) -> Array:
        return np.concatenate([source.cuts, source.values]) if isinstance(source, Quantiles) else source

    return a.keys() == b.keys() and all(np.array_equal(arrays(a[entry]), arrays(b[entry])) for entry in a)


def sample_group(sample: KeptSample) -> tuple[dict[str, str], xr.Dataset]:
    """For a file: the name of each entry's variable, and those variables. A distribution also has its cuts."""
    names: dict[int, str] = {}
    variables: dict[str, tuple[str, Array]] = {}
    for source in sample.values():
        name = names.setdefault(id(source), f"source{len(names)}")
        if isinstance(source, Quantiles):
            variables |= {name: (f"{name}_cell", source.values), f"{name}_cuts": (f"{name}_cut", source.cuts)}
        else:
            variables[name] = (f"{name}_row", source)
    return {entry: names[id(source)] for entry, source in sample.items()}, xr.Dataset(variables)


def read_sample(names: Mapping[str, str], group: xr.Dataset) -> KeptSample:
    """The reverse of `sample_group`."""
    sources: dict[str, Quantiles | Array] = {}
    for name in set(names.values()):
        values, cuts = group[name].values, group.get(f"{name}_cuts")
        if not np.isfinite(values).all() or (cuts is not None and cuts.shape != (len(values) - 1,)):
            raise UnreadableError
        sources[name] = values if cuts is None else Quantiles(cuts.values, values)
    return {entry: sources[name] for entry, name in names.items()}


def _quantiles_of(source: Distribution) -> Quantiles:
    tail = np.geomspace(_RAREST, 1 / _CELLS, _TAIL_CELLS, endpoint=False)
    edges = np.unique(np.concatenate([np.linspace(0, 1, _CELLS + 1), tail, 1 - tail]))
    return Quantiles(edges[1:-1], inverse_cdf(source, (edges[1:] + edges[:-1]) / 2))
