"""Finding the rows that are totals of other rows, by their numbers.

Rows are grouped by their time and by some of their labels. What the other labels spell is a candidate: "Austria" among
the rows of one day, or sex "0" among those of one day and department. It is a total if, group after group, it equals
the sum of the other rows. Groupings are tried from the finest, so subtotals go before the totals that they would upset.

Small numbers add up by chance, as 1 + 2 = 3 do. A sum of n comes true by chance about once in n times, so each
different one adds log10(n) to the evidence.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from stochepi.data.cells import Labels, combined, first_positions, written
from stochepi.data.sheet import rows_of_some_times, spread
from stochepi.data.vocabulary import names_total
from stochepi.numerics.arrays import Array

LabelsAt = Callable[[Array], Labels]  # those of a column at some of the rows

_JUDGED_TIMES, _JUDGED_ROWS, _JUDGED_COLUMNS, _MOST_KEYS = 40, 8000, 30, 4  # these bound the time spent
_FEWEST_TIMES = 5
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
    times: Array, labels: Mapping[str, LabelsAt], measures: Mapping[str, Array], by: Mapping[str, bool]
) -> tuple[Array, list[Total]]:
    """Which rows are not totals, and what was found.

    `by` has the columns whose labels will be kept apart, and says of each whether the user has listed those to keep.
    """
    rows_per_time = np.bincount(times)
    count = int(np.clip(_JUDGED_ROWS // rows_per_time.max(), _FEWEST_TIMES, _JUDGED_TIMES))
    sample = rows_of_some_times(times, np.flatnonzero(rows_per_time > 1), count)
    if not len(sample):
        return np.ones(len(times), bool), []
    search = _Search(times, sample, labels, measures)
    found = []
    for grouping in _groupings(search.keys, search.parents):
        spelling = [key for key in search.keys if key not in grouping]
        listed = [by[name] for key in spelling for name in search.aliases[key] if name in by]
        if not any(listed):
            found += search.totals(grouping, spelling, added=not listed)
    return search.kept, [total for total in found if total.left_out or search.kept[total.row]]


class _Search:
    """Totals are sought in a sample of whole times, and then left out at all times."""

    def __init__(
        self, times: Array, sample: Array, labels: Mapping[str, LabelsAt], measures: Mapping[str, Array]
    ) -> None:
        self.times, self.sample, self.labels_at = times, sample, dict(labels)
        self.kept = np.ones(len(times), bool)
        self.labels = {name: labels_at(sample) for name, labels_at in labels.items()}
        self.measures = {
            name: measures[name][sample] for name in spread(np.array([*measures], object), _JUDGED_COLUMNS)
        }
        codes = {name: column.codes for name, column in self.labels.items()}
        self.keys, self.parents = _keys(times[sample], codes)
        self.aliases = {key: [name for name in labels if _alike(codes[key], codes[name])] for key in self.keys}
        if _count(times[sample], *(codes[key] for key in self.keys)) < len(sample):
            slots = combined(times, *(labels[key](np.arange(len(times))).codes for key in self.keys))
            places = pd.Series(slots).groupby(slots).cumcount().to_numpy()
            self.labels_at[_POSITION] = lambda rows: Labels(places[rows], [])
            self.labels[_POSITION], self.aliases[_POSITION] = Labels(places[sample], []), []
            self.keys.append(_POSITION)

    def totals(self, grouping: Sequence[str], spelling: Sequence[str], *, added: bool) -> list[Total]:
        """The candidates that some labels spell and that look like totals, in the groups that others make.

        One that would be `added` in is also left out on the strength of its name, if it is large enough.
        """
        groups = combined(self.times[self.sample], *(self.labels[name].codes for name in grouping))
        judged = np.flatnonzero(_in_company(groups, self.kept[self.sample]))
        if not len(judged):
            return []
        candidates = combined(*(self.labels[name].codes[judged] for name in spelling))
        firsts, times = judged[first_positions(candidates)], self.times[self.sample[judged]]
        evidence = _weigh(groups[judged], candidates, {name: values[judged] for name, values in self.measures.items()})
        named = np.ones(len(firsts), bool)
        for key in spelling:
            named &= np.any([self.labels[name].take(firsts).rows_where(names_total) for name in self.aliases[key]], 0)

        its_times = np.bincount(candidates[first_positions(combined(candidates, times))])
        usual = (2 * its_times >= _count(times)) | (evidence.log_odds >= _OVERWHELMING)
        by_numbers = usual & (evidence.sums >= 2) & (evidence.log_odds > 0)
        by_both = named & evidence.covers & evidence.exact & (evidence.log_odds >= 0)
        left_out = by_numbers | by_both | (named & evidence.covers & added)
        certain = by_both | (by_numbers & evidence.exact & (evidence.log_odds >= _CLEAR))
        suspect = usual & ((evidence.sums >= 2) | ((evidence.sums >= 1) & (evidence.log_odds >= 1)))
        if left_out.any():
            self._leave_out(self.sample[firsts[left_out]], grouping, spelling)

        totals = []
        for k in np.flatnonzero(left_out | suspect | (named & (len(spelling) == 1))):
            own = {name: self.labels[name] for name in spelling if name != _POSITION}
            words = {name: written(column.cells[column.codes[firsts[k]]]) for name, column in own.items()}
            others = [name for name, differs in evidence.differs.items() if differs[k]]
            totals.append(Total(words, int(self.sample[firsts[k]]), bool(left_out[k]), bool(certain[k]), others))
        return totals

    def _leave_out(self, examples: Array, grouping: Sequence[str], spelling: Sequence[str]) -> None:
        """Leaves out the rows that are spelled as some examples are."""
        every = np.arange(len(self.times))
        groups = combined(self.times, *(self.labels_at[name](every).codes for name in grouping))
        spelled = combined(*(self.labels_at[name](every).codes for name in spelling))
        self.kept &= ~(np.isin(spelled, spelled[examples]) & _in_company(groups, self.kept))


def _count(*columns: Array) -> int:
    return int(combined(*columns).max(initial=-1)) + 1


def _alike(one: Array, other: Array) -> bool:
    """Whether two columns part the rows in the same way, as a region's name and its code do."""
    return _count(one) == _count(other) == _count(one, other)


def _in_company(groups: Array, kept: Array) -> Array:
    """Whether each row is kept, and its group has another that is. A row that stands alone is all there is to count."""
    return np.asarray(kept & (np.bincount(groups, kept)[groups] > 1))


def _keys(times: Array, codes: Mapping[str, Array]) -> tuple[list[str], list[str]]:
    """The fewest labels that tell the rows of a time apart, and the coarser ones, such as the state of a county."""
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
    silent = np.ones(size, bool)  # whether it has had no number to show
    untested = np.ones(size, bool)  # whether some part was always missing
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
        untested &= compared == 0
        silent &= per_candidate(telling) == 0
    evidence.covers |= silent
    evidence.exact |= untested
    return evidence
