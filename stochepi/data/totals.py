"""Finding the rows that are totals of other rows, by their numbers.

Rows are grouped by their time and by some of their labels. What the other labels spell is a candidate: "Austria" among
the rows of one day, or sex "0" among those of one day and department. It is a total if, group after group, it equals
the sum of the other rows. Groupings are tried from the finest, so subtotals go before the totals that they would upset.

Small numbers add up by chance, as 1 + 2 = 3 do. A sum of n comes true by chance about once in n times, so each
different one adds log10(n) to the evidence.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from stochepi.data.cells import Labels, combined, first_positions, written
from stochepi.data.sheet import spread
from stochepi.data.vocabulary import names_total
from stochepi.numerics.arrays import Array

_JUDGED_TIMES, _JUDGED_ROWS, _JUDGED_COLUMNS, _MOST_KEYS = 40, 30_000, 30, 4  # these bound the time spent
_NEAR = 0.025  # a total may hold some cases of unknown place or sex, or be rounded
_MOSTLY = 0.8  # of the groups, since agencies correct a total and leave its parts
_NEAR_WEIGHT = 0.2  # a near miss is weak evidence: a large region may stay close to all the rest for weeks
_AGAINST = 1.5  # the evidence that a column of whole numbers takes away if it does not add up
_CLEAR, _OVERWHELMING = 2, 6  # odds of a hundred and of a million to one
_MANY_PARTS = 4  # one exact sum of so many counts as two
_POSITION = "\0position"  # stands for a label where rows have none: their place among those of their time


@dataclass(frozen=True)
class Total:
    """A candidate that was left out of the rows, or that was kept though it looks like a total."""

    labels: dict[str, str]  # empty if only its place tells it from the other rows
    row: int  # the first that it has
    left_out: bool
    certain: bool
    other_columns: list[str]  # in which it is not the sum, as a rate is not


@dataclass
class _Evidence:
    """For each candidate."""

    log_odds: Array
    sums: Array  # how many different ones came true
    exact: Array  # whether some column adds up to the last digit
    covers: Array  # whether in some column it is at least the sum of the other rows
    differs: dict[str, Array] = field(default_factory=dict)


def find_totals(
    times: Array, labels: Mapping[str, Labels], measures: Mapping[str, Array], spared: set[str]
) -> tuple[Array, list[Total]]:
    """Which rows are not totals, and what was found. No label of a column in `spared` is a total."""
    rows_per_time = np.bincount(times)
    count = int(np.clip(_JUDGED_ROWS // rows_per_time.max(), 3, _JUDGED_TIMES))
    sample = np.flatnonzero(np.isin(times, spread(np.flatnonzero(rows_per_time > 1), count)))
    kept, found = np.ones(len(times), bool), []
    if not len(sample):
        return kept, []
    codes = {name: column.codes for name, column in labels.items()}
    keys, parents = _keys(times, codes, sample)
    if _count(times[sample], *(codes[name][sample] for name in keys)) < len(sample):
        slots = combined(times, *(codes[name] for name in keys))
        codes[_POSITION], keys = pd.Series(slots).groupby(slots).cumcount().to_numpy(), [*keys, _POSITION]
    aliases = {key: [name for name in labels if _alike(codes[key][sample], codes[name][sample])] for key in keys}
    judged = {name: measures[name] for name in spread(np.array(list(measures), object), _JUDGED_COLUMNS)}

    for grouping in _groupings(keys, parents):
        spelling = [name for name in keys if name not in grouping]
        rows = sample[kept[sample]]
        rows = rows[_in_company(times[rows], *(codes[name][rows] for name in grouping))]
        if not len(rows) or any(spared & {*aliases[key]} for key in spelling):
            continue
        groups = combined(times[rows], *(codes[name][rows] for name in grouping))
        candidates = combined(*(codes[name][rows] for name in spelling))
        evidence = _weigh(groups, candidates, {name: values[rows] for name, values in judged.items()})
        firsts = rows[first_positions(candidates)]
        named = np.ones(len(firsts), bool)
        for key in spelling:
            by_name = [labels[name].take(firsts).rows_where(names_total) for name in aliases[key]]
            named &= np.any(by_name, axis=0)
        its_times = np.bincount(candidates[first_positions(combined(candidates, times[rows]))])
        usual = (2 * its_times >= _count(times[rows])) | (evidence.log_odds >= _OVERWHELMING)
        by_numbers = usual & (evidence.sums >= 2) & (evidence.log_odds > 0)
        left_out = by_numbers | (named & evidence.covers)
        certain = left_out & evidence.exact & (named | (evidence.log_odds >= _CLEAR))
        suspect = usual & ((evidence.sums >= 2) | ((evidence.sums >= 1) & (evidence.log_odds >= 1)))
        if left_out.any():
            present = np.flatnonzero(kept)
            present = present[_in_company(times[present], *(codes[name][present] for name in grouping))]
            spelled = combined(*(codes[name][np.append(firsts[left_out], present)] for name in spelling))
            kept[present[spelled[left_out.sum() :] < left_out.sum()]] = False
        for k in np.flatnonzero(left_out | suspect | (named & (len(spelling) == 1))):
            words = {name: written(labels[name].cells[codes[name][firsts[k]]]) for name in spelling if name in labels}
            others = [name for name, differs in evidence.differs.items() if differs[k]]
            found.append(Total(words, int(firsts[k]), bool(left_out[k]), bool(certain[k]), others))
    return kept, [total for total in found if total.left_out or kept[total.row]]


def _count(*columns: Array) -> int:
    return int(combined(*columns).max(initial=-1)) + 1


def _alike(one: Array, other: Array) -> bool:
    """Whether two columns part the rows in the same way, as a region's name and its code do."""
    return _count(one) == _count(other) == _count(one, other)


def _in_company(*columns: Array) -> Array:
    """For each row, whether its group has another. A row that stands alone is all there is to count."""
    groups = combined(*columns)
    return np.asarray(np.bincount(groups)[groups] > 1)


def _keys(times: Array, codes: Mapping[str, Array], sample: Array) -> tuple[list[str], list[str]]:
    """The fewest labels that tell the rows of a time apart, and the coarser ones, such as the state of a county."""
    times, codes = times[sample], {name: column[sample] for name, column in codes.items()}
    different = {name: _count(column) for name, column in codes.items()}
    # A label that never comes again, such as a row's own number, names no series.
    lasting = [name for name in codes if _count(times) == 1 or different[name] < _count(times, codes[name])]
    keys = [name for name in lasting if different[name] > 1]
    slots = _count(times, *(codes[name] for name in keys))
    for name in sorted(keys, key=lambda name: different[name])[::-1]:  # of two that are alike, the first stays
        if _count(times, *(codes[other] for other in keys if other != name)) == slots:
            keys.remove(name)
    coarser = [name for name in lasting if name not in keys and _count(times) < _count(times, codes[name]) < slots]
    return keys, coarser[:_MOST_KEYS]


def _groupings(keys: list[str], parents: list[str]) -> Iterator[tuple[str, ...]]:
    for size in range(len(keys) - 1, -1, -1):
        if len(keys) <= _MOST_KEYS or size in (len(keys) - 1, 0):
            for some in itertools.combinations(keys, size):
                yield from ((*some, parent) for parent in parents)
                yield some


def _weigh(groups: Array, candidates: Array, measures: Mapping[str, Array]) -> _Evidence:
    def per_candidate(values: Array) -> Array:
        return np.bincount(candidates, values)

    def per_group(values: Array) -> Array:
        return np.asarray(np.bincount(groups, values)[groups])

    size = int(candidates.max()) + 1
    evidence = _Evidence(np.zeros(size), np.zeros(size), np.zeros(size, bool), np.zeros(size, bool))
    silent = np.ones(size, bool)  # whether it has had nothing to compare
    for name, values in measures.items():
        own = np.nan_to_num(np.clip(values, -1e100, 1e100))
        rest, parts = per_group(own) - own, per_group(own != 0) - (own != 0)
        telling = ~np.isnan(values) & ((own != 0) | (rest != 0))
        complete = telling & (per_group(np.isnan(values)) == 0)
        miss = abs(own - rest)
        exact, near = complete & (miss <= 1e-9 * abs(rest)), complete & (miss <= _NEAR * abs(rest))
        compared = per_candidate(complete)
        mostly_exact = per_candidate(exact) >= _MOSTLY * compared
        adds_up = (compared > 0) & (
            mostly_exact | (per_candidate(miss * complete) <= _NEAR * per_candidate(abs(rest) * complete))
        )
        # A sum that comes again, as that of populations does every day, is no further evidence.
        fresh = near & (parts >= 2) & adds_up[candidates]
        fresh[fresh] = ~pd.DataFrame({"candidate": candidates[fresh], "sum": own[fresh]}).duplicated().to_numpy()
        evidence.sums += per_candidate(fresh * np.where(exact, 1 + (parts >= _MANY_PARTS), _NEAR_WEIGHT))
        evidence.log_odds += per_candidate(fresh * np.where(exact, np.log10(np.maximum(abs(own), 2)), _NEAR_WEIGHT))
        evidence.differs[name] = (compared > 0) & ~adds_up
        evidence.log_odds -= _AGAINST * evidence.differs[name] * (own % 1 == 0).all()
        evidence.exact |= adds_up & mostly_exact
        covering = per_candidate(telling & (own >= (1 - _NEAR) * rest))
        evidence.covers |= (covering > 0) & (covering >= _MOSTLY * per_candidate(telling))
        evidence.exact |= (compared == 0) & (covering > 0)
        silent &= per_candidate(telling) == 0
    evidence.covers |= silent
    evidence.exact |= silent
    return evidence
