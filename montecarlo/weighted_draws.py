"""A sample as weighted rows: all of them where they can be counted, and else draws that are spread evenly over it.

Arrays of one length are joint rows. Those of another length, and distributions, are independent of them.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stochepi.errors import ModelError
from stochepi.montecarlo.sampling import Sampled, inverse_cdf
from stochepi.numerics.arrays import Array
from stochepi.system.draws import Draws

BATCHES = 8  # each is a scrambled Sobol sequence. Fewer would tell too little of their error, and more would raise it
_TAIL = 1e-12  # a discrete distribution is followed until less than this chance is left at either end
_MOST_VALUES = 1000  # of one discrete distribution; one with more is as good as continuous


def every_draw(sampled: Sequence[Sampled], most: int) -> Draws | None:
    """The distinct rows of a sample with their chances; None if there are more than `most`, or no end of them."""
    parts = []
    for block in _blocks(sampled):
        part = _distinct_rows(block) if isinstance(block[0].source, np.ndarray) else _discrete_values(block[0])
        if part is None:
            return None
        parts.append(part)
    if math.prod(map(len, parts)) > most:
        return None
    values, weights = dict[str, Array](), np.ones(1)
    for part, rows in zip(parts, np.indices([len(part) for part in parts]).reshape(len(parts), -1), strict=True):
        values |= {name: column[rows] for name, column in part.values.items()}
        weights = weights * part.weights[rows]
    return Draws(values, weights / weights.sum())


def spread_draws(sampled: Sequence[Sampled], count: int, random: np.random.Generator) -> Draws:
    """So many rows, a power of two, in independent batches that each cover the sample evenly."""
    from scipy.stats import qmc

    blocks, values = _blocks(sampled), dict[str, Array]()
    sequences = [qmc.Sobol(len(blocks), rng=random) for _ in range(BATCHES)]
    points = np.vstack([sequence.random(count // BATCHES) for sequence in sequences])
    for block, shares in zip(blocks, np.clip(points, _TAIL, 1 - _TAIL).T, strict=True):
        if isinstance(block[0].source, np.ndarray):
            part = _distinct_rows(block)  # they come sorted, so even shares give even values of the first entry
            rows = np.minimum(np.searchsorted(np.cumsum(part.weights), shares), len(part) - 1)
            values |= {name: column[rows] for name, column in part.values.items()}
        else:
            values[block[0].constant] = _finite(block[0], inverse_cdf(block[0].source, shares))
    return Draws(values, np.full(count, 1 / count), BATCHES)


def _blocks(sampled: Sequence[Sampled]) -> list[list[Sampled]]:
    """The entries that are drawn together."""
    blocks: dict[int | str, list[Sampled]] = {}
    for entry in sorted(sampled, key=lambda entry: entry.constant):
        blocks.setdefault(len(entry.source) if isinstance(entry.source, np.ndarray) else entry.name, []).append(entry)
    return list(blocks.values())


def _distinct_rows(block: Sequence[Sampled]) -> Draws:
    table = np.column_stack([_finite(entry, np.asarray(entry.source)) for entry in block])
    rows, counts = np.unique(table, axis=0, return_counts=True)
    return Draws({entry.constant: column for entry, column in zip(block, rows.T, strict=True)}, counts / len(table))


def _discrete_values(entry: Sampled) -> Draws | None:
    """Those of a discrete distribution, found by climbing the steps of its distribution function."""
    source: Any = entry.source
    if not (hasattr(source, "pmf") and hasattr(source, "cdf")):
        return None
    values, chances, reached = list[float](), list[float](), 0.0
    while reached + _TAIL < 1:
        value = _finite(entry, inverse_cdf(source, np.array(reached + _TAIL)))
        if value.size != 1 or len(values) == _MOST_VALUES or not (chance := float(source.pmf(value))) > 0:
            return None
        values.append(value.item())
        chances.append(chance)
        reached = float(source.cdf(value))
    return Draws({entry.constant: np.array(values)}, np.array(chances))


def _finite(entry: Sampled, values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ModelError(f"sample of {entry.name!r}: a draw is not finite. Check its arguments.")
    return values
